"""Finding the λ that a rule asks for: a scan at the start, and then Newton steps in log λ beside those in y.

The paper's theorem does not cover this, since it holds λ fixed.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.operators.base import Operator
from parvarpro.operators.stack import System
from parvarpro.outer.evaluator import Fit
from parvarpro.outer.tikhonov import Tikhonov
from parvarpro.problem.lam_rules import LAM_RULES
from parvarpro.problem.lam_rules.base import TINY, Curve, LamRule, Measures
from parvarpro.problem.lam_rules.gcv import CrossValidation
from parvarpro.problem.local import LocalProblem

# The λ that rules may choose, relative to the one that gives A and λL the same norm. Below, x is all rounding.
_RANGE = np.array([1e-8, 1e4])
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
# Newton steps where scores cost no solves. Elsewhere there is one for each step in y.
_CHEAP_NEWTON_STEPS = 30
# Digits of log λ by which measures are remembered, so that stencils share their points.
_DIGITS = 12


class LamSearch:
    """`first_regularizer` is L at the start. The rule is the problem's, if it has one."""

    def __init__(self, problem: LocalProblem, tikhonov: Tikhonov, y0: np.ndarray, first_regularizer: Operator) -> None:
        self._problem, self._tikhonov, self._y0, self._first_regularizer = problem, tikhonov, y0, first_regularizer
        self.rule: LamRule | None = LAM_RULES[problem.lam] if isinstance(problem.lam, str) else None

    @cached_property
    def range(self) -> np.ndarray:
        problem = self._problem
        top = largest_singular_value(System(problem.model.at(self._y0).operator, None, 0.0, problem.channels))
        bottom = largest_singular_value(System(self._first_regularizer, None, 0.0))
        return _RANGE * (top / bottom if top and bottom else 1.0)

    def has_run_out(self, lam: float) -> bool:
        """Whether the rule has taken λ to an end of its range, where it means nothing."""
        return self.rule is not None and not self.range[0] * _AT_END < lam < self.range[1] / _AT_END

    def first(self) -> float:
        """λ at y0."""
        problem, rule = self._problem, self.rule
        if rule is None:
            return float(problem.lam)
        if problem.first_lam is not None:
            return float(np.clip(problem.first_lam, *self.range))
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
        change = self._improved(rule, curve, math.log(lam), is_cheap) - math.log(lam)
        if abs(change) > _TOLERANCE:
            # λ and y can chase each other in a cycle, so moves shrink with every further turn: Kesten (1958),
            # "Accelerated stochastic approximation".
            turns = int(np.count_nonzero(np.diff(np.sign(moves[moves != 0]))))
            lam *= math.exp(change / max(turns - 1, 1))
        return self._problem.group.broadcast(lam)

    def _curve(
        self, rule: LamRule, y: np.ndarray, tolerance: float, start: np.ndarray | None, from_symbols: bool
    ) -> Curve:
        @cache
        def measure(log_lam: float) -> Measures:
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
        if problem.absolute_weights and problem.likelihood is None and problem.noise_level is None:
            return math.sqrt(problem.observations)
        if problem.noise_level is not None:
            # The level is relative to the clean data, which are about orthogonal to the noise.
            return problem.noise_level * problem.group.norm(problem.data) / math.hypot(1, problem.noise_level)
        return math.sqrt(problem.observations * self.noise_variance(y))

    def noise_variance(self, y: np.ndarray) -> float:
        """From where the symbols leave only noise; without them, what cross-validation leaves unexplained."""
        tikhonov, rule, group = self._tikhonov, CrossValidation(), self._problem.group
        if tikhonov.symbols is not None:
            return tikhonov.symbols.noise_variance(y)
        (low, high), least, variance = group.broadcast(np.log(self.range)), math.inf, math.nan
        for log_lam in np.arange(high, low, -2 * _SCAN_STEP):
            measures = tikhonov.at(y, math.exp(log_lam), rule.needs, _SCAN_TOLERANCE, None)
            value = group.broadcast(rule.value(measures))
            # A rise by one in a log-likelihood is past the minimum, and no ripple.
            if value > least + 1:
                break
            if value < least:
                least, variance = value, rule.noise_variance(measures)
        return variance
