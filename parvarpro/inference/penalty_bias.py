"""How far the penalty has moved the y of the paper's objective.

With λ > 0 the objective falls wherever A can give the data with a smaller or smoother x, so it slides towards the
sharpest or strongest A. The marginal likelihood has the term ½ log det MᵀM, which charges for just that: see Levin,
Weiss, Durand and Freeman (2009), "Understanding and evaluating blind deconvolution algorithms".

So the distance to the likelihood's y estimates the bias. One Newton step from the last y tells whether it is large,
and only then is the likelihood minimized. Where that y is half a parameter's size away, the objective has collapsed.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inference.stage import Stage
from parvarpro.inference.verdicts import Verdict
from parvarpro.notices import Notice
from parvarpro.outer.state import Point
from parvarpro.problem.lam_rules.base import TINY
from parvarpro.problem.model import tolerating_failure
from parvarpro.problem.parameters import format_vector
from parvarpro.problem.priors import ScaledPrior

# Distances in sizes: up to which one step tells the bias, from which it is a doubt, and from which a collapse.
_ONE_STEP, _DOUBTFUL, _COLLAPSED = 0.1, 0.2, 0.5
# Distances in standard errors: from which the message names the likelihood's y, and from which it is no chance.
_NOTABLE, _SIGNIFICANT = 1.0, 2.5
# That step changes log λ by at most the first of these, and is exact enough for a deviation below the second.
_LONGEST_LAM_STEP, _SHORT_LAM_STEP = 2.0, 0.7
# A run that was given no more steps than this has not shown where it is going.
_FEW_STEPS = 10
# The user's keys that the likelihood's solves follow too.
_KEPT_KEYS = {"bounds", "preconditioner", "inner_solver", "inner_max_iterations", "outer_solver"}

_REMEDY = 'With lam > 0, criterion = "residual" favours the sharpest A. Use criterion = "marginal", and give no lam.'


class Unbiased(NamedTuple):
    """The likelihood's y and λ, with the deviations and the sizes of y."""

    y: np.ndarray
    lam: float
    deviations: np.ndarray
    sizes: np.ndarray
    #: The stage that has converged there, and its verdict. None after one step, which `is_rough` if it was long.
    stage: Stage | None = None
    verdict: Verdict | None = None
    is_rough: bool = False


class PenaltyBias:
    """Of the last point of a stage under the residual. Every method is collective."""

    def __init__(self, stage: Stage, backend: str) -> None:
        self._stage, self._backend, self._reduced = stage, backend, stage.loop.reduced
        self._has_failed_flat = False

    @property
    def _point(self) -> Point:
        return self._stage.state.point

    def judged(self, verdict: Verdict) -> tuple[Verdict, Stage | None]:
        """The verdict with what the bias adds to it, and the likelihood's stage if that is to replace this one."""
        assert self._stage.plan.bias is not None
        word, point = self._stage.plan.bias.word, self._point
        is_at_rest = verdict.status == "converged" or (
            verdict.status == "completed"
            and self._reduced.remaining_decrease(point) <= self._reduced.criterion.variance(point) / 2
        )
        has_collapsed = verdict.code == "degenerate-model"
        is_early = verdict.status in ("completed", "max_iterations") and len(self._stage.state.rows) <= _FEW_STEPS
        if word == "deviations" or (word == "repair" and not has_collapsed) or (word == "tell" and has_collapsed):
            return verdict, None
        if is_early and not is_at_rest:
            return verdict, None
        self.unbiased = found = self._found(is_at_rest)
        if found is None:
            is_held = self._has_failed_flat and is_at_rest and self._reduced.inward(point.y).any()
            message = f"only the penalty holds y at {format_vector(point.y)}: the likelihood is flat"
            held = Notice("collapse", message, "If x can make up for a parameter, fix that parameter.")
            return Verdict("degenerate", held, verdict.notices) if is_held else verdict, None
        errors, distance = self._distances(found)
        there, here = format_vector(found.y), format_vector(point.y)
        is_loose = not is_at_rest or self._reduced.inward(point.y).any()
        if (
            found.stage
            and found.verdict
            and errors > _SIGNIFICANT
            and distance > (_DOUBTFUL if is_loose else _COLLAPSED)
        ):
            if word == "tell":
                message = f"the penalty has driven y to {here}, but the data are explained by y = {there}"
                return Verdict("degenerate", Notice("collapse", message, _REMEDY), verdict.notices), None
            message = f"the objective collapsed to y = {here}, so y was found by the marginal likelihood"
            note = Notice("recovered", message, 'Give criterion = "residual" for the objective\'s own minimum.')
            return found.verdict._replace(notices=(*found.verdict.notices, note)), found.stage
        if errors > _SIGNIFICANT and distance > _DOUBTFUL:
            doubt = Notice("biased-criterion", f"the penalty biases y: the data are explained by y = {there}", _REMEDY)
            return verdict._replace(notices=(*verdict.notices, doubt)), None
        if errors > _NOTABLE and isinstance(verdict.outcome, str):
            return verdict._replace(outcome=f"{verdict.outcome}; without the penalty's bias, y is about {there}"), None
        return verdict, None

    def _distances(self, found: Unbiased) -> tuple[float, float]:
        """From the stage's y, in standard errors and in sizes."""
        free = self._reduced.free
        gaps = np.abs(found.y - self._point.y)[free]
        errors = gaps / np.maximum(found.deviations[free], TINY)
        # The largest of many is large by chance.
        errors -= math.sqrt(math.log(len(gaps)) / 2)
        distance = np.max(gaps / found.sizes[free], where=errors > _SIGNIFICANT, initial=0.0)
        return self._reduced.problem.group.broadcast((float(errors.max()), float(distance)))

    @cached_property
    def unbiased(self) -> Unbiased | None:
        """None where the likelihood has no minimum to compare with."""
        return self._found(is_at_rest=True)

    def _found(self, is_at_rest: bool) -> Unbiased | None:
        point, y0 = self._point, np.array(self._stage.loop.settings.y0)
        with tolerating_failure():
            if is_at_rest:
                rival = self._rival(point.y, point.lam, is_near=True)
                rival.loop.start(point.x, self._stage.state.control.kappa)
                self._charge(rival)
                if found := self._after_one_step(rival) or self._minimum(rival):
                    return found
        with tolerating_failure():
            rival = self._rival(y0, None, is_near=False)
            rival.loop.start()
            if (found := self._minimum(rival)) and self._is_better(rival):
                return found
        return None

    def _rival(self, y: np.ndarray, lam: float | None, is_near: bool, **keys: object) -> Stage:
        """The likelihood's stage. Near the last point, it keeps any weights that L has there."""
        loop, settings = self._stage.loop, self._stage.loop.settings
        problem = loop.problem.with_scale_held(loop.evaluator.scale)
        # A prior was weighed against the misfit, and is now weighed against a log-likelihood.
        variance = 1.0 if problem.absolute_weights else self._reduced.criterion.variance(self._point)
        prior = problem.prior and ScaledPrior(problem.prior, 1 / (variance or 1.0))
        problem = replace(problem, lam="marginal", first_lam=lam, prior=prior, notices=[])
        if is_near and len(problem.datasets) == 1 and problem.datasets[0] is problem:
            problem = replace(problem, regularizer=loop.evaluator.regularizer, is_reweighted=False)
        settings = settings.with_keys(_KEPT_KEYS, y0=tuple(y.tolist()), criterion="marginal", **keys)
        inner = loop.evaluator.inner if is_near and self._stage.is_running else None
        return Stage(problem, settings, self._backend, inner=inner)

    def _charge(self, rival: Stage) -> None:
        """Adds the work that the rival has recorded so far to that of this stage."""
        self._stage.loop.evaluator.work += rival.loop.drained()

    def _after_one_step(self, rival: Stage) -> Unbiased | None:
        """If that step is short, and the likelihood determines y."""
        reduced, point = rival.loop.reduced, rival.state.point
        lower, upper = (np.array(side) for side in reduced.room(point, reduced.box))
        lower[-1], upper[-1] = max(lower[-1], -_LONGEST_LAM_STEP), min(upper[-1], _LONGEST_LAM_STEP)
        is_within = abs((step := reduced.newton_step(point))[-1]) <= _LONGEST_LAM_STEP
        step = step if is_within else point.model.step((lower, upper))
        found = self._at(rival, point.y + step[:-1], point.lam * math.exp(step[-1]))
        is_short = np.all(np.abs(step[:-1]) <= np.maximum(_ONE_STEP * found.sizes, self._noise(rival, found)))
        is_determined = np.all(found.deviations <= _COLLAPSED * found.sizes)
        is_rough = abs(step[-1]) > _SHORT_LAM_STEP or self._distances(found)[0] > _SIGNIFICANT
        is_enough = reduced.problem.group.broadcast(bool(is_short and is_determined))
        return found._replace(is_rough=bool(is_rough)) if is_enough else None

    @staticmethod
    def _noise(rival: Stage, found: Unbiased) -> np.ndarray:
        """How far the probes alone may move y."""
        count = len(rival.state.point.probes)
        return _SIGNIFICANT * found.deviations / math.sqrt(count) if count else np.zeros(len(found.y))

    def _at(self, rival: Stage, y: np.ndarray, lam: float) -> Unbiased:
        criterion, point = rival.loop.reduced.criterion, rival.state.point
        if (covariance := criterion.covariance(point)) is None:
            norms = point.model.column_norms[: len(y)]
            return Unbiased(y, lam, 1 / np.where(norms > 0, norms, np.inf), criterion.sizes(point.y)[: len(y)])
        return Unbiased(y, lam, np.sqrt(np.diag(covariance)), criterion.sizes(point.y)[: len(y)])

    def _minimum(self, rival: Stage) -> Unbiased | None:
        try:
            verdict = rival.finish()
        finally:
            self._charge(rival)
        self._has_failed_flat = verdict.code == "unidentified"
        if verdict.status != "converged":
            return None
        return self._at(rival, rival.state.point.y, rival.state.point.lam)._replace(stage=rival, verdict=verdict)

    def _is_better(self, rival: Stage) -> bool:
        """Whether the criterion is lower than at the stage's y. It is not where like terms have changed places."""
        if rival.loop.reduced.criterion.is_relative:
            return True
        y = self._point.y
        try:
            here = self._rival(y, None, is_near=False, bounds=(tuple(y.tolist()),) * 2)
            here.settles()
        except ModelError:
            return True
        self._charge(here)
        return rival.state.point.value < here.state.point.value - _SIGNIFICANT**2 / 2

    def refined(self) -> Unbiased | None:
        """The likelihood's y, to well within its standard error."""
        if (found := self.unbiased) is not None and found.is_rough:
            with tolerating_failure():
                rival = self._rival(found.y, found.lam, is_near=True)
                rival.loop.start(self._point.x)
                self.unbiased = self._minimum(rival) or found._replace(is_rough=False)
        return self.unbiased

    def widened(self, y_cov: np.ndarray) -> np.ndarray:
        """The expected squared error of y: the larger of the two variances, and the square of the bias."""
        if (found := self.refined()) is None:
            return y_cov
        bias = found.y - self._point.y
        return y_cov + np.outer(bias, bias) + np.diag(np.fmax(found.deviations**2 - np.diag(y_cov), 0.0))
