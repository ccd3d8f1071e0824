"""The likelihood of several independent datasets: the sum of their losses.

Those under Huber's loss whose threshold follows the residual share one, since their weights are on one scale.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from parvarpro.linalg.blocks import spans
from parvarpro.notices import Notice
from parvarpro.problem.likelihoods.base import Information, Likelihood, Observed
from parvarpro.problem.likelihoods.huber import Huber
from parvarpro.problem.settings import FitSettings


@dataclass(frozen=True, eq=False)
class _Squares(Likelihood):
    """Least squares, for a dataset beside others that have another loss."""

    @classmethod
    def of(cls, problem: Observed, settings: FitSettings | None = None) -> Self:
        return cls(problem.group, problem.data)

    def loss(self, mean: np.ndarray) -> float:
        return self.group.norm(self.data - mean) ** 2 / 2

    def score(self, mean: np.ndarray) -> np.ndarray:
        return self.data - mean

    def weights(self, mean: np.ndarray) -> np.ndarray:
        return np.ones(len(mean))

    def information(self, mean: np.ndarray) -> Information:
        return Information(self.weights(mean), 2 * self.loss(mean))


@dataclass(frozen=True, eq=False)
class ByDataset(Likelihood):
    """`observations` counts each dataset's data."""

    parts: Sequence[Likelihood]
    observations: Sequence[int]
    #: How many times too often the datasets that share a threshold have counted the parameters that they share.
    recounted: int

    @classmethod
    def of(cls, problem: Observed, settings: FitSettings | None = None) -> Self:
        parts = [each.likelihood or _Squares.of(each) for each in problem.datasets]
        rescaled = [part for part in parts if part.is_rescaled]
        scales = {part.scale for part in rescaled or parts if not math.isnan(part.scale)}
        counts, scale = [each.observations for each in problem.datasets], scales.pop() if len(scales) == 1 else math.nan
        following = [each for each, part in zip(problem.datasets, parts, strict=True) if part.is_rescaled]
        names = [name for each in following for name in each.model.parameter_names]
        recounted = len(names) - len(set(names))
        return cls(problem.group, problem.data, parts, counts, recounted, scale=scale, is_rescaled=bool(rescaled))

    @property
    def is_robust(self) -> bool:  # type: ignore[override]
        return any(part.is_robust for part in self.parts)

    def _each(self, mean: np.ndarray) -> Iterator[tuple[Likelihood, np.ndarray]]:
        return zip(self.parts, (mean[span] for span in spans([len(part.data) for part in self.parts])), strict=True)

    def loss(self, mean: np.ndarray) -> float:
        return sum(part.loss(own) for part, own in self._each(mean))

    def pseudo_data(self, mean: np.ndarray) -> np.ndarray:
        return np.concatenate([part.pseudo_data(own) for part, own in self._each(mean)])

    def score(self, mean: np.ndarray) -> np.ndarray:
        return np.concatenate([part.score(own) for part, own in self._each(mean)])

    def weights(self, mean: np.ndarray) -> np.ndarray:
        return np.concatenate([part.weights(own) for part, own in self._each(mean)])

    def cautious_weights(self, mean: np.ndarray) -> np.ndarray | None:
        each = [(part.cautious_weights(own), part, own) for part, own in self._each(mean)]
        if all(weights is None for weights, _, _ in each):
            return None
        return np.concatenate([part.weights(own) if weights is None else weights for weights, part, own in each])

    def smoothing_weights(self, mean: np.ndarray) -> np.ndarray:
        return np.concatenate([part.smoothing_weights(own) for part, own in self._each(mean)])

    def first_weights(self) -> np.ndarray:
        return np.concatenate([part.first_weights() for part in self.parts])

    def stiffness(self, mean: np.ndarray) -> float:
        return max(part.stiffness(own) for part, own in self._each(mean))

    def information(self, mean: np.ndarray) -> Information:
        weights, squares, variances = zip(*(part.information(own) for part, own in self._each(mean)), strict=True)
        return Information(
            np.concatenate(weights), sum(squares), float(np.average(variances, weights=self.observations))
        )

    def sharpened(self, mean: np.ndarray) -> Self | None:
        sharper = [part.sharpened(own) for part, own in self._each(mean)]
        parts = [new or old for new, old in zip(sharper, self.parts, strict=True)]
        return replace(self, parts=parts) if any(sharper) else None

    def noise_squares(self) -> float | None:
        each = [part.noise_squares() for part in self.parts]
        if all(squares is None for squares in each):
            return None
        return sum(
            count if squares is None else squares for squares, count in zip(each, self.observations, strict=True)
        )

    def doubts_of_fit(self, mean: np.ndarray, is_best: bool) -> Iterator[Notice]:
        for number, (part, own) in enumerate(self._each(mean)):
            for notice in part.doubts_of_fit(own, is_best):
                yield Notice(notice.code, f"in dataset {number}, {notice.message}", notice.remedy)

    def next_scale(self, mean: np.ndarray, steps: int, absorbed: float) -> float | None:
        following = [(part, own) for part, own in self._each(mean) if isinstance(part, Huber) and part.is_rescaled]
        if not following:
            return None
        parts, means = zip(*following, strict=True)
        pooled = replace(
            parts[0],
            data=np.concatenate([part.data for part in parts]),
            observations=sum(part.observations for part in parts),
            freedom=sum(part.freedom for part in parts) + self.recounted,
        )
        return pooled.next_scale(np.concatenate(means), steps, absorbed)

    def with_scale(self, scale: float) -> Self:
        parts = [part.with_scale(scale) if part.is_rescaled else part for part in self.parts]
        return replace(self, parts=parts, scale=scale)

    def held_at(self, scale: float) -> Self:
        return replace(super().held_at(scale), parts=[part.held_at(scale) for part in self.parts])
