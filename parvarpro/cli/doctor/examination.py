"""What `doctor` prints, and its time limit. Imports nothing heavy, so that the limit covers the start of MPI."""

import faulthandler
import os
import time
from typing import TYPE_CHECKING

from parvarpro.parallel import launch
from parvarpro.study.run.progress import format_duration
from parvarpro.study.run.watchdog import Watchdog

if TYPE_CHECKING:
    from parvarpro.parallel.group import Group

# After the limit, the time that the watchdog has to name the stage. The other ranks wait twice as long, since a
# launcher ends them all when the first exits.
_TELLING_SECONDS = 2.0
# The timer refuses more than it can count.
_LONGEST_SECONDS = 1e6
_LABEL_WIDTH = 11


class Examination:
    """Lines appear as they are known, so that those before a hang or a crash are not lost. One rank prints them."""

    def __init__(self, limit: float) -> None:
        self._limit, self._started = min(limit, _LONGEST_SECONDS), time.monotonic()
        self._is_speaker = launch.launched()[1] == 0
        self._world: Group | None = None
        self._watchdog, self._nowhere = Watchdog(), os.open(os.devnull, os.O_WRONLY)
        self._faults: list[str] = []
        self._warnings: list[str] = []
        # This timer needs no Python, which a hung library may never return to. It exits with status 1.
        telling = _TELLING_SECONDS if self._is_speaker else 2 * _TELLING_SECONDS
        faulthandler.dump_traceback_later(self._limit + telling, exit=True, file=self._nowhere)

    @property
    def seconds_left(self) -> float:
        return max(self._started + self._limit - time.monotonic(), 0)

    @property
    def has_faults(self) -> bool:
        """Collective."""
        return bool(self._of_all_ranks(self._faults))

    def join(self, world: "Group") -> None:
        self._world = world
        if world.size > 1:
            self._is_speaker = world.rank == 0

    def stage(self, activity: str, remedy: str) -> None:
        """What to say if the time runs out, or the process dies, before the next stage."""
        if self._is_speaker:
            late = f"FAILED: the time limit of {format_duration(self._limit)} ran out after "
            advice = f" of {activity}. {remedy} If the machine is only slow, raise --time-limit."
            self._watchdog.expect(
                self.seconds_left, late, advice, last_words=f"FAILED: died while {activity}. {remedy}"
            )

    def tell(self, label: str, text: str) -> None:
        if self._is_speaker:
            print(f"{label:<{_LABEL_WIDTH}}{text}", flush=True)

    def mismatch(self, text: str) -> None:
        """A fault of the installation, with its remedy."""
        self._faults.append(f"MISMATCH: {text}")

    def fail(self, text: str) -> None:
        """A fault of the site, with its remedy."""
        self._faults.append(f"FAILED: {text}")

    def warn(self, text: str) -> None:
        """Something that studies survive."""
        self._warnings.append(f"WARNING: {text}")

    def _of_all_ranks(self, texts: list[str]) -> list[str]:
        gathered = [texts] if self._world is None else self._world.allgather(texts)
        return list(dict.fromkeys(text for each in gathered for text in each))

    def conclude(self, all_is_well: str) -> int:
        """Collective. Prints the findings, and returns the exit status."""
        if self._is_speaker and not self.seconds_left:
            self.fail(
                f"this took longer than {format_duration(self._limit)}. If that is usual here, raise --time-limit."
            )
        warnings, faults = self._of_all_ranks(self._warnings), self._of_all_ranks(self._faults)
        if self._is_speaker:
            print("\n".join([*warnings, *(faults or [all_is_well])]), flush=True)
        # A launcher may end all ranks once one has exited with an error.
        self._of_all_ranks([])
        return int(bool(faults))

    def close(self) -> None:
        faulthandler.cancel_dump_traceback_later()
        os.close(self._nowhere)
        self._watchdog.close()
