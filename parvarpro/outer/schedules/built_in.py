"""The tolerance ε_k of the inner solve at step k = 0, 1, …"""

import math

TIGHT = 1e-11
#: No ratio gets below this in double precision.
FLOOR = 1e-15
#: The relative residual at which the Jacobian's solves no longer show in the iterates.
TIGHT_JACOBIAN = 1e-10
#: The factor by which ε falls when a solve has proved too coarse.
TIGHTENING = 30


def tolerance(schedule: str, eps0: float, k: int, previous: float, cosine: float) -> float:
    """`cosine` is that of the angle between the residual and the Jacobian's range at the iterate before."""
    if schedule == "exact":
        return math.nan
    if schedule == "tight":
        return TIGHT
    if schedule == "fixed" or k == 0:
        return eps0
    if schedule == "harmonic":
        return eps0 / (k + 1)
    if schedule == "halving":
        return math.ldexp(eps0, -k)
    # The error of the gradient goes as ε², so it stays a fixed share of the gradient if ε follows its square root.
    return min(previous / 2, eps0 * math.sqrt(max(cosine, 1e-12)))
