"""Norms, κ₂ and solves from MᵀM, against the singular values and QR."""

import numpy as np
import pytest

import parvarpro as pv
from parvarpro.inner.dense_gram import MOST_CONDITION, GramSolver, dense_norm
from parvarpro.linalg.blocks import repeated
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System
from parvarpro.parallel.group import Group
from tests import dense

RNG = np.random.default_rng(0)


def conditioned(kappa, rows=50, columns=30):
    left, right = (np.linalg.qr(RNG.standard_normal((count, columns)))[0] for count in (rows, columns))
    return left * np.geomspace(1, 1 / kappa, columns) @ right


@pytest.mark.parametrize("scale", [1e-200, 1e-45, 1, 1e45, 1e200])
@pytest.mark.parametrize(
    "matrix",
    [*(RNG.standard_normal(shape) for shape in [(1, 1), (9, 1), (2, 9), (70, 40)]), np.eye(9), np.zeros((4, 3))],
)
def test_the_norm_is_the_largest_singular_value(matrix, scale):
    assert dense_norm(scale * matrix) / scale == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-14)


@pytest.mark.parametrize(("kappa", "scale"), [(1, 1), (50, 1e-120), (50, 1e120), (0.99 * MOST_CONDITION, 1)])
@pytest.mark.parametrize("channels", [1, 3])
def test_solves_are_as_accurate_as_qr(kappa, scale, channels):
    matrix, x, solver = conditioned(kappa), RNG.standard_normal((channels, 30)), GramSolver()
    solver.load(System(repeated(Matrix(Group(), scale * matrix), channels), None, 0.0, channels))
    assert solver.condition() == pytest.approx(kappa, rel=1e-7)
    found = solver.solve(scale * (x @ matrix.T).reshape(-1), None, 0.0).x
    np.testing.assert_allclose(found, x.reshape(-1), rtol=0, atol=1e-14 * kappa)


@pytest.mark.parametrize("kappa", [1e2, 1e5, 1e8, 1e11])
def test_diagnostics_stay_accurate_where_the_gram_matrix_is_not(kappa):
    matrix, b = conditioned(kappa), RNG.standard_normal(50)
    problem = pv.Problem(pv.MatrixModel(lambda y: matrix), b)
    result = pv.solve(
        problem, [], schedule="fixed", eps0=1e-2, preconditioner="none", backend="numpy", diagnostics=True
    )
    assert result.history.condition[0] == pytest.approx(kappa, rel=1e-4)
    assert result.history.x_error[-1] == pytest.approx(np.linalg.norm(result.x - dense.tikhonov(matrix, b)), rel=1e-3)


def test_diagnostics_of_a_y_that_recurs_are_those_of_each_iterate():
    matrix, b = conditioned(30), RNG.standard_normal(50)
    seen = []
    history = pv.solve(
        pv.Problem(pv.MatrixModel(lambda y: y[0] * matrix), b),
        1.0,
        bounds=(1, 1),
        step="full",
        xtol=0,
        gtol=0,
        max_iterations=4,
        schedule="halving",
        eps0=1e-2,
        warm_start=False,
        preconditioner="none",
        backend="numpy",
        diagnostics=True,
        callback=lambda iterate: seen.append(np.linalg.norm(iterate.x - dense.tikhonov(matrix, b))),
    ).history
    assert len(set(seen)) > 2
    np.testing.assert_allclose(history.x_error, seen, rtol=1e-8)
