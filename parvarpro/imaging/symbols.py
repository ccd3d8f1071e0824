"""A blur problem in the basis that diagonalizes it, or nearly does.

With the symbols a of AᵀA and l of LᵀL, the data's power p, and f = λ²l / (a + λ²l), sums over all frequencies give

    ‖ρ‖² = Σ f p,    ‖b − Ax‖² = Σ f² p,    log det MᵀM = Σ log(a + λ²l),    trace A(MᵀM)⁻¹Aᵀ = Σ (1 − f).

See Hansen, Nagy and O'Leary (2006), "Deblurring Images: Matrices, Spectra, and Filtering", chapter 6.
"""

import math

import numpy as np

from parvarpro.imaging.family import BlurFamily
from parvarpro.operators.base import Operator
from parvarpro.operators.differences import Regularizer, difference_symbol
from parvarpro.operators.transform import Transform
from parvarpro.problem.lam_rules.base import TINY, Statistic
from parvarpro.problem.local import Diagonalization

# A scene of steps has the power 1 / (roughness + this), which keeps that of its mean finite.
_LEAST_ROUGHNESS = 1e-12
# Where the blur leaves less of that power than this, there is only noise.
_NO_SIGNAL = 1e-6


class Symbols(Diagonalization):
    """At this rank's frequencies of the data's grid. `data` already carry `weight`, which is the same for all."""

    def __init__(self, family: BlurFamily, data: np.ndarray, channels: int, weight: float = 1.0) -> None:
        self._family, self._channels, self._weight = family, channels, weight
        self.transform = Transform(family.geometry.data)
        coefficients = map(self.transform.forward, data.reshape(channels, -1))
        self.power: np.ndarray = sum(np.abs(each) ** 2 for each in coefficients)  # type: ignore[assignment]
        self._blur: tuple[bytes | None, np.ndarray] = None, np.empty(0)
        self._penalty: tuple[Operator | None, np.ndarray] = None, np.zeros(1)

    def is_exact(self, regularizer: Operator | None, y: np.ndarray | None = None) -> bool:
        family = self._family
        is_symmetric = family.psf.is_mirror_symmetric
        if y is not None and not (is_symmetric or family.is_periodic.any()):
            is_symmetric = family.kernel(y).is_mirror_symmetric
        is_even = not isinstance(regularizer, Regularizer) or regularizer.is_shift_invariant
        return is_even and family.geometry.is_diagonalized(is_symmetric)

    def _blur_symbols(self, y: np.ndarray) -> np.ndarray:
        """One, or more where a cosine stands for waves of several slants, which the blur treats differently."""
        if self._blur[0] != y.tobytes():
            powers = self._family.kernel(y).powers(*self.transform.frequencies)
            self._blur = y.tobytes(), np.array(powers[:1] if self._family.geometry.data.periodic else powers)
        return self._blur[1]

    def _penalty_symbol(self, regularizer: Operator | None) -> np.ndarray:
        if self._penalty[0] is not regularizer and isinstance(regularizer, Regularizer):
            self._penalty = regularizer, np.asarray(regularizer.symbol(*self.transform.frequencies))
        return self._penalty[1]

    def measures(
        self, y: np.ndarray, regularizer: Operator | None, lam: float, wanted: Statistic | None
    ) -> tuple[float, float, float]:
        penalty = (lam / self._weight) ** 2 * self._penalty_symbol(regularizer)

        def total(values: np.ndarray) -> float:
            return sum(map(self.transform.total, values)) / len(values)

        gram = self._blur_symbols(y) + penalty
        np.maximum(gram, TINY, out=gram)
        unexplained = penalty / gram
        weighted = unexplained * self.power
        objective, misfit = total(weighted), total(weighted * unexplained)
        statistic = math.nan
        if wanted is Statistic.LOG_DETERMINANT:
            statistic = total(np.log(gram)) + 2 * math.log(self._weight) * self._family.geometry.data.size
        elif wanted is Statistic.TRACE:
            statistic = total(1 - unexplained)
        return misfit, max(objective - misfit, 0.0), self._channels * statistic

    def noise_variance(self, y: np.ndarray) -> float:
        """The mean power where a blurred scene has none to speak of, or where it has least."""
        total, roughness = self.transform.total, difference_symbol(*self.transform.frequencies)
        scene = np.mean(self._blur_symbols(y), axis=0) / (roughness + _LEAST_ROUGHNESS)
        highest = roughness > 3 * self._family.geometry.data.ndim
        weights = 1 / (1 + (scene / (_NO_SIGNAL + total(scene * highest) / (total(highest) or 1))) ** 2)
        return total(self.power * weights) / (self._channels * total(weights))
