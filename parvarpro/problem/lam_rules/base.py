"""What a rule for λ is: a score, made of the measures of Tikhonov's fit at each λ, which the outer loop minimizes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

#: The step in log λ of the differences that give a score's slope and curvature.
LOG_STEP = 0.1
#: Stands for zero under a logarithm.
TINY = 1e-300
#: Fewer degrees of freedom than this are none.
NO_FREEDOM = 1e-3


class Statistic(Enum):
    """A quantity that depends on all singular values of M, and so costs more than a solve."""

    #: log det MᵀM
    LOG_DETERMINANT = auto()
    #: trace A(MᵀM)⁻¹Aᵀ, the degrees of freedom that x takes from the data
    TRACE = auto()


class Measures(NamedTuple):
    """Those of the x that minimizes ‖b − Ax‖² + λ²‖Lx‖²."""

    lam: float
    #: ‖b − Ax‖²
    misfit: float
    #: λ²‖Lx‖²
    penalty: float
    #: The one that the rule needs.
    statistic: float
    #: m, n, and the dimension of L's null space.
    observations: int
    unknowns: int
    nullity: int
    #: Whether the noise is known to have the variance 1.
    knows_variance: bool = False

    @property
    def least_share(self) -> float:
        """At a good λ, the misfit and the penalty hold a noise variance for each degree of freedom on their side."""
        return NO_FREEDOM * (self.misfit + self.penalty) / max(self.observations, 1)


class Curve(NamedTuple):
    """All that a rule may ask at one y. Each answer is computed on first use."""

    #: The measures at log λ.
    at: Callable[[float], Measures]
    #: The norm of the noise, as given or estimated.
    noise_norm: Callable[[], float]


class LamRule(ABC):
    """Holds nothing, so one instance serves every solve."""

    #: The word that names it.
    name: str
    needs: Statistic | None = None
    #: Whether an inexact x changes the score only in second order, so that looser solves will do.
    is_second_order = False
    #: The longest Newton step in log λ, over which the score is about quadratic.
    longest_step = 0.7
    uses_noise_level = False
    #: Whether the score can have several minima.
    has_rival_minima = True
    #: Whether its best λ is now and then far too small.
    may_fit_noise = False

    def interpolates(self, measures: Measures) -> bool:
        """Whether x gives the data back exactly. The score is then level down to λ = 0, and its dips are rounding."""
        return measures.misfit < measures.least_share

    def is_at_limit(self, measures: Measures) -> bool:
        """Whether the score has levelled off towards λ = 0 or ∞."""
        return self.interpolates(measures)

    @abstractmethod
    def score(self, curve: Curve, log_lam: float) -> float: ...

    def newton_terms(self, curve: Curve, log_lam: float) -> tuple[float, float]:
        """The value and the slope of a function that vanishes at the best log λ: by default, the score's derivative."""
        down, middle, up = (self.score(curve, log_lam + shift * LOG_STEP) for shift in (-1, 0, 1))
        return (up - down) / (2 * LOG_STEP), (up - 2 * middle + down) / LOG_STEP**2


class PointwiseRule(LamRule):
    """A rule whose score depends on one fit alone, in units of a log-likelihood. It can judge y as well."""

    #: Whether the score is a true likelihood, whose curvature is a precision.
    is_likelihood = False

    @abstractmethod
    def value(self, measures: Measures) -> float: ...

    def score(self, curve: Curve, log_lam: float) -> float:
        return self.value(curve.at(log_lam))

    def is_at_limit(self, measures: Measures) -> bool:
        return measures.penalty < measures.least_share or self.interpolates(measures)
