"""What every solver of the inner problem min ‖Mx − d‖ does and returns."""

import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parvarpro.linalg.base import Operator
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply
from parvarpro.parallel.noise import probe

ROUNDING = sys.float_info.epsilon
#: The statuses of a solve that missed its tolerance although rounding would have allowed it.
UNFINISHED = ("max_iterations", "breakdown")
#: A ratio within this factor of the `rounding_floor` is as good as it can get.
NEAR_FLOOR = 1e3

# The probes of a trace have about this many entries in all, since the relative error falls with the root of that.
_PROBED_ENTRIES, _MOST_PROBES = 2**14, 16
# With this many data for each unknown, the rank of A hardly shows in the degrees of freedom.
_DATA_TO_SPARE = 100
# Standard errors by which a trace must fall short of full rank to refute it.
_SIGNIFICANT = 4
# Products of two numbers within this range neither overflow nor underflow.
_SAFE_RANGE = (1e-140, 1e140)


@dataclass
class Solution:
    """An x, and how well it solves the problem."""

    x: np.ndarray
    #: ρ = d − Mx, computed afresh from x.
    residual: np.ndarray
    residual_norm: float
    #: ‖Mᵀρ‖ / (‖ρ‖ ‖M‖₂)
    ratio: float
    iterations: int = 0
    status: str = "converged"

    @property
    def stand_in(self) -> np.ndarray | None:
        """What an iterate holds in place of x, where x is formed only once it is read."""
        return None


class Projection(NamedTuple):
    """For each vector u of a block: z with MᵀM z = Mᵀ[u; 0] − w, and the column [u; 0] − Mz of a Jacobian."""

    z: np.ndarray
    columns: np.ndarray
    #: Sums over the block: of the iterations, and of the solves that missed their tolerance.
    iterations: int = 0
    unfinished: int = 0

    def after(self, iterations: int) -> "Projection":
        """With those of an earlier attempt added."""
        return self._replace(iterations=self.iterations + iterations)


class InnerSolver(ABC):
    """Solves with the system that was loaded last. Every method is collective."""

    system: System
    #: ‖M‖₂, from below and within 1%.
    norm: float
    #: An earlier system whose norm and preconditioner are still in use, or this one; None where none are kept.
    setup_system: System | None = None
    #: The relative error of a product with M.
    precision = ROUNDING
    #: The status of a solve that only rounding keeps from getting further.
    at_rounding = "stagnated"

    @property
    def unbounded(self) -> "InnerSolver":
        """The solver of the same system without bounds on x."""
        return self

    def setup_lams(self) -> list[float]:
        """The λ to load in turn at the y of `setup_system`, to bring a new solver to the state of this one."""
        return [] if self.setup_system is None else [self.setup_system.lam]

    def attained(self, tolerance: float) -> float:
        """The tolerance that a solve meets when it is asked for this one. NaN stands for an exact solve."""
        return tolerance

    def feasible(self, x: np.ndarray) -> np.ndarray:
        """The nearest x within the bounds."""
        return x

    def hold(self, x: np.ndarray) -> None:  # noqa: B027
        """Takes the entries of this x that rest on a bound out of the solves for the Jacobian."""

    @abstractmethod
    def load(self, system: System) -> None: ...

    @abstractmethod
    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        """Minimizes ‖Mx − [data; 0]‖."""

    @abstractmethod
    def project(self, u: np.ndarray, w: np.ndarray | None, starts: np.ndarray | None, tolerance: float) -> Projection:
        """Solves MᵀM z = Mᵀ[u; 0] − w for each vector of the blocks, to the relative residual `tolerance`."""

    def approximate(self, u: np.ndarray, starts: np.ndarray | None, tolerance: float, errors: np.ndarray) -> Projection:
        """z = argmin ‖Mz − u‖ for a block with all rows of M, and its residuals.

        A solver that can tell ‖M(z − z*)‖² may stop where that is below its entry of `errors`.
        """
        rows = self.system.A.rows
        found = self.project(np.ascontiguousarray(u[:, :rows]), -self.system.penalty_adjoint(u), starts, tolerance)
        found.columns[:, rows:] += u[:, rows:]
        return found

    def prior_solve(self, L: Operator) -> Apply | None:
        """About (LᵀL)⁻¹ on blocks, by one linear map, if this solver offers that."""
        return None

    def operator(self) -> Operator:
        """M in its quickest form. Unless that is the system itself, the caller counts its products."""
        return self.system

    @abstractmethod
    def preconditioner(self) -> Apply | None:
        """Its approximation of (MᵀM)⁻¹."""

    def condition(self) -> float:
        """κ₂(M) where the accuracy of x depends on it, and otherwise NaN."""
        return math.nan

    def trace(self, tolerance: float) -> float:
        """The trace of H = A(MᵀM)⁻¹Aᵀ: how many degrees of freedom x takes from the data.

        It is the mean of vᵀHv over fixed random signs v: Hutchinson (1990), "A stochastic estimator of the trace of the
        influence matrix for Laplacian smoothing splines".
        """
        system, group = self.system, self.system.group
        rows, columns = int(group.sum(system.A.rows)), system.unknowns
        if system.L is None and columns < rows / _DATA_TO_SPARE:
            return columns
        count = min(_PROBED_ENTRIES // rows + 1, _MOST_PROBES)
        probes = (np.sign(probe(group, system.A.rows, seed)) for seed in range(1, count + 1))
        # vᵀ(I − H)v is the minimum of the objective, whose error is of second order in the tolerance.
        trace = rows - float(np.mean([self.solve(signs, None, tolerance).residual_norm ** 2 for signs in probes]))
        if system.L is not None:
            return trace
        # Without L the trace is the rank of A, which is taken to be full unless the probes refute it.
        full = min(rows, columns)
        standard_error = math.sqrt(2 * min(full, rows - full + 1) / count)
        return full if full - trace < _SIGNIFICANT * standard_error else round(trace)

    def measure(self, x: np.ndarray, residual: np.ndarray) -> Solution:
        """x with its ratio."""
        group = self.system.group
        size = group.norm(residual)
        if size == 0 or self.norm == 0:
            return Solution(x, residual, size, 0.0)
        if not _SAFE_RANGE[0] < size * self.norm < _SAFE_RANGE[1]:
            return Solution(x, residual, size, group.norm(self.system.adjoint_times(residual / size)) / self.norm)
        return Solution(x, residual, size, group.norm(self.system.adjoint_times(residual)) / (size * self.norm))

    def rounding_floor(self, solution: Solution, data_norm: float) -> float:
        """The ratio that rounding in d − Mx alone can cause."""
        terms = data_norm + self.norm * self.system.group.norm(solution.x)
        return self.unbounded.precision * terms / solution.residual_norm if solution.residual_norm else math.inf
