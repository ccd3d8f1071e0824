"""The time limit of one case. It is enforced in three ways, each for what the one before cannot reach.

1. A group notices it together, at its next sum or outer step.
2. An alarm raises in Python code: anywhere on a rank that works alone, and in a group only where the ranks are bound
   to agree on an error afterwards, which is so for a user's functions.
3. Compiled code that never returns, and a group that is stuck inside MPI, are left to the `watchdog`.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from parvarpro.errors import InputError
from parvarpro.parallel.group import FAILURE_PATIENCE_SECONDS, Group, OutOfTime
from parvarpro.study.run.case import failure_record
from parvarpro.study.run.progress import format_duration
from parvarpro.study.run.stopping import Abandoned, Stopper
from parvarpro.study.store.journal import Record

# The alarm may catch the ranks of a group in different places, so their own check comes first: for this share of the
# limit, and at least these seconds.
_GROUP_GRACE_SHARE, _GROUP_GRACE_SECONDS = 0.1, 2.0
# Compiled code gets the limit once more to come back, and at least this long.
_RETURN_SECONDS = 5.0


def overrun_record(case_id: bytes, flags: int, message: str, seconds: float) -> Record:
    """A failure without a traceback, which would only show where the limit happened to strike."""
    record = failure_record(case_id, flags, InputError(message), seconds)
    record.facts["traceback"] = ""
    return record


class CaseClock:
    """Times the cases of one rank. `limit` is in seconds, or None."""

    def __init__(self, limit: float | None, stopper: Stopper) -> None:
        self._limit, self._stopper = math.inf if limit is None else limit, stopper
        self._group, self._deadline, self._depth = Group(), math.inf, 0
        #: Whether the limit has been enforced on this rank, and whether it took the alarm.
        self.has_expired = self.has_interrupted = False

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self._limit)

    @property
    def message(self) -> str:
        return (
            f"The case took longer than its time limit of {format_duration(self._limit)}. "
            "To give it more, use a larger --case-time-limit with --retry-failed."
        )

    @property
    def _grace(self) -> float:
        return 0.0 if self._group.size == 1 else max(_GROUP_GRACE_SECONDS, _GROUP_GRACE_SHARE * self._limit)

    @property
    def lost_at(self) -> float:
        """When the present case is beyond the reach of this process, on the monotonic clock."""
        agreeing = 0.0 if self._group.size == 1 else FAILURE_PATIENCE_SECONDS
        return self._deadline + self._grace + agreeing + max(_RETURN_SECONDS, self._limit)

    @contextmanager
    def timing(self, group: Group) -> Iterator[None]:
        """Collective. The block is one case, and lies inside a block of `group.agreeing`."""
        self._group, self._depth = group, group.open_agreements
        self.has_expired = self.has_interrupted = False
        self._set(time.monotonic() + self._limit)
        try:
            yield
        finally:
            self.has_expired = self.has_expired or group.is_out_of_time
            self._set(math.inf)

    def deduct(self, seconds: float) -> None:
        """Counts the time that earlier runs have spent on the case."""
        self._set(self._deadline - seconds)

    def _set(self, deadline: float) -> None:
        self._stopper.alarms.clear(self._interrupt)
        self._deadline = deadline
        self._group.set_deadline(deadline)
        self._stopper.alarms.set(self._interrupt, deadline + self._grace)

    def check(self) -> None:
        """Collective. Raises OutOfTime on all ranks once the limit has passed."""
        if self.is_limited and self._group.any(time.monotonic() > self._deadline):
            self.has_expired = True
            raise OutOfTime(self.message)

    def _interrupt(self) -> None:
        if self._stopper.is_protected:
            return
        if self._group.size == 1 and self._stopper.may_abandon:
            self.has_expired = True
            raise Abandoned
        elif self._group.size > 1 and self._group.open_agreements > self._depth:
            self.has_expired = self.has_interrupted = True
            raise OutOfTime(self.message)
