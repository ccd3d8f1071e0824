"""A(y) and its derivatives as operators. Each rank holds a block of the image, and the data of some views.

It has the matrix of its block in all views. The block's shadow covers few bins of each, and goes to the rank that has
that view, which sums the shadows. Backends apply these operators as shells, so the entries are never copied.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Operator
from parvarpro.linalg.grid import Grid
from parvarpro.tomography.rays import TAPS, Variable, view_matrix

# Pixels times views in one block: enough to hide Python's overhead, and few enough to be built within the cache.
_BLOCK_SIZE = 2**18
# But a block has this many views, or its columns would be too short for a quick product.
_LEAST_VIEWS = 2
# A ray's entries sum to its length in the image, but for a ripple below this factor.
_RIPPLE = 1.05

#: Some views, their `view_matrix`, and its transpose.
Block = tuple[slice, sp.csc_array, sp.csr_array]


class Grids(NamedTuple):
    """The grids of x and of the data. A pixel is as wide as a bin of the latter, which is `pixel` units of length."""

    image: Grid
    sinogram: Grid
    pixel: float = 1.0

    def extended(self, margin: int) -> "Grids":
        """With so many further pixels on each side of the image."""
        return self._replace(image=self.image.extended(margin))

    def runs(self, views: range) -> Iterator[slice]:
        """The views in runs, of which each is built at once. An empty block needs none."""
        step = max(_BLOCK_SIZE // max(self.image.count, 1), _LEAST_VIEWS)
        firsts = range(views.start, views.stop if self.image.count else 0, step)
        return (slice(first, min(first + step, views.stop)) for first in firsts)


class Beams(NamedTuple):
    """For each view: its angle in radians, and the bin on which the axis of rotation falls."""

    angles: np.ndarray
    offsets: np.ndarray


class Shadows:
    """The bins on which each rank's block falls: `width` of them in each view. Its methods are collective."""

    def __init__(self, layout: Grids, beams: Beams) -> None:
        image, bins = layout.image, layout.sinogram.width
        self._sinogram, self._group = layout.sinogram, image.group
        diagonal = math.hypot(*(np.diff(cuts).max() for cuts in image.cuts))
        self.width = bins if self._group.size == 1 else min(math.ceil(diagonal) + 2 * TAPS, bins)
        down, across = ((part.start + part.stop - side) / 2 for part, side in zip(image.box, image.shape, strict=True))
        centres = across * np.cos(beams.angles) - down * np.sin(beams.angles) + beams.offsets
        #: For each view, the first bin of this rank's shadow.
        self.firsts = np.rint(centres - (self.width - 1) / 2).clip(0, bins - self.width).astype(np.int64)

    @cached_property
    def _places(self) -> np.ndarray:
        """Where the shadows of all ranks in this rank's views lie among its data."""
        (views, bins), (sent, received) = self._sinogram.table_shape, self._counts(1)
        firsts = np.empty((self._group.size, views), np.int64)
        self._group.comm.Alltoallv((self.firsts, sent), (firsts, received))
        return ((firsts + bins * np.arange(views))[..., None] + np.arange(self.width)).reshape(-1)

    def _counts(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The entries of this rank's shadow in each rank's views, and those of each rank's shadow in its own."""
        counts = np.diff(self._sinogram.cuts[0]) * width
        return counts, np.full(len(counts), counts[self._group.rank])

    def summed(self, shadow: np.ndarray) -> np.ndarray:
        """This rank's data."""
        if self._group.size == 1:
            return shadow.reshape(-1)
        (sent, received), shadows = self._counts(self.width), np.empty(len(self._places))
        self._group.comm.Alltoallv((np.ascontiguousarray(shadow), sent), (shadows, received))
        return np.bincount(self._places, shadows, self._sinogram.count)

    def of(self, data: np.ndarray) -> np.ndarray:
        """The adjoint of `summed`."""
        if self._group.size == 1:
            return data.reshape(-1, self.width)
        (received, sent), shadow = self._counts(self.width), np.empty((len(self.firsts), self.width))
        self._group.comm.Alltoallv((data[self._places], sent), (shadow, received))
        return shadow


class ViewOperator(Operator):
    """`gain` times the matrices of some blocks of views, and zero in the other rows."""

    has_entries = is_compact = True

    def __init__(self, layout: Grids, beams: Beams, gain: float) -> None:
        self.layout, self.group, self._gain = layout, layout.image.group, gain
        self.rows, self.columns = layout.sinogram.count, layout.image.count
        self._beams, self._views = beams, range(layout.sinogram.shape[0])
        self._by: Variable | None = None

    @abstractmethod
    def _blocks(self) -> Iterator[Block]: ...

    @cached_property
    def _shadows(self) -> Shadows:
        return Shadows(self.layout, self._beams)

    def _built(self, run: slice) -> Block:
        image, (angles, offsets), shadows = self.layout.image, self._beams, self._shadows
        pixels = _centred(image.positions, image)
        matrix = view_matrix(pixels, shadows.width, angles[run], offsets[run] - shadows.firsts[run], self._by)
        return run, matrix, matrix.T

    def _padded(self) -> np.ndarray:
        return np.zeros((len(self._beams.angles), self._shadows.width + 2 * TAPS))

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        padded = self._padded()
        for run, matrix, _ in self._blocks():
            padded[run] = (matrix @ x).reshape(-1, padded.shape[1])
        out[:] = self._gain * self._shadows.summed(padded[:, TAPS:-TAPS])

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        total, padded = np.zeros(self.columns), self._padded()
        padded[:, TAPS:-TAPS] = self._gain * self._shadows.of(u)
        for run, _, transposed in self._blocks():
            total += transposed @ padded[run].reshape(-1)
        out[:] = total

    def sparse(self) -> sp.csr_array:
        image, sinogram, (angles, offsets) = self.layout.image, self.layout.sinogram, self._beams
        everywhere, parts = [*map(np.arange, image.shape)], [sp.csr_array((0, image.size))]
        for view in range(sinogram.start, sinogram.stop):
            if view in self._views:
                beam = angles[view : view + 1], offsets[view : view + 1]
                matrix = view_matrix(_centred(everywhere, image), sinogram.width, *beam, self._by)
                parts.append(self._gain * matrix.tocsr()[TAPS:-TAPS])
            else:
                parts.append(sp.csr_array((sinogram.width, image.size)))
        rows = sp.csr_array(sp.vstack(parts, format="csr"))
        rows.eliminate_zeros()
        rows.indices = image.numbers(everywhere).reshape(-1).astype(rows.indices.dtype)[rows.indices]
        rows.has_sorted_indices = False
        rows.sort_indices()
        return rows

    def entry_count(self) -> int:
        return TAPS * self.layout.sinogram.table_shape[0] * self.layout.image.size


def _centred(positions: list[np.ndarray], image: Grid) -> list[np.ndarray]:
    return [each - (length - 1) / 2 for each, length in zip(positions, image.shape, strict=True)]


class Store:
    """The one matrix that all projectors of a problem share.

    A solve keeps the operators of earlier iterates alive. Each takes the store over when it is applied, so the memory
    stays that of one matrix, and only the blocks whose views have moved are built again.
    """

    def __init__(self) -> None:
        self.beams: Beams | None = None
        self.blocks: dict[int, Block] = {}


class Projector(ViewOperator):
    """The line integrals of the image along every ray, averaged over each bin."""

    def __init__(self, layout: Grids, beams: Beams, store: Store) -> None:
        super().__init__(layout, beams, layout.pixel)
        self._store = store

    def _blocks(self) -> Iterator[Block]:
        store = self._store
        if (held := store.beams) is not self._beams:
            store.beams = None
            for run in self.layout.runs(self._views):
                if held is None or any(
                    (old[run] != new[run]).any() for old, new in zip(held, self._beams, strict=True)
                ):
                    store.blocks[run.start] = self._built(run)
            store.beams = self._beams
        return iter(store.blocks.values())

    def norm_bound(self) -> float:
        """The root of the largest sum of a column times that of a row."""
        longest_ray = math.sqrt(2) * max(self.layout.image.shape)
        return self._gain * math.sqrt(self.layout.sinogram.shape[0] * _RIPPLE * longest_ray)


class Streamed(ViewOperator):
    """The projector's rows of some views, or their derivative, which are built for each product and never held."""

    def __init__(self, layout: Grids, beams: Beams, views: range, by: Variable | None, factor: float = 1.0) -> None:
        super().__init__(layout, beams, factor * layout.pixel)
        self._views, self._by = views, by

    def _blocks(self) -> Iterator[Block]:
        return (self._built(run) for run in self.layout.runs(self._views))
