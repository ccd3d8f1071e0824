"""QR of a dense M, with which x = R⁻¹Qᵀd; and the singular values of R where M may lack full rank."""

import math

import numpy as np
import scipy.linalg

from parvarpro.inner.solver import ROUNDING
from parvarpro.linalg import lapack

#: A column that has underflowed to near the denormal numbers has no digits left, and counts as zero.
UNDERFLOWED = 1e-290
#: With unit columns and a larger entry in R⁻¹, M may lack full rank, and the singular values decide.
SUSPECT_INVERSE = 1e10
# Singular values below this many roundings are zero, even in the smallest matrix.
_LEAST_ROUNDINGS = 8
# An entry of x is undetermined if a unit null vector has this much of it.
_NULL_COMPONENT = 1e-6
# Columns with lengths between these are far from underflow and overflow.
_MODERATE = (1e-140, 1e140)


def _factors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Q, the R of the matrix with unit columns, and their lengths; 1 for a column that counts as zero."""
    if lapack.is_narrow(matrix):
        # Reflections take no notice of the columns' scales, so scaling R is enough unless something has overflowed.
        basis, triangle = lapack.qr(matrix, overwrite=False)
        lengths = np.hypot.reduce(triangle)
        if all(_MODERATE[0] < length < _MODERATE[1] for length in lengths.tolist()):
            return basis, triangle / lengths, lengths
    largest = np.abs(matrix).max(axis=0)
    largest[largest < UNDERFLOWED] = np.inf
    scaled = np.asfortranarray(matrix / largest)
    lengths = np.sqrt(np.add.reduce(scaled * scaled, axis=0))
    lengths[lengths == 0] = 1.0
    scaled /= lengths
    return *lapack.qr(scaled), np.where(np.isinf(largest), 1.0, largest * lengths)


class DenseFactor:
    """QR of M with unit columns, so that their scales do not matter. If M lacks full rank, the shortest solutions."""

    def __init__(self, matrix: np.ndarray) -> None:
        rows, columns = matrix.shape
        self._range, triangle, lengths = _factors(matrix)
        self._triangle, self._scales, self.rank = triangle, lengths, columns
        #: The entries of a solution that M leaves open.
        self.undetermined = np.zeros(columns, bool)
        self._inverse: np.ndarray | None = None
        if rows >= columns and lapack.largest_in_inverse(triangle) < SUSPECT_INVERSE:
            return
        scales = lengths[:, None]
        left, values, right = scipy.linalg.svd(triangle, lapack_driver="gesvd")
        rounding = ROUNDING * max(_LEAST_ROUNDINGS, math.sqrt(rows), columns)
        self.rank = int(np.count_nonzero(values > rounding * values[0]))
        self._range = self._range @ left[:, : self.rank]
        self.undetermined = np.linalg.norm(right[self.rank :], axis=0) > _NULL_COMPONENT
        null = np.linalg.qr(right[self.rank :].T / scales)[0]
        inverse = right[: self.rank].T / values[: self.rank] / scales
        self._inverse = inverse - null @ (null.T @ inverse)

    def solve(self, u: np.ndarray, w: np.ndarray | None = None) -> np.ndarray:
        """Solves MᵀM z = Mᵀu − w for each column of u and w. Rows that u lacks at its end are zeros."""
        image = self._range[: len(u)].T.dot(u)
        if self._inverse is not None:
            return self._inverse @ (image if w is None else image - self._inverse.T @ w)
        scales = self._scales[:, None]
        if w is not None:
            image -= lapack.solve_upper(self._triangle, w / scales, transposed=True)
        return lapack.solve_upper(self._triangle, image) / scales

    def norm(self) -> float:
        """‖M‖₂, where M has full rank."""
        return lapack.two_norm(self._triangle * self._scales)

    def leverages(self) -> np.ndarray:
        """The diagonal of MM†."""
        return np.sum(self._range**2, axis=1)

    def log_determinant(self) -> float:
        """log det MᵀM; −∞ where M lacks full rank."""
        if self._inverse is None:
            return 2 * float(np.log(np.abs(np.diag(self._triangle)) * self._scales).sum())
        return -2 * float(np.linalg.slogdet(self._inverse)[1]) if self.rank == len(self._inverse) else -math.inf

    def inverse_root(self) -> np.ndarray:
        """S with SSᵀ = (MᵀM)⁺."""
        if self._inverse is not None:
            return self._inverse
        return scipy.linalg.lapack.dtrtri(self._triangle)[0] / self._scales[:, None]


def inverse_gram(factor: np.ndarray, nullity: int = 0) -> np.ndarray:
    """(RᵀR)⁻¹, or NaN where R lacks full rank. With a `nullity`, the inverse across so many weakest directions."""
    if nullity:
        _, values, axes = np.linalg.svd(factor, full_matrices=False)
        root = axes[:-nullity].T / values[:-nullity]
        return root @ root.T
    dense = DenseFactor(factor)
    if dense.rank < factor.shape[1]:
        return np.full((factor.shape[1],) * 2, math.nan)
    root = dense.inverse_root()
    return root @ root.T
