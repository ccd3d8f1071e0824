"""The true errors of an inexact iterate, beside the bounds of the two lemmas of Español and Jeronimo (2024).

With κ = κ₂(M) and c = ‖b‖ ε / (1 − εκ), for εκ < 1:

    ‖x − x̄‖ < 2κ² c / ‖M‖,    ‖ρ − ρ̄‖ < 2κ c,    ‖J − J̄‖ < 4 √(r(m + q)) max_j ‖A_j‖ κ² c / ‖M‖.

J̄ is the paper's: the exact formula with x̄ in place of x. Solvers of their own leave those of the iteration untouched.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parvarpro.inner.backends import make_backend
from parvarpro.inner.costs import SMALL_COLUMNS, is_small
from parvarpro.inner.dense_gram import MOST_CONDITION, GramSolver, dense_norm
from parvarpro.inner.direct import DirectSolver, ExactSolver
from parvarpro.inner.iterative import IterativeSolver
from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.inner.solver import UNFINISHED, InnerSolver, Solution
from parvarpro.linalg.stack import System
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.jacobian import triangle
from parvarpro.problem.model import Affine
from parvarpro.variables import DIAGNOSTICS

# The exact x is solved for to rounding. The error of J needs only a few digits.
_REFERENCE_TOLERANCE, _ERROR_TOLERANCE = 1e-14, 1e-8
# A y that has converged wanders among a few neighbouring numbers. So many references are kept, if M is this small.
_KEPT_REFERENCES, _MOST_KEPT_ENTRIES = 8, 2**18


class _Reference(NamedTuple):
    """What is true at one y, whatever the iterate's x."""

    solver: InnerSolver
    norm: float
    kappa: float
    exact: Solution
    #: max_j ‖A_j‖₂
    largest_derivative: float
    gradient_norm: float


class Diagnostics:
    """Measures with dense algebra where the problem is small, and otherwise with tight iterative solves."""

    def __init__(self, evaluator: Evaluator, backend: str) -> None:
        self._evaluator, self._backend = evaluator, backend
        self._solver: InnerSolver | None = None
        self._recent: dict[tuple, _Reference] = {}

    @staticmethod
    def are_estimated(system: System) -> bool:
        return not is_small(system)

    def measure(self, fit: Fit) -> list[float]:
        """The values of `DIAGNOSTICS`."""
        group, derivatives = fit.system.group, self._evaluator.problem.model.derivatives(fit.y)
        solver, norm, kappa, exact, largest_derivative, gradient_norm = self._recalled(fit, derivatives)
        if exact.status in UNFINISHED:
            return [kappa] + [math.nan] * (len(DIAGNOSTICS) - 1)
        x_error, residual_error = fit.solution.x - exact.x, fit.solution.residual - exact.residual
        error_columns = []
        for operator in (derivative.operator for derivative in derivatives if not self._is_exact(solver)):
            # J is linear in x, so its error is computed from that of x, free of cancellation.
            u, w = operator @ x_error, operator.adjoint_times(residual_error[: operator.rows])
            error_columns.append(solver.project(u[None], w[None], None, _ERROR_TOLERANCE).columns[0])
        jacobian_error = np.linalg.norm(triangle(group, error_columns), 2) if error_columns else 0.0
        eps = fit.tolerance
        common = group.norm(fit.data) * eps / (1 - eps * kappa) if eps * kappa < 1 else math.nan
        x_bound = 2 * kappa**2 * common / norm if norm else math.nan
        jacobian_bound = 2 * math.sqrt(len(fit.y) * fit.system.shape[0]) * largest_derivative * x_bound
        errors = (group.norm(x_error), x_bound, group.norm(residual_error), 2 * kappa * common)
        return [kappa, *errors, float(jacobian_error), jacobian_bound, gradient_norm]

    def _is_exact(self, reference: InnerSolver) -> bool:
        """Whether the iterate's x comes from a small direct solve, and so is the reference itself."""
        return isinstance(self._evaluator.inner, DirectSolver) and isinstance(reference, ExactSolver)

    def _recalled(self, fit: Fit, derivatives: Sequence[Affine]) -> _Reference:
        """A dense reference depends on y, λ and L alone, so one that is kept equals one that is made anew."""
        key = fit.y.tobytes(), fit.system.lam, fit.system.L
        reference = self._recent.pop(key, None) or self._reference(fit, derivatives)
        if isinstance(reference.solver, ExactSolver) and math.prod(fit.system.shape) <= _MOST_KEPT_ENTRIES:
            self._recent = dict([*self._recent.items(), (key, reference)][-_KEPT_REFERENCES:])
        return reference

    def _reference(self, fit: Fit, derivatives: Sequence[Affine]) -> _Reference:
        system = fit.system.twin()
        solver, norm, kappa = self._loaded(system)
        exact = fit.solution if self._is_exact(solver) else solver.solve(fit.data, fit.solution.x, _REFERENCE_TOLERANCE)
        norms = [self._norm(System(each.operator, None, 0.0, system.channels)) for each in derivatives]
        gradient = [system.group.dot(each(exact.x), exact.residual[: each.operator.rows]) for each in derivatives]
        return _Reference(solver, norm, kappa, exact, max(norms, default=0.0), math.hypot(*gradient))

    def _loaded(self, system: System) -> tuple[InnerSolver, float, float]:
        """The reference solver, ‖M‖₂ and κ₂(M)."""
        if not self.are_estimated(system):
            return _dense_reference(system)
        if not isinstance(self._solver, IterativeSolver):
            self._solver = IterativeSolver(make_backend(self._backend, system.group))
        # Nothing is carried over, so that a resumed case gives the same numbers.
        self._solver.setup_system = None
        self._solver.load(system)
        return self._solver, self._solver.norm, self._solver.condition(thorough=True)

    def _norm(self, derivative: System) -> float:
        if derivative.channel.shape[1] <= SMALL_COLUMNS and not isinstance(self._solver, IterativeSolver):
            return dense_norm(derivative.channel.to_dense())
        return largest_singular_value(derivative)


def _dense_reference(system: System) -> tuple[InnerSolver, float, float]:
    """From MᵀM where that is accurate, and else from QR and the singular values."""
    rows, columns = system.channel.shape
    if system.group.size == 1 and rows >= columns:
        quick = GramSolver()
        quick.load(system)
        if quick.condition() <= MOST_CONDITION:
            return quick, quick.norm, quick.condition()
    solver = DirectSolver()
    solver.load(system)
    values = np.linalg.svd(system.channel.to_dense(), compute_uv=False)
    return solver, values[0], values[0] / values[-1] if values[-1] else math.inf
