"""One solve from its plan to its verdict: a stage finds y, its bias is judged, and another stage may find x there."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inference.penalty_bias import PenaltyBias
from parvarpro.inference.stage import Observer, Stage
from parvarpro.inference.uncertainty import Uncertainty
from parvarpro.inference.verdicts import Verdict
from parvarpro.notices import UNUSED_SETTING, Notice
from parvarpro.outer.history import continued
from parvarpro.outer.loop import OuterLoop, Watch
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.state import Control, Point, State
from parvarpro.plan.choosing import refuse_if_unfit
from parvarpro.plan.criterion import has_cheap_values, is_robust
from parvarpro.plan.unused import unused_settings
from parvarpro.problem.local import LocalProblem

# The keys that concern the steps in y alone.
_KEYS_OF_Y = {"method", "step", "outer_solver", "acceleration", "jacobian", "jacobian_tolerance", "xtol", "gtol"}


class Solve:
    """Every method is collective. `backend` is the one that the user asked for."""

    def __init__(
        self, problem: LocalProblem, settings: SolverSettings, backend: str, diagnostics: bool = False
    ) -> None:
        refuse_if_unfit(settings, problem.likelihood, problem.x_bounds is not None, diagnostics)
        self.problem, self.settings, self.backend, self._diagnostics = problem, settings, backend, diagnostics
        #: The stage that has found y, and the one that has found x.
        self.estimate = self.last = Stage(problem, settings, backend, diagnostics)
        self.plan = self.estimate.plan

    @property
    def loop(self) -> OuterLoop:
        return self.last.loop

    @property
    def state(self) -> State:
        return self.last.state

    @cached_property
    def bias(self) -> PenaltyBias | None:
        """That of the y which has been found, if it has any."""
        return PenaltyBias(self.estimate) if self.estimate.plan.bias else None

    def run(
        self, saved: State | None = None, watch: Watch = lambda _: False, observer: Observer | None = None
    ) -> Verdict:
        """Solves from y0, or on from `saved`. `watch` sees the iterates of the first stage, and returns True to stop.

        What follows that stage depends on its last state alone. Raises ModelError only if y0 cannot be evaluated.
        `observer` sees every row of the history, those of later stages too.
        """
        self.estimate.observer = observer
        verdict = (first := self.estimate).run(saved, watch)
        if verdict.status != "stopped":
            if self.bias is not None:
                verdict, rival = self.bias.judged(verdict)
                first.loop.account()
                if rival is not None:
                    self.estimate, self.bias = rival, None
                    self.plan = self.plan._replace(criterion=rival.plan.criterion)
            if self.estimate is not first or self.plan.afterwards:
                with suppress(ModelError):
                    verdict = self._with_x(verdict)
            if observer is not None:
                observer(self.loop)
            if "small-lam" in verdict.codes and self.settings.criterion != self.problem.lam:
                with suppress(ModelError):
                    verdict = self._with_steadier_lam()
                if observer is not None:
                    observer(self.loop)
        unused = unused_settings(first.plan, first.loop.settings, self.problem)
        return verdict._replace(notices=(*verdict.notices, *self.problem.notices, *unused))

    def _with_x(self, verdict: Verdict) -> Verdict:
        """Solves the user's own problem at the estimate's y, and records that as the last iterate."""
        first, found = self.last, self.estimate.state
        problem = self.problem.with_scale_held(self.estimate.loop.evaluator.scale)
        y = tuple(found.point.y.tolist())
        kept = self.settings.model_fields_set - _KEYS_OF_Y
        settings = self.settings.with_keys(kept, y0=y, bounds=(y, y), criterion="residual")
        if problem.lam == "marginal":
            problem = replace(problem, lam=found.point.lam)
        elif isinstance(problem.lam, str) and not has_cheap_values(problem, settings):
            # The likelihood's λ and noise save a large problem the scans. That noise would leave out any outliers.
            is_known = problem.noise_level is not None or is_robust(problem)
            noise = problem.noise_level if is_known else found.noise_estimate
            problem = replace(problem, first_lam=found.point.lam, noise_level=noise)
        last = Stage(problem, settings, self.backend, self._diagnostics, self.estimate.loop.evaluator.inner)
        if is_robust(problem):
            # Pseudo-data that followed x would let the outliers back in as λ falls, and so lower it further.
            last.loop.evaluator.approximate_at(found.point.y, found.point.x, for_good=True)
        own = last.run(x=found.point.x, noise_estimate=found.noise_estimate)
        is_new = self.estimate is not first and len(first.state.rows) <= self.settings.max_iterations
        last.loop.state, self.last = continued(first.state, last.state, is_new, self.estimate is first), last
        notices = [each for each in own.notices if each.code not in (UNUSED_SETTING, *verdict.codes)]
        if isinstance(own.outcome, Notice) and not isinstance(verdict.outcome, Notice):
            return own._replace(notices=(*verdict.notices, *notices))
        return verdict._replace(notices=(*verdict.notices, *notices))

    def _with_steadier_lam(self) -> Verdict:
        """Goes on with the marginal likelihood's λ, since x fits the noise at that of the user's rule."""
        before, point, given = self.state, self.state.point, self.settings
        settings = given.with_keys(given.model_fields_set, y0=tuple(point.y.tolist()))
        last = Stage(replace(self.problem, lam="marginal"), settings, self.backend, self._diagnostics)
        verdict = last.run()
        last.loop.state = continued(before, last.state, len(before.rows) <= given.max_iterations, False)
        self.estimate = self.last = last
        del self.bias
        message = f'x fits the noise at the λ of "{self.problem.lam}", {point.lam:.2g}, so "marginal" has set λ'
        note = Notice("recovered", message, "That happens with few data or correlated noise. Give lam to keep that λ.")
        return verdict._replace(notices=(*verdict.notices, note))

    def uncertainty(self, point: Point | None = None) -> Uncertainty:
        """That of the solution, or of the point that another solve of this problem has ended at."""
        estimate, bias = self.estimate, self.bias
        if point is not None and estimate.plan.bias:
            estimate.loop.state = State(point, Control(math.nan, math.nan))
        found = point or estimate.state.point
        return Uncertainty(self.last, point or self.state.point, estimate, found, bias.widened if bias else np.asarray)
