"""Convolution with a point-spread function, on row slabs, matrix-free or as sparse rows.

Under the boundary "unknown", x lives on a grid with a margin around the data, and is reflected beyond that margin.
"""

import math

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from parvarpro.errors import ModelError
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.psf.families import Psf
from parvarpro.operators.base import Affine, Model, Operator
from parvarpro.operators.grid import Grid, boundary_sources
from parvarpro.parallel.exchange import Halo
from parvarpro.problem.user_model import format_vector

# Up to here a sparse product costs less than the Python calls of a matrix-free one.
_SPARSE_IS_FASTER_BELOW_ENTRIES = 60_000


class Geometry:
    """The grids of the data and of x, and the work space shared by all kernels that act between them."""

    def __init__(self, data: Grid, boundary: str, margin: int = 0) -> None:
        self.data, self.boundary = data, boundary
        self.margin = margin if boundary == "unknown" else 0
        self.margins = (self.margin, self.margin if data.ndim == 2 else 0)
        self.scene = data.extended(self.margin)
        self._halos: dict[int, Halo] = {}
        self._buffers = [np.empty(0), np.empty(0)]

    def halo(self, radius: int) -> Halo:
        if radius not in self._halos:
            first, last = self.data.start + self.margin - radius, self.data.stop + self.margin + radius
            self._halos[radius] = self.scene.halo(first, last, self.boundary)
        return self._halos[radius]

    def buffer(self, number: int, shape: tuple[int, int]) -> np.ndarray:
        size = shape[0] * shape[1]
        if self._buffers[number].size < size:
            self._buffers[number] = np.empty(size)
        return self._buffers[number][:size].reshape(shape)

    def visible(self, x: np.ndarray) -> np.ndarray:
        """The part of this rank's x, or of each of its channels, that lies under the data."""
        top, left = self.data.start + self.margin - self.scene.start, self.margins[1]
        rows, columns = self.data.slab_shape
        channels = x.reshape(-1, *self.scene.slab_shape) if x.size else x.reshape(1, 0, self.scene.width)
        return channels[:, top : top + rows, left : left + columns].reshape(-1)

    def continued(self, values: np.ndarray) -> np.ndarray:
        """Values on the data's grid, reflected into the margin."""
        if not self.margin:
            return values
        halo = self.data.halo(self.scene.start - self.margin, self.scene.stop - self.margin, "reflect")
        columns = boundary_sources(np.arange(self.scene.width) - self.margins[1], self.data.width, "reflect")
        return halo.read(values.reshape(self.data.slab_shape))[:, columns].reshape(-1)


class Blur(Operator):
    has_entries = True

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
        self.kernel.convolve(u.reshape(geometry.data.slab_shape), reached, scratch)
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
        index_type = np.int32 if max(scene.size, self.entry_count()) < 2**31 else np.int64
        (down, across), (top, left) = self.kernel.radius, geometry.margins
        rows = np.arange(geometry.data.start - down, geometry.data.stop + down) + top
        columns = np.arange(-across, geometry.data.width + across) + left
        rows = boundary_sources(rows, scene.shape[0], geometry.boundary)[:, None]
        columns = boundary_sources(columns, scene.width, geometry.boundary)
        numbers = np.where((rows < 0) | (columns < 0), -1, rows * scene.width + columns).astype(index_type)
        windows = sliding_window_view(numbers, self.kernel.shape)
        inside = windows >= 0
        pointers = np.zeros(self.rows + 1, index_type)
        np.cumsum(np.count_nonzero(inside, axis=(2, 3)), out=pointers[1:])
        entries = np.broadcast_to(self.kernel.values, windows.shape)[inside]
        matrix = sp.csr_array((entries, windows[inside], pointers), shape=(self.rows, scene.size))
        if geometry.boundary != "zero":
            matrix.sum_duplicates()
        return matrix

    def norm_ceiling(self) -> float:
        # Reflection piles the weight of a slanted kernel up in the corners, at most twofold.
        piles_up = self.geometry.boundary in ("reflect", "unknown") and self.kernel.is_slanted
        return np.abs(self.kernel.values).sum() * (math.sqrt(2) if piles_up else 1.0)

    def distance_ceiling(self, other: Operator) -> float:
        if not isinstance(other, Blur):
            return math.inf
        radius = np.maximum(self.kernel.radius, other.kernel.radius)
        difference = np.zeros(2 * radius + 1)
        for sign, kernel in ((1, self.kernel), (-1, other.kernel)):
            top, left = radius - kernel.radius
            difference[top : top + kernel.shape[0], left : left + kernel.shape[1]] += sign * kernel.values
        return Blur(self.geometry, Kernel(difference)).norm_ceiling()

    def power(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """The symbol of AᵀA: exact for the periodic boundary, and for mirror-symmetric kernels under reflection."""
        even, odd = self.kernel.response(down, across)
        return (even - odd) ** 2 if self.geometry.data.periodic else even**2 + odd**2


class BlurFamily(Model):
    def __init__(self, geometry: Geometry, psf: Psf, form: str = "auto") -> None:
        self.geometry, self.psf, self._form = geometry, psf, form
        self.group, self.parameter_names = geometry.data.group, psf.names
        self.lower, self.upper = psf.lower, psf.upper
        self._is_angle = np.array([name == "angle" for name in psf.names])
        self._latest: tuple[bytes, list[Kernel]] = (b"", [])

    def _kernels(self, y: np.ndarray) -> list[Kernel]:
        if self._latest[0] != y.tobytes():
            for name, value, lower, upper in zip(self.parameter_names, y, self.lower, self.upper, strict=True):
                if not lower <= value <= upper:
                    raise ModelError(f"{name} = {value:.6g} is outside the PSF's range [{lower:g}, {upper:g}]")
            self._latest = y.tobytes(), self.psf.kernels(y)
        return self._latest[1]

    def at(self, y: np.ndarray) -> Affine:
        return Affine(Blur(self.geometry, self._kernels(y)[0], self._form))

    def derivatives(self, y: np.ndarray) -> list[Affine]:
        return [Affine(Blur(self.geometry, kernel)) for kernel in self._kernels(y)[1:]]

    def degeneracy(self, y: np.ndarray) -> str | None:
        if self.psf.is_collapsed(y):
            return f"the blur collapsed to no blur (y = {format_vector(y)})"
        for name, value, upper in zip(self.parameter_names, y, self.upper, strict=True):
            if value >= upper:
                return f"{name} ran to the limit of the PSF, {upper:g}"
        return None

    def step_limits(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # No blur fits any data, so a long step could jump over the minimum to it; a wide one makes a huge kernel.
        lower, upper = np.where(self._is_angle, [y - 1, y + 1], [y / 3, 3 * y])
        return np.maximum(lower, self.lower), np.minimum(upper, self.upper)

    def typical_sizes(self, y: np.ndarray) -> np.ndarray:
        return np.where(self._is_angle, 1.0, np.abs(y))
