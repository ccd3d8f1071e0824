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
from parvarpro.linalg.blocks import repeated
from parvarpro.linalg.differences import Gradient
from parvarpro.linalg.stack import System

#: The sweeps of a run, during which λ and t stay.
SWEEPS = 8
# ω. At 2 some errors would never fall.
_RELAXATION = 1.8
# ν over ‖A‖√μ, the geometric mean of the stiffness of smooth waves and of rough ones. More would hold back the edges.
_BOUND_SHARE = 0.25
# The gain at which the linear step's iteration ends, at first and at the least, and the factor by which it falls.
_FIRST_GAIN, _LEAST_GAIN, _TIGHTENING = 0.2, 0.02, 2.0


class Splitting:
    """Holds s. `system` has D for its L and the first λ, and `smoothing` is τ. Every method is collective."""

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
        self._slopes, self._lift = np.zeros(self._D.rows), np.full(system.L.grid.block_shape, smoothing)
        self._loose_x = np.zeros(0 if box is None else system.columns)
        self._differences, self._factors, self._work = map(np.empty_like, (self._slopes, self._lift, self._x))
        self._earlier_products, self._small_gain = 0, _FIRST_GAIN
        self._set_up(system.lam, threshold)

    def _set_up(self, lam: float, threshold: float) -> None:
        self.lam, self.threshold = lam, threshold
        self._mu = lam**2 / threshold
        self._nu = 0.0 if self._box is None else _BOUND_SHARE * self._gain * math.sqrt(self._mu)
        self._step = self._smooth_step(self._mu, self._nu)

    def _smooth_step(self, mu: float, nu: float) -> SmoothStep:
        system = System(self._A, self._gradient, math.sqrt(mu), self._channels)
        return make_smooth_step(system, nu, math.hypot(self._gain, system.lam * self._gradient.norm_bound()), self._x)

    def condition(self, slope: float) -> float:
        """κ₂(M) under the weights of an x that has this slope everywhere."""
        return self._smooth_step(self.lam**2 / slope, 0.0).condition()

    def retune(self, lam: float, threshold: float) -> None:
        """Goes on with this λ and t. s − u stays, and so do the multipliers: u/t, and those of the bounds."""
        self._scale_s(1 + (threshold / self.threshold - 1) * self._removed_shares())
        self._earlier_products, earlier_nu = self.products, self._nu
        self._set_up(lam, threshold)
        if self._nu:
            self._loose_x += (earlier_nu / self._nu - 1) * (self._loose_x - self._within(self._loose_x))

    @property
    def is_exact(self) -> bool:
        """Whether the linear step is."""
        return self._step.is_exact

    def tighten(self) -> None:
        """Solves the linear step further from now on."""
        self._small_gain = max(self._small_gain / _TIGHTENING, _LEAST_GAIN)

    @property
    def products(self) -> int:
        """Those with M or Mᵀ so far."""
        return self._earlier_products + self._step.system.products

    def run(self) -> np.ndarray:
        """x after some more sweeps, within its bounds."""
        for _ in range(SWEEPS):
            self._sweep()
        return self._within(self._x)

    def _sweep(self) -> None:
        """In place, since fresh arrays would cost as much as the transforms."""
        shares, differences, right = self._removed_shares(), self._differences, self._work
        self._scale(self._slopes, self._linear(shares, -2 * self._mu, self._mu), differences)
        self._D.apply_adjoint(differences, right)
        right += self._right
        if self._nu:
            feasible = self._within(self._loose_x)
            right += self._nu * (2 * feasible - self._loose_x)
        self._x = self._step.solve(right, self._small_gain)
        self._scale_s(self._linear(shares, _RELAXATION, 1 - _RELAXATION))
        self._D.apply(np.multiply(self._x, _RELAXATION, out=right), differences)
        self._slopes += differences
        self._lift += _RELAXATION * self._smoothing
        if self._nu:
            self._loose_x += _RELAXATION * (self._x - feasible)

    def _within(self, x: np.ndarray) -> np.ndarray:
        return x if self._box is None else np.clip(x, *self._box)

    def _removed_shares(self) -> np.ndarray:
        """u/s at each point."""
        lengths = self._gradient.sum_by_point(np.square(self._slopes, out=self._differences), self._channels)
        lengths += np.square(self._lift, out=self._factors)
        np.maximum(np.sqrt(lengths, out=lengths), self.threshold, out=lengths)
        return np.divide(self.threshold, lengths, out=lengths)

    def _linear(self, shares: np.ndarray, slope: float, constant: float) -> np.ndarray:
        return np.add(np.multiply(shares, slope, out=self._factors), constant, out=self._factors)

    def _scale_s(self, factors: np.ndarray) -> None:
        self._scale(self._slopes, factors, self._slopes)
        self._lift *= factors

    def _scale(self, differences: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
        for channels in zip(*(each.reshape(self._channels, -1) for each in (differences, out)), strict=True):
            for part, product in zip(*map(self._gradient.by_axis, channels), strict=True):
                np.multiply(part, factors[tuple(map(slice, part.shape))], out=product)
