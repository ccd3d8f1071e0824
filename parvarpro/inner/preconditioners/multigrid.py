"""One symmetric V-cycle of classical algebraic multigrid, which copes with weights that jump by many orders.

It inverts K = λ²LᵀL + cI, in which a constant stands for AᵀA. Ruge and Stüben (1987), "Algebraic multigrid".

Each level is renumbered with its coarse points first. Neighbours in that order are seldom coupled, so the processor can
overlap the rows of a Gauss-Seidel sweep; and the sweep ends on the fine points, which is what interpolation assumes.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner

#: c, as a share of ‖A‖². It lies between the large and the small eigenvalues of AᵀA.
DATA_SHIFT = 0.05
# Coarsening stops at this many points, and the last level is inverted up to that many.
_COARSEST, _MOST_INVERTED = 200, 1000


class Multigrid(Preconditioner):
    """For a user's matrix, on one rank."""

    needs = "λ > 0, and a built-in blur and regularizer, or on one rank a sparse L"

    def build(self, system: System, norm: float) -> Apply | None:
        if system.L is None or not system.L.has_entries or system.group.size > 1 or system.channels > 1:
            return None
        rows = system.lam * system.L.sparse()
        return VCycle(rows.T @ rows, DATA_SHIFT * min(norm, system.A.norm_bound()) ** 2)


class VCycle:
    """Approximates (penalty + diag(shift))⁻¹ on one rank, with PyAMG's Ruge-Stüben hierarchy."""

    def __init__(self, penalty: sp.sparray, shift: np.ndarray | float) -> None:
        from pyamg import ruge_stuben_solver
        from pyamg.amg_core import gauss_seidel

        self._sweep = gauss_seidel
        matrix = sp.csr_matrix(penalty + sp.diags(np.broadcast_to(shift, penalty.shape[0]), format="csr"))
        matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
        levels = ruge_stuben_solver(matrix, max_coarse=_COARSEST).levels
        del matrix
        self._coarsest = levels.pop().A
        size = self._coarsest.shape[0]
        # Coarsening stops early where no couplings are left, and there the sweeps alone are exact enough.
        self._inverse = scipy.linalg.inv(self._coarsest.toarray()) if size <= _MOST_INVERTED else None
        self._levels: list[tuple[sp.csr_matrix, sp.csr_matrix, sp.csr_matrix]] = []
        self._order = self._places = np.arange(size)
        while levels:
            level, coarser_places = levels.pop(), self._places
            self._order = np.argsort(~level.splitting, kind="stable")
            self._places = np.empty_like(self._order)
            self._places[self._order] = np.arange(len(self._order))
            matrix = _renumbered(level.A, self._order, self._places)
            prolong = _renumbered(level.P, self._order, coarser_places)
            del level
            # After a forward sweep from zero the residual is −Ux, so one short product also restricts it.
            self._levels.insert(0, (matrix, prolong, sp.csr_matrix(prolong.T) @ _negated_upper_triangle(matrix)))

    def __call__(self, right: np.ndarray) -> np.ndarray:
        return self._cycle(right.take(self._order), 0).take(self._places)

    def _relax(self, matrix: sp.csr_matrix, x: np.ndarray, right: np.ndarray, backward: bool) -> None:
        rows = (len(x) - 1, -1, -1) if backward else (0, len(x), 1)
        self._sweep(matrix.indptr, matrix.indices, matrix.data, x, right, *rows)

    def _cycle(self, right: np.ndarray, depth: int) -> np.ndarray:
        if depth == len(self._levels) and self._inverse is not None:
            return self._inverse @ right
        matrix, *transfers = self._levels[depth] if depth < len(self._levels) else (self._coarsest,)
        x = np.zeros(len(right))
        self._relax(matrix, x, right, backward=False)
        if transfers:
            prolong, coarse_residual = transfers
            x += prolong @ self._cycle(coarse_residual @ x, depth + 1)
        self._relax(matrix, x, right, backward=True)
        return x


def _negated_upper_triangle(matrix: sp.csr_matrix) -> sp.csr_matrix:
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.intc), np.diff(matrix.indptr))
    upper = np.flatnonzero(matrix.indices > rows)
    return sp.csr_matrix((-matrix.data[upper], matrix.indices[upper], upper.searchsorted(matrix.indptr)), matrix.shape)


def _renumbered(matrix: sp.csr_matrix, rows: np.ndarray, column_places: np.ndarray) -> sp.csr_matrix:
    moved = matrix[rows]
    return sp.csr_matrix((moved.data, column_places.astype(np.intc)[moved.indices], moved.indptr), shape=moved.shape)
