"""The outer loop, the same for every schedule, backend and number of ranks.

With M = [A(y); λL] and d = [b; 0], step k of Español and Jeronimo's Inexact-GenVarPro solves min ‖Mx − d‖ to the
tolerance ε_k, forms g = Mx − d and its Jacobian J in y, and moves y by −J†g. GenVarPro solves for x exactly.
"""

import math
import time
from collections.abc import Callable

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.outer import verdicts
from parvarpro.outer.convergence import Convergence
from parvarpro.outer.diagnostics import Diagnostics
from parvarpro.outer.evaluator import Evaluator, Fit, Work, make_inner_solver, resolve_schedule
from parvarpro.outer.reduced import Search, check_start
from parvarpro.outer.schedules import built_in as schedules
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.state import HISTORY, INNER_STATUSES, Point, State
from parvarpro.outer.steps.safeguarded import FullStep, SafeguardedStep
from parvarpro.outer.verdicts import Verdict
from parvarpro.problem.local import LocalProblem

_STOPPED = Verdict("stopped", "stopped by the callback")


class OuterLoop:
    def __init__(
        self, problem: LocalProblem, settings: SolverSettings, backend: str, diagnostics: bool = False
    ) -> None:
        self._clock = time.perf_counter()
        self.problem, self.settings, self._y0 = problem, settings, np.array(settings.y0, dtype=float)
        user_box = check_start(settings, problem.model.parameter_names, problem.model.lower, problem.model.upper)
        if 0 < (largest := problem.group.max_norm(problem.data)) < 1e-140:
            raise InputError(f"The data are at most {largest:.0e}, and their squares underflow. Rescale them.")
        self.schedule = resolve_schedule(problem, settings, self._y0)
        inner = make_inner_solver(problem, settings, self.schedule, backend)
        self.evaluator = Evaluator(problem, settings, inner, problem.regularizer)
        self.search = Search(self.evaluator, user_box)
        self._convergence = Convergence(self.search)
        self._step_rule = (FullStep if settings.step == "full" else SafeguardedStep)(self.search, self._convergence)
        self.diagnostics = Diagnostics(self.evaluator, backend) if diagnostics else None

    @property
    def state(self) -> State:
        return self.search.state

    def run(self, saved: State | None = None, watch: Callable[[State], bool] = lambda _: False) -> Verdict:
        """Iterates from y0, or on from `saved`. `watch` sees every iterate, and returns True to stop.

        Raises ModelError only if y0 itself cannot be evaluated.
        """
        self._start() if saved is None else self._resume(saved)
        verdict = None
        while verdict is None:
            if self._watched(watch):
                return _STOPPED
            try:
                verdict = self._verdict() or self._advance()
            except ModelError as error:
                verdict = Verdict("failed", verdicts.model_failure(error, self.settings.step, len(self.state.rows)))
        return self._concluded(verdict)

    def _watched(self, watch: Callable[[State], bool]) -> bool:
        stop, self._clock = watch(self.state), time.perf_counter()
        return stop

    def _start(self) -> None:
        settings, search, y = self.settings, self.search, self._y0
        lam = search.adaptation.start(y)
        system, data = self.evaluator.load(y, lam)
        eps0, kappa = settings.eps0, math.nan
        if isinstance(eps0, str):
            kappa = math.nan if self.schedule == "tight" else self.evaluator.condition()
            eps0 = max(settings.eps0_kappa / kappa, schedules.FLOOR)
        tolerance = min(schedules.tolerance(self.schedule, eps0, 0, math.inf, 1.0), search.criterion.loosest)
        fit = self.evaluator.solve_loaded(y, system, data, tolerance, None)
        search.state = State(search.point(fit), self.schedule, eps0, kappa, settled=search.adaptation.is_static)
        self._accept(fit, self.state.point)

    def _resume(self, saved: State) -> None:
        self.search.state, self.evaluator.unfinished_solves = saved, saved.unfinished_solves
        self.search.adaptation.reweight(saved.weights_from)
        if len(saved.anchor):
            self.evaluator.load(saved.anchor[:-1], saved.anchor[-1])
            self.evaluator.count_products()
        self.evaluator.work = Work()

    def _verdict(self) -> Verdict | None:
        if reason := self._convergence.reason():
            return Verdict("converged", reason)
        if len(self.state.rows) <= self.settings.max_iterations:
            return None
        if self._convergence.is_tested:
            return Verdict("max_iterations", verdicts.out_of_iterations(self.state, self.settings))
        return Verdict("completed", f"all {self.settings.max_iterations} steps ran")

    def _advance(self) -> Verdict | None:
        state, search = self.state, self.search
        cosine = search.cosine(state.point) if self.schedule == "adaptive" else 1.0
        tolerance = schedules.tolerance(self.schedule, state.eps0, len(state.rows), state.point.tolerance, cosine)
        outcome = self._step_rule.take(min(tolerance, state.ceiling, search.criterion.loosest))
        if isinstance(outcome, Verdict):
            return outcome
        fit, point = outcome
        if not search.adaptation.is_static:
            lam, weights_from = search.adaptation.follow(fit, state)
            state.settled = lam == point.lam and weights_from is state.weights_from
            state.weights_from, state.radius = weights_from, state.radius if state.settled else 2 * state.radius
            fit = self.evaluator.fit(point.y, lam, point.tolerance, point.x)
            point = search.point(fit)
        self._accept(fit, point)
        return None

    def _lap(self) -> float:
        elapsed, self._clock = time.perf_counter() - self._clock, time.perf_counter()
        self.state.seconds += elapsed
        return elapsed

    def _accept(self, fit: Fit, point: Point) -> None:
        state, search, evaluator = self.state, self.search, self.evaluator
        state.point = search.expanded(fit, point)
        state.scales, largest_radius = search.criterion.trust_region(point, state.scales)
        state.radius = min(state.radius, largest_radius)
        evaluator.count_products()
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
            **vars(evaluator.work),
        }
        state.rows.append([*point.y, *(values[name] for name in HISTORY)])
        if self.diagnostics is not None:
            state.rows[-1] += self.diagnostics.measure(fit)
            self._clock = time.perf_counter()
        state.unfinished_solves, evaluator.work = evaluator.unfinished_solves, Work()
        state.anchor = np.append(*evaluator.anchor) if evaluator.anchor else np.empty(0)

    def _concluded(self, verdict: Verdict) -> Verdict:
        state, search, confirmation = self.state, self.search, self._convergence.confirmation
        if verdict.status == "converged" and confirmation is not None and self.schedule == "adaptive":
            # The tighter x is the better result. The paper's schedules keep theirs, which is what users study.
            before = state.rows.pop()
            self._accept(*confirmation)
            for name in (*vars(Work()), "seconds"):
                position = len(self._y0) + list(HISTORY).index(name)
                state.rows[-1][position] += before[position]
        state.noise_estimate = search.adaptation.noise_estimate(state.point.y)
        state.unfinished_solves = self.evaluator.unfinished_solves
        self._lap()
        return verdicts.reviewed(verdict, search)
