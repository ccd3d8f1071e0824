"""B = LᵀL + δI, the precision of the prior that L stands for, with its inverse."""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from parvarpro.inner.cholesky import bandwidth_of_gram, factor_gram
from parvarpro.inner.methods.cg import normal_cg
from parvarpro.inner.preconditioners.algebraic import Algebraic
from parvarpro.inner.preconditioners.gram import GramPreconditioner
from parvarpro.inner.preconditioners.jacobi import gram_diagonal
from parvarpro.linalg.base import Operator
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, on_block

# δ, as a share of the largest diagonal entry of LᵀL. It makes B regular, and the data hold what it adds.
_SHIFT = 1e-7
# A factor of B takes about the cube of its bandwidth in operations. Beyond this one, B is left to multigrid.
_WIDEST_FACTORED = 2100
# Lanczos needs B⁻¹ to this residual, since what multigrid misses of a strong direction is never found again.
_PRIOR_TOLERANCE, _MOST_CYCLES = 1e-8, 200


class PriorInverse:
    """B, with its inverse: `rough` for the preconditioner, and `exact` for Lanczos. Both take blocks."""

    rough: Apply

    def __init__(self, L: Operator, multigrid: GramPreconditioner) -> None:
        group, columns, rows, diagonal = L.group, L.columns, L.sparse(), gram_diagonal(L)
        shift, own = _SHIFT * (group.max_norm(diagonal) or 1.0), np.arange(columns + 1)
        offsets, self._cycle = group.offsets(columns), None
        entries = np.full(columns, math.sqrt(shift)), own[:-1] + offsets[group.rank], own
        root = sp.csr_array(sp.vstack([rows, sp.csr_array(entries, shape=(columns, rows.shape[1]))], format="csr"))
        self._root = Matrix(group, root, offsets)
        if not (bandwidth := group.max(bandwidth_of_gram(rows))):
            self.rough = lambda block: block / (diagonal + shift)
        elif group.size == 1 and bandwidth <= _WIDEST_FACTORED:
            solve = factor_gram(root)
            self.rough = lambda block: solve(block.T).T
        else:
            self._cycle = cycle = multigrid.invert(System(self._root, None, 0.0), root)
            self.rough = lambda block: on_block(cycle, block)

    def times(self, block: np.ndarray) -> np.ndarray:
        return self._root.adjoint_times(self._root @ block)

    def exact(self, block: np.ndarray) -> np.ndarray:
        if self._cycle is None:
            return np.ascontiguousarray(self.rough(block))
        return normal_cg(self._root, self._cycle, block, np.full(len(block), _PRIOR_TOLERANCE), _MOST_CYCLES).x


_inverses: WeakKeyDictionary[Operator, PriorInverse] = WeakKeyDictionary()


def prior_inverse(L: Operator, multigrid: Callable[[], GramPreconditioner] = Algebraic) -> PriorInverse:
    """Made once for each L, which must have entries. `multigrid` serves a B that is shared among ranks. Collective."""
    if L not in _inverses:
        _inverses[L] = PriorInverse(L, multigrid() if L.group.size > 1 else Algebraic())
        if L.group.size > 1:
            L.group.on_release(lambda: _inverses.pop(L, None))
    return _inverses[L]
