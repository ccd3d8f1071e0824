"""The measures of a regularized fit, of which criteria and rules for λ are made.

Where the application's basis diagonalizes M, all come from the symbols. Elsewhere the residuals come from the inner
solver, and the determinant or trace from a dense factor (small problems), from the symbols as a surrogate (where they
are offered), from a sparse factor where the solver holds one, or the trace from fixed random probes.
"""

import math

import numpy as np

from parvarpro.errors import InputError
from parvarpro.inner.costs import factors_quickly
from parvarpro.inner.determinants import factored_trace, log_determinant
from parvarpro.inner.diagonal import DiagonalSystem
from parvarpro.inner.direct import DirectSolver
from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.linalg.base import Operator
from parvarpro.linalg.differences import Regularizer
from parvarpro.linalg.stack import System
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.transform_evaluator import TransformEvaluator
from parvarpro.problem.lam_rules import LAM_RULES
from parvarpro.problem.lam_rules.base import Measures, Statistic

# The tolerance of a bounded x says nothing of what the measures need, since that x may be rough.
_LOOSEST_BESIDE_BOUNDS = 1e-7


class Tikhonov:
    """Measures at any y and λ, with the evaluator's present L. They are the same numbers on every rank.

    With `is_gaussian`, they are those of the Gaussian problem that approximates a likelihood.
    """

    def __init__(self, evaluator: Evaluator, is_gaussian: bool = False) -> None:
        self._is_gaussian = is_gaussian
        self.evaluator, self._problem = evaluator, (problem := evaluator.problem)
        if problem.regularizer is None or not problem.lam:
            raise InputError(
                f'criterion = "{evaluator.settings.criterion}" needs regularization. Give lam > 0, or a rule for it.'
            )
        self.symbols = None if problem.diagonalization is None else problem.diagonalization()
        self.nullity = problem.group.broadcast(problem.channels * problem.regularizer.nullity())
        rules = (problem.lam, evaluator.settings.criterion)
        #: Rules that look at norms alone see the x within its bounds. The others' statistics hold only without.
        self._keeps_bounds = problem.x_bounds is not None and not any(
            LAM_RULES[name].needs for name in rules if name in LAM_RULES
        )

    def is_diagonal(self, y: np.ndarray | None = None) -> bool:
        """Whether the symbols are exact at y, or at every y."""
        if self.symbols is None or self._keeps_bounds:
            return False
        if y is not None and isinstance(self.evaluator, TransformEvaluator):
            return self.evaluator.is_diagonal(y)
        return self.symbols.is_exact(self.evaluator.regularizer, y)

    def is_cheap(self, y: np.ndarray, lam: float) -> bool:
        """Whether measures cost little at any λ, however small."""
        return self.is_diagonal(y) or factors_quickly(self.evaluator.system(y, lam)[0])

    def has_determinant(self, y: np.ndarray, lam: float) -> bool:
        """Whether log det MᵀM is on offer."""
        is_factored = isinstance(self.evaluator.inner.unbounded, DirectSolver)
        return is_factored or self.symbols is not None or self.is_cheap(y, lam)

    def balanced_lam(self, y: np.ndarray) -> float:
        """The λ at which A and λL have the same effect on a vector that the data can show."""
        system = self.evaluator.gaussian_system(y, 1.0)[0]
        seen = system.A.adjoint_times(system.A.probe(0))
        image, rows, norm = system @ seen, system.A.rows, self._problem.group.norm
        return norm(image[:rows]) / (norm(image[rows:]) or math.inf)

    def norms(self, y: np.ndarray, L: Operator) -> tuple[float, float]:
        """‖A(y)‖₂ and ‖L‖₂."""
        A, channels = self._problem.model.at(y).operator, self._problem.channels
        if isinstance(self.evaluator, TransformEvaluator) and (
            diagonal := DiagonalSystem.of(System(A, L, 1.0, channels))
        ):
            return diagonal.norms()
        return largest_singular_value(System(A, None, 0.0, channels)), largest_singular_value(System(L, None, 0.0))

    def at(
        self, y: np.ndarray, lam: float, needs: Statistic | None, tolerance: float, start: np.ndarray | None
    ) -> Measures:
        if self.is_diagonal(y):
            return self.from_symbols(y, lam, needs)
        evaluator = self.evaluator
        if evaluator.has_unbounded_evidence:
            tolerance = min(tolerance, _LOOSEST_BESIDE_BOUNDS)
        if self._is_gaussian or (evaluator.has_unbounded_evidence and (needs or not self._keeps_bounds)):
            y, lam = self._problem.group.broadcast((y, lam))
            return self.of(evaluator.unbounded_fit(y, *evaluator.load_gaussian(y, lam), tolerance, start), needs)
        return self.of(evaluator.fit(y, lam, tolerance, start), needs)

    def from_symbols(self, y: np.ndarray, lam: float, needs: Statistic | None) -> Measures:
        assert self.symbols is not None
        measured, count = self.symbols.measures(y, self.evaluator.regularizer, lam, needs), self._problem.observations
        return Measures(lam, *measured, count, count, self.nullity, self._problem.absolute_weights)

    def of(self, fit: Fit, needs: Statistic | None) -> Measures:
        """`fit` must be the latest."""
        system, group = fit.system, self._problem.group
        if self.is_diagonal(fit.y):
            return self.from_symbols(fit.y, system.lam, needs)
        misfit, system = self.evaluator.measured(fit)
        penalty = fit.penalty()
        statistic, unknowns = (math.nan, system.shape[1]) if needs is None else self._statistic(fit, system, needs)
        statistic = group.broadcast(statistic)
        counts = self._problem.observations, unknowns, self.nullity
        return Measures(system.lam, misfit, penalty, statistic, *counts, self._problem.absolute_weights)

    def _statistic(self, fit: Fit, system: System, needs: Statistic) -> tuple[float, int]:
        """The statistic, and the number of unknowns of the system that it belongs to."""
        evaluator, is_trace = self.evaluator, needs is Statistic.TRACE
        if factors_quickly(system):
            return (factored_trace if is_trace else log_determinant)(system, evaluator.inner.unbounded), system.shape[1]
        # A typical weight serves for the determinant of a weighted L, but not for the trace.
        is_even = isinstance(system.L, Regularizer) and system.L.is_shift_invariant
        if self.symbols is not None and (is_even or not is_trace):
            return self.symbols.measures(fit.y, system.L, system.lam, needs)[2], self._problem.observations
        evaluator.reload(system)
        if is_trace:
            return evaluator.inner.unbounded.trace(fit.tolerance), system.shape[1]
        return log_determinant(system, evaluator.inner.unbounded), system.shape[1]
