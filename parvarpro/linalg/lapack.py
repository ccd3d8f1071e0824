"""LAPACK without the wrappers of NumPy and SciPy, which take ten times as long as the work on a small matrix."""

import math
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


def is_narrow(matrix: np.ndarray) -> bool:
    """Whether it has few columns, and at least as many rows."""
    rows, columns = matrix.shape
    return 0 < columns <= rows and columns <= _SMALL


def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The inner products along the last axis."""
    return (left[..., None, :] @ right[..., None])[..., 0, 0]


def qr(matrix: np.ndarray, overwrite: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The economic factors."""
    if not is_narrow(matrix):
        return scipy.linalg.qr(matrix, mode="economic", overwrite_a=overwrite, check_finite=False)
    columns = matrix.shape[1]
    # The last two arguments are `lwork` and `overwrite_a`, by position because keywords are slow to parse.
    packed, reflectors, _, _ = lapack.dgeqrf(matrix, 3 * columns, overwrite)
    triangle = upper(packed[:columns])
    return lapack.dorgqr(packed, reflectors, 3 * columns, True)[0], triangle


def qr_triangle(matrix: np.ndarray) -> np.ndarray:
    """R alone, of a matrix that is not wider than tall."""
    if not 0 < matrix.shape[1] <= _SMALL:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    return upper(lapack.dgeqrf(matrix)[0][: matrix.shape[1]])


def solve_upper(triangle: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    """R⁻¹ or R⁻ᵀ times the columns, for an R that is known to be regular."""
    # The last two arguments are `lower` and `trans`.
    if triangle.flags.f_contiguous:
        return lapack.dtrtrs(triangle, right, 0, int(transposed))[0]
    return lapack.dtrtrs(triangle.T, right, 1, int(not transposed))[0]


def largest_in_inverse(triangle: np.ndarray) -> float:
    """The largest entry of R⁻¹, and inf if there is none."""
    inverse, singular = lapack.dtrtri(triangle)
    return math.inf if singular else lapack.dlange("M", inverse)


def solve_square(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, float]:
    """The solution for one vector, and the Frobenius norm of the inverse; inf if there is none."""
    factors, pivots, solution, singular = lapack.dgesv(matrix, right)
    return solution, math.inf if singular else lapack.dlange("F", lapack.dgetri(factors, pivots)[0])


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The economic U, s and Vᵀ."""
    if 0 < min(matrix.shape) <= max(matrix.shape) <= _SMALL:
        left, values, right, failed = lapack.dgesdd(matrix, full_matrices=False)
        if not failed:
            # In NumPy's order, on which the rounding of products depends.
            return np.ascontiguousarray(left), values, np.ascontiguousarray(right)
    return np.linalg.svd(matrix, full_matrices=False)


def singular_values(matrix: np.ndarray) -> list[float]:
    """In falling order."""
    if is_narrow(matrix):
        # The argument is `compute_uv`.
        _, values, _, failed = lapack.dgesvd(matrix, False)
        if not failed:
            return values.tolist()
    return np.linalg.svd(matrix, compute_uv=False).tolist()


def two_norm(matrix: np.ndarray) -> float:
    """The largest singular value."""
    return max(singular_values(matrix), default=0.0)
