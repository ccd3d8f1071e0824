"""A blur whose data have weights, against dense algebra."""

import tracemalloc

import numpy as np
import pytest
import scipy.ndimage
from scipy.optimize import minimize_scalar

import parvarpro as pv
from tests.dense import differences, matrix_of, tikhonov
from tests.imaging.scenes import error, observed, steps
from tests.support import on_ranks, without_uncertainty

FIXED = {"schedule": "fixed", "max_iterations": 0, "xtol": 0, "gtol": 0}


def weights_of(kind, shape):
    rng = np.random.default_rng(1)
    return {
        "even": np.full(shape, 3.0),
        "uneven": rng.uniform(0.5, 2, shape),
        "mask": 1.0 * (rng.random(shape) > 0.15),
        "rows": rng.uniform(0.5, 2, shape[0]),
    }[kind]


def blur(sigma, shape):
    return matrix_of(lambda x: scipy.ndimage.gaussian_filter(x, sigma, truncate=9), shape)


def blocks(side, sigma=1.8):
    scene = np.kron(np.random.default_rng(0).random((side // 8 + 4,) * 2), np.ones((8, 8)))
    return observed(scene, sigma, 0.02)


def check_x(kind, shape, **keys):
    b, weights = np.random.default_rng(0).random(shape), weights_of(kind, shape)
    whole = np.broadcast_to(weights.T, shape[::-1]).T
    problem = pv.Problem(pv.BlurModel(), np.where(whole > 0, b, np.nan), "gradient", 0.1, weights=weights)
    x = pv.solve(problem, 1.2, eps0=1e-11, **FIXED, **keys).x
    A, D, size = blur(1.2, shape[:2]), differences(shape[:2]), np.prod(shape[:2])
    for found, data, w in zip(*(each.reshape(size, -1).T for each in (x, b, whole)), strict=True):
        assert found == pytest.approx(tikhonov(w[:, None] * A, w * data, D, 0.1), abs=1e-7)


@pytest.mark.parametrize("shape", [(50,), (13, 12), (13, 12, 3)], ids=str)
@pytest.mark.parametrize("kind", ["even", "uneven", "mask", "rows"])
def test_x_solves_the_weighted_problem(kind, shape, backend):
    check_x(kind, shape, backend=backend)


def test_weights_cost_neither_memory_nor_the_preconditioner():
    b = blocks(72)[0]

    def iterations(kind, **keys):
        problem = pv.Problem(pv.BlurModel(), b, "gradient", 0.03, weights=weights_of(kind, b.shape))
        return pv.solve(problem, 1.8, eps0=1e-8, backend="numpy", **FIXED, **keys).history.inner_iterations.item()

    for kind in ("uneven", "mask"):
        plain = iterations(kind, preconditioner="none")
        tracemalloc.start()
        try:
            assert iterations(kind) < plain / 5
            assert tracemalloc.get_traced_memory()[1] < 100 * b.nbytes
        finally:
            tracemalloc.stop()


def dense_criterion(name, sigma, b, weights, lam):
    A, D, d = weights.reshape(-1, 1) * blur(sigma, b.shape), differences(b.shape), (weights * b).ravel()
    gram, count = A.T @ A + lam**2 * D.T @ D, np.count_nonzero(weights)
    influence = A @ np.linalg.solve(gram, A.T)
    if name == "gcv":
        return count / 2 * np.log(count * np.sum((d - influence @ d) ** 2) / (count - np.trace(influence)) ** 2)
    squares = d @ d - d @ influence @ d
    return (count - 1) / 2 * np.log(squares) + np.linalg.slogdet(gram)[1] / 2 - (b.size - 1) * np.log(lam)


@pytest.mark.filterwarnings("ignore:.*this lam only")
@pytest.mark.parametrize("kind", ["even", "uneven", "mask"])
@pytest.mark.parametrize("name", ["marginal", "gcv"])
@pytest.mark.slow
def test_the_criteria_are_those_of_the_weighted_problem(name, kind):
    b = observed(steps(192), 2.5, 0.02)[0]
    weights = weights_of(kind, b.shape)
    best = minimize_scalar(lambda s: dense_criterion(name, s, b, weights, 0.1), bounds=(1, 4), options={"xatol": 1e-6})
    result = pv.solve(pv.Problem(pv.BlurModel(), b, "gradient", 0.1, weights=weights), 2.0, criterion=name)
    assert result.status == "converged" and result.y[0] == pytest.approx(best.x, rel=1e-4)
    assert result.history.criterion_value[-1] == pytest.approx(best.fun, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["marginal", "gcv"])
def test_probes_move_the_minimizer_by_less_than_its_standard_error(name):
    b = blocks(24, 1.5)[0]
    weights = weights_of("mask", b.shape) * weights_of("uneven", b.shape)
    problem = pv.Problem(pv.BlurModel(), b, "gradient", 0.1, weights=weights)
    result = pv.solve(problem, 1.2, criterion=name, backend="numpy", xtol=1e-3, preconditioner="spectral")
    below, at, above = (dense_criterion(name, result.y[0] + step, b, weights, 0.1) for step in (-0.02, 0, 0.02))
    # The slope over the curvature is the shift, and the curvature is one over the variance.
    assert 0 < abs(above - below) / 2 < 0.7 * np.sqrt(above - 2 * at + below)


@pytest.mark.slow
def test_weights_recover_a_blur_that_bad_samples_hide():
    # A random walk is what the gradient penalty takes x for, so that the likelihood is unbiased.
    rng = np.random.default_rng(0)
    truth = rng.standard_normal(240).cumsum()
    deviations = np.where(rng.random(240) < 0.1, 1.0, 0.01)
    b = scipy.ndimage.gaussian_filter(truth, 2.0) + deviations * rng.standard_normal(240)
    weighted, plain = (
        pv.solve(pv.Problem(pv.BlurModel(), b, "gradient", "marginal", weights=weights), 1.5, criterion="marginal")
        for weights in (1 / deviations, None)
    )
    assert weighted.status == "converged" and weighted.y[0] == pytest.approx(2.0, rel=0.03)
    assert weighted.lam == pytest.approx(1.0, rel=0.2) and weighted.y_std < plain.y_std / 3
    assert error(weighted.x, truth) < 0.9 * error(plain.x, truth)


@without_uncertainty()
def weights_on_ranks(comm):
    for kind, shape in (("mask", (50,)), ("uneven", (13, 12, 3)), ("rows", (13, 12))):
        check_x(kind, shape, comm=comm)
    b = blocks(24)[0]
    problem = pv.Problem(pv.BlurModel(), b, "gradient", 0.1, weights=weights_of("uneven", b.shape))
    keys = {"criterion": "marginal", "max_iterations": 0}
    alone, shared = (
        pv.solve(problem, 1.5, comm=each, **keys).history.gradient_norm[-1].item() for each in (None, comm)
    )
    assert shared == pytest.approx(alone, rel=0.02)


def test_weights_on_two_ranks():
    on_ranks(2, weights_on_ranks)
