"""The block-diagonal operator that stands for channels, for a batch of matrices, and for several datasets."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Operator, Run, index_type
from parvarpro.parallel.group import Group, split_evenly
from parvarpro.parallel.pieces import Piece


class BlockDiagonal(Operator):
    """Each rank stores its part of every block's vector, one block after the other.

    The vectors of a run form a block of vectors, so one block product serves them all.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs, self.group = list(runs), runs[0].block.group
        self._row_spans = spans([times * block.rows for block, times in runs])
        self._column_spans = spans([times * block.columns for block, times in runs])
        self.rows, self.columns = self._row_spans[-1].stop, self._column_spans[-1].stop
        # Assembling a run would store its block's entries again for each vector.
        self.assembled = all(block.assembled and times == 1 for block, times in runs)
        self.has_entries = all(block.has_entries for block, _ in runs)
        self.is_compact = any(block.is_compact for block, _ in runs)

    def runs(self) -> list[Run]:
        return self._runs

    def _by_run(self, x: np.ndarray, u: np.ndarray) -> Iterator[tuple[Operator, np.ndarray, np.ndarray]]:
        for (block, times), rows, columns in zip(self._runs, self._row_spans, self._column_spans, strict=True):
            yield block, x[columns].reshape(times, block.columns), u[rows].reshape(times, block.rows)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        for block, source, target in self._by_run(x, out):
            block.apply_block(source, target)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        for block, target, source in self._by_run(out, u):
            block.apply_adjoint_block(source, target)

    def sparse(self) -> sp.csr_array:
        widths = self.group.stacked(np.array([block.columns for block, _ in self._runs]))
        counts, parts = [times for _, times in self._runs], []
        for (block, times), numbers in zip(self._runs, _column_numbers(widths, counts), strict=True):
            rows = block.sparse()
            pointers = np.append(0, np.tile(np.diff(rows.indptr), times).cumsum()).astype(index_type(times * rows.nnz))
            entries = np.tile(rows.data, times), numbers[:, rows.indices].reshape(-1), pointers
            parts.append(sp.csr_array(entries, shape=(times * block.rows, int((widths @ counts).sum()))))
        return sp.csr_array(sp.vstack(parts, format="csr"))

    def entry_count(self) -> int:
        return sum(times * block.entry_count() for block, times in self._runs)

    def norm_bound(self) -> float:
        return max([block.norm_bound() for block, _ in self._runs])

    def distance_bound(self, other: Operator) -> float:
        if type(other) is not BlockDiagonal:
            return super().distance_bound(other)
        return max([own.block.distance_bound(like.block) for own, like in zip(self._runs, other._runs, strict=True)])

    def row_pieces(self) -> list[Piece]:
        return [length for block, times in self._runs for length in block.row_pieces() * times]

    def nullity(self) -> int:
        return sum(times * block.nullity() for block, times in self._runs)


class Batch(Operator):
    """A `BlockDiagonal` of dense blocks of one shape, held in one array so that their number costs no time in Python.

    `values[c]` has this rank's rows of block c, with all its columns, which are shared out by `column_offsets`.
    """

    assembled = has_entries = True

    def __init__(self, group: Group, values: np.ndarray, column_offsets: np.ndarray | None = None) -> None:
        self.group, self.values, (self.count, rows, columns) = group, values, values.shape
        self._offsets = split_evenly(columns, group.size) if column_offsets is None else column_offsets
        self._own = slice(*self._offsets[group.rank : group.rank + 2].tolist())
        self.rows, self.columns = self.count * rows, self.count * (self._own.stop - self._own.start)

    def with_values(self, values: np.ndarray) -> "Batch":
        """A batch of the same shape and layout."""
        return Batch(self.group, values, self._offsets)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        whole = np.hstack(self.group.allgather(x.reshape(self.count, -1)))
        out[:] = (self.values @ whole[:, :, None]).reshape(-1)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        out[:] = self.group.sum(u.reshape(self.count, 1, -1) @ self.values)[:, 0, self._own].reshape(-1)

    def sparse(self) -> sp.csr_array:
        count, rows, columns = self.values.shape
        (numbers,) = _column_numbers(np.diff(self._offsets)[:, None], [count])
        pointers = np.arange(self.rows + 1, dtype=index_type(self.values.size)) * columns
        entries = self.values.reshape(-1), numbers.repeat(rows, axis=0).reshape(-1), pointers
        return sp.csr_array(entries, shape=(self.rows, count * columns))

    def row_pieces(self) -> list[Piece]:
        return [self.values.shape[1]] * self.count

    def entry_count(self) -> int:
        return self.values.size

    def norm_bound(self) -> float:
        """The largest of the blocks' Frobenius norms."""
        with np.errstate(over="ignore"):
            return math.sqrt(self.group.sum(np.einsum("kij,kij->k", self.values, self.values)).max()) or math.inf


class Zero(Operator):
    """The block of a dataset that has no L, or that does not depend on a parameter."""

    assembled = has_entries = True

    def __init__(self, group: Group, rows: int, columns: int) -> None:
        self.group, self.rows, self.columns = group, rows, columns

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0.0

    apply_adjoint = apply  # type: ignore[assignment]

    def sparse(self) -> sp.csr_array:
        return sp.csr_array((self.rows, self.nullity()))

    def norm_bound(self) -> float:
        return 0.0

    def nullity(self) -> int:
        return int(self.group.sum(self.columns))


def repeated(operator: Operator, count: int) -> Operator:
    """The operator for `count` channels."""
    return operator if count == 1 else BlockDiagonal([Run(operator, count)])


def side_by_side(blocks: Sequence[Operator]) -> BlockDiagonal:
    """The operator of several datasets."""
    return BlockDiagonal([Run(block) for block in blocks])


def spans(lengths: Sequence[int]) -> list[slice]:
    """Consecutive slices of those lengths."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(map(int, lengths), initial=0))]


def _column_numbers(widths: np.ndarray, counts: Sequence[int]) -> Iterator[np.ndarray]:
    """For each run, a row for each of its blocks with the global numbers of that block's columns.

    `widths[p, k]` is the number of columns that rank p has of one block of run k.
    """
    held = widths * counts
    starts = held.cumsum().reshape(held.shape) - held
    for start, width, count in zip(starts.T, widths.T, counts, strict=True):
        first = np.arange(width.sum()) + (start - (width.cumsum() - width)).repeat(width)
        yield (first + np.arange(count)[:, None] * width.repeat(width)).astype(index_type(held.sum()))
