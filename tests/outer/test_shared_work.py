"""The paths that share work among right-hand sides, views or blocks, against dense algebra and plain solves."""

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr

import parvarpro as pv
from parvarpro.inner.cholesky import factor_bands, lower_bands
from tests.many_parameters import Views
from tests.own_models import LowRank, Sensors
from tests.support import results, write_study


def dense_fit(problem, y, lam=0.0):
    """The objective and x, column by column."""
    model, b = problem.model, problem.b
    A, weights = model.matrix(y), np.ones(b.shape) if problem.weights is None else problem.weights
    b = b if model.offset is None else b - model.offset(y)[:, None]
    blocks = [np.vstack([w[:, None] * A, lam * np.eye(A.shape[1])]) for w in weights.T]
    data = np.vstack([weights * b, np.zeros((A.shape[1], b.shape[1]))]).T
    x = np.array([np.linalg.lstsq(M, d, rcond=None)[0] for M, d in zip(blocks, data, strict=True)])
    return sum(np.sum((M @ z - d) ** 2) for M, z, d in zip(blocks, x, data, strict=True)) / 2, x.T


def assert_minimum(problem, result, lam=0.0):
    assert result.status == "converged"
    assert result.plan.jacobian.word == "eliminated"
    value, x = dense_fit(problem, result.y, lam)
    np.testing.assert_allclose(result.x, x, atol=1e-9)
    for step in 1e-5 * np.random.default_rng(7).standard_normal((3, len(result.y))):
        up, down = (dense_fit(problem, result.y + sign * step, lam)[0] - value for sign in (1, -1))
        assert abs(up - down) < 0.02 * (up + down)


@pytest.mark.parametrize("given", [None, "derivatives", "sensitivity"])
@pytest.mark.parametrize("seen", [0.4, 1.0])
def test_a_low_rank_factorization(given, seen):
    model = LowRank(30, 120, 2, seen)
    problem = model.problem(given, **({"weights": None} if seen == 1 else {}))
    result = pv.solve(problem, model.y0)
    assert_minimum(problem, result)
    assert not result.warnings
    assert result.history.jacobian_iterations.max() <= 2


@pytest.mark.parametrize("has_sensitivity", [False, True])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_factorization_with_a_mean_and_columns_without_data(has_sensitivity, is_mixed):
    """A mix of the parameters makes U dense."""
    model, rng = LowRank(30, 120, 2, 0.5), np.random.default_rng(1)
    mix = np.linalg.qr(rng.standard_normal((90, 90)))[0] if is_mixed else np.eye(90)
    weights = model.weights * rng.uniform(0.5, 2, model.b.shape)
    weights[:, 0], weights[1:, 1] = 0.0, 0.0
    slopes = {"sensitivity": lambda y, x: model.sensitivity(y[:60], x) @ mix[:60]} if has_sensitivity else {}
    given = pv.MatrixModel(lambda y: model.matrix(mix[:60] @ y), offset=lambda y: mix[60:] @ y, invariances=6, **slopes)
    problem = pv.Problem(given, model.b + 1.0, weights=weights)
    assert_minimum(problem, pv.solve(problem, np.append(model.y0, np.zeros(30)) @ mix))


def test_elimination_keeps_bounds_and_a_prior():
    model = LowRank(30, 120, 2, 0.4)
    problem = model.problem("sensitivity", prior=pv.QuadraticPrior(model.y0, 1.0))
    bounds = model.y0 - 0.4, model.y0 + 0.4
    auto, columns = (pv.solve(problem, model.y0, bounds=bounds, outer_solver=word) for word in ("auto", "columns"))
    assert auto.plan.jacobian.word == "eliminated"
    assert np.any(np.abs(auto.y - model.y0) > 0.4 - 1e-12)
    np.testing.assert_allclose(auto.y, columns.y, atol=1e-5)


def test_undeclared_invariances_are_still_found():
    model = LowRank(30, 120, 2, 0.4)
    problem = pv.Problem(pv.MatrixModel(model.matrix, model.derivatives), model.b, weights=model.weights)
    with pytest.warns(pv.ConvergenceWarning):
        assert pv.solve(problem, model.y0).status == "degenerate"


@pytest.mark.parametrize(("count", "width"), [(300, 47), (300, 48), (331, 75), (96, 95)])
def test_a_banded_factor_solves_for_a_block(count, width):
    rng = np.random.default_rng(0)
    M = sp.csr_array(np.triu(np.tril(rng.standard_normal((count, count)), width))) + 30 * sp.identity(count)
    right, gram = rng.standard_normal((count, 5)), M.T @ M
    found = factor_bands(lambda: lower_bands(gram, width))(right)
    np.testing.assert_allclose(gram @ found, right, atol=1e-12)


@pytest.mark.parametrize("lam", [0.05, 1e-4])
def test_right_hand_sides_share_a_factor(lam):
    model = Sensors(24, 6)
    model.lam = lam
    result = pv.solve(model.problem(), model.y0)
    assert (result.status, result.plan.inner.word) == ("converged", "direct")
    M = sp.vstack([model.matrix(result.y), lam * model.L]).toarray()
    x = np.linalg.lstsq(M, np.pad(model.b, ((0, model.L.shape[0]), (0, 0))), rcond=None)[0]
    np.testing.assert_allclose(result.x, x, atol=1e-11 * np.abs(x).max())
    slopes = (model.derivatives(result.y)[0] @ x).ravel(), (model.b - model.matrix(result.y) @ x).ravel()
    assert abs(np.dot(*slopes)) < 1e-7 * np.prod(np.linalg.norm(slopes, axis=1))


@pytest.mark.parametrize(("lam", "least_gain"), [(1.0, 2.0), (30.0, 1.0)])
def test_sharpening_is_taken_where_it_saves_iterations(lam, least_gain):
    scan = Views(40, 30)
    fixed = {"bounds": (scan.true_y, scan.true_y), "schedule": "tight", "max_iterations": 0}
    auto, plain = (pv.solve(scan.problem(lam=lam), scan.true_y, preconditioner=w, **fixed) for w in ("auto", "jacobi"))
    np.testing.assert_allclose(auto.x, plain.x, atol=1e-6)
    assert least_gain * auto.history.inner_iterations[0] <= plain.history.inner_iterations[0]


@pytest.mark.slow
def test_the_noise_of_probes_is_no_bias_of_a_few_views():
    scan = Views(48, 32, seed=1)
    result = pv.solve(scan.problem("sensitivity"), scan.y0)
    assert (result.status, result.plan.criterion.word, result.warnings) == ("converged", "residual", [])


def test_a_parameter_that_stays_near_its_start_at_zero_has_not_run_away():
    t = np.linspace(-1, 1, 50)
    b = 1 + 1e-5 * t + 0.1 * np.cos(9 * t)
    assert pv.solve(pv.Problem(pv.MatrixModel(lambda y: np.exp(y[0] * t)), b), [0.0]).status == "converged"


FACTORIES = """
from tests.many_parameters import Views
from tests.own_models import LowRank, Sensors
from tests.support import results, write_study
def low_rank(seed): return LowRank(30, 120, 2, 0.4).problem("sensitivity")
def sensors(seed): return Sensors(24, 6).problem()
def views(seed): return Views(36, 40).problem("sensitivity")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "y0"), [("low_rank", LowRank(30, 120, 2, 0.4).y0.tolist()), ("sensors", [1.0]), ("views", [0.0] * 40)]
)
def test_a_resumed_case_is_identical(tmp_path, monkeypatch, name, y0):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(FACTORIES)
    study = write_study(tmp_path / "s.toml", problem={"factory": f"model.py:{name}"}, solver={"y0": y0})
    assert pv.run_study(study, "whole.nc", quiet=True).status == "converged"
    with pytest.warns(pv.ConvergenceWarning, match="pending"):
        assert any(pv.run_study(study, "s.nc", time_limit=0, quiet=True).status != "pending" for _ in range(30))
    xr.testing.assert_identical(results("s.nc"), results("whole.nc"))
