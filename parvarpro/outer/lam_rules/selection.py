"""What follows the iteration besides y: λ where a rule chooses it, and the weights of "tv".

The paper's theorem covers neither; it holds λ and L fixed.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.operators.base import Operator
from parvarpro.operators.regularizers import Gradient, TotalVariation
from parvarpro.operators.stack import System
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.state import HISTORY, State
from parvarpro.outer.tikhonov import Measures, Tikhonov

# Smaller changes, of log λ and of x relative to its variation, leave λ and the weights as they are.
_LAM_TOLERANCE = 1e-3
_WEIGHTS_TOLERANCE = 1e-3
_CALM_LAM_CHANGE, _STEPS_BETWEEN_RULES = 0.02, 5
_SCAN_STEP = math.log(10) / 3
_SCAN_TOLERANCE = 1e-7
# Of the differences in log λ.
_STEP = 0.1


class Adaptation:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._problem = evaluator, (problem := evaluator.problem)
        self._rule = problem.lam if isinstance(problem.lam, str) else None
        self._follows_rule = self._rule not in (None, evaluator.settings.criterion)
        self._reweights = problem.tv_smoothing is not None and bool(problem.lam)
        self.is_static = not (self._follows_rule or self._reweights)
        self._range: np.ndarray | None = None

    @cached_property
    def tikhonov(self) -> Tikhonov:
        return Tikhonov(self._evaluator)

    def start(self, y: np.ndarray) -> float:
        """Sets the first weights, and returns the first λ."""
        self.reweight(None)
        if self._rule is None:
            return float(self._problem.lam)
        if self._problem.first_lam is not None:
            return float(np.clip(self._problem.first_lam, *self.lam_range()))
        ends = np.log(self.lam_range())
        cheap = self.tikhonov.symbols is not None
        score = self._score(y, _SCAN_TOLERANCE, None, from_symbols=cheap)
        best = ends[1]
        # Downwards, since solves get dearer and the rules erratic as λ falls.
        for log_lam in np.arange(ends[1], ends[0], -_SCAN_STEP):
            if score(log_lam) < score(best):
                best = log_lam
            elif best < ends[1] - _SCAN_STEP and best - log_lam > (6 if cheap else 3) * _SCAN_STEP:
                break
        return math.exp(self._improved(score, best, repeats=30 if cheap else 1))

    def lam_range(self) -> np.ndarray:
        """The λ that rules may choose: around the one that gives A and λL the same norm at the start."""
        if self._range is None:
            problem = self._problem
            top = problem.model.at(np.array(self._evaluator.settings.y0)).operator
            norms = [largest_singular_value(System(top, None, 0.0, problem.channels))]
            norms.append(largest_singular_value(System(self._first_regularizer(), None, 0.0)))
            self._range = np.array([1e-8, 1e4]) * (norms[0] / norms[1] if all(norms) else 1.0)
        return self._range

    def _first_regularizer(self) -> Operator:
        gradient, group = self._problem.regularizer, self._problem.group
        assert gradient is not None
        if not self._reweights:
            return gradient
        # Even weights, as for an x whose slopes are a twentieth of the data's typical size.
        slope = 0.05 * group.norm(self._problem.data) / math.sqrt(self._problem.observations) or 1.0
        return TotalVariation(gradient, np.full(gradient.rows, slope**-0.5))

    def reweight(self, x: np.ndarray | None) -> None:
        problem = self._problem
        if self._reweights and x is None:
            self._evaluator.regularizer = self._first_regularizer()
        elif self._reweights and x is not None:
            assert isinstance(problem.regularizer, Gradient) and problem.tv_smoothing is not None
            self._evaluator.regularizer = TotalVariation.isotropic(
                problem.regularizer, x, problem.tv_smoothing, problem.channels
            )

    def follow(self, fit: Fit, state: State) -> tuple[float, np.ndarray | None]:
        """λ and the x behind the weights after this fit: the very same, where they have settled."""
        lam, x, group, weights_from = fit.system.lam, fit.solution.x, self._problem.group, state.weights_from
        if self._reweights:
            variation = group.norm(x - group.sum(x.sum()) / fit.system.shape[1])
            if weights_from is None or group.norm(x - weights_from) > _WEIGHTS_TOLERANCE * variation:
                weights_from = x
                self.reweight(x)
        waits = weights_from is not state.weights_from and _lam_can_wait(state)
        if self._follows_rule and not waits:
            diagonal = self.tikhonov.is_diagonal
            # The error of the marginal likelihood is of second order in ε, that of the others of first.
            tolerance = fit.tolerance / 3 if self._rule == "marginal" else min(fit.tolerance, _SCAN_TOLERANCE)
            score = self._score(fit.y, tolerance, x, from_symbols=diagonal)
            change = self._improved(score, math.log(lam), repeats=30 if diagonal else 1) - math.log(lam)
            if abs(change) > _LAM_TOLERANCE:
                # λ and y can chase each other in a cycle, so moves shrink with every further turn (Kesten's rule).
                signs = np.sign([move for move in _moves(state) if move])
                lam *= math.exp(change / max(int(np.count_nonzero(np.diff(signs))) - 1, 1))
        return lam, weights_from

    def _score(
        self, y: np.ndarray, tolerance: float, start: np.ndarray | None, from_symbols: bool
    ) -> Callable[[float], float]:
        """The function of log λ that the rule minimizes."""
        tikhonov, rule = self.tikhonov, str(self._rule)

        @cache
        def measure(log_lam: float) -> Measures:
            if from_symbols:
                return tikhonov.from_symbols(y, math.exp(log_lam), rule)
            return tikhonov.at(y, math.exp(log_lam), rule, tolerance, start)

        def at(log_lam: float) -> Measures:
            return measure(round(log_lam, 12))

        if rule == "discrepancy":
            target = max(self._noise_norm(y) ** 2, 1e-300)
            return _Discrepancy(lambda log_lam: math.log(max(at(log_lam).misfit, 1e-300) / target))
        if rule == "lcurve":
            return lambda log_lam: -_curvature(at, log_lam)
        return lambda log_lam: at(log_lam).value

    def _improved(self, score: Callable[[float], float], log_lam: float, repeats: int) -> float:
        """Newton steps of limited length on the score."""
        ends = np.log(self.lam_range())
        for _ in range(repeats):
            if isinstance(score, _Discrepancy):
                slope, curvature = (
                    score.excess(log_lam),
                    (score.excess(log_lam + _STEP) - score.excess(log_lam)) / _STEP,
                )
            else:
                down, middle, up = (score(log_lam + shift * _STEP) for shift in (-1, 0, 1))
                slope, curvature = (up - down) / (2 * _STEP), (up - 2 * middle + down) / _STEP**2
            longest = 0.3 if self._rule == "lcurve" else 0.7
            step = -slope / max(curvature, abs(slope) / longest, 1e-300)
            previous, log_lam = log_lam, float(np.clip(log_lam + step, *ends))
            if abs(log_lam - previous) < _LAM_TOLERANCE / 10:
                break
        return log_lam

    def _noise_norm(self, y: np.ndarray) -> float:
        problem = self._problem
        if problem.noise_level is not None:
            # The level is relative to the clean data, which are about orthogonal to the noise.
            return problem.noise_level * problem.group.norm(problem.data) / math.hypot(1, problem.noise_level)
        return math.sqrt(problem.observations * self._noise_variance(y))

    def _noise_variance(self, y: np.ndarray) -> float:
        tikhonov = self.tikhonov
        if tikhonov.symbols is not None:
            return tikhonov.symbols.noise_variance(y)
        # Without a blur to tell where only noise lives, take what cross-validation leaves unexplained.
        best, ends = None, np.log(self.lam_range())
        for log_lam in np.arange(ends[1], ends[0], -2 * _SCAN_STEP):
            measures = tikhonov.at(y, math.exp(log_lam), "gcv", _SCAN_TOLERANCE, None)
            if best is not None and measures.value > best.value + 1:
                break
            best = measures if best is None or measures.value < best.value else best
        assert best is not None
        return best.variance

    def noise_estimate(self, y: np.ndarray) -> float:
        """‖noise‖ / ‖clean data‖, where a rule or a criterion has need of the data's statistics anyway."""
        problem = self._problem
        if self._rule is None and self._evaluator.settings.criterion == "residual":
            return math.nan
        return problem.relative_noise(self._noise_variance(y))

    def trouble(self, lam: float) -> str | None:
        """Why the rule's λ means nothing, if so."""
        if self._rule is None or self.lam_range()[0] * 1.01 < lam < self.lam_range()[1] / 1.01:
            return None
        return f'lam = "{self._rule}" ran to the end of its range, {lam:.2g}'


def _moves(state: State) -> np.ndarray:
    """Those of log λ so far."""
    column = len(state.point.y) + list(HISTORY).index("lam_used")
    return np.diff(np.log([row[column] for row in state.rows]))


def _lam_can_wait(state: State) -> bool:
    """The rule costs several solves, and λ comes to rest long before the weights do."""
    steps = len(state.rows)
    return steps > 1 and steps % _STEPS_BETWEEN_RULES > 0 and abs(_moves(state)[-1]) < _CALM_LAM_CHANGE


class _Discrepancy:
    def __init__(self, excess: Callable[[float], float]) -> None:
        self.excess = excess

    def __call__(self, log_lam: float) -> float:
        return abs(self.excess(log_lam))


def _curvature(at: Callable[[float], Measures], log_lam: float) -> float:
    """That of the curve (log ‖b − Ax‖, log ‖Lx‖), positive at its corner."""
    logs = log_lam + _STEP * np.array([-1, 0, 1])
    squares = np.array([(at(t).misfit, at(t).penalty * math.exp(-2 * t)) for t in logs])
    down, middle, up = 0.5 * np.log(np.maximum(squares, 1e-300))
    first, second = (up - down) / 2, up - 2 * middle + down
    # Where the curve has all but stopped, at either end, its curvature is rounding.
    return (first[0] * second[1] - first[1] * second[0]) / (math.hypot(*first) + 1e-3 * _STEP) ** 3
