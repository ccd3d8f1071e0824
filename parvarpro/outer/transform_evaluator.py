"""The evaluator for a system that a transform diagonalizes."""

import math

import numpy as np

from parvarpro.inner.diagonal import DiagonalSystem
from parvarpro.outer.evaluator import Evaluator, Fit, Linearized
from parvarpro.problem.model import as_columns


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
        fitted = diagonal.fitted(diagonal.basis.spectrum(data, system.channels))
        weights = self.problem.model.data_weights
        return fitted if weights is None else fitted / self.problem.group.max_norm(weights)

    def linearized(self, y: np.ndarray, lam: float, x: np.ndarray, moves: bool) -> Linearized:
        system, data = self.system(y, lam)
        if (diagonal := DiagonalSystem.of(system)) is None:
            return super().linearized(y, lam, x, moves)
        # Beside a solve without products, those with the derivatives are dear, so they wait until they are needed.
        derivatives = self.problem.model.derivatives(y) if moves else []
        squares = diagonal.sums(diagonal.basis.spectrum(data, system.channels)).squared_misfit
        return Linearized(system, lambda: as_columns((each(x) for each in derivatives), len(data), len(y)), squares)
