"""How far the penalty has moved the y of the paper's objective.

With λ > 0 the objective falls wherever A can give the data with a smaller or smoother x, so it slides towards the
sharpest or strongest A. The marginal likelihood has the term ½ log det MᵀM, which charges for just that: see Levin,
Weiss, Durand and Freeman (2009), "Understanding and evaluating blind deconvolution algorithms".

So the distance to the likelihood's y estimates the bias. One Newton step from the last y tells whether it is large, and
only then is the likelihood minimized. Distances are told in standard errors, and by the share of A that changes on the
way. Where that is a half, the objective has collapsed.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inference.probing import PROBE_TOLERANCE, aside
from parvarpro.inference.stage import Stage
from parvarpro.inference.verdicts import Verdict
from parvarpro.notices import Notice
from parvarpro.outer.state import Point
from parvarpro.parallel.noise import probe_in_pieces
from parvarpro.problem.lam_rules.base import TINY
from parvarpro.problem.model import tolerating_failure
from parvarpro.problem.parameters import format_vector
from parvarpro.problem.priors import ScaledPrior

# Changes of A: up to which one step tells the bias, from which it is a doubt, and from which a collapse.
_ONE_STEP, _DOUBTFUL, _COLLAPSED = 0.1, 0.2, 0.5
# Standard errors: from which the message names the likelihood's y, and from which the distance is no chance.
_NOTABLE, _SIGNIFICANT = 1.0, 2.5
# A deviation above this share of a parameter's size is vague.
_VAGUE = 0.05
# That one step changes log λ by at most the first of these, and is exact enough for a deviation below the second.
_LONGEST_LAM_STEP, _SHORT_LAM_STEP = 2.0, 0.7
# Unknowns are few up to this share of the data.
_FEW_UNKNOWNS = 0.1
# A run that was given no more steps than this has not shown where it is going. Nor has a rival that crawls.
_FEW_STEPS = 10
# The user's keys that the likelihood's solves follow too.
_KEPT_KEYS = {"bounds", "preconditioner", "inner_solver", "inner_max_iterations", "outer_solver"}

_REMEDY = 'With lam > 0, criterion = "residual" favours the sharpest A. Use criterion = "marginal", and give no lam.'


class Unbiased(NamedTuple):
    """The likelihood's y and λ, with the deviations of y."""

    y: np.ndarray
    lam: float
    deviations: np.ndarray
    #: The stage that has converged there, and its verdict. None after one step, which `is_rough` if it was long.
    stage: Stage | None = None
    verdict: Verdict | None = None
    is_rough: bool = False


class PenaltyBias:
    """Of the last point of a stage under the residual. Every method is collective."""

    def __init__(self, stage: Stage) -> None:
        self._stage, self._reduced, self._group = stage, stage.loop.reduced, stage.loop.problem.group
        self._is_flat = False

    @property
    def _point(self) -> Point:
        return self._stage.state.point

    def judged(self, verdict: Verdict) -> tuple[Verdict, Stage | None]:
        """The verdict with what the bias adds to it, and the likelihood's stage if that is to replace this one."""
        assert self._stage.plan.bias is not None
        word, reduced, point = self._stage.plan.bias.word, self._reduced, self._point
        is_near = verdict.status == "completed" and reduced.remaining_decrease(point) <= reduced.noise_variance(point)
        is_at_rest, has_collapsed = verdict.status == "converged" or is_near, verdict.code == "degenerate-model"
        is_early = reduced.settings.max_iterations <= _FEW_STEPS or reduced.method.is_rival
        is_due = {"deviations": False, "repair": has_collapsed, "switch": True}.get(word, not has_collapsed)
        if not is_due or (is_early and not is_at_rest):
            return verdict, None
        self.unbiased = found = self._found(is_at_rest)
        is_at_bound, here = bool(reduced.inward(point.y).any()), format_vector(point.y)
        if found is None:
            message = f"only the penalty holds y at {here}: with another lam, other values do as well"
            held = Notice("collapse", message, "If x can make up for a parameter, fix that parameter.")
            is_held = self._is_flat and is_at_rest and is_at_bound
            return Verdict("degenerate", held, verdict.notices) if is_held else verdict, None
        errors, there = self._errors(found), format_vector(found.y)
        change, gain = self._compared(found.y) if errors > _SIGNIFICANT else (0.0, 1.0)
        is_far = change > (_COLLAPSED if is_at_rest and not is_at_bound else _DOUBTFUL) and word != "doubt"
        # A collapse makes A stronger, or leaves the length of its columns as it is.
        is_far &= gain > 1 - _ONE_STEP
        # A run of a fixed number of steps studies the way to the objective's own minimum, if it has one.
        is_far &= not is_near or is_at_bound
        if is_far and word == "tell":
            message = f"the penalty has driven y to {here}, but the data are explained by y = {there}"
            return Verdict("degenerate", Notice("collapse", message, _REMEDY), verdict.notices), None
        if is_far and found.verdict:
            message = f"the objective collapsed to y = {here}, so y was found by the marginal likelihood"
            note = Notice("recovered", message, 'Give criterion = "residual" for the objective\'s own minimum.')
            return found.verdict._replace(notices=(*found.verdict.notices, note)), found.stage
        if change > _DOUBTFUL:
            doubt = Notice("biased-criterion", f"the penalty biases y: the data are explained by y = {there}", _REMEDY)
            return verdict._replace(notices=(*verdict.notices, doubt)), None
        if errors > _NOTABLE and isinstance(verdict.outcome, str):
            return verdict._replace(outcome=f"{verdict.outcome}; without the penalty's bias, y is about {there}"), None
        return verdict, None

    def _errors(self, found: Unbiased) -> float:
        """The distance from the stage's y in standard errors, less what the largest of many has by chance."""
        deviations = np.maximum(found.deviations, self._reduced.problem.negligible_step or TINY)
        errors = (np.abs(found.y - self._point.y) / deviations)[self._reduced.free]
        return self._group.broadcast(float(errors.max()) - math.sqrt(math.log(len(errors)) / 2))

    def _change(self, y: np.ndarray) -> float:
        return self._compared(y)[0]

    def _compared(self, y: np.ndarray) -> tuple[float, float]:
        """The share by which A at the stage's y differs from A at this one on a random vector, and its gain over it."""
        problem, norm = self._reduced.problem, self._group.norm
        vector = probe_in_pieces(self._group, problem.layout.pieces, 0)
        with tolerating_failure():
            there, here = (problem.model.at(each).operator @ vector for each in (y, self._point.y))
            return self._group.broadcast((norm(here - there) / norm(there), norm(here) / norm(there)))
        return math.inf, math.inf

    @cached_property
    def unbiased(self) -> Unbiased | None:
        """None where the likelihood has no minimum to compare with."""
        return self._found(is_at_rest=True)

    def _found(self, is_at_rest: bool) -> Unbiased | None:
        point, y0, near, found = self._point, np.array(self._stage.loop.settings.y0), None, None
        if self._is_negligible():
            return None
        with tolerating_failure():
            if is_at_rest:
                near = self._rival(point.y, point.lam, is_near=True)
                near.loop.reduced.criterion.is_hurried = True
                near.loop.start(point.x, self._stage.state.control.kappa)
                near.loop.reduced.criterion.is_hurried = False
                found = self._after_one_step(near)
                self._charge(near)
                if (found := found or self._minimum(near)) and not self._may_be_on_plateau(near, found, y0):
                    return found
        with tolerating_failure():
            rival = self._rival(y0, None, is_near=False)
            rival.loop.start()
            if (other := self._minimum(rival)) and self._is_better(rival):
                return other
        return None if self._is_flat else found

    def _is_negligible(self) -> bool:
        """Whether there are few unknowns, and the penalty moves their fit by less than one datum's noise."""
        problem, point, evaluator = self._reduced.problem, self._point, self._reduced.evaluator
        if problem.layout.size > _FEW_UNKNOWNS * problem.observations or not self._stage.is_running:
            return False
        with aside(evaluator), tolerating_failure():
            fit = evaluator.fit(point.y, point.lam, PROBE_TOLERANCE, point.x)
            pull = fit.system.penalty_adjoint(fit.solution.residual[None])
            (move,) = evaluator.project(np.zeros((1, len(fit.data))), pull, None, PROBE_TOLERANCE).columns
            variance = 1.0 if problem.absolute_weights else self._reduced.noise_variance(point)
            return self._group.broadcast(self._group.norm(move) ** 2 < variance)
        return False

    def _may_be_on_plateau(self, near: Stage, found: Unbiased, y0: np.ndarray) -> bool:
        """Where A has collapsed, the likelihood is nearly flat, and may have a shallow minimum of its own.

        Where A has grown without end, that minimum lies on a ridge along which λ grows with it.
        """
        reduced, point = near.loop.reduced, near.state.point
        is_vague = np.any(found.deviations > _VAGUE * reduced.sizes(point)[:-1]) and near.plan.jacobian.word != "joint"
        is_on_ridge = math.log(found.lam / self._point.lam) > _LONGEST_LAM_STEP
        is_suspect = self._group.broadcast(bool(is_vague or is_on_ridge or reduced.inward(self._point.y).any()))
        return is_suspect and self._change(y0) > _DOUBTFUL

    def _rival(self, y: np.ndarray, lam: float | None, is_near: bool, **keys: object) -> Stage:
        """The likelihood's stage. Near the last point, it keeps any weights that L has there."""
        loop, problem = self._stage.loop, self._stage.loop.problem
        # A prior was weighed against the misfit, and is now weighed against a log-likelihood.
        variance = 1.0 if problem.absolute_weights else self._reduced.criterion.variance(self._point)
        prior = problem.prior and ScaledPrior(problem.prior, 1 / (variance or 1.0))
        problem = replace(problem, lam="marginal", first_lam=lam, prior=prior, notices=[])
        if is_near and problem.datasets[0] is problem:
            problem = replace(problem, regularizer=loop.evaluator.regularizer, is_reweighted=False)
        settings = loop.settings.with_keys(_KEPT_KEYS, y0=tuple(y.tolist()), criterion="marginal", **keys)
        inner = loop.evaluator.inner if is_near and self._stage.is_running else None
        return Stage(problem, settings, self._stage.backend, inner=inner)

    def _charge(self, rival: Stage) -> None:
        """Adds the rival's work so far to that of this stage."""
        self._stage.loop.evaluator.work += rival.loop.drained()

    def _after_one_step(self, rival: Stage) -> Unbiased | None:
        """If that step is short, and the likelihood determines y."""
        reduced, point = rival.loop.reduced, rival.state.point
        if abs((step := reduced.newton_step(point))[-1]) > _LONGEST_LAM_STEP:
            lower, upper = (np.array(side) for side in reduced.room(point, reduced.box))
            lower[-1], upper[-1] = max(lower[-1], -_LONGEST_LAM_STEP), min(upper[-1], _LONGEST_LAM_STEP)
            step = point.model.step((lower, upper))
        found = _estimate(rival, point.y + step[:-1], point.lam * math.exp(step[-1]))
        is_rough = abs(step[-1]) > _SHORT_LAM_STEP or self._errors(found) > _SIGNIFICANT
        is_rough = self._group.broadcast(bool(is_rough and np.abs(step[:-1]).max() >= reduced.problem.negligible_step))
        # The noise of a few probes moves each of many parameters, which James and Stein's shrinkage takes back.
        found = found._replace(y=point.y + reduced.criterion.signal_share(point) * step[:-1], is_rough=is_rough)
        is_long = self._errors(found) > _NOTABLE and self._change(found.y) > _ONE_STEP
        return None if is_long or reduced.criterion.flat_parameters(point) else found

    def _minimum(self, rival: Stage) -> Unbiased | None:
        try:
            verdict = rival.finish()
        finally:
            self._charge(rival)
        self._is_flat = verdict.code == "unidentified"
        if verdict.status != "converged":
            return None
        return _estimate(rival, rival.state.point.y, rival.state.point.lam)._replace(stage=rival, verdict=verdict)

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
            self.unbiased = found._replace(is_rough=False)
            with tolerating_failure():
                rival = self._rival(found.y, found.lam, is_near=True)
                rival.loop.start(self._point.x)
                self.unbiased = self._minimum(rival) or self.unbiased
        return self.unbiased

    def widened(self, y_cov: np.ndarray) -> np.ndarray:
        """The expected squared error of y: the larger of the two variances, and the square of the bias."""
        if (found := self.refined()) is None:
            return y_cov
        bias = found.y - self._point.y
        # Where x fits all the data, the objective knows no variance of its own.
        y_cov = np.where(np.isnan(y_cov), 0.0, y_cov)
        return y_cov + np.outer(bias, bias) + np.diag(np.fmax(found.deviations**2 - np.diag(y_cov), 0.0))


def _estimate(rival: Stage, y: np.ndarray, lam: float) -> Unbiased:
    """With many parameters, the deviations are only bounded from below."""
    point = rival.state.point
    if (covariance := rival.loop.reduced.criterion.covariance(point)) is None:
        norms = point.model.column_norms[: len(y)]
        return Unbiased(y, lam, 1 / np.where(norms > 0, norms, np.inf))
    return Unbiased(y, lam, np.sqrt(np.diag(covariance)))
