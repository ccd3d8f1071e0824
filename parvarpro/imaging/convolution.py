"""Convolution with a kernel, on row slabs, matrix-free or as sparse rows.

A = KE, where E continues the scene past its edges as the boundary says, and K is the "valid" convolution. So Aᵀ = EᵀKᵀ
is the "full" convolution with the kernel turned round, whose overhang is then folded back. See Hansen, Nagy and O'Leary
(2006), "Deblurring Images: Matrices, Spectra, and Filtering", chapter 4.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from parvarpro.imaging.geometry import Geometry
from parvarpro.imaging.kernels import Kernel
from parvarpro.linalg.base import Operator, index_type
from parvarpro.linalg.composite import Weighted
from parvarpro.linalg.grid import boundary_sources
from parvarpro.linalg.stack import KEPT_ENTRIES

# Up to here a sparse product costs less than the Python calls of a matrix-free one.
_SPARSE_IS_FASTER_BELOW_ENTRIES = 60_000


class Convolution(Operator):
    """`form` is the key `operator`."""

    has_entries = is_compact = True

    def __init__(self, geometry: Geometry, kernel: Kernel, form: str = "matrix-free") -> None:
        data = geometry.data
        if geometry.boundary == "zero":
            kernel = kernel.cropped([length - 1 for length in (data.shape[0], *data.slab_axes[1:])])
        self.geometry, self.kernel, self.form = geometry, kernel, form
        self.group, self.rows, self.columns = data.group, data.slab_size, geometry.scene.slab_size
        small = data.size * math.prod(kernel.shape) <= _SPARSE_IS_FASTER_BELOW_ENTRIES
        self.assembled = form == "sparse" or (form == "auto" and small)
        #: For each axis but the first, how far the kernel reaches beyond the scene.
        self._pads = {
            axis: max(kernel.radius[axis] - geometry.margins[axis], 0) for axis in range(1, len(kernel.shape))
        }

    def _work_space(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The padded slab; its columns that lie in the scene; those that the kernel reaches; and scratch space."""
        geometry, radius, lengths = self.geometry, self.kernel.radius, self.geometry.scene.slab_axes
        rows, columns = geometry.data.slab_axes[:2]
        shape = (rows + 2 * radius[0], *(lengths[axis] + 2 * pad for axis, pad in self._pads.items()))
        scene = reached = padded = geometry.buffer(0, shape)
        for axis, pad in self._pads.items():
            unreached = geometry.margins[axis] + pad - radius[axis]
            scene = scene[_along(axis, slice(pad, shape[axis] - pad))]
            reached = reached[_along(axis, slice(unreached, shape[axis] - unreached))]
        return padded, scene, reached, geometry.buffer(1, (rows, columns + 2 * radius[1]))

    @cached_property
    def _side_strips(self) -> list[tuple[tuple[Any, ...], tuple[Any, ...]]]:
        """Strips of the padding, each showing any column of the scene at most once, and those columns.

        The strips of a later axis copy those of an earlier one, which fills the corners.
        """
        pairs = []
        for axis, pad in self._pads.items():
            width = self.geometry.scene.slab_axes[axis]
            for start in (*range(-math.ceil(pad / width) * width, 0, width), *range(width, width + pad, width)):
                strip = np.arange(max(start, -pad), min(start + width, width + pad))
                sources = pad + boundary_sources(strip, width, self.geometry.boundary)
                pairs.append((_along(axis, slice(strip[0] + pad, strip[-1] + 1 + pad)), _along(axis, sources)))
        return pairs

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        geometry = self.geometry
        padded, scene, reached, scratch = self._work_space()
        geometry.halo(self.kernel.radius[0]).fill(x.reshape(geometry.scene.slab_shape), scene)
        for strip, sources in self._side_strips:
            padded[strip] = 0.0 if geometry.boundary == "zero" else padded[sources]
        self.kernel.convolve(reached, out.reshape(geometry.data.slab_axes), scratch)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        geometry = self.geometry
        padded, scene, reached, scratch = self._work_space()
        if reached.shape != padded.shape:
            padded[:] = 0.0
        self.kernel.convolve(u.reshape(geometry.data.slab_axes), reached, scratch, adjoint=True)
        if geometry.boundary != "zero":
            for strip, sources in self._side_strips:
                padded[sources] += padded[strip]
        geometry.halo(self.kernel.radius[0]).fold(scene, out.reshape(geometry.scene.slab_shape))

    def entry_count(self) -> int:
        return self.rows * math.prod(self.kernel.shape)

    def sparse(self) -> sp.csr_array:
        geometry, scene = self.geometry, self.geometry.scene
        if not self.rows:
            return sp.csr_array((0, scene.size))
        inside, columns, pointers = self._kept_pattern() if self.entry_count() <= KEPT_ENTRIES else self._pattern()
        entries = np.broadcast_to(np.flip(self.kernel.values), inside.shape)[inside]
        matrix = sp.csr_array((entries, columns, pointers), shape=(self.rows, scene.size))
        if geometry.boundary != "zero":
            matrix.sum_duplicates()
        return matrix

    def _kept_pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernel's shape seldom changes with y. The copies are for `sum_duplicates`, which works in place."""
        if self.geometry.latest_pattern[0] != self.kernel.shape:
            self.geometry.latest_pattern = self.kernel.shape, *self._pattern()
        _, inside, columns, pointers = self.geometry.latest_pattern
        return inside, columns.copy(), pointers.copy()

    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which entries of the flipped kernel each row has; and their columns and row pointers, as in CSR."""
        geometry, scene = self.geometry, self.geometry.scene
        integers = index_type(max(scene.size, self.entry_count()))
        firsts = np.add(geometry.margins, [geometry.data.start] + [0] * len(self._pads)) - self.kernel.radius
        counts = np.add(geometry.data.slab_axes, self.kernel.shape) - 1
        numbers = np.zeros((), int)
        for first, count, length in zip(firsts, counts, (scene.shape[0], *scene.slab_axes[1:]), strict=True):
            sources = boundary_sources(np.arange(first, first + count), length, geometry.boundary)
            numbers = np.where((numbers[..., None] < 0) | (sources < 0), -1, numbers[..., None] * length + sources)
        windows = sliding_window_view(numbers.astype(integers), self.kernel.shape)
        inside = windows >= 0
        pointers = np.zeros(self.rows + 1, integers)
        np.cumsum(np.count_nonzero(inside.reshape(self.rows, -1), axis=1), out=pointers[1:])
        return inside, windows[inside], pointers

    def norm_bound(self) -> float:
        kernel, piling = self.kernel, 1
        if self.geometry.boundary in ("reflect", "unknown") and not kernel.is_mirror_symmetric:
            # Reflection piles a kernel's weight up at an edge, at most twofold for each axis. A half turn's symmetry
            # halves that.
            piling = 2 ** max(self.geometry.data.ndim - kernel.is_centrosymmetric, 1)
        return np.abs(kernel.values).sum() * math.sqrt(piling)

    def distance_bound(self, other: Operator) -> float:
        if not isinstance(other, Convolution):
            return math.inf
        radius = np.maximum(self.kernel.radius, other.kernel.radius)
        difference = np.zeros(2 * radius + 1)
        for sign, kernel in ((1, self.kernel), (-1, other.kernel)):
            difference[tuple(map(slice, radius - kernel.radius, radius + kernel.radius + 1))] += sign * kernel.values
        return Convolution(self.geometry, Kernel(difference)).norm_bound()

    def power(self, *frequencies: np.ndarray) -> np.ndarray:
        """The symbol of AᵀA: exact for the periodic boundary, and for mirror-symmetric kernels under reflection."""
        return self.kernel.mean_power(frequencies, self.geometry.data.periodic)


def _along(axis: int, index: Any) -> tuple[Any, ...]:
    return (*[slice(None)] * axis, index)


def unweighted(operator: Operator) -> tuple[Convolution, np.ndarray | None]:
    """The convolution in the top block of a blur's system, and the weights of its rows if it has any."""
    blur, weights = (operator.base, operator.weights) if isinstance(operator, Weighted) else (operator, None)
    assert isinstance(blur, Convolution)
    return blur, weights
