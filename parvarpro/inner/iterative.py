"""Iterative inner solves, stopped by the test of `parvarpro.inner.ratio_test`.

The backend solves for a correction, from the residual scaled to length one, until its recurrences pass the test. A
fresh residual then decides. Recurrences keep falling after rounding has stopped the true ratio, so a solve whose fresh
ratio fails is restarted from that residual, and has stagnated when a restart gains nothing.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inner.backends.base import Backend
from parvarpro.inner.costs import SMALL_COLUMNS
from parvarpro.inner.energy_test import EnergyTest
from parvarpro.inner.methods import METHODS
from parvarpro.inner.methods.cg import normal_cg
from parvarpro.inner.preconditioners.algebraic import Algebraic
from parvarpro.inner.preconditioners.jacobi import Jacobi
from parvarpro.inner.preconditioners.prior_inverse import prior_inverse
from parvarpro.inner.preconditioners.selection import Preconditioning, choose
from parvarpro.inner.preconditioners.sharpening import Sharpened
from parvarpro.inner.ratio_test import RatioTest
from parvarpro.inner.singular_values import largest_singular_value, smallest_singular_value
from parvarpro.inner.solver import NEAR_FLOOR, ROUNDING, InnerSolver, Projection, Solution
from parvarpro.linalg.base import Operator
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, NearInverse, Preconditioner
from parvarpro.parallel.noise import probe

# The norm and the preconditioner are kept while A has moved by less than this share of its norm. Beyond it, a
# preconditioner that is dear to make says for itself whether it still serves.
_TOLERATED_DRIFT = 0.003
# κ of a small dense matrix comes from its singular values, without those below this share of ‖M‖.
_NUMERICAL_ZERO = 10 * ROUNDING
# Any other κ takes so many steps of LOBPCG; fewer beyond that many columns; and more without a preconditioner.
_EIGEN_STEPS, _FEW_EIGEN_STEPS, _MANY_COLUMNS, _UNPRECONDITIONED_FACTOR = 80, 8, 20_000, 10
# Up to this many columns there is memory for a preconditioner that serves κ alone.
_MOST_COLUMNS_FOR_KAPPA = 2**21
# Recurrences are not followed below this ratio, where they have long left the true residual.
_LEAST_TARGET = 1e-13
# A restart aims this far below the ratio that it starts from, and below the rounding floor.
_RESTART_GAIN = 10
# Below the least target, with ε that many times smaller still, a restart only has to show whether the ratio halves.
_OUT_OF_REACH, _PROBING_GAIN = 100, 4
# Restarts that gain nothing, after which a solve is given up.
_MOST_STALLS = 3
# The factor by which rounding alone may let the residual grow.
_ROUNDING_GROWTH = 1.001
# A residual below this share of the data, whose rounding floor is above that ratio, is rounding itself.
_VANISHED_RESIDUAL, _MEANINGLESS_RATIO = 1e-10, 0.1
#: Iterations that are allowed to solves which the user has not set up, such as those of the diagnostics.
AMPLE_ITERATIONS = 100_000


class IterativeSolver(InnerSolver):
    """`method` is a word of `METHODS`, and `preconditioner` one of `PRECONDITIONERS`, "auto", or the user's own."""

    def __init__(
        self,
        backend: Backend,
        method: str = "lsqr",
        preconditioner: str | Preconditioner = "auto",
        max_iterations: int = AMPLE_ITERATIONS,
        keeps_setup: bool = True,
        precision: float = ROUNDING,
    ) -> None:
        """Unless it `keeps_setup` from one system to the next, "auto" builds no search space."""
        self._backend, self._method, self._limit = backend, METHODS[method], max_iterations
        self.precision = precision
        imposed, for_normal = backend.imposed_words()
        left_out: dict[str, Any] = (
            {"prior": None, "sharpening": Jacobi} if preconditioner == "auto" and not keeps_setup else {}
        )
        self._preconditioning = Preconditioning(imposed or preconditioner, {**backend.preconditioners(), **left_out})
        self._normal_preconditioning = Preconditioning(for_normal, backend.preconditioners()) if for_normal else None
        self._precondition: Apply | None = None
        self._for_normal: Apply | None = None
        self._setup_norm = self._tolerated_drift = 0.0

    def load(self, system: System) -> None:
        drift, setup, group = math.inf, self.setup_system, system.group
        if setup is None:
            self._backend.admit(system)
        elif setup.L is system.L and setup.lam == system.lam:
            drift = group.broadcast(self._drift(system.channel.A, setup.channel.A))
        # By Weyl's inequality this is still a lower bound.
        norm = self._setup_norm - drift
        if drift == math.inf or drift > self._tolerated_drift:
            self.setup_system = None
            if not math.isfinite(norm := largest_singular_value(system)):
                raise ModelError("products with A(y) give inf or NaN")
            if setup is None or setup.L is not system.L or not self._preconditioning.still_serves(system):
                self._set_up(setup := system, norm)
            self.setup_system = setup
        self.system, self.norm = system, norm
        self._backend.load(system, self._precondition, self._for_normal)

    def _drift(self, A: Operator, earlier: Operator) -> float:
        """A bound on their distance. Two products mostly show that it is large, in less time than a subtraction."""
        if type(A) is Matrix and A.group.size == 1 and A.dense() is None:
            v = probe(A.group, A.columns)
            if A.group.norm(A @ v - earlier @ v) > self._tolerated_drift * A.group.norm(v):
                return math.inf
        return A.distance_bound(earlier)

    def _set_up(self, system: System, norm: float) -> None:
        self._setup_norm, self._precondition, self._for_normal = norm, None, None
        self._tolerated_drift = system.group.broadcast(_TOLERATED_DRIFT * min(norm, system.A.norm_bound()))
        self._precondition = self._preconditioning.build(system, norm)
        if self._normal_preconditioning is not None:
            self._for_normal = self._normal_preconditioning.build(system, norm) or np.copy

    def _earlier_space(self) -> NearInverse | None:
        """The search space in use, if it was made at another y."""
        inverse, setup = self._for_normal or self._precondition, self.setup_system
        if not isinstance(inverse, NearInverse) or setup is None:
            return None
        return None if np.array_equal(np.asarray(setup.y), np.asarray(self.system.y)) else inverse

    def _patience(self, right_sides: int, limit: int) -> int:
        """The limit on iterations, or the fewer that prove an earlier search space outworn."""
        return min(space.patience(right_sides), limit) if (space := self._earlier_space()) else limit

    def _renew(self) -> None:
        self.setup_system = None
        self.load(self.system)

    def setup_lams(self) -> list[float]:
        return [] if self.setup_system is None else [self.setup_system.lam, *self._preconditioning.grown_at()]

    def condition(self, thorough: bool = False) -> float:
        """κ₂(M), from below. A few steps have to do on a large problem, unless `thorough`."""
        system, columns, precondition = self.system, self.system.shape[1], self._precondition
        if self.norm == 0:
            return math.inf
        if system.channel.columns <= SMALL_COLUMNS and (held := system.channel.dense()) is not None:
            values = np.linalg.svd(held, compute_uv=False)
            return values[0] / values[values > _NUMERICAL_ZERO * values[0]][-1]
        if precondition is None and columns <= _MOST_COLUMNS_FOR_KAPPA:
            precondition = Preconditioning(choose(system.parts[0].system)).build(system, self.norm)
        is_dear = columns > _MANY_COLUMNS or isinstance(precondition, NearInverse | Sharpened)
        steps = _FEW_EIGEN_STEPS if is_dear and not thorough else _EIGEN_STEPS
        if precondition is None:
            steps *= _UNPRECONDITIONED_FACTOR
        return self.norm / smallest_singular_value(system, self.norm, precondition, steps)

    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        system = self.system
        data_norm = system.group.norm(data)
        best = None if start is None else self.measure(start, system.residual(start, data))
        if best is None or not best.residual_norm <= data_norm:
            best = self.measure(np.zeros(system.columns), system.padded(data))
        iterations, stalls, exhausted = 0, 0, False
        while not (status := self._status(best, tolerance, data_norm, stalls, exhausted)):
            floor = max(self.rounding_floor(best, data_norm) / _RESTART_GAIN, _LEAST_TARGET)
            gain = _PROBING_GAIN if _OUT_OF_REACH * tolerance < best.ratio < _LEAST_TARGET else _RESTART_GAIN
            target = max(tolerance, min(floor, best.ratio / gain))
            patience = self._patience(1, left := self._limit - iterations)
            improved, taken, missed = self._improve(best, data, data_norm, target, patience)
            iterations += taken
            if missed and patience < left:
                self._renew()
                best = min(best, improved, key=lambda each: each.residual_norm)
                continue
            exhausted = bool(missed) or iterations >= self._limit
            if not (improved.ratio < best.ratio / 2 or improved.residual_norm < best.residual_norm / 2):
                stalls += 1 if improved.ratio < 2 * target else _MOST_STALLS
            # The residual never grows, except by rounding or in a breakdown.
            if improved.residual_norm <= _ROUNDING_GROWTH * best.residual_norm or improved.ratio < best.ratio:
                best = improved
        best.iterations, best.status = iterations, status
        return best

    def _status(self, best: Solution, tolerance: float, data_norm: float, stalls: int, exhausted: bool) -> str | None:
        if best.ratio < tolerance:
            return "converged"
        if (
            best.residual_norm < max(_VANISHED_RESIDUAL, _RESTART_GAIN * self.precision) * data_norm
            and self.rounding_floor(best, data_norm) > _MEANINGLESS_RATIO
        ):
            return "consistent"
        if exhausted:
            return "max_iterations"
        if stalls >= _MOST_STALLS:
            return "stagnated" if best.ratio < NEAR_FLOOR * self.rounding_floor(best, data_norm) else "breakdown"
        return None

    def _improve(
        self, start: Solution, data: np.ndarray, data_norm: float, target: float, limit: int
    ) -> tuple[Solution, int, int]:
        scale = start.residual_norm
        test = RatioTest(target * self.norm, small_residual=min(self.precision * data_norm / scale, _MEANINGLESS_RATIO))
        x, iterations, exhausted = self._backend.minimize(self._method, start.residual / scale, test, limit)
        x *= scale
        x += start.x
        return self.measure(x, self.system.residual(x, data)), iterations, exhausted

    def _defects(self, columns: np.ndarray, w: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The residuals of the normal equations for those columns, and their lengths."""
        defects = self.system.adjoint_times(columns)
        if w is not None:
            defects -= w
        return defects, np.array(list(map(self.system.group.norm, defects)))

    def project(self, u: np.ndarray, w: np.ndarray | None, starts: np.ndarray | None, tolerance: float) -> Projection:
        system, z = self.system, np.zeros((len(u), self.system.columns))
        defects, sizes = self._defects(system.padded(u), w)
        goals, iterations, unfinished = max(tolerance, self.precision) * sizes, 0, 0
        if starts is not None:
            warm, warm_sizes = self._defects(system.residual(starts, u), w)
            for j in np.flatnonzero(warm_sizes < sizes):
                z[j], defects[j], sizes[j] = starts[j], warm[j], warm_sizes[j]
            del warm
        if (is_open := ~(sizes <= goals)).any():
            # A slice spares large vectors a copy.
            chosen = slice(None) if is_open.all() else is_open
            defects, lengths = defects[chosen], sizes[chosen]
            defects /= lengths[:, None]
            solve, inverse = self._backend.normal_cg, self._for_normal or self._precondition
            solve = partial(normal_cg, system, inverse) if isinstance(inverse, NearInverse) else solve
            limit = self._patience(len(defects), self._limit)
            corrections, iterations, unfinished = solve(defects, goals[chosen] / lengths, limit)
            corrections *= lengths[:, None]
            z[chosen] += corrections
            if unfinished and limit < self._limit:
                self._renew()
                return self.project(u, w, z, tolerance).after(iterations)
        return Projection(z, system.residual(z, u), iterations, unfinished)

    def approximate(self, u: np.ndarray, starts: np.ndarray | None, tolerance: float, errors: np.ndarray) -> Projection:
        system = self.system
        if not errors.all():
            return super().approximate(u, starts, tolerance, errors)
        if starts is None and (space := self._earlier_space()) and space.is_outworn(system, len(u)):
            self._renew()
        inverse, limit = self._for_normal or self._precondition, self._patience(len(u), self._limit)
        defects = system.adjoint_times(u if starts is None else system.residual(starts, u))
        reductions, test = np.full(len(u), self.precision), EnergyTest(errors, isinstance(inverse, NearInverse))
        z, iterations, unfinished = normal_cg(system, inverse, defects, reductions, limit, test)
        z += 0.0 if starts is None else starts
        if unfinished and limit < self._limit:
            self._renew()
            return self.approximate(u, z, tolerance, errors).after(iterations)
        return Projection(z, system.residual(z, u), iterations, unfinished)

    def prior_solve(self, L: Operator) -> Apply | None:
        multigrid: Any = self._backend.preconditioners().get("gamg", Algebraic)
        return prior_inverse(L, multigrid).exact if L.has_entries else None

    def operator(self) -> Operator:
        return self._backend.operator()

    def preconditioner(self) -> Apply | None:
        return self._precondition
