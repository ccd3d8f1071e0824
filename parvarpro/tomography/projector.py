"""A(y) and its derivatives as operators. Each rank holds the rows of its own views, and a slab of the image.

A product gathers the image, which is small beside the matrix, and the adjoint sums it over the ranks. Backends apply
these operators as shells, so the entries are never copied.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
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

#: Some of this rank's views, their `view_matrix`, and its transpose.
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
        """Those of the views that this rank holds, in blocks, and counted from its first."""
        own, step = self.sinogram, max(_BLOCK_SIZE // self.image.size, _LEAST_VIEWS)
        start, stop = max(views.start, own.start) - own.start, min(views.stop, own.stop) - own.start
        return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


class Beams(NamedTuple):
    """For each view: its angle in radians, and the bin on which the axis of rotation falls."""

    angles: np.ndarray
    offsets: np.ndarray


class ViewOperator(Operator):
    """`gain` times the matrices of some blocks of views, and zero in the other rows."""

    has_entries = is_compact = True

    def __init__(self, layout: Grids, beams: Beams, gain: float) -> None:
        self.layout, self.group, self._gain = layout, layout.image.group, gain
        self.rows, self.columns = layout.sinogram.count, layout.image.count
        self._beams = Beams(*map(layout.sinogram.own, beams))
        self._counts = np.diff(layout.image.cuts[0]) * layout.image.width

    @abstractmethod
    def _blocks(self) -> Iterator[Block]: ...

    def _built(self, run: slice, by: Variable | None = None) -> Block:
        layout, (angles, offsets) = self.layout, self._beams
        matrix = view_matrix(layout.image.shape, layout.sinogram.width, angles[run], offsets[run], by)
        return run, matrix, matrix.T

    def _padded(self) -> np.ndarray:
        views, bins = self.layout.sinogram.table_shape
        return np.zeros((views, bins + 2 * TAPS))

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        whole, padded = x, self._padded()
        if self.group.size > 1:
            whole = np.empty(self.layout.image.size)
            self.group.comm.Allgatherv(np.ascontiguousarray(x, dtype=float), (whole, self._counts))
        for run, matrix, _ in self._blocks():
            padded[run] = (matrix @ whole).reshape(-1, padded.shape[1])
        out[:] = self._gain * padded[:, TAPS:-TAPS].reshape(-1)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        whole, padded = np.zeros(self.layout.image.size), self._padded()
        padded[:, TAPS:-TAPS] = self._gain * u.reshape(self.layout.sinogram.table_shape)
        for run, _, transposed in self._blocks():
            whole += transposed @ padded[run].reshape(-1)
        own = whole
        if self.group.size > 1:
            own = np.empty(self.columns)
            self.group.comm.Reduce_scatter(whole, own, self._counts.tolist())
        out[:] = own

    def sparse(self) -> sp.csr_array:
        (views, bins), pixels = self.layout.sinogram.table_shape, self.layout.image.size
        parts, done = [], 0
        for run, matrix, _ in self._blocks():
            kept = np.arange(matrix.shape[0]).reshape(-1, bins + 2 * TAPS)[:, TAPS:-TAPS].reshape(-1)
            parts += [sp.csr_array(((run.start - done) * bins, pixels)), self._gain * matrix.tocsr()[kept]]
            done = run.stop
        rows = sp.csr_array(sp.vstack([*parts, sp.csr_array(((views - done) * bins, pixels))], format="csr"))
        rows.eliminate_zeros()
        return rows

    def entry_count(self) -> int:
        return TAPS * self.layout.sinogram.table_shape[0] * self.layout.image.size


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
            for run in self.layout.runs(range(self.layout.sinogram.shape[0])):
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
        return (self._built(run, self._by) for run in self.layout.runs(self._views))
