"""Conjugate gradients on MᵀM z = rhs, for the Jacobian, whose right-hand sides are not of the form Mᵀd.

Hestenes and Stiefel (1952), "Methods of conjugate gradients for solving linear systems".
"""

import math

import numpy as np

from parvarpro.inner.methods.base import Outcome, add, preconditioned
from parvarpro.operators.base import Operator
from parvarpro.operators.structure import Apply

#: Without a preconditioner, rounding makes CG take several times n iterations. Up to this n it pays to prevent that, by
#: orthogonalizing against all earlier iterations.
REORTHOGONALIZED_UP_TO = 256


def kept_residuals(M: Operator, precondition: Apply | None) -> int:
    """How many of the first residuals later ones are orthogonalized against."""
    is_small = precondition is None and M.group.size == 1 and M.columns <= REORTHOGONALIZED_UP_TO
    return M.columns - 1 if is_small else 0


def normal_cg(M: Operator, precondition: Apply | None, rhs: np.ndarray, reduction: float, limit: int) -> Outcome:
    """Solves from zero until the residual has fallen by the factor `reduction`."""
    x, residual, image, product = np.zeros(M.columns), rhs.copy(), np.empty(M.rows), np.empty(M.columns)
    z, energy, first_length = preconditioned(M, precondition, residual)
    direction = z.copy()
    earlier = np.empty((kept_residuals(M, precondition), M.columns))
    for iteration in range(1, limit + 1):
        if iteration <= len(earlier):
            earlier[iteration - 1] = residual / math.sqrt(energy)
        M.apply(direction, image)
        curvature = M.group.dot(image, image)
        if not (0 < curvature < math.inf and energy > 0):
            return Outcome(x, iteration - 1)
        M.apply_adjoint(image, product)
        add(x, energy / curvature, direction)
        add(residual, -energy / curvature, product)
        if iteration <= len(earlier):
            residual -= earlier[:iteration].dot(residual).dot(earlier[:iteration])
        previous = energy
        z, energy, length = preconditioned(M, precondition, residual)
        if length <= reduction * first_length:
            return Outcome(x, iteration)
        direction *= energy / previous
        direction += z
    return Outcome(x, limit, exhausted=True)
