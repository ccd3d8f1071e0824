"""LAPACK without the wrappers of NumPy and SciPy, which take ten times as long as the work on a small matrix."""

from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

# Up to this many columns LAPACK does not work in blocks, so its smallest workspace costs nothing.
_SMALL = 24


@lru_cache(maxsize=64)
def _on_or_above_diagonal(rows: int, columns: int) -> np.ndarray:
    return ~np.tri(rows, columns, -1, dtype=bool)


def upper(matrix: np.ndarray) -> np.ndarray:
    """A copy with zeros below the diagonal."""
    return np.where(_on_or_above_diagonal(*matrix.shape), matrix, 0.0) if len(matrix) <= _SMALL else np.triu(matrix)


def qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The economic factors. The matrix is overwritten."""
    rows, columns = matrix.shape
    if not 0 < columns <= min(rows, _SMALL):
        return scipy.linalg.qr(matrix, mode="economic", overwrite_a=True, check_finite=False)
    packed, reflectors = lapack.dgeqrf(matrix, overwrite_a=True)[:2]
    triangle = upper(packed[:columns])
    return lapack.dorgqr(packed, reflectors, overwrite_a=True)[0], triangle


def qr_triangle(matrix: np.ndarray) -> np.ndarray:
    """R alone, of a matrix that is not wider than tall."""
    if not 0 < matrix.shape[1] <= _SMALL:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    return upper(lapack.dgeqrf(matrix)[0][: matrix.shape[1]])


def solve_upper(triangle: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    """R⁻¹ or R⁻ᵀ times the columns, for an R that is known to be regular."""
    # The last two arguments are `lower` and `trans`, by position because keywords are slow to parse.
    if triangle.flags.f_contiguous:
        return lapack.dtrtrs(triangle, right, 0, int(transposed))[0]
    return lapack.dtrtrs(triangle.T, right, 1, int(not transposed))[0]


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The economic U, s and Vᵀ."""
    if 0 < min(matrix.shape) <= max(matrix.shape) <= _SMALL:
        left, values, right, failed = lapack.dgesdd(matrix, full_matrices=False)
        if not failed:
            # In NumPy's order, on which the rounding of products depends.
            return np.ascontiguousarray(left), values, np.ascontiguousarray(right)
    return np.linalg.svd(matrix, full_matrices=False)


def two_norm(matrix: np.ndarray) -> float:
    """The largest singular value."""
    if 0 < matrix.shape[1] <= min(len(matrix), _SMALL):
        _, values, _, failed = lapack.dgesdd(matrix, compute_uv=False)
        if not failed:
            return float(values[0])
    return float(np.linalg.norm(matrix, 2))
