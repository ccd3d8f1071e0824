"""Where a transform diagonalizes M: whether a solve may rely on that, and the evaluator of one that does."""

import math

import numpy as np

from parvarpro.inner.diagonal import DiagonalSystem
from parvarpro.operators.differences import Regularizer
from parvarpro.operators.stack import System
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.probing import tolerating_failure
from parvarpro.outer.settings import SolverSettings
from parvarpro.problem.local import LocalProblem

# With λ below this share of ‖A‖, M may be singular but for rounding, and dividing by its symbol would give noise.
_LEAST_LAM = 1e-12
# The second y that is tested lies about this share of each parameter away from the start.
_NEARBY = 0.02


def is_diagonalized(problem: LocalProblem, settings: SolverSettings) -> bool:
    """Whether the problem is plain least squares, and diagonal at y0 and around it. Collective."""
    L, is_plain = problem.regularizer, problem.x_bounds is None and problem.likelihood is None
    if not (is_plain and isinstance(L, Regularizer)) or problem.is_reweighted:
        return False
    A = problem.model.at(np.array(settings.y0, dtype=float)).operator
    if DiagonalSystem.of(System(A, L, 1.0, problem.channels)) is None:
        return False
    if not isinstance(problem.lam, str) and problem.group.any(problem.lam < _LEAST_LAM * A.norm_bound()):
        return False
    # A start is often more symmetric than the kernels around it, as with an angle of 0.
    with tolerating_failure():
        A = problem.model.at(_nearby(problem, settings)).operator
        return DiagonalSystem.of(System(A, L, 1.0, problem.channels)) is not None
    return False


def _nearby(problem: LocalProblem, settings: SolverSettings) -> np.ndarray:
    """Every free parameter moves by another share, so that no two stay equal."""
    model, y0 = problem.model, np.array(settings.y0, dtype=float)
    lower, upper = settings.box(len(y0))
    lower, upper = np.maximum(lower, model.lower), np.minimum(upper, model.upper)
    step = _NEARBY * np.sqrt(np.linspace(1, 2, len(y0))) * np.where(y0 != 0, model.typical_sizes(y0), 1.0)
    return np.clip(y0 + np.where(upper - y0 >= y0 - lower, step, -step), lower, upper)


class TransformEvaluator(Evaluator):
    """Goes with a `TransformSolver`, and takes from the symbols what others take from x."""

    def is_diagonal(self, y: np.ndarray) -> bool:
        return DiagonalSystem.of(self.system(y, 1.0)[0]) is not None

    def restored(self, y: np.ndarray, lam: float, x: np.ndarray, tolerance: float) -> Fit:
        return self.fit(y, lam, math.nan, None)

    def fitted_without_x(self, y: np.ndarray, lam: float) -> np.ndarray | None:
        system, data = self.system(y, lam)
        if (diagonal := DiagonalSystem.of(system)) is None:
            return None
        fitted, weights = (
            diagonal.fitted(diagonal.basis.spectrum(data, system.channels)),
            self.problem.model.data_weights,
        )
        return fitted if weights is None else fitted / self.problem.group.max_norm(weights)

    def squared_misfit(self, system: System, data: np.ndarray, x: np.ndarray) -> float:
        if (diagonal := DiagonalSystem.of(system)) is None:
            return super().squared_misfit(system, data, x)
        return diagonal.sums(diagonal.basis.spectrum(data, system.channels)).squared_misfit
