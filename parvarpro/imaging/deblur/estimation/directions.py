"""How an image's spectrum depends on the direction.

A scene's preferred directions are much the same at all frequencies, while those of a blur change with the frequency.
"""

import math
from typing import NamedTuple

import numpy as np

from parvarpro.imaging.deblur.estimation.flexible import (
    SOFTNESS,
    Part,
    Term,
    fitted,
    grain_terms,
    noise_terms,
    scene_terms,
)
from parvarpro.imaging.deblur.estimation.noise import Noise
from parvarpro.imaging.deblur.estimation.periodogram import Periodogram

# The sectors of a half turn, the rings' spacing as a share of the noise's crossing, and how far they reach beyond it.
_SECTORS, _SPACING, _BEYOND_CROSSING = 16, 0.08, 1.5
# A bin is judged if the scene has this share of its power, and it holds so many coefficients.
_CLEAR, _LEAST_COUNT = 0.6, 3
# The variance of a bin's mean log power is this over its count; a scene's roughness adds the second.
_LOG_VARIANCE, _ROUGHNESS = np.pi**2 / 3, 0.05
# So many bins for each level that is fitted are needed for a verdict.
_LEAST_BINS_A_LEVEL = 1.5


class Ellipse(NamedTuple):
    """The Gaussian that fits best, with the scene's softness."""

    longer: float
    shorter: float
    angle: float
    #: The log-likelihood gained over a round one.
    gain: float


class Directions:
    """The periodogram in sectors of rings."""

    def __init__(self, periodogram: Periodogram, noise: Noise) -> None:
        self._periodogram, self._noise = periodogram, noise
        self._highest = min(max(_BEYOND_CROSSING * noise.crossing, 4 * periodogram.lowest), np.pi)
        self._labels = periodogram.sector_numbers(max(_SPACING * noise.crossing, periodogram.lowest / 4), _SECTORS)

    def ellipse(self) -> Ellipse:
        bins, noise = self._periodogram.binned(self._labels, [self._periodogram.angle], self._highest), self._noise
        radius, angle, doubt = bins.radius, bins.frequencies[0], max(noise.width, 1.0) ** 2
        blur = [Term(wave.__name__, -(radius**2) * wave(2 * angle), 0.0, doubt) for wave in (np.cos, np.sin)]
        signal = [*scene_terms(radius, 2), *grain_terms(angle), Term("blur", -(radius**2), 0.0, 100 * doubt)]
        floor = Part(noise_terms(radius, noise.is_coloured))
        circle = fitted(bins, [Part(signal), floor], [noise.fit.coefficients])[0]
        fit = fitted(bins, [Part([*signal, *blur]), floor], [circle.coefficients])[0]
        mean, cosine, sine = (fit.coefficients[name] for name in ("blur", "cos", "sin"))
        longer, shorter = (math.sqrt(max(mean + sign * math.hypot(cosine, sine), SOFTNESS[0])) for sign in (1, -1))
        return Ellipse(longer, shorter, math.atan2(sine, cosine) / 2, circle.loss - fit.loss)

    def misfit(self, passed: np.ndarray | None = None) -> float:
        """The log power's scatter, beyond chance, about the blur, a level for each ring and a line for each sector.

        `passed` is the share of the power that the blur passes at the periodogram's frequencies, unless it is round.
        Means of logarithms are used, which the lone peaks of a regular pattern hardly move.
        """
        periodogram, labels = self._periodogram, self._labels
        places = [np.log(periodogram.power) + np.euler_gamma, labels, *(() if passed is None else [np.log(passed)])]
        bins = periodogram.binned(labels, places, self._highest)
        shares = 1 - self._noise.power(bins.radius) / np.exp(bins.frequencies[0])
        is_clear = (shares > _CLEAR) & (bins.counts > _LEAST_COUNT)
        bins, shares = bins.where(is_clear), shares[is_clear]
        logs, numbers, *blur = bins.frequencies
        scene, variances = logs + np.log(shares) - sum(blur), _LOG_VARIANCE / bins.counts / shares**2
        rings, sectors = (each[:, None] == np.unique(each) for each in np.divmod(numbers.round(), _SECTORS))
        levels = np.hstack([rings, sectors, sectors * np.log(bins.radius)[:, None]])
        if len(scene) <= _LEAST_BINS_A_LEVEL * levels.shape[1]:
            return 0.0
        weights = 1 / (variances + _ROUGHNESS)
        weighted = levels.T * weights
        left = scene - levels @ np.linalg.solve(weighted @ levels + 1e-6 * np.eye(len(weighted)), weighted @ scene)
        squares = left**2 * len(scene) / (len(scene) - levels.shape[1])
        return math.sqrt(max(np.average(squares - variances, weights=weights), 0.0))
