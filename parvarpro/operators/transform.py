"""The orthogonal transform that diagonalizes convolutions on a grid: Fourier where it is periodic, else cosine.

The cosine transform of type II does so for mirror-symmetric kernels under reflection: Ng, Chan and Tang (1999), "A fast
algorithm for deblurring models with Neumann boundary conditions".
"""

import numpy as np

from parvarpro.operators.grid import Grid
from parvarpro.parallel.exchange import Transposer


class Transform:
    """Coefficients form a table: each rank has all frequencies along the first axis, and a share of the columns.

    A signal has one column, which the first rank holds.
    """

    def __init__(self, grid: Grid) -> None:
        from scipy import fft

        self._grid, self._fft, lengths = grid, fft, (grid.shape[0], *grid.slab_axes[1:])
        if grid.periodic:
            axes = [2 * np.pi * each for each in (*map(fft.fftfreq, lengths[:-1]), fft.rfftfreq(lengths[-1]))]
        else:
            axes = [np.pi * np.arange(length) / length for length in lengths]
        self._row_axes, self._row_shape = tuple(range(1, len(axes))), tuple(map(len, axes[1:]))
        across = [each.reshape(-1) for each in np.meshgrid(*axes[1:], indexing="ij")]
        self._transposer = Transposer(grid.group, grid.row_offsets, len(across[0]))
        #: In radians a point: those of the table's rows, and then those of its columns along each further axis.
        self.frequencies = (axes[0], *(each[self._transposer.columns] for each in across))
        last = np.arange(len(across[0]))[self._transposer.columns] % len(axes[-1])
        #: How many coefficients each stored one stands for: a real Fourier transform keeps half of them.
        self.multiplicity = 1.0 + (grid.periodic & (last > 0) & (2 * last < lengths[-1]))

    def forward(self, x: np.ndarray) -> np.ndarray:
        slab, fft = x.reshape(self._grid.slab_axes), self._fft
        along_rows, along_columns = (fft.rfftn, fft.fft) if self._grid.periodic else (fft.dctn, fft.dct)
        rows = along_rows(slab, axes=self._row_axes, norm="ortho").reshape(len(slab), np.prod(self._row_shape))
        return along_columns(self._transposer.to_columns(rows), axis=0, norm="ortho", overwrite_x=True)

    def backward(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `forward`; overwrites its argument."""
        fft = self._fft
        along_rows, along_columns = (fft.irfftn, fft.ifft) if self._grid.periodic else (fft.idctn, fft.idct)
        rows = self._transposer.to_rows(along_columns(coefficients, axis=0, norm="ortho", overwrite_x=True))
        slab = rows.reshape(len(rows), *self._row_shape)
        return along_rows(slab, s=self._grid.slab_axes[1:], axes=self._row_axes, norm="ortho", overwrite_x=True).ravel()

    def filter(self, x: np.ndarray, gains: np.ndarray) -> np.ndarray:
        coefficients = self.forward(x)
        coefficients *= gains
        return self.backward(coefficients)

    def total(self, values: np.ndarray) -> float:
        """The sum over all frequencies, on all ranks."""
        return self._grid.group.sum(float(values.sum(axis=0) @ self.multiplicity))
