"""The orthogonal transform that diagonalizes convolutions on a grid: Fourier where it is periodic, else cosine."""

import numpy as np

from parvarpro.operators.grid import Grid
from parvarpro.parallel.exchange import Transposer


class Transform:
    """Each rank holds all frequencies `down` and a share of those `across`. A signal is gathered on the first rank."""

    def __init__(self, grid: Grid) -> None:
        from scipy import fft

        self._grid, self._fft = grid, fft
        rows, width = grid.shape[0], grid.width
        if grid.periodic:
            self.down, across = 2 * np.pi * fft.fftfreq(rows), 2 * np.pi * fft.rfftfreq(width)
        else:
            self.down, across = np.pi * np.arange(rows) / rows, np.pi * np.arange(width) / width
        self._transposer = Transposer(grid.group, grid.row_offsets, len(across))
        self.across = across[self._transposer.columns]
        #: How many coefficients each stored one stands for: a real Fourier transform keeps half of them.
        self.multiplicity = 1.0 + (grid.periodic & (self.across > 0) & (self.across < np.pi * (1 - 1e-12)))

    def forward(self, x: np.ndarray) -> np.ndarray:
        slab, fft = x.reshape(self._grid.slab_shape), self._fft
        if self._grid.periodic:
            columns = self._transposer.to_columns(fft.rfft(slab, axis=1, norm="ortho"))
            return fft.fft(columns, axis=0, norm="ortho", overwrite_x=True)
        columns = self._transposer.to_columns(fft.dct(slab, axis=1, norm="ortho"))
        return fft.dct(columns, axis=0, norm="ortho", overwrite_x=True)

    def backward(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `forward`; overwrites its argument."""
        fft = self._fft
        if self._grid.periodic:
            slab = self._transposer.to_rows(fft.ifft(coefficients, axis=0, norm="ortho", overwrite_x=True))
            return fft.irfft(slab, self._grid.width, axis=1, norm="ortho").reshape(-1)
        slab = self._transposer.to_rows(fft.idct(coefficients, axis=0, norm="ortho", overwrite_x=True))
        return fft.idct(slab, axis=1, norm="ortho", overwrite_x=True).reshape(-1)

    def filter(self, x: np.ndarray, gains: np.ndarray) -> np.ndarray:
        coefficients = self.forward(x)
        coefficients *= gains
        return self.backward(coefficients)

    def total(self, values: np.ndarray) -> float:
        """The sum over all frequencies, on all ranks."""
        return self._grid.group.sum(float(values.sum(axis=0) @ self.multiplicity))
