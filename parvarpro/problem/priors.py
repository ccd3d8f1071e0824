"""Priors on y: terms that are added to the criterion."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.errors import InputError, ModelError
from parvarpro.linalg.matrices import real_array
from parvarpro.problem.parameters import per_parameter

# A step may cover this share of the way to a barrier, as in interior-point methods.
_FRACTION_TO_BOUNDARY = 0.99


class Prior(ABC):
    """A sum of terms in one parameter each."""

    def __init__(self, weight: ArrayLike) -> None:
        self.weight = real_array(weight, "the prior's weight")
        if not np.all((self.weight >= 0) & np.isfinite(self.weight)):
            raise InputError("The prior's weight must be finite and not negative.")

    @abstractmethod
    def _expand(self, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, the gradient, and the diagonal of the Hessian."""

    def _root(self, y: np.ndarray) -> np.ndarray:
        """A dense R such that RᵀR is the Hessian."""
        return np.diag(np.sqrt(self._expand(y)[2]))

    def _step_limits(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(y), -math.inf), np.full(len(y), math.inf)


class QuadraticPrior(Prior):
    """A Gaussian belief about y, which adds ½ Σ weight_j (y_j − mean_j)² to the criterion.

    Parameters
    ----------
    mean : float or array_like
        One number, or one for each parameter.
    weight : float or array_like, default 1.0
        Likewise, and not negative. For a belief of ± s, with noise of deviation η, it is (η/s)² under the criterion
        "residual", and 1/s² under "marginal".
    """

    def __init__(self, mean: ArrayLike, weight: ArrayLike = 1.0) -> None:
        super().__init__(weight)
        self.mean = real_array(mean, "the prior's mean")
        if not np.isfinite(self.mean).all():
            raise InputError("The prior's mean must be finite.")

    def _expand(self, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        weight = per_parameter(self.weight, len(y), "the prior's weight")
        distance = y - per_parameter(self.mean, len(y), "the prior's mean")
        return 0.5 * weight @ distance**2, weight * distance, weight


class ScaledPrior(Prior):
    """A multiple of another."""

    def __init__(self, prior: Prior, factor: float) -> None:
        self._prior, self._factor = prior, factor

    def _expand(self, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, curvature = self._prior._expand(y)
        return self._factor * value, self._factor * gradient, self._factor * curvature

    def _step_limits(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._prior._step_limits(y)


class LogBarrierPrior(Prior):
    """A barrier that keeps y strictly inside an interval: it adds −Σ weight_j log of the distance to each finite end.

    Parameters
    ----------
    weight : float or array_like, default 1.0
        One number, or one for each parameter. A parameter of weight 0 has no barrier.
    lower, upper : float or array_like, default 0.0 and inf
        The ends, likewise.
    """

    def __init__(self, weight: ArrayLike = 1.0, lower: ArrayLike = 0.0, upper: ArrayLike = math.inf) -> None:
        super().__init__(weight)
        self.lower, self.upper = real_array(lower, "the prior's lower end"), real_array(upper, "the prior's upper end")

    def _gaps(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = per_parameter(self.weight, len(y), "the prior's weight")
        lower, upper = (per_parameter(end, len(y), "the prior's end") for end in (self.lower, self.upper))
        return weight, np.where(weight > 0, [y - lower, upper - y], math.inf)

    def _expand(self, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        weight, gaps = self._gaps(y)
        if not np.all(gaps > 0):
            raise ModelError(f"y = {y} is not strictly inside the log barrier")
        value = -(weight * np.log(np.where(np.isinf(gaps), 1.0, gaps))).sum()
        return float(value), weight * (1 / gaps[1] - 1 / gaps[0]), weight * (gaps**-2.0).sum(axis=0)

    def _step_limits(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = self._gaps(y)[1]
        return y - _FRACTION_TO_BOUNDARY * gaps[0], y + _FRACTION_TO_BOUNDARY * gaps[1]
