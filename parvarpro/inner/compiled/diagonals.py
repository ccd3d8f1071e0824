"""A sparse matrix as runs of entries along its diagonals, whose products use the processor's vector units.

This is the diagonal format of Saad (2003), "Iterative Methods for Sparse Linear Systems", section 3.4, without stored
zeros. The diagonals go from left to right, so each sum is taken in the same order as in compressed rows.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Alone(NamedTuple):
    """Stands for the `Group` of one rank in compiled code."""

    size: int = 1


class Diagonals(NamedTuple):
    """Stands for an `Operator` in compiled code."""

    rows: int
    columns: int
    #: For each run: its first row, its first column, its place in `entries`, and its length.
    runs: np.ndarray
    entries: np.ndarray
    group: Alone = Alone()

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "Diagonals":
        (rows, columns), count = matrix.shape, matrix.indptr[-1]
        down, across = np.arange(rows).repeat(np.diff(matrix.indptr)), matrix.indices[:count]
        # A stable sort of short integers is a radix sort.
        offsets = (across - down + rows).astype(np.min_scalar_type(rows + columns))
        order = np.argsort(offsets, kind="stable")
        down, across = down[order], across[order]
        starts = np.flatnonzero(np.append(True, (np.diff(down) != 1) | (np.diff(across) != 1)))[:count]
        runs = np.column_stack([down[starts], across[starts], starts, np.diff(starts, append=count)])
        return cls(rows, columns, runs.astype(np.uint64), matrix.data[order])


def multiply(runs: np.ndarray, entries: np.ndarray, x: np.ndarray, out: np.ndarray, is_adjoint: bool) -> None:
    """out = Mx or Mᵀx, from the arrays of `Diagonals`. Only numba runs this."""
    out[:] = 0.0
    for number in range(len(runs)):
        run = len(runs) - 1 - number if is_adjoint else number
        row, column, place = runs[run, 0], runs[run, 1], runs[run, 2]
        target, source = (column, row) if is_adjoint else (row, column)
        for step in range(runs[run, 3]):
            out[target + step] += entries[place + step] * x[source + step]
