"""Kaufman's Gauss-Newton step from one solve, whatever the number of parameters.

With U = ∂(A(y)x)/∂y his Jacobian is P⊥[U; 0], so his step is the δy of

    min over (δx, δy) of ‖M δx + [U; 0] δy − ρ‖² + the prior's and the gauge's terms + μ‖D δy‖².

δx also mends what the inner solve left undone, so an inexact x shows in δy only through the terms that Gauss-Newton
leaves out, and x + δx starts the next inner solve. The gradient −Uᵀρ is exact at an exact x, so the fixed points are
the paper's. See Ruhe and Wedin (1980), "Algorithms for separable nonlinear least squares problems", and van Leeuwen,
Maretzke and Batenburg (2018), "Automatic alignment for three-dimensional tomographic reconstruction".

Bounds on y drop columns, as the primal-dual active-set method chooses them: Hintermüller, Ito and Kunisch (2002), "The
primal-dual active set strategy as a semismooth Newton method".
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import ModelError
from parvarpro.inner.bordered import Border, BorderedSolver, Correction
from parvarpro.linalg.slopes import column_lengths
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.jacobian import LONGEST_COLUMN
from parvarpro.outer.linearizations.base import Expansion, Linearization
from parvarpro.outer.linearizations.columns import Columns
from parvarpro.outer.local_model import DEPENDENT, INVOLVED, Box, LocalModel
from parvarpro.outer.trust_region import Damped, within_radius
from parvarpro.parallel.group import Group
from parvarpro.parallel.noise import probe
from parvarpro.problem.parameters import format_vector

#: From this many parameters on it pays. Its steps cost about three solves, and are more than with the full Jacobian.
MANY_PARAMETERS = 8
# Solves for one step: with other active bounds, and with other dampings. The best so far then has to do.
_MOST_ACTIVE_SETS, _MOST_DAMPINGS = 8, 3
# A step may overshoot the radius by this factor, since the radius is itself a guess.
_OVERSHOOT = 1.2
# The search for dependent parameters: its solves, the reduction of each, and the error in δy that ends it. A null
# vector leaves a smaller one once in a thousand.
_MOST_PROBINGS, _PROBING_REDUCTION, _RECOVERED = 4, 1e-4, 1e-3


class _Proposal(NamedTuple):
    """A step δy and its δx. The model changes by ½ curvature − slope."""

    dy: np.ndarray
    dx: np.ndarray
    slope: float
    curvature: float
    #: The model's gradient in y at the step's end.
    gradient: np.ndarray

    @property
    def decrease(self) -> float:
        return self.slope - self.curvature / 2

    def times(self, share: float) -> "_Proposal":
        return _Proposal(share * self.dy, share * self.dx, share * self.slope, share**2 * self.curvature, self.gradient)


@dataclass(eq=False)
class JointModel(LocalModel):
    """Solves when it is asked for a step, and remembers the answers.

    Besides the data's, it has the terms ½‖root · s + pull‖² and ½‖rows · s + values‖².
    """

    evaluator: Evaluator
    solver: BorderedSolver
    fit: Fit
    U: Any
    #: The lengths of U's columns; zero for those that do not count.
    lengths: np.ndarray
    idle: np.ndarray
    tolerance: float
    root: np.ndarray
    pull: np.ndarray
    rows: sp.csr_array
    values: np.ndarray
    _solved: dict[bytes, _Proposal] = field(default_factory=dict, init=False)
    _proposed: dict[bytes, _Proposal] = field(default_factory=dict, init=False)

    @property
    def _group(self) -> Group:
        return self.fit.system.group

    @cached_property
    def _border(self) -> Border:
        return Border(self.U, self.root, self.rows, self.column_norms)

    @cached_property
    def _below(self) -> np.ndarray:
        return np.concatenate([self.pull, self.values])

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._gradient_at(self.fit.solution.residual, self._below)

    def _gradient_at(self, residual: np.ndarray, below: np.ndarray) -> np.ndarray:
        slopes = self._group.sum(self.U.T @ residual[: self.U.shape[0]]) * (self.lengths > 0)
        return self._group.broadcast(self._border.adjoint_below(below) - slopes)

    @cached_property
    def column_norms(self) -> np.ndarray:
        norms = np.hypot(self.lengths, self.root)
        return np.hypot(norms, column_lengths(Group(), self.rows)) if self.rows.shape[0] else norms

    def with_diagonal(self, gradient: np.ndarray, curvature: np.ndarray) -> "JointModel":
        root = np.sqrt(self.root**2 + curvature)
        pull = np.divide(self.root * self.pull + gradient, root, out=np.zeros_like(root), where=root > 0)
        return replace(self, root=root, pull=pull, idle=self.idle & (root == 0))

    def with_rows(self, rows: Any, values: np.ndarray) -> "JointModel":
        idle, rows = self.idle & (column_lengths(Group(), rows) == 0), sp.vstack([self.rows, sp.csr_array(rows)], "csr")
        return replace(self, rows=sp.csr_array(rows), values=np.append(self.values, values), idle=idle)

    def stored(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance}

    def decrease(self, step: np.ndarray) -> float:
        return self._proposed[step.tobytes()].decrease

    def image_norm(self, step: np.ndarray) -> float:
        # The first of these also holds the mending of x, and the second what x can make up for.
        unprojected = math.hypot(self._group.norm(self.U @ step), *self._border.below(step))
        return self._group.broadcast(min(math.sqrt(self._proposed[step.tobytes()].curvature), unprojected))

    def start(self, step: np.ndarray) -> np.ndarray | None:
        known = self._proposed.get(step.tobytes())
        return None if known is None else self.fit.solution.x + known.dx

    def step(self, room: Box, radius: float = math.inf, scales: np.ndarray | None = None) -> np.ndarray:
        scales = self.column_norms if scales is None else scales
        before: tuple[float, float] | None = None

        def damped(damping: float) -> Damped[_Proposal]:
            """The rate is a secant's. The first is that of a single eigenvalue."""
            nonlocal before
            proposal = self._within(room, math.sqrt(damping) * scales)
            length = math.hypot(*(scales * proposal.dy))
            rate = proposal.curvature / length if length else 0.0
            if before is not None and before[1] > length > 0:
                rate = (damping - before[0]) / (1 / length - 1 / before[1])
            before = damping, length
            return Damped(proposal, length, rate)

        proposal = within_radius(damped, radius, _OVERSHOOT, _MOST_DAMPINGS)[0]
        if (length := math.hypot(*(scales * proposal.dy))) > _OVERSHOOT * radius:
            proposal = proposal.times(radius / length)
        self._proposed[proposal.dy.tobytes()] = proposal
        return proposal.dy

    def _within(self, room: Box, damping: np.ndarray) -> _Proposal:
        """The best step in the box, with the further term ½‖damping · s‖²."""
        (lower, upper), gradient = room, self.gradient
        is_fixed = (lower == upper) | (self.column_norms == 0)
        at_lower, at_upper = (lower == 0) & (gradient > 0), (upper == 0) & (gradient < 0)
        candidates = []
        for _ in range(_MOST_ACTIVE_SETS):
            held = np.select([is_fixed, at_lower, at_upper], [0.0, lower, upper], math.nan)
            proposal = self._solution(held, damping)
            push = proposal.gradient + damping**2 * proposal.dy
            next_lower = (proposal.dy < lower) | (at_lower & (push > 0))
            next_upper = (proposal.dy > upper) | (at_upper & (push < 0))
            if not np.any(~is_fixed & ((next_lower != at_lower) | (next_upper != at_upper))):
                return proposal
            at_lower, at_upper = next_lower, next_upper
            candidates.append(_cut_short(proposal, room))
        return max([*candidates, self._steepest(room, damping)], key=lambda each: each.decrease)

    def _solution(self, held: np.ndarray, damping: np.ndarray) -> _Proposal:
        """The best step whose entries are those of `held`, except where that is NaN."""
        if (key := held.tobytes() + damping.tobytes()) not in self._solved:
            is_free, known = np.isnan(held), np.nan_to_num(held)
            diagonal = np.hypot(self.root, damping)
            pull = np.divide(self.root * self.pull, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
            lengths = np.where(is_free, np.hypot(self.column_norms, damping), math.inf)
            residual = self.fit.solution.residual.copy()
            if known.any():
                residual[: self.U.shape[0]] -= self.U @ known
            below = -np.concatenate([pull * is_free, self.values + self.rows @ known])
            found = self._correction(Border(self.U, diagonal, self.rows, lengths), residual, below, self.tolerance)
            self._solved[key] = self._measured(found.dx, np.where(is_free, found.dy, known))
        return self._solved[key]

    def _correction(self, border: Border, residual: np.ndarray, below: np.ndarray, reduction: float) -> Correction:
        self.evaluator.return_to(self.fit)
        found = self.solver.solve(border, residual, below, reduction)
        self.evaluator.work.jacobian_iterations += found.iterations
        self.evaluator.unfinished_solves += not found.converged
        if self._group.any(not (np.isfinite(found.dy).all() and np.isfinite(found.dx).all())):
            raise ModelError(f"the step from y = {format_vector(self.fit.y)} contains inf or NaN")
        return found

    def _measured(self, dx: np.ndarray, dy: np.ndarray) -> _Proposal:
        self.evaluator.return_to(self.fit)
        group, residual = self._group, self.fit.solution.residual
        image, below = self.solver.image(self._border, dx, dy), self._border.below(dy)
        terms = group.dot(image, residual) - below @ self._below, group.dot(image, image) + below @ below
        slope, curvature = group.broadcast(terms)
        return _Proposal(dy, dx, slope, curvature, self._gradient_at(residual - image, self._below + below))

    def _steepest(self, room: Box, damping: np.ndarray) -> _Proposal:
        """A step against the projected gradient, which vanishes only at a stationary point."""
        squares = np.where(self.column_norms > 0, self.column_norms**2 + damping**2, math.inf)
        proposal = self._measured(np.zeros(self.fit.system.columns), np.clip(-self.gradient / squares, *room))
        return proposal.times(min(max(proposal.slope, 0.0) / proposal.curvature, 1.0) if proposal.curvature else 0.0)

    def dependent(self, judged: np.ndarray, allowed: int = 0) -> np.ndarray:
        """Tries to recover a random δy from its image. What cannot be recovered is a null vector, of any number."""
        found, norms = np.zeros(len(judged), bool), np.where(judged, self.column_norms, math.inf)
        if allowed or np.all(self.root[judged] > DEPENDENT * norms[judged]):
            return found
        border = self._border._replace(lengths=norms)
        dx, dy = np.zeros(self.fit.system.columns), probe(Group(), len(judged)) / norms
        self.evaluator.return_to(self.fit)
        image = self.solver.image(border, dx, dy)
        for _ in range(_MOST_PROBINGS):
            recovered = self._correction(border, image, border.below(dy), _PROBING_REDUCTION)
            dx, dy = dx - recovered.dx, dy - recovered.dy
            if (left := math.hypot(*(dy * self.column_norms))) < _RECOVERED:
                break
            image = self.solver.image(border, dx, dy)
            if self._group.broadcast(math.hypot(self._group.norm(image), *border.below(dy)) < DEPENDENT * left):
                shares = np.abs(dy * self.column_norms)
                return shares > INVOLVED * shares.max()
        return found


def _cut_short(proposal: _Proposal, room: Box) -> _Proposal:
    """The step, as far as the first bound."""
    clipped = np.clip(proposal.dy, *room)
    shares = np.divide(clipped, proposal.dy, out=np.ones_like(clipped), where=proposal.dy != 0)
    shortened = proposal.times(float(shares.min(initial=1.0)))
    return shortened._replace(dy=np.clip(shortened.dy, *room))


class Joint(Linearization):
    """One Krylov solve for each step, to a relative residual of at most `loosest`."""

    # The outer iteration is linear, and gains less than this factor a step anyway.
    sufficient_tolerance = 3e-2

    def __init__(self, evaluator: Evaluator, solver: BorderedSolver, loosest: float) -> None:
        super().__init__(evaluator)
        self._solver, self._loosest, self._columns = solver, loosest, Columns(evaluator)

    def is_thorough(self, is_tightened: bool) -> bool:
        return is_tightened or self._solver.eliminates

    def thorough(self, free: np.ndarray) -> Linearization:
        """A few columns are worth their solves: where terms merge, M is too near singular for one solve to tell."""
        return self._columns if np.count_nonzero(free) < MANY_PARAMETERS else self

    def expand(self, fit: Fit, free: np.ndarray, starts: tuple[np.ndarray, ...], tolerance: float) -> Expansion:
        count, group = len(free), self.problem.group
        if not free.any():
            return self._columns.expand(fit, free, starts, tolerance)
        U = fit.weighted(self.problem.model.sensitivity(fit.y, fit.solution.x))
        self.problem.model.slope_products += 1
        lengths = column_lengths(group, U)
        if not np.all(lengths < LONGEST_COLUMN):
            raise ModelError(f"the derivatives at y = {format_vector(fit.y)} give inf or NaN")
        idle = free & ((lengths == 0) | self.is_invisible(lengths, fit.y))
        tolerance = min(tolerance, self._loosest)
        nothing = np.zeros(count), np.zeros(count), sp.csr_array((0, count)), np.empty(0)
        lengths[idle | ~free] = 0.0
        return Expansion(JointModel(self.evaluator, self._solver, fit, U, lengths, idle, tolerance, *nothing))


class FullSpace(Joint):
    """For a method that takes δx as it is, which the Jacobian's columns would not give."""

    def thorough(self, free: np.ndarray) -> Linearization:
        return self
