"""What a recovery is: it sees how the iteration would end, and may name a better point to go on from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from parvarpro.inference.verdicts import Verdict
from parvarpro.notices import Notice
from parvarpro.outer.loop import Move, OuterLoop
from parvarpro.outer.state import Jump, State
from parvarpro.plan.record import Plan


class Recovery(ABC):
    """Holds nothing of the iteration: the state lists the jumps so far. Every method is collective."""

    #: What its jumps are called in the state.
    name: str

    def __init__(self, loop: OuterLoop, plan: Plan) -> None:
        self._reduced, self._step_rule, self._plan = loop.reduced, loop.step_rule, plan

    @abstractmethod
    def attempt(self, state: State, verdict: Verdict) -> Move | Notice | None:
        """A better point; or a doubt, where it knows of one to which the solve may not go."""

    def is_due(self, state: State) -> bool:
        """Whether to make an attempt although the iteration could go on."""
        return False

    def notices(self, state: State, verdict: Verdict) -> Iterator[Notice]:
        """What the user is told of its jumps."""
        return iter(())

    def _jumps(self, state: State) -> list[Jump]:
        return [jump for jump in state.jumps if jump.name == self.name]

    def _has_steps_left(self, state: State) -> bool:
        return len(state.rows) <= self._reduced.settings.max_iterations
