"""Finding the blur, from the best evidence that its family offers.

Defocus and motion are read from the zeros of the spectrum, and a round Gaussian from the edges. Any other blur, and
these where that evidence is lacking, is that under which a scene with a typical spectrum is likeliest.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.imaging.deblur.estimation import checks, edges
from parvarpro.imaging.deblur.estimation.interface import Estimate, Observation
from parvarpro.imaging.deblur.estimation.noise import Noise
from parvarpro.imaging.deblur.estimation.survey import Survey, Zeros
from parvarpro.imaging.deblur.estimation.views import View, Views, on_first_rank
from parvarpro.imaging.deblur.estimation.window import window_of
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.geometry import blurred_axes, channel_count
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.psf.base import Psf
from parvarpro.imaging.psf.families import PSFS, Defocus, Gaussian, Motion
from parvarpro.imaging.psf.held import HeldPsf
from parvarpro.imaging.symbols import Symbols
from parvarpro.inference.result import Iterate, Result
from parvarpro.inference.verdicts import Verdict
from parvarpro.notices import PSF_CHOSEN, Notice
from parvarpro.outer.criteria import CRITERIA
from parvarpro.outer.settings import SolverSettings
from parvarpro.solving import solve_local

T = TypeVar("T")

# Pure noise gains less log-likelihood than this from the search's few parameters.
_LEAST_EVIDENCE = 12.0
# The blur is refined far below its uncertainty, which is some percent. A transform diagonalizes its problem.
_REFINING = {"xtol": 1e-3, "max_iterations": 50}
# λ where the data show no noise at all. With a much smaller one, what the data hardly see of the borders blows up.
_LAM_WITHOUT_NOISE = 3e-3
# So many deviations either way hold nine in ten of a normal variable.
_NINETY_PERCENT = 1.645
# No lens or streak is ideal: the least deviation of its log size, that which a filled zero adds, and that of its angle
# in pixels at its ends.
_LEAST_RIPPLE_DOUBT, _FLOOR_DOUBT, _LEAST_END_DOUBT = 0.015, 0.06, 0.15
# Held parameters that are within this of those of the zeros, in the log or in radians, belong to the same blur.
_AGREEMENT = 0.15
# A scene's own softness, σ² in pixels, scatters by this much; and its grain makes any length doubtful by this share.
_SOFTNESS_DOUBT, _GRAIN_DOUBT = 0.3, 0.04
# A kernel is a Gaussian if it differs from one by less than this share of its peak.
_GAUSSIAN_TOLERANCE = 0.01

AUTO_FOR_VOLUMES = Notice(PSF_CHOSEN, 'psf = "auto" chose "axial-gaussian", as it does for every volume', "")
_NO_SIGNAL = Notice("no-signal", "the data are constant, or cannot be told from pure noise", "")


class _Finding(NamedTuple):
    """A blur from better evidence than the likelihood of the spectrum, with its deviations."""

    y: np.ndarray
    deviations: np.ndarray
    source: str


def estimate_blur(
    observation: Observation, psf: Psf, settings: DeblurSettings, progress: Callable[[str, Iterate], object]
) -> Estimate:
    """Collective. Under the setting psf = "auto", `psf` only gives the shape."""
    return _Estimator(observation, psf, settings, progress).run()


def stand_in_for_auto(shape: tuple[int, ...], settings: DeblurSettings) -> str:
    """The family that psf = "auto" starts from. A volume has no other to compare it with."""
    for name in ("y0", "fixed"):
        if getattr(settings, name) is not None:
            raise InputError(f'{name} needs the family of the PSF, which psf = "auto" leaves open. Name one.')
    return "axial-gaussian" if blurred_axes(shape) == 3 else "gaussian"


class _Estimator:
    def __init__(
        self, observation: Observation, psf: Psf, settings: DeblurSettings, progress: Callable[[str, Iterate], object]
    ) -> None:
        self._observation, self._group, self._channels = (
            observation,
            observation.group,
            channel_count(observation.shape),
        )
        self._psf, self._settings, self._progress = psf, settings, progress
        self._started = time.perf_counter()
        self._notices: list[Notice] = []
        window = window_of(observation, self._channels)
        with self._group.agreeing():
            self._survey = None if window is None else Survey(window, is_linear=settings.gamma is not None)

    def _ask(self, question: Callable[[Survey], T]) -> T:
        return on_first_rank(self._group, lambda: question(self._survey))  # type: ignore[arg-type]

    def _kernel(self, y: np.ndarray) -> Kernel:
        return self._psf.kernels(y, derivatives=False)[0]

    def run(self) -> Estimate:
        if self._settings.psf == "auto":
            family, reason = self._ask(Survey.likeliest_family)
            self._psf = PSFS[family](self._psf.shape)
            message = f'psf = "auto" chose "{family}", since {reason}'
            self._notices.append(Notice(PSF_CHOSEN, message, "Name the family if you know it."))
        psf, finding = self._psf, self._from_zeros()
        views, view, boundary, noise = self._viewed(None if finding is None else finding.y)
        start, is_hopeless, has_zeros = view.start, view.start.evidence < _LEAST_EVIDENCE, finding is not None
        # The edges are read against the noise, and so need its level.
        if finding is None and not (is_hopeless or start.hides_noise) and len(start.y) == 1:
            finding = self._ask(lambda survey: self._from_edges(survey, start.y, noise, boundary == "reflect"))
        # Whoever names another criterion wants its minimum.
        if finding is None or self._settings.criterion != "marginal":
            found, verdict = self._refined(views, view, start.y if finding is None else finding.y, is_hopeless)
            y, covariance = psf.canonical(found.y, found.y_cov + self._scene_covariance(view, found.y, is_hopeless))
        else:
            y, covariance = psf.canonical(finding.y, np.diag(finding.deviations**2))
            start = on_first_rank(self._group, lambda: view.spectrum.moved_to(view.start, y))
            verdict = Verdict("converged", f"the blur is read from {finding.source}", tuple(psf.doubts(y)))
            found = Result(np.empty(0), y, verdict.status, verdict.message, tuple(psf.names), lam=start.lam)
        found.wall_seconds = time.perf_counter() - self._started
        interval = _interval(psf, y, covariance)
        is_soft = not (is_hopeless or has_zeros or not len(y)) and self._ask(
            lambda survey: edges.may_be_soft(survey.window, noise, psf.width(y), boundary == "reflect")
        )
        if is_soft:
            interval, covariance = _bounded_only_above(psf, y, interval, covariance)
        if is_hopeless:
            verdict = Verdict("degenerate", _NO_SIGNAL)
        else:
            if verdict.status not in ("degenerate", "failed"):
                self._notices += checks.doubts_of_size(psf, y, interval, view.start, is_soft)
            if verdict.status != "failed" and (misfit := self._misfit(y, noise)) is not None:
                self._notices.append(misfit)
            verdict = verdict._replace(notices=(*verdict.notices, *self._notices))
        noise_level = self._noise_level(views, noise, y)
        return Estimate(psf, y, covariance, interval, boundary, start.scene, found.lam, noise_level, verdict, found)

    def _misfit(self, y: np.ndarray, noise: Noise) -> Notice | None:
        if not len(y):
            return self._ask(lambda survey: checks.misfit_of_known(survey, self._kernel(y)))
        is_vague = any(notice.code == "vague-blur" for notice in self._notices)
        found = self._ask(lambda survey: checks.misfit(survey, noise, self._psf, self._kernel(y), is_vague))
        if found is not None and self._settings.psf == "auto":
            return dataclasses.replace(found, remedy="Give a measured PSF.")
        return found

    def _from_zeros(self) -> _Finding | None:
        psf, y0 = self._psf, self._settings.y0
        family = psf.family if isinstance(psf, HeldPsf) else psf
        if not (psf.names and isinstance(family, Defocus | Motion)):
            return None
        name, whole = "motion" if isinstance(family, Motion) else "defocus", getattr(psf, "whole", np.array)
        zeros = self._ask(lambda survey: survey.zeros(name, None if y0 is None else whole(y0)))
        self._notices += checks.doubts_of_zeros(name, zeros)
        y, deviations = parameters_of(zeros, family)
        is_free = getattr(psf, "is_free", np.ones(len(y), dtype=bool))
        held = whole(y[is_free])
        gaps = [math.log(held[0] / y[0]), *(math.remainder(gap, math.pi) for gap in (held - y)[1:])]
        if zeros.are_seen and np.abs(gaps).max() > _AGREEMENT:
            message = f"the spectrum's zeros are those of y = {np.round(y, 2).tolist()}, against the parameters held"
            self._notices.append(Notice("psf-misfit", message, "Check them, or leave them free."))
        elif zeros.are_seen:
            return _Finding(y[is_free], deviations[is_free], "the zeros of the spectrum")
        return None

    def _viewed(self, known: np.ndarray | None) -> tuple[Views, View, str, Noise]:
        """The views of the data, the best of them, the boundary for restoring, and the noise."""
        psf, noise = self._psf, self._ask(lambda survey: survey.noise)
        if known is not None or not psf.names:
            y = np.empty(0) if known is None else known
            noise = self._ask(lambda survey: survey.noise_under(self._kernel(y)))
        elif noise.is_coloured and not isinstance(psf, Gaussian):
            views = Views(self._observation, psf, self._settings, None, None)
            view, boundary = views.best()
            if self._ask(lambda survey: survey.is_white_under(self._kernel(view.start.y))):
                return views, view, boundary, self._ask(lambda survey: survey.noise_under(self._kernel(view.start.y)))
        views = Views(self._observation, psf, self._settings, noise, known)
        return views, *views.best(), noise

    def _from_edges(self, survey: Survey, y: np.ndarray, noise: Noise, is_mirrored: bool) -> _Finding | None:
        """For any family of one parameter whose kernels are round Gaussians, such as a user's."""
        if (guess := self._sigma(y)) is None or guess < edges.NARROWEST:
            return None
        if (reading := edges.read_edges(survey.window, noise, guess, is_mirrored)) is None:
            return None
        # The secant method, which is exact at once if y is in proportion to σ.
        points = [(y[0], guess), (y[0] * reading.sigma / guess, math.nan)]
        for _ in range(8):
            (before, old), (now, _) = points[-2:]
            if not self._psf.lower[0] <= now < self._psf.upper[0] or (new := self._sigma(np.array([now]))) is None:
                return None
            slope = (now - before) / (new - old) if new != old else now / new
            if abs(new / reading.sigma - 1) < 1e-3:
                return _Finding(np.array([now]), np.array([abs(slope) * new * reading.doubt]), "the edges")
            points = [(now, new), (now + slope * (reading.sigma - new), math.nan)]
        return None

    def _sigma(self, y: np.ndarray) -> float | None:
        """That of the kernel, if it is a round Gaussian."""
        if isinstance(self._psf, Gaussian):
            return float(y[0])
        try:
            kernel = self._kernel(y)
        except (ModelError, InputError):
            return None
        sigma, squares = kernel.spreads[0], np.add.outer(*(np.arange(-r, r + 1) ** 2 for r in kernel.radius))
        gaps = kernel.values / kernel.values.max() - np.exp(-0.5 * squares / (sigma or 1.0) ** 2)
        return sigma if np.abs(gaps).max() < _GAUSSIAN_TOLERANCE else None

    def _refined(self, views: Views, view: View, y0: np.ndarray, is_hopeless: bool) -> tuple[Result, Verdict]:
        """The outer loop on the full criterion, which also finds λ."""
        start, criterion = view.start, self._settings.criterion
        rule = CRITERIA[criterion].rule
        problem = views.problem(view.data, view.boundary, lam=start.lam if rule is None else rule.name, **start.scene)
        problem.first_lam = start.lam
        solver = {**_REFINING, "y0": y0, "criterion": criterion}
        solver |= {"max_iterations": 0} if is_hopeless else {}

        def watch(iterate: Iterate) -> None:
            self._progress("refining the blur", iterate)

        found, verdict = solve_local(problem, SolverSettings.model_validate(solver), self._settings.backend, watch)
        has_run_out = any(notice.code == "lam-at-limit" for notice in verdict.warnings)
        # A weak blur leaves no frequency to the noise, so that λ has no minimum. A known one can still be removed.
        if has_run_out and not len(y0) and found.lam <= start.lam:
            found.lam = max(start.lam, _LAM_WITHOUT_NOISE)
            verdict = Verdict("converged", "the blur is known", verdict.notices)
        return found, verdict

    def _scene_covariance(self, view: View, y: np.ndarray, is_hopeless: bool) -> np.ndarray:
        """What the doubt about the scene's slope, softness and grain adds to that of y."""
        if is_hopeless or not len(y):
            return np.zeros((len(y),) * 2)
        moved, width = on_first_rank(self._group, lambda: (view.spectrum.scene_doubt(view.start), self._psf.width(y)))
        lengths = y * [each.is_scale for each in self._psf.parameters]
        softened = lengths * min(_SOFTNESS_DOUBT / (2 * width**2), 1.0)
        grain = [
            _GRAIN_DOUBT * (1.0 if each.period else length)
            for each, length in zip(self._psf.parameters, lengths, strict=True)
        ]
        return np.outer(moved, moved) + np.outer(softened, softened) + np.diag(np.square(grain))

    def _noise_level(self, views: Views, noise: Noise, y: np.ndarray) -> float:
        data = self._observation.data
        if noise.is_coloured:
            variance = noise.variance * self._group.max_norm(data) ** 2
        else:
            variance = Symbols(views.family("reflect"), data, self._channels).noise_variance(y)
        return (problem := views.problem(data, "reflect")).relative_noise(variance * problem.observations)


def parameters_of(zeros: Zeros, family: Psf) -> tuple[np.ndarray, np.ndarray]:
    """Those of "defocus" or "motion", and their deviations."""
    ripples = zeros.ripples
    size = float(np.clip(ripples.half * (2 if isinstance(family, Motion) else 1), family.lower[0], family.upper[0]))
    doubt = math.hypot(ripples.doubt, _LEAST_RIPPLE_DOUBT, _FLOOR_DOUBT * min(ripples.floor, 1.0))
    turn = math.hypot(ripples.angle_doubt, _LEAST_END_DOUBT / ripples.half)
    count = len(family.names)
    return np.array([size, ripples.angle][:count]), np.array([size * doubt, turn][:count])


def _interval(psf: Psf, y: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Even in the log for a length, and within the family's range."""
    reach = _NINETY_PERCENT * np.outer(np.sqrt(np.diag(covariance)), [-1, 1])
    ends = y[:, None] + reach
    for j in np.flatnonzero([each.is_scale for each in psf.parameters]):
        ends[j] = y[j] * np.exp(np.clip(reach[j] / y[j], -10, 10))
    return np.clip(ends.T, psf.lower, psf.upper).T


def _bounded_only_above(
    psf: Psf, y: np.ndarray, interval: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The interval and covariance where any narrower blur would fit too, and so any shape and any angle."""
    lengths = (psf.family if isinstance(psf, HeldPsf) else psf).axes_of_lengths
    interval = interval.copy()
    for j, each in enumerate(psf.parameters):
        if each.period:
            interval[j] = y[j] - each.period / 2, y[j] + each.period / 2
        else:
            interval[j] = each.lower, interval[j, 1] if each.name in lengths else each.upper
    # The mean square distance from y of a value that is spread evenly down to zero, or over a period.
    spans = np.array([each.period / 2 if each.period else value for each, value in zip(psf.parameters, y, strict=True)])
    return interval, covariance + np.diag(spans**2 / 3)
