"""Removing a blur that is known by now.

A rule for λ is quick only for plain least squares with one weight. So it runs on the data with their gaps filled in,
and the last solve then leaves those pixels out, keeps x above zero, and takes the data as counts. In an image or a
volume under an L without weights, that solve is the `Splitting`.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parvarpro.imaging.deblur.adaptive import AdaptiveWeights
from parvarpro.imaging.deblur.estimation import Estimate, Observation
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.deblur.splitting import Splitting, can_split
from parvarpro.imaging.family import BlurFamily
from parvarpro.imaging.geometry import Geometry, channel_count, data_grid
from parvarpro.imaging.problem import blur_problem
from parvarpro.inference.driver import Solve
from parvarpro.inference.result import Iterate, Result
from parvarpro.linalg.blocks import repeated
from parvarpro.linalg.differences import Regularizer
from parvarpro.notices import Notice
from parvarpro.outer.settings import SolverSettings
from parvarpro.plan.choosing import make_plan
from parvarpro.problem.conditions import checked_bounds, impose
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.settings import FitSettings, PenaltySettings
from parvarpro.solving import solve_with_whole_x
from parvarpro.variables import HISTORY, INNER_STATUSES

# The likeliest λ takes the blur as known. A little more hardly raises the error, and damps the ringing of a wrong one.
_CAUTION = 1.25
# The margin in widths of a smooth blur and of one with edges, and how many more pixels are tried for a quick transform.
_SMOOTH_MARGIN, _EDGED_MARGIN, _SPARE_MARGINS = 1.2, 2.0, 6
# The restoration is solved to well below the noise; more tightly for "tv", whose weights feed on its error.
_STEPS, _TOLERANCE, _TV_TOLERANCE = 100, 1e-4, 1e-5
# In an image, the passes of "adaptive" are costly, and each goes on from where the last has stopped.
_PASS_TOLERANCE = 1e-3
# The margin of a volume takes hundreds of iterations more to settle, which lower the error by about 1%.
_MARGIN_TOLERANCE = 2e-3
# Data count as having at least this much noise, as a share of their deviation from the mean.
_LEAST_NOISE = 1e-3
# A prediction is blurred again, which damps what is left of the error in x by about this factor.
_PREDICTION_SLACK = 5.0
# The solves in which saturated pixels are taken back, and the share of them that is not worth another.
_SATURATION_ROUNDS, _FEW_SATURATED = 3, 0.05
# Data of 1, 2 and 3 axes that are skewed more than this consist of peaks on a background.
_PEAKED_SKEWNESS = {1: 0.7, 2: 2.0, 3: 4.0}


class Restored(NamedTuple):
    """A solve, and the data that its x would give, laid out like those of the observation."""

    result: Result
    fitted: np.ndarray


class Restoration:
    """Its methods are collective."""

    def __init__(
        self,
        observation: Observation,
        estimate: Estimate,
        settings: DeblurSettings,
        progress: Callable[[str, Iterate], object],
    ) -> None:
        self._observation, self._estimate, self._settings, self._progress = observation, estimate, settings, progress
        self._group, self._channels = observation.group, channel_count(observation.shape)
        boundary = estimate.boundary
        # Beside tall peaks, the evidence does not see the background's ends. A wrong step there would become a peak.
        if settings.boundary == "auto" and boundary in ("zero", "periodic") and self._regularizer() == "adaptive":
            boundary = "reflect"
        grid = data_grid(self._group, observation.shape, boundary == "periodic")
        self._family = BlurFamily(Geometry(grid, boundary, self._margin()), estimate.psf)

    def _margin(self) -> int:
        """Enough to free the border, and a little more if that makes the transforms quicker."""
        psf = self._estimate.psf
        least = math.ceil(psf.width(self._estimate.y) * (_SMOOTH_MARGIN if psf.is_smooth else _EDGED_MARGIN))
        margins = range(least, least + _SPARE_MARGINS // (2 if len(psf.shape) == 3 else 1))
        return min(margins, key=lambda m: max(_largest_factor(n + 2 * m) for n in psf.shape))

    def prediction(self) -> np.ndarray:
        """What the blur and the scene's spectrum make of the data, in their gaps too."""
        data, weights = self._observation.data, self._observation.weights
        return self._restored(data, weights, "power-law", self._estimate.lam).fitted

    def run(self, floors: np.ndarray) -> Restored:
        """`floors` holds the level of each saturated pixel, and -inf for the others."""
        settings, data, weights = self._settings, self._observation.data, self._observation.weights
        regularizer, is_poisson = self._regularizer(), settings.likelihood == "poisson"
        lam, notices = self._lam(regularizer), []
        if isinstance(lam, str) and (weights is not None or settings.nonnegative or is_poisson):
            ruled = self._restored(data, None, regularizer, lam).result
            lam, notices = ruled.lam, ruled.warnings
        if is_poisson and isinstance(settings.lam, str) and regularizer != "adaptive":
            # That λ is for a misfit in counts. The likelihood divides its square by the mean.
            lam = float(lam) / math.sqrt(self._group.sum(data.sum()) / math.prod(self._observation.shape))
        is_saturated = np.isfinite(floors)
        data, counted = np.where(is_saturated, floors, data), np.zeros(len(data), bool)
        # A saturated pixel counts only where the fit falls short of it.
        for _ in range(_SATURATION_ROUNDS):
            restored = self._restored(data, None if weights is None else weights + counted, regularizer, lam, True)
            short = restored.fitted < floors
            changed, total = self._group.sum([np.count_nonzero(short != counted), np.count_nonzero(is_saturated)])
            if changed <= _FEW_SATURATED * total:
                break
            counted = short
        restored.result.warnings += [each for each in notices if each not in restored.result.warnings]
        return restored

    def _regularizer(self) -> str:
        settings, data, size = self._settings, self._observation.data, math.prod(self._observation.shape)
        if settings.regularizer != "auto":
            return settings.regularizer
        if settings.lam != "auto" or not (settings.nonnegative or settings.likelihood == "poisson"):
            return "power-law"
        deviations = data - self._group.sum(data.sum()) / size
        deviations /= self._group.norm(deviations) or 1.0
        skewness = self._group.sum(np.sum(deviations**3)) * math.sqrt(size)
        return "adaptive" if skewness > _PEAKED_SKEWNESS[len(self._estimate.psf.shape)] else "power-law"

    def _lam(self, regularizer: str) -> float | str:
        settings = self._settings
        if settings.lam != "auto":
            return settings.lam
        if regularizer == "adaptive":
            return 1.0
        rules: dict[str, float | str] = {"power-law": _CAUTION * self._estimate.lam, "tv": "marginal"}
        return "discrepancy" if settings.noise_level else rules.get(regularizer, "gcv")

    def _problem(
        self, data: np.ndarray, weights: np.ndarray | None, regularizer: str, lam: float | str
    ) -> LocalProblem:
        settings, estimate = self._settings, self._estimate
        name = "tv" if regularizer == "adaptive" else regularizer
        keys = {"regularizer": name, "lam": lam, "noise_level": settings.noise_level}
        penalty = PenaltySettings.model_validate(estimate.scene | keys)
        problem = blur_problem(self._family, self._observation.shape, penalty, data, weights=weights)
        if regularizer == "adaptive":
            width = estimate.psf.width(estimate.y)
            problem.reweighting = AdaptiveWeights(self._family.geometry, self._observation, width, settings)
        return problem

    def _restored(
        self, data: np.ndarray, weights: np.ndarray | None, regularizer: str, lam: float | str, is_last: bool = False
    ) -> Restored:
        """Only the last solve has the likelihood and the bound."""
        settings, y, geometry = self._settings, self._estimate.y, self._family.geometry
        problem = self._problem(data, weights, regularizer, lam)
        if is_last:
            fit = FitSettings(likelihood=settings.likelihood, absolute_weights=settings.likelihood == "poisson")
            impose(problem, fit, checked_bounds((0, None) if settings.nonnegative else None))
        solver = {"y0": y, "bounds": (y, y), "max_iterations": _STEPS}
        checked = SolverSettings.model_validate(solver)
        plan = make_plan(problem, checked, settings.backend)
        if plan.inner.word != "transform" and not (plan.weights and plan.weights.word == "splitting"):
            # A signal has a banded factor, which is exact and as quick.
            is_fixed = geometry.data.ndim > 1 and not (problem.is_reweighted or isinstance(lam, str))
            if is_fixed and can_split(geometry, self._family.kernel(y)):
                return self._split(problem, data, weights, 1.0 if is_last else _PREDICTION_SLACK)
            checked = SolverSettings.model_validate(
                solver | {"schedule": "fixed", "eps0": self._tolerance(regularizer)}
            )
        result, x = solve_with_whole_x(Solve(problem, checked, settings.backend), self._watch)
        return Restored(result, repeated(self._family.at(y).operator, self._channels) @ x)

    def _watch(self, iterate: Iterate) -> None:
        self._progress("restoring", iterate)

    def _split(self, problem: LocalProblem, data: np.ndarray, weights: np.ndarray | None, slack: float) -> Restored:
        group, y, lam, started = self._group, self._estimate.y, float(problem.lam), time.perf_counter()
        size, loss = math.prod(self._observation.shape), problem.likelihood
        noise = max(
            group.norm(data) * math.sin(math.atan(self._estimate.noise_level)),
            _LEAST_NOISE * group.norm(data - group.sum(data.sum()) / size),
        )
        L = problem.regularizer
        assert isinstance(L, Regularizer)
        splitting = Splitting(self._family.geometry, self._family.kernel(y), L, lam, slack * noise / math.sqrt(size))
        found = splitting.solve(data, weights, loss is not None, problem.x_bounds is not None)
        mean = found.fitted if weights is None else weights * found.fitted
        objective = found.penalty / 2 + (group.norm(mean - problem.data) ** 2 / 2 if loss is None else loss.loss(mean))
        status, seconds = "converged" if found.has_settled else "max_iterations", time.perf_counter() - started
        row = dict.fromkeys(HISTORY, math.nan) | {
            "objective": objective,
            "lam_used": lam,
            "inner_iterations": found.sweeps,
            "jacobian_iterations": 0,
            "operator_products": 2 * found.sweeps,
            "inner_status": INNER_STATUSES.index(status),
            "seconds": seconds,
        }
        x, notices = problem.layout.shaped(found.x), list(problem.notices)
        if not found.has_settled:
            notices.append(
                Notice("unfinished-solves", f"x still moves after {found.sweeps} sweeps", "Try a larger lam.")
            )
        self._watch(Iterate(0, y, x, objective, math.nan, math.nan, lam, 2 * found.sweeps, None))
        result = Result(x, y, status, "", (), objective, lam, wall_seconds=seconds, schedule="fixed", backend="numpy")
        result._rows, result.warnings = [[*y, *row.values()]], notices
        return Restored(result, found.fitted)

    def _tolerance(self, regularizer: str) -> float:
        geometry = self._family.geometry
        if regularizer == "adaptive":
            return _TV_TOLERANCE if geometry.data.ndim == 1 else _PASS_TOLERANCE
        if regularizer == "tv":
            return _TV_TOLERANCE
        return _MARGIN_TOLERANCE if geometry.data.ndim == 3 and geometry.margin else _TOLERANCE


def _largest_factor(number: int) -> int:
    """The largest prime factor, by trial."""
    factor = 2
    while factor * factor <= number:
        number, factor = (number // factor, factor) if number % factor == 0 else (number, factor + 1)
    return number
