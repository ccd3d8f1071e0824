"""The paper's full step while that lowers the criterion f, and otherwise the best step within a trust region.

A step s is judged by its gain, (f(y) − f(y + s)) / (the decrease that the local model promised), and the region is
scaled and resized as by Moré (1978), "The Levenberg-Marquardt algorithm: implementation and theory".

An inexact x raises the objective by at most (εκ)² of itself. Where that could hide the decrease that a rejected step
promised, ε is tightened and the region is left alone.

Where the plan asks for it, Anderson's acceleration of the full step is tried first, and kept if it gains enough.
"""

import math
from contextlib import suppress

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.outer.evaluator import Fit
from parvarpro.outer.local_model import Box, clipped, is_inside, is_within, length_of
from parvarpro.outer.schedules.base import FLOOR, TIGHTENING
from parvarpro.outer.state import Control, Point, Sample, State
from parvarpro.outer.steps import anderson
from parvarpro.outer.steps.base import Ending, Step, StepRule, Stop

# Moré's gains: below the first a step is rejected, below the second the region shrinks, and above the third it grows.
LEAST_GAIN, POOR_GAIN, _GOOD_GAIN = 1e-4, 0.25, 0.75
# The radius after a step that left the model's domain, and after one that was rejected, as shares of its length.
_AFTER_FAILURE, _AFTER_REJECTION = 0.1, 0.25
# A step below this share of every parameter changes nothing.
_ROUNDING_STEP = 1e-15
# The inner solves are too coarse if their error in f can reach this share of the promised decrease.
_TOLERATED_ERROR = 0.1
# Changes of f within this many resolutions may be rounding inside the user's model.
_ROUNDING_SLACK = 1e3
# The decrease, in variances, that a step of a hundredth of a standard error makes.
_NEGLIGIBLE_DECREASE = 5e-5
# A step that f cannot judge must leave at most this share of the decrease that remained.
_SHRINKAGE = 0.9
# A remaining decrease below this share of the resolution is zero.
_VANISHED_DECREASE = 1e-4
# Iterates before the first acceleration. The very first steps say little about the last.
_LEAST_MEMORY = 3


class SafeguardedStep(StepRule):
    """Tries steps until one is accepted, or none can be judged."""

    may_tighten = True

    def take(self, state: State, tolerance: float) -> Step | Stop:
        room = self._reduced.room(state.point, self._limits(state.point))
        accelerated, control = self._accelerated(state, room, tolerance)
        return accelerated or self._within_region(state.point, control, room, state.settled, tolerance)

    def _accelerated(self, state: State, room: Box, tolerance: float) -> tuple[Step | None, Control]:
        """The accelerated step if there is one to accept, and the control with the memory to go on with."""
        reduced, point, control = self._reduced, state.point, state.control
        # A valley that leads to a limit has a residual so large that plain steps overshoot, which acceleration mends.
        is_eager = bool(control.held) and self._acceleration != "never"
        if (when := "always" if is_eager else self._acceleration) in ("never", "at a limit") or not state.settled:
            return None, control._replace(past=())
        step = reduced.newton_step(point)
        is_allowed = is_inside(step, room) or np.array_equal(clipped(step, room), step)
        is_full = is_allowed and length_of(step, control.scales) <= control.radius
        if not (is_full or is_eager):
            return None, control._replace(past=())
        control = control._replace(
            past=anderson.remembered(control.past, Sample(reduced.position(point), step, point.model.start(step)))
        )
        if when == "crawling" and anderson.crawls(control.past, control.scales):
            control = control._replace(has_crawled=True)
        least_memory = _LEAST_MEMORY - (is_eager or when == "secant")
        if len(control.past) < least_memory or not (when != "crawling" or control.has_crawled):
            return None, control
        bolder, start = anderson.accelerated(control.past, control.scales, reduced.problem.group)
        promised, slack = point.model.decrease(step), _ROUNDING_SLACK * point.resolution
        with suppress(ModelError):
            fit, trial = reduced.trial(point, np.clip(bolder, *room), tolerance, start=start)
            is_judged = promised > slack
            least = (LEAST_GAIN if is_eager else POOR_GAIN) * promised if is_judged else -slack
            if point.value - trial.value > least:
                if reduced.is_static or not is_judged:
                    trial = reduced.expanded(fit, trial, point, control)
                is_nearer = is_judged or reduced.remaining_decrease(trial) < _SHRINKAGE * promised
                if is_nearer and not _reaches_plateau(point, trial):
                    return Step(fit, trial, point, control), control
        return None, control._replace(past=control.past[-1:])

    def _within_region(self, point: Point, control: Control, room: Box, settled: bool, tolerance: float) -> Step | Stop:
        reduced = self._reduced
        sizes = reduced.sizes(point)
        while True:
            if not all(control.scales.tolist()):
                # A solve so loose that it left x at zero has shown no parameter's effect, which a tighter one does.
                control = control._replace(
                    scales=np.where(control.scales > 0, control.scales, point.model.column_norms)
                )
            step = point.model.step(room, control.radius, control.scales)
            promised, length = point.model.decrease(step), length_of(step, control.scales)
            if not promised > point.resolution or is_within(step, _ROUNDING_STEP, sizes):
                return self._below_resolution(point, control, settled, tolerance)
            try:
                fit, trial = reduced.trial(point, step, tolerance)
                gain = (point.value - trial.value) / promised
                may_be_saddle = not (reduced.problem.model.guarantees.no_symmetries or point.score)
                if gain > 2 and np.count_nonzero(step) > 1 and may_be_saddle and not reduced.method.is_rival:
                    fit, trial = self._against_steepest_descent(point, control, step, trial, room, tolerance)
                # A step longer than the parameter itself may have crossed a pole, so it must deliver on its promise.
                is_long = not is_within(step, 1.0, sizes)
                if gain > (POOR_GAIN if is_long else LEAST_GAIN):
                    if reduced.is_static:
                        trial = reduced.expanded(fit, trial, point, control)
                    if not (is_long and _reaches_plateau(point, trial)):
                        return Step(fit, trial, point, _resized(control, length, gain))
            except ModelError:
                control = control._replace(radius=_AFTER_FAILURE * length)
                continue
            ratio = self._loosest_ratio(point, trial)
            if ratio:
                control = reduced.with_kappa(point, control)
            if ratio and _could_hide(ratio * control.kappa, point, trial, promised):
                tolerance = max(min(tolerance, max(point.ratio, trial.ratio)) / TIGHTENING, FLOOR)
                control = control._replace(max_tolerance=tolerance)
                point = reduced.refitted(point, control, tolerance)[1]
            else:
                control = control._replace(radius=_AFTER_REJECTION * length)

    def _limits(self, point: Point) -> Box:
        problem, box = self._reduced.problem, self._reduced.box
        for limits in (problem.model.step_limits(point.y), problem.prior and problem.prior._step_limits(point.y)):
            if limits:
                box = np.maximum(box[0], limits[0]), np.minimum(box[1], limits[1])
        return box

    def _against_steepest_descent(
        self, point: Point, control: Control, step: np.ndarray, trial: Point, room: Box, tolerance: float
    ) -> tuple[Fit, Point]:
        """A gain far above one means that the criterion curves down, where the local model's direction is no guide."""
        reduced, scales = self._reduced, np.where(control.scales > 0, control.scales, np.inf)
        downhill = -point.model.gradient / scales
        if not downhill.any():
            return reduced.trial(point, step, tolerance)
        steepest = np.clip(downhill / scales * (length_of(step, control.scales) / math.hypot(*downhill)), *room)
        with suppress(ModelError):
            fit, other = reduced.trial(point, steepest, tolerance)
            if other.value < trial.value:
                return fit, other
        return reduced.trial(point, step, tolerance)

    def _loosest_ratio(self, point: Point, trial: Point) -> float:
        """The larger ratio of the two solves, if a tighter one could change their values; else zero."""
        if not self._reduced.criterion.is_objective:
            return 0.0
        loose = (each for each in (point, trial) if each.inner_status == "converged" and not each.is_exact)
        ratio = max((each.ratio for each in loose), default=0.0)
        return ratio if ratio > FLOOR else 0.0

    def _below_resolution(self, point: Point, control: Control, settled: bool, tolerance: float) -> Step | Stop:
        """Where the criterion cannot show a decrease, the gradient still can: take steps while they get shorter."""
        reduced, convergence = self._reduced, self._convergence
        remaining, slack = reduced.remaining_decrease(point), _ROUNDING_SLACK * point.resolution
        rounding_of_y = length_of(np.spacing(point.y), point.model.column_norms)
        negligible = max(slack, rounding_of_y**2, _NEGLIGIBLE_DECREASE * reduced.criterion.variance(point))
        confirmation = None
        if remaining <= negligible:
            with suppress(ModelError):
                if remaining > 0:
                    fit, trial = reduced.trial(point, reduced.newton_step(point), tolerance)
                    trial = reduced.expanded(fit, trial, point, control)
                    if (
                        reduced.remaining_decrease(trial) < _SHRINKAGE * remaining
                        and trial.value <= point.value + slack
                    ):
                        return Step(fit, trial, point, control)
            if not (convergence.is_tested and settled):
                return Step(*reduced.refitted(point, control, tolerance), point, control)
            most = max(4 * remaining, _VANISHED_DECREASE * point.resolution)
            ending = Ending("converged", "no step improves y beyond rounding")
            confirmation = convergence.confirm(point, control, lambda p: reduced.remaining_decrease(p) <= most)
        elif not reduced.is_thorough(control):
            control = control._replace(max_tolerance=max(FLOOR, point.ratio))
        elif settled:
            ending = Ending("stalled")
            confirmation = convergence.confirm(point, control, lambda p: reduced.remaining_decrease(p) > negligible)
        if confirmation is not None:
            if confirmation.holds:
                return Stop(ending, confirmation)
            point, control = confirmation.point, confirmation.control
        refitted = reduced.refitted(point, control, min(tolerance, control.max_tolerance))
        return Step(*refitted, point, control._replace(radius=math.inf))


def _resized(control: Control, length: float, gain: float) -> Control:
    if gain < POOR_GAIN:
        return control._replace(radius=length / 2)
    return control._replace(radius=2 * length) if gain > _GOOD_GAIN and 2 * length > control.radius else control


def _reaches_plateau(point: Point, trial: Point) -> bool:
    """A step to where a parameter has no effect may lower the criterion, but no later step could leave there."""
    return trial.expansion is not None and bool((trial.model.idle & ~point.model.idle).any())


def _could_hide(product: float, point: Point, trial: Point, promised: float) -> bool:
    """Whether solves with this εκ could account for a rejection."""
    error = min(product, 1.0) ** 2 * point.objective
    return error > max(_TOLERATED_ERROR * promised, (trial.value - point.value) / 2)
