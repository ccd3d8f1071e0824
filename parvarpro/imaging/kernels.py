"""Convolution kernels, and the fast ways to apply them to a padded block."""

import functools
import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parvarpro.linalg.symbol import Basis, Symbol
from parvarpro.linalg.transform import Transform

# Rows of a banded Toeplitz block: more waste flops on zeros, fewer starve the matrix product.
_BLOCK = 24
# From this many taps on, the Fourier transform convolves a signal more quickly than a sum does.
_FFT_FROM_TAPS = 256
# Entries of a kernel of unit sum that differ by less are the same but for rounding.
_ROUNDING = 1e-12


class Waves:
    """Tables of cos(ωj) and sin(ωj) at fixed frequencies, which a search keeps for all the kernels that it tries."""

    def __init__(self, frequencies: np.ndarray) -> None:
        self._frequencies, self._tables = frequencies, dict[np.ufunc, np.ndarray]()

    def table(self, wave: np.ufunc, radius: int) -> np.ndarray:
        """A row for each frequency, and a column for each j from −radius to radius."""
        known = len(self._tables[wave]) // 2 if wave in self._tables else -1
        if known < radius:
            known = max(radius, 2 * known)
            self._tables[wave] = wave(np.outer(np.arange(-known, known + 1), self._frequencies))
        return self._tables[wave][known - radius : known + radius + 1].T


class Kernel:
    """A kernel k with odd sides, whose centre is the offset zero. That of a signal has one column.

    It acts as (k ∗ x)[i] = Σ_j k[j] x[i − j], so that a point becomes a copy of k. `terms` hold a symmetric vector for
    each axis, and their outer products sum to it, where it is separable in that way.
    """

    def __init__(self, values: np.ndarray | None = None, terms: Sequence[tuple[np.ndarray, ...]] = ()) -> None:
        self.terms, self._values = terms, values
        self.shape = tuple(map(len, terms[0])) if values is None else values.shape
        self.radius = tuple(side // 2 for side in self.shape)
        self._transforms: dict[tuple[tuple[int, ...], bool], np.ndarray] = {}

    @property
    def values(self) -> np.ndarray:
        if self._values is None:
            self._values = np.sum([functools.reduce(np.multiply.outer, term) for term in self.terms], axis=0)
        return self._values

    @cached_property
    def spreads(self) -> list[float]:
        """Its root mean square distances from the centre, along each axis."""
        sizes = np.abs(self.values)
        profiles = ((r, sizes.swapaxes(0, axis).reshape(2 * r + 1, -1).sum(1)) for axis, r in enumerate(self.radius))
        return [math.sqrt(np.average(np.arange(-r, r + 1) ** 2, weights=profile)) for r, profile in profiles]

    @cached_property
    def is_centrosymmetric(self) -> bool:
        """Whether a half turn leaves it unchanged, so that its Fourier transform is real."""
        return bool(self.terms) or np.ptp(self.values - np.flip(self.values)) <= _ROUNDING

    @cached_property
    def is_mirror_symmetric(self) -> bool:
        """Whether flipping any axis does, so that cosines diagonalize it under reflection."""
        changes = (np.ptp(self.values - np.flip(self.values, axis)) for axis in range(len(self.shape) - 1))
        return bool(self.terms) or (self.is_centrosymmetric and max(changes) <= _ROUNDING)

    def of_unit_size(self) -> "Kernel":
        """A multiple whose symmetry can be judged, although a derivative has any scale."""
        return self if self.terms else Kernel(self.values / (np.abs(self.values).sum() or 1.0))

    def trimmed(self, share: float) -> "Kernel":
        """Without the outer entries that are below this share of the largest."""
        places = np.argwhere(np.abs(self.values) > share * np.abs(self.values).max())
        return self.cropped(np.abs(places - self.radius).max(axis=0, initial=0).tolist())

    def cropped(self, radius: Sequence[int]) -> "Kernel":
        if np.less_equal(self.radius, radius).all():
            return self
        kept = tuple(slice(max(r - new, 0), r + new + 1) for r, new in zip(self.radius, radius, strict=True))
        if self.terms:
            return Kernel(terms=[tuple(taps[part] for taps, part in zip(t, kept, strict=True)) for t in self.terms])
        return Kernel(self.values[kept])

    def symbol(self, basis: Basis) -> Symbol:
        """k̂ at the frequencies of that basis."""
        parts = [taps for term in self.terms for taps in term] or [self.values]
        return basis.symbol((self.shape, *(each.tobytes() for each in parts)), self._factors)

    def _factors(self, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        if self.terms:
            down, *others = (
                transform.along(axis, np.array(taps), 1).real for axis, taps in enumerate(zip(*self.terms, strict=True))
            )
            across = np.array(
                [functools.reduce(np.multiply.outer, lines).ravel() for lines in zip(*others, strict=True)]
            )
            return down.T, transform.own_columns(across)
        unit = self.of_unit_size()
        if math.prod(self.shape[1:]) == 1:
            taps, ones = self.values.reshape(-1), np.ones((1, transform.shape[1]))
            if unit.is_centrosymmetric:
                return transform.down(taps)[:, None], ones
            down = transform.along(0, taps)
            return np.column_stack([down.real, down.imag]), np.vstack([ones, 1j * ones])
        # With r_j for row j transformed across, k̂ = r_0 + Σ cos(ωj) (r_j + r_−j) − i sin(ωj) (r_j − r_−j) over j > 0.
        rows, radius = transform.across(self.values), self.radius[0]
        below, above = rows[radius + 1 :], rows[:radius][::-1]
        phases = np.outer(transform.frequencies[0], np.arange(radius + 1))
        left, right = np.cos(phases), np.vstack([rows[radius], below + above])
        if not unit.is_mirror_symmetric:
            left, right = np.hstack([left, np.sin(phases[:, 1:])]), np.vstack([right, -1j * (below - above)])
        return left, right.real if unit.is_centrosymmetric else right

    def mirror_images(self) -> list["Kernel"]:
        """Itself, and those of its mirror images whose power differs. A half turn leaves the power as it is."""
        if self.is_mirror_symmetric or math.prod(self.shape[1:]) == 1:
            return [self]
        flips = itertools.product((1, -1), repeat=len(self.shape) - 1)
        return [Kernel(self.values[tuple(slice(None, None, step) for step in steps)]) for steps in flips]

    def powers(self, down: np.ndarray, across: np.ndarray, *further: np.ndarray) -> list[np.ndarray]:
        """|k̂(ω₁, ω₂)|² on a table of frequencies, followed by |k̂(−ω₁, ω₂)|² where that differs.

        A volume has a `further` frequency for each column of the table, and up to three mirror images.
        """
        if further:
            return self._powers_of_volume((down, across, *further))
        return self._powers_of_image((Waves(down), Waves(across)))

    def _powers_of_image(self, waves: Sequence[Waves]) -> list[np.ndarray]:
        cosines = [each.table(np.cos, r) for each, r in zip(waves, self.radius, strict=True)]
        if self.terms:
            left, right = (np.array(factors).T for factors in zip(*self.terms, strict=True))
            return [((cosines[0] @ left) @ (cosines[1] @ right).T) ** 2]

        def moment(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.linalg.multi_dot([first, self.values, second.T])

        even = moment(*cosines)
        if self.is_mirror_symmetric:
            return [even**2]
        sines = [each.table(np.sin, r) for each, r in zip(waves, self.radius, strict=True)]
        odd = moment(*sines)
        powers = [(even - odd) ** 2, (even + odd) ** 2]
        if not self.is_centrosymmetric:
            first, second = moment(sines[0], cosines[1]), moment(cosines[0], sines[1])
            powers = [powers[0] + (second + first) ** 2, powers[1] + (second - first) ** 2]
        return powers

    def power(self, down: Waves, across: Waves, periodic: bool) -> np.ndarray:
        """The symbol of AᵀA. A cosine stands for waves of both slants, and gets the mean of theirs."""
        return _mean_over_slants(self._powers_of_image((down, across)), periodic)

    def mean_power(self, frequencies: Sequence[np.ndarray], periodic: bool) -> np.ndarray:
        """`power` at frequencies along any number of axes."""
        return _mean_over_slants(self.powers(*frequencies), periodic)

    def _powers_of_volume(self, frequencies: Sequence[np.ndarray]) -> list[np.ndarray]:
        # The columns of the table repeat a few frequencies of each further axis.
        (rows, at_rows), (columns, at_columns) = (np.unique(each, return_inverse=True) for each in frequencies[1:])
        pairs = zip((frequencies[0], rows, columns), self.radius, strict=True)
        phases = [np.outer(w, np.arange(-r, r + 1)) for w, r in pairs]
        if self.terms:
            down, first, second = (
                np.cos(phase) @ np.transpose(taps)
                for phase, taps in zip(phases, zip(*self.terms, strict=True), strict=True)
            )
            return [(down @ (first[at_rows] * second[at_columns]).T) ** 2]
        powers = []
        for signs in [(1, 1)] if self.is_mirror_symmetric else itertools.product((1, -1), repeat=2):
            table = self.values
            for sign, phase in zip((*signs, 1), phases, strict=True):
                table = np.tensordot(table, np.exp(-1j * sign * phase), (0, 1))
            powers.append(np.abs(table[:, at_rows, at_columns]) ** 2)
        return powers

    @cached_property
    def _blocks(self) -> list[tuple[np.ndarray, ...]]:
        return [tuple(map(_toeplitz_block, term)) for term in self.terms]

    def convolve(self, source: np.ndarray, out: np.ndarray, scratch: np.ndarray, adjoint: bool = False) -> None:
        """The "valid" convolution of a padded array; or its adjoint, the "full" one with the kernel turned round.

        `scratch` has the rows of the smaller array and the columns of the larger.
        """
        if min(source.size, out.size) == 0:
            out[:] = 0.0
        elif self.terms and source.ndim == 3:
            out[:] = sum(_slide_all_axes(blocks, source, out.shape) for blocks in self._blocks)
        elif source.ndim == 2 and self.shape[1] == 1 and source.shape[1] == 1 and self.shape[0] < _FFT_FROM_TAPS:
            out[:, 0] = np.convolve(source[:, 0], self._turned(adjoint)[:, 0], "full" if adjoint else "valid")
        elif self.terms and source.shape[1] > 1:
            self._convolve_separably(source, out, scratch, *self._blocks[0])
            for blocks in self._blocks[1:]:
                term = np.empty(out.shape)
                self._convolve_separably(source, term, scratch, *blocks)
                out += term
        else:
            self._convolve_by_fft(source, out, adjoint and not self.is_centrosymmetric)

    def _turned(self, is_turned: bool) -> np.ndarray:
        return np.flip(self.values) if is_turned else self.values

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

    def _convolve_by_fft(self, source: np.ndarray, out: np.ndarray, is_turned: bool) -> None:
        from scipy import fft

        axes = (0,) if source.shape[1:] == out.shape[1:] == (1,) else tuple(range(source.ndim))
        shape = tuple(fft.next_fast_len(max(source.shape[axis], out.shape[axis]), real=True) for axis in axes)
        if (shape, is_turned) not in self._transforms:
            self._transforms[shape, is_turned] = fft.rfftn(self._turned(is_turned), shape, axes)
        spectrum = fft.rfftn(source, shape, axes)
        spectrum *= self._transforms[shape, is_turned]
        kept = (slice(max(old - new, 0), max(old, new)) for old, new in zip(source.shape, out.shape, strict=True))
        out[:] = fft.irfftn(spectrum, shape, axes, overwrite_x=True)[tuple(kept)]


def _mean_over_slants(powers: list[np.ndarray], periodic: bool) -> np.ndarray:
    first, *mirrored = powers
    return first if periodic or not mirrored else sum(mirrored, first) / len(powers)


def _toeplitz_block(taps: np.ndarray) -> np.ndarray:
    """Rows of the convolution's matrix."""
    block = np.zeros((_BLOCK, _BLOCK + len(taps) - 1))
    block[np.arange(_BLOCK)[:, None], np.arange(_BLOCK)[:, None] + np.arange(len(taps))] = taps
    return block


def _slide_all_axes(blocks: Sequence[np.ndarray], source: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each pass convolves along the first axis and makes it the last, so that all passes read whole rows."""
    for block, length in zip(blocks, shape, strict=True):
        passed = np.empty((*source.shape[1:], length))
        _slide(block, source.reshape(len(source), -1), passed.reshape(-1, length).T)
        source = passed
    return source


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
