"""Sharing out the cases as groups become free, through counters that any rank can advance by itself.

The counters are an MPI window on rank 0, so no rank is set aside to coordinate. Within a node, a shared-memory window
needs nothing of rank 0. Between nodes some MPI libraries serve one-sided calls only while the target is inside MPI, so
a thread there keeps looking in.
"""

import threading
from typing import Any

import numpy as np

from parvarpro.parallel.group import Group

_CLAIMED, _FINISHED, _STOP = range(3)


class Counters:
    """Created and closed by all ranks together; used by the first rank of each group."""

    def __init__(self, world: Group, group_number: int, groups: int) -> None:
        self._local = np.zeros(3, dtype=np.int64)
        self._group_number, self._groups = group_number, groups
        self._window: Any = None
        self._thread: threading.Thread | None = None
        self._closing = threading.Event()
        if groups > 1:
            self._open_window(world)

    @property
    def is_static(self) -> bool:
        """Whether MPI could not make a window, so that the groups take the cases in turn."""
        return self._groups > 1 and self._window is None

    def _open_window(self, world: Group) -> None:
        from mpi4py import MPI

        node = world.comm.Split_type(MPI.COMM_TYPE_SHARED)
        on_one_node = node.Get_size() == world.size
        node.Free()
        allocate = MPI.Win.Allocate_shared if on_one_node else MPI.Win.Allocate
        try:
            window = allocate(self._local.nbytes if world.rank == 0 else 0, self._local.itemsize, comm=world.comm)
        except MPI.Exception:
            window = None
        if world.any(window is None) or window is None:
            return
        self._window = window
        window.Lock_all()
        if world.rank == 0:
            window.Accumulate(self._local, 0, op=MPI.REPLACE)
            window.Flush(0)
        world.comm.Barrier()
        if world.rank == 0 and not on_one_node and MPI.Query_thread() == MPI.THREAD_MULTIPLE:
            self._thread = threading.Thread(target=self._keep_mpi_moving, args=(world.comm,), daemon=True)
            self._thread.start()

    def _keep_mpi_moving(self, comm: Any) -> None:
        while not self._closing.wait(0.002):
            comm.Iprobe()

    def _add(self, counter: int, amount: int) -> int:
        """Returns the value before."""
        if self._window is None:
            self._local[counter] += amount
            return int(self._local[counter]) - amount
        change, before = np.array([amount], dtype=np.int64), np.empty(1, dtype=np.int64)
        self._window.Fetch_and_op(change, before, 0, counter)
        self._window.Flush(0)
        return int(before[0])

    def claim(self) -> int:
        ticket = self._add(_CLAIMED, 1)
        return ticket * self._groups + self._group_number if self.is_static else ticket

    def finished(self, amount: int = 0) -> int:
        return (self._add(_FINISHED, amount) + amount) * (self._groups if self.is_static else 1)

    def stop_requested(self, request: bool) -> bool:
        """A signal may reach one rank only, so any group can stop them all."""
        return bool(self._add(_STOP, int(request))) or request

    def close(self) -> None:
        self._closing.set()
        if self._thread is not None:
            self._thread.join()
        if self._window is not None:
            self._window.Unlock_all()
            self._window.Free()
