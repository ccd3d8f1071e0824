"""Lets MPI end cleanly after a PETSc whose own world is not MPI's.

While any PETSc object lives on a communicator, such as a user's Mat, PETSc keeps an attribute on it. PetscFinalize
removes that from its own world only (src/sys/objects/pinit.c). If one is left on MPI's world, MPI_Finalize calls a
PETSc that has ended, and fails without a word. MPICH's launcher then kills the ranks that are still at work.
"""

from contextlib import suppress
from typing import Any

# PETSc does not export its key. MPI numbers keys in a row, and a program has a dozen or so.
_KEYS_SEARCHED = 64


def detach_from_the_world(PETSc: Any) -> None:
    """Removes that attribute. It is for the program's exit, and involves no other rank."""
    from mpi4py import MPI

    if MPI.Is_finalized() or PETSc.Sys.isFinalized():
        return
    for key in _keys_of(PETSc, MPI):
        if MPI.COMM_WORLD.Get_attr(key) is not None:
            MPI.COMM_WORLD.Delete_attr(key)


def _keys_of(PETSc: Any, MPI: Any) -> set[int]:
    """Those of the attributes that appear on a new communicator when PETSc takes it up."""
    newest, comm = MPI.Comm.Create_keyval(), MPI.COMM_SELF.Dup()
    comm.Set_errhandler(MPI.ERRORS_RETURN)

    def present() -> set[int]:
        keys = set()
        for key in range(newest - _KEYS_SEARCHED, newest + _KEYS_SEARCHED):
            with suppress(MPI.Exception):
                if comm.Get_attr(key) is not None:
                    keys.add(key)
        return keys

    before, taken_up = present(), PETSc.Comm(comm).duplicate()
    keys = present() - before
    taken_up.destroy()
    comm.Free()
    MPI.Comm.Free_keyval(newest)
    return keys
