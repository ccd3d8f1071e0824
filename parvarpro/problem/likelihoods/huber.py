"""Noise with outliers. With the weighted residuals r = b − μ and a threshold δ, the loss is

    ℓ = Σ r²/2 where |r| ≤ δ, and δ|r| − δ²/2 beyond;    ψ = −ℓ′ = r, clipped to ±δ.

See Huber and Ronchetti (2009), "Robust Statistics", chapter 7, whose section 7.6 has the covariance: that of least
squares, with the variance mean(ψ²) / mean(ψ′)².

Unless it is given, δ is 1.345 s, where s = median |r| / 0.6745 follows the fit. Without regularization, the median
leaves out as many of the smallest residuals as there are unknowns, since the fit could make those vanish: Hill and
Holland (1977), "Two robust alternatives to least-squares regression". Under the marginal likelihood, s² gains
the variance that x has fitted, λ²‖Lx‖² / m. Otherwise δ and λ would drive each other to zero.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from parvarpro.notices import Notice
from parvarpro.parallel.group import Group
from parvarpro.problem.likelihoods.base import Information, Likelihood, Observed
from parvarpro.problem.settings import FitSettings

#: δ in standard deviations, which costs 5% of the efficiency under Gaussian noise.
EFFICIENT_THRESHOLD = 1.345
# The median of |r| for Gaussian noise, in standard deviations.
_MEDIAN = 0.6744897501960817
# ℓ″ vanishes beyond δ. The weights for x keep this share of ψ/r. With all of it, steps are safe but slow.
_LEAST_CURVATURE = 0.1
# The rules for λ clip the residuals at so many δ, which loses 1% of the variance of Gaussian noise.
_WINSORIZED = 2.0
# δ is at least this share of the largest datum that is no outlier, since smaller residuals are rounding.
_LEAST_THRESHOLD = 1e-12
# The rounding of an outlier of so many times the other data's size begins to hide the noise.
_SWAMPING = 1e6
# δ stays once it would change by less than this share, which moves y by about a millionth of its deviation.
_AT_REST = 1e-5
# That share under the marginal likelihood, which wants y to a tenth of its deviation.
_ROUGHLY_AT_REST = 0.02
# After so many steps its moves are damped more and more, since a median can chase the fit in a cycle.
_UNDAMPED_STEPS = 30


@dataclass(frozen=True, eq=False)
class Huber(Likelihood):
    """`scale` is δ. `observations` counts the data with a weight, and `freedom` those that show the noise."""

    observations: int
    freedom: int

    is_robust = True

    @classmethod
    def of(cls, problem: Observed, settings: FitSettings) -> Self:
        fitted = len(problem.model.parameters) + (0 if problem.lam else problem.layout.size)
        freedom = problem.observations - fitted if problem.observations > fitted else problem.observations
        given = settings.huber_threshold or (EFFICIENT_THRESHOLD if settings.absolute_weights else None)
        counts = problem.observations, freedom
        return cls(problem.group, problem.data, *counts, scale=given or math.inf, is_rescaled=given is None)

    def loss(self, mean: np.ndarray) -> float:
        clipped = self.score(mean)
        return self.group.dot(clipped, self.data - mean - clipped / 2)

    def score(self, mean: np.ndarray) -> np.ndarray:
        return np.clip(self.data - mean, -self.scale, self.scale)

    def weights(self, mean: np.ndarray) -> np.ndarray:
        excess = np.abs(self.data - mean) / self.scale
        return np.where(excess > 1, np.sqrt(_LEAST_CURVATURE / np.maximum(excess, 1.0)), 1.0)

    def cautious_weights(self, mean: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(self.data - mean) / self.scale, 1.0) ** -0.5

    def information(self, mean: np.ndarray) -> Information:
        outliers = self.group.sum(np.count_nonzero(np.abs(self.data - mean) > self.scale))
        slope, delta = max(self.observations - outliers, 1) / self.observations, min(self.scale, 10.0)
        # The mean of ψ² for noise of unit variance.
        tails = math.erfc(delta / math.sqrt(2))
        known = 1 + (delta**2 - 1) * tails - delta * math.sqrt(2 / math.pi) * math.exp(-(delta**2) / 2)
        squares = self.group.norm(self.score(mean)) ** 2
        return Information(np.full(len(mean), math.sqrt(slope)), squares / slope, known / slope)

    def pseudo_data(self, mean: np.ndarray) -> np.ndarray:
        return np.clip(self.data, mean - _WINSORIZED * self.scale, mean + _WINSORIZED * self.scale)

    def doubts_of_fit(self, mean: np.ndarray, is_best: bool) -> Iterator[Notice]:
        sizes = np.abs(self.data - mean)
        worst, others = self.group.max_norm(sizes), self.group.max_norm(np.where(sizes > self.scale, mean, self.data))
        if worst > _SWAMPING * others > 0:
            yield Notice(
                "huge-outlier",
                f"an outlier is {worst / others:.0e} times the size of the other data, so rounding may spoil the fit",
                "If it is a fill value, give it the weight 0.",
            )

    def next_scale(self, mean: np.ndarray, steps: int, absorbed: float) -> float | None:
        if not self.is_rescaled:
            return None
        sizes, group = np.abs(self.data - mean), self.group
        # Counted from the largest, since data of weight 0 have no residual.
        middle = sum(_largest(group, sizes, rank) for rank in ((self.freedom + 1) // 2, self.freedom // 2 + 1)) / 2
        least = _LEAST_THRESHOLD * group.max_norm(self.pseudo_data(mean))
        found = max(EFFICIENT_THRESHOLD * math.hypot(middle / _MEDIAN, math.sqrt(absorbed)), least)
        if not found or abs(found - self.scale) < (_ROUGHLY_AT_REST if absorbed else _AT_REST) * found + least:
            return None
        share = _UNDAMPED_STEPS / max(steps, _UNDAMPED_STEPS)
        return group.broadcast(found**share * self.scale ** (1 - share))


def _largest(group: Group, sizes: np.ndarray, rank: int) -> float:
    """The rank-th largest of distributed numbers that are not negative, by bisection on their bits."""
    if group.size == 1:
        return float(np.partition(sizes, -rank)[-rank])
    ordered, low, high = np.sort(sizes).view(np.int64), 0, int(np.float64(math.inf).view(np.int64))
    while low < high:
        middle = (low + high + 1) // 2
        if group.sum(len(ordered) - np.searchsorted(ordered, middle)) >= rank:
            low = middle
        else:
            high = middle - 1
    return float(np.int64(low).view(np.float64))
