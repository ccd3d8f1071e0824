"""Convolution with a kernel, on row slabs, matrix-free or as sparse rows.

A = KE, where E continues the scene past its edges as the boundary says, and K is the "valid" convolution. So Aᵀ = EᵀKᵀ
is the "full" convolution with the kernel turned round, whose overhang is then folded back. See Hansen, Nagy and O'Leary
(2006), "Deblurring Images: Matrices, Spectra, and Filtering", chapter 4.
"""

import math

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from parvarpro.imaging.geometry import Geometry
from parvarpro.imaging.kernels import Kernel
from parvarpro.operators.base import Operator, index_type
from parvarpro.operators.composite import Weighted
from parvarpro.operators.grid import boundary_sources

# Up to here a sparse product costs less than the Python calls of a matrix-free one.
_SPARSE_IS_FASTER_BELOW_ENTRIES = 60_000


class Convolution(Operator):
    """`form` is the key `operator`."""

    has_entries = is_compact = True

    def __init__(self, geometry: Geometry, kernel: Kernel, form: str = "matrix-free") -> None:
        data = geometry.data
        if geometry.boundary == "zero":
            kernel = kernel.cropped((data.shape[0] - 1, data.width - 1))
        self.geometry, self.kernel = geometry, kernel
        self.group, self.rows, self.columns = data.group, data.slab_size, geometry.scene.slab_size
        small = data.size * math.prod(kernel.shape) <= _SPARSE_IS_FASTER_BELOW_ENTRIES
        self.assembled = form == "sparse" or (form == "auto" and small)
        self._pad = max(kernel.radius[1] - geometry.margins[1], 0)

    def _work_space(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The padded slab; its columns that lie in the scene; those that the kernel reaches; and scratch space."""
        geometry, pad, (down, across) = self.geometry, self._pad, self.kernel.radius
        rows, columns = geometry.data.slab_shape
        padded = geometry.buffer(0, (rows + 2 * down, geometry.scene.width + 2 * pad))
        unreached = geometry.margins[1] + pad - across
        reached = padded[:, unreached : padded.shape[1] - unreached]
        scratch = geometry.buffer(1, (rows, columns + 2 * across))
        return padded, padded[:, pad : pad + geometry.scene.width], reached, scratch

    def _side_strips(self) -> list[tuple[slice, np.ndarray]]:
        """Strips of the padding, each showing any column of the scene at most once, and those columns."""
        pad, width = self._pad, self.geometry.scene.width
        starts = [*range(-math.ceil(pad / width) * width, 0, width), *range(width, width + pad, width)]
        strips = [np.arange(max(start, -pad), min(start + width, width + pad)) for start in starts]
        return [
            (slice(strip[0] + pad, strip[-1] + 1 + pad), boundary_sources(strip, width, self.geometry.boundary))
            for strip in strips
        ]

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        geometry = self.geometry
        padded, scene, reached, scratch = self._work_space()
        geometry.halo(self.kernel.radius[0]).fill(x.reshape(geometry.scene.slab_shape), scene)
        for strip, sources in self._side_strips():
            padded[:, strip] = 0.0 if geometry.boundary == "zero" else scene[:, sources]
        self.kernel.convolve(reached, out.reshape(geometry.data.slab_shape), scratch)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        geometry = self.geometry
        padded, scene, reached, scratch = self._work_space()
        if reached.shape != padded.shape:
            padded[:] = 0.0
        self.kernel.convolve(u.reshape(geometry.data.slab_shape), reached, scratch, adjoint=True)
        if geometry.boundary != "zero":
            for strip, sources in self._side_strips():
                scene[:, sources] += padded[:, strip]
        geometry.halo(self.kernel.radius[0]).fold(scene, out.reshape(geometry.scene.slab_shape))

    def entry_count(self) -> int:
        return self.rows * math.prod(self.kernel.shape)

    def sparse(self) -> sp.csr_array:
        geometry, scene = self.geometry, self.geometry.scene
        if not self.rows:
            return sp.csr_array((0, scene.size))
        integers = index_type(max(scene.size, self.entry_count()))
        (down, across), (top, left) = self.kernel.radius, geometry.margins
        rows = np.arange(geometry.data.start - down, geometry.data.stop + down) + top
        columns = np.arange(-across, geometry.data.width + across) + left
        rows = boundary_sources(rows, scene.shape[0], geometry.boundary)[:, None]
        columns = boundary_sources(columns, scene.width, geometry.boundary)
        numbers = np.where((rows < 0) | (columns < 0), -1, rows * scene.width + columns).astype(integers)
        windows = sliding_window_view(numbers, self.kernel.shape)
        inside = windows >= 0
        pointers = np.zeros(self.rows + 1, integers)
        np.cumsum(np.count_nonzero(inside, axis=(2, 3)), out=pointers[1:])
        entries = np.broadcast_to(self.kernel.values[::-1, ::-1], windows.shape)[inside]
        matrix = sp.csr_array((entries, windows[inside], pointers), shape=(self.rows, scene.size))
        if geometry.boundary != "zero":
            matrix.sum_duplicates()
        return matrix

    def norm_bound(self) -> float:
        kernel, piling = self.kernel, 1
        if self.geometry.boundary in ("reflect", "unknown") and not kernel.is_mirror_symmetric:
            # Reflection piles a kernel's weight up at an edge, at most twofold for each axis. A half turn's symmetry
            # lets that happen in the corners only, and once.
            piling = 2 if kernel.is_centrosymmetric else 2**self.geometry.data.ndim
        return np.abs(kernel.values).sum() * math.sqrt(piling)

    def distance_bound(self, other: Operator) -> float:
        if not isinstance(other, Convolution):
            return math.inf
        radius = np.maximum(self.kernel.radius, other.kernel.radius)
        difference = np.zeros(2 * radius + 1)
        for sign, kernel in ((1, self.kernel), (-1, other.kernel)):
            top, left = radius - kernel.radius
            difference[top : top + kernel.shape[0], left : left + kernel.shape[1]] += sign * kernel.values
        return Convolution(self.geometry, Kernel(difference)).norm_bound()

    def power(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """The symbol of AᵀA: exact for the periodic boundary, and for mirror-symmetric kernels under reflection."""
        return self.kernel.power(down, across, self.geometry.data.periodic)


def unweighted(operator: Operator) -> tuple[Convolution, np.ndarray | None]:
    """The convolution in the top block of a blur's system, and the weights of its rows if it has any."""
    blur, weights = (operator.base, operator.weights) if isinstance(operator, Weighted) else (operator, None)
    assert isinstance(blur, Convolution)
    return blur, weights
