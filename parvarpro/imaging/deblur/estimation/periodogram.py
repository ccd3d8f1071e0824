"""The power spectrum of a window of the data, averaged over rings or over their sectors."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from parvarpro.problem.lam_rules.base import TINY

# The share of each side over which the taper rises.
_TAPER = 0.15
# So many waves across the window are too close to its mean to count.
_LOWEST_WAVES = 2.4
# Rings are this share of their radius apart, up to the even spacing that is asked for.
_RING_SHARE = 0.1
# No instrument is cleaner than this share of the highest power; what is left there is rounding and the taper's leak.
_FLOOR = 1e-14


def ramp(length: int, rise: float = _TAPER) -> np.ndarray:
    """The taper along one axis."""
    position = (np.arange(length) + 0.5) / length
    return np.sin(np.pi / 2 * np.minimum(np.minimum(position, 1 - position) / rise, 1)) ** 2


class Bins(NamedTuple):
    """For each bin: the mean power, how many independent real coefficients it holds, and where it lies."""

    power: np.ndarray
    counts: np.ndarray
    radius: np.ndarray
    #: A row for each coordinate, in radians a pixel. Rings have none.
    frequencies: np.ndarray

    def where(self, is_kept: np.ndarray) -> "Bins":
        return Bins(*(each[..., is_kept] for each in self))


class Periodogram:
    """`channels` has them first. White noise has its variance as its power."""

    def __init__(self, channels: np.ndarray, rise: float = _TAPER) -> None:
        self.shape = channels.shape[1:]
        taper, axes = math.prod(np.ix_(*(ramp(side, rise) for side in self.shape))), tuple(range(1, channels.ndim))
        means = np.sum(channels * taper, axis=axes, keepdims=True) / np.sum(taper)
        waves = fft.rfftn((channels - means) * taper, axes=axes, norm="ortho")
        self.power = np.mean(waves.real**2 + waves.imag**2, axis=0) / np.mean(taper**2)
        self.power += _FLOOR * self.power.max() + TINY
        self.axes = [2 * np.pi * each for each in (*map(fft.fftfreq, self.shape[:-1]), fft.rfftfreq(self.shape[-1]))]
        self.radius = np.sqrt(sum(each**2 for each in np.ix_(*self.axes)))
        self.lowest = _LOWEST_WAVES * 2 * np.pi / max(self.shape)
        # The taper makes neighbours alike. Channels mostly show one scene, and so count once.
        self._worth = 2 * np.mean(taper**2) ** 2 / np.mean(taper**4)

    def binned(self, labels: np.ndarray, places: Sequence[np.ndarray] = (), highest: float = math.inf) -> Bins:
        is_used = (self.radius >= self.lowest) & (self.radius <= highest)
        labels = np.broadcast_to(labels, is_used.shape)[is_used]
        counts = np.bincount(labels)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.bincount(labels, np.broadcast_to(values, is_used.shape)[is_used])[counts > 0] / counts[counts > 0]

        radius = mean(self.radius)
        means = np.reshape([mean(each) for each in places], (len(places), len(radius)))
        return Bins(mean(self.power), self._worth * counts[counts > 0], radius, means)

    def ring_numbers(self, spacing: float) -> np.ndarray:
        limits = [self.lowest]
        while limits[-1] < self.radius.max():
            limits.append(limits[-1] + min(_RING_SHARE * limits[-1], spacing))
        return np.searchsorted(limits, self.radius, "right")

    def rings(self, spacing: float) -> Bins:
        return self.binned(self.ring_numbers(spacing))

    @cached_property
    def angle(self) -> np.ndarray:
        """Of an image's waves, from 0 to π."""
        return np.arctan2(self.axes[1][None, :], self.axes[0][:, None])

    def sector_numbers(self, spacing: float, count: int) -> np.ndarray:
        """Of an image."""
        return self.ring_numbers(spacing) * count + np.minimum(self.angle * count / np.pi, count - 1).astype(int)
