"""The term that the marginal likelihood adds to the fit, and its slopes in y and log λ. With H = MᵀM and A_j = ∂A/∂y_j,

    V = ½ log det H − rank(L) log λ,    ∂V/∂y_j = trace(H⁻¹AᵀA_j),    ∂V/∂log λ = nullity(L) − trace(AH⁻¹Aᵀ).

Vectors z with Σ zzᵀ = H⁻¹ turn the traces into Σ (Az)ᵀA_j z and Σ ‖Az‖². A dense factor gives such vectors exactly. For
random signs w in all rows of M, z = argmin ‖Mz − w‖ has the covariance H⁻¹, so a few more right-hand sides of the inner
solve estimate them: Stein, Chen and Anitescu (2013), "Stochastic approximation of score functions for Gaussian
processes". The cost of neither grows with the number of parameters, but for the products with the derivatives.

With few and exact data, z is large where A sees nothing, and A_j may see it there. A second estimate does not suffer
from that: the score of data that are simulated from the prior. With r = w − Az in the rows of A, any linear Q near
(λL)†, and the draw Qw from the rows of L,

    trace(H⁻¹AᵀA_j) = E[rᵀA_j(z − Qw) + (Az)ᵀA_j(z − QλLz)].

Its variance is Fisher's information, if Q fills in the null space of L so as to make AQw least. Where the first
estimate needs many probes, the two are weighted by their inverse covariances.

With few data the likelihood may also be level down to λ = 0, where x fits them exactly. Near that end V gains the term
−log λ, which stops λ about a standard error before it: Chung and others (2013), "A nondegenerate penalized likelihood
estimator for variance parameters in multilevel models".
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parvarpro.inner.determinants import inverse_roots, log_determinant
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.jacobian import pulled_back
from parvarpro.parallel.noise import probe
from parvarpro.problem.lam_rules.base import TINY, Statistic
from parvarpro.problem.local import Diagonalization

# The step of a forward difference, relative to a parameter's size.
_RELATIVE_STEP = 1e-5
# The term −log λ fades in as the data keep fewer degrees of freedom than this, or than half their number.
_FEW_LEFT = 20
#: Beyond so many probes, the second estimate joins in.
FEW_PROBES = 8
# It takes a vector for each dimension of the null space of L, up to so many.
_LARGEST_NULLITY = 32


class Slopes(NamedTuple):
    """For each probe, a row with an entry for each parameter and a last one for log λ."""

    rows: np.ndarray
    #: The probes' solutions, from which the next solves start.
    probes: tuple[np.ndarray, ...]
    #: The most by which the second estimate has lowered a variance. The errors of the solves are not lowered with it.
    amplification: float


class Volume:
    """Every method is collective, and takes the latest fit."""

    def __init__(self, evaluator: Evaluator, nullity: int) -> None:
        self._evaluator, self._problem, self._nullity = evaluator, evaluator.problem, nullity

    def _terms(
        self, fit: Fit, z: np.ndarray, images: np.ndarray, free: np.ndarray, left: np.ndarray | None = None
    ) -> np.ndarray:
        """uᵀA_j z and −uᵀAz for each z. `images` holds Az, and `left` the u if they are other vectors."""
        left = images if left is None else left
        by_y = pulled_back(self._problem.model, fit.y, fit.weighted(left.T).T, z, free)
        return np.column_stack([by_y, -self._problem.group.sum(np.sum(left * images, axis=1))])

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


class SurrogateVolume(SparseVolume):
    """Takes V from the symbols of a nearby problem, which has one unknown for each datum."""

    @cached_property
    def _symbols(self) -> Diagonalization:
        assert self._problem.diagonalization is not None
        return self._problem.diagonalization()

    def value(self, system: System) -> float:
        assert system.y is not None
        logarithm = self._symbols.measures(system.y, system.L, system.lam, Statistic.LOG_DETERMINANT)[2]
        return logarithm / 2 - (self._problem.observations - self._nullity) * math.log(system.lam)


class ProbedVolume(Volume):
    """Has no value, and its slopes are estimates."""

    def probed(self, fit: Fit, free: np.ndarray, count: int, error: float, starts: tuple[np.ndarray, ...]) -> Slopes:
        """From so many probes. `starts` are guesses at all of their solutions, or the solutions of the first ones.

        Each is solved as tightly as x was, or until ‖M(z − z*)‖² < `error`.
        """
        system, data = fit.system, self._problem.observations
        signs, known = np.sign([system.probe(number) for number in range(count)]), len(starts) % count
        guesses, errors = np.array(starts) if len(starts) == count else None, np.full(count - known, error)
        z, residuals, *_ = self._evaluator.approximate(signs[known:], guesses, fit.tolerance, errors, is_bounded=False)
        if known:
            z, residuals = np.vstack([starts, z]), np.vstack([signs[:known] - system @ np.array(starts), residuals])
        rows = plain = self._terms(fit, z, (signs - residuals)[:, : len(fit.data)], free)
        if count > max(FEW_PROBES, 2 * free.sum()) and (draw := self._prior_draws(system)):
            other, (first, second) = np.zeros_like(rows), (z - draw(signs), z - draw(signs - residuals))
            for left, right in ((residuals, first), (signs - residuals, second)):
                other += self._terms(fit, right, system.A @ right, free, left[:, : len(fit.data)])
            system.products += 2 * count
            rows = _combined(plain, other)
        rows[:, -1] -= np.clip(1 - (data + rows[:, -1].mean()) / min(_FEW_LEFT, data / 2), 0.0, 1.0)
        amplification = np.max(plain.var(axis=0) / np.maximum(rows.var(axis=0), TINY), initial=1.0)
        return Slopes(self._with_nullity(rows), tuple(z), system.group.broadcast(float(amplification)))

    def _prior_draws(self, system: System) -> Apply | None:
        """Q, on blocks with all rows of M."""
        problem, total = self._problem, system.group.sum
        if problem.observations >= problem.layout.size or self._nullity > _LARGEST_NULLITY or system.L is None:
            return None
        if (solve := self._evaluator.inner.unbounded.prior_solve(system.L)) is None:
            return None

        def solved(block: np.ndarray) -> np.ndarray:
            return solve(block.reshape(len(block) * system.channels, -1)).reshape(block.shape)

        if not self._nullity:
            return lambda block: solved(system.penalty_adjoint(block)) / system.lam**2
        # Inverse iteration finds the null space, on which M acts as A does.
        null = solved(solved(np.array([probe(system.group, system.columns, seed) for seed in range(self._nullity)])))
        pulled = system.adjoint_times(system @ null)
        fitting = np.linalg.lstsq(total(pulled @ null.T), pulled, rcond=None)[0]

        def draw(block: np.ndarray) -> np.ndarray:
            draws = solved(system.penalty_adjoint(block)) / system.lam**2
            return draws - total(draws @ fitting.T) @ null

        return draw


def _combined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two estimates with a row for each probe, weighted by their inverse covariances."""
    scales = np.maximum(np.hypot(first.std(axis=0), second.std(axis=0)), TINY)
    spreads = [np.atleast_2d(np.cov((each / scales).T)) for each in (first, second)]
    weights = np.linalg.lstsq(spreads[0] + spreads[1], spreads[0], rcond=None)[0]
    return first + (second - first) / scales @ weights * scales
