"""The orthogonal transform that diagonalizes convolutions on a grid: Fourier where it is periodic, else cosine.

The cosine transform of type II does so for mirror-symmetric kernels under reflection: Ng, Chan and Tang (1999), "A fast
algorithm for deblurring models with Neumann boundary conditions".
"""

import math

import numpy as np

from parvarpro.linalg.grid import Grid
from parvarpro.parallel.exchange import Transposer

# Rows that lie a multiple of this many entries apart fall on a few sets of the cache, which doubles the time of a
# transform down the columns. One line of the cache between them mends that.
_CRITICAL_STRIDE, _GAP = 64, 8
# Up to this many taps, a matrix product gives a long signal's symbol more quickly than the Fourier transform does.
_FEW_TAPS = 512


class Transform:
    """Coefficients form a table: each rank has all frequencies along the first axis, and a share of the columns.

    Blocks are first moved into slabs. A signal has one column, which the first rank holds.
    """

    def __init__(self, grid: Grid) -> None:
        from scipy import fft

        self._blocks, grid = grid, grid.slabs
        self._grid, self._fft, lengths = grid, fft, (grid.shape[0], *grid.block_shape[1:])
        self.group, self.size, self._lengths = grid.group, grid.size, lengths
        if grid.periodic:
            axes = [2 * np.pi * each for each in (*map(fft.fftfreq, lengths[:-1]), fft.rfftfreq(lengths[-1]))]
        else:
            axes = [np.pi * np.arange(length) / length for length in lengths]
        self._row_axes, self._row_shape = tuple(range(1, len(axes))), tuple(map(len, axes[1:]))
        across = [each.reshape(-1) for each in np.meshgrid(*axes[1:], indexing="ij")]
        self._transposer = Transposer(grid.group, grid.cuts[0], len(across[0]))
        #: In radians a point: those of the table's rows, and then those of its columns along each further axis.
        self.frequencies = (axes[0], *(each[self._transposer.columns] for each in across))
        #: That of this rank's table.
        self.shape = len(axes[0]), len(self.frequencies[1])
        last = np.arange(len(across[0]))[self._transposer.columns] % len(axes[-1])
        #: How many coefficients each stored one stands for: a real Fourier transform keeps half of them.
        self.multiplicity = 1.0 + (grid.periodic & (last > 0) & (2 * last < lengths[-1]))

    def empty_table(self, real: type = float) -> np.ndarray:
        """One for coefficients, with the quickest layout. Its rows need not be adjacent."""
        rows, columns = self.shape
        gap = _GAP * (columns % _CRITICAL_STRIDE == 0 and self.group.size == 1)
        return np.empty((rows, columns + gap), complex if self._grid.periodic else real)[:, :columns]

    def forward(self, x: np.ndarray) -> np.ndarray:
        x = self._blocks.to_range(x)
        slab, fft, is_periodic = x.reshape(self._grid.block_shape), self._fft, self._grid.periodic
        along_rows, along_columns = (fft.rfftn, fft.fft) if is_periodic else (fft.dctn, fft.dct)
        if is_copied := self.group.size == 1 and not is_periodic:
            slab = self.empty_table(np.float32 if x.dtype == np.float32 else float).reshape(slab.shape)
            slab[:] = x.reshape(slab.shape)
        if self._grid.width > 1:
            slab = along_rows(slab, axes=self._row_axes, norm="ortho", overwrite_x=is_copied)
        elif not is_copied:
            slab = slab.copy()
        rows = slab.reshape(len(slab), math.prod(self._row_shape))
        return along_columns(self._transposer.to_columns(rows), axis=0, norm="ortho", overwrite_x=True)

    def backward(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `forward`; overwrites its argument."""
        fft = self._fft
        along_rows, along_columns = (fft.irfftn, fft.ifft) if self._grid.periodic else (fft.idctn, fft.idct)
        rows = self._transposer.to_rows(along_columns(coefficients, axis=0, norm="ortho", overwrite_x=True))
        slab = rows.reshape(len(rows), *self._row_shape)
        if self._grid.width == 1:
            return self._blocks.from_range(slab.real.ravel())
        keys = {"axes": self._row_axes, "norm": "ortho", "overwrite_x": slab.flags.c_contiguous}
        return self._blocks.from_range(along_rows(slab, s=self._grid.block_shape[1:], **keys).ravel())

    def along(self, axis: int, taps: np.ndarray, of: int = 0) -> np.ndarray:
        """Σ_j k_j exp(−iωj) at all frequencies of the grid's `axis`, for centred taps along the array's axis `of`."""
        length, count = (self.shape[0], *self._row_shape)[axis], taps.shape[of]
        period = self._lengths[axis] * (1 if self._grid.periodic else 2)
        lines = taps.swapaxes(0, of)
        wrapped = np.zeros((period, *lines.shape[1:]), taps.dtype)
        places = np.arange(-(count // 2), count // 2 + 1) % period
        for start in range(0, count, period):
            wrapped[places[start : start + period]] += lines[start : start + period]
        is_half = taps.dtype.kind != "c" and length <= period // 2 + 1 and (axis or not self._grid.periodic)
        return (self._fft.rfft if is_half else self._fft.fft)(wrapped, axis=0)[:length].swapaxes(0, of)

    def down(self, taps: np.ndarray) -> np.ndarray:
        """The same along the first axis, for symmetric taps. With ω = α + β on a coarse and a fine grid,

        Σ k_j cos(ωj) = Σ k_j cos(αj) cos(βj) − k_j sin(αj) sin(βj).
        """
        count, radius = self.shape[0], len(taps) // 2
        if len(taps) > min(_FEW_TAPS, side := math.isqrt(count) + 1):
            return self.along(0, taps).real
        period, offsets = count * (1 if self._grid.periodic else 2), np.arange(radius + 1)
        coarse, fine = (2 * np.pi / period * (np.outer(step * np.arange(side), offsets) % period) for step in (side, 1))
        folded = np.where(offsets > 0, 2, 1) * taps[radius:]
        table = (
            np.hstack([folded * np.cos(coarse), -folded * np.sin(coarse)]) @ np.hstack([np.cos(fine), np.sin(fine)]).T
        )
        return table.reshape(-1)[:count]

    def across(self, rows: np.ndarray) -> np.ndarray:
        """The same along all axes but the first, at this rank's columns, for each row of a kernel."""
        for axis in range(rows.ndim - 1, 0, -1):
            rows = self.along(axis, rows, axis)
        return self.own_columns(rows.reshape(len(rows), -1))

    def own_columns(self, rows: np.ndarray) -> np.ndarray:
        """This rank's share of whole rows of the table."""
        return np.ascontiguousarray(rows[:, self._transposer.columns])

    def filter(self, x: np.ndarray, gains: np.ndarray) -> np.ndarray:
        coefficients = self.forward(x)
        coefficients *= gains
        return self.backward(coefficients)

    def total(self, values: np.ndarray) -> float:
        """The sum over all frequencies, on all ranks."""
        return self._grid.group.sum(float(values.sum(axis=0) @ self.multiplicity))
