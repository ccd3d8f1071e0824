"""The paper's problem, against values computed with dense QR."""

import json
import tracemalloc
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp

import parvarpro as pv
from tests import dense
from tests.support import PAPER_DATA, PAPER_SOLVER

pytestmark = pytest.mark.filterwarnings("error::parvarpro.SettingWarning")

B, TRUTH, L = dense.paper_arrays()
LAM = 0.0379
EXPECTED = json.loads((PAPER_DATA / "expected.json").read_text())
MINIMIZER = 3.05871441


def problem(kind="blur"):
    if kind == "blur":
        return pv.Problem(pv.BlurModel(boundary="zero", normalization="first-row"), B, "oracle-tv", LAM, truth=TRUTH)
    wrap = sp.csr_array if kind == "sparse" else np.asarray
    model = pv.MatrixModel(lambda y: wrap(dense.paper_matrix(y[0])), lambda y: [wrap(dense.paper_derivative(y[0]))])
    return pv.Problem(model, B, wrap(L), LAM, truth=TRUTH)


def as_in_the_paper(schedule):
    """The paper's settings, without those that a direct solve has no use for."""
    unused = ("warm_start", "preconditioner") if schedule == "exact" else ()
    return {"schedule": schedule} | {key: value for key, value in PAPER_SOLVER.items() if key not in unused}


@pytest.mark.parametrize("kind", ["blur", "dense", "sparse"])
@pytest.mark.parametrize("y0", [2.0, 4.0])
def test_exact_reproduces_the_reference(kind, y0):
    history = pv.solve(problem(kind), y0, max_iterations=7, diagnostics=True, **as_in_the_paper("exact")).history
    expected = EXPECTED[f"y0={y0}"]
    for name in ("y", "objective", "gradient_norm", "rre"):
        np.testing.assert_allclose(history[name].values.ravel(), expected[name], rtol=0, atol=1e-8)
    for name in ("operator_norm", "condition"):
        np.testing.assert_allclose(history[name], expected[name], rtol=0.01)


@pytest.mark.slow
def test_the_schedules_behave_as_in_the_paper(backend):
    runs = {
        schedule: pv.solve(problem(), 2.0, max_iterations=26, backend=backend, **as_in_the_paper(schedule))
        for schedule in ("exact", "fixed", "harmonic", "halving", "tight")
    }
    exact, k = runs.pop("exact").history.y, np.arange(27)
    gaps = {name: abs(run.history.y - exact).values.ravel() for name, run in runs.items()}
    assert gaps["halving"][26] < 1e-9
    assert gaps["tight"].max() < 1e-9
    assert gaps["fixed"][10:].min() > 1e-5
    assert np.all(np.diff([run.history.inner_iterations.sum() for run in runs.values()]) > 0)
    eps0 = 0.1 / EXPECTED["y0=2.0"]["condition"][0]
    for run, tolerances in zip(runs.values(), (eps0, eps0 / (k + 1), eps0 / 2.0**k, 1e-11), strict=True):
        assert run.status == "completed"
        np.testing.assert_allclose(run.history.tolerance, tolerances, rtol=0.01)


@pytest.mark.parametrize("cold", [True, False])
@pytest.mark.parametrize("kind", ["blur", "sparse"])
@pytest.mark.slow
def test_every_converged_solve_has_a_true_ratio_below_its_tolerance(backend, kind, cold):
    iterates = []
    options = PAPER_SOLVER if cold else {"xtol": 0, "gtol": 0, "step": "full"}
    result = pv.solve(
        problem(kind), 4.0, schedule="halving", max_iterations=38, backend=backend, callback=iterates.append, **options
    )
    for iterate, (_, row) in zip(
        iterates, result.history.drop_dims("parameter").to_dataframe().iterrows(), strict=True
    ):
        M, d = dense.stacked(dense.paper_matrix(iterate.y[0]), B, L, LAM)
        assert 0.99 < row.operator_norm / np.linalg.norm(M, 2) <= 1 + 1e-12
        assert (row.ratio < row.tolerance) == (row.inner_status == "converged")
        if row.inner_status == "converged":
            assert dense.true_ratio(M, d, iterate.x) < row.tolerance + 2e-14
    assert result.history.inner_status[-1] == "stagnated"


@pytest.mark.parametrize("schedule", ["exact", "tight"])
def test_the_step_is_that_of_a_jacobian_from_central_differences(backend, schedule):
    def matrix(y):
        return dense.paper_matrix(y[0]) + y[1] * np.eye(128, k=5)

    def residual(y):
        M, d = dense.stacked(matrix(y), B, L, LAM)
        return M @ np.linalg.lstsq(M, d, rcond=None)[0] - d

    y0 = np.array([2.5, 0.1])
    jacobian = np.column_stack([(residual(y0 + h) - residual(y0 - h)) / 2e-5 for h in 1e-5 * np.eye(2)])
    model = pv.MatrixModel(matrix, lambda y: [dense.paper_derivative(y[0]), np.eye(128, k=5)])
    result = pv.solve(pv.Problem(model, B, L, LAM), y0, max_iterations=1, backend=backend, **as_in_the_paper(schedule))
    np.testing.assert_allclose(result.y - y0, -np.linalg.lstsq(jacobian, residual(y0), rcond=None)[0], rtol=1e-6)
    assert result.history.gradient_norm[0] == pytest.approx(np.linalg.norm(jacobian.T @ residual(y0)), rel=1e-7)


@pytest.mark.parametrize(
    ("schedule", "eps0"),
    [("auto", "auto"), ("tight", "auto"), *product(["fixed", "harmonic", "halving", "adaptive"], ["auto", 0.05])],
)
def test_converged_means_the_true_minimizer_however_loose_the_start(backend, schedule, eps0):
    preconditioner = "auto" if schedule == "auto" else "none"
    result = pv.solve(problem(), 2.0, schedule=schedule, eps0=eps0, preconditioner=preconditioner, backend=backend)
    assert result.status == "converged"
    assert result.y[0] == pytest.approx(MINIMIZER, abs=2e-7)


def test_a_plateau_of_full_steps_is_not_called_converged():
    with pytest.warns(pv.ConvergenceWarning, match="a tighter solve moves it"):
        result = pv.solve(problem(), 4.0, schedule="fixed", step="full", preconditioner="none", max_iterations=40)
    assert result.status == "max_iterations"


def test_adaptive_is_never_looser_than_halving():
    tolerances = pv.solve(problem(), 2.0, schedule="adaptive").history.tolerance.values
    assert np.all(tolerances <= tolerances[0] / 2.0 ** np.arange(len(tolerances)))


def test_each_stopping_test_ends_the_solve():
    by_step, by_gradient = pv.solve(problem(), 2.0, xtol=1e-3, gtol=0), pv.solve(problem(), 2.0, xtol=0, gtol=1e-6)
    assert (by_step.message, by_step.n_iterations) == ("the step is below xtol", 4)
    assert (by_gradient.message, by_gradient.n_iterations) == ("the gradient is below gtol", 7)


def test_the_iterative_path_forms_no_dense_matrix(backend):
    n = 20_000
    band = sp.diags([1.0, 1.0], [-1, 1], shape=(n, n), format="csr")
    model = pv.MatrixModel(lambda y: sp.identity(n) + y[0] * band, lambda y: [band])
    tracemalloc.start()
    pv.solve(pv.Problem(model, np.sin(np.arange(n)), lam=0.1), 0.2, max_iterations=2, xtol=0, gtol=0, backend=backend)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * n
