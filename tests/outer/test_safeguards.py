"""The pitfalls of the outer iteration."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import parvarpro as pv
from tests import dense

T = np.linspace(0, 10, 50)
B, TRUTH, L = dense.paper_arrays()
DECAY = np.exp(-0.3 * T) + 0.01 * np.sin(7 * T)


def root_decay(y):
    """NaN for a negative rate, where the full step from y = 30 lands."""
    return np.exp(-np.sqrt(y[0]) * T)


def objective(matrix, b, y):
    return 0.5 * np.linalg.lstsq(np.atleast_2d(matrix(y).T).T, b, rcond=None)[1][0]


def test_a_step_out_of_the_domain_is_rejected_and_objectives_belong_to_their_y():
    result = pv.solve(pv.Problem(pv.MatrixModel(root_decay), DECAY), 30.0)
    assert result.status == "converged"
    assert result.y[0] == pytest.approx(0.09, rel=0.02)
    np.testing.assert_allclose(
        result.history.objective, [objective(root_decay, DECAY, y) for y in result.history.y.values]
    )
    assert np.all(np.diff(result.history.objective) < 1e-15)


def test_the_full_step_fails_there_and_keeps_the_last_good_iterate():
    with pytest.warns(pv.ConvergenceWarning, match='step = "safeguarded"'):
        result = pv.solve(pv.Problem(pv.MatrixModel(root_decay), DECAY), 30.0, step="full")
    assert result.status == "failed"
    assert result.objective == pytest.approx(objective(root_decay, DECAY, result.y))


def test_a_negative_width_fails_the_full_step_only():
    problem = pv.Problem(pv.BlurModel(boundary="zero", normalization="first-row"), B, "gradient", 2.0)
    with pytest.warns(pv.ConvergenceWarning, match="sigma = -.* is outside the PSF's range"):
        failed = pv.solve(problem, 2.0, step="full")
    assert (failed.status, failed.y[0] > 0) == ("failed", True)
    with pytest.warns(pv.ConvergenceWarning, match="the data are explained by y = 3"):
        assert pv.solve(problem, 2.0).status == "converged"


def test_good_full_steps_are_taken_as_they_are():
    problem = pv.Problem(pv.MatrixModel(lambda y: dense.paper_matrix(y[0])), B, L, 0.0379)
    safe, full = (pv.solve(problem, 2.0, step=step).history.y[:7] for step in ("safeguarded", "full"))
    np.testing.assert_array_equal(safe, full)


@pytest.mark.parametrize("value", [np.inf, np.nan])
@pytest.mark.parametrize("schedule", ["exact", "halving"])
def test_inf_or_nan_at_the_start_is_a_clear_failure(value, schedule):
    with pytest.warns(pv.ConvergenceWarning, match="inf or NaN"):
        result = pv.solve(pv.Problem(pv.MatrixModel(lambda y: np.full((50, 3), value)), DECAY), 1.0, schedule=schedule)
    assert result.status == "failed"


@pytest.mark.parametrize("step", ["safeguarded", "full"])
@pytest.mark.parametrize("normalization", ["unit-sum", "first-row"])
@pytest.mark.parametrize("regularizer", ["gradient", "identity"])
def test_without_the_truth_the_residual_always_names_the_alternatives(regularizer, normalization, step):
    problem = pv.Problem(pv.BlurModel(boundary="zero", normalization=normalization), B, regularizer, 0.0379)
    with pytest.warns(pv.ConvergenceWarning, match='"marginal"'):
        result = pv.solve(problem, 2.0, criterion="residual", step=step, max_iterations=30)
    assert result.status == "degenerate" or result.y[0] > 0.52
    assert result.status == "degenerate" or (regularizer, normalization) != ("gradient", "unit-sum")


@pytest.mark.parametrize(
    ("matrix", "b", "y0"),
    [
        (lambda y: np.exp(-y[0] * y[1] * T), DECAY, [1.0, 1.0]),
        (lambda y: y[1] * np.exp(-y[0] * T), DECAY, [1.0, 1.0]),
        (lambda y: np.exp(-y[0] * T), 0 * T, [1.0]),
        (lambda y: 1 - np.exp(-y[0] * (T + 1)), DECAY, [1.0]),
    ],
    ids=["only a product matters", "a scale that x absorbs", "no data", "the best fit is at infinity"],
)
def test_an_undetermined_y_is_never_converged(matrix, b, y0):
    with pytest.warns(pv.ConvergenceWarning):
        assert not pv.solve(pv.Problem(pv.MatrixModel(matrix), b), y0).success


def test_a_wrong_derivative_is_not_converged():
    model = pv.MatrixModel(lambda y: np.exp(-y[0] * T), lambda y: [T * np.exp(-y[0] * T)])
    with pytest.warns(pv.ConvergenceWarning, match="check_model"):
        assert pv.solve(pv.Problem(model, DECAY), 1.0).status == "failed"


@pytest.mark.parametrize("step", ["safeguarded", "full"])
def test_bounds_hold_in_every_evaluation(step):
    bounds, b = ([0.4, 0], [1, 5]), np.exp(-0.3 * T) * np.cos(2 * T)

    def matrix(y):
        assert np.all(y >= bounds[0]) and np.all(y <= bounds[1])
        return (np.exp(-y[0] * T) * np.cos(y[1] * T))[:, None]

    result = pv.solve(pv.Problem(pv.MatrixModel(matrix), b), [0.8, 1.8], bounds=bounds, step=step)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "bounds": bounds, "jac": "3-point"}
    expected = least_squares(
        lambda y: matrix(y) @ np.linalg.lstsq(matrix(y), b, rcond=None)[0] - b, [0.8, 1.8], **tight
    )
    np.testing.assert_allclose(result.y, expected.x, rtol=1e-6)
    assert "at a bound: y1" in result.message


def test_every_step_runs_without_stopping_tests(backend):
    problem = pv.Problem(pv.MatrixModel(root_decay), DECAY)
    result = pv.solve(problem, 1.0, xtol=0, gtol=0, max_iterations=40, schedule="halving", backend=backend)
    assert (result.status, result.n_iterations) == ("completed", 40)
