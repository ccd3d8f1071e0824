"""The inverse of a bordered system's normal equations by block elimination, where M has a factor with a sparse inverse.

With RRᵀ = (MᵀM)⁺ and C = RᵀMᵀU, the Schur complement of MᵀM is the Gram matrix of Kaufman's Jacobian,

    H = UᵀU − CᵀC + BᵀB,

and (v, w) maps to δy = H⁻¹(w − CᵀRᵀv) and δx = R(Rᵀv − Cδy). The Jacobian itself is never formed, which would be full
where U is sparse: Okatani, Yoshida and Deguchi (2011), "Efficient algorithm for low-rank matrix factorization with
missing components and performance comparison of latest algorithms".

H has the square of the Jacobian's condition number, so this is only the preconditioner of `parvarpro.inner.bordered`.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply

# Added to H in the unit of the columns' lengths. It bounds how far rounding moves y along an invariance.
_SHIFT = 1e-9


class Elimination:
    """For one M on one rank, and one U with entries. Only the last factor is made anew for another damping."""

    def __init__(self, system: System, root: sp.csr_array, U: Any) -> None:
        rows = system.sparse() if system.L is None else system.A.sparse()
        self.system, self.U, self._root, self._transposed = system, U, root, root.T
        columns = U.T.tocsr() if sp.issparse(U) else U.T
        coupling, squares = (
            each.toarray() if sp.issparse(each) else each for each in (columns @ (rows @ root), columns @ U)
        )
        self._coupling = np.asfortranarray(coupling.T)
        #: The lower triangle of H without B.
        self._gram = blas.dsyrk(-1.0, self._coupling, 1.0, squares.T, trans=1, lower=1, overwrite_c=1)

    def inverse(self, diagonal: np.ndarray, rows: Any, lengths: np.ndarray, length: float) -> Apply | None:
        """For the border with that B, whose columns are brought from their `lengths` to `length`."""
        gram = self._gram + (rows.T @ rows).toarray() if rows.shape[0] else self._gram
        gram, count = gram * (1 / lengths), self.system.columns
        gram *= 1 / lengths[:, None]
        gram[np.diag_indices_from(gram)] += (diagonal / lengths) ** 2 + _SHIFT + np.isinf(lengths)
        factor, failed = lapack.dpotrf(gram, lower=1, overwrite_a=1, clean=0)
        if failed or not np.isfinite(factor.diagonal()).all():
            return None

        def invert(v: np.ndarray) -> np.ndarray:
            pulled = self._transposed @ v[:count]
            t = lapack.dpotrs(factor, v[count:] / length - pulled @ self._coupling / lengths, lower=1)[0]
            return np.concatenate([self._root @ (pulled - self._coupling @ (t / lengths)), t / length])

        return invert
