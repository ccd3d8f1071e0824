"""Block diagonal operators: a stack of dense matrices of one shape, and any operators side by side."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parvarpro.operators.base import Operator, index_type
from parvarpro.operators.composite import Weighted, repeated
from parvarpro.parallel.group import Group, split_evenly


class Batch(Operator):
    """A matrix of its own for each channel. `values[c]` has this rank's rows of that of channel c, with all columns.

    `column_offsets` says how the columns of one channel are shared among the ranks.
    """

    assembled = has_entries = True

    def __init__(self, group: Group, values: np.ndarray, column_offsets: np.ndarray | None = None) -> None:
        self.group, self.values, (self.count, rows, columns) = group, values, values.shape
        self._offsets = split_evenly(columns, group.size) if column_offsets is None else column_offsets
        self._own = slice(*self._offsets[group.rank : group.rank + 2].tolist())
        self.rows, self.columns = self.count * rows, self.count * (self._own.stop - self._own.start)

    def with_values(self, values: np.ndarray) -> "Batch":
        """One of the same shape and layout."""
        return Batch(self.group, values, self._offsets)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        whole = np.hstack(self.group.allgather(x.reshape(self.count, -1)))
        out[:] = (self.values @ whole[:, :, None]).reshape(-1)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        out[:] = self.group.sum(u.reshape(self.count, 1, -1) @ self.values)[:, 0, self._own].reshape(-1)

    def sparse(self) -> sp.csr_array:
        count, rows, columns = self.values.shape
        integers, widths = index_type(max(self.values.size, count * columns)), np.diff(self._offsets)
        first = np.arange(columns) + (count - 1) * self._offsets[:-1].repeat(widths)
        numbers = (first + np.arange(count)[:, None] * widths.repeat(widths)).astype(integers)
        pointers = np.arange(self.rows + 1, dtype=integers) * columns
        entries = self.values.reshape(-1), numbers.repeat(rows, axis=0).reshape(-1), pointers
        return sp.csr_array(entries, shape=(self.rows, count * columns))

    def entry_count(self) -> int:
        return self.values.size

    def norm_bound(self) -> float:
        """The largest of the blocks' Frobenius norms."""
        with np.errstate(over="ignore"):
            return math.sqrt(self.group.sum(np.einsum("kij,kij->k", self.values, self.values)).max()) or math.inf


class BlockDiagonal(Operator):
    """Each rank stores its part of every block's vector, one block after the other."""

    def __init__(self, blocks: Sequence[Operator]) -> None:
        self.blocks, self.group = list(blocks), blocks[0].group
        self.row_spans = spans([block.rows for block in blocks])
        self.column_spans = spans([block.columns for block in blocks])
        self.rows, self.columns = self.row_spans[-1].stop, self.column_spans[-1].stop
        self.assembled = all(block.assembled for block in blocks)
        self.has_entries = all(block.has_entries for block in blocks)
        self.is_compact = any(block.is_compact for block in blocks)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        for block, rows, columns in zip(self.blocks, self.row_spans, self.column_spans, strict=True):
            block.apply(x[columns], out[rows])

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        for block, rows, columns in zip(self.blocks, self.row_spans, self.column_spans, strict=True):
            block.apply_adjoint(u[rows], out[columns])

    @cached_property
    def _widths(self) -> np.ndarray:
        """The columns that each rank has of each block."""
        return np.array(self.group.allgather([block.columns for block in self.blocks]))

    def sparse(self) -> sp.csr_array:
        widths, parts = self._widths, []
        starts = widths.cumsum().reshape(widths.shape) - widths
        for block, start, width in zip(self.blocks, starts.T, widths.T, strict=True):
            rows = block.sparse()
            numbers = np.arange(width.sum()) + (start - (width.cumsum() - width)).repeat(width)
            indices = numbers.astype(index_type(widths.sum()))[rows.indices]
            parts.append(sp.csr_array((rows.data, indices, rows.indptr), shape=(block.rows, widths.sum())))
        return sp.csr_array(sp.vstack(parts, format="csr"))

    def entry_count(self) -> int:
        return sum(block.entry_count() for block in self.blocks)

    def norm_bound(self) -> float:
        return max([block.norm_bound() for block in self.blocks])

    def distance_bound(self, other: Operator) -> float:
        if not isinstance(other, BlockDiagonal):
            return super().distance_bound(other)
        return max([block.distance_bound(like) for block, like in zip(self.blocks, other.blocks, strict=True)])

    def diagonal_blocks(self) -> list[Operator]:
        return self.blocks


class Term(NamedTuple):
    """One dataset's part of a joint L: its own L for one channel, if it has one, times its share of λ."""

    L: Operator | None
    share: float
    channels: int
    #: This rank's entries of its x, of all channels.
    columns: int


class Penalties(BlockDiagonal):
    """The L of several datasets."""

    def __init__(self, group: Group, terms: Sequence[Term]) -> None:
        self.terms, blocks = list(terms), list[Operator]()
        for L, share, channels, columns in terms:
            if L is None:
                blocks.append(Zero(group, 0, columns))
            else:
                blocks.append(Weighted(repeated(L, channels), np.full(channels * L.rows, share)))
        super().__init__(blocks)

    def nullity(self) -> int:
        return sum(
            int(self.group.sum(columns)) if L is None else channels * L.nullity()
            for L, _, channels, columns in self.terms
        )


class Zero(Operator):
    """The block of a dataset that has no L, or that does not depend on a parameter."""

    assembled = has_entries = True

    def __init__(self, group: Group, rows: int, columns: int) -> None:
        self.group, self.rows, self.columns = group, rows, columns

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0.0

    apply_adjoint = apply  # type: ignore[assignment]

    def sparse(self) -> sp.csr_array:
        return sp.csr_array((self.rows, int(self.group.sum(self.columns))))

    def norm_bound(self) -> float:
        return 0.0


def spans(lengths: Sequence[int]) -> list[slice]:
    """Consecutive slices of those lengths."""
    ends = np.cumsum([0, *lengths]).tolist()
    return [slice(start, stop) for start, stop in pairwise(ends)]
