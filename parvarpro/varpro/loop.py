"""The outer loop, the same for every schedule, backend and number of ranks.

With M = [A(y); λL] and d = [b; 0], step k of Español and Jeronimo's Inexact-GenVarPro solves min ‖Mx − d‖ to the
tolerance ε_k, forms g = Mx − d and its Jacobian J in y, and moves y by −J†g. GenVarPro solves for x exactly.

The safeguarded step is that same step while it lowers the criterion, and otherwise the best within a trust region.
An inexact x raises the objective by at most (εκ)² of itself; where that could hide the decrease that a rejected step
promised, ε is tightened and the region is left alone.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.operators.user import format_vector
from parvarpro.varpro import schedules, verdicts
from parvarpro.varpro.adaptation import Adaptation
from parvarpro.varpro.criteria import Criterion, Residual
from parvarpro.varpro.diagnostics import Diagnostics
from parvarpro.varpro.evaluator import Evaluator, Fit, Work, make_inner_solver, resolve_schedule
from parvarpro.varpro.evidence import Evidence
from parvarpro.varpro.local import LocalProblem
from parvarpro.varpro.settings import SolverSettings
from parvarpro.varpro.state import HISTORY, INNER_STATUSES, Point, State
from parvarpro.varpro.steps import Box
from parvarpro.varpro.verdicts import Verdict

_TIGHTENING = 30


class OuterLoop:
    state: State

    def __init__(
        self, problem: LocalProblem, settings: SolverSettings, backend: str, diagnostics: bool = False
    ) -> None:
        self.problem, self.settings = problem, settings
        self._y0 = np.array(settings.y0, dtype=float)
        self._user_box = check_start(settings, problem.model.parameter_names, problem.model.lower, problem.model.upper)
        self.box = (
            np.maximum(self._user_box[0], problem.model.lower),
            np.minimum(self._user_box[1], problem.model.upper),
        )
        self.free = self.box[0] < self.box[1]
        self._clock = time.perf_counter()
        self.schedule = resolve_schedule(problem, settings, self._y0)
        inner = make_inner_solver(problem, settings, self.schedule, backend)
        self.evaluator = Evaluator(problem, settings, inner, problem.regularizer)
        self.adaptation = Adaptation(self.evaluator)
        self.criterion: Criterion = Residual(self.evaluator)
        if settings.criterion != "residual":
            self.criterion = Evidence(self.evaluator, self.adaptation.tikhonov, settings.criterion)
        self.diagnostics = Diagnostics(self.evaluator, backend) if diagnostics else None
        self._tests_convergence = settings.xtol > 0 or settings.gtol > 0
        self._may_tighten = settings.step == "safeguarded" or self.schedule == "adaptive"

    def run(self, saved: State | None = None, watch: Callable[[State], bool] = lambda _: False) -> Verdict:
        """Iterates from y0, or on from `saved`. `watch` sees every iterate, and returns True to stop.

        Raises ModelError only if y0 itself cannot be evaluated.
        """
        self._start() if saved is None else self._resume(saved)
        verdict = Verdict("stopped", "stopped by the callback") if watch(self.state) else None
        while verdict is None:
            try:
                verdict = self._verdict() or self._advance()
            except ModelError as error:
                verdict = Verdict("failed", verdicts.model_failure(error, self.settings.step, len(self.state.rows)))
            if verdict is None and watch(self.state):
                verdict = Verdict("stopped", "stopped by the callback")
        self.state.noise_estimate = self.adaptation.noise_estimate(self.state.point.y)
        self._lap()
        self.state.unfinished_solves = self.evaluator.unfinished_solves
        return verdicts.reviewed(verdict, self.state, self.problem, self.settings, self.box, self._flatness())

    def _start(self) -> None:
        settings, y = self.settings, self._y0
        lam, weights_from = self.adaptation.start(y)
        system, data = self.evaluator.load(y, lam)
        eps0, kappa = settings.eps0, math.nan
        if isinstance(eps0, str):
            kappa = self.evaluator.condition() if self.schedule != "tight" else math.nan
            eps0 = max(settings.eps0_kappa / kappa, schedules.FLOOR)
        tolerance = min(schedules.tolerance(self.schedule, eps0, 0, math.inf, 1.0), self.criterion.loosest)
        fit = self.evaluator.solve_loaded(y, system, data, tolerance, None)
        self.state = State(self._point(fit), self.schedule, eps0, kappa, weights_from=weights_from)
        self.state.settled = self.adaptation.is_static
        self._accept(fit, self._expanded(fit, self.state.point))

    def _resume(self, saved: State) -> None:
        self.state, self.evaluator.unfinished_solves = saved, saved.unfinished_solves
        self.adaptation.reweight(saved.weights_from)
        if len(saved.anchor):
            self.evaluator.load(saved.anchor[:-1], saved.anchor[-1])
            self.evaluator.count_products()
        self.evaluator.work, self._clock = Work(), time.perf_counter()

    def _point(self, fit: Fit) -> Point:
        solution, (value, resolution) = fit.solution, self.criterion.value(fit)
        if self.problem.prior is not None:
            penalty = self.problem.prior._expand(fit.y)[0]
            value, resolution = value + penalty, resolution + 1e-15 * abs(penalty)
        measured = (fit.tolerance, solution.ratio, fit.operator_norm, solution.status)
        return Point(fit.y, fit.system.lam, solution.x, solution.residual_norm**2 / 2, value, resolution, *measured)

    def _expanded(self, fit: Fit, point: Point) -> Point:
        self.criterion.expand(fit, point, self.free, self.state.point.z, self._jacobian_tolerance(fit.tolerance))
        if self.problem.prior is not None:
            point.model = point.model.with_diagonal(*self.problem.prior._expand(fit.y)[1:])
        return point

    def _jacobian_tolerance(self, tolerance: float) -> float:
        settings = self.settings
        if not isinstance(settings.jacobian_tolerance, str):
            return settings.jacobian_tolerance
        if not settings.warm_start and settings.preconditioner == "none":
            return schedules.TIGHT
        # A blur's Jacobian suffers little cancellation, so a loose solve only slows the outer loop imperceptibly.
        loose = self.schedule == "adaptive" and self.problem.blur is not None
        return max(min(1e-4, self.state.eps0 if loose else tolerance), schedules.TIGHT)

    def _refitted(self, tolerance: float) -> tuple[Fit, Point]:
        point = self.state.point
        fit = self.evaluator.fit(point.y, point.lam, tolerance, point.x)
        return fit, self._expanded(fit, self._point(fit))

    def _lap(self) -> float:
        elapsed, self._clock = time.perf_counter() - self._clock, time.perf_counter()
        self.state.seconds += elapsed
        return elapsed

    def _accept(self, fit: Fit, point: Point) -> None:
        state, evaluator = self.state, self.evaluator
        state.point = point
        scales, largest = self.criterion.trust_region(point.model, self._sizes(point))
        state.scales = np.maximum(state.scales, scales) if len(state.scales) and largest == math.inf else scales
        state.radius = min(state.radius, largest)
        evaluator.count_products()
        values = {
            "objective": point.objective,
            "criterion_value": point.value,
            "lam_used": point.lam,
            "gradient_norm": math.hypot(*point.model.gradient[: len(point.y)]),
            "rre": self.problem.relative_error(point.x),
            "tolerance": point.tolerance,
            "ratio": point.ratio,
            "operator_norm": point.operator_norm,
            "inner_status": INNER_STATUSES.index(point.inner_status),
            "seconds": self._lap(),
            **asdict(evaluator.work),
        }
        state.rows.append([*point.y, *(values[name] for name in HISTORY)])
        if self.diagnostics is not None:
            state.rows[-1] += self.diagnostics.measure(fit)
            self._clock = time.perf_counter()
        state.unfinished_solves, evaluator.work = evaluator.unfinished_solves, Work()
        state.anchor = np.append(*evaluator.anchor) if evaluator.anchor else np.empty(0)

    def _sizes(self, point: Point) -> np.ndarray:
        sizes = self.problem.model.typical_sizes(point.y)
        return np.append(sizes, 4.0) if self.criterion.includes_lam else sizes

    def _room(self, point: Point, *boxes: Box) -> Box:
        """How far each parameter may move, down and up."""
        lower, upper = np.max([box[0] for box in boxes], axis=0), np.min([box[1] for box in boxes], axis=0)
        room = lower - point.y, upper - point.y
        if not self.criterion.includes_lam:
            return room
        ends = np.log(self.adaptation.lam_range() / point.lam)
        return np.append(room[0], min(ends[0], 0.0)), np.append(room[1], max(ends[1], 0.0))

    def _newton_step(self, point: Point) -> np.ndarray:
        return point.model.step(self._room(point, self.box))

    def _cosine(self, point: Point) -> float:
        image = math.hypot(*(point.model.R @ self._newton_step(point)))
        scale = 2 * point.objective if isinstance(self.criterion, Residual) else self.problem.observations
        return min(image / math.sqrt(scale), 1.0) if scale else float(image > 0)

    def _flatness(self) -> str | None:
        return self.criterion.flatness(self.state.point.model, self._sizes(self.state.point))

    def _why_stationary(self, point: Point) -> str | None:
        settings, step = self.settings, self._newton_step(point)
        xtol = max(settings.xtol, self.criterion.finest_xtol) if settings.xtol else 0.0
        # A position far from zero can be wrong by a whole peak width at a small relative step; the fit would show it.
        if xtol and np.all(np.abs(step) <= xtol * self._sizes(point)):
            change = math.hypot(*(point.model.R @ step))
            if not isinstance(self.criterion, Residual) or change <= 10 * xtol * self.problem.group.norm(
                self.problem.data
            ):
                return "the step is below xtol"
        if settings.gtol and self._cosine(point) <= settings.gtol:
            return "the gradient is below gtol"
        return None

    def _verdict(self) -> Verdict | None:
        state, settings = self.state, self.settings
        if self._tests_convergence and state.settled:
            reason = self._why_stationary(state.point)
            if reason and self._is_confirmed(lambda point: self._why_stationary(point) is not None):
                return Verdict("converged", reason)
        if len(state.rows) > settings.max_iterations:
            if self._tests_convergence:
                return Verdict("max_iterations", verdicts.out_of_iterations(state, settings))
            return Verdict("completed", f"all {settings.max_iterations} steps ran")
        return None

    def _kappa(self) -> float:
        if math.isnan(self.state.kappa):
            self.evaluator.load(self.state.point.y, self.state.point.lam)
            self.state.kappa = self.evaluator.condition()
        return self.state.kappa

    def _is_confirmed(self, holds: Callable[[Point], bool]) -> bool:
        """Whether a property of the iterate survives a tighter solve. Loose solves have fixed points of their own."""
        state, point = self.state, self.state.point
        if self.schedule == "exact" or point.inner_status in ("stagnated", "consistent"):
            return True
        if point.inner_status != "converged" or point.tolerance > state.doubted_at / 4:
            return False
        tolerance = max(min(point.ratio / _TIGHTENING, 1e-4 / self._kappa()), schedules.FLOOR)
        fit, refined = self._refitted(tolerance)
        is_confirmed = refined.inner_status not in ("max_iterations", "breakdown") and holds(refined)
        if self.schedule == "adaptive" and is_confirmed:
            self._replace_last_row(fit, refined)
        elif self._may_tighten and not is_confirmed:
            state.point, state.ceiling = refined, tolerance
        elif not is_confirmed:
            state.doubted_at = point.tolerance
        return is_confirmed

    def _replace_last_row(self, fit: Fit, point: Point) -> None:
        before = self.state.rows.pop()
        self._accept(fit, point)
        for name in (*asdict(Work()), "seconds"):
            position = len(point.y) + list(HISTORY).index(name)
            self.state.rows[-1][position] += before[position]

    def _advance(self) -> Verdict | None:
        state = self.state
        cosine = self._cosine(state.point) if self.schedule == "adaptive" else 1.0
        tolerance = schedules.tolerance(self.schedule, state.eps0, len(state.rows), state.point.tolerance, cosine)
        tolerance = min(tolerance, state.ceiling, self.criterion.loosest)
        if self.settings.step == "full":
            fit = self._trial(
                state.point.model.step(self._room(state.point, self._user_box)), tolerance, self._user_box
            )
            self._settle(fit, self._point(fit))
            return None
        return self._safeguarded_step(tolerance)

    def _trial(self, step: np.ndarray, tolerance: float, box: Box) -> Fit:
        point = self.state.point
        lam = point.lam * math.exp(step[-1]) if self.criterion.includes_lam else point.lam
        return self.evaluator.fit(np.clip(point.y + step[: len(point.y)], *box), lam, tolerance, point.x)

    def _settle(self, fit: Fit, point: Point) -> None:
        """Lets λ and the weights follow the new iterate, and records it."""
        state = self.state
        if not self.adaptation.is_static:
            lam, weights_from = self.adaptation.follow(fit, state.weights_from)
            state.settled = lam == point.lam and weights_from is state.weights_from
            state.weights_from, state.radius = weights_from, state.radius if state.settled else 2 * state.radius
            fit = self.evaluator.fit(point.y, lam, point.tolerance, point.x)
            point = self._point(fit)
        self._accept(fit, point if point.model.R.size else self._expanded(fit, point))

    def _safeguarded_step(self, tolerance: float) -> Verdict | None:
        state, prior = self.state, self.problem.prior
        while True:
            point = state.point
            limits = [self.problem.model.step_limits(point.y), *([prior._step_limits(point.y)] if prior else [])]
            step = point.model.step(self._room(point, self.box, *limits), state.radius, state.scales)
            promised, length = point.model.decrease(step), math.hypot(*(state.scales * step))
            if promised <= point.resolution or np.all(np.abs(step) <= 1e-15 * self._sizes(point)):
                return self._unjudged_step(tolerance)
            try:
                fit = self._trial(step, tolerance, self.box)
                trial = self._point(fit)
                gain = (point.value - trial.value) / promised
                if gain > 1e-4 and self._keeps_its_parameters(fit, trial, step):
                    if not 0.25 <= gain <= 0.75:
                        state.radius = length / 2 if gain < 0.25 else max(state.radius, 2 * length)
                    self._settle(fit, trial)
                    return None
            except ModelError:
                state.radius = length / 10
                continue
            if self._is_too_coarse(point, trial, promised):
                tolerance = state.ceiling = max(
                    min(tolerance, max(point.ratio, trial.ratio)) / _TIGHTENING, schedules.FLOOR
                )
                state.point = self._refitted(tolerance)[1]
            else:
                state.radius = length / 4

    def _keeps_its_parameters(self, fit: Fit, trial: Point, step: np.ndarray) -> bool:
        """A long step onto a plateau may lower the criterion, but no later step could leave it."""
        if not self.adaptation.is_static:
            return True
        point = self.state.point
        lost = self._expanded(fit, trial).model.idle & ~point.model.idle
        return not (lost.any() and np.any(np.abs(step) > self._sizes(point)))

    def _is_too_coarse(self, point: Point, trial: Point, promised: float) -> bool:
        ratios = [each.ratio for each in (point, trial) if each.inner_status == "converged"]
        if self.schedule == "exact" or not ratios or max(ratios) <= schedules.FLOOR:
            return False
        hidden = min(max(ratios) * self._kappa(), 1.0) ** 2 * point.objective
        return isinstance(self.criterion, Residual) and hidden > max(promised / 10, (trial.value - point.value) / 2)

    def _unjudged_step(self, tolerance: float) -> Verdict | None:
        """Where the criterion cannot show a decrease, the gradient still can: take steps while they get shorter."""
        state, point = self.state, self.state.point
        newton = self._newton_step(point)
        remaining = point.model.decrease(newton)

        def is_negligible(at: Point) -> bool:
            # A hundredth of a standard error, or what rounding in the model itself can hide.
            scale = at.objective / self.problem.observations if isinstance(self.criterion, Residual) else 1.0
            return at.model.decrease(self._newton_step(at)) <= max(1e3 * at.resolution, 1e-4 * scale)

        def is_no_better(refined: Point) -> bool:
            return refined.model.decrease(self._newton_step(refined)) <= max(4 * remaining, 1e-4 * point.resolution)

        if is_negligible(point):
            with suppress(ModelError):
                fit = self._trial(newton, tolerance, self.box)
                trial = self._expanded(fit, self._point(fit))
                shorter = trial.model.decrease(self._newton_step(trial)) < 0.9 * remaining
                if shorter and trial.value <= point.value + 1e3 * point.resolution:
                    self._settle(fit, trial)
                    return None
            if self._tests_convergence and state.settled and self._is_confirmed(is_no_better):
                return Verdict("converged", "no step improves y beyond rounding")
        elif state.settled and self._is_confirmed(lambda refined: not is_negligible(refined)):
            return Verdict("failed", verdicts.stalled(format_vector(point.y)))
        state.radius = math.inf
        self._settle(*self._refitted(min(tolerance, state.ceiling)))
        return None


def check_start(settings: SolverSettings, names: Sequence[str], lower: np.ndarray, upper: np.ndarray) -> Box:
    """The user's bounds, once y0 is known to fit them and the model."""
    y0 = settings.y0 or ()
    if len(y0) != len(names):
        raise InputError(f"y0 has {len(y0)} values, but the parameters are {', '.join(names)}. Give one for each.")
    box = settings.box(len(y0))
    for name, value, least, most in zip(names, y0, np.maximum(box[0], lower), np.minimum(box[1], upper), strict=True):
        if not least <= value <= most:
            raise InputError(f"y0 has {name} = {value:g}, outside its bounds. Start between {least:g} and {most:g}.")
    return box
