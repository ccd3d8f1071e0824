"""A regular grid of any number of axes, and how it is split over ranks: into slabs along its first axis.

A "row" is all that has one first index. A signal is an image of one column.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parvarpro.parallel.exchange import Halo
from parvarpro.parallel.group import Group, split_evenly

# Keeps a band of no depth from dividing by zero; it is under half a pixel, so the band stays empty.
_LEAST_DEPTH = 0.1


def boundary_sources(positions: np.ndarray, length: int, boundary: str) -> np.ndarray:
    """The sample shown at each position, which may lie outside 0 … length − 1; -1 stands for zero."""
    if boundary == "zero":
        return np.where((positions >= 0) & (positions < length), positions, -1)
    if boundary == "periodic":
        return positions % length
    folded = positions % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded)


@dataclass(frozen=True, eq=False)
class Grid:
    """Rank p holds the rows from `row_offsets[p]` up to `row_offsets[p + 1]`."""

    group: Group
    shape: tuple[int, ...]
    row_offsets: np.ndarray
    periodic: bool = False

    @classmethod
    def split(cls, group: Group, shape: tuple[int, ...], periodic: bool = False) -> "Grid":
        return cls(group, shape, split_evenly(shape[0], group.size), periodic)

    def extended(self, margin: int) -> "Grid":
        """The grid with a margin all round. The first and the last rank take the new rows."""
        offsets = self.row_offsets + margin
        offsets[0], offsets[-1] = 0, offsets[-1] + margin
        return Grid(self.group, tuple(length + 2 * margin for length in self.shape), offsets, self.periodic)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def width(self) -> int:
        """The points in a row."""
        return math.prod(self.shape[1:])

    @cached_property
    def start(self) -> int:
        return int(self.row_offsets[self.group.rank])

    @cached_property
    def stop(self) -> int:
        return int(self.row_offsets[self.group.rank + 1])

    @cached_property
    def slab_shape(self) -> tuple[int, int]:
        return self.stop - self.start, self.width

    @cached_property
    def slab_axes(self) -> tuple[int, ...]:
        """`slab_shape` with the rows unfolded into their axes."""
        return self.stop - self.start, *(self.shape[1:] or (1,))

    @cached_property
    def slab_size(self) -> int:
        return (self.stop - self.start) * self.width

    def own(self, array: np.ndarray) -> np.ndarray:
        """This rank's rows of a whole array."""
        return array[self.start : self.stop]

    def outer_band(self, rows: np.ndarray, depths: Sequence[float]) -> np.ndarray:
        """For each point in those rows: 1 at the edge, falling to 0 at the given depth along each axis."""
        band = np.zeros(())
        for indices, length, depth in zip((rows, *map(np.arange, self.shape[1:])), self.shape, depths, strict=False):
            distance = np.minimum(indices + 0.5, length - indices - 0.5)
            band = np.maximum.outer(band, 1 - distance / max(depth, _LEAST_DEPTH))
        return band.clip(0, 1).reshape(-1)

    def halo(self, first: int, last: int, boundary: str) -> Halo:
        """The window on the rows from `first` up to `last`, continued past the ends as the boundary says."""
        sources = boundary_sources(np.arange(first, last), self.shape[0], boundary)
        return Halo(self.group, self.row_offsets, self.width, first, sources)
