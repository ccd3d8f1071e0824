"""Generalized cross-validation, on the scale of a log-likelihood. With H = A(MᵀM)⁻¹Aᵀ and m data:

    ½ m log(m ‖b − Ax‖² / (m − trace H)²)

Golub, Heath and Wahba (1979), "Generalized cross-validation as a method for choosing a good ridge parameter".
"""

import math

from parvarpro.problem.lam_rules.base import NO_FREEDOM, TINY, Measures, PointwiseRule, Statistic

# Stands for no degrees of freedom. Its square must not underflow.
_LEAST_FREEDOM = 1e-100


class CrossValidation(PointwiseRule):
    """Estimates the error with which the fit would predict a datum that was left out."""

    name = "gcv"
    needs = Statistic.TRACE
    may_fit_noise = True

    def value(self, measures: Measures) -> float:
        count = measures.observations
        return 0.5 * count * math.log(max(count * measures.misfit / _freedom(measures) ** 2, TINY))

    def interpolates(self, measures: Measures) -> bool:
        return _freedom(measures) < NO_FREEDOM

    def noise_variance(self, measures: Measures) -> float:
        return measures.misfit / _freedom(measures)


def _freedom(measures: Measures) -> float:
    return max(measures.observations - measures.statistic, _LEAST_FREEDOM)
