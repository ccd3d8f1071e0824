"""Total variation by iteratively reweighted least squares: L = WD, with W = diag(|Dx|² + τ²)^(−1/4) from the latest x.

Its fixed point minimizes ½‖Ax − b‖² + λ² Σ √(|Dx|² + τ²). This is the lagged diffusivity of Vogel and Oman (1996),
"Iterative methods for total variation denoising". The paper's theorem does not cover it, since it holds L fixed.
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
# A smaller change of x, relative to its variation, leaves the weights as they are.
_TOLERANCE = 1e-3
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

    def regularizer(self, x: np.ndarray | None) -> Operator:
        """L for this x; with even weights before there is one."""
        if x is None:
            return TotalVariation(self.gradient, np.full(self.gradient.rows, self.first_slope**-0.5))
        return TotalVariation.isotropic(self.gradient, x, self.smoothing, self._channels)

    def has_moved(self, x: np.ndarray, weights_from: np.ndarray | None) -> bool:
        """Whether x has left the one that the weights were made from."""
        group = self.gradient.group
        return weights_from is None or group.norm(x - weights_from) > _TOLERANCE * variation(group, x)


class JointReweighting:
    """Each dataset under "tv" has the weights of its own x. `rules` has those datasets' rules, by their numbers."""

    def __init__(self, problem: JointLocal, rules: Mapping[int, WeightRule]) -> None:
        assert isinstance(problem.regularizer, Penalties)
        self._group, self._terms = problem.group, problem.regularizer.terms
        self._rules = {number: (rule, problem.members[number].columns) for number, rule in rules.items()}

    def regularizer(self, x: np.ndarray | None) -> Operator:
        terms = list(self._terms)
        for number, (rule, columns) in self._rules.items():
            terms[number] = terms[number]._replace(L=rule.regularizer(None if x is None else x[columns]))
        return Penalties(self._group, terms)

    def has_moved(self, x: np.ndarray, weights_from: np.ndarray | None) -> bool:
        pairs = self._rules.values()
        return weights_from is None or any(rule.has_moved(x[own], weights_from[own]) for rule, own in pairs)


def variation(group: Group, x: np.ndarray) -> float:
    """The distance of x from its mean."""
    return max(group.norm(x - group.sum(x.sum()) / group.sum(len(x))), _ROUNDED_VARIATION * group.norm(x))


def _implied_scale(problem: LocalProblem, y0: np.ndarray) -> Scale:
    """The least that x must have to give the data: ‖x‖ ≥ ‖b‖ / ‖A‖."""
    start, group = problem.model.at(y0), problem.group
    system = System(start.operator, None, 0.0, problem.channels)
    gain = largest_singular_value(system) * math.sqrt(system.shape[1] / system.shape[0])
    return scale_of(group, problem.data if start.offset is None else problem.data - start.offset, gain or 1.0)
