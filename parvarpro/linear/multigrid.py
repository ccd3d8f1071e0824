"""One symmetric V-cycle of classical algebraic multigrid, which copes with weights that jump by many orders."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp


class VCycle:
    """Approximates (penalty + diag(shift))⁻¹ on one rank, with PyAMG's Ruge-Stüben hierarchy."""

    def __init__(self, penalty: sp.sparray, shift: np.ndarray | float) -> None:
        from pyamg import ruge_stuben_solver
        from pyamg.amg_core import gauss_seidel

        self._sweep = gauss_seidel
        matrix = sp.csr_matrix(penalty + sp.diags(np.broadcast_to(shift, penalty.shape[0]), format="csr"))
        matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
        levels = ruge_stuben_solver(matrix, max_coarse=200).levels
        self._levels = [(level.A, level.P) for level in levels[:-1]]
        self._coarsest = levels[-1].A
        size = self._coarsest.shape[0]
        # Coarsening stops early where no couplings are left, and there the sweeps alone are exact enough.
        self._inverse = scipy.linalg.inv(self._coarsest.toarray()) if size <= 1000 else None

    def _relax(self, matrix: sp.csr_matrix, x: np.ndarray, right: np.ndarray, backward: bool) -> None:
        rows = (len(x) - 1, -1, -1) if backward else (0, len(x), 1)
        self._sweep(matrix.indptr, matrix.indices, matrix.data, x, right, *rows)

    def __call__(self, right: np.ndarray, depth: int = 0) -> np.ndarray:
        if depth == len(self._levels) and self._inverse is not None:
            return self._inverse @ right
        matrix, prolong = self._levels[depth] if depth < len(self._levels) else (self._coarsest, None)
        x = np.zeros_like(right)
        self._relax(matrix, x, right, backward=False)
        if prolong is not None:
            x += prolong @ self(prolong.T @ (right - matrix @ x), depth + 1)
        self._relax(matrix, x, right, backward=True)
        return x
