"""Sharing out the cases as groups become free. No rank is set aside to coordinate, and none waits for a busy one.

Within a node the counters lie in shared memory. Between nodes, MPI libraries commonly serve a one-sided call only while
its target is inside MPI, which a rank in a model's compiled code is not; so there the counters are files.
"""

from pathlib import Path
from typing import Protocol

from parvarpro.parallel.group import Group
from parvarpro.study.run.dispatch.files import FileQueues
from parvarpro.study.run.dispatch.memory import Counters, shared_window


class Dispatch(Protocol):
    """Made and closed by all ranks together; used by the first rank of each group."""

    def claim(self) -> int | None:
        """A ticket that no other group gets, counted from 0; None if none is left."""

    def count_finished(self, count: int = 1) -> None:
        """Notes so many more cases as finished."""

    def finished(self) -> int:
        """How many cases all groups have finished, at least."""

    def stop_requested(self, request: bool) -> bool:
        """Whether any group has asked all to stop, as this one does with `request`. A signal may reach one only."""

    def close(self) -> None:
        """Once every group has ended."""


def open_dispatch(world: Group, group_size: int, tickets: int, folder: Path) -> Dispatch:
    """For groups of consecutive ranks. `folder` is a new name on the file system that they share."""
    if world.size == group_size or not tickets:
        return Counters(tickets, None)
    if (window := shared_window(world)) is not None:
        return Counters(tickets, window)
    return FileQueues(world, group_size, tickets, folder)
