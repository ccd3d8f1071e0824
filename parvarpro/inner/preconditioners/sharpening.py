"""For an A that sums over many unknowns, as a tomography does, and an L of differences.

Such an A is strongest on smooth vectors, where L is weakest, so LᵀL itself evens out the spectrum of MᵀM, as the ramp
filter does: Clinthorne and others (1993), "Preconditioning methods for improved convergence rates in iterative
reconstructions". With D the diagonal of MᵀM, and d and g the mean diagonals of MᵀM and LᵀL, the map is

    D^(−½) (LᵀL / g + 2 d / ‖M‖² I) D^(−½).

The second term gives the smoothest vector about twice the eigenvalue of a typical one.
"""

from dataclasses import dataclass

import numpy as np

from parvarpro.inner.methods.cg import normal_cg
from parvarpro.inner.preconditioners.jacobi import Jacobi, gram_diagonal
from parvarpro.linalg.base import Operator
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner

_SMOOTHEST = 2.0
# With fewer unknowns a solve takes milliseconds either way. With d above this share of ‖M‖², little is gained.
_FEWEST_COLUMNS, _FLAT_SPECTRUM = 1000, 0.04
# The iterations in which it is compared with Jacobi's preconditioner.
_TRIAL_ITERATIONS = 8
# It is kept while λ stays within this factor, since y hardly changes which vectors are smooth.
_LAM_RANGE = 2.0


def may_sharpen(system: System, norm: float) -> bool:
    """Whether a system with entries is far stronger on the constant vector than on a typical one."""
    if system.L is None or system.channels > 1 or system.shape[1] < _FEWEST_COLUMNS or system.A.dense() is not None:
        return False
    on_constant = system.group.norm(system @ np.ones(system.columns) / norm) ** 2 / system.shape[1]
    return system.group.broadcast(_mean(system, gram_diagonal(system, norm)) < _FLAT_SPECTRUM * on_constant)


def _mean(system: System, values: np.ndarray) -> float:
    return system.group.sum(float(values.sum())) / system.shape[1]


@dataclass(frozen=True)
class Sharpened:
    """The map, up to a factor."""

    L: Operator
    gains: np.ndarray
    floor: float

    def __call__(self, v: np.ndarray) -> np.ndarray:
        scaled = self.gains * v
        return self.gains * (self.L.adjoint_times(self.L @ scaled) + self.floor * scaled)


class Sharpening(Preconditioner):
    """Where it is optional, it gives way to Jacobi's preconditioner if that does better on a random right-hand side."""

    needs = "a regularizer, the entries of A and L, and the same weights for all right-hand sides"

    def build(self, system: System, norm: float) -> Apply | None:
        if (L := system.L) is None or not system.has_entries or system.channels > 1:
            return None
        diagonal, self._lam = gram_diagonal(system, norm), system.lam
        gains = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        floor = _SMOOTHEST * _mean(system, diagonal) * (_mean(system, gram_diagonal(L)) or 1.0)
        sharpened = Sharpened(L, gains, floor)
        if not self.is_optional:
            return sharpened
        plain, signs = Jacobi().build(system, norm), system.probe(0)
        right, errors = system.adjoint_times(signs)[None] / norm, []
        for each in (sharpened, plain):
            z = normal_cg(system, each, right, np.zeros(1), _TRIAL_ITERATIONS).x[0]
            errors.append(system.group.norm(signs - system @ (z * norm)))
        return sharpened if system.group.broadcast(errors[0] < errors[1]) else plain

    def still_serves(self, system: System) -> bool:
        return self._lam / _LAM_RANGE <= system.lam <= self._lam * _LAM_RANGE
