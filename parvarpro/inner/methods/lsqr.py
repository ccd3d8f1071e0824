"""LSQR: Paige and Saunders (1982), "LSQR: an algorithm for sparse linear equations and sparse least squares".

With a preconditioner P ≈ MᵀM and z = P⁻¹v, Golub and Kahan's bidiagonalization reads

    β_{k+1} u_{k+1} = M z_k − α_k u_k,        ‖u‖ = 1,
    α_{k+1} v_{k+1} = Mᵀu_{k+1} − β_{k+1} v_k,   vᵀz = 1.

Rotations (c, s) keep the x_k in the span of z_1 … z_k that minimizes ‖ρ‖. Then ‖ρ_k‖ = φ̄_{k+1}, and
Mᵀρ_k = ±φ̄_{k+1} c_k α_{k+1} v_{k+1}, which gives the ratio test its 2-norm under any preconditioner.
"""

import math

import numpy as np

from parvarpro.inner.methods.base import Outcome, add, hypot, preconditioned, scale
from parvarpro.inner.ratio_test import RatioTest, passes
from parvarpro.linalg.base import Operator
from parvarpro.linalg.structure import Apply


def lsqr(M: Operator, precondition: Apply | None, rhs: np.ndarray, test: RatioTest, limit: int) -> Outcome:
    """u and v are kept at their lengths β and α, which saves two passes over memory in each iteration.

    `rhs` is of about unit length, so that its square is safe.
    """
    x, w = np.zeros(M.columns), np.zeros(M.columns)
    u, next_u, next_v = rhs.copy(), np.empty(M.rows), np.empty(M.columns)
    phi_bar = beta = math.sqrt(M.group.dot(u, u))
    v = np.empty(M.columns)
    M.apply_adjoint(u, v)
    v /= beta
    z, energy, _ = preconditioned(M, precondition, v)
    rho_bar, carry = math.sqrt(max(energy, 0.0)), 0.0
    for iteration in range(1, limit + 1):
        if not 0 < energy < math.inf:
            return Outcome(x, iteration - 1, 0)
        alpha = math.sqrt(energy)
        direction = z * (1 / alpha)
        scale(w, -carry)
        add(w, 1.0, direction)
        M.apply(direction, next_u)
        add(next_u, -alpha / beta, u)
        u, next_u = next_u, u
        beta = math.sqrt(M.group.dot(u, u))
        rho = hypot(rho_bar, beta)
        cosine, sine = rho_bar / rho, beta / rho
        add(x, cosine * phi_bar / rho, w)
        phi_bar *= sine
        if not beta > 0:
            return Outcome(x, iteration, 0)
        M.apply_adjoint(u, next_v)
        scale(next_v, 1 / beta)
        add(next_v, -beta / alpha, v)
        v, next_v = next_v, v
        z, energy, length = preconditioned(M, precondition, v)
        if passes(test, phi_bar, length * abs(cosine) * phi_bar):
            return Outcome(x, iteration, 0)
        alpha = math.sqrt(max(energy, 0.0))
        rho_bar, carry = -cosine * alpha, sine * alpha / rho
    return Outcome(x, limit, exhausted=1)
