"""What a likelihood is: a convex loss Σ ℓ_i(μ_i) of the means μ = A(y)x + c(y), in place of ½‖b − μ‖²."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from parvarpro.linalg.layout import Layout
from parvarpro.notices import Notice
from parvarpro.parallel.group import Group
from parvarpro.problem.model import Model
from parvarpro.problem.settings import FitSettings


class Information(NamedTuple):
    """The Gaussian problem that has the same covariance: its weights, and the sum of squares of its noise."""

    weights: np.ndarray
    squares: float
    #: The variance of that noise where the weights of the data are absolute.
    known_variance: float = 1.0


class Observed(Protocol):
    """What a likelihood reads of the problem that it is made for."""

    model: Model
    data: np.ndarray
    lam: float | str
    layout: Layout
    observations: int
    likelihood: "Likelihood | None"

    @property
    def group(self) -> Group: ...

    @property
    def datasets(self) -> Sequence["Observed"]: ...


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """Never changes. Vectors are this rank's part, already weighted. Methods that return a number are collective."""

    group: Group
    data: np.ndarray
    _: KW_ONLY
    #: Whether the noise has the variance that the loss implies, so that nothing is scaled by the misfit.
    knows_variance: bool = False
    #: A scale of its own, and whether that follows the residual between the steps in y.
    scale: float = math.nan
    is_rescaled: bool = False

    #: Whether outliers may make up most of the loss, which then says nothing of the noise's variance.
    is_robust: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def of(cls, problem: "Observed", settings: FitSettings) -> Self: ...

    @classmethod  # noqa: B027
    def check(cls, data: np.ndarray, weights: np.ndarray | None) -> None:
        """Raises InputError for data or weights that it cannot describe."""

    @staticmethod
    def even_residuals(fitted: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """For plots: the residuals, transformed so that their spread does not depend on the fit."""
        return residuals

    @abstractmethod
    def loss(self, mean: np.ndarray) -> float: ...

    @abstractmethod
    def score(self, mean: np.ndarray) -> np.ndarray:
        """−ℓ′(μ)."""

    @abstractmethod
    def weights(self, mean: np.ndarray) -> np.ndarray:
        """Positive w with w² near ℓ″(μ). They decide how quickly the minimum is found, not where it is."""

    def cautious_weights(self, mean: np.ndarray) -> np.ndarray | None:
        """Larger ones for the steps in y, if ℓ″ can grow so much along those that `weights` would overshoot."""
        return None

    @abstractmethod
    def information(self, mean: np.ndarray) -> Information: ...

    def first_weights(self) -> np.ndarray:
        """Those of a least-squares fit that is a good start."""
        return np.ones(len(self.data))

    def stiffness(self, mean: np.ndarray) -> float:
        """The factor by which weights that only enforce a constraint may have raised the norm of the system."""
        return 1.0

    def sharpened(self, mean: np.ndarray) -> Self | None:
        """For a loss that has been smoothed: the next, sharper one, unless this minimizer is already the true one."""
        return None

    def pseudo_data(self, mean: np.ndarray) -> np.ndarray:
        """What the rules for λ take as data with Gaussian noise."""
        return self.data

    def smoothing_weights(self, mean: np.ndarray) -> np.ndarray:
        """The weights of those data, and of the evidence's determinant. They are smooth in μ."""
        return self.first_weights()

    def noise_squares(self) -> float | None:
        """The expected ‖noise‖² at the variance 1, if that is not the number of data."""
        return None

    def doubts(self) -> Iterator[Notice]:
        return iter(())

    def doubts_of_fit(self, mean: np.ndarray, is_best: bool) -> Iterator[Notice]:
        """Those about the last means. `is_best` says that they are a minimum, and that no penalty holds them back."""
        return iter(())

    def next_scale(self, mean: np.ndarray, steps: int, absorbed: float) -> float | None:
        """The scale after so many steps in y have led to these means; None where it stays.

        `absorbed` is the part of the noise's variance that x has fitted, where the criterion tells it.
        """
        return None

    def with_scale(self, scale: float) -> Self:
        return replace(self, scale=scale)

    def held_at(self, scale: float) -> Self:
        """The loss with this scale for good, if its scale would follow the residual."""
        return replace(self, scale=scale, is_rescaled=False) if self.is_rescaled else self
