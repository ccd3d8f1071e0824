"""Preparing the data, having their blur estimated, and removing it."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.deblur.estimation import Estimate, Observation, estimate_blur
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.family import BlurFamily, blur_family, check_kernel
from parvarpro.imaging.geometry import Geometry, channel_count, data_grid
from parvarpro.imaging.model import blur_problem
from parvarpro.imaging.settings import BlurSettings, PsfSettings
from parvarpro.notices import Notice
from parvarpro.outer.api import solve_local
from parvarpro.outer.result import Iterate, Result
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.verdicts import Verdict
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.settings import PenaltySettings

# Fewer samples a side give no spectrum to fit; more channels suggest that the last axis is something else.
_SHORTEST_SIDE, _MOST_CHANNELS = 16, 4
# The likeliest λ takes the blur as known. A little more hardly raises the error, and damps the ringing of a wrong one.
_CAUTION = 1.25
# The share of the data's range by which a sound restoration may exceed them on both sides.
_LARGEST_OVERSHOOT = 0.6
# The margin in widths of a smooth blur and of one with edges, and how many more pixels are tried for a quick transform.
_SMOOTH_MARGIN, _EDGED_MARGIN, _SPARE_MARGINS = 1.2, 2.0, 6
# The restoration is solved to well below the noise; more tightly for "tv", whose weights feed on its error.
_RESTORING_STEPS, _RESTORING_TOLERANCE, _TV_TOLERANCE = 100, 1e-4, 1e-5

_LEFT_ALONE = "The blur cannot be identified, so the data are left as they are."


@dataclass
class Deblurring:
    """`data` are this rank's rows of an array of `shape`, flattened one channel after the other."""

    data: np.ndarray
    shape: tuple[int, ...]
    settings: DeblurSettings
    group: Group
    #: Is told the stage, and each iterate in it.
    progress: Callable[[str, Iterate], object] = lambda stage, iterate: None

    def __post_init__(self) -> None:
        self._channels, given = channel_count(self.shape), self.settings
        if min(self.shape[:2]) < _SHORTEST_SIDE or math.prod(self.shape[2:]) > _MOST_CHANNELS:
            raise InputError(
                f"The data have shape {self.shape}. Deblurring needs a signal, or an image of at most "
                f"{_MOST_CHANNELS} channels (the last axis), with at least {_SHORTEST_SIDE} samples a side."
            )
        blur = BlurSettings().model_copy(update={name: getattr(given, name) for name in PsfSettings.model_fields})
        start = SolverSettings(y0=given.y0)
        family = blur_family(self.group, self.shape, blur, None if given.y0 is None else start.box(len(given.y0)))
        self._psf = family.psf
        if given.y0 is not None:
            start.check_start(family.parameter_names, family.lower, family.upper)
            check_kernel(family, np.array(given.y0))

    def _family(self, boundary: str, margin: int = 1) -> BlurFamily:
        return BlurFamily(
            Geometry(data_grid(self.group, self.shape, boundary == "periodic"), boundary, margin), self._psf
        )

    def _problem(self, data: np.ndarray, boundary: str, margin: int = 1, **penalty: Any) -> LocalProblem:
        return blur_problem(self._family(boundary, margin), self.shape, PenaltySettings.model_validate(penalty), data)

    def _solve(self, stage: str, problem: LocalProblem, settings: dict[str, Any]) -> tuple[Result, Verdict]:
        def watch(iterate: Iterate) -> None:
            self.progress(stage, iterate)

        return solve_local(problem, SolverSettings.model_validate(settings), self.settings.backend, watch)

    def run(self) -> Result:
        """The result, with this rank's rows of x."""
        observation = Observation(self.data, self.shape, self.group)
        estimate = estimate_blur(observation, self._psf, self.settings, self.progress)
        self._psf, found, verdict, y = estimate.psf, estimate.refinement, estimate.verdict, estimate.y
        unchanged = self._problem(self.data, "reflect").shaped(self.data)
        result = dataclasses.replace(found, y=y, x=unchanged, noise_estimate=estimate.noise_level, _uncertainty=None)
        result.y_cov = estimate.covariance
        if estimate.is_identified:
            restored = self._restored(estimate)
            result.x, result.lam, result.objective = restored.x, restored.lam, restored.objective
            result._rows, result.n_iterations = (
                [*found._rows, [*y, *restored._rows[-1][len(y) :]]],
                found.n_iterations + 1,
            )
            result.wall_seconds += restored.wall_seconds
            verdict = verdict._replace(notices=(*verdict.notices, *self._doubts(result, restored)))
        elif isinstance(cause := verdict.outcome, Notice):
            verdict = verdict._replace(
                outcome=dataclasses.replace(cause, remedy=f"{cause.remedy} {_LEFT_ALONE}".strip())
            )
        verdict = verdict._replace(notices=(*verdict.notices, *self.settings.unused()))
        result.status, result.message, result.warnings = verdict.status, verdict.message, verdict.warnings
        return result

    def _margin(self, y: np.ndarray) -> int:
        """Enough to free the border, and a little more if that makes the transforms quicker."""
        least = math.ceil(self._psf.width(y) * (_SMOOTH_MARGIN if self._psf.is_smooth else _EDGED_MARGIN))
        margins = range(least, least + _SPARE_MARGINS)
        return min(margins, key=lambda m: max(_largest_factor(n + 2 * m) for n in self.shape[:2]))

    def _restored(self, estimate: Estimate) -> Result:
        settings, lam = self.settings, self.settings.lam
        if lam == "auto":
            rules: dict[str, float | str] = {"power-law": _CAUTION * estimate.lam, "tv": "marginal"}
            lam = "discrepancy" if settings.noise_level else rules.get(settings.regularizer, "gcv")
        penalty = {
            **estimate.scene,
            "regularizer": settings.regularizer,
            "lam": lam,
            "noise_level": settings.noise_level,
        }
        tolerance = _TV_TOLERANCE if settings.regularizer == "tv" else _RESTORING_TOLERANCE
        solver = {"schedule": "fixed", "eps0": tolerance, "max_iterations": _RESTORING_STEPS}
        fixed = {"y0": estimate.y, "bounds": (estimate.y, estimate.y)}
        problem = self._problem(self.data, estimate.boundary, self._margin(estimate.y), **penalty)
        return self._solve("restoring", problem, solver | fixed)[0]

    def _overshoot(self, x: np.ndarray) -> float:
        """Relative to the data's range, and on the lesser side, since sharpened peaks rightly rise on one."""
        ours, theirs = (
            np.array([self.group.max((sign * values).max(initial=-math.inf)) for sign in (1, -1)])
            for values in (x, self.data)
        )
        return float((ours - theirs).min() / theirs.sum())

    def _doubts(self, result: Result, restored: Result) -> Iterator[Notice]:
        for notice in restored.warnings:
            if notice not in result.warnings:
                yield dataclasses.replace(notice, message=f"in restoring, {notice.message}")
        if self._overshoot(restored.x) > _LARGEST_OVERSHOOT:
            message = "the result overshoots the data far on both sides, so the blur may be too wide"
            yield Notice("overshoot", message, "Try a larger lam.")


def _largest_factor(number: int) -> int:
    """The largest prime factor, by trial."""
    factor = 2
    while factor * factor <= number:
        number, factor = (number // factor, factor) if number % factor == 0 else (number, factor + 1)
    return number
