"""Algebraic multigrid on the Gram matrix by PyAMG: what "gamg" stands for on the `numpy` backend.

One symmetric V-cycle approximates G⁻¹. Where G is of second order the hierarchy is that of Ruge and Stüben (1987),
"Algebraic multigrid". Where it is of higher order, and has couplings of both signs, it is that of Vaněk, Mandel and
Brezina (1996), "Algebraic multigrid by smoothed aggregation for second and fourth order elliptic problems".
"""

import numpy as np
import scipy.sparse as sp

from parvarpro.inner.preconditioners.gram import GramPreconditioner
from parvarpro.inner.preconditioners.multigrid import VCycle
from parvarpro.inner.preconditioners.payoff import is_second_order
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply

# Aggregation stops at this many points, which are solved for directly.
_COARSEST = 200


class Algebraic(GramPreconditioner):
    """On one rank."""

    def invert(self, system: System, root: sp.csr_array) -> Apply:
        gram = sp.csr_matrix(root.T @ root)
        if is_second_order(system, root, gram.diagonal()):
            return VCycle(gram, 0.0)
        from pyamg import smoothed_aggregation_solver

        gram.indices, gram.indptr = gram.indices.astype(np.intc), gram.indptr.astype(np.intc)
        # PyAMG's default weight is an eigenvalue estimate from NumPy's global random state.
        smoothing = ("jacobi", {"weighting": "local"})
        return smoothed_aggregation_solver(gram, smooth=smoothing, max_coarse=_COARSEST).aspreconditioner().matvec
