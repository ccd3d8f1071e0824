"""Standard deviations from the problem linearized at its solution.

With U = [A_j x] and K = P⊥[U; 0] (Kaufman's Jacobian), the inverse of the joint Gauss-Newton matrix in x and y has the
blocks (KᵀK)⁻¹ for y and (MᵀM)⁻¹ + Z (KᵀK)⁻¹ Zᵀ for x, with Z = M†[U; 0]. Both are scaled by the noise variance
s² = ‖b − Ax‖² / (m − trace A(MᵀM)⁻¹Aᵀ − r), in which the trace is the rank of A when λ = 0.

See O'Leary and Rust (2013), "Variable projection for nonlinear least squares problems", on these statistics.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parvarpro.inner.backends import make_backend
from parvarpro.inner.direct import DenseFactor, DirectSolver, is_small
from parvarpro.inner.iterative import IterativeSolver
from parvarpro.inner.solver import InnerSolver
from parvarpro.outer.jacobian import triangle
from parvarpro.outer.loop import OuterLoop

#: The covariance of x is a dense matrix, so it is offered up to this many unknowns.
MOST_UNKNOWNS = 2000
# It takes a dense factor of M, with at most this many entries.
_MOST_ENTRIES = 1e8
# The relative residual of the solves for K, in general and where the model's Jacobian suffers little cancellation.
_TOLERANCE, _MILD_TOLERANCE = 1e-10, 1e-6


class Linearization(NamedTuple):
    """What the solves for K give."""

    y_cov: np.ndarray
    degrees_of_freedom: float
    variance: float
    #: Z, where the covariance of x is on offer.
    sensitivities: np.ndarray | None


class Uncertainty:
    """Takes what it needs of the user's model at once, and does its solves on first use, which is collective."""

    def __init__(self, loop: OuterLoop, backend: str) -> None:
        problem, point = loop.problem, loop.state.point
        self._free = np.flatnonzero(loop.reduced.free)
        self._system, data = loop.evaluator.system(point.y, point.lam)
        derivatives = problem.model.derivatives(point.y) if len(self._free) else []
        self._slopes = [derivatives[j](point.x) for j in self._free]
        self._misfit = problem.group.norm(data - self._system.A @ point.x)
        self._observations, self._count, self._local_model = problem.observations, len(point.y), point.model
        self._prior = np.zeros(self._count) if problem.prior is None else problem.prior._expand(point.y)[2]
        self._backend = None if loop.schedule.is_direct else backend
        self._rule = loop.reduced.criterion.rule
        self._tolerance = _MILD_TOLERANCE if problem.model.guarantees.mild_cancellation else _TOLERANCE

    @cached_property
    def linearization(self) -> Linearization:
        system, free, group = self._system, self._free, self._system.group
        solver: InnerSolver = DirectSolver()
        if self._backend is not None and not (is_small(system) and system.channel.A.dense() is not None):
            solver = IterativeSolver(make_backend(self._backend, group))
        solver.load(system)
        projections = [solver.project(u, None, None, self._tolerance) for u in self._slopes]
        freedom = self._observations - solver.fitted_freedom(self._tolerance) - len(free)
        variance = self._misfit**2 / freedom if freedom >= 0.5 else math.nan
        y_cov = np.zeros((self._count, self._count))
        if len(free) and self._rule is None:
            factor = triangle(group, [projection.column for projection in projections])
            factor = np.vstack([factor, np.diag(np.sqrt(self._prior[free]))])
            is_solved = all(projection.converged for projection in projections)
            y_cov[np.ix_(free, free)] = variance * _inverse_gram(factor) if is_solved else math.nan
        elif len(free) and self._rule is not None:
            # The curvature of a likelihood is a precision. That of GCV means no such thing.
            moving = [*free, *range(self._count, self._local_model.R.shape[1])]
            covariance = _inverse_gram(self._local_model.R[:, moving])[: len(free), : len(free)]
            y_cov[np.ix_(free, free)] = covariance if self._rule.is_likelihood else math.nan
        (rows, columns), sensitivities = system.channel.shape, None
        if group.size == 1 and columns <= MOST_UNKNOWNS and rows * columns <= _MOST_ENTRIES:
            sensitivities = np.zeros((system.columns, self._count))
            sensitivities[:, free] = np.reshape([projection.z for projection in projections], (-1, system.columns)).T
        if group.size == 1:
            group.release()
        return Linearization(y_cov, freedom, variance, sensitivities)

    @cached_property
    def _inverse_root(self) -> tuple[np.ndarray, np.ndarray]:
        """That of one channel, and which entries of the whole x the data leave open."""
        factor = DenseFactor(self._system.channel.to_dense())
        return factor.inverse_root(), np.resize(factor.undetermined, self._system.columns)

    def x_variances(self) -> np.ndarray | None:
        y_cov, _, variance, Z = self.linearization
        if Z is None:
            return None
        root, undetermined = self._inverse_root
        variances = variance * np.resize(np.sum(root**2, axis=1), len(Z)) + np.sum((Z @ y_cov) * Z, axis=1)
        return np.where(undetermined, math.inf, variances)

    def x_covariance(self) -> np.ndarray | None:
        y_cov, _, variance, Z = self.linearization
        if Z is None or len(Z) > MOST_UNKNOWNS:
            return None
        root, undetermined = self._inverse_root
        covariance = variance * np.kron(np.eye(len(Z) // len(root)), root @ root.T) + Z @ y_cov @ Z.T
        covariance[undetermined] = covariance[:, undetermined] = math.nan
        covariance[undetermined, undetermined] = math.inf
        return covariance


def _inverse_gram(factor: np.ndarray) -> np.ndarray:
    """(RᵀR)⁻¹, or NaN where R lacks full rank."""
    dense = DenseFactor(factor)
    if dense.rank < factor.shape[1]:
        return np.full((factor.shape[1],) * 2, math.nan)
    root = dense.inverse_root()
    return root @ root.T
