"""Several alarms on the process's one timer. Their actions run in the main thread, and may raise there."""

import math
import signal
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

# An action that could not act, or whose exception was swallowed, gets another turn this much later.
_REPEAT_SECONDS = 0.5
# To the timer, zero means never; and it refuses more than it can count.
_SOONEST, _LATEST = 1e-3, 1e8


class Alarms:
    """Outside the main thread, where Python has no signals, they never ring."""

    def __init__(self) -> None:
        self._pending: dict[Callable[[], None], float] = {}
        self._previous_handler: Any = None

    def set(self, action: Callable[[], None], moment: float) -> None:
        """Calls `action` from that time of the monotonic clock on, until it is cleared."""
        if math.isfinite(moment) and threading.current_thread() is threading.main_thread():
            if self._previous_handler is None:
                self._previous_handler = signal.signal(signal.SIGALRM, self._ring) or signal.SIG_DFL
            self._pending[action] = moment
            self._wind()

    def clear(self, action: Callable[[], None]) -> None:
        if self._pending.pop(action, None) is not None:
            self._wind()

    def restore(self) -> None:
        """Gives the timer and its signal back to the program."""
        if self._previous_handler is not None:
            self._pending.clear()
            self._wind()
            signal.signal(signal.SIGALRM, self._previous_handler)
            self._previous_handler = None

    def _wind(self) -> None:
        if self._pending:
            wait = min(self._pending.values()) - time.monotonic()
            signal.setitimer(signal.ITIMER_REAL, min(max(wait, _SOONEST), _LATEST), _REPEAT_SECONDS)
        else:
            signal.setitimer(signal.ITIMER_REAL, 0)

    def _ring(self, _: int, frame: FrameType | None) -> None:
        if not _is_importing(frame):
            for action, moment in list(self._pending.items()):
                if time.monotonic() >= moment:
                    action()


def _is_importing(frame: FrameType | None) -> bool:
    """An import that is broken off may leave a library unusable for the cases that follow."""
    while frame is not None and frame.f_globals.get("__name__") != "parvarpro.study.run.worker":
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
        frame = frame.f_back
    return False
