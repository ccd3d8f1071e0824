"""Messages and progress of a run: a bar on a terminal, and sparse plain lines in a log."""

import math
import os
import shutil
import sys
import time
from contextlib import suppress
from typing import Any

_LAUNCHERS = ("mpiexec", "mpirun", "srun", "orterun", "prterun")
# Each unit serves until the next would show a 2: the seconds in it, and up to how many.
_UNITS = (("s", 1, 120), ("min", 60, 7200), ("h", 3600, math.inf))
_WHOLE_SECONDS_FROM = 10
# A log gets a line for each such share of the cases, but not more often than these seconds.
_LINE_SHARE, _LINE_SECONDS = 0.1, 2.0
# It also gets one after this long, or after this share of the time so far, so that a log of days stays short.
_QUIET_SECONDS, _QUIET_SHARE = 15.0, 0.2


def say(text: str) -> None:
    """Writes a line to the job's log, in one piece."""
    with suppress(OSError):
        os.write(2, f"parvarpro: {text}\n".encode(errors="backslashreplace"))


def format_duration(seconds: float) -> str:
    """With two or three digits."""
    name, length = next(((name, length) for name, length, end in _UNITS if seconds < end), _UNITS[-1][:2])
    decimals = int(name == "h" or seconds < _WHOLE_SECONDS_FROM)
    return f"{seconds / length:.{decimals}f} {name}"


def counted(count: int, noun: str) -> str:
    """As in "1 case" and "2,000 cases"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _is_on_terminal() -> bool:
    """Launchers hand ranks a pipe, or a pseudo-terminal, wherever their own output goes; so ask the launcher."""
    if sys.stderr.isatty():
        return True
    import psutil

    with suppress(OSError, psutil.Error):
        for parent in psutil.Process().parents()[:3]:
            if parent.name().startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{parent.pid}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False


class Progress:
    """`is_speaker` holds on one rank. Warnings get through `quiet`."""

    def __init__(self, is_speaker: bool, quiet: bool) -> None:
        self._is_speaker, self._enabled = is_speaker, is_speaker and not quiet
        self._bar: Any = None
        self._total = self._told_count = 0
        self._started = self._told_at = time.monotonic()

    def say(self, text: str) -> None:
        if self._enabled:
            print(text, flush=True)

    def warn(self, text: str) -> None:
        if self._is_speaker:
            print(text, file=sys.stderr, flush=True)

    def start(self, total: int) -> None:
        self._total, self._started, self._told_at = total, time.monotonic(), time.monotonic()
        if self._enabled and total and _is_on_terminal():
            from tqdm import tqdm

            tqdm.monitor_interval = 0
            # Left to itself, tqdm draws nothing on a terminal that does not tell its size.
            columns, lines = shutil.get_terminal_size()
            self._bar = tqdm(total=total, unit="case", ncols=columns - 1, nrows=lines, miniters=0)

    def update(self, done: int, detail: str) -> None:
        done = min(done, self._total)
        if self._bar is not None:
            self._bar.set_postfix_str(detail if self._total == 1 else "", refresh=False)
            self._bar.update(done - self._bar.n)
        elif self._enabled and done < self._total:
            now = time.monotonic()
            is_further = done - self._told_count >= _LINE_SHARE * self._total
            pause = _LINE_SECONDS if is_further else max(_QUIET_SECONDS, _QUIET_SHARE * (now - self._started))
            if now - self._told_at > pause:
                self._tell(done, detail)

    def _tell(self, done: int, detail: str) -> None:
        self._told_count, self._told_at = done, time.monotonic()
        elapsed = self._told_at - self._started
        left = f", about {format_duration(elapsed * (self._total / done - 1))} left" if 0 < done < self._total else ""
        self.say(
            f"{done:,}/{self._total:,} cases in {format_duration(elapsed)}{left}"
            + (f" (at {detail})" if detail else "")
        )

    def finish(self, done: int) -> None:
        if self._bar is not None:
            self.update(done, "")
            self._bar.close()
        elif self._enabled and self._total:
            self._tell(min(done, self._total), "")
