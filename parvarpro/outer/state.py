"""All that the outer loop carries from one step to the next. Nothing here can be changed: the loop replaces it.

A checkpoint is a copy of the state.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parvarpro.outer.local_model import LocalModel
from parvarpro.variables import HISTORY


class Score(NamedTuple):
    """What the marginal likelihood knows of a point. Its arrays have an entry for each parameter, and one for log λ."""

    #: V, and λ²‖Lx‖².
    volume: float
    penalty: float
    #: V's slopes: one exact row, or a row for each probe.
    slopes: np.ndarray = np.empty(0)
    #: Without the prior: the criterion's gradient, Fisher's information, and the curvature that the steps use.
    gradient: np.ndarray = np.empty(0)
    information: np.ndarray = np.empty(0)
    curvature: np.ndarray = np.empty(0)
    #: By this factor the slopes are more sensitive to the probes' errors than their scatter shows.
    amplification: float = 1.0
    #: What outliers add to twice the objective.
    excess: float = 0.0


class Point(NamedTuple):
    """An iterate, with what is known about it."""

    y: np.ndarray
    lam: float
    x: np.ndarray
    objective: float
    #: The criterion with the prior, and the least change in it that is not rounding.
    value: float
    resolution: float
    #: NaN after an exact solve.
    tolerance: float
    ratio: float
    operator_norm: float
    inner_status: str
    #: None until the criterion has been differentiated here, which a rejected trial never is.
    expansion: LocalModel | None = None
    #: The solutions of the Jacobian's solves, as starts for the next ones.
    z: tuple[np.ndarray, ...] = ()
    #: The parameters that its local model leaves out, as the control said.
    held: Sequence[int] = ()
    #: False where the solver knows all else without x, and `x` is a stand-in. The last iterate always has its own.
    has_x: bool = True
    #: Under the marginal likelihood's gradient: its terms, and the solutions of any probes.
    score: Score | None = None
    probes: tuple[np.ndarray, ...] = ()

    @property
    def model(self) -> LocalModel:
        assert self.expansion is not None
        return self.expansion

    @property
    def is_exact(self) -> bool:
        """Whether no tighter solve could improve x."""
        return self.is_solved and (math.isnan(self.tolerance) or self.inner_status in ("stagnated", "consistent"))

    @property
    def is_solved(self) -> bool:
        """Whether x comes from a solve at this y, rather than from a step in x and y."""
        return self.inner_status != "stepped"

    @property
    def gradient_norm(self) -> float:
        return math.hypot(*self.model.gradient.tolist()[: len(self.y)])


class Sample(NamedTuple):
    """An iterate, the Gauss-Newton step from it, and the local model's guess at x after that step."""

    y: np.ndarray
    step: np.ndarray
    x: np.ndarray | None


class Control(NamedTuple):
    """What the steps so far have taught about how long the next may be, and how tightly it must be solved."""

    eps0: float
    #: κ₂(M), estimated once, where it is first needed.
    kappa: float
    #: The trust region is ‖scales · step‖ ≤ radius.
    radius: float = math.inf
    scales: np.ndarray = np.empty(0)
    #: A bound on ε, lowered whenever the inner solves proved too coarse.
    max_tolerance: float = math.inf
    #: The ε at which a tighter solve last refuted convergence.
    refuted_tolerance: float = math.inf
    #: The memory of the acceleration: the latest iterates from which a full step was possible.
    past: tuple[Sample, ...] = ()
    #: Whether plain steps have been seen to crawl.
    has_crawled: bool = False
    #: The parameters that have been taken to a limit, and stay there.
    held: Sequence[int] = ()
    #: The λ at which κ was estimated.
    kappa_lam: float = math.nan

    def afresh(self) -> "Control":
        """The control for a point far from the steps so far."""
        return Control(self.eps0, math.nan)


class Jump(NamedTuple):
    """A move that the loop was told to make, in place of a step."""

    name: str
    #: The number of the iterate that it led to.
    step: int
    reason: str
    #: The change of y along a valley, if it followed one.
    course: Sequence[float] = ()


class State(NamedTuple):
    """The outer loop between two steps."""

    point: Point
    control: Control
    #: y and then the values of `HISTORY` (and `DIAGNOSTICS`), for each iterate so far.
    rows: tuple[list[float], ...] = ()
    #: The x from which the weights of "tv" were made.
    weights_from: np.ndarray | None = None
    #: Whether λ and the weights were left as they were by the latest step.
    settled: bool = True
    noise_estimate: float = math.nan
    unfinished_solves: int = 0
    #: y and then each λ, where the iterative solver's norm and preconditioner were set up; empty for a direct one.
    setup_point: np.ndarray = np.empty(0)
    seconds: float = 0.0
    #: In a checkpoint whose point has no local model: the tolerance with which that is made again.
    model_tolerance: float = math.nan
    #: The likelihood's scale, where that follows the residual.
    likelihood_scale: float = math.nan
    jumps: tuple[Jump, ...] = ()
    #: The x before `weights_from`, from which the weights have their trend.
    earlier_x: np.ndarray | None = None

    def column(self, name: str) -> int:
        """Where a value of `HISTORY` stands in a row."""
        return len(self.point.y) + list(HISTORY).index(name)
