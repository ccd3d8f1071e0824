"""The discrepancy principle: the λ at which ‖b − Ax‖ = ‖noise‖.

Morozov (1966), "On the solution of functional equations by the method of regularization".
"""

import math

from parvarpro.problem.lam_rules.base import LOG_STEP, TINY, Curve, LamRule, Measures


class Discrepancy(LamRule):
    """Finds the root of log(‖b − Ax‖² / ‖noise‖²), which rises with λ."""

    name = "discrepancy"
    uses_noise_level = True
    has_rival_minima = False

    def interpolates(self, measures: Measures) -> bool:
        """However little noise there is, the score has its root there."""
        return False

    def score(self, curve: Curve, log_lam: float) -> float:
        return abs(_excess(curve, log_lam))

    def newton_terms(self, curve: Curve, log_lam: float) -> tuple[float, float]:
        excess = _excess(curve, log_lam)
        return excess, (_excess(curve, log_lam + LOG_STEP) - excess) / LOG_STEP


def _excess(curve: Curve, log_lam: float) -> float:
    target = max(curve.noise_norm() ** 2, TINY)
    return math.log(max(curve.at(log_lam).misfit, TINY) / target)
