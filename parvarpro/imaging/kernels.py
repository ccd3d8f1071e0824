"""Convolution kernels, and the fast ways to apply them to a padded slab."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

# Rows of a banded Toeplitz block: more waste flops on zeros, fewer starve the matrix product.
_BLOCK = 24


class Kernel:
    """A kernel with odd sides, centred, and unchanged by a half turn. That of a signal has one column.

    `terms` are pairs (down, across) whose outer products sum to it, where it is separable.
    """

    def __init__(self, values: np.ndarray | None = None, terms: Sequence[tuple[np.ndarray, np.ndarray]] = ()) -> None:
        self.terms, self._values = terms, values
        self.shape = (len(terms[0][0]), len(terms[0][1])) if values is None else values.shape
        self.radius = (self.shape[0] // 2, self.shape[1] // 2)
        self._transform: tuple[tuple[int, ...], np.ndarray] | None = None

    @property
    def values(self) -> np.ndarray:
        if self._values is None:
            self._values = np.sum([np.outer(down, across) for down, across in self.terms], axis=0)
        return self._values

    @cached_property
    def spreads(self) -> list[float]:
        """Its standard deviations down and across."""
        profiles = zip(self.radius, (np.abs(self.values).sum(axis=axis) for axis in (1, 0)), strict=True)
        return [math.sqrt(np.average(np.arange(-r, r + 1) ** 2, weights=profile)) for r, profile in profiles]

    @cached_property
    def is_slanted(self) -> bool:
        """Whether it differs from its mirror image."""
        return not self.terms and np.ptp(self.values - self.values[::-1]) > 1e-12

    def cropped(self, radius: tuple[int, int]) -> "Kernel":
        if self.radius[0] <= radius[0] and self.radius[1] <= radius[1]:
            return self
        rows, columns = (slice(max(r - new, 0), r + new + 1) for r, new in zip(self.radius, radius, strict=True))
        if self.terms:
            return Kernel(terms=[(down[rows], across[columns]) for down, across in self.terms])
        return Kernel(self.values[rows, columns])

    def response(self, down: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The Fourier transform on a grid of frequencies, in parts even and odd in each: k̂(±ω₁, ω₂) = even ∓ odd."""
        phases = [np.outer(w, np.arange(-r, r + 1)) for w, r in zip((down, across), self.radius, strict=True)]
        cosines = [np.cos(phase) for phase in phases]
        if self.terms:
            left, right = (np.array(factors).T for factors in zip(*self.terms, strict=True))
            return (cosines[0] @ left) @ (cosines[1] @ right).T, 0.0
        even = np.linalg.multi_dot([cosines[0], self.values, cosines[1].T])
        if self.shape[1] == 1:
            return even, 0.0
        return even, np.linalg.multi_dot([np.sin(phases[0]), self.values, np.sin(phases[1]).T])

    @cached_property
    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(_toeplitz_block(down), _toeplitz_block(across)) for down, across in self.terms]

    def convolve(self, source: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        """The "valid" convolution where `out` is the smaller array, and its adjoint, the "full" one, where not.

        `scratch` has the rows of the smaller array and the columns of the larger.
        """
        if min(source.size, out.size) == 0:
            out[:] = 0.0
        elif self.shape[1] == 1 and source.shape[1] == 1 and self.shape[0] < 256:
            out[:, 0] = np.convolve(source[:, 0], self.values[:, 0], "valid" if out.size < source.size else "full")
        elif self.terms and source.shape[1] > 1:
            self._convolve_separably(source, out, scratch, *self._blocks[0])
            for blocks in self._blocks[1:]:
                term = np.empty(out.shape)
                self._convolve_separably(source, term, scratch, *blocks)
                out += term
        else:
            self._convolve_by_fft(source, out)

    @staticmethod
    def _convolve_separably(
        source: np.ndarray, out: np.ndarray, scratch: np.ndarray, down: np.ndarray, across: np.ndarray
    ) -> None:
        if out.size < source.size:
            _slide(down, source, scratch)
            _slide(across, scratch.T, out.T)
        else:
            _slide(across, source.T, scratch.T)
            _slide(down, scratch, out)

    def _convolve_by_fft(self, source: np.ndarray, out: np.ndarray) -> None:
        from scipy import fft

        axes = (0, 1) if max(source.shape[1], out.shape[1]) > 1 else (0,)
        shape = tuple(fft.next_fast_len(max(source.shape[axis], out.shape[axis]), real=True) for axis in axes)
        if self._transform is None or self._transform[0] != shape:
            self._transform = shape, fft.rfftn(self.values, shape, axes)
        spectrum = fft.rfftn(source, shape, axes)
        spectrum *= self._transform[1]
        top, left = (max(source.shape[axis] - out.shape[axis], 0) for axis in (0, 1))
        out[:] = fft.irfftn(spectrum, shape, axes, overwrite_x=True)[top : top + len(out), left : left + out.shape[1]]


def _toeplitz_block(taps: np.ndarray) -> np.ndarray:
    block = np.zeros((_BLOCK, _BLOCK + len(taps) - 1))
    block[np.arange(_BLOCK)[:, None], np.arange(_BLOCK)[:, None] + np.arange(len(taps))] = taps
    return block


def _slide(block: np.ndarray, source: np.ndarray, out: np.ndarray) -> None:
    """Convolves down the columns, one banded Toeplitz block at a time, so that BLAS does the work."""
    reach = block.shape[1] - _BLOCK
    shift = -reach if len(out) > len(source) else 0
    for row in range(0, len(out), _BLOCK):
        count = min(_BLOCK, len(out) - row)
        low, high = max(row + shift, 0), min(row + shift + count + reach, len(source))
        part = block[:count, low - row - shift : high - row - shift]
        if out.strides[0] < out.strides[1]:
            np.matmul(source[low:high].T, part.T, out=out[row : row + count].T)
        else:
            np.matmul(part, source[low:high], out=out[row : row + count])
