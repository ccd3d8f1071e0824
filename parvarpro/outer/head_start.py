"""Where y is fixed: the x and the λ at which the reweighting of "tv" would come to rest, found by a splitting.

The loop makes its first weights from that x. Its own solve and tests then confirm it, or go on from there.
"""

import math
from typing import NamedTuple

import numpy as np

from parvarpro.inner.total_variation.splitting import SWEEPS, Splitting
from parvarpro.linalg.blocks import repeated
from parvarpro.linalg.stack import System
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.reweighting import Reweighting, variation

#: The rules that need only the misfit and the slope of ‖ρ‖², which an x gives without a further solve.
FOLLOWED_RULES = ("marginal", "discrepancy")
# Edges settle soonest under a threshold of their height, and flat regions under one of τ. It is this many times the
# geometric mean of the two; and before there is an x, this share of its spread.
_THRESHOLD_FACTOR, _FIRST_THRESHOLD_SHARE = 12.0, 0.7
# The threshold stays within this factor of that, and after so many runs, since only a fixed one is sure to converge.
_NEAR_THRESHOLD, _TUNED_RUNS = 1.35, 20
# The way still to go may be this share of x's variation. It is taken to be
# between these multiples of the last run's.
_TOLERANCE, _SHORTEST_TAIL, _LONGEST_TAIL = 2e-3, 2.0, 5.0
# A signal's tail is longer, since its penalty cannot tell a ramp from a stair.
_SIGNAL_TOLERANCE = 2e-4
# Twice what the slowest scenes take. The reweighting then takes over.
_MOST_SWEEPS = 2000
# The reweighting also takes over after this many runs that move further than the one before.
# The first few of them halve the threshold.
_MOST_SETBACKS, _MOST_HALVINGS = 12, 4
# λ waits until a run moves x by less than this share of its variation, since a rough x would mislead the rule.
_CALM_MOVE = 0.02


class HeadStart(NamedTuple):
    """Where the first solve starts. Without an x, that is from nothing."""

    lam: float
    x: np.ndarray | None = None
    #: κ₂(M) under the first, even weights, for which the loop would have to set up a hierarchy.
    kappa: float = math.nan

    @property
    def is_settled(self) -> bool:
        """Whether λ and the weights are at rest there."""
        return self.x is not None


def split_start(reduced: ReducedProblem, rule: Reweighting, y: np.ndarray, lam: float) -> HeadStart:
    """`rule` makes the weights, and `lam` is the first λ. Collective."""
    evaluator, problem, group = reduced.evaluator, reduced.problem, reduced.problem.group
    first, data = evaluator.system(y, lam)
    system = System(first.A, rule.gradient, lam, problem.channels)
    threshold = math.hypot(_FIRST_THRESHOLD_SHARE * rule.spread, rule.smoothing)
    splitting = Splitting(system, data, rule.smoothing, threshold, problem.x_bounds)
    x, move, is_settled = np.zeros(system.columns), math.inf, False
    runs_as_tuned = setbacks = 0
    tolerance = _SIGNAL_TOLERANCE if rule.gradient.grid.ndim == 1 else _TOLERANCE
    for run in range(max(min(_MOST_SWEEPS, reduced.settings.inner_max_iterations) // SWEEPS, 1)):
        before, x, runs_as_tuned = x, splitting.run(), runs_as_tuned + 1
        evaluator.work.inner_iterations += SWEEPS
        earlier, move = move, group.broadcast(group.norm(x - before) / (variation(group, x) or 1.0))
        if move < _CALM_MOVE:
            lam = _following(reduced, rule, y, lam, x)
        is_settled = _remaining(move, earlier) <= tolerance and lam == splitting.lam
        if is_settled or setbacks > _MOST_SETBACKS:
            break
        if move > earlier and runs_as_tuned > 1 and not splitting.is_exact:
            # Exact sweeps move less and less. A lower threshold makes the linear step easier; so does a higher
            # λ, from which a rule comes down again.
            setbacks += 1
            splitting.tighten()
            if setbacks <= _MOST_HALVINGS:
                threshold /= 2
                lam *= math.sqrt(2) if reduced.lam_follows and move >= _CALM_MOVE else 1
        elif run < _TUNED_RUNS and not setbacks:
            threshold = _threshold(rule, x, problem.channels, threshold)
        if (lam, threshold) != (splitting.lam, splitting.threshold):
            splitting.retune(lam, threshold)
            runs_as_tuned = 0
    evaluator.work.operator_products += splitting.products
    if not is_settled:
        # The loop could not tell this x, which may pass its ratio test, from one at rest.
        evaluator.regularizer = first.L
        return HeadStart(first.lam)
    return HeadStart(lam, x, splitting.condition(rule.first_slope))


def _remaining(move: float, earlier: float) -> float:
    """The sum of the moves to come, if they go on shrinking at this rate."""
    tail = move / (earlier - move) if move < earlier else math.inf
    return move * min(max(tail, _SHORTEST_TAIL), _LONGEST_TAIL)


def _threshold(rule: Reweighting, x: np.ndarray, channels: int, present: float) -> float:
    gradient = rule.gradient
    squares = gradient.sum_by_point((repeated(gradient, channels) @ x) ** 2, channels)
    energy, length = gradient.group.sum([squares.sum(), np.sqrt(squares).sum()])
    # The mean of the slopes, weighted by themselves, is about the height of the edges.
    height = max(energy / length if length else 0.0, rule.smoothing)
    best = _THRESHOLD_FACTOR * math.sqrt(height * max(rule.smoothing, rule.usual_smoothing))
    return gradient.group.broadcast(present if 1 / _NEAR_THRESHOLD < best / present < _NEAR_THRESHOLD else best)


def _following(reduced: ReducedProblem, rule: Reweighting, y: np.ndarray, lam: float, x: np.ndarray) -> float:
    """λ under the weights of this x."""
    if not reduced.lam_follows or reduced.lam_search is None:
        return lam
    evaluator = reduced.evaluator
    evaluator.regularizer = rule.regularizer(x)
    system, data = evaluator.system(y, lam)
    misfit, penalty = (system.group.norm(part) ** 2 for part in np.split(system.residual(x, data), [len(data)]))
    evaluator.work.operator_products += system.products
    return reduced.lam_search.near(y, lam, misfit, penalty)
