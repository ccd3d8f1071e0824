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

from parvarpro.inference.driver import Solve
from parvarpro.inner.block_factor import small_blocks
from parvarpro.inner.dense_factor import DenseFactor
from parvarpro.inner.factorizations import Orthogonal, patterns
from parvarpro.inner.solver import InnerSolver
from parvarpro.linalg.stack import System
from parvarpro.outer.jacobian import terms_of_slopes, triangle
from parvarpro.outer.local_model import FactoredModel
from parvarpro.outer.state import Point
from parvarpro.plan.assembly import spare_solver
from parvarpro.problem.complex_data import inverse_of_real_half, root_of_real_half

#: The covariance of x is a dense matrix, so it is offered up to this many unknowns.
MOST_UNKNOWNS = 2000
# That covariance takes a dense factor of M, with at most this many entries.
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

    `point` is the solution of the solve's problem.
    """

    def __init__(self, solve: Solve, point: Point) -> None:
        loop, problem, self._count = solve.loop, solve.problem, len(point.y)
        self._free, self._observations = loop.reduced.moving(point).nonzero()[0], problem.observations
        self._held, self._make_solver = list(point.held), spare_solver(solve.plan, problem, solve.backend)
        linearized = loop.evaluator.linearized(point.y, point.lam, point.x, moves=len(self._free) > 0)
        self._system, self._slopes, self._squares, self._known_variance = linearized
        self._x, self._box, self._is_absolute = point.x, problem.x_bounds, problem.absolute_weights
        self._prior = np.zeros(self._count) if problem.prior is None else problem.prior._expand(point.y)[2]
        self._gauge = np.empty((0, self._count)) if problem.gauge is None else problem.gauge
        #: 2 where half of the problem only fits the imaginary parts of real data.
        self.copies = 1 + problem.is_doubled(point.y, point.x)
        self._rule = loop.reduced.criterion.rule
        self._curvature = point.expansion.R if isinstance(point.expansion, FactoredModel) else np.empty((0, 0))
        self._tolerance = _MILD_TOLERANCE if problem.model.guarantees.mild_cancellation else _TOLERANCE

    def _loaded_solver(self) -> InnerSolver:
        solver = self._make_solver(self._system)
        solver.load(self._system)
        solver.hold(self._x)
        return solver

    def _release(self) -> None:
        """A group of several ranks is released by its owner."""
        if self._system.group.size == 1:
            self._system.group.release()

    def _freedom(self, solver: InnerSolver) -> float:
        return (self._observations - solver.trace(self._tolerance)) / self.copies - len(self._free) + len(self._gauge)

    @cached_property
    def degrees_of_freedom(self) -> float:
        if self.copies > 1 and self.statistics:
            return vars(self)["degrees_of_freedom"]
        freedom = self._freedom(self._loaded_solver())
        self._release()
        return freedom

    @property
    def variance(self) -> float:
        """That of the noise, s²."""
        if self._is_absolute:
            return self._known_variance
        return self._squares / self.degrees_of_freedom if self.degrees_of_freedom >= 0.5 else math.nan

    @cached_property
    def statistics(self) -> Statistics:
        """Costs a solve for each free parameter."""
        system, free, group, solver = self._system, self._free, self._system.group, self._loaded_solver()
        Z = None
        if group.size == 1 and all(_can_be_inverted(part.system) for part in system.parts):
            Z = np.zeros((system.columns, self._count))
        is_held, is_solved, kept = len(free) <= _FEW or len(free) * system.shape[0] <= _MOST_HELD, True, []
        # Under a criterion other than the residual, the covariance of y owes nothing to K.
        needs_columns = self._rule is None or Z is not None
        U: Any = self._slopes() if needs_columns else None
        for parameters, u, _ in terms_of_slopes(system, U, free) if needs_columns else ():
            z, columns, _, unfinished = solver.project(u, None, None, self._tolerance)
            is_solved = is_solved and not unfinished
            kept += list(columns if is_held else group.sum(U.T @ columns[:, : u.shape[1]].T)[free].T)
            if Z is not None:
                Z[:, parameters] = z.T
        if "degrees_of_freedom" not in vars(self):
            self.degrees_of_freedom = self._freedom(solver)
        y_cov = np.zeros((self._count, self._count))
        if len(free) and self._rule is None:
            factor = triangle(group, kept) if is_held else _root(np.array(kept))
            factor = np.vstack([factor, np.diag(np.sqrt(self._prior[free])), self._gauge[:, free]])
            inverse = _inverse_gram(factor)
            if self.copies > 1 and is_held and is_solved:
                inverse, idle = inverse_of_real_half(group, inverse, np.array(kept), system.A.rows)
                self.degrees_of_freedom += np.nan_to_num(idle)
            y_cov[np.ix_(free, free)] = self.variance * inverse if is_solved else math.nan
        elif len(free) and self._rule is not None:
            # The curvature of a likelihood is a precision. That of GCV means no such thing.
            moving = [*free, *range(self._count, self._curvature.shape[1])]
            covariance = _inverse_gram(self._curvature[:, moving])[: len(free), : len(free)]
            y_cov[np.ix_(free, free)] = self.copies * covariance if self._rule.is_likelihood else math.nan
        y_cov[self._held, self._held] = math.inf
        self._release()
        return Statistics(y_cov, Z)

    @cached_property
    def _inverse_roots(self) -> tuple[list[tuple[Any, np.ndarray]], np.ndarray]:
        """The roots of (MᵀM)⁻¹, each with its places in x, by channel; and what the data leave open."""
        x, box = self._x, self._box
        free = np.ones(len(x), bool) if box is None else (x > box[0]) & (x < box[1])
        roots, undetermined = [], np.zeros(len(x), bool)
        for part in self._system.parts:
            whole, span = Orthogonal(part.system), part.columns
            for marks, channels in patterns(part.of(free, span)):
                factor = (whole if marks.all() else whole.restricted(marks)).factor
                places = span.start + channels[:, None] * len(marks) + np.flatnonzero(marks)
                root = factor.inverse_root()
                root = root_of_real_half(root, whole.matrix, part.system.A.rows) if self.copies > 1 else root
                roots.append((root, places))
                undetermined[places] = factor.undetermined
            if box is not None:
                # An entry that no datum sees rests on its bound only because it started there.
                is_unseen = np.tile(np.ravel(abs(whole.matrix).sum(axis=0)) == 0, part.times)
                undetermined[span] |= is_unseen & (box[0][span] < box[1][span])
        return roots, undetermined

    def _finite(self, y_cov: np.ndarray) -> np.ndarray:
        """With a parameter that is held at a limit taken as known."""
        finite = y_cov.copy()
        finite[self._held, self._held] = 0.0
        return finite

    def x_variances(self) -> np.ndarray | None:
        (y_cov, Z), variance = self.statistics, self.variance
        if Z is None:
            return None
        (roots, undetermined), variances = self._inverse_roots, np.sum((Z @ self._finite(y_cov)) * Z, axis=1)
        for root, places in roots:
            variances[places] += variance * (root * root).sum(axis=1)
        return np.where(undetermined, math.inf, variances)

    def x_covariance(self) -> np.ndarray | None:
        (y_cov, Z), variance = self.statistics, self.variance
        if Z is None or len(Z) > MOST_UNKNOWNS:
            return None
        (roots, undetermined), covariance = self._inverse_roots, Z @ self._finite(y_cov) @ Z.T
        for root, places in roots:
            covariance[places[:, :, None], places[:, None, :]] += variance * _dense(root @ root.T)
        covariance[undetermined] = covariance[:, undetermined] = math.nan
        covariance[undetermined, undetermined] = math.inf
        return covariance


def _can_be_inverted(system: System) -> bool:
    rows, columns = system.shape
    return (columns <= MOST_UNKNOWNS and rows * columns <= _MOST_ENTRIES) or small_blocks(system) is not None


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
