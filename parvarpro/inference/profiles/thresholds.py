"""How far the criterion f may rise within an interval.

With Δ = f − f̂, the statistic D below is distributed as t², that is F(1, ν), where the noise is estimated from ν degrees
of freedom, and as χ²(1) where it is known:

    "residual":   D = 2Δ / s²,  with the noise variance s² of `parvarpro.inference.uncertainty`
    "marginal":   D = ν (exp(2Δ / n) − 1),  for n data less the nullity of L;  D = 2Δ where the noise is known

The first is exact for Gaussian noise and a model that is linear in y: see Bates and Watts (1988), "Nonlinear Regression
Analysis and Its Applications", section 6.1. For counts s² = 1, and D is the rise of the deviance. Under Huber's loss
s² = mean(ψ²) / mean(ψ′), which makes D the statistic of Schrader and Hettmansperger (1980), "Robust analysis of
variance based upon a likelihood ratio criterion". The second is the first in disguise, since there f is ½ n log ‖ρ‖²
and a determinant.
"""

import math
from typing import NamedTuple

from parvarpro.inference.uncertainty import Uncertainty
from parvarpro.outer.loop import OuterLoop

# Data without noise are given a variance of this many resolutions of f, and a deviation of this share of their norm.
# Below that, D would measure rounding and the tolerance of the steps.
_LEAST_RESOLUTIONS, _LEAST_NOISE = 1e5, 1e-9
# exp overflows not far above this.
_LARGEST_EXPONENT = 700.0


class Scale(NamedTuple):
    """Turns a rise of the criterion into the statistic D."""

    #: s²; NaN if the data leave nothing from which to estimate it.
    variance: float
    #: ν; infinite where the noise is known.
    freedom: float
    #: n, where f is a logarithm.
    logarithms: float | None = None

    @classmethod
    def of(cls, loop: OuterLoop, uncertainty: Uncertainty) -> "Scale":
        """The scale for a loop which has ended at the minimum."""
        problem, criterion, point = loop.problem, loop.reduced.criterion, loop.state.point
        if criterion.rule is not None and problem.absolute_weights:
            return cls(1.0, math.inf)
        if criterion.rule is not None:
            assert problem.regularizer is not None
            count = problem.observations - problem.channels * problem.regularizer.nullity()
            freedom: float = count / uncertainty.copies - int(loop.reduced.free.sum()) - criterion.includes_lam
            return cls(1.0 if freedom >= 1 else math.nan, freedom, count)
        # The whole size of outliers would make noisy data look exact.
        size = loop.evaluator.tamed_data_norm(point.y, point.x, point.objective)
        resolution = point.resolution * size / (criterion.data_norm or 1.0)
        least = max(_LEAST_RESOLUTIONS * resolution, (_LEAST_NOISE * size) ** 2)
        variance = uncertainty.variance
        freedom = math.inf if problem.absolute_weights else uncertainty.degrees_of_freedom
        return cls(least if variance < least else variance, freedom)

    def statistic(self, rise: float) -> float:
        if self.logarithms is None or math.isinf(rise):
            return 2 * rise / self.variance
        return self.freedom * math.expm1(min(2 * rise / self.logarithms, _LARGEST_EXPONENT))

    def threshold(self, level: float) -> float:
        """The D at the ends of an interval of this level."""
        from scipy.special import ndtri, stdtrit

        tail = (1 - level) / 2
        return float(ndtri(tail) if math.isinf(self.freedom) else stdtrit(self.freedom, tail)) ** 2
