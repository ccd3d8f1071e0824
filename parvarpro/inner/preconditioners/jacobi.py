"""Jacobi's preconditioner: the inverse of the diagonal of MᵀM, which gives M columns of one length.

That is within a factor √n of the best diagonal scaling: van der Sluis (1969), "Condition numbers and equilibration of
matrices".
"""

import math
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Operator
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner
from parvarpro.parallel.noise import probe

# Random products that show whether an operator's columns differ widely in length, and that estimate those lengths.
_FEW_PROBES, _PROBES = 3, 24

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


def _probed_lengths(system: System, count: int) -> np.ndarray:
    """Entry j of Mᵀw is normal for a normal w, and has the length of column j as its deviation."""
    lengths = np.zeros(system.columns)
    for seed in range(count):
        lengths = np.hypot(lengths, system.adjoint_times(probe(system.group, system.rows, seed + 1)))
    return lengths / math.sqrt(count)


def column_spread(system: System) -> float:
    """Roughly M's longest column over its shortest nonzero one."""
    lengths, group = _probed_lengths(system, _FEW_PROBES), system.group
    return group.max_norm(lengths) / -group.max(-lengths[lengths > 0].min(initial=math.inf))


class Jacobi(Preconditioner):
    """Serves on any number of ranks. The diagonal of a linear operator is estimated."""

    needs = ""

    def build(self, system: System, norm: float) -> Apply:
        diagonal = gram_diagonal(system, norm) if system.has_entries else (_probed_lengths(system, _PROBES) / norm) ** 2
        gains = 1 / np.where(diagonal > 0, diagonal, 1.0)
        return lambda v: gains * v
