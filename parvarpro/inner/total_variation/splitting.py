"""min ½‖Ax − b‖² + λ² Σ √(|Dx|² + τ²) by the alternating direction method of multipliers, also called split Bregman.

With τ as one more component of each point's differences, Kx = (Dx, τ), the penalty is a sum of lengths, whose proximal
map shortens each point's vector by a threshold t. With μ = λ²/t, and u the part of s that this removes, a sweep is

    x ← (AᵀA + μDᵀD)⁻¹ (Aᵀb + μDᵀ(s − 2u)),    s ← s + ω (Kx − s + u).

Unlike that of a reweighting, this matrix has even weights, so a transform inverts it or nearly does. Bounds split off x
itself in the same way, with the weight ν. Goldstein and Osher (2009), "The split Bregman method for L1-regularized
problems"; ω is from Eckstein and Bertsekas (1992), "On the Douglas-Rachford splitting method and the proximal point
algorithm for maximal monotone operators".
"""

import math

import numpy as np

from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.inner.total_variation.smooth_step import SmoothStep, make_smooth_step
from parvarpro.operators.composite import repeated
from parvarpro.operators.differences import Gradient
from parvarpro.operators.stack import System

#: The sweeps of a run, during which λ and t stay.
SWEEPS = 8
# ω. At 2 some errors would never fall.
_RELAXATION = 1.8
# ν over ‖A‖√μ, the geometric mean of the stiffness of smooth waves and of rough ones. More would hold back the edges.
_BOUND_SHARE = 0.25


class Splitting:
    """Holds s. `system` has D for its L and the first λ, and `smoothing` is τ. Every method is collective."""

    step: SmoothStep

    def __init__(
        self,
        system: System,
        data: np.ndarray,
        smoothing: float,
        threshold: float,
        box: tuple[np.ndarray, np.ndarray] | None,
    ) -> None:
        assert isinstance(system.L, Gradient)
        self._A, self._gradient, self._channels = system.A, system.L, system.channels
        self._D, self._smoothing, self._box = repeated(system.L, system.channels), smoothing, box
        self._right, self._x = system.A.adjoint_times(data), np.zeros(system.columns)
        self._gain = largest_singular_value(System(system.A, None, 0.0, system.channels))
        # The parts of s: for Dx, for τ, and for x within its bounds.
        self._slopes, self._lift = np.zeros(self._D.rows), np.full(system.L.grid.slab_axes, smoothing)
        self._loose_x = np.zeros(0 if box is None else system.columns)
        self._earlier_products = 0
        self._set_up(system.lam, threshold)

    def _set_up(self, lam: float, threshold: float) -> None:
        self.lam, self.threshold = lam, threshold
        system = System(self._A, self._gradient, lam / math.sqrt(threshold), self._channels)
        self._mu, self._nu = system.lam**2, 0.0 if self._box is None else _BOUND_SHARE * self._gain * system.lam
        norm = math.hypot(self._gain, system.lam * self._gradient.norm_bound())
        self.step = make_smooth_step(system, self._nu, norm, self._x)

    def retune(self, lam: float, threshold: float) -> None:
        """Goes on with this λ and t. s − u stays, and so do the multipliers: u/t, and those of the bounds."""
        factors, earlier_nu = 1 + (threshold / self.threshold - 1) * self._removed_shares(), self._nu
        self._scale(self._slopes, factors)
        self._lift *= factors
        self._earlier_products = self.products
        self._set_up(lam, threshold)
        if self._nu:
            self._loose_x += (earlier_nu / self._nu - 1) * (self._loose_x - self._within(self._loose_x))

    @property
    def products(self) -> int:
        """Those with M or Mᵀ so far."""
        return self._earlier_products + self.step.system.products

    def run(self) -> np.ndarray:
        """x after some more sweeps, within its bounds."""
        for _ in range(SWEEPS):
            self._sweep()
        return self._within(self._x)

    def _sweep(self) -> None:
        kept, shrunk = 1 - self._removed_shares(), self._slopes.copy()
        self._scale(shrunk, kept)
        right = self._D.adjoint_times(2 * shrunk - self._slopes)
        right *= self._mu
        right += self._right
        if self._nu:
            feasible = self._within(self._loose_x)
            right += self._nu * (2 * feasible - self._loose_x)
        self._x = self.step.solve(right)
        shrunk -= self._D @ self._x
        shrunk *= _RELAXATION
        self._slopes -= shrunk
        self._lift += _RELAXATION * (self._smoothing - kept * self._lift)
        if self._nu:
            self._loose_x += _RELAXATION * (self._x - feasible)

    def _within(self, x: np.ndarray) -> np.ndarray:
        return x if self._box is None else np.clip(x, *self._box)

    def _removed_shares(self) -> np.ndarray:
        """u/s at each point."""
        lengths = np.sqrt(self._gradient.mean_squares(self._slopes, self._channels) + self._lift**2)
        return self.threshold / np.maximum(lengths, self.threshold)

    def _scale(self, differences: np.ndarray, factors: np.ndarray) -> None:
        for channel in np.split(differences, self._channels):
            for part in self._gradient.by_axis(channel):
                part *= factors[tuple(map(slice, part.shape))]
