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
from parvarpro.outer.evaluator import Fit, Work
from parvarpro.outer.probing import PROBE_TOLERANCE, aside
from parvarpro.outer.recovery import RECOVERIES
from parvarpro.outer.recovery.base import Move, Recovery
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.review import Review
from parvarpro.outer.reweighting import make_reweighting
from parvarpro.outer.schedules.base import FLOOR, Progress
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.state import HISTORY, INNER_STATUSES, Control, Jump, State
from parvarpro.outer.steps import STEP_RULES
from parvarpro.outer.steps.base import Step, Stop
from parvarpro.outer.verdicts import Verdict
from parvarpro.problem.local import LocalProblem

# The squares of smaller data underflow.
_SMALLEST_DATA = 1e-140
# Times that a likelihood's scale follows x before the first step. That of least squares is inflated by the outliers.
_FIRST_RESCALINGS = 3
# The ratio of an x that only starts the next solve.
_ROUGH = 0.05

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
        self._clock, self._backend = time.perf_counter(), backend
        self.problem, self.settings, self._y0 = problem, settings, np.array(settings.y0, dtype=float)
        user_box = settings.check_start(problem.model.parameter_names, problem.model.lower, problem.model.upper)
        if 0 < (largest := problem.group.max_norm(problem.data)) < _SMALLEST_DATA:
            raise InputError(f"The data are at most {largest:.0e}, and their squares underflow. Rescale them.")
        self.schedule = schedule = make_schedule(problem, settings, self._y0)
        self.evaluator = make_evaluator(problem, settings, schedule, backend)
        is_reweighted = problem.is_reweighted and problem.lam
        self._reweighting = make_reweighting(problem, self._y0) if is_reweighted else None
        self.reweight(None)
        linearization = make_linearization(self.evaluator, schedule, backend)
        self.reduced = ReducedProblem(self.evaluator, schedule, linearization, self._y0, user_box)
        step_rule = STEP_RULES[settings.step]
        self._convergence = Convergence(self.reduced, may_tighten=step_rule.may_tighten or schedule.is_adaptive)
        self._step_rule = step_rule(self.reduced, self._convergence)
        self._is_auxiliary = is_auxiliary
        self._recoveries = [] if is_auxiliary else [kind(self.reduced, self._step_rule) for kind in RECOVERIES]
        self.diagnostics = Diagnostics(self.evaluator, backend) if diagnostics else None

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
            is_stopped, self._clock = watch(self.state), time.perf_counter()
            if is_stopped:
                return Verdict("stopped", "stopped by the callback")
            try:
                stop = self._test() or (None if self._recovers_early() else self._advance())
            except ModelError as error:
                stop = self._here(verdicts.model_failure(error, self._step_rule.may_tighten, len(self.state.rows)))
            verdict = None if stop is None else self._recover(self._conclude(stop), self._recoveries)
        return verdict

    def _start(self) -> None:
        settings, reduced, y = self.settings, self.reduced, self._y0
        lam = float(self.problem.lam) if reduced.lam_search is None else reduced.lam_search.first()
        system, data = self.evaluator.load(y, lam)
        if isinstance(settings.eps0, str):
            kappa = self.evaluator.inner.condition() if "eps0" in self.schedule.keys else math.nan
            control = Control(max(settings.eps0_kappa / kappa, FLOOR), kappa)
        else:
            control = Control(settings.eps0, math.nan)
        fit = self.evaluator.solve_loaded(y, system, data, self._tolerance(0, control, math.inf), None)
        scale = math.nan
        for _ in range(_FIRST_RESCALINGS):
            if rescaled := self._rescaled(fit, 0):
                scale, fit = rescaled, self.evaluator.fit(y, lam, fit.tolerance, fit.solution.x)
        point = reduced.point(fit)
        self.state = State(point, control, settled=reduced.is_static, likelihood_scale=scale)
        self._accept(Step(fit, point, point, control))

    def _resume(self, saved: State) -> None:
        self.state = saved
        self.reweight(saved.weights_from)
        self.rescale(saved.likelihood_scale)
        self.evaluator.approximate_at(saved.point.y, saved.point.x)
        if len(saved.setup_point):
            self.evaluator.load(saved.setup_point[:-1], saved.setup_point[-1])
        if saved.point.expansion is None:
            self.state = saved._replace(point=self.reduced.restored(saved.point, saved.model_tolerance))
        self.evaluator.take_work()
        self.evaluator.unfinished_solves = saved.unfinished_solves

    def reweight(self, x: np.ndarray | None) -> None:
        """Makes the weights of "tv" from x, if the problem has them."""
        if self._reweighting is not None:
            self.evaluator.regularizer = self._reweighting.regularizer(x)

    def rescale(self, scale: float) -> None:
        """Gives the likelihood this scale, if it has one that follows the residual."""
        if self.evaluator.likelihood is not None and not math.isnan(scale):
            self.evaluator.likelihood = self.evaluator.likelihood.with_scale(scale)

    def _rescaled(self, fit: Fit, steps: int) -> float | None:
        """Lets that scale follow this fit, and returns it unless it has come to rest."""
        likelihood = self.evaluator.likelihood
        if scale := None if likelihood is None else likelihood.next_scale(fit.mean, steps):
            self.rescale(scale)
        return scale

    def _tolerance(self, k: int, control: Control, previous: float) -> float:
        """ε_k: the schedule's, unless the solves have proved too coarse."""
        settings, reduced = self.settings, self.reduced
        progress = Progress(
            k, control.eps0, settings.eps_factor, previous, lambda: reduced.cosine(self.state.point), reduced.is_joint
        )
        tolerance = min(self.schedule.tolerance(progress), control.max_tolerance)
        if settings.chooses_tolerances or self.schedule.is_users:
            return tolerance
        if reduced.defers_x:
            return _ROUGH
        if self.schedule.is_adaptive and not reduced.criterion.shares_solve:
            return tolerance
        # Left to us, x is solved as tightly as the criterion needs it, which saves the criterion a solve of its own.
        return min(tolerance, self.reduced.criterion.loosest_tolerance)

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
        state = self.state
        outcome = self._step_rule.take(state, self._tolerance(len(state.rows), state.control, state.point.tolerance))
        if isinstance(outcome, Stop):
            return outcome
        self._accept(outcome if self.reduced.is_static else self._adapted(outcome))
        return None

    def _adapted(self, step: Step) -> Step:
        """The step's iterate, solved again with the weights of "tv", the scale and the λ that follow from it."""
        state, reduced, point, control = self.state, self.reduced, step.point, step.control
        moved = self._reweighting is not None and self._reweighting.has_moved(point.x, state.weights_from)
        if moved:
            self.reweight(point.x)
        lam, scale = point.lam, self._rescaled(step.fit, len(state.rows))
        if reduced.lam_follows and reduced.lam_search is not None:
            self.evaluator.approximate_at(point.y, point.x)
            column, first = state.column("lam_used"), state.jumps[-1].step if state.jumps else 0
            lam = reduced.lam_search.following(step.fit, [row[column] for row in state.rows[first:]], moved)
        settled = lam == point.lam and not moved and not scale
        state = state._replace(settled=settled, likelihood_scale=scale or state.likelihood_scale)
        self.state = state._replace(weights_from=point.x if moved else state.weights_from)
        if not settled:
            # The minimizer has moved, and a region that had shrunk around the old one must reach it.
            control = control._replace(radius=2 * control.radius)
        fit = self.evaluator.fit(point.y, lam, point.tolerance, point.x)
        return Step(fit, reduced.point(fit), step.previous, control)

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
                    self._add_to_last(earlier)
                    return None
            elif found is not None:
                verdict = verdict._replace(notices=(*verdict.notices, found))
        seconds = self._lap()
        self._add_to_last(vars(self.evaluator.take_work()))
        self.state = self.state._replace(seconds=self.state.seconds + seconds)
        return verdict

    def _jump(self, name: str, move: Move) -> None:
        state, control = self.state, self.state.control.afresh()._replace(held=move.held)
        tolerance = min(self._tolerance(len(state.rows), control, state.point.tolerance), PROBE_TOLERANCE)
        fit = self.evaluator.fit(move.y, move.lam, math.nan if self.schedule.is_direct else tolerance, move.x)
        point = self.reduced.point(fit)
        # The solves that were missed on the way to a dead end have no part in the result.
        self.evaluator.unfinished_solves = int(point.inner_status in UNFINISHED)
        self._accept(Step(fit, point, point, control))
        jumps = (*state.jumps, Jump(name, len(state.rows), move.reason, tuple(move.course)))
        self.state = self.state._replace(jumps=jumps, settled=self.reduced.is_static)

    def _lap(self) -> float:
        elapsed, self._clock = time.perf_counter() - self._clock, time.perf_counter()
        return elapsed

    def _accept(self, step: Step) -> None:
        """Makes the step's iterate the present one, and records it."""
        state, evaluator = self.state, self.evaluator
        point = self.reduced.expanded(step.fit, step.point, step.previous, step.control)
        evaluator.approximate_at(point.y, point.x)
        scales, largest_radius = self.reduced.criterion.trust_region(point, step.control.scales)
        values = {
            "objective": point.objective,
            "criterion_value": point.value,
            "lam_used": point.lam,
            "gradient_norm": point.gradient_norm,
            "rre": self.problem.relative_error(point.x),
            "tolerance": point.tolerance,
            "ratio": point.ratio,
            "operator_norm": point.operator_norm,
            "inner_status": INNER_STATUSES.index(point.inner_status),
            "seconds": self._lap(),
            **vars(evaluator.take_work()),
        }
        row = [*point.y, *(values[name] for name in HISTORY)]
        if self.diagnostics is not None:
            row += self.diagnostics.measure(step.fit)
            self._lap()
        self.state = state._replace(
            point=point,
            control=step.control._replace(scales=scales, radius=min(step.control.radius, largest_radius)),
            rows=(*state.rows, row),
            unfinished_solves=evaluator.unfinished_solves,
            setup_point=evaluator.setup_point(),
            seconds=state.seconds + values["seconds"],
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
        seconds, unfinished = self.state.seconds + self._lap(), self.evaluator.unfinished_solves
        self.state = self.state._replace(noise_estimate=noise, unfinished_solves=unfinished, seconds=seconds)
        review = Review(self.reduced, self.state)
        verdict = review.status(stop.verdict) if self._is_auxiliary else review.of(stop.verdict)
        if self.reduced.is_joint:
            self._add_to_last(vars(self.evaluator.take_work()))
        return verdict

    def finish_x(self) -> None:
        """Solves for the last x in earnest, if that has been deferred."""
        if self.reduced.defers_x and (point := self.state.point).tolerance >= _ROUGH:
            control = self.reduced.with_kappa(point, self.state.control)
            with suppress(ModelError):
                fit = self.evaluator.fit(point.y, point.lam, max(CONFIRMING_PRODUCT / control.kappa, FLOOR), point.x)
                self._replace_last(Step(fit, self.reduced.point(fit), point, control))

    def _replace_last(self, step: Step) -> None:
        """Records a better solve at the last y in place of the first, with the work of both."""
        *earlier, replaced = self.state.rows
        self.state = self.state._replace(rows=tuple(earlier))
        self._accept(step)
        self._add_to_last({name: replaced[self.state.column(name)] for name in (*vars(Work()), "seconds")})

    def _add_to_last(self, spent: dict[str, float]) -> None:
        row = list(self.state.rows[-1])
        for name, amount in spent.items():
            row[self.state.column(name)] += amount
        self.state = self.state._replace(rows=(*self.state.rows[:-1], row))
