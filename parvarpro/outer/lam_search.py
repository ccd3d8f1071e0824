"""Finding the λ that a rule asks for: a scan at the start, Newton steps in log λ beside those in y, and a last scan.

The paper's theorem does not cover this, since it holds λ fixed.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np

from parvarpro.outer.evaluator import Fit
from parvarpro.outer.state import Point
from parvarpro.outer.tikhonov import Tikhonov
from parvarpro.problem.lam_rules import LAM_RULES
from parvarpro.problem.lam_rules.base import LOG_STEP, TINY, Curve, LamRule, Measures, Statistic
from parvarpro.problem.lam_rules.gcv import CrossValidation
from parvarpro.problem.lam_rules.marginal import MarginalLikelihood

# The λ that rules may choose, relative to the one that gives A and λL the same norm. Below, x is all rounding.
_RANGE = np.array([1e-8, 1e4])
# The likelihood's gradient comes from normal equations, whose condition is squared. Below this range it is rounding.
_SCORED_RANGE = np.array([1e-6, 1e4])
# A λ within this factor of an end has run into it.
_AT_END = 1.01
# A smaller change of log λ leaves λ as it is. Newton's method stops at a tenth of it.
_TOLERANCE, _NEWTON_TOLERANCE = 1e-3, 1e-4
# While the weights of "tv" move, a λ that changes by less than this is renewed only every so many steps.
_CALM_CHANGE, _STEPS_BETWEEN = 0.02, 5
# The scan takes three steps a decade, and ends so many past the best where scores cost solves, or where they do not.
_SCAN_STEP, _SCAN_PATIENCE, _CHEAP_SCAN_PATIENCE = math.log(10) / 3, 3, 6
# The inner tolerance at which a score with an error of first order in ε is still smooth.
_SCAN_TOLERANCE = 1e-7
# A small problem is surveyed down to the smallest λ, where the misfit is right only after a solve to rounding.
_SURVEY_TOLERANCE = 1e-13
# The dips of a survey that are refined, and the gain in the score for which λ moves to one.
_MOST_RIVALS, _LEAST_GAIN = 3, 1e-3
# A λ fits the noise if the marginal likelihood still improves between these multiples of it, and by this much in all.
_MUCH_LARGER, _DECISIVE = (20.0, 40.0), 10.0
# Newton steps where scores cost no solves. Elsewhere there is one for each step in y.
_CHEAP_NEWTON_STEPS = 30
# Without a scan, λ starts at this share of the balanced one, as for noise of a few percent.
_GUESSED_SHARE = 0.02
# Digits of log λ by which measures are remembered, so that stencils share their points.
_DIGITS = 12


class LamSearch:
    """The rule is the problem's, if it has one. `moving_weights` says that L follows x.

    With `guesses`, λ starts without a scan, whose solves would cost more than the steps that they save. `probes` says
    that the slopes of the criterion come from probes.
    """

    def __init__(self, tikhonov: Tikhonov, y0: np.ndarray, moving_weights: bool, guesses: bool, probes: bool) -> None:
        self._problem = problem = tikhonov.evaluator.problem
        assert tikhonov.evaluator.regularizer is not None
        self._tikhonov, self._y0, self._first_regularizer = tikhonov, y0, tikhonov.evaluator.regularizer
        self.rule: LamRule | None = LAM_RULES[problem.lam] if isinstance(problem.lam, str) else None
        #: Whether a scan knows best. An application's own first λ is a better guide, and so are the weights of "tv".
        self.is_scanned, self._guesses = problem.first_lam is None and not (moving_weights or guesses), guesses
        # Under moving weights, a solve tighter than the iterate's would cost more than all before it, and tell no more.
        self._tightens, self._probes = not moving_weights, probes

    @cached_property
    def range(self) -> np.ndarray:
        top, bottom = self._tikhonov.norms(self._y0, self._first_regularizer)
        return (_SCORED_RANGE if self._guesses else _RANGE) * (top / bottom if top and bottom else 1.0)

    def has_run_out(self, point: Point, known: Measures | None) -> bool:
        """Whether the rule has taken λ to an end of its range, or to the level stretch before one."""
        if (rule := self.rule) is None:
            return False
        # Probes stop λ before a level stretch, so only data without noise take it down to the end. Those determine y.
        if self._probes and self._problem.group.broadcast(bool(point.lam <= self.range[0] * _AT_END)):
            return False
        tolerance = _SCAN_TOLERANCE if self._tightens else max(_SCAN_TOLERANCE, point.tolerance)
        curve = self._curve(rule, point.y, tolerance, point.x, self._tikhonov.is_diagonal(point.y))
        return self._is_an_end(rule, curve._replace(at=lambda _: known) if known else curve, math.log(point.lam))

    def _is_an_end(self, rule: LamRule, curve: Curve, log_lam: float) -> bool:
        is_inside = self.range[0] * _AT_END < math.exp(log_lam) < self.range[1] / _AT_END
        broadcast = self._problem.group.broadcast
        return not broadcast(is_inside) or broadcast(rule.is_at_limit(curve.at(log_lam)))

    def better(self, point: Point, has_run_out: bool) -> float | None:
        """The lowest minimum of the score at the point's y, unless that is its own λ. An end is no minimum."""
        if (rule := self.rule) is None or not rule.has_rival_minima:
            return None
        group, here, is_cheap = self._problem.group, math.log(point.lam), self._tikhonov.is_cheap(point.y, point.lam)
        tolerance = _SURVEY_TOLERANCE if is_cheap else _SCAN_TOLERANCE
        curve = self._curve(rule, point.y, tolerance, None, self._tikhonov.is_diagonal(point.y))

        def score(log_lam: float) -> float:
            return group.broadcast(rule.score(curve, log_lam))

        dips = self._dips(score, -math.inf if is_cheap else here)
        rivals = [dip for dip in dips if abs(dip - here) > _SCAN_STEP and not self._is_an_end(rule, curve, dip)]
        minima = [self._improved(rule, curve, dip, is_cheap) for dip in sorted(rivals, key=score)[:_MOST_RIVALS]]
        minima = [each for each in minima if abs(each - here) > LOG_STEP and not self._is_an_end(rule, curve, each)]
        if not minima or not (has_run_out or min(map(score, minima)) < score(here) - _LEAST_GAIN):
            return None
        return group.broadcast(math.exp(min(minima, key=score)))

    def fits_noise(self, point: Point) -> bool:
        """Whether the marginal likelihood, which is far steadier, wants a much larger λ than the rule has chosen."""
        if self.rule is None or not self.rule.may_fit_noise or not self._tikhonov.is_cheap(point.y, point.lam):
            return False
        judge = MarginalLikelihood()
        curve = self._curve(judge, point.y, _SURVEY_TOLERANCE, point.x, self._tikhonov.is_diagonal(point.y))
        own, *larger = (judge.score(curve, math.log(factor * point.lam)) for factor in (1.0, *_MUCH_LARGER))
        return self._problem.group.broadcast(larger[1] < min(larger[0], own - _DECISIVE))

    def _dips(self, score: Callable[[float], float], reach: float) -> list[float]:
        """The local minima of a scan in log λ, which goes down to a little below both `reach` and its own best."""
        low, high = self._problem.group.broadcast(np.log(self.range))
        logs, scores = np.arange(high, low, -_SCAN_STEP), list[float]()
        for log_lam in logs:
            scores.append(score(log_lam))
            if log_lam < min(reach, logs[np.argmin(scores)]) - (_SCAN_PATIENCE - 1) * _SCAN_STEP:
                break
        return [logs[k] for k in range(1, len(scores) - 1) if scores[k - 1] > scores[k] <= scores[k + 1]]

    def first(self) -> float:
        """λ at y0."""
        problem, rule = self._problem, self.rule
        if rule is None:
            return float(problem.lam)
        if problem.first_lam is not None:
            return float(np.clip(problem.first_lam, *self.range))
        if self._guesses:
            guess = _GUESSED_SHARE * self._tikhonov.balanced_lam(self._y0) or math.sqrt(self.range.prod())
            return problem.group.broadcast(float(np.clip(guess, *self.range)))
        low, high = problem.group.broadcast(np.log(self.range))
        is_cheap = self._tikhonov.symbols is not None
        curve = self._curve(rule, self._y0, _SCAN_TOLERANCE, None, from_symbols=is_cheap)
        best, patience = high, _CHEAP_SCAN_PATIENCE if is_cheap else _SCAN_PATIENCE
        # Downwards, since solves get dearer and the rules erratic as λ falls.
        for log_lam in np.arange(high, low, -_SCAN_STEP):
            if problem.group.broadcast(rule.score(curve, log_lam) < rule.score(curve, best)):
                best = log_lam
            elif best < high - _SCAN_STEP and best - log_lam > patience * _SCAN_STEP:
                break
        return problem.group.broadcast(math.exp(self._improved(rule, curve, best, is_cheap)))

    def following(self, fit: Fit, earlier: Sequence[float], weights_moved: bool) -> float:
        """λ after this fit, given those of the iterates before: the very same, where it has settled."""
        rule, lam, moves = self.rule, fit.system.lam, self._problem.group.broadcast(np.diff(np.log(earlier)))
        # The rule costs several solves, and λ comes to rest long before the weights do.
        is_calm = len(moves) > 0 and abs(moves[-1]) < _CALM_CHANGE
        if rule is None or (weights_moved and is_calm and len(earlier) % _STEPS_BETWEEN):
            return lam
        is_cheap = self._tikhonov.is_diagonal(fit.y)
        tolerance = fit.tolerance / 3 if rule.is_second_order else min(fit.tolerance, _SCAN_TOLERANCE)
        curve = self._curve(rule, fit.y, tolerance, fit.solution.x, from_symbols=is_cheap)
        if self._problem.group.broadcast(rule.interpolates(curve.at(math.log(lam)))):
            return lam
        change = self._improved(rule, curve, math.log(lam), is_cheap) - math.log(lam)
        if abs(change) > _TOLERANCE:
            # λ and y can chase each other in a cycle, so moves shrink with every further turn: Kesten (1958),
            # "Accelerated stochastic approximation".
            turns = int(np.count_nonzero(np.diff(np.sign(moves[moves != 0]))))
            lam *= math.exp(change / max(turns - 1, 1))
        return self._problem.group.broadcast(lam)

    def near(self, y: np.ndarray, lam: float, misfit: float, penalty: float) -> float:
        """λ after an x with these measures, without a solve: the very same, where it has settled.

        The symbols give their changes with λ, scaled so that ‖ρ‖² has its true slope in log λ, twice the penalty.
        """
        rule, tikhonov = self.rule, self._tikhonov
        assert rule is not None
        here = tikhonov.from_symbols(y, lam, None)
        scale = penalty / here.penalty if here.penalty else 0.0

        @cache
        def measure(log_lam: float) -> Measures:
            there = tikhonov.from_symbols(y, math.exp(log_lam), rule.needs)
            return there._replace(misfit=misfit + scale * (there.misfit - here.misfit), penalty=scale * there.penalty)

        curve = Curve(measure, lambda: self._noise_norm(y))
        if self._problem.group.broadcast(rule.interpolates(curve.at(math.log(lam)))):
            return lam
        change = self._improved(rule, curve, math.log(lam), is_cheap=False) - math.log(lam)
        return self._problem.group.broadcast(lam * math.exp(change) if abs(change) > _TOLERANCE else lam)

    def _curve(
        self, rule: LamRule, y: np.ndarray, tolerance: float, start: np.ndarray | None, from_symbols: bool
    ) -> Curve:
        traced: dict[float, tuple[float, float]] = {}

        def integrated(log_lam: float) -> Measures:
            """log det MᵀM up to a constant, from its slope in log λ, 2(n − trace), by the trapezoidal rule."""
            found = self._tikhonov.at(y, math.exp(log_lam), Statistic.TRACE, tolerance, start)
            slope, near = (
                2 * (found.unknowns - found.statistic),
                min(traced, key=lambda t: abs(t - log_lam), default=None),
            )
            value = 0.0 if near is None else traced[near][0] + (traced[near][1] + slope) * (log_lam - near) / 2
            traced[log_lam] = value, slope
            return found._replace(statistic=value)

        @cache
        def measure(log_lam: float) -> Measures:
            if rule.needs is Statistic.LOG_DETERMINANT and not self._tikhonov.has_determinant(y, math.exp(log_lam)):
                return integrated(log_lam)
            if from_symbols:
                return self._tikhonov.from_symbols(y, math.exp(log_lam), rule.needs)
            return self._tikhonov.at(y, math.exp(log_lam), rule.needs, tolerance, start)

        return Curve(lambda log_lam: measure(round(log_lam, _DIGITS)), cache(lambda: self._noise_norm(y)))

    def _improved(self, rule: LamRule, curve: Curve, log_lam: float, is_cheap: bool) -> float:
        """Newton steps of limited length on the score."""
        group, ends = self._problem.group, np.log(self.range)
        log_lam = group.broadcast(log_lam)
        for _ in range(_CHEAP_NEWTON_STEPS if is_cheap else 1):
            slope, curvature = rule.newton_terms(curve, log_lam)
            step = -slope / max(curvature, abs(slope) / rule.longest_step, TINY)
            previous, log_lam = log_lam, group.broadcast(float(np.clip(log_lam + step, *ends)))
            if abs(log_lam - previous) < _NEWTON_TOLERANCE:
                break
        return log_lam

    def _noise_norm(self, y: np.ndarray) -> float:
        problem = self._problem
        if problem.noise_level is not None:
            # The level is relative to the clean data, which are about orthogonal to the noise.
            return problem.noise_level * problem.group.norm(problem.data) / math.hypot(1, problem.noise_level)
        return self._tikhonov.evaluator.known_noise_norm() or math.sqrt(problem.observations * self.noise_variance(y))

    def relative_noise(self, y: np.ndarray) -> float:
        """An estimate of ‖noise‖ / ‖clean data‖."""
        return self._problem.relative_noise(self.noise_variance(y) * self._tikhonov.evaluator.noise_squares())

    def noise_variance(self, y: np.ndarray) -> float:
        """From where the symbols leave only noise; without them, what cross-validation leaves unexplained."""
        tikhonov, rule, group = self._tikhonov, CrossValidation(), self._problem.group
        if tikhonov.symbols is not None:
            return tikhonov.symbols.noise_variance(y)
        (low, high), least, variance = group.broadcast(np.log(self.range)), math.inf, math.nan
        dip = math.nan
        for log_lam in np.arange(high, low, -2 * _SCAN_STEP):
            measures = tikhonov.at(y, math.exp(log_lam), rule.needs, _SCAN_TOLERANCE, None)
            value = group.broadcast(rule.value(measures))
            # A rise by one in a log-likelihood is past the minimum, and no ripple.
            if value > least + 1:
                return variance
            if value < least:
                least, variance = value, rule.noise_variance(measures)
            elif not group.broadcast(rule.is_at_limit(measures)):
                dip = variance
        # Where the score is lowest at the end of the range, x has fitted the noise too.
        return variance if math.isnan(dip) or value > least else dip
