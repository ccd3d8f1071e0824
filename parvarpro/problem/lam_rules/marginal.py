"""The marginal likelihood of the data, for white noise of unknown variance s² and the prior Lx ~ N(0, s²/λ² I).

With x integrated out, s² at its best, ρ = d − Mx and ν the nullity of L, its negative logarithm is, up to a constant,

    ½ (m − ν) log ‖ρ‖² + ½ log det MᵀM − (n − ν) log λ.

Where s is known to be 1, the first term is ½‖ρ‖². This is the evidence of MacKay (1992), "Bayesian
interpolation". Under a likelihood, the deviance and the information make it Laplace's approximation.
"""

import math

from parvarpro.problem.lam_rules.base import TINY, Measures, PointwiseRule, Statistic


class MarginalLikelihood(PointwiseRule):
    """‖ρ‖² is least at the exact x, which is why an inexact one hardly shows."""

    name = "marginal"
    needs = Statistic.LOG_DETERMINANT
    is_second_order = is_likelihood = True

    def value(self, measures: Measures) -> float:
        freedom, rank = measures.observations - measures.nullity, measures.unknowns - measures.nullity
        squares = max(measures.misfit + measures.penalty, TINY)
        fit = squares if measures.knows_variance else freedom * math.log(squares)
        return 0.5 * fit + 0.5 * measures.statistic - rank * math.log(measures.lam)
