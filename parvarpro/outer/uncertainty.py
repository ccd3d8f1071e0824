"""Standard deviations from the problem linearized at its solution.

With U = [A_j x] and K = P⊥[U; 0] (Kaufman's Jacobian), the inverse of the joint Gauss-Newton matrix in x and y has the
blocks (KᵀK)⁻¹ for y and (MᵀM)⁻¹ + Z (KᵀK)⁻¹ Zᵀ for x, with Z = M†[U; 0]. Both are scaled by the noise variance
s² = ‖b − Ax‖² / (m − trace A(MᵀM)⁻¹Aᵀ − r), in which the trace is the rank of A when λ = 0.

Absolute weights have s² = 1. Under a likelihood, A and U carry the weights of its information. Entries of x that rest
on a bound count as known: their columns leave M, and their deviation is 0.

See O'Leary and Rust (2013), "Variable projection for nonlinear least squares problems", on these statistics.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from parvarpro.inner.backends import make_backend
from parvarpro.inner.block_factor import small_blocks
from parvarpro.inner.bounds.faces import FaceFactors
from parvarpro.inner.bounds.solver import bounded
from parvarpro.inner.direct import DenseFactor, DirectSolver, factors_quickly, whole_matrix
from parvarpro.inner.iterative import IterativeSolver
from parvarpro.inner.solver import InnerSolver
from parvarpro.operators.blocks import spans
from parvarpro.operators.stack import System
from parvarpro.outer.linearizations.columns import columns_of, triangle
from parvarpro.outer.local_model import FactoredModel
from parvarpro.outer.loop import OuterLoop
from parvarpro.outer.state import Point
from parvarpro.problem.model import as_columns

#: The covariance of x is a dense matrix, so it is offered up to this many unknowns.
MOST_UNKNOWNS = 2000
# It takes a dense factor of M, with at most this many entries.
_MOST_ENTRIES = 1e8
# K is held, and factored, up to this many entries or columns. A larger one is only multiplied by Uᵀ, which costs half
# the digits.
_MOST_HELD, _FEW = 2e7, 8
# The relative residual of the solves for K, in general and where the model's Jacobian suffers little cancellation.
_TOLERANCE, _MILD_TOLERANCE = 1e-10, 1e-6


class Statistics(NamedTuple):
    """What the solves for K give."""

    y_cov: np.ndarray
    #: Z, where the covariance of x is on offer.
    sensitivities: np.ndarray | None


class Uncertainty:
    """Takes what it needs of the user's model at once, and does its solves on first use, which is collective.

    `point` is the solution of the loop's problem.
    """

    def __init__(self, loop: OuterLoop, point: Point, backend: str) -> None:
        problem, self._count = loop.problem, len(point.y)
        self._free, self._observations = loop.reduced.moving(point).nonzero()[0], problem.observations
        self._held = list(point.held)
        self._system, data = loop.evaluator.system(point.y, point.lam)
        self._spare = loop.evaluator.inner.spare()
        if self._spare is not None:
            # Beside a solve without products, those with the derivatives are dear, so they wait until they are needed.
            self._derivatives = problem.model.derivatives(point.y) if len(self._free) else []
        else:
            self._slopes = problem.model.sensitivity(point.y, point.x) if len(self._free) else np.empty((len(data), 0))
        self._x, self._box, self._is_absolute = point.x, problem.x_bounds, problem.absolute_weights
        if (likelihood := loop.evaluator.likelihood) is None:
            self._squares, self._known_variance = loop.evaluator.squared_misfit(self._system, data, point.x), 1.0
        else:
            weights, self._squares, self._known_variance = likelihood.information(problem.model.at(point.y)(point.x))
            self._system, self._slopes = self._system.reweighted(weights), sp.diags(weights) @ self._slopes
        self._prior = np.zeros(self._count) if problem.prior is None else problem.prior._expand(point.y)[2]
        self._gauge = np.empty((0, self._count)) if problem.gauge is None else problem.gauge
        self._backend = None if loop.schedule.is_direct else backend
        self._rule = loop.reduced.criterion.rule
        self._curvature = point.expansion.R if isinstance(point.expansion, FactoredModel) else np.empty((0, 0))
        self._tolerance = _MILD_TOLERANCE if problem.model.guarantees.mild_cancellation else _TOLERANCE

    @cached_property
    def _slopes(self) -> Any:
        """U."""
        return as_columns((each(self._x) for each in self._derivatives), self._system.A.rows, len(self._derivatives))

    def _loaded_solver(self) -> InnerSolver:
        system, solver = self._system, self._spare or DirectSolver()
        is_explicit = system.members or system.channel.A.assembled
        if self._backend is not None and not (is_explicit and factors_quickly(system)):
            solver = IterativeSolver(make_backend(self._backend, system.group))
        solver = bounded(solver, self._box, system.group, self._backend or "numpy")
        solver.load(system)
        solver.hold(self._x)
        return solver

    def _release(self) -> None:
        """A group of several ranks is released by its owner."""
        if self._system.group.size == 1:
            self._system.group.release()

    def _freedom(self, solver: InnerSolver) -> float:
        return self._observations - solver.fitted_freedom(self._tolerance) - len(self._free) + len(self._gauge)

    @cached_property
    def degrees_of_freedom(self) -> float:
        freedom = self._freedom(self._loaded_solver())
        self._release()
        return freedom

    @property
    def _variance(self) -> float:
        if self._is_absolute:
            return self._known_variance
        return self._squares / self.degrees_of_freedom if self.degrees_of_freedom >= 0.5 else math.nan

    @cached_property
    def statistics(self) -> Statistics:
        """Costs a solve for each free parameter."""
        system, free, group, solver = self._system, self._free, self._system.group, self._loaded_solver()
        Z = None
        if group.size == 1 and all(map(_can_be_inverted, system.members or [system])):
            Z = np.zeros((system.columns, self._count))
        is_held, is_solved, kept = len(free) <= _FEW or len(free) * system.shape[0] <= _MOST_HELD, True, []
        # Under a criterion other than the residual, the covariance of y owes nothing to K.
        needs_columns = self._rule is None or Z is not None
        for j, u in zip(free, columns_of(self._slopes, free), strict=True) if needs_columns else ():
            projection = solver.project(u, None, None, self._tolerance)
            is_solved = is_solved and projection.converged
            kept.append(projection.column if is_held else group.sum(self._slopes.T @ projection.column[: len(u)])[free])
            if Z is not None:
                Z[:, j] = projection.z
        if "degrees_of_freedom" not in vars(self):
            self.degrees_of_freedom = self._freedom(solver)
        y_cov = np.zeros((self._count, self._count))
        if len(free) and self._rule is None:
            factor = triangle(group, kept) if is_held else _root(np.array(kept))
            factor = np.vstack([factor, np.diag(np.sqrt(self._prior[free])), self._gauge[:, free]])
            y_cov[np.ix_(free, free)] = self._variance * _inverse_gram(factor) if is_solved else math.nan
        elif len(free) and self._rule is not None:
            # The curvature of a likelihood is a precision. That of GCV means no such thing.
            moving = [*free, *range(self._count, self._curvature.shape[1])]
            covariance = _inverse_gram(self._curvature[:, moving])[: len(free), : len(free)]
            y_cov[np.ix_(free, free)] = covariance if self._rule.is_likelihood else math.nan
        y_cov[self._held, self._held] = math.inf
        self._release()
        return Statistics(y_cov, Z)

    @cached_property
    def _inverse_roots(self) -> tuple[list[tuple[Any, np.ndarray]], np.ndarray]:
        """Those of MᵀM, each with a row of places in x for each channel that has it; and what the data leave open."""
        systems, x, box = self._system.members or [self._system], self._x, self._box
        free = np.ones(len(x), bool) if box is None else (x > box[0]) & (x < box[1])
        roots, undetermined = [], np.zeros(len(x), bool)
        for system, span in zip(systems, spans([each.columns for each in systems]), strict=True):
            matrix = whole_matrix(system.channel)
            for marks, channels, factor in FaceFactors(matrix, free[span].reshape(-1, matrix.shape[1]).T).parts:
                places = span.start + channels[:, None] * len(marks) + np.flatnonzero(marks)
                roots.append((factor.inverse_root(), places))
                undetermined[places] = factor.undetermined
            if box is not None:
                # An entry that no datum sees rests on its bound only because it started there.
                is_unseen = np.tile(np.ravel(abs(matrix).sum(axis=0)) == 0, system.columns // matrix.shape[1])
                undetermined[span] |= is_unseen & (box[0][span] < box[1][span])
        return roots, undetermined

    def _finite(self, y_cov: np.ndarray) -> np.ndarray:
        """With a parameter that is held at a limit taken as known."""
        finite = y_cov.copy()
        finite[self._held, self._held] = 0.0
        return finite

    def x_variances(self) -> np.ndarray | None:
        (y_cov, Z), variance = self.statistics, self._variance
        if Z is None:
            return None
        (roots, undetermined), variances = self._inverse_roots, np.sum((Z @ self._finite(y_cov)) * Z, axis=1)
        for root, places in roots:
            variances[places] += variance * (root * root).sum(axis=1)
        return np.where(undetermined, math.inf, variances)

    def x_covariance(self) -> np.ndarray | None:
        (y_cov, Z), variance = self.statistics, self._variance
        if Z is None or len(Z) > MOST_UNKNOWNS:
            return None
        (roots, undetermined), covariance = self._inverse_roots, Z @ self._finite(y_cov) @ Z.T
        for root, places in roots:
            covariance[places[:, :, None], places[:, None, :]] += variance * _dense(root @ root.T)
        covariance[undetermined] = covariance[:, undetermined] = math.nan
        covariance[undetermined, undetermined] = math.inf
        return covariance


def _can_be_inverted(system: System) -> bool:
    rows, columns = system.channel.shape
    return (columns <= MOST_UNKNOWNS and rows * columns <= _MOST_ENTRIES) or small_blocks(system.channel) is not None


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def _root(gram: np.ndarray) -> np.ndarray:
    """R with RᵀR = gram, where that is symmetric but for the errors of its solves."""
    scales = np.sqrt(np.abs(np.diag(gram))) + (np.diag(gram) == 0)
    values, axes = np.linalg.eigh((gram + gram.T) / 2 / np.outer(scales, scales))
    return np.sqrt(np.maximum(values, 0.0))[:, None] * axes.T * scales


def _inverse_gram(factor: np.ndarray) -> np.ndarray:
    """(RᵀR)⁻¹, or NaN where R lacks full rank."""
    dense = DenseFactor(factor)
    if dense.rank < factor.shape[1]:
        return np.full((factor.shape[1],) * 2, math.nan)
    root = dense.inverse_root()
    return root @ root.T
