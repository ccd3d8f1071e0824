"""What a criterion is: the function of y that the outer loop minimizes, with its local model."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.linearizations.base import Linearization
from parvarpro.outer.local_model import Box, LocalModel
from parvarpro.outer.state import Point, Score
from parvarpro.outer.tikhonov import Tikhonov
from parvarpro.problem.lam_rules.base import Measures, PointwiseRule
from parvarpro.problem.local import LocalProblem


class Valued(NamedTuple):
    """A criterion's value, the least change in it that is not rounding, and what the point is to keep besides."""

    value: float
    resolution: float
    score: Score | None = None
    probes: tuple[np.ndarray, ...] = ()


class Request(NamedTuple):
    """How a local model is to be made."""

    #: The parameters that move.
    free: np.ndarray
    #: The iterate before, whose solutions start the solves.
    previous: Point
    #: The way to Gauss-Newton's model of the objective, and the relative residual of its solves.
    way: Linearization
    tolerance: float


class Criterion(ABC):
    """Its methods leave the prior out; the reduced problem adds it."""

    #: The rule for λ that minimizes the same function, if there is one.
    rule: ClassVar[PointwiseRule | None] = None
    uses_jacobian = False
    #: Whether its value is the objective of the inner solve, which an inexact x raises.
    is_objective = False
    #: The loosest ε, and the finest `xtol`, that its values can bear.
    loosest_tolerance = math.inf
    finest_xtol = 0.0
    #: Unless the user asks for digits, the solve ends where a step would gain less, in variances.
    sufficient_decrease = 0.0
    #: Whether its values are known only relative to that at the start.
    is_relative = False

    #: Set while a rough local model will do, as for a check.
    is_hurried = False

    #: Whether log λ is minimized together with y, as a last parameter.
    includes_lam = False
    #: Whether its value owes nothing to any inner solve.
    is_closed_form = False
    #: Whether its value comes from the solve that gives x.
    shares_solve = True
    #: The length against which a change of the residual counts as small.
    data_norm = math.inf

    def __init__(self, evaluator: Evaluator, tikhonov: Tikhonov | None) -> None:
        self.evaluator, self.problem = evaluator, evaluator.problem

    @abstractmethod
    def value(self, fit: Fit, origin: Point | None) -> Valued:
        """`fit` must be the latest. `origin` is the point from which a step has led to it, if any."""

    @abstractmethod
    def expand(self, fit: Fit, point: Point, request: Request) -> Point:
        """The point with its local model."""

    def sharpened(self, fit: Fit, point: Point, remaining: float) -> Point | None:
        """The point with a less noisy model, if one is due now that a step would gain so little."""
        return None

    @abstractmethod
    def trust_region(self, point: Point, scales: np.ndarray) -> tuple[np.ndarray, float]:
        """The scales of the parameters, given those so far, and the largest radius."""

    @abstractmethod
    def variance(self, point: Point) -> float:
        """Twice the change in the value that one standard error of y makes."""

    def sizes(self, y: np.ndarray) -> np.ndarray:
        """The size against which each entry of a step counts as small."""
        return self.problem.model.typical_sizes(y)

    def covariance(self, point: Point) -> np.ndarray | None:
        """That of y at the minimum, where the criterion knows it without a further solve."""
        return None

    def signal_share(self, point: Point) -> float:
        """How much of the gradient's square is no noise of its estimate, where `covariance` cannot count that noise."""
        return 1.0

    def measures(self, point: Point) -> Measures | None:
        """The point's misfit and penalty, if it has kept them."""
        return None

    def absorbed_variance(self, fit: Fit) -> float:
        """The part of the noise's variance that x has fitted, if the criterion tells it."""
        return 0.0

    def residual_variance(self, point: Point) -> float:
        """The criterion's own estimate of the noise's variance; NaN if it has none."""
        return math.nan

    def flat_parameters(self, point: Point) -> list[str]:
        """Those in which the minimum is too shallow to mean anything."""
        return []

    def depends_on_lam(self, point: Point, box: Box) -> bool:
        """Whether y would move far if the criterion were free to choose λ too."""
        return False


def with_penalty(model: LocalModel, problem: LocalProblem, y: np.ndarray) -> LocalModel:
    """A criterion's local model, with the problem's prior and gauge added."""
    if problem.prior is not None:
        model = model.with_diagonal(*problem.group.broadcast(problem.prior._expand(y)[1:]))
        if coupled := problem.prior._rows(y):
            model = model.with_rows(coupled[0], problem.group.broadcast(coupled[1]))
    if problem.gauge is not None:
        model = model.with_rows(*problem.group.broadcast((problem.gauge, problem.gauge @ y)))
    return model
