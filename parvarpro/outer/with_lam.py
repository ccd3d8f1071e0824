"""A local model of the objective, on the scale of a log-likelihood, and with log λ as one more parameter."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parvarpro.outer.local_model import Box, LocalModel

# The longest step in log λ.
_LONGEST_STEP = 1.5


@dataclass(eq=False)
class WithLam(LocalModel):
    """`of_y` divided by the noise's `variance`, and a parabola in log λ that is not coupled to it."""

    of_y: LocalModel
    variance: float
    #: The parabola's slope and curvature. None if λ stays, and is no parameter.
    lam_terms: tuple[float, float] | None
    #: The model from which `of_y` was made.
    plain: LocalModel

    def __post_init__(self) -> None:
        self.idle, self._count = self._longer(self.of_y.idle, False), len(self.of_y.idle)
        self._slope, self._curvature = self.lam_terms or (0.0, 1.0)

    def _longer(self, values: np.ndarray, last: Any) -> np.ndarray:
        return np.append(values, last) if self.lam_terms else values

    @property
    def gradient(self) -> np.ndarray:
        return self._longer(self.of_y.gradient / self.variance, self._slope)

    @property
    def column_norms(self) -> np.ndarray:
        return self._longer(self.of_y.column_norms / math.sqrt(self.variance), math.sqrt(self._curvature))

    def step(self, room: Box, radius: float = math.inf, scales: np.ndarray | None = None) -> np.ndarray:
        count, unit, scales = self._count, math.sqrt(self.variance), self.column_norms if scales is None else scales
        step = self.of_y.step((room[0][:count], room[1][:count]), radius * unit, scales[:count] * unit)
        longest = min(_LONGEST_STEP, radius / (scales[-1] or 1.0))
        ends = max(room[0][-1], -longest), min(room[1][-1], longest)
        return self._longer(step, np.clip(-self._slope / self._curvature, *ends))

    def image_norm(self, step: np.ndarray) -> float:
        of_y = self.of_y.image_norm(step[: self._count]) / math.sqrt(self.variance)
        return math.hypot(of_y, *(math.sqrt(self._curvature) * step[self._count :]))

    def decrease(self, step: np.ndarray) -> float:
        change = float(step[self._count :].sum())
        of_y = self.of_y.decrease(step[: self._count]) / self.variance
        return of_y - change * (self._slope + self._curvature * change / 2)

    def with_diagonal(self, gradient: np.ndarray, curvature: np.ndarray) -> "WithLam":
        return replace(self, of_y=self.of_y.with_diagonal(self.variance * gradient, self.variance * curvature))

    def with_rows(self, rows: Any, values: np.ndarray) -> "WithLam":
        unit = math.sqrt(self.variance)
        return replace(self, of_y=self.of_y.with_rows(unit * rows, unit * values))

    def dependent(self, judged: np.ndarray, allowed: int = 0) -> np.ndarray:
        return self.of_y.dependent(judged, allowed)

    def stored(self) -> dict[str, Any]:
        return self.of_y.stored()

    def start(self, step: np.ndarray) -> np.ndarray | None:
        return self.of_y.start(step[: self._count])
