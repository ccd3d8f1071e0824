"""Conjugate gradients on MᵀM z = rhs, for the Jacobian, whose right-hand sides are not of the form Mᵀd.

Hestenes and Stiefel (1952), "Methods of conjugate gradients for solving linear systems".

Each right-hand side of a block has its own recurrence. They advance together, so that one block product serves all.
"""

import math
from collections.abc import Callable

import numpy as np

from parvarpro.inner.methods.base import Outcome, add, copy_to, measured, scale
from parvarpro.linalg.base import Operator
from parvarpro.linalg.structure import Apply, on_block

#: Without a preconditioner, rounding makes CG take several times n iterations. Up to this n it pays to prevent that, by
#: orthogonalizing against all earlier iterations.
REORTHOGONALIZED_UP_TO = 256


def kept_residuals(M: Operator, precondition: Apply | None) -> int:
    """How many of the first residuals later ones are orthogonalized against."""
    is_small = precondition is None and M.group.size == 1 and M.columns <= REORTHOGONALIZED_UP_TO
    return M.columns - 1 if is_small else 0


def projected(basis: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The part of v along orthonormal rows. NumPy takes a single row for a vector, and numba must round alike."""
    return np.dot(basis[0], v) * basis[0] if len(basis) == 1 else np.dot(np.dot(basis, v), basis)


def normal_cg(
    M: Operator,
    precondition: Apply | None,
    rhs: np.ndarray,
    reductions: np.ndarray,
    limit: int,
    is_enough: Callable[[int, float, float], bool] | None = None,
) -> Outcome:
    """Solves for each vector of a block from zero, until its residual r has fallen by its factor in `reductions`.

    A solve also ends once it `is_enough`, given its number, what the iteration has gained in ‖Mz‖², and rᵀP⁻¹r.
    """
    count, kept = len(rhs), kept_residuals(M, precondition)
    x, residuals, earlier = np.zeros(rhs.shape), rhs.copy(), np.empty((count, kept, M.columns))
    directions, images, products = np.empty(rhs.shape), np.empty((count, M.rows)), np.empty(rhs.shape)
    energies, goals, gains = np.empty(count), np.empty(count), np.zeros(count)
    z = residuals if precondition is None else on_block(precondition, residuals)
    for j in range(count):
        copy_to(directions[j], z[j])
        energies[j], length = measured(M, precondition, residuals[j], z[j])
        goals[j] = reductions[j] * length
    # The unfinished right-hand sides are the first `count` of `order`, and have the first rows of the blocks.
    order, iterations = np.arange(count), 0
    for iteration in range(limit):
        M.apply_block(directions[:count], images[:count])
        M.apply_adjoint_block(images[:count], products[:count])
        for place in range(count):
            j, residual = order[place], residuals[place]
            curvature, energy = M.group.dot(images[place], images[place]), energies[j]
            if not (0 < curvature < math.inf and energy > 0):
                goals[j] = math.inf
                continue
            iterations += 1
            gains[j] = energy**2 / curvature
            if iteration < kept:
                copy_to(earlier[j, iteration], residual / math.sqrt(energy))
            add(x[j], energy / curvature, directions[place])
            add(residual, -energy / curvature, products[place])
            if iteration < kept:
                add(residual, -1.0, projected(earlier[j, : iteration + 1], residual))
        z, unfinished = residuals if precondition is None else on_block(precondition, residuals[:count]), 0
        for place in range(count):
            j, direction = order[place], directions[place]
            energy, length = measured(M, precondition, residuals[place], z[place])
            is_done = False if is_enough is None else is_enough(j, gains[j], energy)
            if goals[j] < math.inf and not (length <= goals[j] or is_done):
                scale(direction, energy / energies[j])
                add(direction, 1.0, z[place])
                if unfinished < place:
                    copy_to(directions[unfinished], direction)
                    copy_to(residuals[unfinished], residuals[place])
                order[unfinished], energies[j] = j, energy
                unfinished += 1
        if not (count := unfinished):
            break
    return Outcome(x, iterations, count)
