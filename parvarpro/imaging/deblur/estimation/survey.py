"""What the spectrum of a window tells with few assumptions: the noise, the zeros, and the family of the blur."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parvarpro.imaging.deblur.estimation.directions import Directions, Ellipse
from parvarpro.imaging.deblur.estimation.noise import LEAST_GAIN, Noise, noise_of, noise_under
from parvarpro.imaging.deblur.estimation.periodogram import Periodogram
from parvarpro.imaging.deblur.estimation.window import Window
from parvarpro.imaging.deblur.estimation.zeros import Ripples, disc_of, streak_of
from parvarpro.imaging.kernels import Kernel
from parvarpro.problem.lam_rules.base import TINY

# Zeros are seen if they gain this much log-likelihood, and leave less than this share of the envelope. Where the user
# has named their family, less will do.
_CLEAR_GAIN, _EXPECTED_GAIN, _HIGHEST_FLOOR = 18.0, 7.0, 0.9
# Zeros that are filled in to this share suggest a display curve. It is tried with this power, and must gain this much.
_FILLED, _DISPLAY_GAMMA, _GAMMA_GAIN = 0.03, 2.2, 10.0
# Data whose least value is below minus this share of their largest have no display curve.
_NEGATIVE = 0.05
# A blur is not round if its ratio of widths and the gain pass either pair. Scenes with a strong grain come close.
_ELONGATED = ((1.45, 17.0), (1.75, 6.0))
# A Gaussian with white noise that fits with a smaller loss leaves nothing for zeros to explain.
_CLOSE_FIT = 15.0
# The spacing of rings, in radians a pixel, and the factor by which the signal in one must exceed the noise to count.
_RING_SPACING, _CLEAR_OF_NOISE = 0.06, 2.0


class Zeros(NamedTuple):
    """The best ripples of a family, and whether they are those of the data with a display curve undone."""

    ripples: Ripples
    needs_gamma: bool = False

    @property
    def are_seen(self) -> bool:
        return self.ripples.gain > _EXPECTED_GAIN and self.ripples.floor < _HIGHEST_FLOOR

    @property
    def are_clear(self) -> bool:
        return self.are_seen and self.ripples.gain > _CLEAR_GAIN


class Survey:
    """On one rank. With `is_linear`, the data are known to have no display curve."""

    def __init__(self, window: Window, is_linear: bool) -> None:
        self.window, self.ndim, self._is_linear = window, window.channels.ndim - 1, is_linear
        self.periodogram = Periodogram(window.channels)
        #: As found under a Gaussian blur.
        self.noise = noise_of(self.periodogram, window.channels[len(window.channels) // 2])
        self._zeros: dict[str, Zeros] = {}

    @cached_property
    def directions(self) -> Directions:
        return Directions(self.periodogram, self.noise)

    @cached_property
    def ellipse(self) -> Ellipse:
        return self.directions.ellipse()

    @property
    def is_elongated(self) -> bool:
        if self.ndim == 1:
            return False
        ellipse = self.ellipse
        return any(ellipse.longer > ratio * ellipse.shorter and ellipse.gain > gain for ratio, gain in _ELONGATED)

    def passed(self, kernel: Kernel) -> np.ndarray:
        """The share of the power that it passes, at the periodogram's frequencies."""
        down, across = (*self.periodogram.axes, np.zeros(1))[:2]
        return kernel.mean_power((down, across), periodic=True).reshape(self.periodogram.power.shape)

    def noise_under(self, kernel: Kernel) -> Noise:
        passed = self.passed(kernel)
        white, coloured = (noise_under(self.periodogram, passed, self.noise, each) for each in (False, True))
        return coloured if coloured.fit.loss < white.fit.loss - LEAST_GAIN else white

    def rise_under(self, kernel: Kernel) -> float:
        """The factor by which the scene's power would have to rise with the frequency, were this the blur.

        Only rings that stand clear of the noise count. The blur's zeros are bridged, since no real ones are exact.
        """
        periodogram = self.periodogram
        rings = periodogram.binned(periodogram.ring_numbers(_RING_SPACING), [self.passed(kernel)])
        passed = np.maximum.accumulate(rings.frequencies[0, ::-1])[::-1] + TINY
        signal = np.interp(rings.radius, self.noise.rings.radius, self.noise.fit.parts[0])
        scene = (signal / passed)[signal > _CLEAR_OF_NOISE * self.noise.power(rings.radius)]
        return float(np.max(scene / np.minimum.accumulate(scene), initial=1.0))

    def is_white_under(self, kernel: Kernel) -> bool:
        """Whether this blur's own tails explain what passed for coloured noise under a Gaussian."""
        white = noise_under(self.periodogram, self.passed(kernel), self.noise, is_coloured=False)
        return white.fit.loss < self.noise.fit.loss + LEAST_GAIN

    def zeros(self, family: str, y0: np.ndarray | None = None) -> Zeros:
        """Of "defocus" or "motion"."""
        if family not in self._zeros:
            found = Zeros(self._ripples(family, y0))
            if found.ripples.floor > _FILLED and self._in_light is not None:
                other = Zeros(self._in_light._ripples(family, y0), needs_gamma=True)
                found = other if other.are_clear and other.ripples.gain > found.ripples.gain + _GAMMA_GAIN else found
            self._zeros[family] = found
        return self._zeros[family]

    def has_zeros(self, family: str) -> bool:
        """A quick look, for data that are taken to have none."""
        fits = not self.noise.is_coloured and self.noise.fit.loss < _CLOSE_FIT
        return not fits and (self._zeros.get(family) or Zeros(self._ripples(family, None))).are_clear

    def _ripples(self, family: str, y0: np.ndarray | None) -> Ripples:
        if family == "motion" and self.ndim == 2:
            return streak_of(self.periodogram, self.noise, self.ellipse, y0)
        return disc_of(self.periodogram, self.noise, None if y0 is None else y0[0] / (2 if family == "motion" else 1))

    @cached_property
    def _in_light(self) -> "Survey | None":
        channels = self.window.channels
        if self._is_linear or self.ndim == 1 or channels.min() < -_NEGATIVE * channels.max():
            return None
        return Survey(Window(np.maximum(channels, 0) ** _DISPLAY_GAMMA, None), is_linear=True)

    def likeliest_family(self) -> tuple[str, str]:
        """Its name, and the reason. In a signal, defocus and motion are the same."""
        zeros = {family: self.zeros(family) for family in ("defocus", "motion")[2 - self.ndim :]}
        gains = ", ".join(f"{max(each.ripples.gain, 0):.0f} for {family}" for family, each in zeros.items())
        evidence = f"(the log-likelihood gained over a smooth spectrum is {gains})"
        if clear := [family for family, each in zeros.items() if each.are_clear]:
            return max(clear, key=lambda family: zeros[family].ripples.gain), f"the spectrum has its zeros {evidence}"
        if self.is_elongated:
            ratio = math.floor(10 * self.ellipse.longer / self.ellipse.shorter) / 10
            reason = f"the blur is {ratio} times as long as it is wide, and the spectrum shows no zeros {evidence}"
            return "anisotropic-gaussian", reason
        return "gaussian", f"the spectrum shows no zeros {evidence}"
