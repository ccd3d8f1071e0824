"""Models that could give a wrong number in silence: rounded, rank-deficient, symmetric, or with wrong derivatives."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import parvarpro as pv

pytestmark = pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning")

T = np.linspace(0, 5, 100)
NOISE = 0.01 * np.random.default_rng(0).standard_normal(1200)
B = 2 * np.exp(-0.5 * T) + np.exp(-3 * T) + NOISE[:100]


def decays(y):
    return np.exp(-np.outer(T, y))


def slopes(y):
    return [-T[:, None] * decays(y) * unit for unit in np.eye(2)]


def fit(matrix, b=B, y0=(1.0, 2.0), derivatives=None, **options):
    return pv.solve(pv.Problem(pv.MatrixModel(matrix, derivatives), b), y0, **options)


@pytest.mark.parametrize("rounded", [lambda a: a.astype("f4").astype("f8"), lambda a: a.round(8), lambda a: a.round(6)])
def test_a_model_that_rounds_its_values_is_differentiated_all_the_same(rounded):
    def matrix(y):
        return rounded(decays(y))

    clean = fit(decays, derivatives=slopes)
    assert np.all(np.abs(fit(matrix).y - clean.y) < 0.01 * clean.y_std)
    assert pv.check_model(pv.MatrixModel(matrix, slopes), [1.0, 2.0])
    assert not pv.check_model(pv.MatrixModel(matrix, lambda y: [1.05 * each for each in slopes(y)]), [1.0, 2.0])


def test_derivatives_that_miss_a_column_are_noticed():
    with pytest.warns(pv.ConvergenceWarning, match="derivatives in y1 disagree"):
        fit(lambda y: decays([y[0], 6 * y[0]]), y0=0.4, derivatives=lambda y: slopes([y[0], 6 * y[0]])[:1])


def test_coefficients_that_the_data_leave_open_have_no_error_bar():
    plain, doubled = fit(decays), fit(lambda y: np.column_stack([decays(y), 2 * decays(y)[:, 0], 0 * T]))
    np.testing.assert_allclose(doubled.x_std, [np.inf, plain.x_std[1], np.inf, np.inf], rtol=1e-5)
    np.testing.assert_allclose(np.diag(doubled.x_cov), doubled.x_std**2)


def stacked(y):
    return sp.vstack([sp.identity(600), sp.diags([1.0, y[0]], [0, 1], shape=(600, 600))], format="csr")


STACKED_DATA = stacked([0.3]) @ np.cos(np.arange(600.0)) + NOISE


@pytest.mark.parametrize("schedule", ["exact", "adaptive"])
def test_redundant_sparse_columns_take_no_degrees_of_freedom(schedule):
    plain = fit(stacked, STACKED_DATA, 0.1, schedule=schedule)
    wide = fit(lambda y: sp.hstack([stacked(y), stacked(y)[:, :450]]), STACKED_DATA, 0.1, schedule=schedule)
    assert plain.degrees_of_freedom == 599
    np.testing.assert_allclose(wide.y_std, plain.y_std, rtol=0.03)


def test_an_operator_with_vanishing_columns_is_scaled():
    scales = np.resize([1, 1e-12], 600)
    plain = fit(stacked, STACKED_DATA, 0.1)
    scaled = fit(lambda y: aslinearoperator(stacked(y) @ sp.diags(scales)), STACKED_DATA, 0.1)
    assert scaled.status == "converged" and not scaled.warnings
    np.testing.assert_allclose([*scaled.y, *scales * scaled.x], [*plain.y, *plain.x], atol=1e-5)


def peak(position, axis):
    return np.exp(-0.5 * (axis - position) ** 2)


def test_a_start_between_two_peaks_is_no_minimizer():
    axis = np.linspace(-8, 8, 101)
    doublet = peak(-2, axis) + peak(2, axis)
    with pytest.warns(pv.ConvergenceWarning, match="maximum in y1"):
        assert fit(lambda y: peak(y[0], axis), doublet, 0.0).status == "degenerate"
    found = fit(lambda y: peak(y[0], axis), doublet, 0.5)
    assert fit(lambda y: peak(y[0], axis), doublet, found.y).status == "converged"


@pytest.mark.parametrize("criterion", ["marginal", "gcv"])
def test_a_criterion_does_not_depend_on_the_origin_of_y(criterion):
    def found(origin):
        axis = origin + np.linspace(-6, 6, 100)
        problem = pv.Problem(
            pv.MatrixModel(lambda y: peak(y[0], axis)), peak(origin, axis) + 5 * NOISE[:100], None, criterion
        )
        result = pv.solve(problem, origin + 0.4, criterion=criterion)
        return result.y[0] - origin, result.y_std[0]

    np.testing.assert_allclose([found(0.0), found(6563.0)], [found(2.0)] * 2, atol=1e-4)


@pytest.mark.parametrize("level", [0.01, 0.02])
def test_lam_and_y_do_not_chase_each_other(level):
    result = pv.solve(pv.Problem(pv.MatrixModel(decays), B, None, "discrepancy", noise_level=level), [1.0, 2.0])
    assert np.linalg.norm(decays(result.y) @ result.x - B) == pytest.approx(level * np.linalg.norm(B), rel=0.01)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"callback": 3}, "callback must be a function"),
        ({"comm": "world"}, "communicator of mpi4py"),
        ({"b": 1e-200 * B}, "underflow"),
        ({"matrix": lambda y: np.empty((100, 0))}, "no columns"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(pv.InputError, match=words):
        fit(**{"matrix": decays, **mistake})
