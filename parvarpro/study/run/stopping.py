"""When to save and stop: on a signal, or as the time limit nears. Imports nothing heavy, so it can be set up first."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from parvarpro.study.durations import parse_duration
from parvarpro.study.run.alarms import Alarms

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
# After a signal, a step that goes on for this long is given up, since SIGKILL may be next.
_GRACE_SECONDS = 5.0
# A run in a job stops this long before the job's end, or a quarter of the time that is left.
_JOB_MARGIN_SECONDS = 30.0


class Abandoned(BaseException):
    """Ends a step that took too long, after a signal or past a case's time limit."""


class Stopper:
    """Notes signals and watches the clock. The run asks it between steps."""

    def __init__(self, time_limit: str | float | None = None) -> None:
        self.deadline = math.inf if time_limit is None else time.monotonic() + parse_duration(time_limit)
        # SLURM tells this from version 23.02 on, and not every launcher passes its warning signal along.
        if (
            time_limit is None
            and (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit()
            and int(end) > time.time()
        ):
            left = int(end) - time.time()
            self.deadline = time.monotonic() + left - min(_JOB_MARGIN_SECONDS, left / 4)
        self.signal: signal.Signals | None = None
        self.has_abandoned = False
        self.may_abandon = self.is_protected = False
        self.alarms = Alarms()
        self._previous: dict[signal.Signals, Any] = {}

    def listen(self) -> None:
        """Call again after MPI or PETSc have started, which may install handlers of their own."""
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                self._previous.setdefault(number, signal.signal(number, self._on_signal))

    def ignore(self) -> None:
        """For a process that is about to exit: a late signal must not replace its exit status."""
        self.alarms.restore()
        for number in SIGNALS:
            signal.signal(number, signal.SIG_IGN)

    def restore(self) -> None:
        self.alarms.restore()
        while self._previous:
            number, handler = self._previous.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _on_signal(self, number: int, _: FrameType | None) -> None:
        if self.signal is None:
            self.signal = signal.Signals(number)
            self.alarms.set(self._end_grace, time.monotonic() + _GRACE_SECONDS)

    def _end_grace(self) -> None:
        if self.may_abandon and not self.is_protected:
            self.has_abandoned = True
            raise Abandoned

    @contextmanager
    def abandonable(self, allowed: bool) -> Iterator[None]:
        """Only a rank that works alone can leave a step; in a group the others would wait for it."""
        before, self.may_abandon = self.may_abandon, allowed
        try:
            yield
        finally:
            self.may_abandon = before

    @contextmanager
    def protected(self) -> Iterator[None]:
        """No alarm breaks off this block, in which work is saved."""
        self.is_protected = True
        try:
            yield
        finally:
            self.is_protected = False

    def is_due(self, next_seconds: float = 0.0) -> bool:
        return self.signal is not None or time.monotonic() + next_seconds > self.deadline
