"""The noise's spectrum.

JPEG, demosaicing and resampling weaken the noise's high frequencies. Taken for white, such noise passes for a sharp
scene under a narrow blur. So the rings of the spectrum are fitted twice: as a blurred scene plus white noise, and plus
noise with a smooth spectrum of its own.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from parvarpro.imaging.deblur.estimation.flexible import (
    FREE,
    SOFTNESS,
    Fit,
    Part,
    Term,
    fitted,
    log_power,
    noise_terms,
    scene_terms,
)
from parvarpro.imaging.deblur.estimation.periodogram import Bins, Periodogram
from parvarpro.linalg.transform import Transform
from parvarpro.problem.lam_rules.base import TINY

# The spacing of the rings, in radians a pixel.
_SPACING = 0.06
# The fits start from blurs of these σ, up to this share of the data's length.
_STARTS, _WIDEST_START = (0.7, 1.2, 2.0, 3.5, 6.0, 11.0, 20.0, 40.0, 80.0, 160.0), 1 / 12
#: Colour must gain this much log-likelihood.
LEAST_GAIN = 12.0
# A sharp scene can pass for a wide blur plus coloured noise, too. A true blur takes this much from the log power before
# the noise takes over.
_LEAST_CLIFF = 2.0
# And true noise is spread evenly, with a kurtosis near 3, or else, like JPEG's, has less than this share of the
# variance.
_EVEN_KURTOSIS, _FAINT_SHARE = 4.0, 0.05
# The band in which that is measured, as multiples of the crossing, and the share of each side that is left out.
_NOISE_BAND, _BORDER = (1.2, 1.45, 1.75, 2.0), 1 / 32


@dataclass(frozen=True)
class Noise:
    """Its spectrum, and the smooth model of the data that goes with it."""

    is_coloured: bool
    rings: Bins
    fit: Fit
    #: That of coloured noise in an image.
    kurtosis: float = 3.0

    def power(self, radius: np.ndarray) -> np.ndarray:
        logs = log_power(noise_terms(self.rings.radius, self.is_coloured), self.fit.coefficients)
        return np.exp(np.interp(radius, self.rings.radius, logs))

    @property
    def crossing(self) -> float:
        """The frequency from which the noise outweighs the scene."""
        signal, noise = self.fit.parts
        return float(self.rings.radius[np.flatnonzero(signal > noise).max(initial=0)])

    @property
    def level(self) -> float:
        """The variance of the white noise that would hide as much of the scene."""
        return float(self.power(np.array([self.crossing]))[0])

    @property
    def variance(self) -> float:
        return float(np.average(self.fit.parts[1], weights=self.rings.counts))

    @property
    def width(self) -> float:
        """The σ of the fitted Gaussian, which includes the scene's softness."""
        return math.sqrt(max(self.fit.coefficients["blur"], 0.0))

    def buried(self, data: np.ndarray, transform: Transform, unit: float) -> np.ndarray:
        """The data with the power that white noise would add to make up for the colour. Their phases stay.

        `unit` is the power in `data` of what has the power one here.
        """
        down, across = transform.frequencies
        radius = np.hypot(down[:, None], across)
        lacking = unit * np.maximum(self.level - self.power(radius), 0) * (radius > self.crossing)
        waves = transform.forward(data)
        sizes = np.abs(waves)
        phases = np.divide(waves, sizes, out=np.ones_like(waves), where=sizes > 0)
        return transform.backward(phases * np.sqrt(sizes**2 + lacking))


def noise_of(periodogram: Periodogram, channel: np.ndarray) -> Noise:
    """Under an unknown Gaussian blur. `channel` is one of those of the periodogram."""
    rings = periodogram.rings(_SPACING)
    white, coloured = (_under_gaussian(rings, periodogram.shape, is_coloured) for is_coloured in (False, True))
    if coloured.fit.loss > white.fit.loss - LEAST_GAIN or (coloured.width * coloured.crossing) ** 2 < _LEAST_CLIFF:
        return white
    if channel.ndim == 2:
        coloured = replace(coloured, kurtosis=_kurtosis(channel, coloured.crossing))
    is_detail = coloured.kurtosis > _EVEN_KURTOSIS and coloured.level > _FAINT_SHARE * channel.var()
    return white if is_detail else coloured


def noise_under(periodogram: Periodogram, passed: np.ndarray, guess: Noise, is_coloured: bool) -> Noise:
    """Under the blur that passes this share of the power at the periodogram's frequencies."""
    rings = periodogram.binned(periodogram.ring_numbers(_SPACING), [passed])
    radius, offsets = rings.radius, np.log(rings.frequencies[0] + TINY)
    signal = [*scene_terms(radius, len(periodogram.shape)), Term("blur", -(radius**2), *SOFTNESS)]
    scene = np.median((np.log(rings.power) - offsets - signal[1].column * signal[1].mean)[radius <= guess.crossing])
    starts = [{"scene": scene, "noise": math.log(level)} for level in (guess.level, np.median(rings.power[-8:]))]
    fits = fitted(rings, [Part(signal, offsets), Part(noise_terms(radius, is_coloured))], starts)
    return Noise(is_coloured, rings, min(fits, key=lambda fit: fit.loss))


def _under_gaussian(rings: Bins, shape: tuple[int, ...], is_coloured: bool) -> Noise:
    radius, logs, starts = rings.radius, np.log(rings.power), []
    signal = [*scene_terms(radius, len(shape)), Term("blur", -(radius**2), 0.0, FREE * max(shape))]
    for sigma in (each for each in _STARTS if each < max(_WIDEST_START * max(shape), 1)):
        # The scene prevails well below the frequency 2/σ, and the noise well above it.
        is_low, is_high = radius <= max(1.5 / sigma, radius[0]), radius >= min(3 / sigma, radius[-3])
        scene = np.median((logs - signal[1].column * signal[1].mean + (sigma * radius) ** 2)[is_low][-10:])
        noise = np.median(logs[is_high][: 8 if is_coloured else None])
        starts.append({"blur": sigma**2, "scene": scene, "noise": noise})
    fits = fitted(rings, [Part(signal), Part(noise_terms(radius, is_coloured))], starts)
    return Noise(is_coloured, rings, min(fits, key=lambda fit: fit.loss))


def _kurtosis(image: np.ndarray, crossing: float) -> float:
    radius = np.hypot(*np.ix_(*(np.pi * np.arange(side) / side for side in image.shape)))
    band = fft.idctn(fft.dctn(image) * np.interp(radius / crossing, _NOISE_BAND, (0, 1, 1, 0)))
    band = band[tuple(slice(cut := math.ceil(_BORDER * side), -cut) for side in image.shape)]
    return float(np.mean((band / (band.std() or 1.0)) ** 4))
