"""Jacobi's preconditioner: the inverse of the diagonal of MᵀM, which gives M columns of one length.

That is within a factor √n of the best diagonal scaling: van der Sluis (1969), "Condition numbers and equilibration of
matrices".
"""

import numpy as np
import scipy.sparse as sp

from parvarpro.operators.base import Operator
from parvarpro.operators.matrices import Matrix
from parvarpro.operators.stack import System
from parvarpro.operators.structure import Apply, Preconditioner


def gram_diagonal(operator: Operator, unit: float = 1.0) -> np.ndarray:
    """The squared lengths of this rank's columns, in a unit that keeps them from overflowing."""
    rows, group = operator.sparse(), operator.group
    squares = sp.csr_array(((rows.data / unit) ** 2, rows.indices, rows.indptr), shape=rows.shape)
    return Matrix(group, squares, group.offsets(operator.columns)).adjoint_times(np.ones(operator.rows))


class Jacobi(Preconditioner):
    """Serves on any number of ranks."""

    needs = "the entries of A and L, not linear operators"

    def build(self, system: System, norm: float) -> Apply | None:
        if not system.has_entries:
            return None
        diagonal = gram_diagonal(system, norm)
        gains = 1 / np.where(diagonal > 0, diagonal, 1.0)
        return lambda v: gains * v
