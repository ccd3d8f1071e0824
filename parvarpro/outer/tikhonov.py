"""The measures of a regularized fit that criteria and rules for λ are made of.

    marginal:  ½ (m − nullity L) log ‖ρ‖² + ½ log det MᵀM − rank(L) log λ
    gcv:       ½ m log(m ‖b − Ax‖² / (m − trace A(MᵀM)⁻¹Aᵀ)²)

Both are in units of a log-likelihood. Where a transform diagonalizes M, everything comes from the symbols. Elsewhere
the residuals come from the inner solver, and the determinant or trace from a dense factor (small problems), from the
symbols as a surrogate (built-in blurs), or from Hutchinson's estimate with fixed probes (the trace, for the rest).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from parvarpro.errors import InputError, ModelError
from parvarpro.imaging.symbols import Symbols
from parvarpro.inner.direct import is_small
from parvarpro.operators.regularizers import TotalVariation, is_built_in, nullity
from parvarpro.operators.stack import System
from parvarpro.outer.evaluator import Evaluator, Fit


class Measures(NamedTuple):
    #: ‖b − Ax‖² and λ²‖Lx‖²
    misfit: float
    penalty: float
    #: The criterion, for "marginal" and "gcv".
    value: float
    #: The noise variance that it implies.
    variance: float


class Tikhonov:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._problem = evaluator, (problem := evaluator.problem)
        if problem.regularizer is None or not problem.lam:
            raise InputError('The criteria "marginal" and "gcv" need regularization. Give lam > 0, or a rule for it.')
        has_symbols = problem.blur is not None and not problem.is_weighted and is_built_in(problem.regularizer)
        self.symbols = Symbols(problem, problem.blur) if problem.blur is not None and has_symbols else None
        self._nullity = problem.channels * nullity(problem.regularizer)

    @property
    def is_diagonal(self) -> bool:
        return self.symbols is not None and self.symbols.are_exact(self._evaluator.regularizer)

    def at(self, y: np.ndarray, lam: float, rule: str, tolerance: float, start: np.ndarray | None) -> Measures:
        if self.is_diagonal:
            return self.from_symbols(y, lam, rule)
        return self.of(self._evaluator.fit(y, lam, tolerance, start), rule)

    def from_symbols(self, y: np.ndarray, lam: float, rule: str) -> Measures:
        assert self.symbols is not None
        measures = self.symbols.measures(y, self._evaluator.regularizer, lam, rule)
        return self._combined(rule, lam, self._problem.observations, *measures)

    def of(self, fit: Fit, rule: str) -> Measures:
        system, group = fit.system, self._problem.group
        if self.is_diagonal:
            return self.from_symbols(fit.y, system.lam, rule)
        misfit = group.norm(fit.misfit) ** 2
        penalty = group.norm(fit.solution.residual[len(fit.data) :]) ** 2
        unknowns, extra = system.shape[1], math.nan
        if rule in ("marginal", "gcv"):
            if is_small(system) or (self.symbols is None and rule == "marginal"):
                extra = self._dense(system, rule)
            elif self.symbols is not None and (rule == "marginal" or not isinstance(system.L, TotalVariation)):
                unknowns, extra = (
                    self._problem.observations,
                    self.symbols.measures(fit.y, system.L, system.lam, rule)[2],
                )
            else:
                extra = self._evaluator.inner.fitted_freedom(fit.tolerance)
        return self._combined(rule, system.lam, unknowns, misfit, penalty, extra)

    def _combined(self, rule: str, lam: float, unknowns: int, misfit: float, penalty: float, extra: float) -> Measures:
        count = self._problem.observations
        if rule == "marginal":
            freedom, objective = float(count - self._nullity), max(misfit + penalty, 1e-300)
            value = 0.5 * freedom * math.log(objective) + 0.5 * extra - (unknowns - self._nullity) * math.log(lam)
            return Measures(misfit, penalty, value, objective / freedom)
        freedom = max(count - extra, 1e-100)
        value = 0.5 * count * math.log(max(count * misfit / freedom**2, 1e-300))
        return Measures(misfit, penalty, value, misfit / freedom)

    def _dense(self, system: System, rule: str) -> float:
        single = system.channel
        rows, columns = single.shape
        if columns > 4096 or rows * columns > 1e8:
            raise InputError(
                f'"marginal" needs the determinant of MᵀM, which is out of reach for {columns:,} unknowns of this '
                'model (the limit is 4,096). Use "gcv", whose trace can be estimated.'
            )
        repeats = system.shape[1] // columns
        triangle = np.linalg.qr(single.to_dense(), mode="r")
        if len(triangle) < columns or not np.all(np.diag(triangle)):
            raise ModelError("A and L share a null vector, so x is not determined")
        if rule == "marginal":
            return 2 * repeats * np.log(np.abs(np.diag(triangle))).sum()
        return repeats * np.sum(scipy.linalg.solve_triangular(triangle, single.A.to_dense().T, trans="T") ** 2)
