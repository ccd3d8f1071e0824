"""How the next iterate is chosen.

The safeguarded step is the paper's full one while that lowers the criterion, and otherwise the best within a trust
region, scaled as by Moré ("The Levenberg-Marquardt algorithm: implementation and theory"). An inexact x raises the
objective by at most (εκ)² of itself; where that could hide the decrease that a rejected step promised, ε is tightened
and the region is left alone.
"""

import math
from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.outer import verdicts
from parvarpro.outer.convergence import Convergence
from parvarpro.outer.evaluator import Fit
from parvarpro.outer.local_model import Box
from parvarpro.outer.reduced import Search
from parvarpro.outer.schedules import built_in as schedules
from parvarpro.outer.state import Point
from parvarpro.outer.verdicts import Verdict
from parvarpro.problem.user_model import format_vector

Outcome = tuple[Fit, Point] | Verdict


class StepRule(ABC):
    def __init__(self, search: Search, convergence: Convergence) -> None:
        self._search, self._convergence = search, convergence

    @abstractmethod
    def take(self, tolerance: float) -> Outcome:
        """The next iterate, solved to `tolerance` or tighter; or why there is none."""


class FullStep(StepRule):
    """Stays within the user's bounds. Leaving the model's own domain is a failure."""

    def take(self, tolerance: float) -> Outcome:
        search, point = self._search, self._search.state.point
        return search.trial(point.model.step(search.room(point, search.user_box)), tolerance, search.user_box)


class SafeguardedStep(StepRule):
    def take(self, tolerance: float) -> Outcome:
        search, state = self._search, self._search.state
        while True:
            point = state.point
            room, sizes = search.room(point, self._limits(point)), search.sizes(point)
            step = point.model.step(room, state.radius, state.scales)
            promised, length = point.model.decrease(step), math.hypot(*(state.scales * step))
            if not promised > point.resolution or np.all(np.abs(step) <= 1e-15 * sizes):
                return self._unjudged(tolerance)
            try:
                fit, trial = search.trial(step, tolerance)
                gain = (point.value - trial.value) / promised
                if gain > 2 and np.count_nonzero(step) > 1 and search.problem.blur is None:
                    fit, trial = self._against_steepest_descent(step, trial, room, tolerance)
                # A step longer than the parameter itself may have crossed a pole, so it must deliver on its promise.
                is_long = bool(np.any(np.abs(step) > sizes))
                if gain > (0.25 if is_long else 1e-4) and not self._strands(fit, trial, is_long):
                    if not 0.25 <= gain <= 0.75:
                        state.radius = length / 2 if gain < 0.25 else max(state.radius, 2 * length)
                    return fit, trial
            except ModelError:
                state.radius = length / 10
                continue
            if self._is_too_coarse(point, trial, promised):
                loosest = min(tolerance, max(point.ratio, trial.ratio))
                tolerance = state.ceiling = max(loosest / schedules.TIGHTENING, schedules.FLOOR)
                state.point = search.refitted(tolerance)[1]
            else:
                state.radius = length / 4

    def _limits(self, point: Point) -> Box:
        problem = self._search.problem
        boxes = [self._search.box, problem.model.step_limits(point.y)]
        boxes += [problem.prior._step_limits(point.y)] if problem.prior else []
        return np.max([box[0] for box in boxes], axis=0), np.min([box[1] for box in boxes], axis=0)

    def _against_steepest_descent(
        self, step: np.ndarray, trial: Point, room: Box, tolerance: float
    ) -> tuple[Fit, Point]:
        """A gain far above one means that the criterion curves down, where the local model's direction is no guide."""
        search, state = self._search, self._search.state
        scales = np.where(state.scales > 0, state.scales, np.inf)
        downhill = -state.point.model.gradient / scales
        steepest = np.clip(downhill / scales * (math.hypot(*(state.scales * step)) / math.hypot(*downhill)), *room)
        with suppress(ModelError):
            fit, other = search.trial(steepest, tolerance)
            if other.value < trial.value:
                return fit, other
        return search.trial(step, tolerance)

    def _strands(self, fit: Fit, trial: Point, is_long: bool) -> bool:
        """A long step onto a plateau may lower the criterion, but no later step could leave it."""
        search = self._search
        if not search.adaptation.is_static:
            return False
        lost = search.expanded(fit, trial).model.idle & ~search.state.point.model.idle
        return is_long and bool(lost.any())

    def _is_too_coarse(self, point: Point, trial: Point, promised: float) -> bool:
        search = self._search
        ratio = max((each.ratio for each in (point, trial) if each.inner_status == "converged"), default=0.0)
        if search.state.schedule == "exact" or search.settings.criterion != "residual" or ratio <= schedules.FLOOR:
            return False
        hidden = min(ratio * search.kappa(), 1.0) ** 2 * point.objective
        return hidden > max(promised / 10, (trial.value - point.value) / 2)

    def _unjudged(self, tolerance: float) -> Outcome:
        """Where the criterion cannot show a decrease, the gradient still can: take steps while they get shorter."""
        search, state, confirms = self._search, self._search.state, self._convergence.confirms
        point = state.point
        remaining = search.remaining_decrease(point)
        # What rounding can hide, inside the model or in y itself; or a hundredth of a standard error.
        coarseness = math.hypot(*(point.model.column_norms[: len(point.y)] * np.spacing(point.y)))
        negligible = max(1e3 * point.resolution, coarseness**2, 5e-5 * search.criterion.variance(point))
        if remaining <= negligible:
            with suppress(ModelError):
                fit, trial = search.trial(search.newton_step(point), tolerance)
                is_shorter = remaining > 0 and search.remaining_decrease(search.expanded(fit, trial)) < 0.9 * remaining
                if is_shorter and trial.value <= point.value + 1e3 * point.resolution:
                    return fit, trial
            if not (self._convergence.is_tested and state.settled):
                return search.refitted(tolerance)
            if confirms(
                lambda tighter: search.remaining_decrease(tighter) <= max(4 * remaining, 1e-4 * point.resolution)
            ):
                return Verdict("converged", "no step improves y beyond rounding")
        elif state.settled and confirms(lambda tighter: search.remaining_decrease(tighter) > negligible):
            return Verdict("failed", verdicts.stalled(format_vector(point.y)))
        state.radius = math.inf
        return search.refitted(min(tolerance, state.ceiling))
