"""QR of an M that falls into many small independent problems, as with a matrix of its own for each right-hand side.

Rows and columns belong to one block where a chain of entries links them: the blocks are the connected components of
M's bipartite graph. Those of about one shape are factored together, as a stack, so that their number costs no time in
Python. The results are those of `DenseFactor` on the whole matrix.
"""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from parvarpro.inner.dense_factor import SUSPECT_INVERSE, UNDERFLOWED, DenseFactor
from parvarpro.linalg.base import Operator
from parvarpro.linalg.stack import System

# Every rank holds all blocks, so they may have this many entries; and their factors take a second or so up to this
# sum of rows · columns².
_MOST_ENTRIES, _MOST_WORK = 5e7, 2e10
# A sparse block with more columns than this is left to the sparse solvers, unless this share of its entries is filled.
_FEW_COLUMNS, _DENSE_SHARE = 64, 0.25
# A matrix within this rows · columns² is factored whole in less time than it takes to find its blocks.
_LEAST_WORK = 2e6


class Partition(NamedTuple):
    """A whole sparse matrix, with the number of each row's and each column's block; −1 for a row without entries."""

    matrix: sp.csr_array
    row_blocks: np.ndarray
    column_blocks: np.ndarray
    #: The rows and the columns of each block.
    heights: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "Partition":
        lengths, columns = np.diff(matrix.indptr), matrix.shape[1]
        filled = np.flatnonzero(lengths > 0)
        firsts = matrix.indices[matrix.indptr[filled]]
        lasts = matrix.indices[matrix.indptr[filled + 1] - 1]
        if matrix.has_canonical_format and np.array_equal(lasts - firsts + 1, lengths[filled]):
            # No row has a gap, so a block ends wherever no row reaches across.
            is_last = (np.bincount(firsts, minlength=columns) - np.bincount(lasts, minlength=columns)).cumsum() == 0
            count, column_blocks = np.count_nonzero(is_last), is_last.cumsum() - is_last
        else:
            from scipy.sparse.csgraph import connected_components

            # Each row links its first column to the others. Converting merges the links that rows have in common.
            links = np.ones(matrix.nnz, bool), (firsts.repeat(lengths[filled]), matrix.indices)
            count, column_blocks = connected_components(sp.csr_matrix(links, shape=(columns,) * 2), directed=False)
        row_blocks = np.full(len(lengths), -1)
        row_blocks[filled] = column_blocks[firsts]
        sizes = (np.bincount(each, minlength=count) for each in (row_blocks[filled], column_blocks))
        return cls(matrix, row_blocks, column_blocks, *sizes)

    @property
    def entries(self) -> float:
        """Those of the blocks as dense matrices."""
        return float(self.heights @ self.widths)

    @property
    def is_cheap(self) -> bool:
        is_dense = self.widths.max(initial=0) <= _FEW_COLUMNS or self.matrix.nnz > _DENSE_SHARE * self.entries
        return bool(is_dense and self.entries <= _MOST_ENTRIES and self.heights @ self.widths**2.0 <= _MOST_WORK)


_partitions: WeakKeyDictionary[System, Partition | None] = WeakKeyDictionary()
_penalties: WeakKeyDictionary[Operator, bool] = WeakKeyDictionary()


def small_blocks(system: System) -> Partition | None:
    """Those of M, if it falls into several and factoring them is at least as quick as iterating. Collective."""
    if system not in _partitions:
        _partitions[system] = _find(system)
    return _partitions[system]


def _has_small_blocks(L: Operator) -> bool:
    """The blocks of M are unions of those of L, which stays from one y to the next."""
    if L not in _penalties:
        widths = Partition.of(L.sparse()).widths
        _penalties[L] = bool(len(widths) > 1 and np.sum(widths**3.0) <= _MOST_WORK)
    return _penalties[L]


def _find(system: System) -> Partition | None:
    (rows, columns), group, A = system.shape, system.group, system.A
    if not system.has_entries or A.is_compact or A.offers() is not None or rows * columns**2 < _LEAST_WORK:
        return None
    entries = group.sum(A.entry_count())
    if entries > _MOST_ENTRIES or entries > group.sum(A.rows) * columns / 2:
        return None
    if system.L is not None and system.channels == 1 and group.any(not _has_small_blocks(system.L)):
        return None
    partition = Partition.of(system.sparse())
    # Each rank's own rows mostly show that there are no small blocks, before any are sent.
    if group.any(not partition.is_cheap):
        return None
    if group.size > 1:
        partition = Partition.of(sp.csr_array(sp.vstack(group.allgather(partition.matrix), format="csr")))
    return partition if partition.is_cheap and np.count_nonzero(partition.heights) > 1 else None


class _Stack:
    """QR of several matrices of one shape, with unit columns. Only those that are `regular` are kept."""

    def __init__(self, blocks: np.ndarray) -> None:
        """`blocks` holds the transposes, so that each column is contiguous."""
        largest = np.abs(blocks).max(axis=2)
        largest[largest < UNDERFLOWED] = np.inf
        scaled = blocks / largest[:, :, None]
        lengths = np.maximum(np.sqrt(np.einsum("kij,kij->ki", scaled, scaled)), 1.0)
        scaled /= lengths[:, :, None]
        basis, self._triangles = np.linalg.qr(scaled.swapaxes(1, 2))
        with np.errstate(all="ignore"):
            inverses = self._substituted(np.broadcast_to(np.eye(blocks.shape[1]), self._triangles.shape))
        self.regular = np.abs(inverses).max(axis=(1, 2)) < SUSPECT_INVERSE
        kept = slice(None) if self.regular.all() else self.regular
        self._range, self._triangles, self._scales = (
            basis[kept],
            self._triangles[kept],
            (largest * lengths)[kept, :, None],
        )
        self._inverses, self.rank, self.undetermined = inverses[kept], self._scales.size, False

    def _substituted(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """R⁻¹ or R⁻ᵀ times each matrix of `right`."""
        triangles, z = self._triangles.swapaxes(1, 2) if transposed else self._triangles, np.zeros(right.shape)
        for j in range(right.shape[1])[:: 1 if transposed else -1]:
            z[:, j] = (right[:, j] - (triangles[:, j : j + 1] @ z)[:, 0]) / triangles[:, j, j, None]
        return z

    def solve(self, u: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        image = self._range.swapaxes(1, 2) @ u
        if w is not None:
            image -= self._substituted(w / self._scales, transposed=True)
        return self._substituted(image) / self._scales

    def leverages(self) -> np.ndarray:
        return np.sum(self._range**2, axis=2)

    def log_determinant(self) -> float:
        return 2 * float(np.log(np.abs(self._triangles.diagonal(axis1=1, axis2=2)) * self._scales[:, :, 0]).sum())

    def inverse_root(self) -> np.ndarray:
        return self._inverses / self._scales


class BlockFactor:
    """Has the methods of `DenseFactor`. A block that may lack full rank gets one of those for itself."""

    def __init__(self, partition: Partition) -> None:
        self._rows, self._columns = partition.matrix.shape
        #: Each factor, with the rows and columns that it is for. Rows that only fill up a stack have the number −1.
        self._parts: list[tuple[_Stack | DenseFactor, np.ndarray, np.ndarray]] = []
        self._blocks: list[np.ndarray] = []
        for blocks, rows, columns in stacks(partition):
            count, width, height = blocks.shape
            regular = np.zeros(count, bool)
            # Substitution takes a step in Python for each column, which pays where there are more blocks than that.
            if min(count, height) >= width:
                regular = (stack := _Stack(blocks)).regular
                self._parts.append((stack, rows[regular], columns[regular]))
            self._parts += [(DenseFactor(blocks[k].T), rows[k], columns[k]) for k in np.flatnonzero(~regular)]
            self._blocks.append(blocks)
        self.rank = sum(factor.rank for factor, _, _ in self._parts)
        self.undetermined = np.ones(self._columns, bool)
        for factor, _, columns in self._parts:
            self.undetermined[columns] = factor.undetermined

    def solve(self, u: np.ndarray, w: np.ndarray | None = None) -> np.ndarray:
        """Solves MᵀM z = Mᵀu − w for each column of u and w."""
        padded, z = np.vstack([u, np.zeros(u.shape[1])]), np.zeros((self._columns, u.shape[1]))
        for factor, rows, columns in self._parts:
            z[columns] = factor.solve(padded.take(rows, axis=0), None if w is None else w[columns])
        return z

    def norm(self) -> float:
        """‖M‖₂."""
        unit = max((max(blocks.max(), -blocks.min()) for blocks in self._blocks), default=0.0) or 1.0
        grams = ((scaled := blocks / unit) @ scaled.swapaxes(1, 2) for blocks in self._blocks)
        return float(unit * np.sqrt(max((np.linalg.eigvalsh(gram).max() for gram in grams), default=0.0)))

    def leverages(self) -> np.ndarray:
        """The diagonal of MM†."""
        padded = np.zeros(self._rows + 1)
        for factor, rows, _ in self._parts:
            padded[rows] = factor.leverages()
        return padded[:-1]

    def log_determinant(self) -> float:
        """log det MᵀM; −∞ where M lacks full rank."""
        return sum(factor.log_determinant() for factor, _, _ in self._parts) if self.rank == self._columns else -np.inf

    def inverse_root(self) -> sp.csr_array:
        """S with SSᵀ = (MᵀM)⁺."""
        entries, places = [np.empty(0)], [np.empty((2, 0), int)]
        for factor, _, columns in self._parts:
            root = factor.inverse_root()
            entries.append(root.reshape(-1))
            pairs = np.broadcast_arrays(columns[..., :, None], columns[..., None, : root.shape[-1]])
            places.append(np.reshape(pairs, (2, -1)))
        return sp.csr_array((np.concatenate(entries), tuple(np.hstack(places))), shape=(self._columns,) * 2)


def stacks(partition: Partition) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Transposed blocks of one width and about one height, with the numbers of their rows and of their columns."""
    matrix, row_blocks, column_blocks, heights, widths = partition
    filled = np.flatnonzero(row_blocks >= 0)
    row_blocks, lengths = row_blocks[filled], matrix.indptr[filled + 1] - matrix.indptr[filled]
    row_places, column_places = _places(row_blocks), _places(column_blocks)
    # Heights are told apart only where filling all blocks up to the tallest would more than double them.
    is_even = heights.max(initial=0) * np.count_nonzero(heights) <= 2 * len(filled)
    kinds = np.where(heights > 0, widths + 1j * (not is_even) * np.ceil(np.log2(np.maximum(heights, 1))), 0)
    for kind in np.unique(kinds[heights > 0]):
        is_member = kinds == kind
        layers, height, width = is_member.cumsum() - 1, heights[is_member].max(), int(kind.real)
        own_rows, own_columns = (np.flatnonzero(is_member[each]) for each in (row_blocks, column_blocks))
        rows, columns = np.full((layers[-1] + 1, height), -1), np.empty((layers[-1] + 1, width), int)
        rows[layers[row_blocks[own_rows]], row_places[own_rows]] = filled[own_rows]
        columns[layers[column_blocks[own_columns]], column_places[own_columns]] = own_columns
        own = matrix if len(own_rows) == len(filled) else matrix[filled[own_rows]]
        column_starts = (layers[column_blocks] * width + column_places) * height
        blocks = np.zeros((len(rows), width, height))
        blocks.reshape(-1)[column_starts.take(own.indices) + row_places[own_rows].repeat(lengths[own_rows])] = own.data
        yield blocks, rows, columns


def _places(labels: np.ndarray) -> np.ndarray:
    """Each entry's position among those with its label."""
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    places = np.empty(len(labels), int)
    places[order] = np.arange(len(labels)) - (counts.cumsum() - counts).repeat(counts)
    return places
