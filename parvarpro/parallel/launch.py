"""Joining the MPI job that this process was started in, if any. Imports nothing heavy: it runs before BLAS loads."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from parvarpro.errors import InputError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
# What each launcher tells its processes: their number, and the rank. The innermost launcher comes first.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """How many processes the launcher started, and which of them this is."""
    for size, rank in _LAUNCHERS:
        # A shell from `srun --pty` is one process, however many tasks it was granted.
        is_shell = size.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ
        if os.environ.get(size, "").isdigit() and not is_shell:
            return int(os.environ[size]), int(os.environ.get(rank, 0))
    return 1, 0


def world() -> tuple[Any, str | None]:
    """MPI's world communicator; or None, and the reason."""
    try:
        from mpi4py import MPI
    except (ImportError, OSError, RuntimeError) as error:
        return None, str(error).splitlines()[0]
    return MPI.COMM_WORLD, None


def require_matching_launcher(comm: Any, reason: str | None) -> None:
    started = launched()[0]
    if started == 1 or (comm is not None and comm.Get_size() > 1):
        return
    if comm is None:
        raise InputError(
            f"{started} processes were launched, but mpi4py finds no MPI library ({reason}). Load your site's MPI "
            "module, or `pip install mpich`; or run without a launcher."
        )
    raise InputError(
        f"{started} processes were launched, but each is rank 0 of 1: the launcher does not match mpi4py's MPI "
        "library. Use the mpiexec of that library, or `srun --mpi=pmi2` (MPICH) or `srun --mpi=pmix` (Open MPI). "
        "`parvarpro doctor` shows the library."
    )


def _threads_are_chosen() -> bool:
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def default_to_one_thread() -> None:
    """Ranks already fill the cores, and one thread gives the same digits on any number of them."""
    if not _threads_are_chosen():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


@contextmanager
def one_thread() -> Iterator[None]:
    """The same where BLAS may be loaded already. On a busy machine, threads make short calls many times slower."""
    if _threads_are_chosen():
        yield
        return
    with _thread_pools(len(sys.modules)).limit(limits=1):
        yield


@lru_cache(maxsize=1)
def _thread_pools(_modules_loaded: int) -> Any:
    """Searching the loaded libraries takes longer than a small fit, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
