"""The blur of a volume, from the likelihood of its binned cosine spectrum.

A stack may show beads, filaments or solid bodies, and its planes need not lie as close as its pixels. So unlike that of
a photograph, the scene's spectrum is learnt. With the symbol d = 4 sin²(ω/2) of each axis's differences, it is

    (stretch d₁ + d₂ + d₃ + knee²)^(−slope/2)    for round things, or
    Π (1 − E cos(ω size)) / d                    for boxes and layers, whose sizes scatter about a mean.

Where the scene runs on past a face, the cosine transform sees a kink. A slope s at the end of n samples adds the power
(2/n) s² cos²(ω/2) / d², and the variance of s follows from the model. A share of that is fitted too: it is near 0 for a
scene that is mirrored or dark at its faces, and near 1 for one that is cut. That is too rough for the blur, which is
then fitted to the data tapered towards the faces, with the model's spectrum smeared as the taper smears theirs.

The likelihood is that of Whittle (1953), "Estimation and information in stationary time series".
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from parvarpro.errors import ModelError
from parvarpro.imaging.deblur.estimation.volume.spectrum import Spectrum
from parvarpro.imaging.psf.base import Psf
from parvarpro.problem.lam_rules.base import TINY

# The factors by which each parameter is tried again.
_FACTORS = (0.55, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0)
# The ranges of the logarithms of the signal's power over the noise's, and of the share of kinks; and guesses of that.
_LOG_CONTRASTS, _LOG_KINKS, _KINK_GUESSES = (-12.0, 30.0), (-12.0, 2.0), (-5.0, 0.0)
# The ranges of a round scene's log knee, slope and log stretch. Solid bodies have the slope 4, and beads 0.
_LOG_KNEES, _SLOPES, _LOG_STRETCHES = (-4.0, 1.1), (0.0, 5.0), (-3.0, 3.0)
# Those of the logarithms of the boxes' size and of its relative scatter; the sizes tried; and the share of odd sizes.
_LOG_SIZES, _LOG_SCATTERS, _SIZE_GUESSES, _ODD_BOXES = (1.0, 5.0), (-3.0, 0.0), np.arange(1.3, 3.0, 0.1), 0.02
# A scene is no Gaussian field, so its spectrum scatters this much more.
_SCATTER = 2.5
# Its law adds this relative error to any width, and the second over the fourth root of the contrast.
_SCENE_DOUBT, _FAINT_DOUBT = 0.06, 0.2
# The step of the differences for Fisher's information, and the minimizer's tolerances for the likelihood of one voxel.
_STEP, _TOLERANCES = 1e-4, {"ftol": 1e-9, "gtol": 1e-6}

Axes = Sequence[np.ndarray]


def _round(d: Axes, log_knee: float, slope: float, log_stretch: float = 0.0) -> np.ndarray:
    return (math.exp(log_stretch) * d[0] + d[1] + d[2] + math.exp(2 * log_knee)) ** (-slope / 2)


def _boxes(d: Axes, log_depth: float, log_width: float, log_scatter: float) -> np.ndarray:
    power, order = np.ones(()), math.exp(-2 * log_scatter)
    for each, size in zip(d, np.exp([log_depth, log_width, log_width]), strict=True):
        squares = np.maximum(each, _STEP**2)
        phase = 2 * size * np.arcsin(np.sqrt(squares) / 2)
        # The characteristic function of sizes with a gamma distribution.
        cosine = ((1 - 1j * phase / order) ** -order).real
        power = power * (1 - cosine + _ODD_BOXES * phase**2 / (1 + phase**2)) / squares
    return power


class Scene(NamedTuple):
    power: Callable[..., np.ndarray]
    start: tuple[float, ...]
    bounds: tuple[tuple[float, float], ...]
    #: How many of its first parameters are sizes, in which the likelihood has many maxima.
    sizes: int = 0


ROUND = Scene(_round, (-1.5, 3.0, 0.0), (_LOG_KNEES, _SLOPES, _LOG_STRETCHES))
BOXES = Scene(_boxes, (2.5, 2.5, -1.0), (_LOG_SIZES, _LOG_SIZES, _LOG_SCATTERS), sizes=2)
# That of the penalty "power-law".
ISOTROPIC = Scene(_round, (-1.5, 3.0), (_LOG_KNEES, _SLOPES))


class Fit:
    """A point holds the logarithms of the contrast and of the share of kinks, the scene's parameters, and y."""

    def __init__(self, spectrum: Spectrum, psf: Psf, scene: Scene, guesses: list[np.ndarray], holds_y: bool) -> None:
        self._spectrum, self._psf, self._scene, self._first = spectrum, psf, scene, 2 + len(scene.start)
        self._is_scale = np.array([each.is_scale for each in psf.parameters], dtype=bool)
        self._units = np.where(self._is_scale | (guesses[0] == 0), 1.0, np.abs(guesses[0]))
        self._blurs: dict[bytes, np.ndarray] = {}
        ends = (guesses[0], guesses[0]) if holds_y else (psf.lower, psf.upper)
        self._bounds = np.array(
            [_LOG_CONTRASTS, _LOG_KINKS, *scene.bounds, *zip(*map(self._packed, ends), strict=True)]
        )
        quietest = np.quantile((spectrum.power / spectrum.colour / spectrum.counts.clip(1))[spectrum.counts > 0], 0.1)
        contrast = math.log(max(spectrum.power.sum() / spectrum.total / max(quietest, TINY), 1.0))
        starts = ([contrast, kink, *scene.start, *self._packed(y)] for y in guesses for kink in _KINK_GUESSES)
        self.point = self._descended(self._best(starts))
        for _ in range(scene.sizes):
            if (other := self._rescanned()) is not None:
                self.point = self._best([self.point, self._descended(other)])

    @property
    def loss(self) -> float:
        """The negative log-likelihood of all voxels."""
        return self._spectrum.total * self.value(self.point)

    @property
    def kink_evidence(self) -> float:
        """The log-likelihood gained over a scene that is mirrored at the faces."""
        return self._spectrum.total * self.value(np.array([self.point[0], _LOG_KINKS[0], *self.point[2:]])) - self.loss

    def _packed(self, y: np.ndarray) -> np.ndarray:
        return np.where(self._is_scale, np.log(np.where(self._is_scale, y, 1.0)), y / self._units)

    def y(self, point: np.ndarray) -> np.ndarray:
        own = point[self._first :]
        y = np.where(self._is_scale, np.exp(own * self._is_scale), own * self._units)
        return np.clip(y, self._psf.lower, self._psf.upper)

    def _signal(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """The blurred scene's power, and the factor that puts it in units of the noise's."""
        spectrum, y = self._spectrum, self.y(point)
        if y.tobytes() not in self._blurs:
            kernel = self._psf.kernels(y, derivatives=False)[0]
            self._blurs[y.tobytes()] = kernel.mean_power(spectrum.frequencies, False).reshape(spectrum.power.shape)
        signal = self._blurs[y.tobytes()] * self._scene.power(spectrum.differences, *point[2 : self._first])
        return signal, math.exp(point[0]) * spectrum.total / max(np.vdot(spectrum.counts, signal), TINY)

    def variances(self, point: np.ndarray) -> np.ndarray:
        """In units of the noise's, at low frequencies."""
        spectrum, (signal, factor) = self._spectrum, self._signal(point)
        if spectrum.smearing:
            for shares in spectrum.smearing:
                signal = np.tensordot(signal, shares, (0, 1))
            return spectrum.colour + factor * signal
        total = signal.copy()
        for axis, (d, share) in enumerate(zip(spectrum.differences, spectrum.shares, strict=True)):
            slopes = (signal * (d * share)).sum(axis, keepdims=True)
            # The formula holds above the band of the signal, and is levelled off within it.
            band = slopes.sum() / max((signal * share).sum(), TINY) + _STEP**2
            total += math.exp(point[1]) * (4 - d) / spectrum.lengths[axis] / (d + band) ** 2 * slopes
        return spectrum.colour + factor * total

    def noise_variance(self, variances: np.ndarray) -> float:
        return max(np.sum(self._spectrum.power / variances) / self._spectrum.total, TINY)

    def value(self, point: np.ndarray) -> float:
        """The negative log-likelihood of one voxel, with the noise at its best."""
        try:
            variances = self.variances(point)
        except ModelError:
            return math.inf
        logs = np.vdot(self._spectrum.counts, np.log(variances)) / self._spectrum.total
        return 0.5 * (math.log(self.noise_variance(variances)) + logs)

    def _best(self, points: Iterable[Sequence[float] | np.ndarray]) -> np.ndarray:
        return min((np.clip(point, *self._bounds.T) for point in points), key=self.value)

    def _descended(self, point: np.ndarray) -> np.ndarray:
        return minimize(self.value, point, method="L-BFGS-B", bounds=self._bounds, options=_TOLERANCES).x

    def _rescanned(self) -> np.ndarray | None:
        """A better point with boxes of another size, for whose first notch the blur may have stood in."""
        best, count = self.point, len(self._units)
        for size in range(self._scene.sizes):
            trials = []
            for guess, factor in itertools.product(_SIZE_GUESSES, _FACTORS if count else [1.0]):
                trials.append(trial := best.copy())
                trial[2 + size] = guess
                if count:
                    trial[self._first + min(size, count - 1)] += math.log(factor)
            best = self._best([best, *trials])
        return None if np.array_equal(best, self.point) else best

    def covariance(self) -> np.ndarray:
        """That of y, from Fisher's information, with the ranges of the other parameters as their priors."""
        point, counts = self.point, self._spectrum.efficiency * self._spectrum.counts.ravel()
        steps = np.diag(np.where(point + _STEP > self._bounds[:, 1], -_STEP, _STEP))
        logs = np.log([self.variances(point + step).ravel() for step in (0.0, *steps)])
        slopes = (logs[1:] - logs[0]) / steps.sum(axis=1)[:, None]
        slopes -= np.average(slopes, axis=1, weights=counts)[:, None]
        ranges = np.minimum(np.ptp(self._bounds, axis=1), np.ptp(_LOG_CONTRASTS))
        information = (slopes * counts) @ slopes.T / (2 * _SCATTER**2) + np.diag(ranges**-2.0)
        doubt = math.hypot(_SCENE_DOUBT, _FAINT_DOUBT * math.exp(-point[0] / 4))
        own = np.linalg.inv(information)[self._first :, self._first :] + doubt**2 * np.eye(len(self._units))
        units = np.where(self._is_scale, self.y(point), self._units)
        return own * np.outer(units, units)

    def lam(self) -> float:
        """That with which the penalty is the reciprocal of the scene's power."""
        return self._signal(self.point)[1] ** -0.5
