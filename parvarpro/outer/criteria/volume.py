"""The term that the marginal likelihood adds to the fit, and its slopes in y and log λ. With H = MᵀM and A_j = ∂A/∂y_j,

    V = ½ log det H − rank(L) log λ,    ∂V/∂y_j = trace(H⁻¹AᵀA_j),    ∂V/∂log λ = nullity(L) − trace(AH⁻¹Aᵀ).

Vectors z with Σ zzᵀ = H⁻¹ turn the traces into Σ (Az)ᵀA_j z and Σ ‖Az‖². A dense factor gives such vectors exactly. For
random signs w in all rows of M, z = argmin ‖Mz − w‖ has the covariance H⁻¹, so a few more right-hand sides of the inner
solve estimate them: Stein, Chen and Anitescu (2013), "Stochastic approximation of score functions for Gaussian
processes". The cost of neither grows with the number of parameters, but for the products with the derivatives.

With few data the likelihood may be level down to λ = 0, where x fits them exactly, and the probes' noise grows as 1/λ.
So near that end V gains the term −log λ, which stops λ about a standard error before it: Chung and others (2013), "A
nondegenerate penalized likelihood estimator for variance parameters in multilevel models".
"""

import math
from typing import NamedTuple

import numpy as np

from parvarpro.inner.determinants import inverse_roots, log_determinant
from parvarpro.linalg.stack import System
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.jacobian import pulled_back

# The step of a forward difference, relative to a parameter's size.
_RELATIVE_STEP = 1e-5
# The term −log λ fades in as the data keep fewer degrees of freedom than this, or than half their number.
_FEW_LEFT = 20


class Slopes(NamedTuple):
    """For each probe, a row with an entry for each parameter and a last one for log λ."""

    rows: np.ndarray
    #: The probes' solutions, from which the next solves start.
    probes: tuple[np.ndarray, ...]


class Volume:
    """Every method is collective, and takes the latest fit."""

    def __init__(self, evaluator: Evaluator, nullity: int) -> None:
        self._evaluator, self._problem, self._nullity = evaluator, evaluator.problem, nullity

    def _terms(self, fit: Fit, z: np.ndarray, images: np.ndarray, free: np.ndarray) -> np.ndarray:
        """What each z adds to the traces. `images` holds Az."""
        by_y = pulled_back(self._problem.model, fit.y, fit.weighted(images.T).T, z, free)
        return np.column_stack([by_y, -self._problem.group.sum(np.sum(images**2, axis=1))])

    def _with_nullity(self, rows: np.ndarray) -> np.ndarray:
        rows[:, -1] += self._nullity
        return self._problem.group.broadcast(rows)


class FactoredVolume(Volume):
    """Takes V from the factor of the inner solver."""

    def value(self, system: System) -> float:
        logarithm = log_determinant(system, self._evaluator.inner.unbounded)
        return logarithm / 2 - (system.shape[1] - self._nullity) * math.log(system.lam)

    def slopes(self, fit: Fit, free: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """A row with an entry for each parameter, and a last one for log λ. z runs through the columns of R⁻¹."""
        z = inverse_roots(fit.system, self._evaluator.inner.unbounded)
        fit.system.products += len(z)
        return self._with_nullity(self._terms(fit, z, fit.system.A @ z, free).sum(axis=0, keepdims=True))


class SparseVolume(FactoredVolume):
    """The inverse of a sparse factor is full, so each of a few parameters takes one more factor instead."""

    def slopes(self, fit: Fit, free: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        system, here, slopes = fit.system, self.value(fit.system), np.zeros(len(free) + 1)
        for j in np.flatnonzero(free):
            y, step = fit.y.copy(), _RELATIVE_STEP * sizes[j]
            y[j] += step if y[j] + step <= self._problem.model.upper[j] else -step
            slopes[j] = (self.value(self._evaluator.system(y, system.lam)[0]) - here) / (y[j] - fit.y[j])
        stronger = System(system.A, system.L, system.lam * math.exp(_RELATIVE_STEP), system.channels, system.y)
        slopes[-1] = (self.value(stronger) - here) / _RELATIVE_STEP
        return self._problem.group.broadcast(slopes[None])


class ProbedVolume(Volume):
    """Has no value, and its slopes are estimates."""

    def probed(
        self, fit: Fit, free: np.ndarray, numbers: range, error: float, starts: tuple[np.ndarray, ...] = ()
    ) -> Slopes:
        """From the probes with those numbers. Each is solved as tightly as x was, or until ‖M(z − z*)‖² < `error`."""
        signs = np.sign([fit.system.probe(number) for number in numbers])
        guesses, errors = np.array(starts) if starts else None, np.full(len(signs), error)
        z, residuals, *_ = self._evaluator.approximate(signs, guesses, fit.tolerance, errors, is_bounded=False)
        images = (signs - residuals)[:, : len(fit.data)]
        rows, count = self._terms(fit, z, images, free), self._problem.observations
        rows[:, -1] -= np.clip(1 - (count + rows[:, -1].mean()) / min(_FEW_LEFT, count / 2), 0.0, 1.0)
        return Slopes(self._with_nullity(rows), tuple(z))
