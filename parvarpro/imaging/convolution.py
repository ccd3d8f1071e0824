"""Convolution with a kernel, on blocks, matrix-free or as sparse rows.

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
from parvarpro.linalg.base import Operator, index_type
from parvarpro.linalg.composite import Weighted
from parvarpro.linalg.grid import boundary_sources
from parvarpro.linalg.stack import KEPT_ENTRIES
from parvarpro.parallel.pieces import Piece
from parvarpro.parallel.windows import Window

# Up to here a sparse product costs less than the Python calls of a matrix-free one.
_SPARSE_IS_FASTER_BELOW_ENTRIES = 60_000


class Convolution(Operator):
    """`form` is the key `operator`."""

    has_entries = is_compact = True

    def __init__(self, geometry: Geometry, kernel: Kernel, form: str = "matrix-free") -> None:
        data = geometry.data
        if geometry.boundary == "zero":
            kernel = kernel.cropped([length - 1 for length in (*data.shape, 1)[: len(kernel.shape)]])
        self.geometry, self.kernel, self.form = geometry, kernel, form
        self.group, self.rows, self.columns = data.group, data.count, geometry.scene.count
        small = data.size * math.prod(kernel.shape) <= _SPARSE_IS_FASTER_BELOW_ENTRIES
        self.assembled = form == "sparse" or (form == "auto" and small)

    def _work_space(self) -> tuple[Window, np.ndarray, np.ndarray]:
        """The halo, room for its values, and scratch space."""
        geometry, halo = self.geometry, self.geometry.halo(tuple(self.kernel.radius))
        return halo, geometry.buffer(0, halo.shape), geometry.buffer(1, (geometry.data.block_shape[0], halo.shape[1]))

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        halo, padded, scratch = self._work_space()
        halo.fill(x, padded)
        self.kernel.convolve(padded, out.reshape(self.geometry.data.block_shape), scratch)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        halo, padded, scratch = self._work_space()
        self.kernel.convolve(u.reshape(self.geometry.data.block_shape), padded, scratch, adjoint=True)
        halo.fold(padded, out)

    def row_pieces(self) -> list[Piece]:
        return [self.geometry.data.piece]

    def entry_count(self) -> int:
        return self.rows * math.prod(self.kernel.shape)

    def sparse(self) -> sp.csr_array:
        geometry, scene = self.geometry, self.geometry.scene
        if not self.rows:
            return sp.csr_array((0, scene.size))
        inside, columns, pointers = self._kept_pattern() if self.entry_count() <= KEPT_ENTRIES else self._pattern()
        entries = np.broadcast_to(np.flip(self.kernel.values), inside.shape)[inside]
        matrix = sp.csr_array((entries, columns, pointers), shape=(self.rows, scene.size))
        if geometry.boundary != "zero" or not scene.is_in_slabs:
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
        ranges = zip(geometry.data.box, self.kernel.radius, scene.shape, strict=False)
        sources = [
            boundary_sources(np.arange(part.start - far, part.stop + far) + geometry.margin, length, geometry.boundary)
            for part, far, length in ranges
        ]
        numbers = scene.numbers(sources).astype(integers)
        windows = sliding_window_view(numbers[:, None] if scene.ndim == 1 else numbers, self.kernel.shape)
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


def unweighted(operator: Operator) -> tuple[Convolution, np.ndarray | None]:
    """The convolution in the top block of a blur's system, and the weights of its rows if it has any."""
    blur, weights = (operator.base, operator.weights) if isinstance(operator, Weighted) else (operator, None)
    assert isinstance(blur, Convolution)
    return blur, weights
