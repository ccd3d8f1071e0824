"""The bare LAPACK calls, on both sides of the size at which they hand over to NumPy and SciPy."""

import numpy as np
import pytest

from parvarpro.linalg import lapack


@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (3, 3), (2, 4), (40, 24), (40, 25)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_factors(shape, order):
    matrix = np.array(np.random.default_rng(0).standard_normal(shape), order=order)
    given, size = matrix.copy(), min(shape)
    Q, R = lapack.qr(matrix.copy(order))
    np.testing.assert_allclose(Q @ np.triu(R), given, atol=1e-13)
    np.testing.assert_allclose(Q.T @ Q, np.eye(size), atol=1e-13)
    np.testing.assert_allclose(lapack.qr_triangle(matrix), R, atol=1e-13)
    left, values, right = lapack.svd(matrix)
    np.testing.assert_allclose(left * values @ right, given, atol=1e-13)
    assert lapack.two_norm(matrix) == pytest.approx(np.linalg.norm(given, 2))
    square, columns = np.array(R[:, :size], order=order), np.ones((size, 2))
    np.testing.assert_allclose(square @ lapack.solve_upper(square, columns), 1)
    np.testing.assert_allclose(square.T @ lapack.solve_upper(square, columns, transposed=True), 1)
    np.testing.assert_array_equal(matrix, given)
