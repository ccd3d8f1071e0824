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

import numpy as np

from parvarpro.inner.backends import make_backend
from parvarpro.inner.bounds.active_set import exact_start
from parvarpro.inner.bounds.faces import DirectFace, FaceSystem, IterativeFace
from parvarpro.inner.bounds.splitting import SWEEPS, condition_of, split_iterates
from parvarpro.inner.direct import DirectSolver
from parvarpro.inner.iterative import AMPLE_ITERATIONS
from parvarpro.inner.resolvents import resolvent_of
from parvarpro.inner.solver import NEAR_FLOOR, InnerSolver, Projection, Solution
from parvarpro.inner.tiny import TinySystem
from parvarpro.operators.base import Operator
from parvarpro.operators.stack import System
from parvarpro.operators.structure import Apply
from parvarpro.parallel.group import Group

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


class BoundedSolver(InnerSolver):
    """`unbounded` holds M. The solves for the Jacobian are on the face of the latest x, or of the one to `hold`.

    `limit` counts the iterations of a whole solve, and at least one for each round. With `may_split`, the splitting
    goes first wherever the operator offers what that needs.
    """

    def __init__(
        self,
        unbounded: InnerSolver,
        face: DirectFace | IterativeFace,
        box: tuple[np.ndarray, np.ndarray],
        limit: int,
        may_split: bool,
    ) -> None:
        self._unbounded, self._face, self._limit = unbounded, face, limit
        self._lower, self._upper = box
        self.is_direct, self._may_split = unbounded.is_direct, may_split and not unbounded.is_direct
        self._free = np.empty(0, bool)
        self._restricted: np.ndarray | None = None

    @property
    def unbounded(self) -> InnerSolver:
        return self._unbounded

    @property
    def tiny(self) -> TinySystem | None:
        tiny = self._unbounded.tiny
        return tiny if tiny is not None and self._free.all() else None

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

    def _split(self, best: Solution, data: np.ndarray, tolerance: float) -> tuple[Solution, int]:
        """The best x of the splitting, for as long as that gains, and its sweeps. Newton's rounds go on from there."""
        if best.ratio < tolerance or not self._may_split or (resolvent := resolvent_of(self.system)) is None:
            return best, 0
        group, box = self.system.group, (self._lower, self._upper)
        right, gradient = (self._times(each, adjoint=True) for each in (self.system.padded(data), -best.residual))
        sweeps, halved_at, goal, data_norm = 0, 0, best.ratio / 2, group.norm(data)
        for x in split_iterates(group, resolvent, right, box, best.x, gradient):
            found, sweeps = self._measured(x, self._residual(x, data))[0], sweeps + SWEEPS
            if found.ratio < best.ratio or found.residual_norm < best.residual_norm:
                best = found
            if best.ratio < goal:
                halved_at, goal = sweeps, best.ratio / 2
            has_stalled = sweeps - halved_at > _PATIENCE * (SWEEPS + condition_of(resolvent))
            is_done = best.ratio < max(tolerance, NEAR_FLOOR * self.rounding_floor(best, data_norm))
            if group.broadcast(is_done or has_stalled or sweeps + SWEEPS > self._limit):
                break
        return best, sweeps

    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        if (tiny := self._unbounded.tiny) is not None:
            # A small fit's x mostly meets no bound.
            self.hold((unbounded := tiny.solve(data)).x)
            if self._free.all():
                return unbounded
        group, is_settled = self.system.group, False
        x = self.feasible(np.zeros(self.system.columns) if start is None else start)
        if isinstance(self._unbounded, DirectSolver):
            x, is_settled = exact_start(self._unbounded, data, x, (self._lower, self._upper), start is not None)
        data_norm, (best, pull) = group.norm(data), self._measured(x, self._residual(x, data))
        best, iterations = self._split(best, data, tolerance)
        if iterations:
            best, pull = self._measured(best.x, best.residual)
        spent, stalls = iterations, 0
        enough = 0.0 if self.is_direct else _PROPORTION * tolerance * self.norm
        while True:
            self.hold(best.x)
            length, whole = group.norm(pull * self._free), best.ratio * self.norm
            is_near_floor = best.ratio < NEAR_FLOOR * self.rounding_floor(best, data_norm)
            is_exact = self.is_direct and is_settled and is_near_floor
            if best.ratio < tolerance or not best.ratio or (is_exact and not group.max_norm(pull[~self._free])):
                status = "converged"
            elif stalls >= _MOST_STALLS:
                status = "breakdown" if not is_near_floor else "converged" if self.is_direct else "stagnated"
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
            is_futile = x is before.x or (is_settled and group.norm(pull * self._free) > max(length / 2, 2 * goal))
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
        return start.x, start.residual, self.is_direct

    def _first_bound(self, x: np.ndarray, step: np.ndarray) -> float:
        """The share of the step at which an entry first arrives at a bound, rounded up."""
        room = np.where(step > 0, self._upper, self._lower) - x
        shares = np.divide(room, step, out=np.full(len(x), math.inf), where=(step != 0) & (room != 0))
        return -self.system.group.max(-shares.min(initial=math.inf)) * _ROUNDED_UP

    def project(self, u: np.ndarray, w: np.ndarray | None, start: np.ndarray | None, tolerance: float) -> Projection:
        w, start = (None if each is None else each * self._free for each in (w, start))
        return self._on_face().project(u, w, start, tolerance)

    def operator(self) -> Operator:
        return FaceSystem(self.system, self._unbounded.operator(), self._free, counts=False)

    def preconditioner(self) -> Apply | None:
        on_face, free = self._on_face().preconditioner(), self._free
        return None if on_face is None else lambda v: on_face(v * free)

    def fitted_freedom(self, tolerance: float) -> float:
        return self._on_face().fitted_freedom(tolerance)

    def condition(self) -> float:
        return self._unbounded.condition()

    def column_spread(self) -> float:
        return self._unbounded.column_spread()


def bounded(
    solver: InnerSolver,
    box: tuple[np.ndarray, np.ndarray] | None,
    group: Group,
    backend: str,
    method: str = "lsqr",
    limit: int = AMPLE_ITERATIONS,
    may_split: bool = False,
) -> InnerSolver:
    """The solver within this box, if there is one. The further arguments serve an iterative one."""
    if box is None:
        return solver
    face = DirectFace() if solver.is_direct else IterativeFace(make_backend(backend, group), method, "none", limit)
    return BoundedSolver(solver, face, box, limit, may_split)
