"""A built-in blur problem in the basis that diagonalizes it, or nearly does."""

import math

import numpy as np

from parvarpro.imaging.blur import BlurFamily
from parvarpro.operators.base import Operator
from parvarpro.operators.regularizers import TotalVariation, difference_symbol, regularizer_symbol
from parvarpro.operators.transform import Transform
from parvarpro.problem.local import LocalProblem


class Symbols:
    """The data's power, and the symbols a of AᵀA and l of LᵀL, at this rank's frequencies of the data's grid."""

    def __init__(self, problem: LocalProblem, family: BlurFamily) -> None:
        self._family, self._channels = family, problem.channels
        self.transform = Transform(family.geometry.data)
        self.frequencies = self.transform.down, self.transform.across
        coefficients = map(self.transform.forward, problem.data.reshape(problem.channels, -1))
        self.power: np.ndarray = sum(np.abs(each) ** 2 for each in coefficients)  # type: ignore[assignment]
        self._blur: tuple[bytes, np.ndarray] = b"", np.empty(0)
        self._penalty: tuple[Operator | None, np.ndarray] = None, np.zeros(1)

    def are_exact(self, regularizer: Operator | None) -> bool:
        boundary, psf = self._family.geometry.boundary, self._family.psf
        diagonal = boundary == "periodic" or (boundary == "reflect" and "angle" not in psf.names)
        return diagonal and not isinstance(regularizer, TotalVariation)

    def blur(self, y: np.ndarray) -> np.ndarray:
        """One symbol, or two where a cosine stands for waves of both slants, which the blur treats differently."""
        if self._blur[0] != y.tobytes():
            even, odd = self._family.psf.kernels(y, derivatives=False)[0].response(*self.frequencies)
            is_mixed = "angle" in self._family.psf.names and not self._family.geometry.data.periodic
            self._blur = y.tobytes(), np.array([even - odd, even + odd]) ** 2 if is_mixed else (even - odd)[None] ** 2
        return self._blur[1]

    def penalty(self, regularizer: Operator | None) -> np.ndarray:
        if self._penalty[0] is not regularizer:
            self._penalty = regularizer, np.asarray(regularizer_symbol(regularizer, *self.frequencies))
        return self._penalty[1]

    def measures(
        self, y: np.ndarray, regularizer: Operator | None, lam: float, rule: str
    ) -> tuple[float, float, float]:
        """‖b − Ax‖², λ²‖Lx‖², and what the rule needs besides: log det MᵀM, or the trace of A(MᵀM)⁻¹Aᵀ."""
        penalty = lam**2 * self.penalty(regularizer)

        def total(values: np.ndarray) -> float:
            return sum(map(self.transform.total, values)) / len(values)

        gram = self.blur(y) + penalty
        np.maximum(gram, 1e-300, out=gram)
        unexplained = penalty / gram
        weighted = unexplained * self.power
        objective, misfit = total(weighted), total(weighted * unexplained)
        extra = math.nan
        if rule in ("marginal", "gcv"):
            extra = self._channels * total(np.log(gram) if rule == "marginal" else 1 - unexplained)
        return misfit, max(objective - misfit, 0.0), extra

    def noise_variance(self, y: np.ndarray) -> float:
        """The mean power where a blurred scene has none to speak of, or where it has least. Smooth in y."""
        total, roughness = self.transform.total, difference_symbol(*self.frequencies)
        scene = np.mean(self.blur(y), axis=0) / (roughness + 1e-12)
        highest = roughness > 3 * self._family.geometry.data.ndim
        weights = 1 / (1 + (scene / (1e-6 + total(scene * highest) / (total(highest) or 1))) ** 2)
        return total(self.power * weights) / (self._channels * total(weights))
