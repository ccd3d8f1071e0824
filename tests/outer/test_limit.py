"""A rate that runs to infinity while the time origin makes up for it."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.special import erfc, erfcx

import parvarpro as pv
from parvarpro.inference.driver import Solve
from parvarpro.inference.recovery import limit
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.plan.binding import bind
from parvarpro.study.store import checkpoint

TIMES, START = np.linspace(-1, 3, 120), [8, 0.02, 0.13, 0.8]


def responses(y):
    """Two decays behind a Gaussian response. y is the first rate, the origin, the width and the second rate."""
    lag, rate = (TIMES - y[1])[:, None] / abs(y[2]), np.array([y[0], y[3]]) * abs(y[2])
    z = (rate - lag) / np.sqrt(2)
    with np.errstate(all="ignore"):
        return np.where(z > 0, np.exp(-(lag**2) / 2) * erfcx(z), np.exp(rate * (rate / 2 - lag)) * erfc(z)) / 2


def problem_of(seed):
    shapes = responses([1e4, 0, 0.15, 1])
    b = shapes / shapes.max(axis=0) @ [1, 0.7] + 0.01 * np.random.default_rng(seed).standard_normal(120)
    return pv.Problem(pv.MatrixModel(responses), b)


def test_the_other_parameters_are_those_of_the_limiting_model():
    problem = problem_of(4)

    def residual(p):
        pulse = np.exp(-(((TIMES - p[0]) / p[1]) ** 2) / 2)
        return p[3] * pulse + p[4] * responses([1, *p[:3]])[:, 1] - problem.b

    right = least_squares(residual, [0, 0.15, 1, 1, 1], xtol=1e-12, ftol=1e-12)
    deviations = np.sqrt(np.diag(np.linalg.inv(right.jac.T @ right.jac)) * 2 * right.cost / 115)[:3]
    with pytest.warns(pv.ConvergenceWarning):
        result = pv.solve(problem, START)
    assert result.status == "converged" and [each.code for each in result.warnings] == ["at-infinity"]
    assert result.objective == pytest.approx(right.cost, rel=1e-5) and result.y_std[0] == np.inf
    assert np.all(np.abs(result.y[1:] - right.x[:3]) < 0.3 * deviations) and np.isfinite(result.x_std).all()
    np.testing.assert_allclose(result.y_std[1:], deviations, rtol=0.01)


def test_a_bound_is_kept():
    result = pv.solve(problem_of(4), START, bounds=(-np.inf, [100, np.inf, np.inf, np.inf]))
    assert result.success and result.y[0] == 100 and not result.warnings


def test_a_leap_past_a_finite_minimum_is_taken_back(monkeypatch):
    problem = problem_of(7)
    plain = pv.solve(problem, START)
    assert plain.success and plain.y[0] < 40 and not plain.warnings
    for name, value in {"_GROWTH": 2, "_GROWING_STEPS": 1, "_VAGUE": 0, "_LEAST_STEP": 0}.items():
        monkeypatch.setattr(limit, name, value)
    hasty = pv.solve(problem, START)
    assert hasty.history.y[:, 0].max() > 1000 and hasty.success and not hasty.warnings
    np.testing.assert_allclose(hasty.y, plain.y, rtol=1e-5)


def test_a_checkpoint_keeps_the_parameter_held(tmp_path):
    settings, group = SolverSettings.checked({"y0": START}, "solve"), Group()
    whole, first, second = (Solve(bind(problem_of(4), group, settings), settings, "numpy") for _ in range(3))
    verdict = whole.run()
    assert first.run(watch=lambda state: bool(state.point.held)).status == "stopped"
    checkpoint.save(tmp_path / "case", first.state, group, [2], 0)
    assert second.run(checkpoint.load(tmp_path / "case", group, [2], 0)) == verdict
    np.testing.assert_array_equal(second.state.point.y, whole.state.point.y)
