"""What a step rule is: it gets the loop's state, and returns the next iterate or the reason why there is none."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from parvarpro.outer.convergence import Confirmation, Convergence
from parvarpro.outer.evaluator import Fit
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.state import Control, Point, State
from parvarpro.outer.verdicts import Verdict


class Step(NamedTuple):
    """The next iterate, with the latest fit."""

    fit: Fit
    point: Point
    #: The iterate that it left, as it was last solved.
    previous: Point
    control: Control


class Stop(NamedTuple):
    """The end of the iteration, at the confirmation's point."""

    verdict: Verdict
    confirmation: Confirmation


class StepRule(ABC):
    """Holds nothing of the iteration: what it learns goes into the control that it returns."""

    #: Whether it may solve more tightly than the schedule asks.
    may_tighten = False

    def __init__(self, reduced: ReducedProblem, convergence: Convergence) -> None:
        self._reduced, self._convergence = reduced, convergence

    @abstractmethod
    def take(self, state: State, tolerance: float) -> Step | Stop:
        """The next iterate is solved to `tolerance`, or more tightly."""
