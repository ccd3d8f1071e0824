"""Going on from the y that the model reads from the data, where the criterion has too many valleys to descend."""

from collections.abc import Iterator

import numpy as np

from parvarpro.inference.recovery.base import Recovery
from parvarpro.inference.verdicts import Verdict
from parvarpro.notices import Notice
from parvarpro.outer.loop import Move
from parvarpro.outer.state import State


class Guess(Recovery):
    """Takes the place of the first step."""

    name = "guess"

    def is_due(self, state: State) -> bool:
        return len(state.rows) == 1

    def attempt(self, state: State, verdict: Verdict) -> Move | None:
        reduced, point = self._reduced, state.point
        assert reduced.problem.better_start is not None
        if not self.is_due(state) or not self._has_steps_left(state):
            return None
        y = reduced.problem.better_start(point.y)
        if y is None or np.any((y < reduced.box[0]) | (y > reduced.box[1])):
            return None
        return Move(y, point.lam, np.zeros_like(point.x), "y0 lies in another valley")

    def notices(self, state: State, verdict: Verdict) -> Iterator[Notice]:
        for jump in self._jumps(state):
            message = f"the first step went to a y that a search has found in the data, since {jump.reason}"
            yield Notice("recovered", message, "Give recovery = false for the minimum next to y0.")
