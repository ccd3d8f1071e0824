"""The short cuts of a small fit give what SciPy gives, and what the general way gives."""

import math
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares, lsq_linear
from threadpoolctl import threadpool_info, threadpool_limits

import parvarpro as pv
from parvarpro.outer.local_model import FactoredModel
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.parallel.launch import THREAD_VARIABLES
from parvarpro.plan.binding import bind
from parvarpro.problem.model import as_table
from scripts.benchmarks.small_fits import OTHER_FITS, Fit

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(0, 10, 120)
START = [0.3, 2.0]


def decays(y):
    return np.column_stack([np.exp(-np.outer(T, y)), np.ones(len(T))])


def slopes(y):
    return [-T[:, None] * decays(y) * unit for unit in np.eye(2, 3)]


B = decays([0.5, 3]) @ [2, 1, 0.2] + 0.005 * np.random.default_rng(0).standard_normal(len(T))


@pytest.mark.parametrize("fit", [Fit(), *OTHER_FITS.values()], ids=["two decays", *OTHER_FITS])
def test_y_is_that_of_least_squares_on_all_unknowns(fit):
    ours, rival, (b,) = fit.contest(1, np.random.default_rng(1))
    np.testing.assert_allclose(ours(b), rival(b), rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "problem", "settings"),
    [
        ({}, {}, {}),
        ({"derivatives": slopes}, {}, {}),
        ({"derivatives": slopes}, {}, {"jacobian": "kaufman", "step": "full"}),
        ({"offset": lambda y: 0.1 * np.sin(y[0] * T)}, {"weights": 1 + T}, {}),
        ({"derivatives": slopes, "offset": lambda y: 0.01 * y[1] * T}, {}, {}),
        ({}, {"lam": 1e-3, "prior": pv.QuadraticPrior([0.5, 3], 1e-3)}, {}),
        ({}, {"likelihood": "huber", "huber_threshold": 0.005}, {}),
        ({}, {"x_bounds": (0, np.inf)}, {}),
        ({}, {"x_bounds": (0.21, np.inf)}, {}),
        ({}, {}, {"bounds": ([0.3, 0], [0.3, 9])}),
        ({}, {}, {"bounds": (0, 2.5)}),
    ],
)
@pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning")
def test_the_iterates_are_those_of_the_general_way(monkeypatch, model, problem, settings):
    def solved():
        return pv.solve(pv.Problem(pv.MatrixModel(decays, **model), B, **problem), START, **settings)

    quick = solved()
    monkeypatch.setattr("parvarpro.problem.user_model._SMALL_ENTRIES", 0)
    monkeypatch.setattr("parvarpro.inner.costs._TINY_ENTRIES", 0)
    monkeypatch.setattr("parvarpro.outer.local_model._WELL_CONDITIONED", 0)
    general = solved()
    assert quick.status == general.status == "converged"
    assert [each.code for each in quick.warnings] == [each.code for each in general.warnings]
    for name in ("y", "objective", "operator_norm"):
        np.testing.assert_allclose(quick.history[name][:4], general.history[name][:4], rtol=1e-7)
    for name in ("y", "x", "y_std", "x_std", "fitted"):
        np.testing.assert_allclose(getattr(quick, name), getattr(general, name), rtol=1e-7)


def test_each_iterate_takes_one_value_and_two_for_each_parameter():
    calls = []

    def counted(y):
        calls.append(y)
        return decays(y)

    result = pv.solve(pv.Problem(pv.MatrixModel(counted), B), START)
    assert np.isfinite([*result.y_std, *result.x_std]).all()
    # The last step may be tried in vain.
    assert len(calls) - 5 * (result.n_iterations + 1) in (0, 5)


def peak(y):
    return np.exp(-0.5 * ((T + 1e6 - y[0]) / y[1]) ** 2)


@pytest.mark.parametrize(
    ("matrix", "y", "bounds"),
    [
        (decays, [0.0, 1e-12], None),
        (decays, [0.5, 3.0], ([0.5, 0], [1, 3])),
        (peak, [1e6 + 5, 0.7], None),
        (lambda y: decays(y).round(7), [0.5, 3.0], None),
        (lambda y: decays(y).astype("f4"), [0.5, 3.0], None),
        (lambda y: decays(y).tolist(), [0.5, 3.0], None),
        (lambda y: np.exp((1j * y[0] - y[1]) * T), [4.0, 0.3], None),
        (lambda y: decays(y) + np.sqrt(y[0] - 0.499999), [0.5, 3.0], None),
        (lambda y: decays(y) / (1 + math.exp(709.782 + y[0] - 500) / 1e308), [500.0, 3.0], None),
    ],
    ids=["zero", "bounds", "position", "rounded", "single", "list", "complex", "edge", "overflow"],
)
def test_differences_at_once_are_those_one_by_one(matrix, y, bounds):
    settings = SolverSettings.checked({"y0": y, "bounds": bounds}, "test")
    model, y = bind(pv.Problem(pv.MatrixModel(matrix), B), Group(), settings).model, np.array(y)
    singly = [as_table(each) for each in model.estimated_derivatives(y)]
    np.testing.assert_allclose(model.stacked_derivatives(y), singly, rtol=1e-9, atol=1e-300)


def test_a_model_may_spoil_its_argument_and_change_the_form_of_its_values():
    forms = iter([np.asarray, np.asfortranarray, sp.csr_array, np.ndarray.tolist, np.asarray, np.asarray] * 99)

    def matrix(y):
        values, y[:] = decays(y), np.nan
        return next(forms)(values)

    exact = least_squares(lambda p: decays(p[:2]) @ p[2:] - B, [0.5, 3, 2, 1, 0], xtol=1e-15, ftol=1e-15).x[:2]
    np.testing.assert_allclose(pv.solve(pv.Problem(pv.MatrixModel(matrix), B), START).y, exact, rtol=1e-7)


@pytest.mark.parametrize(
    ("later", "words"),
    [(lambda A: A[1:], "119 rows"), (lambda A: A[:, :1], "1 columns"), (lambda A: A + 0j, "complex")],
)
@pytest.mark.parametrize("culprit", ["matrix", "derivatives"])
def test_values_after_the_first_are_checked_too(later, words, culprit):
    functions = {"matrix": lambda y: decays(y) if y[0] == START[0] else later(decays(y))}
    if culprit == "derivatives":
        functions = {"matrix": decays, "derivatives": lambda y: [later(each) for each in slopes(y)]}
    with pytest.raises(pv.InputError, match=words):
        pv.solve(pv.Problem(pv.MatrixModel(**functions), B), START)


@given(st.integers(0, 2**32), st.integers(2, 6))
def test_a_step_within_bounds_is_that_of_lsq_linear(seed, count):
    rng = np.random.default_rng(seed)
    R, c = np.triu(rng.standard_normal((count, count))) + 2 * np.eye(count), rng.standard_normal(count)
    room = -rng.exponential(0.3, count) * (rng.random(count) < 0.7), rng.exponential(0.5, count)
    step = FactoredModel(Group(), R, c, np.zeros(count, bool)).step(room)
    np.testing.assert_allclose(step, lsq_linear(R, -c, room, "bvls", tol=1e-15).x, atol=1e-9)


def test_settings_that_are_remembered_follow_the_problem():
    problem = pv.Problem(pv.MatrixModel(decays), B, lam=1)
    problem.lam = 1e-6
    assert pv.solve(problem, START).lam == 1e-6
    problem.lam = True
    with pytest.raises(pv.InputError, match="lam = true"):
        pv.solve(problem, START)


def test_a_solve_takes_one_thread_and_gives_the_others_back(monkeypatch):
    def threads():
        return [pool["num_threads"] for pool in threadpool_info()]

    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    seen = []
    with threadpool_limits(2):
        before = threads()
        pv.solve(pv.Problem(pv.MatrixModel(decays), B), START, callback=lambda _: seen.append(threads()))
        assert threads() == before
    assert set(seen[0]) == {1}


def peaks_with_counts(points, matrix=None, **keys):
    """Six peaks on a line that has no coefficient. Returns the problem, the start, the true slopes and the calls."""
    t, calls = np.linspace(0, 60, points), []

    def shapes(y):
        calls.append(y)
        return np.exp(-0.5 * ((t[:, None] - y[:6]) / y[6:12]) ** 2)

    true_y = np.r_[5 + 10 * np.arange(6), np.linspace(1, 2, 6), 0.01]
    b = shapes(true_y) @ np.arange(1, 7) + true_y[12] * t + np.random.default_rng(0).normal(0, 0.01, points)
    model = pv.MatrixModel(lambda y: (matrix or (lambda f, y: f(y)))(shapes, y), offset=lambda y: y[12] * t, **keys)
    return pv.Problem(model, b), true_y + 0.2 * np.cos(np.arange(13)) * (true_y > 0.5), calls


@pytest.mark.parametrize("points", [300, 3000])
@pytest.mark.parametrize("is_coupled", [False, True])
def test_parameters_of_different_columns_are_differenced_together(points, is_coupled):
    def coupled(shapes, y):
        """Away from the start, the first position also tilts the last peak."""
        return shapes(y) + np.outer(np.arange(points), np.eye(6)[5]) * tilt(y) / points

    def tilt(y):
        return 0.01 * min(y[0] - 5.15, 0) ** 2

    problem, y0, calls = peaks_with_counts(points, coupled if is_coupled else None)
    result = pv.solve(problem, y0)
    count, model = len(calls), problem.model
    peer = least_squares(
        lambda p: model.matrix(p[:13]) @ p[13:] + model.offset(p[:13]) - problem.b,
        np.r_[result.y, result.x] * 1.001,
        "3-point",
        xtol=1e-14,
        ftol=1e-14,
        gtol=1e-14,
    )
    deviations = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / (points - 19))[:13]
    assert result.status == "converged" and np.abs((result.y - peer.x[:13]) / deviations).max() < 1e-4
    assert result.y_std == pytest.approx(deviations, rel=1e-5)
    assert (count < 20 * (result.n_iterations + 1)) != is_coupled


@pytest.mark.parametrize("factor", [1.0, 1.1, np.nan])
def test_derivatives_with_one_column_each_are_still_checked(factor):
    t = np.linspace(0, 60, 3000)

    def slopes(y):
        z = (t[:, None] - y[:6]) / y[6:12]
        columns = np.exp(-0.5 * z**2) * z / y[6:12]
        return [
            *(columns * unit for unit in np.eye(6)),
            *(columns * z * unit * (factor if unit[2] else 1) for unit in np.eye(6)),
            np.zeros((3000, 6)),
        ]

    problem, y0, _ = peaks_with_counts(
        3000, derivatives=slopes, offset_derivatives=lambda y: np.outer(np.eye(13)[12], t)
    )
    with warnings.catch_warnings(action="ignore"):
        result = pv.solve(problem, y0)
    if factor == 1:
        assert not result.warnings and result.y == pytest.approx(pv.solve(peaks_with_counts(3000)[0], y0).y, rel=1e-8)
    else:
        assert ("derivatives in y9 disagree" if factor > 1 else "inf or NaN") in result.message
