"""Whether the penalty, and not the data, has decided the y of the residual criterion.

With λ > 0 the objective falls wherever A can give the data with a smaller or smoother x, so it slides towards the
sharpest or strongest A. The marginal likelihood has the term ½ log det MᵀM, which charges for just that: see Levin,
Weiss, Durand and Freeman (2009), "Understanding and evaluating blind deconvolution algorithms".

So the last y is compared with a few others by that likelihood, each at its own best λ. Cross-validation takes its place
where M is too large to factor. A fit that the data hold at a bound passes, since both criteria push the same way.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inference.probing import aside, probe_at, sizes_at
from parvarpro.inference.verdicts import Verdict
from parvarpro.inner.costs import factors_quickly
from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.linalg.stack import System
from parvarpro.notices import Notice
from parvarpro.outer.local_model import FactoredModel
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.state import State
from parvarpro.outer.tikhonov import Tikhonov
from parvarpro.problem.lam_rules.base import Measures, PointwiseRule
from parvarpro.problem.lam_rules.gcv import CrossValidation
from parvarpro.problem.lam_rules.marginal import MarginalLikelihood
from parvarpro.problem.model import tolerating_failure
from parvarpro.problem.parameters import format_names, format_vector

# One step shows only part of the penalty's pull on y: at this share of y − y0, the error has grown by about a third.
_LARGEST_PULL = 0.05
# The ratio that suffices to measure it, and to compare two scores.
_TOLERANCE = 1e-6
# Differences in a log-likelihood: one that decides, one that raises a doubt, and one that is none.
_DECISIVE, _DOUBTFUL, _LEVEL = 3.0, 0.5, 1e-3
# The nearest rival of a y at a bound, and that of one inside, in sizes. A smaller bias is the price of any penalty.
_FROM_A_BOUND, _FROM_INSIDE = 0.2, 0.4
# Each rival is this many times as far as the one before. A long way back to y0 is covered in at most so many.
_FARTHER, _MOST_RIVALS = 3.0, 6
# A run that was given no more steps than this has not shown where it is going.
_FEW_STEPS = 10
# The search for a y's own λ: its step in log λ, its most steps each way, and the rises in a row that end it.
_LAM_STEP, _MOST_LAM_STEPS, _PATIENCE = math.log(4), 14, 2
# The parabolas that then refine it.
_PARABOLAS = 3
# The step of the differences of log det MᵀM, in sizes, and the most parameters for which they are taken.
_DIFFERENCE_STEP, _MOST_DIFFERENCED = 1e-3, 24

_REMEDY = (
    'With lam > 0, criterion = "residual" favours the sharpest A. Use criterion = "marginal" and lam = "marginal".'
)


class _Rival(NamedTuple):
    y: np.ndarray
    #: By how much its score is below that of the last iterate.
    gain: float


class PenaltyBias:
    """Of the state's point. Every method is collective."""

    def __init__(self, reduced: ReducedProblem, state: State) -> None:
        self._reduced, self._problem, self._state, self._point = reduced, reduced.problem, state, state.point
        self._y0, self._group = np.array(state.rows[0][: len(state.point.y)]), reduced.problem.group

    def notices(self, verdict: Verdict) -> Iterator[Notice]:
        reduced, model, status = self._reduced, self._problem.model, verdict.status
        with aside(reduced.evaluator), suppress(ModelError):
            if (
                model.may_follow_lam
                and status in ("converged", "completed")
                and (share := self._pull_of_lam()) > _LARGEST_PULL
            ):
                message = f"with half this lam, one step moves it by {share:.0%} of its way from y0"
                yield Notice("depends-on-lam", f"the penalty biases y: {message}", "Lower lam until y stays put.")
            if not model.guarantees.tells_collapse and (notice := self._collapse(status)):
                yield notice

    def _collapse(self, status: str) -> Notice | None:
        reduced, point, is_at_rest = self._reduced, self._point, status == "converged"
        if status == "completed":
            is_at_rest = reduced.remaining_decrease(point) <= _DOUBTFUL * reduced.criterion.variance(point)
        if not is_at_rest and status != "failed" and len(self._state.rows) <= _FEW_STEPS:
            return None
        notice = None if is_at_rest and not point.model.idle.any() else self._adrift()
        return notice or self._at_a_bound() or (self._inside() if is_at_rest else None)

    def _pull_of_lam(self) -> float:
        """How much halving λ changes the Gauss-Newton step, as a share of y − y0; 0 where noise would explain it."""
        reduced, point, control = self._reduced, self._point, self._state.control
        _, weaker = reduced.refitted(point._replace(lam=point.lam / 2), control, max(point.tolerance, _TOLERANCE))
        step, norms = reduced.newton_step(weaker), weaker.model.column_norms
        pull = math.hypot(*(norms * (step - reduced.newton_step(point))))
        way = math.hypot(*(norms * (point.y - self._y0)))
        is_noise = weaker.model.image_norm(step) ** 2 < reduced.criterion.variance(weaker)
        return 0.0 if is_noise or not way else self._group.broadcast(pull / way)

    def _adrift(self) -> Notice | None:
        """For a y that has come to no rest, or to rest where A no longer changes."""
        best = _best(self._rivals(self._back_to_the_start()))
        return self._notice(best, is_collapse=self._is_sharper_than(best)) if best.gain > _DECISIVE else None

    def _at_a_bound(self) -> Notice | None:
        if not (inward := self._reduced.inward(self._point.y)).any():
            return None
        rivals = self._rivals(self._along(inward * _FROM_A_BOUND * self._sizes))
        if (best := _best(rivals)).gain > _DECISIVE:
            return self._notice(best, is_collapse=self._is_sharper_than(best))
        if rivals and all(rival.gain > -_DOUBTFUL for rival in rivals) and self._is_held_against(rivals[-1]):
            names = format_names(itertools.compress(self._problem.model.parameter_names, inward))
            message = f"only the penalty holds {names} at a bound: with another lam, other values do as well"
            return Notice("collapse", message, f"{_REMEDY} If x can make up for that parameter, fix it.")
        return self._notice(best, is_collapse=False) if best.gain > _DOUBTFUL else None

    def _inside(self) -> Notice | None:
        """At a true minimum of the objective, it is a collapse only if more than the nearest rival is needed."""
        # Bounds on x can balance the penalty, and the determinant knows nothing of them.
        if self._is_x_held:
            return None
        shift = self._shift_without_bias(self._reduced.free & (self._reduced.inward(self._point.y) == 0))
        rivals = [] if shift is None else self._rivals(self._along(shift))
        if (best := _best(rivals)).gain <= _DECISIVE:
            return None
        return self._notice(best, is_collapse=best is not rivals[0] and self._is_sharper_than(best))

    def _notice(self, rival: _Rival, is_collapse: bool) -> Notice:
        better = f"even y = {format_vector(rival.y)} explains the data better"
        if is_collapse:
            here = format_vector(self._point.y)
            return Notice("collapse", f"the penalty has driven y to {here}, although {better}", _REMEDY)
        return Notice("biased-criterion", f"the penalty biases y: {better}", _REMEDY)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The natural ones, but no more than the values: at a collapse A hardly changes any more."""
        y = self._point.y
        values = np.maximum(np.abs(y), np.abs(self._y0))
        return np.minimum(sizes_at(self._problem, y), np.where(values > 0, values, np.inf))

    def _along(self, step: np.ndarray) -> Iterator[np.ndarray]:
        """Rivals ever farther off, up to the opposite bounds."""
        last = self._point.y
        for k in range(_MOST_RIVALS):
            rival = self._group.broadcast(np.clip(self._point.y + _FARTHER**k * step, *self._reduced.box))
            if not np.array_equal(rival, last):
                yield (last := rival)

    def _back_to_the_start(self) -> Iterator[np.ndarray]:
        """Rivals for a y that has come to no rest: points on the way from it to y0, which is the last."""
        y, y0 = self._point.y, self._y0
        if self._group.broadcast(bool(np.any(np.abs(y - y0) > _FROM_A_BOUND * self._sizes))):
            yield from (y + (y0 - y) / _FARTHER**k for k in range(_MOST_RIVALS // 2, -1, -1))

    def _rivals(self, path: Iterator[np.ndarray]) -> list[_Rival]:
        """Those along the path, until the score has passed its minimum."""
        rivals = []
        for y in path:
            score = self._score(y)
            gain = self._own_score - score
            rivals.append(_Rival(y, self._sure_score - score if gain > -_DOUBTFUL else gain))
            if not rivals[-1].gain > max(_best(rivals).gain, 0.0) - _DECISIVE:
                break
        return [rival for rival in rivals if math.isfinite(rival.gain)]

    @cached_property
    def _is_small(self) -> bool:
        return factors_quickly(self._reduced.evaluator.system(self._point.y, self._point.lam)[0])

    @cached_property
    def _judge(self) -> PointwiseRule:
        return MarginalLikelihood() if self._is_small else CrossValidation()

    @cached_property
    def _tikhonov(self) -> Tikhonov:
        return Tikhonov(self._reduced.evaluator)

    @cached_property
    def _is_x_held(self) -> bool:
        bounds, x = self._problem.x_bounds, self._point.x
        return bounds is not None and self._group.any(bool(np.any((x <= bounds[0]) | (x >= bounds[1]))))

    def _measures(self, y: np.ndarray, lam: float) -> Measures | None:
        evaluator, tolerance = self._reduced.evaluator, _TOLERANCE**2 if self._is_small else _TOLERANCE
        with tolerating_failure():
            found = self._tikhonov.at(y, lam, self._judge.needs, tolerance, None)
            if self._is_x_held and evaluator.has_unbounded_evidence:
                # A rival must explain the data with an x within its bounds.
                bounded = self._tikhonov.of(evaluator.fit(y, lam, _TOLERANCE, self._point.x), None)
                found = found._replace(misfit=bounded.misfit, penalty=bounded.penalty)
            return found
        return None

    def _is_sharper_than(self, rival: _Rival) -> bool:
        """Whether x takes more from the data at y, at the same λ: by the determinant, or by the trace."""
        here, there = (self._measures(y, self._point.lam) for y in (self._point.y, rival.y))
        return here is not None and there is not None and here.statistic > there.statistic + _DOUBTFUL

    def _is_held_against(self, rival: _Rival) -> bool:
        """Whether the objective rejects a rival decisively, and for being less sharp."""
        point, there = self._point, probe_at(self._reduced, rival.y, self._point.lam)
        rise = -math.inf if there is None else there.value - point.value
        return rise > _DECISIVE * self._reduced.criterion.variance(point) and self._is_sharper_than(rival)

    @cached_property
    def _own_score(self) -> float:
        return self._score(self._point.y)

    @cached_property
    def _sure_score(self) -> float:
        """The score may dip twice in λ, and to miss the lower dip at y would be a false alarm."""
        return self._score(self._point.y, _MOST_LAM_STEPS if self._is_small else 2 * _PATIENCE)

    def _score(self, y: np.ndarray, patience: int = _PATIENCE) -> float:
        """The judge's at its best λ, with the prior. The search starts where A and λL have the same norm."""
        problem, norm = self._problem, 0.0
        with tolerating_failure():
            norm = largest_singular_value(System(problem.model.at(y).operator, None, 0.0, problem.channels))
        if not norm:
            return math.inf

        def score(steps: float) -> float:
            found = self._measures(y, norm / self._norm_of_regularizer * math.exp(steps * _LAM_STEP))
            return math.inf if found is None else self._group.broadcast(self._judge.value(found))

        prior = problem.penalty(y) / (self._reduced.criterion.variance(self._point) or 1.0)
        return self._group.broadcast(_least(score, patience) + prior)

    @cached_property
    def _norm_of_regularizer(self) -> float:
        assert self._reduced.evaluator.regularizer is not None
        return largest_singular_value(System(self._reduced.evaluator.regularizer, None, 0.0)) or 1.0

    def _shift_without_bias(self, inside: np.ndarray) -> np.ndarray | None:
        """A step of notable length, the way in which the determinant would move y. None if it would hardly do so."""
        point, model, moving = self._point, self._point.model, np.flatnonzero(inside)
        if not (self._is_small and isinstance(model, FactoredModel) and 0 < len(moving) <= _MOST_DIFFERENCED):
            return None
        sizes, upper = self._sizes, self._reduced.box[1]
        steps = _DIFFERENCE_STEP * sizes * np.where(point.y + _DIFFERENCE_STEP * sizes < upper, 1, -1)
        shifted = [point.y, *(np.clip(point.y + np.diag(steps)[j], *self._reduced.box) for j in moving)]
        logs = np.array([found.statistic for y in shifted if (found := self._measures(y, point.lam))])
        if len(logs) < len(shifted):
            return None
        # Newton's step for the term ½ log det MᵀM, with the residual's curvature in units of a log-likelihood.
        slopes = (logs[1:] - logs[0]) / (2 * steps[moving]) * sizes[moving]
        inverse = np.linalg.pinv(model.R[:, moving] * sizes[moving])
        step = -self._reduced.criterion.variance(point) * inverse @ (inverse.T @ slopes)
        shift = np.zeros(len(sizes))
        shift[moving] = _FROM_INSIDE * sizes[moving] * step / (np.abs(step).max() or 1.0)
        return self._group.broadcast(shift if -slopes @ step / 2 > _DOUBTFUL else None)


def _best(rivals: list[_Rival]) -> _Rival:
    return max(rivals, key=lambda rival: rival.gain, default=_Rival(np.empty(0), -math.inf))


def _least(function: Callable[[float], float], patience: int) -> float:
    """The least value, by unit steps from 0 to either side, and then by ever finer parabolas."""
    values = {0.0: function(0.0)}
    for way in (-1.0, 1.0):
        for count in range(1, _MOST_LAM_STEPS):
            values[way * count] = function(way * count)
            is_level = count > _PATIENCE and abs(values[way * count] - values[way * (count - 1)]) < _LEVEL
            if is_level or count - way * min(values, key=values.__getitem__) >= patience:
                break
    for _ in range(_PARABOLAS):
        places = sorted(values)
        k = places.index(min(values, key=values.__getitem__))
        around = places[k - 1 : k + 2]
        if len(around) < 3 or not math.isfinite(sum(values[each] for each in around)):
            break
        bend, slope, _ = np.polyfit(around, [values[each] - values[places[k]] for each in around], 2)
        vertex = -slope / (2 * bend) if bend > 0 else places[k]
        if abs(vertex - places[k]) < _LEVEL:
            break
        values[vertex] = function(vertex)
    return min(values.values())
