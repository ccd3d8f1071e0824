"""Gauss-Newton's model from the symbols, where a transform diagonalizes M and the derivatives of A.

In the notation of `parvarpro.inner.diagonal`, with the symbol a_j of ∂A/∂y_j, the two terms of Golub and Pereyra's
Jacobian are orthogonal at each frequency, and add up to

    (JᵀJ)_jk = Σ w² Re(ā_j a_k),    (Jᵀρ)_j = Σ w² Re(ā_j a),    where w = √(λ²l p) / g.

So the columns w a_j and the vector w a give the same model as J and ρ do, without x and without a product.
"""

import math

import numpy as np

from parvarpro.inner.diagonal import DiagonalSystem, symbol_of
from parvarpro.linalg.stack import System
from parvarpro.outer.evaluator import Fit
from parvarpro.outer.jacobian import triangle
from parvarpro.outer.linearizations.base import Expansion
from parvarpro.outer.linearizations.columns import Columns
from parvarpro.parallel.group import Group

# A smaller residual, as a share of the data, is the rounding of data that L does not see. Every y fits those.
_ROUNDED_FIT = 1e-15


class SymbolicColumns(Columns):
    """Falls back on a solve for each column at a y where an operator offers no symbol."""

    def expand(self, fit: Fit, free: np.ndarray, starts: tuple[np.ndarray, ...], tolerance: float) -> Expansion:
        group, channels, chosen = self.problem.group, self.problem.channels, np.flatnonzero(free)
        if not len(chosen):
            return Expansion(self._model(fit, free, np.zeros((1, 1)), []))
        derivatives, diagonal = self.problem.model.derivatives(fit.y), DiagonalSystem.of(fit.system)
        offered = (symbol_of(System(derivatives[j].operator, None, 0.0, channels)) for j in chosen)
        slopes = [each for each in offered if each is not None]
        if diagonal is None or len(slopes) < len(chosen):
            return super().expand(fit, free, starts, tolerance)
        blocks = diagonal.weighted_symbols(slopes, diagonal.basis.spectrum(fit.data, channels))
        factors = [np.zeros((len(chosen) + 1,) * 2), *(triangle(Group(), list(block)) for block in blocks)]
        factor = triangle(group, list(np.concatenate(factors).T))
        is_level = fit.solution.residual_norm <= _ROUNDED_FIT * self.evaluator.data_norm
        return Expansion(self._model(fit, free, factor, [math.inf if is_level else 0.0] * len(chosen)))
