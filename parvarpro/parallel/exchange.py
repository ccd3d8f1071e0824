"""Moving entries and rows of a distributed array between ranks."""

from functools import cached_property
from typing import Any

import numpy as np

from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group, split_evenly
from parvarpro.parallel.pieces import Share

# Enough for A, its derivatives and L. A model whose pattern changes with y would add one at every step.
_MOST_SHARED = 8


class RowGather:
    """Fetches rows by their global numbers, wherever they are, and has the adjoint of that.

    Across ranks it is a PETSc scatter. Its methods are collective.
    """

    def __init__(self, group: Group, offsets: np.ndarray, width: int, wanted: np.ndarray) -> None:
        self._group, self._offsets, self._width, self._wanted = group, offsets, width, wanted
        self._scatter: Any = None

    @classmethod
    def shared(cls, group: Group, offsets: np.ndarray, wanted: np.ndarray) -> "RowGather":
        """A gather of single entries. Matrices with one pattern get the same one, so scatters do not pile up."""
        for known in group.gathers:
            same = np.array_equal(known._wanted, wanted) and np.array_equal(known._offsets, offsets)
            if not group.any(not same):
                return known
        if len(group.gathers) >= _MOST_SHARED:
            group.gathers.pop(0)._disconnect()
        group.gathers.append(cls(group, offsets, 1, wanted))
        return group.gathers[-1]

    def fetch(self, local: np.ndarray) -> np.ndarray:
        """The wanted rows, given this rank's own rows as a (rows, width) array."""
        if self._group.size == 1:
            return local[self._wanted]
        self._connect()
        fetched = np.empty((len(self._wanted), self._width))
        with self._source(np.ascontiguousarray(local)) as source, self._target(fetched) as target:
            self._scatter.scatter(source, target)
        return fetched

    def add_back(self, fetched: np.ndarray, local: np.ndarray) -> None:
        """Adds each row of `fetched` to the row of `local` (contiguous) that it stands for, on its owner."""
        if self._group.size == 1:
            np.add.at(local.reshape(-1), self._entries, fetched.reshape(-1))
            return
        self._connect()
        with self._source(local) as source, self._target(np.ascontiguousarray(fetched)) as target:
            self._scatter.scatter(target, source, addv=True, mode=True)

    @cached_property
    def _entries(self) -> np.ndarray:
        return (self._wanted[:, None] * self._width + np.arange(self._width)).reshape(-1)

    def _connect(self) -> None:
        if self._scatter is not None:
            return
        PETSc, group = petsc.module(), self._group
        own_rows = self._offsets[group.rank + 1] - self._offsets[group.rank]
        self._source = petsc.BorrowingVec(group, own_rows * self._width, self._offsets[-1] * self._width)
        self._target = petsc.BorrowingVec(Group(), len(self._wanted) * self._width)
        entries = PETSc.IS().createGeneral(self._entries.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._source.vec, entries, self._target.vec, None)
        entries.destroy()
        group.on_release(self._disconnect)

    def _disconnect(self) -> None:
        if self._scatter is not None:
            for owned in (self._scatter, self._source, self._target):
                owned.destroy()
        self._scatter = None


class Scattered(Share):
    """Entry i of this rank is entry `order[i]` of the whole, or stands for `width` numbers from there on."""

    def __init__(self, group: Group, order: np.ndarray, width: int = 1) -> None:
        self._group, self._order, self._width, self.size = group, order, width, int(group.sum(len(order)))
        self._offsets = split_evenly(self.size, group.size)
        self._gather, self._wider = RowGather(group, self._offsets, width, order), dict[int, Scattered]()

    @property
    def count(self) -> int:
        return len(self._order) * self._width

    @property
    def range_count(self) -> int:
        return int(np.diff(self._offsets)[self._group.rank]) * self._width

    def to_range(self, values: np.ndarray) -> np.ndarray:
        self._gather.add_back(np.asarray(values, float), ordered := np.zeros(self.range_count))
        return ordered

    def from_range(self, values: np.ndarray) -> np.ndarray:
        return self._gather.fetch(np.array(values).reshape(-1, self._width)).reshape(-1)

    def widened(self, width: int) -> "Scattered":
        if width > 1 and width not in self._wider:
            self._wider[width] = Scattered(self._group, self._order, self._width * width)
        return self._wider.get(width, self)


class Transposer:
    """Turns slabs of whole rows into slabs of whole columns, and back."""

    def __init__(self, group: Group, row_offsets: np.ndarray, columns: int) -> None:
        self._group = group
        self._column_offsets = split_evenly(columns, group.size)
        self.columns = slice(*self._column_offsets[group.rank : group.rank + 2])
        own_rows = row_offsets[group.rank + 1] - row_offsets[group.rank]
        self._row_shape = (own_rows, columns)
        self._column_shape = (row_offsets[-1], self.columns.stop - self.columns.start)
        self._by_columns = own_rows * np.diff(self._column_offsets)
        self._by_rows = np.diff(row_offsets) * self._column_shape[1]

    def _blocks(self, packed: np.ndarray, slab: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = np.split(packed, self._by_columns.cumsum()[:-1])
        blocks = np.split(slab, self._column_offsets[1:-1], axis=1)
        return [(part.reshape(block.shape), block) for part, block in zip(parts, blocks, strict=True)]

    def to_columns(self, slab: np.ndarray) -> np.ndarray:
        if self._group.size == 1:
            return slab
        packed, result = np.empty(slab.size, slab.dtype), np.empty(self._column_shape, slab.dtype)
        for part, block in self._blocks(packed, slab):
            part[:] = block
        self._group.comm.Alltoallv((packed, self._by_columns), (result, self._by_rows))
        return result

    def to_rows(self, slab: np.ndarray) -> np.ndarray:
        if self._group.size == 1:
            return slab
        result = np.empty(self._row_shape, slab.dtype)
        packed = np.empty(result.size, slab.dtype)
        self._group.comm.Alltoallv((np.ascontiguousarray(slab), self._by_rows), (packed, self._by_columns))
        for part, block in self._blocks(packed, result):
            block[:] = part
        return result
