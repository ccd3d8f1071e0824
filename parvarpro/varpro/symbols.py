"""A built-in blur problem in the basis that diagonalizes it, or nearly does."""

import math

import numpy as np

from parvarpro.operators.base import Operator
from parvarpro.operators.blur import Blur, BlurFamily
from parvarpro.operators.regularizers import TotalVariation, regularizer_symbol
from parvarpro.operators.transform import Transform
from parvarpro.varpro.local import LocalProblem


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
        if self._blur[0] != y.tobytes():
            operator = self._family.at(y).operator
            assert isinstance(operator, Blur)
            self._blur = y.tobytes(), operator.power(*self.frequencies)
        return self._blur[1]

    def penalty(self, regularizer: Operator | None) -> np.ndarray:
        if self._penalty[0] is not regularizer:
            self._penalty = regularizer, np.asarray(regularizer_symbol(regularizer, *self.frequencies))
        return self._penalty[1]

    def measures(
        self, y: np.ndarray, regularizer: Operator | None, lam: float, rule: str
    ) -> tuple[float, float, float]:
        """‖b − Ax‖², λ²‖Lx‖², and what the rule needs besides: log det MᵀM, or the trace of A(MᵀM)⁻¹Aᵀ."""
        total, penalty = self.transform.total, lam**2 * self.penalty(regularizer)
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
        """The mean power at the frequencies that the blur erases, or at the quarter that it weakens most."""
        total, blur = self.transform.total, self.blur(y)
        for threshold in 10.0 ** np.arange(-6, 1.1, 0.25):
            erased = blur <= threshold
            if (count := total(erased)) >= self._family.geometry.data.size / 4:
                break
        return total(self.power * erased) / (self._channels * count)
