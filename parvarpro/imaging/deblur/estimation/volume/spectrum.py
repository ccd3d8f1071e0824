"""The binned cosine spectrum of a volume, and the colour of its noise."""

import copy
import math

import numpy as np
from scipy.fft import dct

from parvarpro.imaging.deblur.estimation.interface import Observation
from parvarpro.imaging.geometry import data_grid
from parvarpro.linalg.transform import Transform
from parvarpro.problem.lam_rules.base import TINY

# Bins a radian; and more for each factor e, down to the given frequency, since the spectrum is steep there.
_BINS, _BINS_AN_E, _LOWEST_BINNED = 5, 4, 0.1
# The share of each side over which the taper rises.
_TAPER = 0.2
# Above this frequency, a σ over 1.2 leaves only noise. Below this symbol of differences, noise is still white.
_FINE, _COARSE = 2.3, 1.0
# Noise is taken for white if it keeps this share of its power at the highest frequencies.
_WHITE = 0.7
# The order of the differences that single out the finest detail.
_DIFFERENCES = 4


class Spectrum:
    """The data's power, summed in bins along each axis. Making one is collective."""

    def __init__(self, observation: Observation, is_tapered: bool) -> None:
        grid = data_grid(observation.group, observation.shape)
        transform, self.lengths = Transform(grid), grid.shape
        lines = [np.pi * np.arange(length) / length for length in grid.shape]
        bins = [np.unique(_bin(line), return_inverse=True, return_counts=True) for line in lines]
        centres = [np.bincount(places, line) / sizes for line, (_, places, sizes) in zip(lines, bins, strict=True)]
        down, *across = (np.searchsorted(b[0], _bin(w)) for b, w in zip(bins, transform.frequencies, strict=True))
        self.counts = np.einsum("i,j,k", *(sizes.astype(float) for *_, sizes in bins))
        cells = np.ravel_multi_index((down[:, None], *across), self.counts.shape)
        data, tapers = observation.data, [_taper(length) for length in grid.shape]
        #: For each axis, the share of a bin's power that comes from each bin; and the share of the data that counts.
        self.smearing, self.efficiency = [], 1.0
        if is_tapered:
            window = np.einsum("i,j,k", grid.own(tapers[0]), *tapers[1:]).ravel()
            data = window * (data - grid.group.dot(window, data) / grid.group.sum(window.sum()))
            self.smearing = [_smearing(taper, places) for taper, (_, places, _) in zip(tapers, bins, strict=True)]
            self.efficiency = math.prod(np.mean(taper**2) ** 2 / np.mean(taper**4) for taper in tapers)
        power = np.bincount(cells.ravel(), transform.forward(data).ravel() ** 2, self.counts.size)
        self.power = grid.group.sum(power.astype(float)).reshape(self.counts.shape)
        self.squares = self.power.sum()
        self.counts[0, 0, 0] = self.power[0, 0, 0] = 0.0
        self.total = self.counts.sum()
        self.shares = np.ix_(*(sizes / sizes.sum() for *_, sizes in bins))
        self.differences = np.ix_(*(4 * np.sin(each / 2) ** 2 for each in centres))
        self.frequencies = (centres[0], *(each.ravel() for each in np.meshgrid(*centres[1:], indexing="ij")))
        self._are_fine = [each > _FINE for each in centres]
        #: The noise's power in each bin, over that at low frequencies.
        self.colour = np.ones(self.counts.shape)

    def noise_colour(self) -> np.ndarray | None:
        """A product of one profile for each axis, or None if the noise looks white.

        Resampling, registering and smoothing act along each axis. A profile is read where the frequency along another
        axis within the planes is so high that the blur has left only noise.
        """
        profiles = []
        for axis, other in enumerate((2, 2, 1)):
            rest, is_fine = tuple({0, 1, 2} - {axis}), self._are_fine[other]
            power, counts = (each.compress(is_fine, other).sum(rest) for each in (self.power, self.counts))
            profile = power / counts + TINY
            profiles.append(profile / np.average(profile, weights=counts * (self.differences[axis].ravel() < _COARSE)))
        colour = np.einsum("i,j,k", *profiles)
        fine = np.ix_(*self._are_fine)
        return colour if np.average(colour[fine], weights=self.counts[fine]) < _WHITE else None

    def coloured(self, colour: np.ndarray) -> "Spectrum":
        """The same, with noise of this colour."""
        other = copy.copy(self)
        other.colour = colour
        return other


def fine_kurtosis(observation: Observation) -> float:
    """Collective. That of the finest detail within the planes, which is 3 for even noise and more for sharp edges."""
    grid = data_grid(observation.group, observation.shape)
    fine = observation.data.reshape(-1, *grid.shape[1:]) / (grid.group.max_norm(observation.data) or 1.0)
    for axis in (1, 2):
        fine = np.diff(fine, _DIFFERENCES, axis)
    count, squares, fourths = grid.group.sum(np.array([np.sum(fine**k) for k in (0, 2, 4)]))
    return count * fourths / max(squares**2, TINY)


def _taper(length: int) -> np.ndarray:
    places = (np.arange(length) + 0.5) / length
    return np.sin(np.pi / 2 * np.minimum(np.minimum(places, 1 - places) / _TAPER, 1)) ** 2


def _smearing(taper: np.ndarray, bins: np.ndarray) -> np.ndarray:
    cosines, members = dct(np.eye(len(taper)), axis=0, norm="ortho"), np.eye(bins.max() + 1)[bins]
    powers = members.T @ ((cosines * taper) @ cosines.T) ** 2 @ members
    return powers / powers.sum(axis=1, keepdims=True)


def _bin(frequencies: np.ndarray) -> np.ndarray:
    return np.ceil(_BINS * frequencies + _BINS_AN_E * np.arcsinh(frequencies / _LOWEST_BINNED)).astype(int)
