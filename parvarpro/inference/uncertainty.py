"""Standard deviations and samples from the problem linearized at its solution.

With U = [A_j x] and K = P⊥[U; 0] (Kaufman's Jacobian), the inverse of the joint Gauss-Newton matrix in x and y has the
blocks (KᵀK)⁻¹ for y and (MᵀM)⁻¹ + Z (KᵀK)⁻¹ Zᵀ for x, with Z = M†[U; 0]. Both are scaled by the noise variance
s² = ‖b − Ax‖² / (m − trace A(MᵀM)⁻¹Aᵀ − r), in which the trace is the rank of A when λ = 0. See O'Leary and Rust
(2013), "Variable projection for nonlinear least squares problems".

With standard normal w, and δy drawn from the covariance of y, x + M†(sw − [U δy; 0]) is a sample with that covariance:
Bardsley and others (2014), "Randomize-then-optimize". Where M is too large to invert, samples give the variances.

Absolute weights have s² = 1. Under a likelihood, A and U carry the weights of its information. Entries of x that rest
on a bound count as known: their columns leave M, and their deviation is 0.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from parvarpro.inference.stage import Stage
from parvarpro.inner.block_factor import small_blocks
from parvarpro.inner.dense_factor import inverse_gram
from parvarpro.inner.factorizations import Orthogonal, patterns
from parvarpro.inner.solver import InnerSolver
from parvarpro.linalg.stack import System
from parvarpro.outer.jacobian import block_width, terms_of_slopes, triangle
from parvarpro.outer.state import Point
from parvarpro.parallel.group import Group
from parvarpro.parallel.noise import probe
from parvarpro.plan.assembly import spare_solver
from parvarpro.problem.complex_data import root_of_real_half

#: The covariance of x is a dense matrix, so it is offered up to this many unknowns.
MOST_UNKNOWNS = 2000
# That covariance takes a dense factor of M, with at most this many entries.
_MOST_ENTRIES = 1e8
# K is held, and factored, up to this many entries or columns. A larger one is only multiplied by Uᵀ, which costs half
# the digits.
_MOST_HELD, _FEW = 2e7, 8
# The relative residual of the solves for K, in general and where the model's Jacobian suffers little cancellation.
_TOLERANCE, _MILD_TOLERANCE = 1e-10, 1e-6
# That of the solve for a sample, and the ‖M(z − z*)‖² that suffices for one, in variances of the noise.
_SAMPLE_TOLERANCE, _SAMPLE_ERROR = 1e-7, 1e-3
# So many samples give a deviation with a median error of 7%.
_SAMPLES = 48
# Each seed has so many probes to itself.
_SEED_STRIDE = 2**32


class Columns(NamedTuple):
    """What the solves for K give."""

    #: R with RᵀR = KᵀK, or None if a solve was not finished.
    factor: np.ndarray | None
    #: Z, where the covariance of x is exact.
    sensitivities: np.ndarray | None
    #: The part of KᵀK from the imaginary parts of real data, if they count as data.
    imaginary: np.ndarray | None = None


class Uncertainty:
    """Takes what it needs of the user's model at once, and does each solve on first use, which is collective.

    `point` is the solution of the last `stage`. The `estimate` has found its y at `found`, and `widened` adds the bias.
    """

    def __init__(
        self, stage: Stage, point: Point, estimate: Stage, found: Point, widened: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        loop, problem, self._count, reduced = stage.loop, stage.loop.problem, len(point.y), estimate.loop.reduced
        self._free, self._observations = reduced.moving(found).nonzero()[0], problem.observations
        self._held, self._make_solver = list(found.held), spare_solver(stage.plan, loop.evaluator, stage.backend)
        linearized = loop.evaluator.linearized(point.y, point.lam, point.x, moves=len(self._free) > 0)
        self._system, self._slopes, self._squares, self._known_variance = linearized
        self._x, self._box, self._is_absolute = point.x, problem.x_bounds, problem.absolute_weights
        self._y, self._prior, self._invariances = point.y, reduced.problem.prior, problem.model.invariances
        self._gauge = np.empty((0, self._count)) if problem.gauge is None else problem.gauge
        criterion, self._probes, self._widened = reduced.criterion, len(found.probes), widened
        self._negligible_step = reduced.problem.negligible_step
        self._is_objective, self._tolerance = criterion.is_objective, _TOLERANCE
        self._known = criterion.covariance(found) if found.expansion and len(self._free) else None
        self._own_variance = criterion.residual_variance(found) if found.probes else math.nan
        self._own_trace = 0.0
        if found.probes and found.score and stage is estimate and (measures := criterion.measures(found)):
            self._own_trace = measures.nullity - found.score.slopes[:, -1].mean()
        if problem.model.guarantees.mild_cancellation:
            self._tolerance = _MILD_TOLERANCE
        self._kept_solver: InnerSolver | None = None
        #: 2 where half of the problem only fits the imaginary parts of real data.
        self.copies = 1 + problem.is_doubled(point.y, point.x)

    @cached_property
    def is_exact(self) -> bool:
        """Whether the variances of x come from a factor, at little cost."""
        return self._system.group.size == 1 and all(_can_be_inverted(part.system) for part in self._system.parts)

    def _solver(self) -> InnerSolver:
        """On several ranks it has PETSc's objects, which end when the group's owner releases it."""
        if (solver := self._kept_solver) is None:
            solver = self._make_solver(self._system)
            solver.load(self._system)
            solver.hold(self._x)
            self._kept_solver = solver
            if self._system.group.size > 1:
                self._system.group.on_release(lambda: setattr(self, "_kept_solver", None))
        return solver

    @cached_property
    def degrees_of_freedom(self) -> float:
        of_y = len(self._free) - len(self._gauge) - self._invariances
        if self.copies > 1 and self._known is None and (imaginary := self._columns.imaginary) is not None:
            # Some parameters only keep the fit real.
            of_y -= np.nan_to_num(np.trace(self._inverse(1.0) @ imaginary))
        return (self._observations - (self._own_trace or self._solver().trace(self._tolerance))) / self.copies - of_y

    @property
    def variance(self) -> float:
        """That of the noise, s²."""
        if self._is_absolute:
            return self._known_variance
        if not math.isnan(self._own_variance):
            return self.copies * self._own_variance
        return self._squares / self.degrees_of_freedom if self.degrees_of_freedom >= 0.5 else math.nan

    @cached_property
    def _columns(self) -> Columns:
        """Costs a solve for each free parameter."""
        system, free, group, U = self._system, self._free, self._system.group, self._slopes()
        Z = np.zeros((system.columns, self._count)) if self.is_exact else None
        is_held, is_solved, kept = len(free) <= _FEW or len(free) * system.shape[0] <= _MOST_HELD, True, []
        for parameters, u, _ in terms_of_slopes(system, U, free):
            z, columns, _, unfinished = self._solver().project(u, None, None, self._tolerance)
            is_solved = is_solved and not unfinished
            kept += list(columns if is_held else group.sum(U.T @ columns[:, : u.shape[1]].T)[free].T)
            if Z is not None:
                Z[:, parameters] = z.T
        if not (kept and is_solved):
            return Columns(None, Z)
        if not is_held:
            return Columns(_root(np.array(kept)), Z)
        odd = np.array(kept)[:, 1 : system.A.rows : 2] if self.copies > 1 else None
        return Columns(triangle(group, kept), Z, None if odd is None else group.sum(odd @ odd.T))

    @cached_property
    def y_cov(self) -> np.ndarray:
        y_cov = np.zeros((self._count, self._count)) if self._known is None else self.copies * self._known
        free = self._free
        if self._known is None and len(free):
            y_cov[np.ix_(free, free)] = self._from_columns()
            y_cov = self._widened(y_cov)
        # The steps may have ended this far from the minimum.
        y_cov[free, free] += self._negligible_step**2
        y_cov[self._held, self._held] = math.inf
        return y_cov

    def _from_columns(self) -> np.ndarray | float:
        if self._columns.factor is None or math.isnan(variance := self.variance):
            return math.nan
        # Under a likelihood the prior is not weighed against the misfit, and probes add their noise.
        inverse = self._inverse(1.0 if self._is_objective else math.sqrt(variance))
        if (imaginary := self._columns.imaginary) is not None:
            inverse = inverse - inverse @ imaginary @ inverse
        return (1 + 1 / (self._probes or math.inf)) * variance * inverse

    def _inverse(self, unit: float) -> np.ndarray:
        """That of KᵀK with the gauge and the prior, whose rows are multiplied by `unit`."""
        assert self._columns.factor is not None
        rows = np.vstack([self._gauge, *([] if self._prior is None else [self._prior._root(self._y)])])
        return inverse_gram(np.vstack([self._columns.factor, unit * rows[:, self._free]]), self._invariances)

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

    @property
    def _finite_y_cov(self) -> np.ndarray:
        """With a parameter that is held at a limit taken as known."""
        finite = self.y_cov.copy()
        finite[self._held, self._held] = 0.0
        return finite

    def x_variances(self) -> np.ndarray:
        if not self.is_exact or (Z := self._columns.sensitivities) is None:
            squares = sum(np.sum(block**2, axis=0) for block in self._errors(_SAMPLES, 0, np.sign))
            return np.asarray(squares) / _SAMPLES
        (roots, undetermined), variances = self._inverse_roots, np.sum((Z @ self._finite_y_cov) * Z, axis=1)
        for root, places in roots:
            variances[places] += self.variance * (root * root).sum(axis=1)
        return np.where(undetermined, math.inf, variances)

    def x_covariance(self) -> np.ndarray | None:
        if not self.is_exact or len(self._x) > MOST_UNKNOWNS or (Z := self._columns.sensitivities) is None:
            return None
        (roots, undetermined), covariance = self._inverse_roots, Z @ self._finite_y_cov @ Z.T
        for root, places in roots:
            covariance[places[:, :, None], places[:, None, :]] += self.variance * _dense(root @ root.T)
        covariance[undetermined] = covariance[:, undetermined] = math.nan
        covariance[undetermined, undetermined] = math.inf
        return covariance

    def samples(self, count: int, seed: int) -> np.ndarray:
        """A block of them, within any bounds on x."""
        drawn = self._x + np.concatenate([*self._errors(count, seed, np.asarray)])
        return drawn if self._box is None else np.clip(drawn, *self._box)

    def _errors(self, count: int, seed: int, shaped: Callable[[np.ndarray], np.ndarray]) -> Iterator[np.ndarray]:
        """Blocks of samples less x. `shaped` makes their draws from normal ones, and keeps the variance."""
        system, y_cov, deviation = self._system, self._finite_y_cov, math.sqrt(self.variance)
        if not (np.isfinite(y_cov).all() and math.isfinite(deviation)):
            yield np.full((count, system.columns), math.nan)
            return
        root, U, width = system.group.broadcast(_root(y_cov)), self._slopes(), block_width(system)
        for start in range(0, count, width):
            numbers = [2 * ((seed + 1) * _SEED_STRIDE + k) for k in range(start, min(start + width, count))]
            right = deviation * shaped(np.array([system.probe(number) for number in numbers]))
            if self.copies > 1:
                right[:, 1 : system.A.rows : 2] = 0.0
            if len(self._free):
                moves = shaped(np.array([probe(Group(), self._count, number + 1) for number in numbers])) @ root
                right[:, : system.A.rows] -= (U @ moves.T).T
            errors = np.full(len(right), _SAMPLE_ERROR * deviation**2)
            z, _, _, unfinished = self._solver().approximate(right, None, _SAMPLE_TOLERANCE, errors)
            yield z * math.nan if unfinished else z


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
