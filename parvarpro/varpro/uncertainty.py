"""Standard deviations from the problem linearized at its solution.

With U = [A_j x] and K = P⊥[U; 0] (Kaufman's Jacobian), the inverse of the joint Gauss-Newton matrix in x and y has the
blocks (KᵀK)⁻¹ for y and (MᵀM)⁻¹ + Z (KᵀK)⁻¹ Zᵀ for x, with Z = M†[U; 0]. Both are scaled by s² = ‖g‖² / dof.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parvarpro.linear.direct import DenseFactor, DirectSolver
from parvarpro.linear.system import System
from parvarpro.operators.regularizers import nullity
from parvarpro.varpro.evaluator import Fit
from parvarpro.varpro.loop import OuterLoop

#: The covariance of x is a dense matrix, so it is offered up to this many unknowns.
MOST_UNKNOWNS = 2000


@dataclass
class Uncertainty:
    y_cov: np.ndarray
    degrees_of_freedom: int
    variance: float
    #: M on one rank, and Z, where the covariance of x is on offer.
    system: System | None
    sensitivities: np.ndarray

    @cached_property
    def _inverse_root(self) -> np.ndarray | None:
        return None if self.system is None else DenseFactor(self.system.channel.to_dense()).inverse_root()

    def _repeats(self, root: np.ndarray) -> int:
        return len(self.sensitivities) // len(root)

    def x_variances(self) -> np.ndarray | None:
        if (root := self._inverse_root) is None:
            return None
        through_y = np.sum((self.sensitivities @ self.y_cov) * self.sensitivities, axis=1)
        return self.variance * np.tile(np.sum(root**2, axis=1), self._repeats(root)) + through_y

    def x_covariance(self) -> np.ndarray | None:
        if len(self.sensitivities) > MOST_UNKNOWNS or (root := self._inverse_root) is None:
            return None
        through_y = self.sensitivities @ self.y_cov @ self.sensitivities.T
        return self.variance * np.kron(np.eye(self._repeats(root)), root @ root.T) + through_y


def estimate_uncertainty(loop: OuterLoop) -> Uncertainty:
    evaluator, problem, point, free = loop.evaluator, loop.problem, loop.state.point, np.flatnonzero(loop.search.free)
    system, data = evaluator.load(point.y, point.lam)
    inner = evaluator.inner
    fit = Fit(point.y, system, data, inner.measure(point.x, system.residual(point.x, data)), 0.0, inner.norm)
    derivatives = problem.model.derivatives(point.y) if len(free) else []
    tolerance = 1e-4 if problem.blur is not None else 1e-10
    projections = [evaluator.column(fit, derivatives[j], "kaufman", None, tolerance)[0] for j in free]

    fitted = system.shape[1]
    if system.L is not None:
        fitted = problem.channels * nullity(system.L)
    elif isinstance(inner, DirectSolver) and inner.factor is not None:
        fitted = inner.factor.rank * (system.shape[1] // system.channel.shape[1])
    freedom = problem.observations - fitted - len(free)
    variance = 2 * point.objective / freedom if freedom > 0 else math.nan

    y_cov = np.zeros((len(point.y),) * 2)
    if loop.settings.criterion == "residual" and len(free):
        factor = evaluator.triangle([projection.column for projection in projections])
        if problem.prior is not None:
            factor = np.vstack([factor, np.diag(np.sqrt(problem.prior._expand(point.y)[2][free]))])
        y_cov[np.ix_(free, free)] = variance * _inverse_gram(factor)
    elif len(free):
        # The marginal likelihood is a likelihood, so its curvature is the precision. That of GCV means no such thing.
        moving = [*free, *range(len(point.y), point.model.R.shape[1])]
        covariance = _inverse_gram(point.model.R[:, moving])[: len(free), : len(free)]
        y_cov[np.ix_(free, free)] = covariance if loop.settings.criterion == "marginal" else math.nan

    rows, columns = system.channel.shape
    is_small = problem.group.size == 1 and columns <= MOST_UNKNOWNS and rows * columns <= 1e8
    sensitivities = np.zeros((system.columns * is_small, len(point.y)))
    for j, projection in zip(free if is_small else (), projections, strict=False):
        sensitivities[:, j] = projection.z
    return Uncertainty(y_cov, freedom, variance, system if is_small else None, sensitivities)


def _inverse_gram(factor: np.ndarray) -> np.ndarray:
    dense = DenseFactor(factor)
    if dense.rank < factor.shape[1]:
        return np.full((factor.shape[1],) * 2, math.nan)
    root = dense.inverse_root()
    return root @ root.T
