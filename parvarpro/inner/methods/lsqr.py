"""Krylov methods on NumPy arrays, each from a zero start, and the interface of a backend.

A preconditioner approximates (MᵀM)⁻¹. `passes(‖ρ‖, ‖Mᵀρ‖)` is always given the plain 2-norms.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy, dscal

from parvarpro.operators.base import Operator
from parvarpro.operators.matrices import Matrix
from parvarpro.operators.stack import System

Preconditioner = Callable[[np.ndarray], np.ndarray]
Test = Callable[[float, float], bool]

#: Without a preconditioner, rounding makes CG take several times n iterations. Up to this n it pays to prevent that, by
#: orthogonalizing against all earlier iterations.
REORTHOGONALIZED_UP_TO = 256


class Backend(ABC):
    @abstractmethod
    def load(self, system: System, precondition: Preconditioner | None) -> None: ...

    @abstractmethod
    def lsqr(self, rhs: np.ndarray, passes: Test, limit: int) -> tuple[np.ndarray, int, bool]:
        """The solution of min ‖Mx − rhs‖, the iterations taken, and whether it ran out of them."""

    @abstractmethod
    def cgls(self, rhs: np.ndarray, passes: Test, limit: int) -> tuple[np.ndarray, int, bool]: ...

    @abstractmethod
    def normal_cg(self, rhs: np.ndarray, reduction: float, limit: int) -> tuple[np.ndarray, int, bool]:
        """The same for MᵀM z = rhs, solved until the residual has fallen by the factor `reduction`."""


class NumpyBackend(Backend):
    def load(self, system: System, precondition: Preconditioner | None) -> None:
        self._system, self._precondition = system, precondition
        self._operator: Operator = system
        if system.assembled and system.A.dense() is None:
            self._operator = Matrix(system.group, system.sparse())

    def _counted(self, outcome: tuple[np.ndarray, int, bool]) -> tuple[np.ndarray, int, bool]:
        if self._operator is not self._system:
            self._system.products += 2 * outcome[1] + 1
        return outcome

    def lsqr(self, rhs: np.ndarray, passes: Test, limit: int) -> tuple[np.ndarray, int, bool]:
        return self._counted(lsqr(self._operator, self._precondition, rhs, passes, limit))

    def cgls(self, rhs: np.ndarray, passes: Test, limit: int) -> tuple[np.ndarray, int, bool]:
        return self._counted(cgls(self._operator, self._precondition, rhs, passes, limit))

    def normal_cg(self, rhs: np.ndarray, reduction: float, limit: int) -> tuple[np.ndarray, int, bool]:
        return self._counted(normal_cg(self._operator, self._precondition, rhs, reduction, limit))


def _add(target: np.ndarray, factor: float, vector: np.ndarray) -> None:
    if len(target):
        daxpy(vector, target, len(target), factor)


def _scale(target: np.ndarray, factor: float) -> None:
    if len(target):
        dscal(factor, target)


def _preconditioned(M: Operator, precondition: Preconditioner | None, v: np.ndarray) -> tuple[np.ndarray, float, float]:
    """z = P⁻¹v, vᵀz and ‖v‖, in one reduction."""
    if precondition is None:
        square = M.group.dot(v, v)
        return v, square, math.sqrt(square)
    z = precondition(v)
    energy, square = M.group.sum((float(v @ z), float(v @ v)))
    return z, energy, math.sqrt(square)


def lsqr(
    M: Operator, precondition: Preconditioner | None, rhs: np.ndarray, passes: Test, limit: int
) -> tuple[np.ndarray, int, bool]:
    """Paige and Saunders' LSQR. Mᵀρ is a multiple of the newest v, which gives its 2-norm under any preconditioner.

    u and v are kept at their lengths β and α, which saves two passes over memory in each iteration.
    """
    x, w = np.zeros(M.columns), np.zeros(M.columns)
    u, next_u, next_v = rhs.copy(), np.empty(M.rows), np.empty(M.columns)
    phi_bar = beta = M.group.norm(u)
    v = M.adjoint_times(u) / beta
    z, energy, _ = _preconditioned(M, precondition, v)
    rho_bar, carry = math.sqrt(max(energy, 0.0)), 0.0
    for iteration in range(1, limit + 1):
        if not 0 < energy < math.inf:
            return x, iteration - 1, False
        alpha = math.sqrt(energy)
        direction = z * (1 / alpha)
        _scale(w, -carry)
        _add(w, 1.0, direction)
        M.apply(direction, next_u)
        _add(next_u, -alpha / beta, u)
        u, next_u = next_u, u
        beta = math.sqrt(M.group.dot(u, u))
        rho = math.hypot(rho_bar, beta)
        cosine, sine = rho_bar / rho, beta / rho
        _add(x, cosine * phi_bar / rho, w)
        phi_bar *= sine
        if not beta > 0:
            return x, iteration, False
        M.apply_adjoint(u, next_v)
        _scale(next_v, 1 / beta)
        _add(next_v, -beta / alpha, v)
        v, next_v = next_v, v
        z, energy, length = _preconditioned(M, precondition, v)
        if passes(phi_bar, length * abs(cosine) * phi_bar):
            return x, iteration, False
        alpha = math.sqrt(max(energy, 0.0))
        rho_bar, carry = -cosine * alpha, sine * alpha / rho
    return x, limit, True


def cgls(
    M: Operator, precondition: Preconditioner | None, rhs: np.ndarray, passes: Test, limit: int
) -> tuple[np.ndarray, int, bool]:
    x, residual, image = np.zeros(M.columns), rhs.copy(), np.empty(M.rows)
    gradient = M.adjoint_times(residual)
    z, energy, _ = _preconditioned(M, precondition, gradient)
    direction = z.copy()
    for iteration in range(1, limit + 1):
        M.apply(direction, image)
        curvature, slope = M.group.sum((float(image @ image), float(image @ residual)))
        if not (0 < curvature < math.inf and energy > 0):
            return x, iteration - 1, False
        # The exact line search, rather than energy / curvature, cannot diverge once rounding has been reached.
        _add(x, slope / curvature, direction)
        _add(residual, -slope / curvature, image)
        M.apply_adjoint(residual, gradient)
        previous = energy
        z, energy, length = _preconditioned(M, precondition, gradient)
        if passes(M.group.norm(residual), length) or abs(slope - previous) > previous / 2:
            return x, iteration, False
        direction *= energy / previous
        direction += z
    return x, limit, True


def normal_cg(
    M: Operator, precondition: Preconditioner | None, rhs: np.ndarray, reduction: float, limit: int
) -> tuple[np.ndarray, int, bool]:
    x, residual, image, product = np.zeros(M.columns), rhs.copy(), np.empty(M.rows), np.empty(M.columns)
    z, energy, first_length = _preconditioned(M, precondition, residual)
    direction = z.copy()
    is_small = precondition is None and M.group.size == 1 and M.columns <= REORTHOGONALIZED_UP_TO
    earlier = np.empty((M.columns - 1 if is_small else 0, M.columns))
    for iteration in range(1, limit + 1):
        if iteration <= len(earlier):
            earlier[iteration - 1] = residual / math.sqrt(energy)
        M.apply(direction, image)
        curvature = M.group.dot(image, image)
        if not (0 < curvature < math.inf and energy > 0):
            return x, iteration - 1, False
        M.apply_adjoint(image, product)
        _add(x, energy / curvature, direction)
        _add(residual, -energy / curvature, product)
        if iteration <= len(earlier):
            residual -= earlier[:iteration].dot(residual).dot(earlier[:iteration])
        previous = energy
        z, energy, length = _preconditioned(M, precondition, residual)
        if length <= reduction * first_length:
            return x, iteration, False
        direction *= energy / previous
        direction += z
    return x, limit, True
