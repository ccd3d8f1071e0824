"""A regular grid of any number of axes, and how it is cut into blocks, one for each rank.

The blocks, their ranks and the numbers of their points are those of PETSc's DMDA, whose first direction is the last
axis here. Blocks of whole rows are called slabs. A signal is an image of one column.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from parvarpro.parallel.group import Group, split_evenly
from parvarpro.parallel.pieces import Piece, Share
from parvarpro.parallel.windows import Spans, Window

# Keeps a band of no depth from dividing by zero; it is under half a pixel, so the band stays empty.
_LEAST_DEPTH = 0.1
# Blocks are chosen for a halo this deep.
_TYPICAL_HALO = 8


def boundary_sources(positions: np.ndarray, length: int, boundary: str) -> np.ndarray:
    """The sample shown at each position, which may lie outside 0 … length − 1; -1 stands for zero."""
    if boundary == "zero":
        return np.where((positions >= 0) & (positions < length), positions, -1)
    if boundary == "periodic":
        return positions % length
    folded = positions % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded)


@cache
def block_counts(shape: tuple[int, ...], ranks: int) -> tuple[int, ...]:
    """The number of blocks along each axis that makes the largest block smallest, with its halo."""
    divisors = [count for count in range(1, ranks + 1) if ranks % count == 0]
    later = itertools.product(*([count for count in divisors if count <= length] for length in shape[1:]))

    def load(counts: tuple[int, ...]) -> int:
        pairs = zip(shape, counts, strict=True)
        return math.prod(math.ceil(length / count) + _TYPICAL_HALO * min(count - 1, 2) for length, count in pairs)

    return min(((ranks // math.prod(rest), *rest) for rest in later if ranks % math.prod(rest) == 0), key=load)


@dataclass(frozen=True, eq=False)
class Grid(Share):
    """`cuts` holds, for each axis, where each block starts, followed by the axis' length."""

    group: Group
    cuts: tuple[np.ndarray, ...]
    periodic: bool = False

    @classmethod
    def in_blocks(cls, group: Group, shape: tuple[int, ...], periodic: bool = False) -> "Grid":
        return cls(group, tuple(map(split_evenly, shape, block_counts(shape, group.size))), periodic)

    @classmethod
    def in_slabs(cls, group: Group, shape: tuple[int, ...], periodic: bool = False) -> "Grid":
        return cls(group, tuple(map(split_evenly, shape, (group.size, *[1] * len(shape)))), periodic)

    def extended(self, before: Sequence[int] | int, after: Sequence[int] | int | None = None) -> "Grid":
        """The grid with further points at both ends of each axis, which the outer blocks take."""
        befores, afters = (np.broadcast_to(each, self.ndim) for each in (before, before if after is None else after))
        triples = zip(self.cuts, befores, afters, strict=True)
        return replace(
            self, cuts=tuple(np.r_[0, each[1:-1] + low, each[-1] + low + high] for each, low, high in triples)
        )

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(each[-1]) for each in self.cuts)

    @property
    def ndim(self) -> int:
        return len(self.cuts)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def box(self) -> tuple[slice, ...]:
        """This rank's block."""
        place = np.unravel_index(self.group.rank, [len(each) - 1 for each in self.cuts])
        return tuple(slice(int(each[k]), int(each[k + 1])) for each, k in zip(self.cuts, place, strict=True))

    @property
    def positions(self) -> list[np.ndarray]:
        """Those of the block along each axis."""
        return [np.arange(part.start, part.stop) for part in self.box]

    @cached_property
    def block_shape(self) -> tuple[int, ...]:
        """With a second axis for a signal."""
        return tuple(part.stop - part.start for part in self.box) + (1,) * (self.ndim == 1)

    @cached_property
    def count(self) -> int:
        return math.prod(self.block_shape)

    @cached_property
    def start(self) -> int:
        """The block's first row."""
        return self.box[0].start

    @cached_property
    def stop(self) -> int:
        return self.box[0].stop

    @cached_property
    def width(self) -> int:
        """The points in a row of the block."""
        return math.prod(self.block_shape[1:])

    @cached_property
    def table_shape(self) -> tuple[int, int]:
        """That of the block with its rows flat."""
        return self.stop - self.start, self.width

    def own(self, array: np.ndarray) -> np.ndarray:
        """This rank's block of a whole array. Of slabs, its rows may have any shape."""
        return array[self.box[0] if self.is_in_slabs else self.box]

    def numbers(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """For each combination of positions along the axes, its place in a distributed vector; -1 where any is -1."""
        earlier, within, area, is_absent = np.zeros((), int), np.zeros((), int), np.ones((), int), np.zeros((), bool)
        for axis, (cuts, places) in enumerate(zip(self.cuts, np.ix_(*positions), strict=False)):
            block = cuts.searchsorted(places.clip(0), "right") - 1
            length = np.diff(cuts)[block]
            earlier = earlier + area * cuts[block] * math.prod(self.shape[axis + 1 :])
            within, area, is_absent = within * length + places - cuts[block], area * length, is_absent | (places < 0)
        return np.where(is_absent, -1, earlier + within)

    def outer_band(self, depths: Sequence[float]) -> np.ndarray:
        """For each point of the block: 1 at the grid's edge, falling to 0 at the given depth along each axis."""
        band = np.zeros(())
        for indices, length, depth in zip(self.positions, self.shape, depths, strict=False):
            distance = np.minimum(indices + 0.5, length - indices - 0.5)
            band = np.maximum.outer(band, 1 - distance / max(depth, _LEAST_DEPTH))
        return band.clip(0, 1).reshape(-1)

    def blocks_a_window(self, reach: int) -> float:
        """How many of the largest block its window holds, if that reaches so far into the other blocks."""
        blocks = (
            (np.diff(each).max(), min(len(each) - 2, 2) * (1 + (self.periodic and len(each) == 3)))
            for each in self.cuts
        )
        return math.prod(1 + sides * reach / length for length, sides in blocks)

    def spans(self, reach: Sequence[int] | int = 0, shift: int = 0) -> list[Spans]:
        """Those of the blocks, moved by `shift`, and widened by `reach` at both ends of each axis."""
        reaches = [reach] * self.ndim if isinstance(reach, int) else reach
        return [
            (each[:-1] + shift - far, each[1:] + shift + far) for each, far in zip(self.cuts, reaches, strict=False)
        ]

    def window(self, spans: Sequence[Spans], boundary: str = "zero") -> Window:
        """Each rank's window on the values of this grid. It has a second axis for a signal."""
        column = [np.array([0, 1])] * (self.ndim == 1)
        return Window(self.group, [*self.cuts, *column], [*spans, *((each[:1], each[1:]) for each in column)], boundary)

    @cached_property
    def is_in_slabs(self) -> bool:
        return all(len(each) == 2 for each in self.cuts[1:])

    @property
    def slabs(self) -> "Grid":
        return self if self.is_in_slabs else self._slabs[0]

    @cached_property
    def _slabs(self) -> tuple["Grid", Window]:
        slabs = Grid.in_slabs(self.group, self.shape, self.periodic)
        return slabs, self.window(slabs.spans())

    @property
    def piece(self) -> Piece:
        """What a vector on this grid is as a piece of a longer one."""
        return self.count if self.is_in_slabs else self

    @property
    def range_count(self) -> int:
        return self.slabs.count

    def to_range(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1) if self.is_in_slabs else self._slabs[1].read(values).reshape(-1)

    def from_range(self, values: np.ndarray) -> np.ndarray:
        if self.is_in_slabs:
            return values.reshape(-1)
        block, window = np.empty(self.count), self._slabs[1]
        window.fold(values.reshape(window.shape), block)
        return block

    def widened(self, width: int) -> "Grid":
        return self if width == 1 else replace(self, cuts=(*self.cuts, np.array([0, width])))
