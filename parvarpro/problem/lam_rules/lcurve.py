"""The corner of the L-curve (ξ, η) = (log ‖b − Ax‖, log ‖Lx‖), where its curvature in log λ is greatest:

    (ξ′η″ − η′ξ″) / (ξ′² + η′²)^(3/2)

Hansen and O'Leary (1993), "The use of the L-curve in the regularization of discrete ill-posed problems".
"""

import math

import numpy as np

from parvarpro.problem.lam_rules.base import LOG_STEP, TINY, Curve, LamRule

# Where the curve moves slower than this with log λ, as at either end, its curvature is rounding.
_LEAST_SPEED = 1e-3


class LCurve(LamRule):
    """The score is minus the curvature, from central differences."""

    name = "lcurve"
    # The corner is a narrow peak.
    longest_step = 0.3
    may_fit_noise = True

    def score(self, curve: Curve, log_lam: float) -> float:
        logs = log_lam + LOG_STEP * np.array([-1, 0, 1])
        squares = np.array([(curve.at(t).misfit, curve.at(t).penalty * math.exp(-2 * t)) for t in logs])
        down, middle, up = 0.5 * np.log(np.maximum(squares, TINY))
        first, second = (up - down) / 2, up - 2 * middle + down
        return -(first[0] * second[1] - first[1] * second[0]) / (math.hypot(*first) + _LEAST_SPEED * LOG_STEP) ** 3
