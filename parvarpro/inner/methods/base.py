"""What a Krylov method for least squares is, and the vector operations that they share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy, dscal

from parvarpro.inner.ratio_test import RatioTest
from parvarpro.linalg.base import Operator
from parvarpro.linalg.structure import Apply


class Outcome(NamedTuple):
    """How a Krylov method ended. For a block of right-hand sides, the counts are sums."""

    x: np.ndarray
    iterations: int
    #: The solves that ran out of iterations.
    exhausted: int = 0


class Method(NamedTuple):
    """A method for min ‖Mx − rhs‖ from x = 0, at one product with M and one with Mᵀ an iteration."""

    #: Takes M, an approximation of (MᵀM)⁻¹ or None, rhs, the test and the most iterations. It reaches other ranks
    #: through `M.group` alone, so it serves on both backends.
    run: Callable[[Operator, Apply | None, np.ndarray, RatioTest, int], Outcome]
    #: PETSc's own form of it, which that backend then uses.
    ksp_type: str | None = None


def add(target: np.ndarray, factor: float, vector: np.ndarray) -> None:
    """target += factor · vector, without a temporary."""
    if len(target):
        daxpy(vector, target, len(target), factor)


def scale(target: np.ndarray, factor: float) -> None:
    """target *= factor."""
    if len(target):
        dscal(factor, target)


def hypot(a: float, b: float) -> float:
    """√(a² + b²), under a name to which compiled code can give the same rounding."""
    return math.hypot(a, b)


def copy_to(target: np.ndarray, vector: np.ndarray) -> None:
    """target[:] = vector, for which numba would take seconds to compile the general form."""
    target[:] = vector


def preconditioned(M: Operator, precondition: Apply | None, v: np.ndarray) -> tuple[np.ndarray, float, float]:
    """z = P⁻¹v, vᵀz and ‖v‖."""
    z = v if precondition is None else precondition(v)
    energy, length = measured(M, precondition, v, z)
    return z, energy, length


def measured(M: Operator, precondition: Apply | None, v: np.ndarray, z: np.ndarray) -> tuple[float, float]:
    """vᵀz and ‖v‖ for z = P⁻¹v, in one reduction."""
    if precondition is None:
        square = M.group.dot(v, v)
        return square, math.sqrt(square)
    energy, square = M.group.sum((float(v @ z), float(v @ v)))
    return energy, math.sqrt(square)
