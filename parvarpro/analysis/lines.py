"""Straight lines through many sequences at once, from every possible first point.

The least-squares line v ≈ a + b t through n points has b = S_tv / S_tt and a = v̄ − b t̄, where S_tv = Σ t v − n t̄ v̄.
Its scatter is s = √((S_vv − b² S_tt) / (n − 2)), and the standard error of b is s / √S_tt. Sums accumulated from the
last point backwards give these for every first point in one pass.
"""

from dataclasses import dataclass

import numpy as np

#: A smaller S_vv is the rounding error of its own sums: the sequence is constant, and R² has no meaning.
_LEAST_SPREAD = 1e-9
#: A smooth misfit has a correlation near 1, which would leave no independent points at all.
_HIGHEST_CORRELATION = 0.9


@dataclass
class Lines:
    """Entry [i, s] describes the least-squares line through the used points of sequence i from position s on."""

    points: np.ndarray
    slope: np.ndarray
    intercept: np.ndarray
    #: Root-mean-square residual, allowing for the two fitted numbers.
    scatter: np.ndarray
    slope_error: np.ndarray
    r_squared: np.ndarray

    def starting_at(self, start: np.ndarray) -> "Lines":
        rows = np.arange(len(start))
        return Lines(*(values[rows, start] for values in vars(self).values()))


def suffix_lines(t: np.ndarray, values: np.ndarray, used: np.ndarray) -> Lines:
    """The lines through the `used` points of each row of `values` against `t`."""

    def total(terms: np.ndarray | float) -> np.ndarray:
        return np.cumsum(np.where(used, terms, 0.0)[:, ::-1], axis=1)[:, ::-1]

    points = total(1.0)
    t_mean, mean = total(t) / points, total(values) / points
    t_spread, spread = total(t * t) - points * t_mean**2, total(values**2) - points * mean**2
    slope = (total(t * values) - points * t_mean * mean) / t_spread
    unexplained = np.maximum(spread - slope**2 * t_spread, 0.0)
    scatter = np.sqrt(unexplained / (points - 2))
    r_squared = np.where(spread > _LEAST_SPREAD, 1 - unexplained / spread, 0.0)
    return Lines(points, slope, mean - slope * t_mean, scatter, scatter / np.sqrt(t_spread), r_squared)


def independent_share(line: Lines, t: np.ndarray, values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The effective sample size as a share of the points: (1 − r) / (1 + r), for residuals of lag-one correlation r.

    Neighbours on one stair of a staircase are not independent.
    """
    residuals = np.where(used, values - line.intercept[:, None] - line.slope[:, None] * t, 0.0)
    correlation = (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1) / (residuals**2).sum(axis=1)
    correlation = np.clip(np.nan_to_num(correlation), 0.0, _HIGHEST_CORRELATION)
    return (1 - correlation) / (1 + correlation)
