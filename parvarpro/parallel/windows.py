"""Windows on an array that is cut into blocks, one for each rank.

A window is a box of positions, which may reach over any number of other blocks, and past the array's ends. Along each
axis it falls into runs that lie in one block. Each combination of runs is one copy or one message, so a rank sends no
more than its neighbours' windows hold. Ranks are numbered through the blocks with the last axis fastest, as in PETSc's
DMDA, whose own ghost points may not reach beyond the next block.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from parvarpro.parallel.group import Group

#: For each block along an axis, the first position of its window and that after the last.
Spans = tuple[np.ndarray, np.ndarray]
Box = tuple[slice, ...]
# Stands for the block of positions that show zeros.
_NOWHERE = -1


def _runs(first: int, last: int, cuts: np.ndarray, boundary: str) -> Iterator[tuple[int, slice, slice]]:
    """For each run: the block that holds it, its places in that block, and its places in the window."""
    length, position = int(cuts[-1]), first
    # "reflect" shows the sample at an end twice, and "mirror" once.
    turn = 2 * length - 1 if boundary == "reflect" else max(2 * length - 2, 1)
    while position < last:
        if boundary == "zero" and not 0 <= position < length:
            count = (min(last, 0) if position < 0 else last) - position
            yield _NOWHERE, slice(0), slice(position - first, position - first + count)
        else:
            folded = position % (length if boundary in ("zero", "periodic") else turn + (boundary == "reflect"))
            source = folded if folded < length else turn - folded
            block = int(cuts.searchsorted(source, "right")) - 1
            start = source - int(cuts[block])
            count = min(last - position, int(cuts[block + 1]) - source if folded < length else start + 1)
            places = slice(start, start + count)
            if folded >= length:
                places = slice(start, start - count if start >= count else None, -1)
            yield block, places, slice(position - first, position - first + count)
        position += count


def _rank(blocks: Sequence[int], counts: Sequence[int]) -> int:
    return _NOWHERE if _NOWHERE in blocks else int(np.ravel_multi_index(tuple(blocks), tuple(counts)))


class Window:
    """`cuts` holds the offsets of the blocks along each axis. The `spans` may belong to another division into blocks.

    `boundary` says what lies past the ends: "zero", "periodic", "reflect" or "mirror". The methods are collective.
    """

    def __init__(self, group: Group, cuts: Sequence[np.ndarray], spans: Sequence[Spans], boundary: str) -> None:
        self._group, owners, takers = group, [len(each) - 1 for each in cuts], [len(each[0]) for each in spans]
        held, taken = np.unravel_index(group.rank, owners), np.unravel_index(group.rank, takers)
        self._block_shape = tuple(int(each[k + 1] - each[k]) for each, k in zip(cuts, held, strict=True))
        self.shape = tuple(int(lasts[k] - firsts[k]) for (firsts, lasts), k in zip(spans, taken, strict=True))
        wanted, offered = [], []
        for axis, (firsts, lasts), own, taker in zip(cuts, spans, held, taken, strict=True):
            wanted.append(list(_runs(int(firsts[taker]), int(lasts[taker]), axis, boundary)))
            near = (firsts < 0) | (lasts > axis[-1]) | ((firsts < axis[own + 1]) & (lasts > axis[own]))
            runs = ((k, _runs(int(firsts[k]), int(lasts[k]), axis, boundary)) for k in np.flatnonzero(near).tolist())
            offered.append([(k, places) for k, found in runs for block, places, _ in found if block == own])
        self._copies: list[tuple[Box, Box]] = []
        self._blanks: list[Box] = []
        self._incoming: list[tuple[int, Box]] = []
        for blocks, source, target in (zip(*runs, strict=True) for runs in itertools.product(*wanted)):
            if (rank := _rank(blocks, owners)) == group.rank:
                self._copies.append((source, target))
            elif rank == _NOWHERE:
                self._blanks.append(target)
            else:
                self._incoming.append((rank, target))
        boxes = (tuple(zip(*runs, strict=True)) for runs in itertools.product(*offered))
        self._outgoing = [(rank, box) for blocks, box in boxes if (rank := _rank(blocks, takers)) != group.rank]
        whole = tuple(slice(0, length) for length in self._block_shape)
        # A copy of the whole block goes first, so that `fold` need not clear the block.
        self._copies.sort(key=lambda copy: copy[0] != whole)
        self._covers = bool(self._copies) and self._copies[0][0] == whole

    def fill(self, block: np.ndarray, window: np.ndarray) -> None:
        block = block.reshape(self._block_shape)
        received = self._exchanged(block, self._outgoing, window, self._incoming)
        for source, target in self._copies:
            window[target] = block[source]
        for target in self._blanks:
            window[target] = 0.0
        for target, values in received:
            window[target] = values

    def read(self, block: np.ndarray) -> np.ndarray:
        window = np.empty(self.shape)
        self.fill(block, window)
        return window

    def fold(self, window: np.ndarray, block: np.ndarray, adds: bool = False) -> None:
        """The adjoint of `fill`. It overwrites the contiguous `block`, or `adds` to it."""
        block = block.reshape(self._block_shape)
        received, is_copied = self._exchanged(window, self._incoming, block, self._outgoing), self._covers and not adds
        if not adds:
            block[:] = window[self._copies[0][1]] if is_copied else 0.0
        for target, source in self._copies[is_copied:]:
            block[target] += window[source]
        for target, values in received:
            block[target] += values

    def _exchanged(
        self, source: np.ndarray, sent: list[tuple[int, Box]], target: np.ndarray, expected: list[tuple[int, Box]]
    ) -> list[tuple[Box, np.ndarray]]:
        """Two ranks list the boxes between them in the same order, in which MPI also delivers them."""
        if self._group.size == 1:
            return []
        comm = self._group.private_comm()
        received = [(box, np.empty(target[box].shape)) for _, box in expected]
        requests: list[Any] = [
            comm.Irecv(values, rank) for (rank, _), (_, values) in zip(expected, received, strict=True)
        ]
        requests += [comm.Isend(np.ascontiguousarray(source[box], dtype=float), rank) for rank, box in sent]
        for request in requests:
            request.Wait()
        return received
