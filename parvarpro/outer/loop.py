"""The outer loop, the same for every model, schedule, backend and number of ranks.

This is Inexact-GenVarPro: Español and Jeronimo (2024), "Convergence analysis of a variable projection method for
regularized separable nonlinear inverse problems", section 3. With M = [A(y); λL] and d = [b; 0], step k is

    1. x_k from min ‖M(y_k)x − d‖, to the schedule's tolerance ε_k        (`parvarpro.inner`)
    2. g = Mx_k − d and its Jacobian J in y                               (the criterion and its linearization)
    3. y_{k+1} = y_k − J†g                                                (the step rule)

GenVarPro solves for x exactly. The loop alone holds the state: its parts are handed what they need, and return values.
Before it ends, a recovery may name a better point, from which it goes on.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.inner.solver import UNFINISHED
from parvarpro.outer import verdicts
from parvarpro.outer.adaptation import Adaptation
from parvarpro.outer.assembly import (
    make_evaluator,
    make_linearization,
    make_schedule,
    unused_by_model,
    unused_petsc_options,
    unused_solver_keys,
)
from parvarpro.outer.convergence import CONFIRMING_PRODUCT, Confirmation, Convergence
from parvarpro.outer.diagnostics import Diagnostics
from parvarpro.outer.history import Recorder, charged, spent_on_last
from parvarpro.outer.probing import PROBE_TOLERANCE, aside
from parvarpro.outer.recovery import RECOVERIES
from parvarpro.outer.recovery.base import Move, Recovery
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.review import Review
from parvarpro.outer.schedules.base import FLOOR
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.state import Jump, State
from parvarpro.outer.steps import STEP_RULES
from parvarpro.outer.steps.base import Step, Stop
from parvarpro.outer.tolerances import ROUGH, first_control, tolerance_of_step
from parvarpro.outer.verdicts import Verdict
from parvarpro.problem.local import LocalProblem

# The squares of smaller data underflow.
_SMALLEST_DATA = 1e-140

Watch = Callable[[State], bool]


class OuterLoop:
    """One solve. Every method is collective.

    An auxiliary solve, such as one for a profile, stays in the valley where it starts and is spared the doubts.
    """

    state: State

    def __init__(
        self,
        problem: LocalProblem,
        settings: SolverSettings,
        backend: str,
        diagnostics: bool = False,
        *,
        is_auxiliary: bool = False,
    ) -> None:
        started, self._backend = time.perf_counter(), backend
        self.problem, self.settings, self._y0 = problem, settings, np.array(settings.y0, dtype=float)
        user_box = settings.check_start(problem.model.parameter_names, problem.model.lower, problem.model.upper)
        if 0 < (largest := problem.group.max_norm(problem.data)) < _SMALLEST_DATA:
            raise InputError(f"The data are at most {largest:.0e}, and their squares underflow. Rescale them.")
        self.schedule = schedule = make_schedule(problem, settings, self._y0)
        self.evaluator = make_evaluator(problem, settings, schedule, backend)
        self.adaptation = Adaptation(self.evaluator, self._y0)
        linearization = make_linearization(self.evaluator, schedule, backend)
        self.reduced = ReducedProblem(self.evaluator, schedule, linearization, self._y0, user_box)
        step_rule = STEP_RULES[settings.step]
        self._convergence = Convergence(self.reduced, may_tighten=step_rule.may_tighten or schedule.is_adaptive)
        self._step_rule = step_rule(self.reduced, self._convergence)
        self._is_auxiliary = is_auxiliary
        self._recoveries = [] if is_auxiliary else [kind(self.reduced, self._step_rule) for kind in RECOVERIES]
        self.diagnostics = Diagnostics(self.evaluator, backend) if diagnostics else None
        self._recorder = Recorder(self.evaluator, self.diagnostics, started)

    def run(self, saved: State | None = None, watch: Watch = lambda _: False) -> Verdict:
        """Iterates from y0, or on from `saved`. `watch` sees every iterate, and returns True to stop.

        Raises ModelError only if y0 itself cannot be evaluated.
        """
        if saved is None:
            self._start()
        else:
            self._resume(saved)
        verdict = self._iterate(watch)
        notices = (
            *(notice for recovery in self._recoveries for notice in recovery.notices(self.state, verdict)),
            *self.problem.notices,
            *unused_solver_keys(self.settings, self.schedule),
            *unused_by_model(self.settings, self.problem),
            *unused_petsc_options(self.settings, self.schedule, self._backend),
        )
        return verdict._replace(notices=verdict.notices + notices)

    def _iterate(self, watch: Watch) -> Verdict:
        verdict = None
        while verdict is None:
            is_stopped = watch(self.state)
            # The watcher's time is not the solve's.
            self._recorder.lap()
            if is_stopped:
                return Verdict("stopped", "stopped by the callback")
            try:
                stop = self._test() or (None if self._recovers_early() else self._advance())
            except ModelError as error:
                stop = self._here(verdicts.model_failure(error, self._step_rule.may_tighten, len(self.state.rows)))
            verdict = None if stop is None else self._recover(self._conclude(stop), self._recoveries)
        return verdict

    def _start(self) -> None:
        reduced, y = self.reduced, self._y0
        lam = float(self.problem.lam) if reduced.lam_search is None else reduced.lam_search.first()
        head = self.adaptation.head_start(reduced, y, lam)
        system, data = self.evaluator.load(y, head.lam)
        control = first_control(reduced, head.kappa)
        fit = self.evaluator.solve_loaded(y, system, data, tolerance_of_step(reduced, 0, control, None), head.x)
        fit, scale = self.adaptation.at_start(fit)
        point = reduced.point(fit)
        settled = reduced.is_static or (head.is_settled and not self.adaptation.has_moved(point.x, head.x))
        self.state = State(point, control, weights_from=head.x, settled=settled, likelihood_scale=scale)
        self._accept(Step(fit, point, point, control))

    def _resume(self, saved: State) -> None:
        self.state = saved
        self.adaptation.reweight(saved.weights_from)
        self.adaptation.rescale(saved.likelihood_scale)
        self.evaluator.approximate_at(saved.point.y, saved.point.x)
        if len(saved.setup_point):
            self.evaluator.load(saved.setup_point[:-1], saved.setup_point[-1])
        if saved.point.expansion is None:
            self.state = saved._replace(point=self.reduced.restored(saved.point, saved.model_tolerance))
        self.evaluator.take_work()
        self.evaluator.unfinished_solves = saved.unfinished_solves

    def _here(self, verdict: Verdict) -> Stop:
        return Stop(verdict, Confirmation(False, self.state.point, self.state.control))

    def _test(self) -> Stop | None:
        """Whether the present iterate is the last."""
        state, convergence = self.state, self._convergence
        if state.settled and (reason := convergence.why_stationary(state.point)):
            confirmation = convergence.confirm(
                state.point, state.control, lambda p: bool(convergence.why_stationary(p))
            )
            if confirmation.holds:
                return Stop(Verdict("converged", reason), confirmation)
            self.state = state._replace(point=confirmation.point, control=confirmation.control)
        if len(state.rows) <= self.settings.max_iterations:
            return None
        if convergence.is_tested:
            return self._here(verdicts.out_of_iterations(self.state))
        return self._here(Verdict("completed", f"all {self.settings.max_iterations} steps ran"))

    def _advance(self) -> Stop | None:
        state, reduced = self.state, self.reduced
        outcome = self._step_rule.take(state, tolerance_of_step(reduced, len(state.rows), state.control, state.point))
        if isinstance(outcome, Stop):
            return outcome
        if not reduced.is_static:
            self.state, outcome = self.adaptation.after(outcome, state, reduced)
        self._accept(outcome)
        return None

    def _recovers_early(self) -> bool:
        """Whether a recovery has taken the place of the next step."""
        due = [recovery for recovery in self._recoveries if recovery.is_due(self.state)]
        return bool(due) and self._recover(verdicts.out_of_iterations(self.state), due) is None

    def _recover(self, verdict: Verdict, recoveries: list[Recovery]) -> Verdict | None:
        """The verdict with the recoveries' doubts, or None if one has moved to a better point."""
        earlier = vars(self.evaluator.take_work())
        for recovery in recoveries:
            found = None
            with aside(self.evaluator), suppress(ModelError):
                found = recovery.attempt(self.state, verdict)
            if isinstance(found, Move):
                with suppress(ModelError):
                    self._jump(recovery.name, found)
                    self.state = charged(self.state, earlier)
                    return None
            elif found is not None:
                verdict = verdict._replace(notices=(*verdict.notices, found))
        state = self.state._replace(seconds=self.state.seconds + self._recorder.lap())
        self.state = charged(state, vars(self.evaluator.take_work()))
        return verdict

    def _jump(self, name: str, move: Move) -> None:
        state, control = self.state, self.state.control.afresh()._replace(held=move.held)
        tolerance = min(tolerance_of_step(self.reduced, len(state.rows), control, state.point), PROBE_TOLERANCE)
        fit = self.evaluator.fit(move.y, move.lam, math.nan if self.schedule.is_direct else tolerance, move.x)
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
        row, seconds = self._recorder.row(step.fit, point)
        self.state = state._replace(
            point=point,
            control=step.control._replace(scales=scales, radius=min(step.control.radius, largest_radius)),
            rows=(*state.rows, row),
            unfinished_solves=evaluator.unfinished_solves,
            setup_point=evaluator.setup_point(),
            seconds=state.seconds + seconds,
        )

    def _conclude(self, stop: Stop) -> Verdict:
        _, point, control, tighter = stop.confirmation
        self.state, lam_search, noise = (
            self.state._replace(point=point, control=control),
            self.reduced.lam_search,
            math.nan,
        )
        if stop.verdict.status == "converged" and tighter is not None and self.schedule.is_adaptive:
            self._replace_last(Step(*tighter, point, control))
        self.finish_x()
        if lam_search is not None:
            noise = self.problem.relative_noise(lam_search.noise_variance(point.y))
        seconds, unfinished = self.state.seconds + self._recorder.lap(), self.evaluator.unfinished_solves
        self.state = self.state._replace(noise_estimate=noise, unfinished_solves=unfinished, seconds=seconds)
        review = Review(self.reduced, self.state)
        verdict = review.status(stop.verdict) if self._is_auxiliary else review.of(stop.verdict)
        if self.reduced.is_joint:
            self.state = charged(self.state, vars(self.evaluator.take_work()))
        return verdict

    def present_x(self) -> np.ndarray:
        """That of the present iterate, which may hold a stand-in."""
        point = self.state.point
        return point.x if point.has_x else self.evaluator.fit(point.y, point.lam, point.tolerance, None).solution.x

    def finish_x(self) -> None:
        """Solves for the last x in earnest, if that has been deferred."""
        if not (point := self.state.point).has_x:
            self.state = self.state._replace(point=point._replace(x=self.present_x(), has_x=True))
        elif self.reduced.defers_x and point.tolerance >= ROUGH:
            control = self.reduced.with_kappa(point, self.state.control)
            with suppress(ModelError):
                fit = self.evaluator.fit(point.y, point.lam, max(CONFIRMING_PRODUCT / control.kappa, FLOOR), point.x)
                self._replace_last(Step(fit, self.reduced.point(fit), point, control))

    def _replace_last(self, step: Step) -> None:
        """Records a better solve at the last y in place of the first, with the work of both."""
        spent = spent_on_last(self.state)
        self.state = self.state._replace(rows=self.state.rows[:-1])
        self._accept(step)
        self.state = charged(self.state, spent)
