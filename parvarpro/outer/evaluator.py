"""The reduced problem: x and the residual at a given y, and the Jacobian of that residual."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from parvarpro.errors import ModelError
from parvarpro.inner.direct import DirectSolver, is_small
from parvarpro.inner.iterative import IterativeSolver, make_backend
from parvarpro.operators.base import Affine, Operator
from parvarpro.operators.stack import InnerSolver, Projection, Solution, System
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.user_model import format_vector


@dataclass
class Work:
    """What has been spent since the last iterate was recorded."""

    inner_iterations: int = 0
    jacobian_iterations: int = 0
    operator_products: int = 0


@dataclass
class Fit:
    """The inner solve at one y. Valid until the evaluator moves on."""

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


@dataclass
class Evaluator:
    problem: LocalProblem
    settings: SolverSettings
    inner: InnerSolver
    regularizer: Operator | None
    work: Work = field(default_factory=Work)
    #: Solves that ran out of iterations or broke down, over the whole run.
    unfinished_solves: int = 0
    #: The y and λ for which the iterative solver made its norm and preconditioner.
    anchor: tuple[np.ndarray, float] | None = None
    _system: System | None = None

    def system(self, y: np.ndarray, lam: float) -> tuple[System, np.ndarray]:
        """M, and the data that x has to explain."""
        value, data = self.problem.model.at(y), self.problem.data
        system = System(value.operator, self.regularizer, lam, self.problem.channels)
        return system, data if value.offset is None else data - value.offset

    def load(self, y: np.ndarray, lam: float) -> tuple[System, np.ndarray]:
        system, data = self.system(y, lam)
        self.count_products()
        self._system = system
        self.inner.load(system)
        if isinstance(self.inner, IterativeSolver) and self.inner.anchor is system:
            self.anchor = y, lam
        return system, data

    def count_products(self) -> None:
        if self._system is not None:
            self.work.operator_products += self._system.products
            self._system.products = 0

    def fit(self, y: np.ndarray, lam: float, tolerance: float, start: np.ndarray | None) -> Fit:
        return self.solve_loaded(y, *self.load(y, lam), tolerance, start)

    def solve_loaded(
        self, y: np.ndarray, system: System, data: np.ndarray, tolerance: float, start: np.ndarray | None
    ) -> Fit:
        solution = self.inner.solve(data, start if self.settings.warm_start else None, tolerance)
        self.work.inner_iterations += solution.iterations
        self.unfinished_solves += solution.status in ("max_iterations", "breakdown")
        if not solution.residual_norm < 1e150:
            raise ModelError(f"the residual at y = {format_vector(y)} is not finite; rescale the data or the model")
        return Fit(y, system, data, solution, tolerance, self.inner.norm)

    def column(
        self, fit: Fit, derivative: Affine, variant: str, start: np.ndarray | None, tolerance: float
    ) -> tuple[Projection, float]:
        """A column of the Jacobian, P⊥[u; 0] + (M†)ᵀw with u = A_j x and w = A_jᵀ(b − Ax), and ‖u‖.

        Kaufman's variant drops w. That of Ruano, Jones and Fleming is u alone.
        """
        u = derivative(fit.solution.x)
        size = self.problem.group.norm(u)
        if not size < 1e300:
            raise ModelError(f"the derivatives at y = {format_vector(fit.y)} give inf or NaN")
        if variant == "ruano":
            return Projection(np.empty(0), fit.system.padded(u)), size
        w = derivative.operator.adjoint_times(fit.misfit) if variant == "full" else None
        projection = self.inner.project(u, w, start if self.settings.warm_start else None, tolerance)
        self.work.jacobian_iterations += projection.iterations
        self.unfinished_solves += not projection.converged
        return projection, size

    def unscaled_spread(self) -> float:
        return self.inner.unscaled_spread() if isinstance(self.inner, IterativeSolver) else 1.0

    def condition(self) -> float:
        return self.inner.condition() if isinstance(self.inner, IterativeSolver) else math.nan


def triangle(group: Group, columns: list[np.ndarray]) -> np.ndarray:
    """R of the QR factorization of distributed columns, from the factors of blocks of rows."""
    count, block = len(columns), 1 << 15
    factors = [np.zeros((count, count))]
    for start in range(0, len(columns[0]), block):
        rows = np.array([column[start : start + block] for column in columns]).T
        factors.append(np.triu(scipy.linalg.lapack.dgeqrf(rows, overwrite_a=True)[0][:count]))
    stacked = np.vstack(group.allgather(np.linalg.qr(np.vstack(factors), mode="r")))
    if not np.isfinite(stacked).all():
        raise ModelError("the Jacobian contains inf or NaN")
    return stacked if len(stacked) == count else np.asarray(np.linalg.qr(stacked, mode="r"))


def resolve_schedule(problem: LocalProblem, settings: SolverSettings, y0: np.ndarray) -> str:
    if settings.schedule != "auto":
        return settings.schedule
    if is_small(
        System(problem.model.at(y0).operator, problem.regularizer, 1.0 if problem.lam else 0.0, problem.channels)
    ):
        return "exact"
    # Reweighting takes dozens of steps, over which any falling tolerance would reach rounding for nothing.
    return "adaptive" if problem.tv_smoothing is None else "fixed"


def make_inner_solver(problem: LocalProblem, settings: SolverSettings, schedule: str, backend: str) -> InnerSolver:
    if schedule == "exact":
        return DirectSolver()
    engine = make_backend(backend, problem.group)
    return IterativeSolver(engine, settings.inner_solver, settings.preconditioner, settings.inner_max_iterations)
