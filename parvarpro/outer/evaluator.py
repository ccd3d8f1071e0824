"""The inner solves of one outer iteration, with an account of their work."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inner.solver import UNFINISHED, InnerSolver, Projection, Solution
from parvarpro.operators.stack import System
from parvarpro.outer.settings import SolverSettings
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.parameters import format_vector

# The square of a longer residual is about to overflow.
_LONGEST_RESIDUAL = 1e150


@dataclass
class Work:
    """What has been spent since the last iterate was recorded."""

    inner_iterations: int = 0
    jacobian_iterations: int = 0
    operator_products: int = 0


class Fit(NamedTuple):
    """The inner solve at one y. Further solves with its system are possible until the evaluator loads another."""

    y: np.ndarray
    system: System
    data: np.ndarray
    solution: Solution
    tolerance: float
    operator_norm: float

    @property
    def misfit(self) -> np.ndarray:
        """b − Ax."""
        return self.solution.residual[: len(self.data)]


class Evaluator:
    """Solves for x at any y and λ that the loop or its parts care to try."""

    def __init__(self, problem: LocalProblem, settings: SolverSettings, inner: InnerSolver) -> None:
        self.problem, self.settings, self.inner = problem, settings, inner
        #: L as it stands. The loop renews it where its weights follow x.
        self.regularizer = problem.regularizer
        self.work = Work()
        #: Solves that ran out of iterations or broke down, over the whole run.
        self.unfinished_solves = 0
        self._system: System | None = None

    def system(self, y: np.ndarray, lam: float) -> tuple[System, np.ndarray]:
        """M, and the data that x has to explain."""
        value, data = self.problem.model.at(y), self.problem.data
        system = System(value.operator, self.regularizer, lam, self.problem.channels, y)
        return system, data if value.offset is None else data - value.offset

    def load(self, y: np.ndarray, lam: float) -> tuple[System, np.ndarray]:
        system, data = self.system(y, lam)
        self.reload(system)
        return system, data

    def reload(self, system: System) -> None:
        """Goes back to the system of an earlier fit."""
        if system is not self._system:
            self._count_products()
            self._system = system
            self.inner.load(system)

    def _count_products(self) -> None:
        if self._system is not None:
            self.work.operator_products += self._system.products
            self._system.products = 0

    def take_work(self) -> Work:
        """What has been spent since the last call."""
        self._count_products()
        work, self.work = self.work, Work()
        return work

    def setup_point(self) -> np.ndarray:
        """y and λ of the system for which the solver's norm and preconditioner were made, if it keeps any."""
        setup = self.inner.setup_system
        return np.empty(0) if setup is None or setup.y is None else np.append(setup.y, setup.lam)

    def fit(self, y: np.ndarray, lam: float, tolerance: float, start: np.ndarray | None) -> Fit:
        y, lam = self.problem.group.broadcast((y, lam))
        return self.solve_loaded(y, *self.load(y, lam), tolerance, start)

    def solve_loaded(
        self, y: np.ndarray, system: System, data: np.ndarray, tolerance: float, start: np.ndarray | None
    ) -> Fit:
        solution = self.inner.solve(data, start if self.settings.warm_start else None, tolerance)
        self.work.inner_iterations += solution.iterations
        self.unfinished_solves += solution.status in UNFINISHED
        if not solution.residual_norm < _LONGEST_RESIDUAL:
            raise ModelError(f"the residual at y = {format_vector(y)} is not finite; rescale the data or the model")
        return Fit(y, system, data, solution, tolerance, self.inner.norm)

    def restored(self, y: np.ndarray, lam: float, x: np.ndarray, tolerance: float) -> Fit:
        """The fit that gave this x, without solving again."""
        system, data = self.load(y, lam)
        return Fit(y, system, data, self.inner.measure(x, system.residual(x, data)), tolerance, self.inner.norm)

    def project(self, u: np.ndarray, w: np.ndarray | None, start: np.ndarray | None, tolerance: float) -> Projection:
        """A solve for the Jacobian, with the loaded system."""
        projection = self.inner.project(u, w, start if self.settings.warm_start else None, tolerance)
        self.work.jacobian_iterations += projection.iterations
        self.unfinished_solves += not projection.converged
        return projection
