"""Defocus and motion, from the zeros of their spectra.

A disc of radius r passes (2 J₁(x)/x)² of the power, with x = |ω| r, and a streak of length L passes (sin x / x)², with
x = ω·direction L/2. A scene has no such ripples, so they decide even if the scene's spectrum is left free: Cannon
(1976), "Blind deconvolution of spatially invariant image blurs with phase". A real lens, and a display curve, fill the
zeros in. So the model has a floor that follows the ripples' envelope.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.special import j1

from parvarpro.imaging.deblur.estimation.directions import Ellipse
from parvarpro.imaging.deblur.estimation.flexible import (
    SOFTNESS,
    Fit,
    Part,
    Term,
    fitted,
    grain_terms,
    log_power,
    noise_terms,
    scene_terms,
)
from parvarpro.imaging.deblur.estimation.noise import Noise
from parvarpro.imaging.deblur.estimation.periodogram import Bins, Periodogram

# The first scan's steps in the log of the size, and the factors of the fine scan.
_STEP, _FINE = 0.04, np.exp(np.linspace(-0.06, 0.06, 13))
# Half sizes run from that whose first zero the pixels still show to this share of the window.
_LEAST_RADIUS, _LEAST_HALF_LENGTH, _LARGEST_SHARE = 1.3, 1.2, 1 / 8
# The log of the floor, and its slope, with the doubts about them.
_FLOOR, _FLOOR_SLOPE = (-3.5, 2.0), (0.0, 0.7)
# Bins are at most this wide, and so many fit between two zeros.
_WIDEST_BIN, _BINS_A_RIPPLE = 0.04, 6
# Ripples are sought up to this multiple of the frequency where the noise takes over, and over so many at most.
_BEYOND_CROSSING, _MOST_RIPPLES = 2.5, 20
# A streak's bins end at these shares of the highest frequency, across it.
_ACROSS = np.array([-0.55, -0.25, -0.08, 0.08, 0.25, 0.55])
# So many dips of the cepstrum are tried as a streak, at these factors of their distance.
_DIPS, _NEAR_A_DIP = 3, np.array([0.5, 0.88, 0.94, 0.98, 1.0, 1.02, 1.06, 1.12])
# The turns of a streak that the fine scan tries, as the pixels by which they move its ends.
_TURNS = np.linspace(-0.5, 0.5, 11)
# The factors of an ellipse's length that are tried. Its fit ends at the first zero, or runs on over the ripples.
_NEAR_AN_ELLIPSE = np.exp(np.arange(-0.5, 1.1, 0.07))
# A search from a given start stays within this factor of it.
_NEAR = 2.0
# Sizes within this of the best, in the log, belong to its peak.
_SAME_PEAK = 0.13
# Neighbouring bins are alike, which makes the likelihood about this much too sharp.
_OVERCONFIDENCE = 2.0

#: The share of the power that passes at x, and its envelope.
Transfer = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Ripples(NamedTuple):
    """The blur whose zeros fit best."""

    #: Half its extent, in pixels, and the deviation of its log.
    half: float
    doubt: float
    #: The log-likelihood gained over the best smooth spectrum.
    gain: float
    #: The share of the envelope that is left in the first zero.
    floor: float
    angle: float = 0.0
    angle_doubt: float = 0.0


def _disc(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (2 * j1(x) / x) ** 2, (1 + x**2 / 2) ** -1.5


def _box(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.sinc(x / np.pi) ** 2, 1 / (1 + x**2)


class _Scan:
    """Fits of one set of bins. `scene` are the terms of the scene's spectrum."""

    def __init__(self, bins: Bins, scene: list[Term], transfer: Transfer, noise: Noise) -> None:
        self._bins, self._transfer, self._noise = bins, transfer, noise
        self._scene, self._noise_terms = scene, noise_terms(bins.radius, noise.is_coloured)
        self._softness = Term("softness", -(bins.radius**2), *SOFTNESS)
        self._pivot = noise.crossing / 2
        place = np.log(bins.radius / self._pivot)
        self._floor = [Term("floor", np.ones_like(place), *_FLOOR), Term("floor slope", place, *_FLOOR_SLOPE)]

    def _starts(self, terms: list[Term], passed: np.ndarray) -> list[dict[str, float]]:
        known = {name: value for name, value in self._noise.fit.coefficients.items() if name[:5] in ("noise", "colou")}
        scene = log_power(terms, {term.name: term.mean for term in terms})
        is_clear = self._bins.radius <= max(self._noise.crossing, self._bins.radius.min())
        levels = np.median((np.log(self._bins.power / passed) - scene)[:, is_clear], axis=1)
        return [{**known, "scene": level} for level in levels]

    def rippled(self, x: np.ndarray) -> list[Fit]:
        """One fit for each row of x."""
        passed, envelope = self._transfer(x)
        scene = [*self._scene, self._softness]
        parts = [Part(scene, np.log(passed + 1e-12)), Part([*scene, *self._floor], np.log(envelope))]
        starts = self._starts(scene, passed + 0.1 * envelope)
        return fitted(self._bins, [*parts, Part(self._noise_terms)], starts)

    def _smooth_loss(self, half: float, frequency: np.ndarray, near: Fit) -> float:
        """Of the best spectrum without zeros: the envelope, with a floor, or a Gaussian."""
        log_envelope, noise = np.log(self._transfer(half * frequency)[1]), Part(self._noise_terms)
        scene = [
            *self._scene,
            Term("blur", -(self._bins.radius**2), 0.0, 1e4),
            Term("along", -(frequency**2), 0.0, half**2),
        ]
        parts = [Part(scene, log_envelope), Part([*self._scene, self._softness, *self._floor], log_envelope), noise]
        starts = [near.coefficients | {"blur": blur} for blur in (SOFTNESS[0], half**2 / 8)]
        fits = fitted(self._bins, parts, starts) + fitted(
            self._bins, [Part(scene), noise], [self._noise.fit.coefficients]
        )
        return min(fit.loss for fit in fits)

    def ripples(self, halves: np.ndarray, frequency: np.ndarray) -> Ripples:
        """The best of these half sizes."""
        fits = self.rippled(np.outer(halves, frequency))
        losses = np.array([fit.loss for fit in fits])
        best, peak = fits[np.argmin(losses)], math.log(halves[np.argmin(losses)])
        is_near = np.abs(np.log(halves) - peak) < _SAME_PEAK
        centre = _moments(np.log(halves[is_near]), list(itertools.compress(fits, is_near)))[0]
        mean, deviation = _moments(np.log(halves), fits)
        half, found = math.exp(centre), best.coefficients
        floor = math.exp(found["floor"] + found["floor slope"] * math.log(np.pi / half / self._pivot))
        gain = self._smooth_loss(half, frequency, best) - best.loss
        return Ripples(half, math.hypot(deviation, mean - centre), gain, floor)


def _moments(values: np.ndarray, fits: list[Fit]) -> tuple[float, float]:
    """The mean and the deviation of a scanned value under the likelihood."""
    losses = np.array([fit.loss for fit in fits])
    shares = np.exp((losses.min() - losses) / _OVERCONFIDENCE)
    mean = np.average(values, weights=shares)
    return float(mean), math.sqrt(np.average((values - mean) ** 2, weights=shares))


def disc_of(periodogram: Periodogram, noise: Noise, near: float | None = None) -> Ripples:
    """`near` is a radius to search about. In a signal, a disc and a streak are both a box."""
    ndim = len(periodogram.shape)
    transfer, least = (_box, _LEAST_HALF_LENGTH) if ndim == 1 else (_disc, _LEAST_RADIUS)
    # A blur takes its toll long before its first zero, so the noise's crossing bounds its size.
    most = max(min(_LARGEST_SHARE * min(periodogram.shape), _MOST_RIPPLES * np.pi / noise.crossing), 2 * least)
    least = min(max(least, 1 / noise.crossing), most / 2)
    if near is not None:
        least, most = near / _NEAR, near * _NEAR
    bins = periodogram.rings(min(_WIDEST_BIN, 2 * np.pi / most / _BINS_A_RIPPLE))
    bins = bins.where(bins.radius <= max(_BEYOND_CROSSING * noise.crossing, bins.radius[:8].max()))
    scan = _Scan(bins, scene_terms(bins.radius, ndim), transfer, noise)
    halves = np.exp(np.arange(math.log(least), math.log(most), _STEP))
    coarse = scan.ripples(halves, bins.radius)
    fine = scan.ripples(coarse.half * _FINE, bins.radius)
    return fine._replace(doubt=coarse.doubt) if coarse.doubt > _STEP else fine


def streak_of(periodogram: Periodogram, noise: Noise, ellipse: Ellipse, near: np.ndarray | None = None) -> Ripples:
    """Of an image. A long streak shows in the cepstrum, and a short one as an ellipse.

    `near` is a length and an angle to search about.
    """
    tries = [(length / 2 * _NEAR_A_DIP, angle) for length, angle in _dips(periodogram, noise)]
    tries.append((np.maximum(math.sqrt(3) * ellipse.longer * _NEAR_AN_ELLIPSE, _LEAST_HALF_LENGTH), ellipse.angle))
    if near is not None:
        tries = [(halves, angle) for halves, angle in tries if 1 / _NEAR < 2 * np.median(halves) / near[0] < _NEAR]
        tries.append((near[0] / 2 * np.exp(np.arange(-math.log(_NEAR), math.log(_NEAR), _STEP)), near[1]))
    found = [_Streaks(periodogram, noise, halves.max(), angle).scanned(halves) for halves, angle in tries]
    best = max(found, key=lambda ripples: ripples.gain)
    for _ in range(2):
        best = _Streaks(periodogram, noise, best.half, best.angle).turned(best.half)
    return best


class _Streaks:
    """Streaks of up to this half length, near this direction. The bins are narrow along it, and wide across."""

    def __init__(self, periodogram: Periodogram, noise: Noise, half: float, angle: float) -> None:
        (down, across), cosine, sine = np.ix_(*periodogram.axes), math.cos(angle), math.sin(angle)
        along, beside = cosine * down + sine * across, cosine * across - sine * down
        highest = min(_BEYOND_CROSSING * noise.crossing, np.pi, _MOST_RIPPLES * np.pi / half / 2)
        highest, spacing = max(highest, 4 * periodogram.lowest), min(2 * _WIDEST_BIN, np.pi / half / _BINS_A_RIPPLE)
        # A wave and its opposite are the same.
        along, beside = np.abs(along), beside * np.where(along < 0, -1, 1)
        labels = (along / spacing).astype(int) * (len(_ACROSS) + 1) + np.searchsorted(_ACROSS * highest, beside)
        bins = periodogram.binned(labels, (along, beside), highest)
        self._angle, (self._along, self._beside) = angle, bins.frequencies
        scene = [*scene_terms(bins.radius, 2), *grain_terms(np.arctan2(self._beside, self._along))]
        self._scan = _Scan(bins, scene, _box, noise)

    def scanned(self, halves: np.ndarray) -> Ripples:
        return self._scan.ripples(halves, self._along)._replace(angle=self._angle)

    def turned(self, half: float) -> Ripples:
        turns = _TURNS / half
        alongs = np.outer(np.cos(turns), self._along) + np.outer(np.sin(turns), self._beside)
        turn, doubt = _moments(turns, self._scan.rippled(half * alongs))
        found = self._scan.ripples(half * _FINE, math.cos(turn) * self._along + math.sin(turn) * self._beside)
        return found._replace(angle=self._angle + turn, angle_doubt=math.hypot(doubt, (turns[1] - turns[0]) / 3))


def _dips(periodogram: Periodogram, noise: Noise) -> list[tuple[float, float]]:
    """The distances and directions of the cepstrum's deepest dips. A streak leaves one as far out as it is long."""
    rings = noise.rings
    expected = np.interp(periodogram.radius, rings.radius, rings.power)
    # Where noise prevails there are no ripples to see, but a streak lets some of the scene through far beyond that.
    seen = 1 / (1 + (periodogram.radius / (1.3 * noise.crossing)) ** 4)
    floor = noise.power(rings.radius).max()
    ripples = np.log((periodogram.power + floor) / (expected + floor))
    shape = tuple(2 * n for n in periodogram.shape)
    ripples = (ripples - np.average(ripples, weights=seen)) * seen * (periodogram.radius > periodogram.lowest)
    rows = len(ripples) // 2
    padded = np.vstack([ripples[:rows], np.zeros_like(ripples), ripples[rows:]])
    reach = max(int(min(shape) * 2 * _LARGEST_SHARE), 12)
    steps = np.arange(-reach, reach + 1)
    cepstrum = fft.irfft2(padded, shape)[np.ix_(steps, steps)]
    distance = np.hypot.outer(steps, steps) / 2
    # The envelope's own dip is near the centre, and deep.
    depth = -cepstrum * np.minimum(distance / 8, 1)
    is_dip = (depth == ndimage.maximum_filter(depth, 5)) & (distance >= 2 * _LEAST_HALF_LENGTH) & (steps >= 0)
    is_dip[[0, -1]] = is_dip[:, -1] = is_dip[:reach, reach] = False
    dips = []
    for row, column in np.argwhere(is_dip)[np.argsort(-depth[is_dip], kind="stable")[:_DIPS]]:
        lines = cepstrum[row - 1 : row + 2, column], cepstrum[row, column - 1 : column + 2]
        shifts = [(a - c) / max(2 * (a - 2 * b + c), abs(a - c), 1e-300) for a, b, c in lines]
        down, across = (steps[[row, column]] + shifts) / 2
        dips.append((math.hypot(down, across), math.atan2(across, down)))
    return dips or [(4 * _LEAST_HALF_LENGTH, 0.0)]
