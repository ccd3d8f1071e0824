"""The solves of a tiny system against dense algebra, with the compiled kernel and without."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from parvarpro.inner.tiny import TinySystem, full_step

from parvarpro.inner import kernel
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.regularizers import Identity
from parvarpro.linalg.stack import System
from parvarpro.parallel.group import Group

SEEDS = st.integers(0, 2**32)
NATIVE = kernel.native()
needs_kernel = pytest.mark.skipif(NATIVE is None, reason=f"no kernel: {kernel.missing_reason()}")


@pytest.fixture(scope="module", params=[pytest.param("kernel", marks=needs_kernel), "numpy"])
def way(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "numpy":
            patch.setattr(kernel, "native", lambda: None)
        yield


def tiny(A, lam=0.0):
    system = System(Matrix(Group(), A), Identity(Group(), A.shape[1]), lam)
    return TinySystem.of(system, system.dense())


def with_condition(rng, rows, columns, condition):
    left, right = (np.linalg.qr(rng.standard_normal((size, columns)))[0] for size in (rows, columns))
    return left * np.geomspace(1, 1 / condition, columns) @ right


@given(SEEDS, st.integers(1, 24), st.sampled_from([0.0, 0.3]), st.sampled_from([1.0, 1.01, 1e3, 1e9]))
def test_x_and_the_norm_are_those_of_numpy(way, seed, columns, lam, condition):
    rng = np.random.default_rng(seed)
    A, b = with_condition(rng, 40, columns, condition), rng.standard_normal(40)
    system = tiny(A, lam)
    M, d = system.matrix, system.system.padded(b)
    found, exact = system.solve(b), np.linalg.lstsq(M, d, rcond=None)[0]
    assert np.linalg.norm(found.x - exact) <= 1e-14 * condition * np.linalg.norm(exact) + 1e-14
    np.testing.assert_allclose(found.residual, d - M @ found.x, atol=1e-15 * (10 + np.linalg.norm(exact)))
    assert found.residual_norm == pytest.approx(np.linalg.norm(found.residual))
    assert found.ratio < 1e-14 * condition
    assert 0.9999 < system.norm / np.linalg.norm(M, 2) < 1 + 1e-14


@pytest.mark.parametrize("scale", [1e-250, 1e-139, 1e139, 1e250])
@pytest.mark.parametrize("of_b", [1e-145, 1.0, 1e45])
def test_units_do_not_matter(way, scale, of_b):
    rng = np.random.default_rng(0)
    A, b, units = rng.standard_normal((30, 3)), rng.standard_normal(30), np.array([1, scale, 1])
    if of_b / scale > 1e-300:
        found = tiny(A * units).solve(of_b * b)
        np.testing.assert_allclose(found.x * units / of_b, np.linalg.lstsq(A, b, rcond=None)[0], rtol=1e-12)
        assert found.ratio < 1e-14


@pytest.mark.parametrize("last", [0.0, 1.0, 1e-295], ids=["zero", "repeated", "underflowed"])
def test_a_matrix_that_lacks_full_rank_is_left_to_the_general_solver(way, last):
    t = np.linspace(0, 1, 20)
    assert tiny(np.column_stack([t, t**2, last * (t if last == 1 else t**3)])) is None


@given(
    SEEDS, st.integers(1, 6), st.booleans(), st.booleans(), st.sampled_from([0.0, 0.3]), st.sampled_from([1, 1e-200])
)
def test_the_jacobian_is_golub_and_pereyras_or_kaufmans(way, seed, count, has_offset, is_full, lam, unit):
    rng = np.random.default_rng(seed)
    A, b, tables = (
        rng.standard_normal((25, 4)),
        rng.standard_normal(25),
        rng.standard_normal((count, 4 + has_offset, 25)),
    )
    system = tiny(A, lam)
    solution, M = system.solve(b), system.matrix
    U = np.array([system.system.padded(np.append(solution.x, [1] * has_offset) @ table) for table in tables]).T
    J = U - M @ np.linalg.pinv(M) @ U + is_full * np.linalg.pinv(M).T @ (tables[:, :4] @ solution.residual[:25]).T
    R, c, sizes = system.jacobian(unit * tables, solution, is_full)
    np.testing.assert_array_equal(R, np.triu(R))
    np.testing.assert_allclose((R / unit).T @ (R / unit), J.T @ J, atol=1e-11)
    np.testing.assert_allclose(c @ R / unit, -solution.residual @ J, atol=1e-11)
    np.testing.assert_allclose(np.array(sizes) / unit, np.linalg.norm(U, axis=0))


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_jacobian_that_is_not_finite_is_declined(way, entry):
    rng = np.random.default_rng(0)
    system, tables = tiny(rng.standard_normal((25, 2))), rng.standard_normal((2, 2, 25))
    tables[1, 0, 3] = entry
    with np.errstate(invalid="ignore"):
        assert system.jacobian(tables, system.solve(rng.standard_normal(25)), True) is None


@given(SEEDS, st.integers(1, 8), st.booleans(), st.sampled_from([1.0, 1e-8, 1e200]))
def test_the_full_step_and_its_condition(way, seed, count, is_triangular, unit):
    rng = np.random.default_rng(seed)
    R, c = rng.standard_normal((count, count)) + 4 * np.eye(count), rng.standard_normal(count)
    R, units = np.triu(R) if is_triangular else R, np.append(np.ones(count - 1), unit)
    lengths, step, inverse_norm = full_step(R * units, c)
    np.testing.assert_allclose(lengths / units, np.linalg.norm(R, axis=0))
    np.testing.assert_allclose(step * units, -np.linalg.solve(R, c), atol=1e-11)
    assert inverse_norm == pytest.approx(np.linalg.norm(np.linalg.inv(R / np.linalg.norm(R, axis=0))))


@pytest.mark.parametrize("R", [[[1, 2], [0, 0]], [[1, 0], [0, 0]], [[1, 2], [0, 1], [1, 1]], np.zeros((0, 0))])
def test_a_singular_or_oblong_factor_has_no_full_step(way, R):
    R = np.array(R, float)
    lengths, _, inverse_norm = full_step(R, np.ones(len(R)))
    np.testing.assert_allclose(lengths, np.linalg.norm(R, axis=0))
    assert inverse_norm == np.inf


@needs_kernel
def test_the_kernel_refuses_arrays_that_do_not_fit():
    native, M, empty = NATIVE, np.eye(5, 2), np.empty
    factor = native.dense_factor(M.shape, M)[0]
    outputs = empty((1, 1)), empty(1), empty(1)
    for function, *arguments in (
        (native.dense_factor, (6, 2), M),
        (native.dense_factor, (2, 5), M),
        (native.dense_solve, factor, 6, np.ones(6), empty(2), empty(5)),
        (native.dense_solve, factor, 5, np.ones(5), empty(2), empty(4)),
        (native.dense_jacobian, factor, (1, 4, 5), np.ones((1, 4, 5)), np.ones(2), np.ones(5), True, *outputs),
        (native.dense_step, 2, np.eye(3), np.ones(2), empty(2), empty(2)),
    ):
        with pytest.raises(ValueError, match="must have"):
            function(*arguments)
