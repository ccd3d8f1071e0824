"""What the log says when a group has not advanced for a long time. Imports nothing heavy."""

import os
from typing import Any

from parvarpro.study.run.watchdog import Watchdog


class StallReport:
    """The first rank of a group speaks for it, since the others soon wait for whichever rank is held up."""

    def __init__(self, patience: float) -> None:
        self._patience, self._watchdog = patience, Watchdog()
        self.place(0, 1)

    def place(self, rank: int, group_size: int) -> None:
        """Tells which rank of the job this is."""
        self._rank, self._is_leader = rank, rank % max(group_size, 1) == 0
        who = f"rank {rank} on {os.uname().nodename}"
        if group_size > 1:
            who += f", with its group up to rank {rank + group_size - 1},"
        self._subject = f"{who} has not advanced for "

    def phase(self, activity: str) -> None:
        """A part of the run that all ranks go through together, so that one line is enough."""
        if self._rank == 0:
            advice = "`parvarpro doctor --self-test`, under the same launcher, tests MPI and the file system."
            self._watchdog.expect(self._patience, self._subject, f", while {activity}. {advice}")

    def step(self, case: str, step: int, overrun: dict[str, Any] | None) -> None:
        """The group begins this outer step of a case. Step 0 builds the problem and solves at y0."""
        if self._is_leader:
            self._watchdog.expect(self._patience, self._subject, f", in {case}, at step {step}.", overrun)

    def rest(self) -> None:
        """The group waits for the others, or is done."""
        self._watchdog.rest()

    def close(self) -> None:
        self._watchdog.close()
