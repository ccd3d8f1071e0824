"""Removing a blur that is known by now.

A rule for λ is quick only where all data have one weight. So it runs on the data with their gaps filled in, and the
last solve then leaves those pixels out.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parvarpro.imaging.deblur.estimation import Estimate, Observation
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.family import BlurFamily
from parvarpro.imaging.geometry import Geometry, channel_count, data_grid
from parvarpro.imaging.model import blur_problem
from parvarpro.operators.composite import repeated
from parvarpro.outer.api import solve_with_whole_x
from parvarpro.outer.result import Iterate, Result
from parvarpro.outer.settings import SolverSettings
from parvarpro.problem.settings import PenaltySettings

# The likeliest λ takes the blur as known. A little more hardly raises the error, and damps the ringing of a wrong one.
_CAUTION = 1.25
# The margin in widths of a smooth blur and of one with edges, and how many more pixels are tried for a quick transform.
_SMOOTH_MARGIN, _EDGED_MARGIN, _SPARE_MARGINS = 1.2, 2.0, 6
# The restoration is solved to well below the noise; more tightly for "tv", whose weights feed on its error.
_STEPS, _TOLERANCE, _TV_TOLERANCE = 100, 1e-4, 1e-5
# The solves in which saturated pixels are taken back, and the share of them that is not worth another.
_SATURATION_ROUNDS, _FEW_SATURATED = 3, 0.05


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
        grid = data_grid(self._group, observation.shape, estimate.boundary == "periodic")
        self._family = BlurFamily(Geometry(grid, estimate.boundary, self._margin()), estimate.psf)

    def _margin(self) -> int:
        """Enough to free the border, and a little more if that makes the transforms quicker."""
        psf = self._estimate.psf
        least = math.ceil(psf.width(self._estimate.y) * (_SMOOTH_MARGIN if psf.is_smooth else _EDGED_MARGIN))
        margins = range(least, least + _SPARE_MARGINS)
        return min(margins, key=lambda m: max(_largest_factor(n + 2 * m) for n in psf.shape))

    def prediction(self) -> np.ndarray:
        """What the blur and the scene's spectrum make of the data, in their gaps too."""
        return self._solve(self._observation.data, self._observation.weights, "power-law", self._estimate.lam).fitted

    def run(self, floors: np.ndarray) -> Restored:
        """`floors` holds the level of each saturated pixel, and -inf for the others."""
        settings, lam, data, weights = (
            self._settings,
            self._settings.lam,
            self._observation.data,
            self._observation.weights,
        )
        if lam == "auto":
            rules: dict[str, float | str] = {"power-law": _CAUTION * self._estimate.lam, "tv": "marginal"}
            lam = "discrepancy" if settings.noise_level else rules.get(settings.regularizer, "gcv")
        if weights is None:
            return self._solve(data, None, settings.regularizer, lam)
        notices = []
        if isinstance(lam, str):
            ruled = self._solve(data, None, settings.regularizer, lam).result
            lam, notices = ruled.lam, ruled.warnings
        is_saturated = np.isfinite(floors)
        data, counted = np.where(is_saturated, floors, data), np.zeros(len(data), bool)
        # A saturated pixel counts only where the fit falls short of it.
        for _ in range(_SATURATION_ROUNDS):
            restored = self._solve(data, weights + counted, settings.regularizer, lam)
            short = restored.fitted < floors
            changed, total = self._group.sum([np.count_nonzero(short != counted), np.count_nonzero(is_saturated)])
            if changed <= _FEW_SATURATED * total:
                break
            counted = short
        restored.result.warnings += [each for each in notices if each not in restored.result.warnings]
        return restored

    def _solve(self, data: np.ndarray, weights: np.ndarray | None, regularizer: str, lam: float | str) -> Restored:
        y, keys = self._estimate.y, {"regularizer": regularizer, "lam": lam, "noise_level": self._settings.noise_level}
        penalty = PenaltySettings.model_validate(self._estimate.scene | keys)
        problem = blur_problem(self._family, self._observation.shape, penalty, data, weights=weights)
        tolerance = _TV_TOLERANCE if regularizer == "tv" else _TOLERANCE
        solver: dict[str, Any] = {"schedule": "fixed", "eps0": tolerance, "max_iterations": _STEPS}

        def watch(iterate: Iterate) -> None:
            self._progress("restoring", iterate)

        checked = SolverSettings.model_validate(solver | {"y0": y, "bounds": (y, y)})
        result, x = solve_with_whole_x(problem, checked, self._settings.backend, watch)
        return Restored(result, repeated(self._family.at(y).operator, self._channels) @ x)


def _largest_factor(number: int) -> int:
    """The largest prime factor, by trial."""
    factor = 2
    while factor * factor <= number:
        number, factor = (number // factor, factor) if number % factor == 0 else (number, factor + 1)
    return number
