"""Jacobi's preconditioner: the inverse of the diagonal of MᵀM, which gives M columns of one length.

That is within a factor √n of the best diagonal scaling: van der Sluis (1969), "Condition numbers and equilibration of
matrices".
"""

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Operator
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner

# The choice of a preconditioner and its set-up both need the diagonal.
_diagonals: WeakKeyDictionary[Operator, tuple[float, np.ndarray]] = WeakKeyDictionary()


def column_sums(like: Operator, rows: sp.csr_array, entries: np.ndarray) -> np.ndarray:
    """The sums over all ranks of `entries` in the pattern of `rows`, for the columns that this rank has in `like`."""
    matrix = sp.csr_array((entries, rows.indices, rows.indptr), shape=rows.shape)
    return Matrix(like.group, matrix, like.group.offsets(like.columns)).adjoint_times(np.ones(rows.shape[0]))


def gram_diagonal(operator: Operator, unit: float = 1.0) -> np.ndarray:
    """The squared lengths of this rank's columns, in a unit that keeps them from overflowing."""
    if operator not in _diagonals or _diagonals[operator][0] != unit:
        rows = operator.sparse()
        _diagonals[operator] = unit, column_sums(operator, rows, (rows.data / unit) ** 2)
    return _diagonals[operator][1]


class Jacobi(Preconditioner):
    """Serves on any number of ranks."""

    needs = "the entries of A and L, not linear operators"

    def build(self, system: System, norm: float) -> Apply | None:
        if not system.has_entries:
            return None
        diagonal = gram_diagonal(system, norm)
        gains = 1 / np.where(diagonal > 0, diagonal, 1.0)
        return lambda v: gains * v
