"""The profile intervals of a solved problem: the values of each parameter at which D stays below its threshold."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inference.penalty_bias import PenaltyBias
from parvarpro.inference.profiles.surface import Sample, Surface
from parvarpro.inference.profiles.thresholds import Scale
from parvarpro.inference.profiles.tracing import NOTABLE, STEPS, End, LowerMinimum, Trace, Tracer
from parvarpro.inference.uncertainty import Uncertainty
from parvarpro.notices import Notice
from parvarpro.problem.parameters import format_names, format_vector

# How often the profiles begin again from a lower minimum.
_MOST_RESTARTS = 5
# The first step where there is no standard deviation to go by, and the longest, as shares of the parameter's size.
_BLIND_STEP, _LONGEST_FIRST_STEP = 1e-2, 0.1
# An end can be called open only at so many sizes from the minimum, and so many deviations up to the most sizes.
_FAR_SIZES, _FAR_DEVIATIONS, _FARTHEST = 100.0, 10.0, 1e12
# Where exchangeable parameters meet, A loses a column and f jumps. So they stay apart, by the lesser of these shares of
# their size and of their distance at the minimum.
_SEPARATION, _SEPARATION_SHARE = 1e-4, 1e-3
# A profile that falls again by this much of D has passed over a ridge.
_RIDGE = 0.1
# A fit of this kind is at a minimum, if a flat one, and its profile shows what the data do say.
_FLAT_CODES = ("unidentified",)


@dataclass
class Intervals:
    """`ends` has the lower and the upper one for each parameter that was asked for."""

    y: np.ndarray
    ends: dict[int, tuple[End, End]]
    scale: Scale = field(default_factory=lambda: Scale(math.nan, math.nan))
    threshold: float = math.nan
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def failed(cls, y: np.ndarray, chosen: Sequence[int], reason: str, remedy: str) -> "Intervals":
        nothing = End(math.nan, "failed", [])
        notice = Notice("no-profile", f"there are no profile intervals, as {reason}", remedy)
        return cls(y, dict.fromkeys(chosen, (nothing, nothing)), notices=[notice])


def has_minimum(status: str, warnings: Sequence[Notice]) -> bool:
    """Whether a solve that ended so is worth a profile."""
    return status != "failed" and (status != "degenerate" or any(each.code in _FLAT_CODES for each in warnings))


def find_intervals(surface: Surface, solved: Sample, chosen: Sequence[int], level: float) -> Intervals:
    """Collective. `solved` is where the user's solve ended, with the criterion there."""
    start = solved.y
    for _ in range(_MOST_RESTARTS + 1):
        try:
            profiler = _Profiler(surface, start, level)
            if not profiler.scale.variance > 0:
                reason = "the data leave no degrees of freedom from which to estimate the noise"
                return Intervals.failed(solved.y, chosen, reason, "Use more data, or fewer unknowns.")
            ends = {index: profiler.ends(index) for index in chosen}
        except LowerMinimum as lower:
            start = lower.sample.y
        except ModelError as error:
            return Intervals.failed(solved.y, chosen, str(error), "Check the model.")
        else:
            notices = list(_doubts(profiler, solved, ends, surface.problem.model.parameter_names))
            return Intervals(profiler.best.y, ends, profiler.scale, profiler.threshold, notices)
    reason = f"the criterion keeps falling, last at y = {format_vector(start)}"
    return Intervals.failed(solved.y, chosen, reason, "Solve again from there, or set bounds on y.")


class _Profiler:
    """The profiles around the minimum that is nearest to `start`."""

    def __init__(self, surface: Surface, start: np.ndarray, level: float) -> None:
        self._surface, self._deviations = surface, np.full(len(start), math.nan)
        with surface.problem.group.releasing():
            solve, is_settled = surface.solved(start, surface.box)
            point = solve.state.point
            uncertainty = Uncertainty(solve, point, solve, point, np.asarray)
            with suppress(np.linalg.LinAlgError):
                self._deviations = np.sqrt(np.diag(uncertainty.y_cov))
            scale = Scale.of(solve.loop, uncertainty)
            self._unbiased = PenaltyBias(solve).refined() if solve.plan.bias else None
        #: Whether there are values to follow. Without them, the ends are those of the linearized problem.
        self.has_values = not solve.loop.reduced.criterion.is_relative
        # Every rank must take the same steps.
        self.scale, self._deviations = surface.problem.group.broadcast((scale, self._deviations))
        self.best, self.threshold = Sample(point.y, point.value, is_settled), self.scale.threshold(level)

    def ends(self, index: int) -> tuple[End, End]:
        surface, y = self._surface, self.best.y
        bounds = float(surface.box[0][index]), float(surface.box[1][index])
        if bounds[0] == bounds[1]:
            return End(bounds[0], "fixed", []), End(bounds[0], "fixed", [])
        parameter, deviation = surface.problem.model.parameters[index], float(self._deviations[index])
        if not self.has_values:
            reach = math.sqrt(self.threshold) * deviation
            lower, upper = (End(float(np.clip(y[index] + sign * reach, *bounds)), "linear", []) for sign in (-1, 1))
            return lower, upper
        # A value near zero says nothing of the parameter's size, and nor does the deviation of one that has run off.
        size = max(parameter.size or 0.0, abs(y[index]), min(deviation, 1.0) if deviation > 0 else 0.0) or 1.0
        step = math.sqrt(self.threshold) * deviation / STEPS if deviation > 0 else _BLIND_STEP * size
        step = min(step, _LONGEST_FIRST_STEP * size)
        far = max(_FAR_SIZES * size, min(_FAR_DEVIATIONS * deviation, _FARTHEST * size) if deviation > 0 else 0.0)
        twins = surface.twins(y, index, min(STEPS * step, (bounds[1] - bounds[0]) / 2))
        minimize, period = partial(self._minimize, index, twins, size), parameter.period or math.inf
        down, up = (
            Tracer(Trace(minimize, self.scale.statistic, self.threshold, self.best, index, bound, sign, far, period))
            for bound, sign in zip(bounds, (-1, 1), strict=True)
        )
        return self._widened(index, down.end(step), min, bounds), self._widened(index, up.end(step), max, bounds)

    def _widened(self, index: int, end: End, outer: Callable[..., float], bounds: tuple[float, float]) -> End:
        """The further of this end and the same one around the marginal likelihood's y, stretched to its deviation."""
        if (found := self._unbiased) is None or end.status != "found":
            return end
        stretch = np.fmax(found.deviations[index] / self._deviations[index], 1.0)
        moved = found.y[index] + stretch * (end.value - self.best.y[index])
        return end._replace(value=outer(end.value, float(np.clip(moved, *bounds))))

    def _minimize(self, index: int, twins: list[int], size: float, start: np.ndarray) -> Sample:
        """With this parameter held, and its twins kept on the side of it on which they lie at the minimum."""
        (lower, upper), held = (side.copy() for side in self._surface.box), start[index]
        lower[index] = upper[index] = held
        for twin in twins:
            gap = min(_SEPARATION * size, _SEPARATION_SHARE * abs(self.best.y[twin] - self.best.y[index]))
            if (self.best.y[twin], twin) > (self.best.y[index], index):
                lower[twin] = np.clip(held + gap, lower[twin], upper[twin])
            else:
                upper[twin] = np.clip(held - gap, lower[twin], upper[twin])
        return self._surface.minimum(start, (lower, upper))


def _doubts(
    profiler: _Profiler, solved: Sample, ends: dict[int, tuple[End, End]], names: Sequence[str]
) -> Iterator[Notice]:
    def having(*statuses: str) -> str:
        return format_names(names[index] for index, pair in ends.items() if {e.status for e in pair} & set(statuses))

    if profiler.has_values and profiler.scale.statistic(solved.value - profiler.best.value) > NOTABLE:
        message = f"the result is not the minimum: the criterion is lower at y = {format_vector(profiler.best.y)}"
        yield Notice("lower-minimum", f"{message}, and the intervals belong to that", "Solve again from there.")
    if ridged := [names[index] for index, pair in ends.items() if any(map(_has_ridge, pair))]:
        message = f"the profile of {format_names(ridged)} rises and falls again, so the interval spans another minimum"
        yield Notice("second-minimum", message, "Look at the profile. If two terms trade places, bound them.")
    if cut := having("cut"):
        message = f"the profile of {cut} ends below its threshold, where the model is undefined or the criterion jumps"
        yield Notice("unfinished-profile", message, "If the model ends there, give bounds on y.")
    if unsettled := having("unsettled", "failed"):
        message = f"the solves along the profile of {unsettled} did not converge, so its interval may be too short"
        yield Notice("unfinished-profile", message, "Set bounds on y, or run check_model.")


def _has_ridge(end: End) -> bool:
    statistics = np.array([each.statistic for each in end.stations if each.sample.is_settled])
    return bool(np.any(np.maximum.accumulate(statistics) - statistics > _RIDGE))
