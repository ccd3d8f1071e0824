"""A(y) and its derivatives as operators. Each rank holds a block of the image, and the data of some views.

It projects its block in all views. The block's shadow covers few bins of each, and goes to the rank that has that view,
which sums the shadows. Backends apply these operators as shells, so the entries are never copied.

With numba, a product works out the weights as it goes, which is quicker than reading them from memory. Without it, or
on a small scan, they are built as matrices of a few views, of which only so many are held.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parvarpro.inner.compiled import compiled, is_on_offer
from parvarpro.linalg.base import Operator
from parvarpro.linalg.grid import Grid
from parvarpro.tomography.rays import LANES, TAPS, Variable, view_matrix

# Pixels times views in one block: enough to hide Python's overhead, and few enough to be built within the cache.
_BLOCK_SIZE = 2**18
# But a block has this many views, or its columns would be too short for a quick product.
_LEAST_VIEWS = 2
# Pixels times views from which a solve gains more by the sweep than it takes to load numba.
_LEAST_SWEPT = 2**18
# The bytes of a pixel in a view: three entries, their rows' numbers, and a share of the pointers.
_HELD_BYTES = 38
# The most bytes that a rank holds as matrices. Further views are built anew for each product.
_MOST_HELD = 2**30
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

    @property
    def wants_sweep(self) -> bool:
        """Whether the products are to need no matrix."""
        return self.image.size * self.sinogram.shape[0] >= _LEAST_SWEPT and is_on_offer()

    def held_bytes(self, pixels: int) -> int:
        """Those of the matrices on a rank with so many pixels."""
        return 0 if self.wants_sweep else min(_HELD_BYTES * pixels * self.sinogram.shape[0], _MOST_HELD)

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
    """`gain` times the rows of some views, and zero in the other rows."""

    has_entries = is_compact = True

    def __init__(self, layout: Grids, beams: Beams, gain: float) -> None:
        self.layout, self.group, self._gain = layout, layout.image.group, gain
        self.rows, self.columns = layout.sinogram.count, layout.image.count
        self._beams, self._views = beams, range(layout.sinogram.shape[0])
        self._by: Variable | None = None
        self.multiplies_blocks = layout.wants_sweep

    def _blocks(self) -> Iterator[Block]:
        return map(self._built, self.layout.runs(self._views))

    @cached_property
    def _shadows(self) -> Shadows:
        return Shadows(self.layout, self._beams)

    def _built(self, run: slice) -> Block:
        image, (angles, offsets), shadows = self.layout.image, self._beams, self._shadows
        pixels = _places(image.shape, _ranges(image))
        matrix = view_matrix(*pixels, shadows.width, angles[run], offsets[run] - shadows.firsts[run], self._by)
        return run, matrix, matrix.T

    def _multiply(self, images: np.ndarray, padded: np.ndarray, is_adjoint: bool) -> None:
        """Adds the products with a block of images to their shadows, or the reverse."""
        if self.multiplies_blocks and (module := compiled("compiled", __package__)):
            for first in range(0, len(images), LANES[-1]):
                block = slice(first, first + LANES[-1])
                self._sweep(module.sweep, images[block], padded[block], is_adjoint)
            return
        for run, matrix, transposed in self._blocks():
            for image, shadow in zip(images, padded[:, run], strict=True):
                if is_adjoint:
                    image += transposed @ shadow.reshape(-1)
                else:
                    shadow += (matrix @ image).reshape(shadow.shape)

    def _sweep(self, sweep: Callable[..., None], images: np.ndarray, padded: np.ndarray, is_adjoint: bool) -> None:
        image, count, run = self.layout.image, len(images), slice(self._views.start, self._views.stop)
        (order, u, v), lanes = _shuffled(image.shape, _ranges(image)), min(each for each in LANES if each >= count)
        angles, offsets = self._beams.angles[run], self._beams.offsets[run] - self._shadows.firsts[run]
        pixels, views = np.zeros((len(order), lanes)), np.zeros((len(angles), padded.shape[2], lanes))
        if is_adjoint:
            views[..., :count] = padded[:, run].transpose(1, 2, 0)
        else:
            pixels[:, :count] = images.take(order, axis=1).T
        by = self._by is not None, self._by == "angle"
        sweep(pixels, views, u, v, np.array(angles, float), np.array(offsets, float), *by, is_adjoint, (0,) * lanes)
        if is_adjoint:
            images[:, order] += pixels.T[:count]
        else:
            padded[:, run] += views.transpose(2, 0, 1)[:count]

    def _padded(self, count: int) -> np.ndarray:
        return np.zeros((count, len(self._beams.angles), self._shadows.width + 2 * TAPS))

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self.apply_block(x[None], out[None])

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        self.apply_adjoint_block(u[None], out[None])

    def apply_block(self, x: np.ndarray, out: np.ndarray) -> None:
        self._multiply(x, padded := self._padded(len(x)), is_adjoint=False)
        for shadow, data in zip(padded, out, strict=True):
            data[:] = self._gain * self._shadows.summed(shadow[:, TAPS:-TAPS])

    def apply_adjoint_block(self, u: np.ndarray, out: np.ndarray) -> None:
        padded = self._padded(len(u))
        for shadow, data in zip(padded, u, strict=True):
            shadow[:, TAPS:-TAPS] = self._gain * self._shadows.of(data)
        out[:] = 0.0
        self._multiply(out, padded, is_adjoint=True)

    def sparse(self) -> sp.csr_array:
        image, sinogram, (angles, offsets) = self.layout.image, self.layout.sinogram, self._beams
        everywhere, parts = [*map(np.arange, image.shape)], [sp.csr_array((0, image.size))]
        pixels = _places(image.shape, tuple(map(range, image.shape)))
        for view in range(sinogram.start, sinogram.stop):
            if view in self._views:
                beam = angles[view : view + 1], offsets[view : view + 1]
                matrix = view_matrix(*pixels, sinogram.width, *beam, self._by)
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


def _ranges(image: Grid) -> tuple[range, ...]:
    return tuple(range(part.start, part.stop) for part in image.box)


@lru_cache(1)
def _places(shape: tuple[int, ...], box: tuple[range, ...]) -> tuple[np.ndarray, np.ndarray]:
    """How far each pixel of a box lies to the right of the axis, and above it."""
    down, across = (np.array(part) - (length - 1) / 2 for part, length in zip(box, shape, strict=True))
    return np.tile(across, len(down)), -down.repeat(len(across))


@lru_cache(1)
def _shuffled(shape: tuple[int, ...], box: tuple[range, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order of the pixels, and their places in it. Neighbours would wait for each other to add to the same bins."""
    u, v = _places(shape, box)
    order = np.random.default_rng(0).permutation(len(u))
    return order, u[order], v[order]


class Store:
    """The matrices that all projectors of a problem share.

    A solve keeps the operators of earlier iterates alive. Each takes the store over when it is applied, so the memory
    stays that of one projector, and only the blocks whose views have moved are built again.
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
        store, runs = self._store, list(self.layout.runs(self._views))
        kept = [run for run in runs if _HELD_BYTES * self.columns * run.stop <= _MOST_HELD]
        if (held := store.beams) is not self._beams:
            store.beams = None
            for run in kept:
                if held is None or any(
                    (old[run] != new[run]).any() for old, new in zip(held, self._beams, strict=True)
                ):
                    store.blocks[run.start] = self._built(run)
            store.beams = self._beams
        return chain(store.blocks.values(), map(self._built, runs[len(kept) :]))

    def norm_bound(self) -> float:
        """The root of the largest sum of a column times that of a row."""
        longest_ray = math.sqrt(2) * max(self.layout.image.shape)
        return self._gain * math.sqrt(self.layout.sinogram.shape[0] * _RIPPLE * longest_ray)


class Streamed(ViewOperator):
    """The projector's rows of some views, or their derivative, which are built for each product and never held."""

    def __init__(self, layout: Grids, beams: Beams, views: range, by: Variable | None, factor: float = 1.0) -> None:
        super().__init__(layout, beams, factor * layout.pixel)
        self._views, self._by = views, by
