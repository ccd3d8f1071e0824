"""A user's x with axes of its own."""

import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from tests import dense
from tests.support import in_process, on_ranks, write_study

pytestmark = pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning")

LAM, NORTH, EAST = 0.4, np.array([10.0, 20, 40, 80, 160]), np.array([-1.5, 0.0, 1.5])


def arrays(shape, channels=()):
    rng = np.random.default_rng(0)
    return rng.standard_normal((40, np.prod(shape))), rng.standard_normal((40, *channels))


def check(comm, shape, name, channels=(), **keys):
    (A, b), D = arrays(shape, channels), dense.differences(shape)
    problem = pv.Problem(pv.MatrixModel(lambda y: A), b, name, LAM, **(keys or {"x_shape": shape}))
    expected = dense.tikhonov(A, b, {"gradient": D, "laplacian": D.T @ D}[name], LAM).reshape(*shape, *channels)
    for schedule in ("exact", "tight"):
        np.testing.assert_allclose(pv.solve(problem, [], comm=comm, schedule=schedule).x, expected, atol=1e-7)


CASES = [((5, 3), "gradient"), ((2, 7), "laplacian", (2,)), ((3, 2, 4), "gradient"), ((2, 3, 2, 2), "gradient")]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_named_regularizers_work_along_the_axes(case):
    check(None, *case)


def _on_all_ranks(comm):
    for case in CASES:
        check(comm, *case)


@pytest.mark.slow
def test_ranks_that_cut_through_rows_give_the_same():
    on_ranks(4, _on_all_ranks)


@pytest.mark.parametrize("keys", [{"truth": np.ones((5, 3))}, {"x_coords": {"north": NORTH, "east": EAST}}])
def test_a_truth_or_coordinates_give_the_axes(keys):
    check(None, (5, 3), "gradient", **keys)


def test_tv_is_that_of_the_same_image_under_a_blur_model():
    image = np.kron([[0.0, 1], [1, 3]], np.ones((4, 3))) + 0.1 * np.random.default_rng(0).standard_normal((8, 6))
    own = pv.Problem(pv.MatrixModel(lambda y: np.eye(48)), image.ravel(), "tv", 0.3, x_shape=(8, 6), tv_smoothing=0.01)
    built_in = pv.Problem(pv.BlurModel(np.ones((1, 1)), boundary="zero"), image, "tv", 0.3, tv_smoothing=0.01)
    np.testing.assert_allclose(pv.solve(own, []).x, pv.solve(built_in, []).x, atol=5e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"x_shape": (4, 4)}, "15 columns"),
        ({"x_shape": (5, 0)}, "whole numbers above 0"),
        ({"x_shape": (2.5, 6)}, "whole numbers above 0"),
        ({"x_shape": (3, 5), "x_coords": {"north": NORTH, "east": EAST}}, "Give one of the two"),
        ({"x_coords": {"channel": range(15)}}, "cannot have an axis called"),
        ({"x_coords": {"north": [np.nan] * 15}}, "finite numbers"),
        ({"x_coords": [NORTH, EAST]}, "by name"),
    ],
)
def test_axes_that_do_not_fit_are_refused(keys, words):
    A, b = arrays((5, 3))
    with pytest.raises(pv.InputError, match=words):
        pv.solve(pv.Problem(pv.MatrixModel(lambda y: A), b, "gradient", LAM, **keys), [])


def survey():
    A, b = arrays((5, 3))
    model = pv.MatrixModel(lambda y: A, offset=lambda y: np.full(40, y[0]))
    return pv.Problem(model, b, "gradient", LAM, x_coords={"north": NORTH, "east": EAST})


def test_a_study_stores_x_with_its_coordinates_and_the_report_draws_it(tmp_path, unsaved_figures):
    tables = {"problem": {"factory": f"{__file__}:survey"}, "solver": {"y0": 0.1}, "output": {"solution": True}}
    in_process("run", write_study(tmp_path / "s.toml", **tables), "-o", tmp_path / "s.nc", "--quiet")
    x = xr.load_dataset(tmp_path / "s.nc").x
    expected = xr.DataArray(pv.solve(survey(), 0.1).x, {"north": NORTH, "east": EAST})
    xr.testing.assert_allclose(x.squeeze(drop=True).reset_coords(drop=True), expected)
    in_process("report", tmp_path / "s.nc", "-o", tmp_path / "report")
    assert "solution" in (tmp_path / "report/index.html").read_text().lower()
