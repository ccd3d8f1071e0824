"""Total variation by iteratively reweighted least squares: L = WD, with W = diag(|Dx|² + τ²)^(−1/4) from the latest x.

Its fixed point minimizes ½‖Ax − b‖² + λ² Σ √(|Dx|² + τ²). This is the lagged diffusivity of Vogel and Oman (1996),
"Iterative methods for total variation denoising". The paper's theorem does not cover it, since it holds L fixed.
"""

import math

import numpy as np

from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.operators.base import Operator
from parvarpro.operators.differences import Gradient
from parvarpro.operators.regularizers import TotalVariation
from parvarpro.operators.stack import System
from parvarpro.problem.local import LocalProblem, Scale, scale_of

# τ and the first slopes, as shares of the spread and of the size of x, so that the result does not depend on units.
_SMOOTHING_SHARE, _FIRST_SLOPE_SHARE = 3e-3, 0.05
# A smaller change of x, relative to its variation, leaves the weights as they are.
_TOLERANCE = 1e-3


class Reweighting:
    """Makes L from an x."""

    def __init__(self, problem: LocalProblem, y0: np.ndarray) -> None:
        assert isinstance(problem.regularizer, Gradient)
        self._gradient, self._channels = problem.regularizer, problem.channels
        scale = problem.x_scale() if problem.x_scale else _implied_scale(problem, y0)
        self._smoothing = problem.tv_smoothing or _SMOOTHING_SHARE * (scale.spread or scale.size) or 1.0
        self._first_slope = _FIRST_SLOPE_SHARE * scale.size or 1.0

    def regularizer(self, x: np.ndarray | None) -> Operator:
        """L for this x; with even weights before there is one."""
        if x is None:
            return TotalVariation(self._gradient, np.full(self._gradient.rows, self._first_slope**-0.5))
        return TotalVariation.isotropic(self._gradient, x, self._smoothing, self._channels)

    def has_moved(self, x: np.ndarray, weights_from: np.ndarray | None) -> bool:
        """Whether x has left the one that the weights were made from."""
        group = self._gradient.group
        variation = group.norm(x - group.sum(x.sum()) / group.sum(len(x)))
        return weights_from is None or group.norm(x - weights_from) > _TOLERANCE * variation


def _implied_scale(problem: LocalProblem, y0: np.ndarray) -> Scale:
    """The least that x must have to give the data: ‖x‖ ≥ ‖b‖ / ‖A‖."""
    start, group = problem.model.at(y0), problem.group
    system = System(start.operator, None, 0.0, problem.channels)
    gain = largest_singular_value(system) * math.sqrt(system.shape[1] / system.shape[0])
    return scale_of(group, problem.data if start.offset is None else problem.data - start.offset, gain or 1.0)
