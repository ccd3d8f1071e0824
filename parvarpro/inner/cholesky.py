"""Factorizations of MᵀM on one rank. Each gives the inverse and the determinant.

All are Cholesky's, MᵀM = RᵀR, in the storage that suits the pattern: Golub and Van Loan (2013), "Matrix Computations",
sections 4.2, 4.3 and 11.1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

# Added to the diagonal, relative to it, until a matrix that is singular to rounding has a factor.
_SHIFTS = (1e-14, 1e-11, 1e-8, 1e-4)
# Above this share of nonzero entries, BLAS on dense blocks is quicker than a sparse product.
_DENSE_SHARE = 0.03
# A banded factor is quicker than a general sparse one until it holds this many times the entries of MᵀM.
_BAND_FILL = 30
# Rows that are made dense at a time.
_BLOCK = 512


@dataclass
class Solve:
    """Applies (MᵀM)⁻¹ to a vector or to columns."""

    apply: Callable[[np.ndarray], np.ndarray]
    #: Gives the squares of R's diagonal.
    pivots: Callable[[], np.ndarray]

    def __call__(self, right: np.ndarray) -> np.ndarray:
        return self.apply(right)

    def log_determinant(self) -> float:
        return float(np.log(np.abs(self.pivots())).sum())


def bandwidth_of_gram(matrix: sp.csr_array) -> int:
    """The half bandwidth of MᵀM: the longest span of a row of M."""
    filled = np.flatnonzero(np.diff(matrix.indptr))
    return int((matrix.indices[matrix.indptr[filled + 1] - 1] - matrix.indices[matrix.indptr[filled]]).max(initial=0))


def lower_bands(symmetric: sp.sparray, bandwidth: int) -> np.ndarray:
    """LAPACK's banded form: entry (d, j) is element (j + d, j). Elements outside the band are dropped."""
    entries = sp.coo_array(symmetric)
    distance = entries.row - entries.col
    kept = (distance >= 0) & (distance <= bandwidth)
    bands = np.zeros((bandwidth + 1, symmetric.shape[0]), order="F")
    bands[distance[kept], entries.col[kept]] = entries.data[kept]
    return bands


def factor_bands(make_bands: Callable[[], np.ndarray]) -> Solve:
    """Takes a function, since the factor overwrites the bands, and a retry needs them again."""
    for shift in _SHIFTS:
        bands = make_bands()
        bands[0] = _shifted(bands[0], shift)
        factor, failed = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
        if not failed:
            return Solve(partial(_solved, lapack.dpbtrs, factor, 1), partial(np.square, factor[0]))
    raise np.linalg.LinAlgError("MᵀM has no Cholesky factor")


def _solved(routine: Callable, factor: np.ndarray, lower: int, right: np.ndarray) -> np.ndarray:
    return routine(factor, right, lower=lower)[0]


def _shifted(diagonal: np.ndarray, shift: float) -> np.ndarray:
    return np.where(diagonal > 0, diagonal * (1 + shift), diagonal.max() or 1.0)


def factor_gram(matrix: sp.csr_array) -> Solve:
    """The factor of MᵀM, from M."""
    rows, columns = matrix.shape
    if matrix.nnz > _DENSE_SHARE * rows * columns:
        return _factor_dense_gram(matrix)
    gram = sp.csc_array(matrix.T @ matrix)
    bandwidth = bandwidth_of_gram(matrix)
    if bandwidth * columns <= _BAND_FILL * gram.nnz:
        return factor_bands(lambda: lower_bands(gram, bandwidth))
    from scipy.sparse.linalg import splu

    gram = sp.csc_matrix(gram + sp.diags(_shifted(gram.diagonal(), _SHIFTS[0]) - gram.diagonal()))
    gram.indices, gram.indptr = gram.indices.astype(np.intc), gram.indptr.astype(np.intc)
    factors = splu(gram, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return Solve(factors.solve, lambda: factors.U.diagonal())


def _factor_dense_gram(matrix: sp.csr_array) -> Solve:
    """For wide stencils, whose sparse product is far slower than BLAS on blocks of rows."""
    gram = np.zeros((matrix.shape[1],) * 2)
    for start in range(0, matrix.shape[0], _BLOCK):
        block = matrix[start : start + _BLOCK]
        if block.nnz:
            used = slice(block.indices.min(), block.indices.max() + 1)
            dense = block[:, used].toarray()
            gram[used, used] += dense.T @ dense
    diagonal = gram.diagonal().copy()
    for shift in _SHIFTS:
        np.fill_diagonal(gram, _shifted(diagonal, shift))
        factor, failed = lapack.dpotrf(gram)
        if not failed:
            return Solve(partial(_solved, lapack.dpotrs, factor, 0), partial(np.square, factor.diagonal()))
    raise np.linalg.LinAlgError("MᵀM has no Cholesky factor")
