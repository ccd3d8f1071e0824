"""Counts b with the means μ. The loss is half the deviance,

    ℓ = Σ μ − b + b log(b / μ),    −ℓ′ = b/μ − 1,    ℓ″ = b/μ²,

and Fisher's information is 1/μ: McCullagh and Nelder (1989), "Generalized Linear Models", chapters 2 and 6.

The mean must not be negative. Under a count, the logarithm sees to that; it is continued as a parabola below ηb, so
that any start will do, and η falls until no mean lies below. Under a zero, ℓ = μ has no such barrier, and a negative
mean costs μ²/2τ more. The model may then dip below zero by about τ.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.notices import Notice
from parvarpro.problem.likelihoods.base import Information, Likelihood, Observed
from parvarpro.problem.settings import FitSettings

# η is squared from the first of these to the last, below which its own square underflows. A mean that is still not
# positive at the middle one cannot be.
_FIRST_RELAXATION, _DECISIVE_RELAXATION, _LAST_RELAXATION = 1e-2, 1e-7, 1e-120
# τ in counts: too small to show in a fit with few unknowns, and for many a dip that iterative solves can afford.
FINE_DIP, _COARSE_DIP, _FEW_UNKNOWNS = 1e-9, 1e-2, 512
# A mean that is negative by less than this share of the largest count is rounding.
_ROUNDING = 1e-13
# ℓ″ vanishes under a zero. The weights keep this share of the information, taken at one count or more.
LEAST_CURVATURE = 0.1
# The rules for λ take no mean to be much below this many counts, since the trace would follow its noise.
_LEAST_SMOOTHED = 0.1
# Data within this of whole numbers are counts. Other data count in units of at least the second share of their mean.
_WHOLE, _LEAST_UNIT = 1e-6, 1e-4
# A datum adds at most 1.2 to the deviance on average. Over this much, and so many deviations of the sum, is no chance.
_OVERDISPERSED, _BEYOND_CHANCE = 1.5, 4.0


def is_overdispersed(deviance: Any, count: Any) -> Any:
    """Whether the deviance of so many data is too large for counts. It takes numbers as well as arrays."""
    return deviance > _OVERDISPERSED * count + _BEYOND_CHANCE * np.sqrt(2 * np.maximum(count, 10))


@dataclass(frozen=True, eq=False)
class Poisson(Likelihood):
    """`unit` is the size of one count, `dip` the last τ in counts, and `relaxation` is η."""

    unit: float
    dip: float
    rounding: float
    relaxation: float = _FIRST_RELAXATION

    @classmethod
    def check(cls, data: np.ndarray, weights: np.ndarray | None) -> None:
        if np.iscomplexobj(data):
            raise InputError(
                'likelihood = "poisson" needs counts, but b or the model is complex. Use "gaussian" or "huber".'
            )
        if weights is not None and np.any((weights != 0) & (weights != 1)):
            raise InputError(
                'likelihood = "poisson" takes the variance from the model, so weights would count twice. '
                "Remove them, or give only 1, and 0 for data to leave out."
            )
        if np.any(data < 0):
            raise InputError(
                f'likelihood = "poisson" needs counts, but b has values down to {data.min():.3g}. Give the raw counts, '
                "with any background as a column or as the offset of the model."
            )

    @classmethod
    def of(cls, problem: Observed, settings: FitSettings) -> Self:
        group, data = problem.group, problem.data
        is_whole = not group.any(bool(np.any(np.abs(data - np.round(data)) > _WHOLE * np.minimum(data, 1.0))))
        unit = 1.0
        if not is_whole:
            least = -group.max(-data[data > 0].min(initial=math.inf))
            unit = max(least, _LEAST_UNIT * group.sum(data.sum()) / problem.observations)
        is_small = problem.layout.size <= _FEW_UNKNOWNS * problem.layout.channels
        rounding = _ROUNDING * max(group.max_norm(data), unit)
        dip = FINE_DIP if is_small else _COARSE_DIP
        return cls(group, data, unit, dip, rounding, knows_variance=is_whole or settings.absolute_weights)

    @cached_property
    def _counted(self) -> np.ndarray:
        return self.data > 0

    @cached_property
    def _knee(self) -> np.ndarray:
        """Where the loss turns into a parabola."""
        return np.where(self._counted, self.relaxation * self.data, -self.rounding)

    @cached_property
    def _curvature(self) -> np.ndarray:
        """That of the parabola."""
        under_zero = 1 / (self.unit * max(self.relaxation, self.dip))
        return np.divide(1, self.relaxation * self._knee, out=np.full(len(self.data), under_zero), where=self._counted)

    def _parts(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean as far down as the knee, how far it lies below, and b over the first."""
        above = np.maximum(mean, self._knee)
        return above, above - mean, np.divide(self.data, above, out=np.zeros(len(mean)), where=self._counted)

    @staticmethod
    def even_residuals(fitted: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The signed roots of the deviance's terms."""
        from scipy.special import kl_div

        counts, mean = np.maximum(fitted + residuals, 0.0), np.maximum(fitted, np.finfo(float).tiny)
        return np.sign(residuals) * np.sqrt(2 * np.maximum(kl_div(counts, mean), 0.0))

    def loss(self, mean: np.ndarray) -> float:
        above, depth, ratio = self._parts(mean)
        b, near = self.data[self._counted], above[self._counted]
        # Near b, log1p keeps the digits that the terms would lose by cancelling.
        logs = np.where(near > b / 2, np.log1p(np.maximum(near - b, -b / 2) / b), np.log(near / b))
        total = np.sum(near - b - b * logs) + above[~self._counted].sum()
        # Means that dip under zeros could take it below 0, the loss of a perfect fit.
        return max(self.group.sum(float(total + depth @ (ratio - 1 + self._curvature * depth / 2))), 0.0)

    def score(self, mean: np.ndarray) -> np.ndarray:
        _, depth, ratio = self._parts(mean)
        return ratio - 1 + self._curvature * depth

    def _ordinary_squares(self, mean: np.ndarray) -> np.ndarray:
        above, _, ratio = self._parts(mean)
        observed = np.divide(ratio, above, out=np.zeros(len(mean)), where=self._counted)
        return np.maximum(observed, LEAST_CURVATURE / np.maximum(mean, self.unit))

    def weights(self, mean: np.ndarray) -> np.ndarray:
        return np.sqrt(np.where(mean < self._knee, self._curvature, self._ordinary_squares(mean)))

    def stiffness(self, mean: np.ndarray) -> float:
        below, group = mean < self._knee, self.group
        if not (largest := group.max_norm(self._curvature[below])):
            return 1.0
        return math.sqrt(max(largest / (group.max_norm(self._ordinary_squares(mean)[~below]) or 1 / self.unit), 1.0))

    def first_weights(self) -> np.ndarray:
        return np.maximum(self.data, self.unit) ** -0.5

    def sharpened(self, mean: np.ndarray) -> Self | None:
        below, group = mean < self._knee, self.group
        if not group.any(bool(np.any(below if self.relaxation > self.dip else below & self._counted))):
            return None
        is_impossible = self.relaxation < _DECISIVE_RELAXATION and group.any(bool(np.any(mean[self._counted] <= 0)))
        if is_impossible or self.relaxation < _LAST_RELAXATION:
            raise ModelError(
                'no x makes the model positive wherever there are counts, as likelihood = "poisson" needs; '
                "add a background to the model, or give those data the weight 0"
            )
        return replace(self, relaxation=self.relaxation**2)

    def information(self, mean: np.ndarray) -> Information:
        variances = np.maximum(mean, self.dip * self.unit)
        return Information(variances**-0.5, self.group.sum(float(np.sum((self.data - mean) ** 2 / variances))))

    def smoothing_weights(self, mean: np.ndarray) -> np.ndarray:
        return np.hypot(np.maximum(mean, 0.0), _LEAST_SMOOTHED * self.unit) ** -0.5

    def noise_squares(self) -> float:
        return self.group.sum(float(self.data.sum()))

    def doubts(self) -> Iterator[Notice]:
        if not self.knows_variance:
            yield Notice(
                "not-counts",
                'likelihood = "poisson" has data that are no whole numbers, so the deviations are scaled by the misfit',
                "Divide the data by the detector's gain, and set absolute_weights to take them as counts.",
            )

    def doubts_of_fit(self, mean: np.ndarray, is_best: bool) -> Iterator[Notice]:
        if not (is_best and self.knows_variance):
            return
        count, deviance = self.group.sum(np.count_nonzero(self._counted | (mean > self.dip))), 2 * self.loss(mean)
        if count and is_overdispersed(deviance, count):
            yield Notice(
                "overdispersed",
                f"the misfit is {deviance / count:.2g} times that of Poisson counts, so the deviations are too small",
                "Divide the data by the detector's gain, or see in the residuals what the model lacks.",
            )
