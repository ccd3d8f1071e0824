"""The inner solves of one outer iteration, with an account of their work."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inner.solver import UNFINISHED, InnerSolver, Projection, Solution
from parvarpro.linalg.slopes import weighted_rows
from parvarpro.linalg.stack import System
from parvarpro.notices import Notice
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

    def __add__(self, other: "Work") -> "Work":
        return Work(*map(operator.add, vars(self).values(), vars(other).values()))


class Fit(NamedTuple):
    """The inner solve at one y. Further solves with its system are possible until the evaluator loads another."""

    y: np.ndarray
    system: System
    data: np.ndarray
    solution: Solution
    #: NaN for an exact solve.
    tolerance: float
    operator_norm: float
    objective: float
    #: Under a likelihood: the further weights that the system's A has, and the means A(y)x + c(y) without them.
    weights: Any = None
    mean: Any = None

    def weighted(self, rows: Any) -> Any:
        """A vector or a matrix with the model's rows, weighted as the system is."""
        if self.weights is None:
            return rows
        return self.weights * rows if rows.ndim == 1 else weighted_rows(self.weights, rows)

    @property
    def misfit(self) -> np.ndarray:
        """b − Ax."""
        return self.solution.residual[: len(self.data)]

    def penalty(self) -> float:
        """λ²‖Lx‖². Collective."""
        return self.system.group.norm(self.solution.residual[len(self.data) :]) ** 2


class Linearized(NamedTuple):
    """The Gaussian problem that has the covariance of a solution."""

    system: System
    #: Gives U = ∂(A(y)x + c(y))/∂y, weighted as the system is.
    slopes: Callable[[], Any]
    #: The sum of squares of the noise, and the noise's variance where the weights of the data are absolute.
    squares: float
    known_variance: float = 1.0


class Evaluator:
    """Solves for x at any y and λ that the loop or its parts care to try, by least squares."""

    def __init__(self, problem: LocalProblem, settings: SolverSettings, inner: InnerSolver) -> None:
        self.problem, self.settings, self.inner = problem, settings, inner
        #: L as it stands. The loop renews it where its weights follow x.
        self.regularizer = problem.regularizer
        #: The length of the data, weighted as the residual is.
        self.data_norm = problem.group.norm(problem.data)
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

    def return_to(self, fit: Fit) -> None:
        """Makes an earlier fit the latest."""
        self.reload(fit.system)
        self.inner.hold(fit.solution.x)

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
        """y and each λ for which the solver's norm and preconditioner were made, if it keeps any."""
        setup = self.inner.unbounded.setup_system
        return (
            np.empty(0) if setup is None or setup.y is None else np.append(setup.y, self.inner.unbounded.setup_lams())
        )

    def fit(self, y: np.ndarray, lam: float, tolerance: float, start: np.ndarray | None) -> Fit:
        y, lam = self.problem.group.broadcast((y, lam))
        return self.solve_loaded(y, *self.load(y, lam), tolerance, start)

    def solve_loaded(
        self, y: np.ndarray, system: System, data: np.ndarray, tolerance: float, start: np.ndarray | None
    ) -> Fit:
        fit = self._solved(y, system, data, tolerance, start if self.settings.warm_start else None)
        self.unfinished_solves += fit.solution.status in UNFINISHED
        return fit

    @property
    def has_unbounded_evidence(self) -> bool:
        """Whether the statistics of a fit are those of the problem without its bounds on x."""
        return self.problem.x_bounds is not None

    def unbounded_fit(self, y: np.ndarray, system: System, data: np.ndarray, tolerance: float, start: Any) -> Fit:
        """`solve_loaded` without the bounds on x, for its statistics alone."""
        fit = self._solved(
            y, system, data, tolerance, start if self.settings.warm_start else None, self.inner.unbounded
        )
        self.unfinished_solves += fit.solution.status in UNFINISHED
        return fit

    def approximate_at(self, y: np.ndarray, x: np.ndarray, for_good: bool = False) -> None:
        """Says where `load_gaussian` is to approximate a likelihood. If `for_good`, later calls are ignored."""

    def gaussian_system(self, y: np.ndarray, lam: float) -> tuple[System, np.ndarray]:
        """`system` for the rules for λ."""
        return self.system(y, lam)

    def load_gaussian(self, y: np.ndarray, lam: float) -> tuple[System, np.ndarray]:
        system, data = self.gaussian_system(y, lam)
        self.reload(system)
        return system, data

    def measured(self, fit: Fit) -> tuple[float, System]:
        """‖b − Ax‖² for the rules for λ, and the system whose trace or determinant they take."""
        return self.problem.group.norm(fit.misfit) ** 2, fit.system

    def fitted_without_x(self, y: np.ndarray, lam: float) -> np.ndarray | None:
        """`LocalProblem.fitted` for the x that solves the problem, if there is a quicker way than a product with A."""
        return None

    def linearized(self, y: np.ndarray, lam: float, x: np.ndarray, moves: bool) -> Linearized:
        """The problem around a solution, with U if any parameter `moves`.

        The user's functions are called now, since they may have changed by the time that deviations are read.
        """
        system, data = self.system(y, lam)
        slopes = self.problem.model.sensitivity(y, x) if moves else np.empty((len(data), 0))
        return Linearized(system, lambda: slopes, self.problem.group.norm(data - system.A @ x) ** 2)

    @property
    def scale(self) -> float:
        """The scale of a robust loss. Least squares has none."""
        return math.nan

    def rescale(self, scale: float) -> None:
        """Gives a robust loss this scale, unless that is NaN."""

    def excess(self, fit: Fit) -> float:
        """The part of twice the objective that outliers add to the squares of the noise."""
        return 0.0

    def next_scale(self, fit: Fit, steps: int, absorbed: float) -> float | None:
        """The scale that follows from the fit after so many steps, or None where the scale stays."""
        return None

    def noise_squares(self) -> float:
        """The expected ‖noise‖² at the variance 1."""
        return self.problem.observations

    def known_noise_norm(self) -> float | None:
        """‖noise‖, where the weights tell it."""
        return math.sqrt(self.problem.observations) if self.problem.absolute_weights else None

    def tamed_data(self, mean: np.ndarray) -> np.ndarray:
        """The data, with outliers from these means drawn in as far as the loss discounts them."""
        return self.problem.data

    def tamed_data_norm(self, y: np.ndarray, x: np.ndarray, objective: float) -> float:
        """`data_norm`, with outliers counted only as far as they enter the loss."""
        return self.data_norm

    def doubts(self, y: np.ndarray, x: np.ndarray, is_best: bool) -> Iterator[Notice]:
        """What speaks against the loss at this solution. `is_best` says that it is a minimum without a penalty."""
        return iter(())

    def _solved(
        self,
        y: np.ndarray,
        system: System,
        data: np.ndarray,
        tolerance: float,
        start: np.ndarray | None,
        solver: InnerSolver | None = None,
    ) -> Fit:
        solution = (solver or self.inner).solve(data, start, tolerance)
        self.work.inner_iterations += solution.iterations
        return self._fit(y, system, data, solution, tolerance)

    def _fit(self, y: np.ndarray, system: System, data: np.ndarray, solution: Solution, tolerance: float) -> Fit:
        if not solution.residual_norm < _LONGEST_RESIDUAL:
            raise ModelError(f"the residual at y = {format_vector(y)} is not finite; rescale the data or the model")
        attained = self.inner.attained(tolerance)
        return Fit(y, system, data, solution, attained, self.inner.norm, solution.residual_norm**2 / 2)

    def restored(self, y: np.ndarray, lam: float, x: np.ndarray, tolerance: float) -> Fit:
        """The fit that gave this x, without solving again."""
        system, data = self.load(y, lam)
        return self._fit(y, system, data, self.inner.measure(x, system.residual(x, data)), tolerance)

    def approximate(
        self, u: np.ndarray, starts: np.ndarray | None, tolerance: float, errors: np.ndarray, is_bounded: bool
    ) -> Projection:
        """The inner solver's, with the loaded system, and with or without the entries of x that bounds hold."""
        solver = self.inner if is_bounded else self.inner.unbounded
        return self._counted(solver.approximate(u, starts if self.settings.warm_start else None, tolerance, errors))

    def project(self, u: np.ndarray, w: np.ndarray | None, starts: np.ndarray | None, tolerance: float) -> Projection:
        """The solves for a block of the Jacobian's columns, with the loaded system."""
        return self._counted(self.inner.project(u, w, starts if self.settings.warm_start else None, tolerance))

    def _counted(self, projection: Projection) -> Projection:
        self.work.jacobian_iterations += projection.iterations
        self.unfinished_solves += projection.unfinished
        return projection
