"""A signal or an image, cut into slabs of whole rows. A signal is an image of one column."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parvarpro.parallel.exchange import Halo
from parvarpro.parallel.group import Group, split_evenly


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

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        return self.shape[1] if self.ndim == 2 else 1

    @property
    def start(self) -> int:
        return int(self.row_offsets[self.group.rank])

    @property
    def stop(self) -> int:
        return int(self.row_offsets[self.group.rank + 1])

    @property
    def slab_shape(self) -> tuple[int, int]:
        return self.stop - self.start, self.width

    @property
    def slab_size(self) -> int:
        return (self.stop - self.start) * self.width

    def outer_band(self, rows: np.ndarray, depths: Sequence[float]) -> np.ndarray:
        """For each pixel in those rows: 1 at the edge, falling to 0 at the given depths down and across."""
        ramps = [np.zeros(len(rows)), np.zeros(self.width)]
        for axis, centres in enumerate((rows + 0.5, np.arange(self.width) + 0.5)[: self.ndim]):
            ramps[axis] = 1 - np.minimum(centres, self.shape[axis] - centres) / max(depths[axis], 0.1)
        return np.maximum.outer(*ramps).clip(0, 1).reshape(-1)

    def halo(self, first: int, last: int, boundary: str) -> Halo:
        sources = boundary_sources(np.arange(first, last), self.shape[0], boundary)
        return Halo(self.group, self.row_offsets, self.width, first, sources)
