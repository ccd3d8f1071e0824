"""Least squares and Poisson's loss for many rows at once, away from the edges that `problem.likelihoods` handles."""

import numpy as np

from parvarpro.linalg.lapack import dots
from parvarpro.problem.likelihoods.poisson import FINE_DIP, LEAST_CURVATURE, is_overdispersed

# Rounding in a loss, as a share of the terms that cancel in it.
_ROUNDING = 1e-13


class RowLoss:
    """½‖w(b − μ)‖². `data` and any `weights` have a row for each fit. The methods take the numbers of some rows."""

    is_quadratic = True

    def __init__(self, data: np.ndarray, weights: np.ndarray | None, is_absolute: bool) -> None:
        self.squared_weights, self._is_absolute = None if weights is None else weights**2, is_absolute
        self.data = data if weights is None else np.where(weights == 0, 0.0, data)
        self._counts = np.full(len(data), data.shape[1]) if weights is None else np.count_nonzero(weights, axis=1)
        self._pulls = self.data if weights is None else self.squared_weights * self.data
        self._squares = dots(self._pulls, self.data)
        #: Whether each row's data are such as it can take.
        self.suits = np.isfinite(self._squares) & (weights is None or np.all(weights >= 0, axis=1))

    def information(self, rows: np.ndarray, mean: np.ndarray) -> np.ndarray | None:
        """The squared weights with which the deviations are found. None stands for ones."""
        return None if self.squared_weights is None else self.squared_weights[rows]

    def first_working_data(self, rows: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """The weights W, and W times the data, of the first solve for x."""
        return self.information(rows, self.data), self._pulls[rows]

    def values(self, rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
        misfit = self.data[rows] - mean
        return dots(misfit if self.squared_weights is None else self.squared_weights[rows] * misfit, misfit) / 2

    def rounding(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return _ROUNDING * np.sqrt(self._squares[rows] * values)

    def weights_and_scores(self, rows: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        weights, misfit = self.information(rows, mean), self.data[rows] - mean
        return weights, misfit if weights is None else weights * misfit

    def pulls(self, rows: np.ndarray, mean: np.ndarray, weights: np.ndarray | None, scores: np.ndarray) -> np.ndarray:
        """W times the working data."""
        return self._pulls[rows]

    def variances(self, rows: np.ndarray, values: np.ndarray, unknowns: int) -> np.ndarray:
        """Those of the noise. NaN where the data leave no degree of freedom."""
        freedom = np.where(self._counts[rows] > unknowns, self._counts[rows] - unknowns, np.nan)
        return freedom / freedom if self._is_absolute else 2 * values / freedom

    def is_plausible(self, rows: np.ndarray, mean: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether nothing speaks against the loss at these fits."""
        return np.ones(len(rows), bool)


class RowPoisson(RowLoss):
    """Σ μ − b + b log(b / μ) for whole counts, with weights of 0 and 1.

    It is infinite unless all means are positive. Until they are, a row is fitted by least squares with the weights 1/b.
    """

    is_quadratic = False

    def __init__(self, data: np.ndarray, weights: np.ndarray | None, is_absolute: bool) -> None:
        super().__init__(data, weights, True)
        counts = self.data
        self.suits &= np.all((counts >= 0) & (counts == np.round(counts)), axis=1)
        self.suits &= weights is None or np.all((weights == 0) | (weights == 1), axis=1)
        self._least = np.maximum(counts, 1.0)

    def _masked(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values if self.squared_weights is None else np.where(self.squared_weights[rows] > 0, values, 0.0)

    def information(self, rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self._masked(rows, 1 / np.maximum(mean, FINE_DIP))

    def first_working_data(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = self._masked(rows, 1 / self._least[rows])
        return weights, weights * self.data[rows]

    def values(self, rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
        counts = self.data[rows]
        values = self._masked(rows, mean - counts + counts * np.log(self._least[rows] / mean)).sum(axis=1)
        return np.where(self._is_impossible(rows, mean), np.inf, values)

    def _is_impossible(self, rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.asarray(self._masked(rows, mean <= 0).any(axis=1))

    def rounding(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return _ROUNDING * (np.sqrt(self._squares[rows]) + values)

    def weights_and_scores(self, rows: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = self.data[rows] / mean
        weights = np.maximum(ratio / mean, LEAST_CURVATURE / np.maximum(mean, 1.0))
        scores, early = ratio - 1, self._is_impossible(rows, mean)
        weights[early] = 1 / self._least[rows[early]]
        scores[early] = weights[early] * (self.data[rows[early]] - mean[early])
        return self._masked(rows, weights), self._masked(rows, scores)

    def pulls(self, rows: np.ndarray, mean: np.ndarray, weights: np.ndarray | None, scores: np.ndarray) -> np.ndarray:
        return weights * mean + scores

    def is_plausible(self, rows: np.ndarray, mean: np.ndarray, values: np.ndarray) -> np.ndarray:
        counted = self._masked(rows, (self.data[rows] > 0) | (mean > FINE_DIP))
        return ~is_overdispersed(2 * values, np.count_nonzero(counted, axis=1))
