"""The outer loop, the same for every model, schedule, backend and number of ranks.

This is Inexact-GenVarPro: Español and Jeronimo (2024), "Convergence analysis of a variable projection method for
regularized separable nonlinear inverse problems", section 3. With M = [A(y); λL] and d = [b; 0], step k is

    1. x_k from min ‖M(y_k)x − d‖, to the schedule's tolerance ε_k        (`parvarpro.inner`)
    2. g = Mx_k − d and its Jacobian J in y                               (the criterion and its linearization)
    3. y_{k+1} = y_k − J†g                                                (the step rule)

GenVarPro solves for x exactly. The loop alone holds the state: its parts are handed what they need, and return values.
It only minimizes. `parvarpro.plan` chooses its parts, and `parvarpro.inference` judges where it ends.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inner.solver import UNFINISHED
from parvarpro.outer.adaptation import Adaptation
from parvarpro.outer.convergence import Confirmation, Convergence
from parvarpro.outer.evaluator import Work
from parvarpro.outer.history import Recorder, charged, spent_on_last, total
from parvarpro.outer.state import Jump, State
from parvarpro.outer.steps.base import Ending, Step, StepRule, Stop
from parvarpro.outer.tolerances import Tolerances

Watch = Callable[[State], bool]


class Move(NamedTuple):
    """A point from which the loop is told to go on, with a guess at x there, and the reason that the state keeps."""

    y: np.ndarray
    lam: float
    x: np.ndarray
    reason: str
    #: The parameters that are to stay there, and the change of y that the state is to keep.
    held: tuple[int, ...] = ()
    course: Sequence[float] = ()


class OuterLoop:
    """One minimization. Every method is collective."""

    state: State

    def __init__(
        self,
        tolerances: Tolerances,
        adaptation: Adaptation,
        convergence: Convergence,
        step_rule: StepRule,
        recorder: Recorder,
    ) -> None:
        self._tolerances, self.adaptation, self._convergence = tolerances, adaptation, convergence
        self.step_rule, self.recorder, self.reduced = step_rule, recorder, adaptation.reduced
        self.evaluator, self.problem, self.settings = (
            self.reduced.evaluator,
            self.reduced.problem,
            self.reduced.settings,
        )

    def start(self, x: np.ndarray | None = None, kappa: float = math.nan) -> None:
        """Solves for x at y0, from any guess at it and at κ₂(M). Raises ModelError if y0 cannot be evaluated."""
        reduced, adaptation, y = self.reduced, self.adaptation, np.array(self.settings.y0, dtype=float)
        head = adaptation.head_start(y, reduced.lam_search.first() if reduced.lam_search else float(self.problem.lam))
        if head.x is not None:
            adaptation.reweight(head.x)
        system, data = self.evaluator.load(y, head.lam)
        control = self._tolerances.first_control(head.kappa if math.isnan(kappa) else kappa, head.lam)
        tolerance = self._tolerances.of_step(0, control, None)
        fit = self.evaluator.solve_loaded(y, system, data, tolerance, x if head.x is None else head.x)
        fit, scale = adaptation.at_start(fit)
        point = reduced.point(fit)
        settled = reduced.is_static or (head.is_settled and not adaptation.has_moved(point.x, head.x))
        self.state = State(point, control, weights_from=head.x, settled=settled, likelihood_scale=scale)
        self._accept(Step(fit, point, point, control))

    def resume(self, saved: State) -> None:
        """Takes up a checkpoint, in place of `start`."""
        self.state = saved
        self.adaptation.reweight(saved.weights_from, saved.earlier_x)
        self.evaluator.rescale(saved.likelihood_scale)
        self.evaluator.approximate_at(saved.point.y, saved.point.x)
        count = len(saved.point.y)
        for lam in saved.setup_point[count:]:
            self.evaluator.load(saved.setup_point[:count], lam)
        # The model keeps its latest value, which an uninterrupted solve would not evaluate again.
        self.problem.model.at(saved.point.y)
        if saved.point.expansion is None:
            self.state = saved._replace(point=self.reduced.restored(saved.point, saved.model_tolerance))
        self.evaluator.take_work()
        self.evaluator.unfinished_solves = saved.unfinished_solves

    def minimize(self, watch: Watch = lambda _: False, detour: Callable[[], bool] = lambda: False) -> Ending:
        """Steps until a test ends it.

        `watch` sees every iterate, and returns True to stop. `detour` is asked before each step, and returns True if it
        has made a `jump` in that step's place.
        """
        while True:
            is_stopped = watch(self.state)
            # The watcher's time is not the solve's.
            self.recorder.lap()
            if is_stopped:
                return Ending("stopped")
            try:
                stop = self._test() or (None if detour() else self._advance())
            except ModelError as error:
                stop = self._here(Ending("model-failure", str(error)))
            if stop is not None:
                self._conclude(stop)
                return stop.ending

    def _here(self, ending: Ending) -> Stop:
        return Stop(ending, Confirmation(False, self.state.point, self.state.control))

    def _test(self) -> Stop | None:
        """Whether the present iterate is the last."""
        state, convergence = self.state, self._convergence
        if state.settled and (reason := convergence.why_stationary(state.point)):
            confirmation = convergence.confirm(
                state.point, state.control, lambda p: bool(convergence.why_stationary(p))
            )
            if confirmation.holds:
                return Stop(Ending("converged", reason), confirmation)
            self.state = state._replace(point=confirmation.point, control=confirmation.control)
        if len(state.rows) <= self.settings.max_iterations:
            return None
        return self._here(Ending("max-iterations" if convergence.is_tested else "completed"))

    def _advance(self) -> Stop | None:
        state = self.state
        outcome = self.step_rule.take(state, self._tolerances.of_step(len(state.rows), state.control, state.point))
        if isinstance(outcome, Stop):
            return outcome
        if not self.reduced.is_static:
            self.state, outcome = self.adaptation.after(outcome, state)
        self._accept(outcome)
        return None

    def jump(self, name: str, move: Move, loosest: float) -> None:
        """Makes the move's point the next iterate, solved to at most that tolerance. Raises ModelError."""
        state, control = self.state, self.state.control.afresh()._replace(held=move.held)
        tolerance = min(self._tolerances.of_step(len(state.rows), control, state.point), loosest)
        fit = self.evaluator.fit(move.y, move.lam, tolerance, move.x)
        point = self.reduced.point(fit)
        # The solves that were missed on the way to a dead end have no part in the result.
        self.evaluator.unfinished_solves = int(point.inner_status in UNFINISHED)
        self._accept(Step(fit, point, point, control))
        jumps = (*state.jumps, Jump(name, len(state.rows), move.reason, tuple(move.course)))
        self.state = self.state._replace(jumps=jumps, settled=self.reduced.is_static)

    def _accept(self, step: Step) -> None:
        """Makes the step's iterate the present one, and records it."""
        state, evaluator = self.state, self.evaluator
        point = self.reduced.expanded(step.fit, step.point, step.previous, step.control)
        evaluator.approximate_at(point.y, point.x)
        scales, largest_radius = self.reduced.criterion.trust_region(point, step.control.scales)
        row, seconds = self.recorder.row(step.fit, point)
        self.state = state._replace(
            point=point,
            control=step.control._replace(scales=scales, radius=min(step.control.radius, largest_radius)),
            rows=(*state.rows, row),
            unfinished_solves=evaluator.unfinished_solves,
            setup_point=evaluator.setup_point(),
            seconds=state.seconds + seconds,
        )

    def _conclude(self, stop: Stop) -> None:
        _, point, control, tighter = stop.confirmation
        self.state = self.state._replace(point=point, control=control)
        is_provisional = self.reduced.schedule.is_adaptive or not point.is_solved
        if stop.ending.kind == "converged" and tighter is not None and is_provisional:
            self._replace_last(Step(*tighter, point, control))
        self.finish_x()
        self.state = self.state._replace(unfinished_solves=self.evaluator.unfinished_solves)
        self.account()

    def account(self) -> None:
        """Adds the work and the time since the last iterate to that iterate's."""
        state, spent = self.state, {**vars(self.evaluator.take_work()), "seconds": self.recorder.lap()}
        self.state = charged(state, spent)._replace(seconds=state.seconds + spent["seconds"])

    def drained(self) -> Work:
        """All the work so far, which is taken out of the rows for another loop's account."""
        self.account()
        work = Work(*(int(total(self.state, name)) for name in vars(Work())))
        self.state = charged(self.state, {name: -amount for name, amount in vars(work).items()})
        return work

    def present_x(self) -> np.ndarray:
        """The x of the present iterate, which itself may hold only a stand-in."""
        point = self.state.point
        return point.x if point.has_x else self.evaluator.fit(point.y, point.lam, point.tolerance, None).solution.x

    def finish_x(self) -> None:
        """Solves for the last x in earnest, if that has been deferred."""
        if not (point := self.state.point).has_x:
            self.state = self.state._replace(point=point._replace(x=self.present_x(), has_x=True))
        elif last := self._tolerances.of_last(point, self.state.control):
            with suppress(ModelError):
                fit = self.evaluator.fit(point.y, point.lam, last[0], point.x)
                self._replace_last(Step(fit, self.reduced.point(fit, point), point, last[1]))

    def _replace_last(self, step: Step) -> None:
        """Records a better solve at the last y in place of the first, with the work of both."""
        spent = spent_on_last(self.state)
        self.state = self.state._replace(rows=self.state.rows[:-1])
        self._accept(step)
        self.state = charged(self.state, spent)
