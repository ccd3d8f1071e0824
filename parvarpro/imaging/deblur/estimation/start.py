"""A global search for the blur, λ and the scene's spectrum, on the marginal likelihood of a binned power spectrum.

The scene is modelled as a power law. Photographs and signals get a fixed slope, since a learnt one trades off against
the blur. A knee, below which the spectrum is flat, is learnt; but it is believed in full only when it lies so high that
the scene is plainly a fine texture or a set of spikes, and otherwise held low.

With the power p and the count c of each bin, and the variances v = 1 + |k̂|² / (λ² l) in units of the noise's, the
value is ½ N log(Σ (p/v) / N) + ½ Σ c log v: the likelihood of Whittle (1953), "Estimation and information in stationary
time series", with the noise at its best.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from parvarpro.errors import ModelError
from parvarpro.imaging.kernels import Waves
from parvarpro.imaging.psf.base import Psf
from parvarpro.imaging.symbols import Symbols
from parvarpro.linalg.differences import difference_symbol
from parvarpro.parallel.group import Group
from parvarpro.problem.lam_rules.base import TINY

# The slope and the softness of a scene.
SIGNAL, PHOTOGRAPH, FLAT_REGIONS = (2.0, 0.0), (2.55, 0.6), (2.7, 0.0)
# The slopes of real scenes scatter by this much about those. The knee may then move by this factor.
_SLOPE_DOUBT, _KNEE_SLACK = 0.35, 2.0
# Knees, as multiples of the frequency 1/σ.
_LOWEST_KNEE, _LOW_KNEE, _TEXTURE_KNEE, _HIGHEST_KNEE = 1e-3, 0.25, 1.4, 20.0
# A search starts this far above the middle of its range of knees.
_KNEE_OFFSET = 1.5
# A texture must gain this much log-likelihood; spikes may lose this share of it, which settles a near tie.
_TEXTURE_MARGIN, _SPIKES_MARGIN = 2.0, -0.05
# Bins a radian: for a signal, for an image with a smooth blur, and for one whose spectrum has ripples.
_SIGNAL_BINS, _SMOOTH_BINS, _RIPPLED_BINS = 200, 8, 25
# At low frequencies there are so many more bins for each factor e, down to this frequency. The last guards π's bin.
_BINS_AN_E, _LOWEST_BINNED, _BIN_ROUNDING = 8, 0.02, 1e-9
# First guesses of σ run from the narrowest that pixels show to a twelfth of the shorter side, or 16 in an image.
_NARROWEST_GUESS, _SIDES_A_GUESS, _WIDEST_IMAGE_GUESS = 0.7, 12, 16.0
# Their steps in log σ, and the angles tried, for a smooth blur and for one with ripples; and the slack at the far end.
_SMOOTH_GRID, _RIPPLED_GRID, _GRID_SLACK = (0.4, 2), (0.15, 12), 0.1
# First guesses of the noise-to-signal ratio at the frequency 1/σ, and the range of its logarithm.
_RATIOS, _LOG_RATIO_RANGE = 10.0 ** np.arange(-3.5, 1, 0.75), (-13.0, 6.0)
# The factors by which a blur with ripples is tried again: steps of 3%, to a little over three times either way.
_RESCAN = np.exp(np.arange(-1.2, 1.2, 0.03))
# Nelder and Mead's first step in the blur, their tolerances, far below the estimate's error, and their budget.
_FIRST_STEP, _STEP_TOLERANCE, _VALUE_TOLERANCE, _VALUES_AN_UNKNOWN = 0.15, 3e-3, 1e-2, 300


@dataclass
class Start:
    """What the search has found."""

    y: np.ndarray
    lam: float
    slope: float
    knee: float
    softness: float
    #: The σ of a Gaussian blur with the same variance.
    width: float
    #: The log-likelihood gained over data that are white noise.
    evidence: float
    #: The standard deviation of the data, in units of that of the noise.
    contrast: float
    #: Whether the scene outweighs the noise at every frequency, so that the noise cannot be measured.
    hides_noise: bool

    @property
    def scene(self) -> dict[str, Any]:
        """As the keys of a penalty."""
        return {"regularizer": "power-law", "slope": self.slope, "knee": self.knee, "softness": self.softness}


def _binning(frequencies: np.ndarray, per_radian: float) -> sp.csr_array:
    """Sums over bins that are narrow at low frequencies and even beyond. The bins are the same on all ranks."""

    def number(frequency: np.ndarray) -> np.ndarray:
        place = per_radian * frequency + _BINS_AN_E * np.arcsinh(frequency / _LOWEST_BINNED)
        return np.ceil(place - _BIN_ROUNDING).astype(int)

    half = int(number(np.array(np.pi)))
    bins = half + np.sign(frequencies).astype(int) * number(np.abs(frequencies))
    return sp.csr_array((np.ones(len(bins)), (bins, np.arange(len(bins)))), shape=(2 * half + 1, len(bins)))


class BinnedSpectrum:
    """Making one is collective; `fit` then needs one rank only."""

    def __init__(
        self, symbols: Symbols, group: Group, psf: Psf, periodic: bool, channels: int, scene: tuple[float, float]
    ) -> None:
        self._psf, self._periodic = psf, periodic
        self._slope, self._softness = scene
        self._holds_y = False
        self._blur: tuple[bytes | None, np.ndarray] = None, np.empty(0)
        per_radian = _SMOOTH_BINS if psf.is_smooth else _RIPPLED_BINS
        if len(psf.shape) == 1:
            per_radian = _SIGNAL_BINS
        (down, across), weights = symbols.transform.frequencies, symbols.transform.multiplicity
        rows, columns = _binning(down, per_radian), _binning(across, per_radian)
        power = group.sum((columns @ ((rows @ symbols.power) * weights).T).T)
        row_counts, (column_counts, column_sums) = (
            rows.sum(axis=1),
            group.sum([columns @ weights, columns @ (weights * across)]),
        )
        used = row_counts > 0, column_counts > 0
        self._down, self._across = (
            (rows @ down)[used[0]] / row_counts[used[0]],
            column_sums[used[1]] / column_counts[used[1]],
        )
        self._counts, self._power = (
            channels * np.outer(row_counts[used[0]], column_counts[used[1]]),
            power[np.ix_(*used)],
        )
        mean = np.ix_(self._down == 0, self._across == 0)
        self._counts[mean] = self._power[mean] = 0.0
        self._waves = Waves(self._down), Waves(self._across)
        self._squares = difference_symbol(self._down, self._across)
        # The factor of `power_law_symbol`'s reciprocal that no search changes.
        self._softened = (self._squares > 0) * np.exp(-(self._softness**2) * self._squares)
        self._total = self._counts.sum()
        self._power *= self._total / (self._power.sum() or 1.0)

    def _signal(self, y: np.ndarray, knee: float) -> np.ndarray:
        """The blurred scene's power, relative to that of the noise at λ = 1."""
        if self._blur[0] != y.tobytes():
            kernel = self._psf.kernels(y, derivatives=False)[0]
            self._blur = y.tobytes(), kernel.power(*self._waves, self._periodic)
        return self._blur[1] * self._softened * (self._squares + knee**2) ** (-self._slope / 2)

    def _value(self, signal: np.ndarray, lam: float) -> float:
        variances = 1 + signal / lam**2
        spread = np.sum(self._power / variances) / self._total
        return 0.5 * (self._total * math.log(max(spread, TINY)) + np.vdot(self._counts, np.log(variances)))

    def fit(self, y0: np.ndarray | None, is_spiky: bool, holds_y: bool = False) -> Start:
        """`is_spiky` settles a near tie in favour of spikes, which power alone can hardly tell from steps."""
        self._holds_y = holds_y
        # A signal is either steps or spikes. Anything between would explain away part of the blur.
        high_knees = (_LOW_KNEE if len(self._psf.shape) == 2 else _HIGHEST_KNEE / 3, _HIGHEST_KNEE)
        guesses = self._guesses() if y0 is None else [y0]
        plain = self._searched(guesses, (_LOWEST_KNEE, _LOW_KNEE), rescan=y0 is None)
        if not self._psf.is_smooth:
            # Its ripples tell the blur whatever the scene, so one search will do.
            guesses = [plain.y]
        texture = self._searched(guesses, high_knees, rescan=False)
        margin = _SPIKES_MARGIN * plain.evidence if is_spiky else _TEXTURE_MARGIN
        is_texture = texture.knee * texture.width > _TEXTURE_KNEE and texture.evidence > plain.evidence + margin
        return texture if is_texture else plain

    def moved_to(self, start: Start, y: np.ndarray) -> Start:
        """The same kind of scene under another blur, with the likeliest λ."""
        self._holds_y, knee = True, start.knee * self._psf.width(y)
        return self._refined(y, start.lam, knee, (knee / _KNEE_SLACK, knee))

    def scene_doubt(self, start: Start) -> np.ndarray:
        """How far y moves if the scene's slope is off by as much as it typically is."""
        slope, knee, moved = self._slope, start.knee * start.width, []
        self._holds_y = False
        for change in (-_SLOPE_DOUBT, _SLOPE_DOUBT):
            self._slope = slope + change
            moved.append(self._refined(start.y, start.lam, knee, (knee / _KNEE_SLACK, knee * _KNEE_SLACK)).y)
        self._slope = slope
        return (moved[1] - moved[0]) / 2

    def _searched(self, guesses: list[np.ndarray], knees: tuple[float, float], rescan: bool) -> Start:
        relative_knee, scored = math.sqrt(knees[0] * knees[1]) * _KNEE_OFFSET, []
        for y in guesses:
            signal, unit = self._signal(y, relative_knee / self._psf.width(y)), math.sqrt(self._scale(y, relative_knee))
            scored += [(self._value(signal, lam), y, lam) for lam in unit * _RATIOS]
        best = self._refined(*min(scored, key=lambda each: each[0])[1:], relative_knee, knees)
        if not rescan or self._psf.is_smooth or not len(best.y):
            return best
        # Half or twice the true length shares some of its ripples, and has a wider basin.
        lengths = best.y[0] * _RESCAN
        others = [np.append(length, best.y[1:]) for length in lengths[lengths < self._psf.upper[0]]]
        return max(best, self._searched(others, knees, rescan=False), key=lambda start: start.evidence)

    def _scale(self, y: np.ndarray, relative_knee: float) -> float:
        """The scene's power at the frequency 1/σ: λ² in this unit is a noise-to-signal ratio, whatever the knee."""
        return ((1 + relative_knee**2) / self._psf.width(y) ** 2) ** (-self._slope / 2)

    def _guesses(self) -> list[np.ndarray]:
        psf = self._psf
        spacing, turns = _SMOOTH_GRID if psf.is_smooth else _RIPPLED_GRID
        widest = max(min(psf.shape) / _SIDES_A_GUESS, 1.0)
        if len(psf.shape) == 2:
            widest = min(widest, _WIDEST_IMAGE_GUESS)
        if all(each.period is None for each in psf.parameters):
            turns = 1
        widths = np.exp(np.arange(math.log(_NARROWEST_GUESS), math.log(widest) + _GRID_SLACK, spacing))
        guesses = (psf.of_width(width, np.pi * k / turns) for width, k in itertools.product(widths, range(turns)))
        return [np.clip(y, psf.lower, psf.upper) for y in guesses if y is not None]

    def _refined(self, y: np.ndarray, lam: float, relative_knee: float, knees: tuple[float, float]) -> Start:
        psf, held = self._psf, y
        is_scale = np.array([each.is_scale for each in psf.parameters], dtype=bool)
        # The others move in units of their own size, or of their value.
        units = np.array([each.size or abs(value) or 1.0 for each, value in zip(psf.parameters, y, strict=True)])

        def packed(y: np.ndarray) -> np.ndarray:
            return np.where(is_scale, np.log(np.where(is_scale, y, 1.0)), y / units)

        def unpacked(point: np.ndarray) -> tuple[np.ndarray, float, float]:
            y = held
            if not self._holds_y:
                y = np.clip(np.where(is_scale, np.exp(point[:-2]), units * point[:-2]), psf.lower, psf.upper)
            relative_knee = math.exp(point[-1])
            return y, math.exp(point[-2]) * math.sqrt(self._scale(y, relative_knee)), relative_knee / self._psf.width(y)

        def value(point: np.ndarray) -> float:
            try:
                y, lam, knee = unpacked(point)
                return self._value(self._signal(y, knee), lam)
            except ModelError:
                return math.inf

        first = np.array(
            [*packed(y), math.log(lam / math.sqrt(self._scale(y, relative_knee))), math.log(relative_knee)]
        )
        first[-2] = np.clip(first[-2], *_LOG_RATIO_RANGE)
        upper = np.minimum(packed(psf.upper), first[:-2] + 2)
        bounds = [
            *zip(np.maximum(packed(psf.lower), first[:-2] - 3), upper, strict=True),
            _LOG_RATIO_RANGE,
            np.log(knees),
        ]
        simplex = first - np.vstack([0 * first, np.diag([_FIRST_STEP] * len(y) + [0.5, 0.5])])
        if self._holds_y:
            first, bounds, simplex = first[-2:], bounds[-2:], simplex[[0, -2, -1], -2:]
        options: dict[str, Any] = {
            "xatol": _STEP_TOLERANCE,
            "fatol": _VALUE_TOLERANCE,
            "maxfev": _VALUES_AN_UNKNOWN * len(first),
        }
        options |= {"initial_simplex": simplex}
        best = minimize(value, first, method="Nelder-Mead", bounds=bounds, options=options)
        y, lam, knee = unpacked(best.x)
        ratios = self._signal(y, knee) / lam**2
        contrast = max(np.sum(self._power / (1 + ratios)) / self._total, TINY) ** -0.5
        hides_noise = bool(ratios[self._counts > 0].min() > 1)
        return Start(y, lam, self._slope, knee, self._softness, psf.width(y), -best.fun, contrast, hides_noise)
