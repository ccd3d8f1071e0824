"""The direct solves of a small system, and the Jacobian and the step from them, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parvarpro.errors import ModelError
from parvarpro.inner.direct import DirectSolver
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.regularizers import Identity
from parvarpro.linalg.stack import System
from parvarpro.outer.jacobian import triangle
from parvarpro.outer.local_model import FactoredModel
from parvarpro.parallel.group import Group

SEEDS = st.integers(0, 2**32)


def factored(A, lam=0.0):
    solver = DirectSolver()
    solver.load(System(Matrix(Group(), A), Identity(Group(), A.shape[1]), lam))
    return solver


def with_condition(rng, rows, columns, condition):
    left, right = (np.linalg.qr(rng.standard_normal((size, columns)))[0] for size in (rows, columns))
    return left * np.geomspace(1, 1 / condition, columns) @ right


@given(SEEDS, st.integers(1, 24), st.sampled_from([0.0, 0.3]), st.sampled_from([1.0, 1.01, 1e3, 1e9]))
def test_x_and_the_norm_are_those_of_numpy(seed, columns, lam, condition):
    rng = np.random.default_rng(seed)
    A, b = with_condition(rng, 40, columns, condition), rng.standard_normal(40)
    solver = factored(A, lam)
    M, d = solver.system.dense(), solver.system.padded(b)
    found, exact = solver.solve(b, None, 0), np.linalg.lstsq(M, d, rcond=None)[0]
    assert np.linalg.norm(found.x - exact) <= 1e-14 * condition * np.linalg.norm(exact) + 1e-14
    np.testing.assert_allclose(found.residual, d - M @ found.x, atol=1e-15 * (10 + np.linalg.norm(exact)))
    assert found.residual_norm == pytest.approx(np.linalg.norm(found.residual))
    assert found.ratio < 1e-14 * condition
    assert 0.99 < solver.norm / np.linalg.norm(M, 2) < 1 + 1e-14


@pytest.mark.parametrize("scale", [1e-250, 1e-139, 1e139, 1e250])
@pytest.mark.parametrize("of_b", [1e-145, 1.0, 1e45])
def test_units_do_not_matter(scale, of_b):
    rng = np.random.default_rng(0)
    A, b, units = rng.standard_normal((30, 3)), rng.standard_normal(30), np.array([1, scale, 1])
    if of_b / scale > 1e-300:
        found = factored(A * units).solve(of_b * b, None, 0)
        np.testing.assert_allclose(found.x * units / of_b, np.linalg.lstsq(A, b, rcond=None)[0], rtol=1e-12)
        assert found.ratio < 1e-14


@pytest.mark.parametrize("last", [0.0, 1.0, 1e-295], ids=["zero", "repeated", "underflowed"])
def test_a_matrix_that_lacks_full_rank_gives_the_shortest_solution(last):
    t = np.linspace(0, 1, 20)
    A = np.column_stack([t, t**2, last * (t if last == 1 else t**3)])
    np.testing.assert_allclose(factored(A).solve(np.sin(t), None, 0).x, np.linalg.pinv(A) @ np.sin(t), atol=1e-12)


@given(SEEDS, st.integers(1, 6), st.booleans(), st.sampled_from([0.0, 0.3]), st.sampled_from([1, 1e-200]))
def test_the_jacobian_is_golub_and_pereyras_or_kaufmans(seed, count, is_full, lam, unit):
    rng = np.random.default_rng(seed)
    solver, u = factored(rng.standard_normal((25, 4)), lam), rng.standard_normal((count, 25))
    M, U, w = solver.system.dense(), solver.system.padded(u).T, rng.standard_normal((count, 4))
    J = U - M @ np.linalg.pinv(M) @ U + is_full * np.linalg.pinv(M).T @ w.T
    columns = solver.project(unit * u, unit * w if is_full else None, None, 0).columns
    np.testing.assert_allclose(columns.T / unit, J, atol=1e-12)
    R = triangle(Group(), columns) / unit
    np.testing.assert_array_equal(R, np.triu(R))
    np.testing.assert_allclose(R.T @ R, J.T @ J, atol=1e-11)


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_jacobian_that_is_not_finite_is_refused(entry):
    with pytest.raises(ModelError, match="inf or NaN"):
        triangle(Group(), [np.array([1.0, entry, 2.0]), np.ones(3)])


@given(SEEDS, st.integers(1, 8), st.booleans(), st.sampled_from([1.0, 1e-8, 1e200]))
def test_the_full_step_solves_the_linear_model(seed, count, is_triangular, unit):
    rng = np.random.default_rng(seed)
    R, c = rng.standard_normal((count, count)) + 4 * np.eye(count), rng.standard_normal(count)
    R, units = np.triu(R) if is_triangular else R, np.append(np.ones(count - 1), unit)
    model, room = FactoredModel(Group(), R * units, c, np.zeros(count, bool)), np.full(count, np.inf)
    np.testing.assert_allclose(model.column_norms / units, np.linalg.norm(R, axis=0))
    np.testing.assert_allclose(model.step((-room, room)) * units, -np.linalg.solve(R, c), atol=1e-11)
