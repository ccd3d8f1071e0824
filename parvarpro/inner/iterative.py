"""Iterative inner solves, stopped by the ratio test ‖Mᵀρ‖ / (‖ρ‖ ‖M‖₂) < ε on the unpreconditioned M.

The backend solves for a correction, from the residual scaled to length one, until its recurrences pass the test. A
fresh residual then decides. Recurrences keep falling after rounding has stopped the true ratio, so a solve whose fresh
ratio fails is restarted from that residual, and has stagnated when a restart gains nothing.
"""

import math

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inner.backends import resolve_backend
from parvarpro.inner.methods.lsqr import Backend, NumpyBackend, Preconditioner
from parvarpro.inner.preconditioners.selection import Preconditioners
from parvarpro.inner.singular_values import largest_singular_value, smallest_singular_value
from parvarpro.operators.stack import ROUNDING, InnerSolver, Projection, Solution, System
from parvarpro.parallel.group import Group
from parvarpro.parallel.noise import probe

# The norm and the preconditioner are kept while A has moved by less than this share of its norm.
_TOLERATED_DRIFT = 0.003


def make_backend(name: str, group: Group) -> Backend:
    if resolve_backend(name, group.size) == "numpy":
        return NumpyBackend()
    from parvarpro.inner.backends.petsc import PetscBackend

    return PetscBackend(group)


class IterativeSolver(InnerSolver):
    def __init__(self, backend: Backend, method: str, preconditioner: str, max_iterations: int) -> None:
        self._backend, self._limit = backend, max_iterations
        self._minimize = backend.cgls if method == "cgls" else backend.lsqr
        self._preconditioners = Preconditioners(preconditioner)
        self._precondition: Preconditioner | None = None
        #: The system for which the norm and the preconditioner were made.
        self.anchor: System | None = None
        self._anchor_norm = self._tolerated_drift = 0.0

    def load(self, system: System) -> None:
        drift, anchor = math.inf, self.anchor
        if anchor is not None and anchor.L is system.L and anchor.lam == system.lam:
            drift = system.channel.A.distance_ceiling(anchor.channel.A)
        if drift == math.inf or drift > self._tolerated_drift:
            self.anchor = self._precondition = None
            self._anchor_norm, drift = largest_singular_value(system), 0.0
            if not math.isfinite(self._anchor_norm):
                raise ModelError("products with A(y) give inf or NaN")
            self._tolerated_drift = _TOLERATED_DRIFT * min(self._anchor_norm, system.A.norm_ceiling())
            self._precondition = self._preconditioners.build(system, self._anchor_norm)
            self.anchor = system
        # By Weyl's inequality this is still a lower bound.
        self.system, self.norm = system, self._anchor_norm - drift
        self._backend.load(system, self._precondition)

    def condition(self, thorough: bool = False) -> float:
        """κ₂(M), from below. A few steps have to do on a large problem, unless `thorough`."""
        system = self.system
        if self.norm == 0:
            return math.inf
        if system.channel.columns <= 512 and (held := system.channel.dense()) is not None:
            values = np.linalg.svd(held, compute_uv=False)
            return values[0] / values[values > 10 * ROUNDING * values[0]][-1]
        precondition, large = self._precondition, system.shape[1] > 20_000 and not thorough
        if precondition is None and system.shape[1] <= 2**21:
            precondition = Preconditioners("auto").build(system, self.norm)
        steps = (8 if large else 80) * (1 if precondition else 10)
        return self.norm / smallest_singular_value(system, self.norm, precondition, steps)

    def unscaled_spread(self) -> float:
        """Roughly M's longest column over its shortest nonzero one, unless a preconditioner evens them out."""
        if self._precondition is not None:
            return 1.0
        system, group = self.system, self.system.group
        lengths = np.max(
            [np.abs(system.adjoint_times(probe(group, system.rows, seed))) for seed in range(1, 7)], axis=0
        )
        return group.max_norm(lengths) / -group.max(-lengths[lengths > 0].min(initial=math.inf))

    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        system = self.system
        data_norm = system.group.norm(data)
        best = None if start is None else self.measure(start, system.residual(start, data))
        if best is None or not best.residual_norm <= data_norm:
            best = self.measure(np.zeros(system.columns), system.padded(data))
        iterations, stalls, exhausted = 0, 0, False
        while not (status := self._verdict(best, tolerance, data_norm, stalls, exhausted)):
            floor = max(self.rounding_floor(best, data_norm) / 10, 1e-13)
            target = max(tolerance, min(floor, best.ratio / 10))
            improved, taken, exhausted = self._improve(best, data, data_norm, target, self._limit - iterations)
            iterations += taken
            exhausted = exhausted or iterations >= self._limit
            if not (improved.ratio < best.ratio / 2 or improved.residual_norm < best.residual_norm / 2):
                stalls += 1 if improved.ratio < 2 * target else 3
            elif max(2 * target, 100 * tolerance) < improved.ratio < 1e-12:
                # The recurrences have left the truth at rounding level, and ε is far beyond what a restart could gain.
                stalls = 3
            # The residual never grows, except by rounding or in a breakdown.
            if improved.residual_norm <= 1.001 * best.residual_norm or improved.ratio < best.ratio:
                best = improved
        best.iterations, best.status = iterations, status
        return best

    def _verdict(self, best: Solution, tolerance: float, data_norm: float, stalls: int, exhausted: bool) -> str | None:
        if best.ratio < tolerance:
            return "converged"
        if best.residual_norm < 1e-10 * data_norm and self.rounding_floor(best, data_norm) > 0.1:
            return "consistent"
        if exhausted:
            return "max_iterations"
        if stalls >= 3:
            return "stagnated" if best.ratio < 1e3 * self.rounding_floor(best, data_norm) else "breakdown"
        return None

    def _improve(
        self, start: Solution, data: np.ndarray, data_norm: float, target: float, limit: int
    ) -> tuple[Solution, int, bool]:
        threshold, scale = target * self.norm, start.residual_norm
        vanished = min(ROUNDING * data_norm / scale, 0.1)

        def passes(residual_norm: float, normal_residual_norm: float) -> bool:
            return normal_residual_norm < threshold * residual_norm or residual_norm < vanished

        x, iterations, exhausted = self._minimize(start.residual / scale, passes, limit)
        x *= scale
        x += start.x
        return self.measure(x, self.system.residual(x, data)), iterations, exhausted

    def project(self, u: np.ndarray, w: np.ndarray | None, start: np.ndarray | None, tolerance: float) -> Projection:
        system, group = self.system, self.system.group

        def defect_of(projection: Projection) -> tuple[Projection, np.ndarray, float]:
            defect = system.adjoint_times(projection.column)
            if w is not None:
                defect -= w
            return projection, defect, group.norm(defect)

        best, defect, size = defect_of(Projection(np.zeros(system.columns), system.padded(u)))
        goal = tolerance * size
        if start is not None:
            warm = defect_of(Projection(start, system.residual(start, u)))
            if warm[2] < size:
                best, defect, size = warm
            del warm
        if size <= goal:
            return best
        z, best = best.z, None  # type: ignore[assignment]
        defect /= size
        correction, iterations, exhausted = self._backend.normal_cg(defect, goal / size, self._limit)
        z = z + size * correction
        return Projection(z, system.residual(z, u), iterations, not exhausted)
