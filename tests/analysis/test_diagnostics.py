"""The recorded errors and bounds, against dense arithmetic written from the paper's formulas."""

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr

import parvarpro as pv
from tests.support import PAPER_PROBLEM, PAPER_SOLVER, TIMINGS, in_process, write_study

LAM = 0.05
BOUNDS = ["x_error_bound", "residual_error_bound", "jacobian_error_bound"]


class Blurring:
    """A Gaussian with a width and a shift, so that r = 2 and A is not symmetric."""

    def __init__(self, n):
        self.offsets = np.subtract.outer(np.arange(n), np.arange(n))
        self.L = np.diff(np.eye(n), axis=0)
        clean = self.matrix([2.0, 0.5]) @ (np.sin(np.arange(n) / 5) > 0.3)
        self.b = clean + 0.05 * np.random.default_rng(0).standard_normal(n)

    def matrix(self, y):
        return np.exp(-((self.offsets - y[1]) ** 2) / (2 * y[0] ** 2)) * (abs(self.offsets) <= 12) / 5

    def derivatives(self, y):
        A, shifted = self.matrix(y), self.offsets - y[1]
        return [A * shifted**2 / y[0] ** 3, A * shifted / y[0] ** 2]

    def solve(self, **settings):
        model = pv.MatrixModel(
            lambda y: sp.csr_array(self.matrix(y)), lambda y: [sp.csr_array(each) for each in self.derivatives(y)]
        )
        iterates = []
        settings = {**PAPER_SOLVER, "schedule": "halving", "diagnostics": True, **settings}
        problem = pv.Problem(model, self.b, L=sp.csr_array(self.L), lam=LAM)
        return pv.solve(problem, [1.8, 0.4], callback=iterates.append, **settings).history, iterates

    def expected(self, y, inexact, eps):
        A, derivatives, norm = self.matrix(y), self.derivatives(y), np.linalg.norm
        M, m = np.vstack([A, LAM * self.L]), len(self.b)
        d, inverse = np.pad(self.b, (0, len(self.L))), np.linalg.pinv(M)
        exact, kappa = inverse @ d, np.linalg.cond(M)

        def jacobian(x):
            projector = np.eye(len(M)) - M @ inverse
            columns = [projector[:, :m] @ Aj @ x + (Aj @ inverse).T @ (self.b - A @ x) for Aj in derivatives]
            return np.column_stack(columns)

        factor = norm(self.b) * eps / (1 - eps * kappa)
        largest = max(norm(Aj, 2) for Aj in derivatives)
        return {
            "condition": kappa,
            "x_error": norm(exact - inexact),
            "residual_error": norm(M @ (exact - inexact)),
            "jacobian_error": norm(jacobian(inexact) - jacobian(exact), 2),
            "x_error_bound": 2 * kappa**2 * factor / norm(M, 2),
            "residual_error_bound": 2 * kappa * factor,
            "jacobian_error_bound": 4 * np.sqrt(len(y) * len(M)) * largest * kappa**2 * factor / norm(M, 2),
            "exact_gradient_norm": norm(jacobian(exact).T @ (M @ exact - d)),
        }


@pytest.mark.parametrize(("n", "steps", "accuracy"), [(60, 5, 1e-6), (600, 1, 0.05)], ids=["dense", "estimated"])
@pytest.mark.slow
def test_errors_and_bounds_agree_with_dense_arithmetic(backend, n, steps, accuracy):
    problem = Blurring(n)
    history, iterates = problem.solve(eps0=1e-3, max_iterations=steps, backend=backend)
    assert len(iterates) == steps + 1
    for k, iterate in enumerate(iterates):
        expected = problem.expected(iterate.y, iterate.x, 1e-3 / 2**k)
        recorded = {name: float(history[name][k]) for name in expected}
        assert recorded == pytest.approx(expected, rel=accuracy)
        for bound in BOUNDS:
            error = bound.removesuffix("_bound")
            assert recorded[error] == pytest.approx(expected[error], rel=1e-5)
            assert 0 < expected[error] < expected[bound]


def test_there_is_no_bound_until_eps_kappa_is_below_one():
    history, _ = Blurring(60).solve(eps0=0.1, max_iterations=5, step="safeguarded")
    too_loose = history.tolerance * history.condition >= 1
    assert too_loose[0]
    assert not too_loose[-1]
    for bound in BOUNDS:
        np.testing.assert_array_equal(history[bound].isnull(), too_loose)
    assert history.x_error.notnull().all()


@pytest.mark.parametrize("n", [60, 600])
@pytest.mark.parametrize("settings", [{}, {"warm_start": True, "preconditioner": "auto", "step": "safeguarded"}])
def test_diagnostics_leave_the_iterates_and_the_work_alone(backend, n, settings):
    plain, diagnosed = (
        Blurring(n).solve(max_iterations=3, backend=backend, diagnostics=each, **settings)[0] for each in (False, True)
    )
    plain = plain.drop_vars(TIMINGS, errors="ignore")
    xr.testing.assert_identical(diagnosed[list(plain.data_vars)], plain)


@pytest.mark.slow
def test_estimates_are_marked(tmp_path):
    problem = {key: value for key, value in PAPER_PROBLEM.items() if key != "size"}
    solver = {"y0": 2.5, "schedule": "halving", "max_iterations": 1, "xtol": 0, "gtol": 0}
    tables = {"problem": problem, "solver": solver, "sweep": {"size": [64, 600]}, "output": {"diagnostics": True}}
    in_process("run", write_study(tmp_path / "sizes.toml", **tables), "-o", tmp_path / "sizes.nc")
    checks = pv.analysis.check_bounds(xr.load_dataset(tmp_path / "sizes.nc"))
    assert checks.estimated.values.tolist() == [False, True]
    assert checks.held.all()
