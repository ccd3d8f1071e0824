"""min ‖Mx − d‖ for lower ≤ x ≤ upper, by Newton steps on the faces of that box.

With ρ = d − Mx, the projected gradient is Mᵀρ without the entries that press x against a bound. The ratio test applies
to it. Each round solves for the free entries, roughly unless the solver is direct, and then halves the step until its
projection onto the box lowers ‖ρ‖: Moré and Toraldo (1991), "On the solution of large quadratic programming problems
with bound constraints". Entries leave their bounds only once they hold most of the projected gradient, which keeps the
face from flickering: Dostál (1997), "Box constrained quadratic programming with proportioning and projections".

On the last face the problem is the old one in the free columns, and so is its Jacobian in y: Sima and Van Huffel
(2007), "Separable nonlinear least squares fitting with linear bound constraints".
"""

import math
from typing import NamedTuple

import numpy as np

from parvarpro.inner.bounds.active_set import exact_start
from parvarpro.inner.bounds.faces import DirectFace, FaceSystem, IterativeFace
from parvarpro.inner.bounds.splitting import SWEEPS, condition_of, split_iterates
from parvarpro.inner.direct import DirectSolver
from parvarpro.inner.resolvents import resolvent_of
from parvarpro.inner.solver import NEAR_FLOOR, InnerSolver, Projection, Solution
from parvarpro.linalg.base import Operator
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply

# A round reduces its gradient by this factor while the face changes, and by the second once it has stayed.
_REDUCTION, _SETTLED_REDUCTION = 0.3, 0.03
# Entries leave their bounds when the free ones hold less than this share of the projected gradient.
_PROPORTION = 0.5
# A step must gain this share of what its slope promises.
_LEAST_GAIN = 1e-4
# A smaller share of a step is rounding; and by this factor a step that is to reach a bound passes it for sure.
_LEAST_SHARE, _ROUNDED_UP = 1e-20, 1 + 1e-12
# The splitting is left when its ratio has not halved in this many times κ₂(M) sweeps, ten times what that should take.
_PATIENCE = 3
# Rounds that gain nothing, after which a solve is given up.
_MOST_STALLS = 3


class _Start(NamedTuple):
    """Where Newton's rounds begin."""

    x: np.ndarray
    iterations: int = 0
    #: Whether x is the minimizer on its face.
    is_settled: bool = False


class BoundedSolver(InnerSolver):
    """Wraps any solver. The solves for the Jacobian are on the face of the latest x, or of one to `hold`.

    `limit` counts the iterations of a whole solve, and at least one for each round.
    """

    def __init__(
        self, unbounded: InnerSolver, face: DirectFace | IterativeFace, box: tuple[np.ndarray, np.ndarray], limit: int
    ) -> None:
        self._unbounded, self._face, self._limit = unbounded, face, limit
        (self._lower, self._upper), self.at_rounding = box, unbounded.at_rounding
        self._free = np.empty(0, bool)
        self._restricted: np.ndarray | None = None

    @property
    def unbounded(self) -> InnerSolver:
        return self._unbounded

    def attained(self, tolerance: float) -> float:
        return self._unbounded.attained(tolerance)

    def _first(self, data: np.ndarray, x: np.ndarray, is_warm: bool, tolerance: float) -> _Start:
        """The start of the rounds, from a feasible x."""
        return _Start(x)

    def _is_minimum_on_face(self, has_settled: bool) -> bool:
        """Whether an x near the rounding floor is final on its face, given that the last round met no bound."""
        return False

    def load(self, system: System) -> None:
        self._unbounded.load(system)
        self.system, self.norm, self._restricted = system, self._unbounded.norm, None

    def feasible(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self._lower, self._upper)

    def hold(self, x: np.ndarray) -> None:
        self._free = (x > self._lower) & (x < self._upper)

    def _on_face(self) -> DirectFace | IterativeFace:
        if self._restricted is None or self.system.group.any(not np.array_equal(self._free, self._restricted)):
            self._face.restrict(self._unbounded, self._free)
            self._restricted = self._free
        return self._face

    def _times(self, x: np.ndarray, adjoint: bool = False) -> np.ndarray:
        M = self._unbounded.operator()
        self.system.products += M is not self.system
        return M.adjoint_times(x) if adjoint else M @ x

    def _measured(self, x: np.ndarray, residual: np.ndarray) -> tuple[Solution, np.ndarray]:
        """x with its ratio, and the projected gradient over ‖ρ‖, pointing downhill."""
        size = self.system.group.norm(residual)
        pull = self._times(residual / (size or 1.0), adjoint=True)
        pull *= ((x > self._lower) | (pull > 0)) & ((x < self._upper) | (pull < 0))
        return Solution(x, residual, size, self.system.group.norm(pull) / (self.norm or 1.0)), pull

    def measure(self, x: np.ndarray, residual: np.ndarray) -> Solution:
        self.hold(x)
        return self._measured(x, residual)[0]

    def _residual(self, x: np.ndarray, data: np.ndarray) -> np.ndarray:
        residual = self._times(-x)
        residual[: len(data)] += data
        return residual

    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        group, x = self.system.group, self.feasible(np.zeros(self.system.columns) if start is None else start)
        x, iterations, is_settled = self._first(data, x, start is not None, tolerance)
        data_norm, (best, pull) = group.norm(data), self._measured(x, self._residual(x, data))
        spent, stalls, is_stuck = iterations, 0, False
        enough = _PROPORTION * tolerance * self.norm
        while True:
            self.hold(best.x)
            length, whole = group.norm(pull * self._free), best.ratio * self.norm
            is_near_floor = best.ratio < NEAR_FLOOR * self.rounding_floor(best, data_norm)
            is_exact = is_near_floor and self._is_minimum_on_face(is_settled or is_stuck)
            if best.ratio < tolerance or not best.ratio or (is_exact and not group.max_norm(pull[~self._free])):
                status = "converged"
            elif stalls >= _MOST_STALLS:
                status = self.at_rounding if is_near_floor else "breakdown"
            else:
                status = "max_iterations" if spent >= self._limit else ""
            if status:
                best.iterations, best.status = iterations, status
                return best
            if is_exact or length < _PROPORTION * whole:
                self._free, length, is_settled = self._free | (pull != 0), whole, False
            goal = max(length * (_SETTLED_REDUCTION if is_settled else _REDUCTION), enough)
            step, taken, _ = self._on_face().correction(best, goal, self._limit - spent)
            iterations, spent, before = iterations + taken, spent + max(taken, 1), best
            x, residual, is_settled = self._searched(best, step)
            best, pull = self._measured(x, residual)
            is_stuck = x is before.x
            is_futile = is_stuck or (is_settled and group.norm(pull * self._free) > max(length / 2, 2 * goal))
            has_halved = best.ratio < before.ratio / 2 or best.residual_norm < before.residual_norm / 2
            stalls += (is_futile or is_near_floor) and not has_halved

    def _searched(self, start: Solution, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """The next x, its residual, and whether the whole step has stayed within the box."""
        group, share, first_bound = self.system.group, 1.0, math.nan
        while share > _LEAST_SHARE:
            unclipped = start.x + share * step
            x = self.feasible(unclipped)
            image = self._times(x - start.x) / start.residual_norm
            slope, curvature, clipped = group.sum(
                [image @ start.residual / start.residual_norm, image @ image, np.count_nonzero(x != unclipped)]
            )
            if group.broadcast(slope - curvature / 2 > _LEAST_GAIN * slope > 0):
                return x, start.residual - start.residual_norm * image, share == 1 and not clipped
            if not clipped:
                break
            if math.isnan(first_bound):
                first_bound = self._first_bound(start.x, step)
            # Halving alone could creep up to a bound for ever.
            share = first_bound if share / 2 < first_bound < share else share / 2
        return start.x, start.residual, False

    def _first_bound(self, x: np.ndarray, step: np.ndarray) -> float:
        """The share of the step at which an entry first arrives at a bound, rounded up."""
        room = np.where(step > 0, self._upper, self._lower) - x
        shares = np.divide(room, step, out=np.full(len(x), math.inf), where=(step != 0) & (room != 0))
        return -self.system.group.max(-shares.min(initial=math.inf)) * _ROUNDED_UP

    def project(self, u: np.ndarray, w: np.ndarray | None, starts: np.ndarray | None, tolerance: float) -> Projection:
        w, starts = (None if each is None else each * self._free for each in (w, starts))
        return self._on_face().project(u, w, starts, tolerance)

    def operator(self) -> Operator:
        return FaceSystem(self.system, self._unbounded.operator(), self._free, counts=False)

    def preconditioner(self) -> Apply | None:
        on_face, free = self._on_face().preconditioner(), self._free
        return None if on_face is None else lambda v: on_face(v * free)

    def trace(self, tolerance: float) -> float:
        return self._on_face().trace(tolerance)

    def condition(self) -> float:
        return self._unbounded.condition()


class SplittingFirst(BoundedSolver):
    """Starts from the best x of a splitting, wherever the operator offers what that needs."""

    def _first(self, data: np.ndarray, x: np.ndarray, is_warm: bool, tolerance: float) -> _Start:
        if (resolvent := resolvent_of(self.system)) is None:
            return _Start(x)
        group, best = self.system.group, self._measured(x, self._residual(x, data))[0]
        if best.ratio < tolerance:
            return _Start(x)
        right, gradient = (self._times(each, adjoint=True) for each in (self.system.padded(data), -best.residual))
        sweeps, halved_at, goal, data_norm = 0, 0, best.ratio / 2, group.norm(data)
        for z in split_iterates(group, resolvent, right, (self._lower, self._upper), x, gradient):
            found, sweeps = self._measured(z, self._residual(z, data))[0], sweeps + SWEEPS
            if found.ratio < best.ratio or found.residual_norm < best.residual_norm:
                best = found
            if best.ratio < goal:
                halved_at, goal = sweeps, best.ratio / 2
            has_stalled = sweeps - halved_at > _PATIENCE * (SWEEPS + condition_of(resolvent))
            is_done = best.ratio < max(tolerance, NEAR_FLOOR * self.rounding_floor(best, data_norm))
            if group.broadcast(is_done or has_stalled or sweeps + SWEEPS > self._limit):
                break
        return _Start(best.x, sweeps)


class ActiveSetFirst(BoundedSolver):
    """Wraps a direct solver, and starts from the minimizer that an active-set method finds."""

    _unbounded: DirectSolver

    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        # A small fit's x mostly meets no bound.
        self.hold((unbounded := self._unbounded.solve(data, None, tolerance)).x)
        return super().solve(data, start, tolerance) if self._is_held else unbounded

    @property
    def _is_held(self) -> bool:
        return self.system.group.any(not self._free.all())

    def _first(self, data: np.ndarray, x: np.ndarray, is_warm: bool, tolerance: float) -> _Start:
        x, is_exact = exact_start(self._unbounded, data, x, (self._lower, self._upper), is_warm)
        return _Start(x, is_settled=is_exact)

    def _is_minimum_on_face(self, has_settled: bool) -> bool:
        return has_settled

    def project(self, u: np.ndarray, w: np.ndarray | None, starts: np.ndarray | None, tolerance: float) -> Projection:
        return (super().project if self._is_held else self._unbounded.project)(u, w, starts, tolerance)
