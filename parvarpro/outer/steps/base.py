"""What a step rule is: it gets the loop's state, and returns the next iterate or the reason why there is none."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from parvarpro.outer.convergence import Confirmation, Convergence
from parvarpro.outer.evaluator import Fit
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.state import Control, Point, State


class Step(NamedTuple):
    """The next iterate, with the latest fit."""

    fit: Fit
    point: Point
    #: The iterate that it left, as it was last solved.
    previous: Point
    control: Control


class Ending(NamedTuple):
    """Why the loop has ended. What that means for the user is judged above it."""

    #: "converged", "completed", "max-iterations", "stalled", "model-failure" or "stopped".
    kind: str
    #: The test that was passed, or the model's error.
    detail: str = ""


class Stop(NamedTuple):
    """The end of the iteration, at the confirmation's point."""

    ending: Ending
    confirmation: Confirmation


class StepRule(ABC):
    """Holds nothing of the iteration: what it learns goes into the control that it returns.

    `acceleration` says when steps are extrapolated: "always", "never", once they are "crawling", or "at a limit".
    """

    #: Whether it may solve more tightly than the schedule asks.
    may_tighten = False

    def __init__(self, reduced: ReducedProblem, convergence: Convergence, acceleration: str) -> None:
        self._reduced, self._convergence, self._acceleration = reduced, convergence, acceleration

    @abstractmethod
    def take(self, state: State, tolerance: float) -> Step | Stop:
        """The next iterate is solved to `tolerance`, or more tightly."""
