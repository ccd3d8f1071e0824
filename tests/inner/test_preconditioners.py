"""With any preconditioner, form and rank count, the test stays the paper's and the answer that of dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

import parvarpro as pv
from parvarpro.imaging.scenes import phantom, pieces
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.stack import System
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.plan.binding import bind
from tests import dense
from tests.support import on_ranks, without_uncertainty

pytestmark = pytest.mark.filterwarnings("error::parvarpro.SettingWarning")

BOUNDARIES = ["zero", "periodic", "reflect", "unknown"]
ONE_SOLVE = {"max_iterations": 0, "xtol": 0, "gtol": 0}


def blurred(shape, boundary, regularizer, y=1.2, psf="gaussian", operator="auto", lam=0.05):
    truth = (pieces if len(shape) == 1 else phantom)(Grid.in_slabs(Group(), shape)).reshape(shape)
    model = pv.BlurModel(psf, boundary=boundary, operator=operator, **({"margin": 3} if boundary == "unknown" else {}))
    exact = bind(
        pv.Problem(pv.BlurModel(psf, boundary=boundary.replace("unknown", "reflect")), truth),
        Group(),
        SolverSettings(y0=y),
    )
    b = exact.model.at(np.atleast_1d(y))(truth.ravel()).reshape(shape) + 0.02 * np.random.default_rng(
        0
    ).standard_normal(shape)
    smoothing = {"tv_smoothing": 1e-4} if regularizer == "oracle-tv" else {}
    return pv.Problem(model, b, regularizer, lam, truth=truth, **smoothing)


def check_against_dense(problem, y, comm=None, **options):
    local = bind(problem, Group(), SolverSettings(y0=y))
    system = System(local.model.at(np.atleast_1d(y)).operator, local.regularizer, local.lam)
    M, d = system.to_dense(), system.padded(local.data)
    result = pv.solve(problem, y, schedule="fixed", eps0=1e-10, comm=comm, **ONE_SOLVE, **options)
    assert result.history.inner_status[0] == "converged"
    assert 0.99 <= result.history.operator_norm[0] / np.linalg.norm(M, 2) <= 1 + 1e-12
    np.testing.assert_allclose(result.x.ravel(), local.layout.visible(np.linalg.lstsq(M, d, rcond=None)[0]), atol=2e-6)
    if len(local.data) == M.shape[1]:
        assert dense.true_ratio(M, d, result.x.ravel()) < 1e-10


@pytest.mark.parametrize("regularizer", ["identity", "gradient", "laplacian", "oracle-tv"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_every_preconditioner_gives_the_dense_solution(backend, boundary, regularizer):
    for shape, names in (((90,), ["banded", "spectral", "multigrid", "jacobi"]), ((14, 13), ["spectral", "multigrid"])):
        for name, form in zip(names, ["sparse", "matrix-free"] * 2, strict=False):
            problem = blurred(shape, boundary, regularizer, operator=form)
            check_against_dense(problem, 1.2, backend=backend, preconditioner=name)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("lam", [0.01, 0.4])
@pytest.mark.slow
def test_a_slanted_blur_and_a_fractional_regularizer(boundary, lam):
    check_against_dense(blurred((15, 12), boundary, "power-law", [5.0, 0.7], "motion", lam=lam), [5.0, 0.7])


def iterations(problem, y, **options):
    return int(pv.solve(problem, y, schedule="fixed", eps0=1e-8, **ONE_SOLVE, **options).history.inner_iterations[0])


@without_uncertainty()
def across_ranks(comm):
    for boundary in BOUNDARIES:
        for regularizer, form in (("gradient", "sparse"), ("oracle-tv", "matrix-free")):
            check_against_dense(blurred((70, 5), boundary, regularizer, operator=form), 1.2, comm)
        for shape in ((20_000,), (100, 32)):
            problem = blurred(shape, boundary, "oracle-tv")
            assert iterations(problem, 1.2, comm=comm) <= 1.3 * iterations(problem, 1.2) + 3, (boundary, shape)


def test_preconditioners_lose_little_across_ranks():
    on_ranks(2, across_ranks)


@pytest.mark.slow
@pytest.mark.parametrize("regularizer", ["gradient", "oracle-tv"])
def test_defaults_take_eight_times_fewer_products(regularizer):
    problem = blurred((64, 64), "zero", regularizer, y=3.0)
    problem.prior = pv.QuadraticPrior(3.0, 5.0)
    steps = {"max_iterations": 10, "xtol": 0, "gtol": 0, "step": "full", "schedule": "halving"}
    paper = pv.solve(problem, 2.0, warm_start=False, preconditioner="none", **steps)
    default = pv.solve(problem, 2.0)
    assert default.y == pytest.approx(paper.y, abs=1e-6)
    assert 8 * default.history.operator_products.sum() <= paper.history.operator_products.sum()


def test_a_users_large_diagonal_is_not_overwritten():
    """NumPy reuses temporaries from 256 kB."""
    scales = np.linspace(1, 100, 40_000)
    problem = pv.Problem(pv.MatrixModel(lambda y: sp.diags(scales)), scales, lam=1.0)
    assert iterations(problem, [], preconditioner=lambda y, lam: 1 / (scales**2 + 1)) <= 2


@pytest.mark.parametrize("layout", ["banded", "scattered", "wide"])
def test_exact_factors_a_large_sparse_problem(layout):
    n, rng = 1500, np.random.default_rng(0)
    offsets = {"banded": [-2, -1, 0, 1], "scattered": [-700, 0, 1, 650], "wide": range(-60, 60)}[layout]
    matrix = sp.diags([rng.random(n - abs(k)) for k in offsets], list(offsets), format="csr")
    b = rng.random(n)
    x = pv.solve(pv.Problem(pv.MatrixModel(lambda y: matrix), b, lam=1e-3), [], schedule="exact").x
    assert dense.true_ratio(*dense.stacked(matrix.toarray(), b, np.eye(n), 1e-3), x, norm=1.0) < 1e-9


def test_exact_is_refused_with_the_memory_it_would_need():
    with pytest.raises(pv.InputError, match=r"would need about [\d.,]+ TB"):
        pv.solve(pv.Problem(pv.BlurModel(), np.ones((1500, 1500)), "gradient", 0.1), 3.0, schedule="exact")
