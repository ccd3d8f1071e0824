"""Counters in memory: that of one process, or a window that the ranks of one node share."""

from typing import Any

import numpy as np

from parvarpro.parallel.group import Group

_CLAIMED, _FINISHED, _STOP = _COUNTERS = range(3)


def shared_window(world: Group) -> Any:
    """A window with the counters at zero. None if the ranks are on several nodes, or MPI cannot make one."""
    from mpi4py import MPI

    node = world.comm.Split_type(MPI.COMM_TYPE_SHARED)
    is_one_node = node.Get_size() == world.size
    node.Free()
    if not is_one_node:
        return None
    zeros = np.zeros(len(_COUNTERS), dtype=np.int64)
    try:
        window = MPI.Win.Allocate_shared(zeros.nbytes if world.rank == 0 else 0, zeros.itemsize, comm=world.comm)
    except (MPI.Exception, NotImplementedError):
        window = None
    if world.any(window is None) or window is None:
        return None
    window.Lock_all()
    if world.rank == 0:
        window.Accumulate(zeros, 0, op=MPI.REPLACE)
        window.Flush(0)
    world.comm.Barrier()
    return window


class Counters:
    """A `Dispatch` through atomic additions. Without a window, it serves one group."""

    def __init__(self, tickets: int, window: Any) -> None:
        self._tickets, self._window, self._own = tickets, window, [0] * len(_COUNTERS)

    def _add(self, counter: int, amount: int) -> int:
        """Returns the value before."""
        if self._window is None:
            self._own[counter] += amount
            return self._own[counter] - amount
        change, before = np.array([amount], dtype=np.int64), np.empty(1, dtype=np.int64)
        self._window.Fetch_and_op(change, before, 0, counter)
        self._window.Flush(0)
        return int(before[0])

    def claim(self) -> int | None:
        ticket = self._add(_CLAIMED, 1)
        return ticket if ticket < self._tickets else None

    def count_finished(self, count: int = 1) -> None:
        self._add(_FINISHED, count)

    def finished(self) -> int:
        return self._add(_FINISHED, 0)

    def stop_requested(self, request: bool) -> bool:
        return bool(self._add(_STOP, int(request))) or request

    def close(self) -> None:
        if self._window is not None:
            self._window.Unlock_all()
            self._window.Free()
