"""Factorizations of MᵀM on one rank. Each gives the inverse and the determinant.

All are Cholesky's, MᵀM = RᵀR, in the storage that suits the pattern: Golub and Van Loan (2013), "Matrix Computations",
sections 4.2, 4.3 and 11.1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import blas, lapack

# Added to the diagonal, relative to it, until a matrix that is singular to rounding has a factor.
_SHIFTS = (1e-14, 1e-11, 1e-8, 1e-4)
# Above this share of nonzero entries, BLAS on dense blocks is quicker than a sparse product.
_DENSE_SHARE = 0.03
# A banded factor is quicker than a general sparse one until it holds this many times the entries of MᵀM.
_BAND_FILL = 30
# Rows that are made dense at a time.
_BLOCK = 512
# The columns of a banded factor that are applied at a time, and the right-hand sides from which that is quicker.
_PANEL, _FEWEST_SHARING = 48, 4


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
    # By symmetry, compressed rows and compressed columns are the same.
    entries, count = symmetric if symmetric.format == "csc" else symmetric.tocsr(), symmetric.shape[0]
    columns = np.arange(count).repeat(np.diff(entries.indptr))
    distance = entries.indices - columns
    kept = np.flatnonzero((distance >= 0) & (distance <= bandwidth))
    bands = np.zeros((count, bandwidth + 1))
    bands.reshape(-1)[columns[kept] * (bandwidth + 1) + distance[kept]] = entries.data[kept]
    return bands.T


def factor_bands(make_bands: Callable[[], np.ndarray]) -> Solve:
    """Takes a function, since the factor overwrites the bands, and a retry needs them again."""
    for shift in _SHIFTS:
        bands = make_bands()
        bands[0] = _shifted(bands[0], shift)
        factor, failed = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
        if not failed:
            return Solve(_BandSolve(factor), partial(np.square, factor[0]))
    raise np.linalg.LinAlgError("MᵀM has no Cholesky factor")


class _BandSolve:
    """LAPACK reads a banded factor again for each right-hand side. Several share it, as a block bidiagonal matrix."""

    def __init__(self, factor: np.ndarray) -> None:
        self._factor, self._width = factor, len(factor) - 1

    @cached_property
    def _blocks(self) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        """For each panel of columns: its place, its triangle, and the rows below that which it reaches."""
        width, count, blocks = self._width, self._factor.shape[1], []
        # Element (i, j) of the factor lies at i + j · width. Outside the band, that is some other element.
        whole = as_strided(self._factor, (count, count), (self._factor.itemsize, width * self._factor.itemsize))
        inside = np.asfortranarray(~np.tri(width, _PANEL, _PANEL - width - 1, dtype=bool))
        for start in range(0, count, _PANEL):
            own = slice(start, start + _PANEL)
            below = whole[own.stop : own.stop + width, own]
            blocks.append((own, whole[own, own].copy("F"), below * inside[: len(below), : below.shape[1]]))
        return blocks

    def __call__(self, right: np.ndarray) -> np.ndarray:
        if right.ndim == 1 or right.shape[1] < _FEWEST_SHARING or self._width < _PANEL:
            return _solved(lapack.dpbtrs, self._factor, 1, right)
        z = np.array(right, order="C")
        for own, triangle, below in self._blocks:
            blas.dtrsm(1.0, triangle, z[own].T, side=1, lower=1, trans_a=1, overwrite_b=1)
            z[own.stop : own.stop + len(below)] -= below @ z[own]
        for own, triangle, below in reversed(self._blocks):
            z[own] -= below.T @ z[own.stop : own.stop + len(below)]
            blas.dtrsm(1.0, triangle, z[own].T, side=1, lower=1, overwrite_b=1)
        return z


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
