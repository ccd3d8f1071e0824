"""CGLS: conjugate gradients on MᵀMx = Mᵀd, with the residual ρ = d − Mx kept instead of Mᵀρ.

    x += a p,    ρ −= a Mp,    z = P⁻¹Mᵀρ,    p = z + (zᵀMᵀρ / its value before) p.

Hestenes and Stiefel (1952), "Methods of conjugate gradients for solving linear systems", section 10. Its iterates are
LSQR's in exact arithmetic. PETSc's KSPCGLS ignores its preconditioner, so this serves on both backends.
"""

import math

import numpy as np

from parvarpro.inner.methods.base import Outcome, add, preconditioned
from parvarpro.inner.ratio_test import RatioTest, passes
from parvarpro.linalg.base import Operator
from parvarpro.linalg.structure import Apply


def cgls(M: Operator, precondition: Apply | None, rhs: np.ndarray, test: RatioTest, limit: int) -> Outcome:
    """Also ends where rounding has spoilt the conjugacy, so that a restart can help."""
    x, residual, image = np.zeros(M.columns), rhs.copy(), np.empty(M.rows)
    gradient = M.adjoint_times(residual)
    z, energy, _ = preconditioned(M, precondition, gradient)
    direction = z.copy()
    for iteration in range(1, limit + 1):
        M.apply(direction, image)
        curvature, slope = M.group.sum((float(image @ image), float(image @ residual)))
        if not (0 < curvature < math.inf and energy > 0):
            return Outcome(x, iteration - 1)
        # The exact line search, rather than energy / curvature, cannot diverge once rounding has been reached.
        add(x, slope / curvature, direction)
        add(residual, -slope / curvature, image)
        M.apply_adjoint(residual, gradient)
        previous = energy
        z, energy, length = preconditioned(M, precondition, gradient)
        if passes(test, M.group.norm(residual), length) or abs(slope - previous) > previous / 2:
            return Outcome(x, iteration)
        direction *= energy / previous
        direction += z
    return Outcome(x, limit, exhausted=1)
