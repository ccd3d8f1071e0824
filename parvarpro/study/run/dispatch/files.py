"""Queues of tickets in the names of files, which need neither locks nor the attention of another rank.

Of G groups, group g has the tickets g, g + G, g + 2G, … and an empty file `next-g-k-h` says that the first k are
taken, the last of them by group h. Renaming it takes more.
 Of several that rename one file only one succeeds, so no ticket is given twice. A group takes
from its own queue, for which nobody competes, and then from the others'.
"""

import math
import os
import random
import shutil
import time
from contextlib import suppress
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.files.atomic import is_gone, make_folder, stamp_of, writing
from parvarpro.files.sharing import appears
from parvarpro.parallel.group import Group

# Quick cases are taken several at a time, about this many seconds' worth, to spare the file server.
_BATCH_SECONDS = 1.0
# But never more than this share of a queue, as the cases to come may be slower.
_MOST_OF_A_QUEUE = 1 / 8
# A group looks for a request to stop this often, or more seldom if all together would exceed the rate.
_LOOK_SECONDS, _MOST_LOOKS_A_SECOND = 0.2, 500
# After losing a race, or where a listing was out of date. NFS may keep one for up to a minute.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS, _PATIENCE_SECONDS = 0.001, 1.0, 90.0


class FileQueues:
    """A `Dispatch` for groups that share a file system."""

    def __init__(self, world: Group, group_size: int, tickets: int, folder: Path) -> None:
        self._folder, self._tickets, self._is_first = folder, tickets, world.rank == 0
        self._own, self._groups = world.rank // group_size, world.size // group_size
        self._interval = max(_LOOK_SECONDS, self._groups / _MOST_LOOKS_A_SECOND)
        #: How many tickets of each queue were taken when this group last looked, and by whom.
        self._taken = {self._own: (0, self._own)}
        self._held: list[int] = []
        self._batch, self._batch_at = 0, -math.inf
        self._finished = self._published = self._finished_by_others = 0
        self._published_at = self._counted_at = self._looked_at = -math.inf
        self._is_stopped = False
        self._random = random.Random(self._own)
        self._make_files(world, is_leader=world.rank % group_size == 0)

    def _make_files(self, world: Group, is_leader: bool) -> None:
        folder = self._folder
        with world.agreeing(), writing(folder):
            if self._is_first:
                make_folder(folder.parent)
                folder.mkdir()
                (folder / "stop").touch()
        try:
            with world.agreeing(), writing(folder):
                if is_leader:
                    if not appears(folder):
                        raise InputError(
                            f"{os.uname().nodename} does not see {folder.parent}, where its results belong. "
                            "Choose an -o on a file system that all nodes share."
                        )
                    for kind in ("next", "done"):
                        (folder / f"{kind}-{self._own}-0-{self._own}").touch()
        except InputError:
            self.close()
            raise

    def _numbers(self, kind: str) -> dict[int, tuple[int, int]]:
        """The numbers in each group's file of that kind. One that is being renamed may be missed, or listed twice."""
        numbers: dict[int, tuple[int, int]] = {}
        for name in os.listdir(self._folder):
            if name.startswith(f"{kind}-"):
                group, number, author = map(int, name.split("-")[1:])
                numbers[group] = max((number, author), numbers.get(group, (0, group)))
        return numbers

    def _left(self, queue: int) -> int:
        return len(range(queue, self._tickets, self._groups)) - self._taken.get(queue, (0,))[0]

    def claim(self) -> int | None:
        if not self._held:
            try:
                self._take_some()
            except OSError as error:
                # Another job has merged the whole study and cleared its folder, so nothing is left to do.
                if not is_gone(error):
                    raise
        if not self._held:
            self._publish_finished()
        return self._held.pop(0) if self._held else None

    def _take_some(self) -> None:
        now = time.monotonic()
        at_this_pace = self._batch * _BATCH_SECONDS / max(now - self._batch_at, _FIRST_PAUSE_SECONDS)
        wanted, self._batch_at = min(at_this_pace, 2 * self._batch), now
        if self._left(self._own) > 0 and self._take(self._own, wanted):
            return
        pause = _FIRST_PAUSE_SECONDS
        while time.monotonic() < now + _PATIENCE_SECONDS:
            self._taken |= self._numbers("next")
            if not (queues := [queue for queue in range(self._groups) if self._left(queue) > 0]):
                return
            if self._take(self._own if self._own in queues else self._random.choice(queues), wanted):
                return
            time.sleep(self._random.uniform(0, pause))
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _take(self, queue: int, wanted: float) -> bool:
        """False if another group was quicker."""
        first, author = self._taken.get(queue, (0, queue))
        count = max(int(min(wanted, self._left(queue) * _MOST_OF_A_QUEUE)), 1)
        ours = self._folder / f"next-{queue}-{first + count}-{self._own}"
        try:
            os.rename(self._folder / f"next-{queue}-{first}-{author}", ours)
        except OSError as error:
            if not is_gone(error):
                raise
            # NFS repeats a request whose answer was lost, and then reports that the file it has just renamed is gone.
            if stamp_of(ours) is None:
                return False
        self._taken[queue], self._batch = (first + count, self._own), count
        self._held = [queue + place * self._groups for place in range(first, first + count)]
        return True

    def count_finished(self, count: int = 1) -> None:
        self._finished += count
        if time.monotonic() - self._published_at > self._interval:
            self._publish_finished()

    def _publish_finished(self) -> None:
        # The count is for the progress line alone.
        with suppress(OSError):
            if self._finished > self._published:
                old, new = (
                    self._folder / f"done-{self._own}-{count}-{self._own}"
                    for count in (self._published, self._finished)
                )
                old.rename(new)
                self._published, self._published_at = self._finished, time.monotonic()

    def finished(self) -> int:
        if time.monotonic() - self._counted_at > self._interval:
            self._counted_at = time.monotonic()
            with suppress(OSError):
                others = sum(count for group, (count, _) in self._numbers("done").items() if group != self._own)
                self._finished_by_others = max(others, self._finished_by_others)
        return self._finished + self._finished_by_others

    def stop_requested(self, request: bool) -> bool:
        if not self._is_stopped and (request or time.monotonic() - self._looked_at > self._interval):
            self._looked_at, self._is_stopped = time.monotonic(), request
            # A length needs no space on a full disk. And NFS checks a file that is opened, where it would remember
            # for a minute that a name was missing.
            with suppress(OSError), (self._folder / "stop").open("r+b" if request else "rb", buffering=0) as file:
                if request:
                    file.truncate(1)
                self._is_stopped = request or os.fstat(file.fileno()).st_size > 0
        return self._is_stopped

    def close(self) -> None:
        if self._is_first:
            shutil.rmtree(self._folder, ignore_errors=True)
