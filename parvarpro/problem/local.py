"""A problem as one rank of a group holds it, with what its application offers to the outer loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from parvarpro.notices import Notice
from parvarpro.operators.base import Operator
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
    """Makes L from the latest x, or from None before there is one, for as long as x counts as having moved."""

    def regularizer(self, x: np.ndarray | None) -> Operator: ...

    def has_moved(self, x: np.ndarray, weights_from: np.ndarray | None) -> bool: ...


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
    #: The names and lengths of the axes of x as users see it. The first is shared among the ranks.
    x_axes: dict[str, int]
    #: The number of data that count: those with a weight.
    observations: int
    channels: int = 1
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
    #: Whether the user's code sees whole vectors, rather than each rank's part.
    is_whole: bool = True
    #: Whether x holds the real and imaginary parts of the user's in turns.
    has_complex_x: bool = False
    #: On settings that have no effect.
    notices: list[Notice] = field(default_factory=list)

    #: The part of x that users see, where the solve has further unknowns.
    visible: Callable[[np.ndarray], np.ndarray] = lambda x: x
    #: The data as given, where they have the shape of the visible x and can be stored beside it.
    data_like_x: np.ndarray | None = None
    x_scale: Callable[[], Scale] | None = None
    diagonalization: Callable[[], Diagonalization] | None = None
    collapse: Collapse | None = None
    #: G, with a row for each change of y that x can make up for. ½‖Gy‖² is added to the criterion, which fixes them.
    gauge: np.ndarray | None = None
    #: The user's `Problem`, where a study has one to shape its fit by.
    source: Any = None

    #: The lower and upper bounds of this rank's x, further unknowns included.
    x_bounds: tuple[np.ndarray, np.ndarray] | None = None
    #: The inverse of `visible`, which gives further unknowns the values of their neighbours.
    continued: Callable[[np.ndarray], np.ndarray] = lambda values: values
    #: None stands for least squares.
    likelihood: Likelihood | None = None
    #: Whether the weighted noise is known to have the variance that the likelihood implies.
    absolute_weights: bool = False

    @property
    def group(self) -> Group:
        return self.model.group

    @property
    def datasets(self) -> list["LocalProblem"]:
        """Those that it joins, or itself."""
        return [self]

    def shaped(self, flat: np.ndarray) -> Any:
        """This rank's rows of a vector like the truth as users see it, with the channels last."""
        return flat.reshape(self.channels, -1).T.reshape(-1, *list(self.x_axes.values())[1:])

    def gathered(self, rows: Any) -> Any:
        """What `shaped` gave on all ranks, if the user's code sees whole vectors. Collective."""
        return np.concatenate(self.group.allgather(rows)) if self.is_whole else rows

    def raveled(self, flat: np.ndarray) -> np.ndarray:
        """The real numbers of what `shaped` gives, in its order."""
        return self.shaped(flat).reshape(-1)

    def stored(self, flat: np.ndarray) -> np.ndarray:
        """This rank's rows of the real array with the `x_axes` that a study keeps of such a vector. Collective."""
        return self.shaped(flat)

    def pieces(self, columns: int) -> list[int]:
        """The lengths of the runs in this rank's `columns` entries of x. The next rank continues each run."""
        return [columns // self.channels] * self.channels

    def as_data(self, flat: np.ndarray) -> np.ndarray:
        """A vector like `data`, in the numbers of the user's b."""
        return flat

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

    def relative_noise(self, variance: float) -> float:
        """‖noise‖ / ‖clean data‖ for noise of that variance."""
        squares = None if self.likelihood is None else self.likelihood.noise_squares()
        noise = variance * (self.observations if squares is None else squares)
        clean = self.group.norm(self.data) ** 2 - noise
        if clean > 0:
            return math.sqrt(noise / clean)
        return math.inf if noise else 0.0

    def relative_error(self, x: np.ndarray) -> float:
        if self.truth is None or not (size := self.group.norm(self.truth)):
            return np.nan
        return self.group.norm(self.visible(x) - self.truth) / size


def flattened(rows: np.ndarray, channels: int) -> np.ndarray:
    """The inverse of `LocalProblem.shaped`."""
    return rows.reshape(-1, channels).T.reshape(-1)


def scale_of(group: Group, values: np.ndarray, gain: float = 1.0) -> Scale:
    """That of distributed values, divided by `gain`."""
    count = group.sum(len(values)) or 1
    deviations = values - group.sum(values.sum()) / count
    return Scale(*(group.norm(each) / math.sqrt(count) / gain for each in (values, deviations)))
