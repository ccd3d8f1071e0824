"""A problem as one rank of a group holds it, with what its application offers to the outer loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from parvarpro.linalg.base import Operator
from parvarpro.linalg.layout import Layout
from parvarpro.notices import Notice
from parvarpro.parallel.group import Group
from parvarpro.problem.lam_rules.base import Statistic
from parvarpro.problem.likelihoods.base import Likelihood
from parvarpro.problem.model import FittedModel, Model
from parvarpro.problem.priors import Prior


class Diagonalization(ABC):
    """The problem in a basis that diagonalizes MᵀM, or nearly does, so that its measures are sums over symbols."""

    @abstractmethod
    def is_exact(self, regularizer: Operator | None, y: np.ndarray | None = None) -> bool:
        """Whether MᵀM is diagonal at y, or at every y."""

    @abstractmethod
    def measures(
        self, y: np.ndarray, regularizer: Operator | None, lam: float, wanted: Statistic | None
    ) -> tuple[float, float, float]:
        """‖b − Ax‖², λ²‖Lx‖², and the wanted quantity, as if x had one entry for each datum."""

    @abstractmethod
    def noise_variance(self, y: np.ndarray) -> float:
        """That of the weighted data, from where A leaves only noise. Smooth in y."""


class WeightRule(Protocol):
    """Makes L from the latest x, or from None before there is one, for as long as x counts as having moved.

    `earlier` is the x from which L was made the time before.
    """

    def regularizer(self, x: np.ndarray | None, earlier: np.ndarray | None = None) -> Operator: ...

    def has_moved(self, x: np.ndarray, weights_from: np.ndarray | None, earlier: np.ndarray | None) -> bool: ...


class Collapse(NamedTuple):
    """What to tell the user of a model that x can stand in for, so that the residual favours a collapsed y."""

    #: Why the residual's y is suspect even where it has not collapsed.
    bias: str
    #: The remedy under the residual, and that under a criterion without this bias.
    remedy: str
    unbiased_remedy: str


class Scale(NamedTuple):
    """How large the entries of x are expected to be: their root mean square, and their standard deviation."""

    size: float
    spread: float


@dataclass
class LocalProblem:
    """Vectors are flat, one channel after the other. `data` is already weighted."""

    model: Model
    data: np.ndarray
    #: L for one channel. If `is_reweighted`, this is D, and the solve supplies the weights.
    regularizer: Operator | None
    lam: float | str
    layout: Layout
    #: The number of data that count: those with a weight.
    observations: int
    truth: np.ndarray | None = None
    #: The y with which the data were simulated, where a study's keys do not state it.
    true_y: np.ndarray | None = None
    prior: Prior | None = None
    noise_level: float | None = None
    is_reweighted: bool = False
    #: What makes those weights, if they are not the ones of "tv".
    reweighting: WeightRule | None = None
    #: τ of the weights; None leaves it to the scale of x.
    tv_smoothing: float | None = None
    #: Where a rule for λ starts, if that is known better than by a scan.
    first_lam: float | None = None
    #: The notices on settings that have no effect.
    notices: list[Notice] = field(default_factory=list)

    #: The data as given, where they have the shape of the visible x and can be stored beside it.
    data_like_x: np.ndarray | None = None
    x_scale: Callable[[], Scale] | None = None
    diagonalization: Callable[[], Diagonalization] | None = None
    collapse: Collapse | None = None
    #: Given y0, a start in the likelihood's best valley, or None if y0 will do. Collective.
    better_start: Callable[[np.ndarray], np.ndarray | None] | None = None
    #: G, with a row for each change of y that x can make up for. ½‖Gy‖² is added to the criterion, which fixes them.
    gauge: np.ndarray | None = None
    #: A change of any parameter that is too small to matter to the application. The plan says if the steps end there.
    negligible_step: float = 0.0
    #: The user's `Problem`, where a study has one to shape its fit by.
    source: Any = None

    #: The lower and upper bounds of this rank's x, further unknowns included.
    x_bounds: tuple[np.ndarray, np.ndarray] | None = None
    #: None stands for least squares.
    likelihood: Likelihood | None = None
    #: Whether the weighted noise is known to have the variance that the likelihood implies.
    absolute_weights: bool = False

    @property
    def group(self) -> Group:
        return self.model.group

    @property
    def channels(self) -> int:
        return self.layout.channels

    @property
    def datasets(self) -> list["LocalProblem"]:
        """The problems that it joins, or itself."""
        return [self]

    def with_scale_held(self, scale: float) -> "LocalProblem":
        """The problem whose likelihood keeps this scale, if its scale would follow the residual."""
        return replace(self, likelihood=self.likelihood and self.likelihood.held_at(scale))

    def as_data(self, flat: np.ndarray) -> np.ndarray:
        """A vector like `data`, in the numbers of the user's b."""
        return flat

    def is_doubled(self, y: np.ndarray, x: np.ndarray) -> bool:
        """Whether half of the problem only fits the imaginary parts of real data, which hold no noise. Collective."""
        return False

    def doubts(self, y: np.ndarray, x: np.ndarray) -> Iterator[Notice]:
        """What the model or the data say against this solution. Collective."""
        return self.model.doubts(y)

    def fitted(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A(y)x + c(y) without the weights, laid out like `data`. Collective."""
        base = self.model.unfitted
        return (base if base is self.model else FittedModel(base, self.channels, None)).at(y)(x)

    def penalty(self, y: np.ndarray) -> float:
        """What the prior and the gauge add to the criterion."""
        value = 0.0 if self.prior is None else self.prior._expand(y)[0]
        return value if self.gauge is None else value + math.hypot(*(self.gauge @ y)) ** 2 / 2

    def relative_noise(self, squares: float) -> float:
        """‖noise‖ / ‖clean data‖ for noise with this sum of squares."""
        if (clean := self.group.norm(self.data) ** 2 - squares) > 0:
            return math.sqrt(squares / clean)
        return math.inf if squares else 0.0

    def relative_error(self, x: np.ndarray) -> float:
        if self.truth is None or not (size := self.group.norm(self.truth)):
            return np.nan
        return self.group.norm(self.layout.visible(x) - self.truth) / size


def scale_of(group: Group, values: np.ndarray, gain: float = 1.0) -> Scale:
    """The scale of distributed values, divided by `gain`."""
    count = group.sum(len(values)) or 1
    deviations = values - group.sum(values.sum()) / count
    return Scale(*(group.norm(each) / math.sqrt(count) / gain for each in (values, deviations)))
