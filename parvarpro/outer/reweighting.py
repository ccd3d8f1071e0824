"""Total variation by iteratively reweighted least squares: L = WD, with W = diag(|Dx|² + τ²)^(−1/4) from the latest x.

Its fixed point minimizes ½‖Ax − b‖² + λ² Σ √(|Dx|² + τ²). This is the lagged diffusivity of Vogel and Oman (1996),
"Iterative methods for total variation denoising". The paper's theorem does not cover it, since it holds L fixed.

That iteration crawls: its steps can be a fiftieth of the way that is left. So the weights run ahead along their trend,
W (W / W_earlier)^β, which is the momentum of Nesterov (1983), "A method of solving a convex programming problem with
convergence rate O(1/k²)", in log W. The fixed point is the same, and a short step means that it is near.
"""

import math
from collections.abc import Mapping

import numpy as np

from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.linalg.base import Operator
from parvarpro.linalg.composite import Penalties
from parvarpro.linalg.differences import Gradient
from parvarpro.linalg.regularizers import TotalVariation
from parvarpro.linalg.stack import System
from parvarpro.parallel.group import Group
from parvarpro.problem.joint_local import JointLocal
from parvarpro.problem.local import LocalProblem, Scale, WeightRule, scale_of

# τ and the first slopes, as shares of the spread and of the size of x, so that the result does not depend on units.
_SMOOTHING_SHARE, _FIRST_SLOPE_SHARE = 3e-3, 0.05
# A smaller step of x, relative to its variation, leaves the weights as they are. The first step has no momentum behind
# it, and only confirms an x that was found in another way.
_TOLERANCE, _FIRST_TOLERANCE = 1.5e-4, 1e-3
# β for a signal, whose penalty cannot tell a ramp from a stair, so that its valleys are the flattest; and otherwise.
_SIGNAL_MOMENTUM, _MOMENTUM = 0.95, 0.8
# A weight's trend is taken to be at most this factor, since a larger change is a leap of x and will not go on.
_STEEPEST_TREND = 1.2
# Changes are judged against this share of x at least, since smaller ones are the rounding of a solve.
_ROUNDED_VARIATION = 1e-7


class Reweighting:
    """Makes L from an x."""

    def __init__(self, problem: LocalProblem, y0: np.ndarray) -> None:
        assert isinstance(problem.regularizer, Gradient)
        self.gradient, self._channels = problem.regularizer, problem.channels
        scale = problem.x_scale() if problem.x_scale else _implied_scale(problem, y0)
        self.spread = scale.spread or scale.size
        self.usual_smoothing = _SMOOTHING_SHARE * self.spread or 1.0
        #: τ
        self.smoothing = problem.tv_smoothing or self.usual_smoothing
        self.first_slope = _FIRST_SLOPE_SHARE * scale.size or 1.0

    def regularizer(self, x: np.ndarray | None, earlier: np.ndarray | None = None) -> TotalVariation:
        """L for this x, with the trend since the earlier one; with even weights before there is one."""
        if x is None:
            return TotalVariation(self.gradient, np.full(self.gradient.rows, self.first_slope**-0.5))
        L = TotalVariation.isotropic(self.gradient, x, self.smoothing, self._channels)
        if earlier is None:
            return L
        trend = L.weights / self.regularizer(earlier).weights
        momentum = _SIGNAL_MOMENTUM if self.gradient.grid.ndim == 1 else _MOMENTUM
        return TotalVariation(self.gradient, L.weights * trend.clip(1 / _STEEPEST_TREND, _STEEPEST_TREND) ** momentum)

    def has_moved(self, x: np.ndarray, weights_from: np.ndarray | None, earlier: np.ndarray | None) -> bool:
        """Whether x has left the one that the weights were made from."""
        group, tolerance = self.gradient.group, _FIRST_TOLERANCE if earlier is None else _TOLERANCE
        return weights_from is None or group.norm(x - weights_from) > tolerance * variation(group, x)


class JointReweighting:
    """Each dataset under "tv" has the weights of its own x. `rules` has those datasets' rules, by their numbers."""

    def __init__(self, problem: JointLocal, rules: Mapping[int, WeightRule]) -> None:
        assert isinstance(problem.regularizer, Penalties)
        self._group, self._terms = problem.group, problem.regularizer.terms
        self._rules = {number: (rule, problem.members[number].columns) for number, rule in rules.items()}

    def regularizer(self, x: np.ndarray | None, earlier: np.ndarray | None = None) -> Operator:
        terms = list(self._terms)
        for number, (rule, columns) in self._rules.items():
            terms[number] = terms[number]._replace(L=rule.regularizer(*_parts(columns, x, earlier)))
        return Penalties(self._group, terms)

    def has_moved(self, x: np.ndarray, weights_from: np.ndarray | None, earlier: np.ndarray | None) -> bool:
        pairs = self._rules.values()
        return any(rule.has_moved(x[own], *_parts(own, weights_from, earlier)) for rule, own in pairs)


def _parts(columns: slice, *vectors: np.ndarray | None) -> list[np.ndarray | None]:
    return [None if each is None else each[columns] for each in vectors]


def variation(group: Group, x: np.ndarray) -> float:
    """The distance of x from its mean."""
    return max(group.norm(x - group.sum(x.sum()) / group.sum(len(x))), _ROUNDED_VARIATION * group.norm(x))


def _implied_scale(problem: LocalProblem, y0: np.ndarray) -> Scale:
    """The least that x must have to give the data: ‖x‖ ≥ ‖b‖ / ‖A‖."""
    start, group = problem.model.at(y0), problem.group
    system = System(start.operator, None, 0.0, problem.channels)
    gain = largest_singular_value(system) * math.sqrt(system.shape[1] / system.shape[0])
    return scale_of(group, problem.data if start.offset is None else problem.data - start.offset, gain or 1.0)
