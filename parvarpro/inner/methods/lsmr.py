"""LSMR: Fong and Saunders (2011), "LSMR: an iterative algorithm for sparse least-squares problems".

It runs the bidiagonalization of `lsqr`, but its x_k minimizes ‖Mᵀρ‖ (in the norm of P⁻¹ under a preconditioner P),
through a second set of rotations (c̄, s̄). That is the numerator of the ratio test, so it passes the test sooner.

The test needs the 2-norm, whatever P is. As for any minimal residual, each is a mean of the one before and LSQR's:

    Mᵀρ_k = s̄_k² Mᵀρ_{k−1} + c̄_k ζ̄_{k+1} v_{k+1}.

‖ρ_k‖ follows from a third set of rotations, as in their section 3.
"""

import math

import numpy as np

from parvarpro.inner.methods.base import Outcome, add, preconditioned, scale
from parvarpro.inner.ratio_test import RatioTest, passes
from parvarpro.linalg.base import Operator
from parvarpro.linalg.structure import Apply


class _ResidualNorm:
    """‖ρ_k‖ from the rotations. The names are the source's, where d stands for a dot above."""

    def __init__(self, beta: float) -> None:
        self._beta_dd, self._beta_d, self._rho_d = beta, 0.0, 1.0
        self._tau_tilde = self._theta_tilde = self._zeta = 0.0

    def next(self, cosine: float, sine: float, theta_bar: float, rho_bar: float, zeta: float) -> float:
        beta_hat, self._beta_dd = cosine * self._beta_dd, -sine * self._beta_dd
        rho_tilde = math.hypot(self._rho_d, theta_bar)
        c_tilde, s_tilde = self._rho_d / rho_tilde, theta_bar / rho_tilde
        self._tau_tilde = (self._zeta - self._theta_tilde * self._tau_tilde) / rho_tilde
        self._theta_tilde, self._rho_d, self._zeta = s_tilde * rho_bar, c_tilde * rho_bar, zeta
        self._beta_d = c_tilde * beta_hat - s_tilde * self._beta_d
        tau_d = (zeta - self._theta_tilde * self._tau_tilde) / self._rho_d
        return math.hypot(self._beta_d - tau_d, self._beta_dd)


def lsmr(M: Operator, precondition: Apply | None, rhs: np.ndarray, test: RatioTest, limit: int) -> Outcome:
    """u and v are kept at their lengths β and α, as in `lsqr`."""
    x, h, h_bar = (np.zeros(M.columns) for _ in range(3))
    u, next_u, next_v = rhs.copy(), np.empty(M.rows), np.empty(M.columns)
    beta = M.group.norm(u)
    normal_residual, residual_norm = M.adjoint_times(u), _ResidualNorm(beta)
    v = normal_residual / beta
    z, energy, _ = preconditioned(M, precondition, v)
    alpha_bar = alpha = math.sqrt(max(energy, 0.0))
    zeta_bar, theta, s_bar = alpha * beta, 0.0, 0.0
    rho = rho_bar = c_bar = 1.0
    for iteration in range(1, limit + 1):
        if not 0 < energy < math.inf:
            return Outcome(x, iteration - 1)
        direction = z * (1 / alpha)
        scale(h, -theta / rho)
        add(h, 1.0, direction)
        M.apply(direction, next_u)
        add(next_u, -alpha / beta, u)
        u, next_u = next_u, u
        beta, energy = math.sqrt(M.group.dot(u, u)), 0.0
        if beta > 0:
            M.apply_adjoint(u, next_v)
            scale(next_v, 1 / beta)
            add(next_v, -beta / alpha, v)
            v, next_v = next_v, v
            z, energy, _ = preconditioned(M, precondition, v)
        alpha = math.sqrt(max(energy, 0.0))

        previous_rho, previous_rho_bar, rho = rho, rho_bar, math.hypot(alpha_bar, beta)
        cosine, sine = alpha_bar / rho, beta / rho
        theta, alpha_bar = sine * alpha, cosine * alpha
        theta_bar, rho_bar = s_bar * rho, math.hypot(c_bar * rho, theta)
        c_bar, s_bar = c_bar * rho / rho_bar, theta / rho_bar
        zeta, zeta_bar = c_bar * zeta_bar, -s_bar * zeta_bar
        scale(h_bar, -(theta_bar / previous_rho) * (rho / previous_rho_bar))
        add(h_bar, 1.0, h)
        add(x, zeta / rho / rho_bar, h_bar)
        if not alpha > 0:
            return Outcome(x, iteration)
        if precondition is None:
            length = abs(zeta_bar)
        else:
            scale(normal_residual, s_bar**2)
            add(normal_residual, c_bar * zeta_bar / alpha, v)
            length = M.group.norm(normal_residual)
        if passes(test, residual_norm.next(cosine, sine, theta_bar, rho_bar, zeta), length):
            return Outcome(x, iteration)
    return Outcome(x, limit, exhausted=1)
