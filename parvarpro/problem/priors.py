"""Priors on y: terms that are added to the criterion."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from parvarpro.errors import InputError, ModelError
from parvarpro.linalg.matrices import real_array
from parvarpro.problem.parameters import per_parameter

# A step may cover this share of the way to a barrier, as in interior-point methods.
_FRACTION_TO_BOUNDARY = 0.99
# The share of its diagonal that makes a semidefinite matrix regular, and the asymmetry that is rounding.
_SHIFT, _ASYMMETRY = 1e-12, 1e-8


class Prior(ABC):
    """A sum of terms in one parameter each, and of any squares that couple them."""

    def __init__(self, weight: ArrayLike) -> None:
        self.weight = real_array(weight, "the prior's weight")
        if not np.all((self.weight >= 0) & np.isfinite(self.weight)):
            raise InputError("The prior's weight must be finite and not negative.")

    @abstractmethod
    def _expand(self, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The whole value; and the gradient and the Hessian's diagonal of the terms in one parameter."""

    def _rows(self, y: np.ndarray) -> tuple[Any, np.ndarray] | None:
        """The squares ½‖v + Rs‖² after a step s, as the sparse R and v."""
        return None

    def _root(self, y: np.ndarray) -> np.ndarray:
        """A dense R such that RᵀR is the Hessian."""
        coupled = self._rows(y)
        return np.vstack([np.diag(np.sqrt(self._expand(y)[2])), *([coupled[0].toarray()] if coupled else [])])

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
        "residual", and 1/s² under "marginal". Or a symmetric positive semidefinite matrix W, dense or sparse, for the
        term ½(y − mean)ᵀW(y − mean): a precision, such as GᵀG for the differences G of a smooth y.
    """

    #: R with RᵀR = W, where the weight is a matrix.
    _factor: sp.csr_array | None = None

    def __init__(self, mean: ArrayLike, weight: ArrayLike = 1.0) -> None:
        if sp.issparse(weight) or np.ndim(weight) == 2:
            self.weight = weight if sp.issparse(weight) else real_array(weight, "the prior's weight")  # type: ignore
            self._factor = _sparse_root(self.weight)
        else:
            super().__init__(weight)
        self.mean = real_array(mean, "the prior's mean")
        if not np.isfinite(self.mean).all():
            raise InputError("The prior's mean must be finite.")

    def _expand(self, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if coupled := self._rows(y):
            return float(coupled[1] @ coupled[1]) / 2, np.zeros(len(y)), np.zeros(len(y))
        weight = per_parameter(self.weight, len(y), "the prior's weight")
        distance = y - per_parameter(self.mean, len(y), "the prior's mean")
        return 0.5 * weight @ distance**2, weight * distance, weight

    def _rows(self, y: np.ndarray) -> tuple[Any, np.ndarray] | None:
        if self._factor is None:
            return None
        if self._factor.shape[1] != len(y):
            raise InputError(f"The prior's weight has the shape {self._factor.shape}, but y has {len(y)} entries.")
        return self._factor, self._factor @ (y - per_parameter(self.mean, len(y), "the prior's mean"))


def _sparse_root(given: Any) -> sp.csr_array:
    """√D Lᵀ P from the factors P(W + δI)Pᵀ = LDLᵀ."""
    from scipy.sparse.linalg import splu

    W, fault = (
        sp.csc_matrix(given),
        "A matrix as the prior's weight must be real, finite, symmetric and positive semidefinite.",
    )
    is_square = W.shape[0] == W.shape[1] > 0 and W.dtype.kind != "c" and np.isfinite(W.data).all()
    if not is_square or abs(W - W.T).max() > _ASYMMETRY * abs(W).max() or W.diagonal().min() < 0:
        raise InputError(fault)
    shifted = sp.csc_matrix(W + sp.diags(_SHIFT * np.where(W.diagonal() > 0, W.diagonal(), 1.0)), dtype=float)
    shifted.indices, shifted.indptr = shifted.indices.astype(np.intc), shifted.indptr.astype(np.intc)
    factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    if (pivots := factors.U.diagonal()).min() <= 0:
        raise InputError(fault)
    return sp.csr_array((sp.diags(pivots**-0.5) @ factors.U)[:, factors.perm_c] @ sp.diags(1.0 * (W.diagonal() > 0)))


class ScaledPrior(Prior):
    """A multiple of another."""

    def __init__(self, prior: Prior, factor: float) -> None:
        self._prior, self._factor = prior, factor

    def _expand(self, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, curvature = self._prior._expand(y)
        return self._factor * value, self._factor * gradient, self._factor * curvature

    def _rows(self, y: np.ndarray) -> tuple[Any, np.ndarray] | None:
        coupled, root = self._prior._rows(y), math.sqrt(self._factor)
        return coupled and (root * coupled[0], root * coupled[1])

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
