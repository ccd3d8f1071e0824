"""Naming a group whose whole node has gone silent, watchdog and all. The first rank does it, while it waits."""

import time
from dataclasses import dataclass
from pathlib import Path

from parvarpro.study.run.planning import Plan
from parvarpro.study.run.progress import format_duration, say
from parvarpro.study.store.crashes import groups_at_work

# Later than a group's own watchdog, whose line says more.
_PATIENCE_FACTOR = 1.5
# The markers are read this many times within the patience.
_LOOKS = 5


@dataclass
class _Sighting:
    """A marker's contents, since when they have been so, and after how long the next line is due."""

    place: tuple[bytes, int]
    since: float
    due: float


class Stragglers:
    """Goes by the groups' markers, and by this node's clock alone."""

    def __init__(self, folder: Path, plan: Plan, group_size: int, patience: float) -> None:
        self._folder, self._plan, self._group_size = folder, plan, group_size
        self._patience, self._looked_at = _PATIENCE_FACTOR * patience, time.monotonic()
        self._seen: dict[int, _Sighting] = {}

    def look(self) -> None:
        if (now := time.monotonic()) - self._looked_at < self._patience / _LOOKS:
            return
        self._looked_at = now
        for group, place in groups_at_work(self._folder, self._plan.run_name).items():
            if (seen := self._seen.get(group)) is None or seen.place != place:
                self._seen[group] = _Sighting(place, now, self._patience)
            elif (waited := now - seen.since) > seen.due:
                seen.due = 2 * waited
                say(
                    f"the others have waited {format_duration(waited)} for rank {group * self._group_size}, which was "
                    f"last heard of in {self._plan.describe(place[0])}, at step {place[1]}."
                )
