"""The ranks that solve one case together. Serial is the one-rank case, and needs no MPI library."""

import math
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.parallel.numbers import decoded, encoded

T = TypeVar("T")

# How long a rank that has failed waits for the others, which may be stuck in a collective call that it left.
FAILURE_PATIENCE_SECONDS = 15.0
# A sum of squares between these has lost no term that matters to underflow, and none has overflowed.
_SAFE_SQUARES = (1e-280, 1e280)
# An idle wait sleeps for this share of the time that it has lasted, and at most so long at once.
_SLEEP_SHARE, _LONGEST_SLEEP_SECONDS = 1 / 8, 0.02
# The numbers in the first message of a broadcast.
_FEW_NUMBERS = 63
_ALONE = nullcontext()


class RemoteError(RuntimeError):
    """Stands for an exception on one rank of a group, on all of them."""

    def __init__(self, message: str, traceback_text: str) -> None:
        super().__init__(message)
        self.traceback_text = traceback_text


class RanksOutOfStep(BaseException):
    """One rank failed and the others never noticed. Only ending the job can free them."""


class OutOfTime(Exception):
    """The group's deadline has passed."""


def split_evenly(count: int, parts: int) -> np.ndarray:
    """Offsets of `parts` contiguous shares of `count` items, the larger ones first, as PETSc splits them."""
    if parts == 1:
        return np.array([0, count])
    ranks = np.arange(parts + 1)
    return ranks * (count // parts) + np.minimum(ranks, count % parts)


def local_rows(count: int, comm: Any = None) -> range:
    """This rank's share of `count` rows. Those of x are shared out so, unless PETSc's objects say otherwise.

    Parameters
    ----------
    count : int
        The number of rows on all ranks together.
    comm : communicator of mpi4py or PETSc, optional
        The ranks that share them. By default this process has them all.

    Returns
    -------
    range
        Consecutive rows, counted from 0. The shares differ by one row at most, the larger first, as in PETSc.

    Examples
    --------
    >>> local_rows(5)
    range(0, 5)
    """
    group = Group(comm)
    offsets = split_evenly(count, group.size)
    return range(offsets[group.rank], offsets[group.rank + 1])


class Group:
    """Collective operations on an mpi4py communicator, or on this process alone where `comm` is None."""

    def __init__(self, comm: Any = None) -> None:
        comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
        if not (comm is None or hasattr(comm, "Get_rank")):
            raise InputError(f"comm must be a communicator of mpi4py or PETSc, such as MPI.COMM_WORLD, not {comm!r}.")
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        #: PETSc's scatters and vectors that all operators of one layout share.
        self.gathers: list[Any] = []
        self.vectors: dict[bytes, Any] = {}
        self._releases: list[Callable[[], object]] = []
        self._private_comm: Any = None
        self._agreed: Exception | None = None
        self._deadline = math.inf
        #: Whether a sum has raised OutOfTime since the deadline was set.
        self.is_out_of_time = False
        #: How many blocks of `agreeing` this rank is inside.
        self.open_agreements = 0

    def set_deadline(self, moment: float) -> None:
        """Collective. Once one rank's monotonic clock is past it, the next sum raises OutOfTime on all."""
        self._deadline, self.is_out_of_time = moment, False

    def sum(self, values: Any) -> Any:
        if self.size == 1:
            return values
        local = np.array(values, dtype=float)
        total = self._added(local) if self._deadline == math.inf else self._added_in_time(local)
        return total if total.ndim else float(total)

    def _added(self, local: np.ndarray) -> np.ndarray:
        total = np.empty_like(local)
        self.comm.Allreduce(local, total)
        return total

    def _added_in_time(self, local: np.ndarray) -> np.ndarray:
        """The clocks' verdict travels as one more entry, and so costs no message."""
        total = self._added(np.append(local, time.monotonic() > self._deadline))
        if total[-1]:
            self.is_out_of_time = True
            raise OutOfTime("the time limit has passed")
        return total[:-1].reshape(local.shape)

    def max(self, value: float) -> float:
        if self.size == 1:
            return float(value)
        from mpi4py import MPI

        # MPI does not say what becomes of NaN.
        self.comm.Allreduce(np.array([value, math.isnan(value)], float), largest := np.empty(2), MPI.MAX)
        return math.nan if largest[1] else float(largest[0])

    def any(self, flag: bool) -> bool:
        return bool(flag) if self.size == 1 else self.sum(float(flag)) > 0

    def dot(self, left: np.ndarray, right: np.ndarray) -> float:
        local = float(left.dot(right))
        return local if self.size == 1 else self.sum(local)

    def max_norm(self, vector: np.ndarray) -> float:
        return self.max(np.abs(vector).max(initial=0.0))

    def norm(self, vector: np.ndarray) -> float:
        """The 2-norm, also where its square overflows or underflows."""
        square = float(np.vdot(vector, vector))
        if self.size > 1:
            square = self.sum(square)
        if _SAFE_SQUARES[0] < square < _SAFE_SQUARES[1]:
            return math.sqrt(square)
        largest = self.max_norm(vector)
        if not 0 < largest < math.inf:
            return largest
        scaled = vector / largest
        return largest * math.sqrt(self.dot(scaled, scaled))

    def allgather(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self.comm.allgather(value)

    def stacked(self, values: np.ndarray) -> np.ndarray:
        """Every rank's array, which must have the same shape and type on all, along a new first axis."""
        if self.size == 1:
            return values[None]
        self.comm.Allgather(np.ascontiguousarray(values), whole := np.empty((self.size, *values.shape), values.dtype))
        return whole

    def joined(self, values: np.ndarray) -> np.ndarray:
        """A copy of every rank's vector of doubles, one after the other."""
        if self.size == 1:
            return values.copy()
        counts = np.diff(self.offsets(len(values)))
        self.comm.Allgatherv(np.ascontiguousarray(values, float), (whole := np.empty(counts.sum()), counts))
        return whole

    def broadcast(self, value: Any) -> Any:
        """The first rank's value. A few numbers take one message, and only other objects are pickled."""
        if self.size == 1:
            return value
        numbers, message = None if self.rank else encoded(value), np.zeros(1 + _FEW_NUMBERS)
        if numbers is not None:
            message[0], message[1 : 1 + len(numbers)] = len(numbers), numbers[:_FEW_NUMBERS]
        self.comm.Bcast(message)
        if not (count := int(message[0])):
            return self.comm.bcast(value, root=0)
        if count > _FEW_NUMBERS:
            self.comm.Bcast(numbers := np.empty(count) if numbers is None else numbers)
        return decoded(message[1:] if numbers is None else numbers)[0]

    def offsets(self, local_count: int) -> np.ndarray:
        """Where each rank's share starts, followed by the total."""
        return np.append(0, self.stacked(np.array([local_count], dtype=np.int64))).cumsum()

    def on_release(self, release: Callable[[], object]) -> None:
        """Registers the clean-up of a PETSc object, which all ranks must destroy together and in one order."""
        self._releases.append(release)

    def release(self) -> None:
        while self._releases:
            self._releases.pop()()
        self._private_comm = None

    @contextmanager
    def releasing(self) -> Iterator[None]:
        """Releases what is registered inside the block, and keeps what was before it."""
        kept, private = len(self._releases), self._private_comm
        yield
        # After an exception the ranks may be out of step, so the rest is left to the owner of the group.
        while len(self._releases) > kept:
            self._releases.pop()()
        self._private_comm = private

    def private_comm(self) -> Any:
        """A duplicate, on which no message or collective call can match one of the user's. Collective at first."""
        if self._private_comm is None:
            self._private_comm = self.comm.Dup()
            self.on_release(self._private_comm.Free)
        return self._private_comm

    def agreeing(self, *, idly: bool = False) -> AbstractContextManager[None]:
        """Turns an exception on any rank, inside the block, into the same exception on every rank.

        With `idly`, ranks that arrive early sleep rather than spin.
        """
        return _ALONE if self.size == 1 else self._agreeing(idly)

    @contextmanager
    def _agreeing(self, idly: bool) -> Iterator[None]:
        comm = self.private_comm()
        error, outside = None, self.open_agreements
        try:
            self.open_agreements = outside + 1
            yield
        except (Exception, SystemExit) as raised:
            if raised is self._agreed:
                raise
            error = raised
        finally:
            self.open_agreements = outside
        failed, failures = np.array([error is not None], dtype="i"), np.zeros(1, dtype="i")
        request = comm.Iallreduce(failed, failures)
        if error is None:
            wait_for(request) if idly else request.Wait()
        elif not wait_for(request, FAILURE_PATIENCE_SECONDS):
            raise RanksOutOfStep(describe(error)) from error
        if failures[0]:
            reports = comm.allgather(None if error is None else _portable(error, self.rank))
            self._agreed = next(filter(None, reports))()
            raise self._agreed from error


def wait_for(request: Any, seconds: float = math.inf, meanwhile: Callable[[], object] = lambda: None) -> bool:
    """Waits for an MPI request without occupying a core. Returns whether it completed in time."""
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > seconds:
            return False
        meanwhile()
        time.sleep(min(waited * _SLEEP_SHARE, _LONGEST_SLEEP_SECONDS))
    return True


def describe(error: BaseException) -> str:
    """One line for the user. Our own errors need no class name."""
    if isinstance(error, InputError | ModelError | RemoteError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def format_traceback(error: BaseException) -> str:
    """That of the rank which raised it."""
    return error.traceback_text if isinstance(error, RemoteError) else "".join(traceback.format_exception(error))


def _portable(error: BaseException, rank: int) -> Callable[[], Exception]:
    """A recipe for the error that survives pickling, which a user's exception class may not."""
    for kind in (InputError, ModelError):
        if isinstance(error, kind):
            return partial(kind, str(error))
    if isinstance(error, RemoteError):
        return partial(RemoteError, str(error), error.traceback_text)
    return partial(RemoteError, f"{describe(error)} (on rank {rank} of its group)", format_traceback(error))
