"""How a process starts: the MPI job that it is part of, if any, and its threads. It runs before BLAS loads."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from parvarpro import environment
from parvarpro.errors import InputError

# Every library falls back on this one, so whoever sets it has chosen for all.
_OPENMP = "OMP_NUM_THREADS"
# By threadpoolctl's name for the library: the variable that we set, and any other that it obeys.
_VARIABLES = {
    "openmp": (_OPENMP,),
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS", "MKL_DOMAIN_NUM_THREADS"),
    "blis": ("BLIS_NUM_THREADS",),
}
THREAD_VARIABLES = tuple(names[0] for names in _VARIABLES.values())
#: The variables that this process has set, as opposed to the user.
defaulted: set[str] = set()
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
    """Refuses to go on in processes that were launched together and do not see each other."""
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


def network_remark() -> str | None:
    """A warning for a program that started MPI before this package could choose the network."""
    if not (settings := environment.missing_network_settings()):
        return None
    return (
        "MPI was started before parvarpro was imported, so the mpich wheel uses a network between nodes that can hang. "
        f"Import parvarpro first, or set {' and '.join(map('='.join, settings.items()))}."
    )


def _is_left_alone(library: str) -> bool:
    """Whether no variable sets the threads of this library."""
    return not any(os.environ.get(name) for name in (_OPENMP, *_VARIABLES.get(library, ())))


def default_to_one_thread() -> None:
    """Ranks already fill the cores, and one thread gives the same digits on any number of them."""
    names = [names[0] for library, names in _VARIABLES.items() if _is_left_alone(library)]
    os.environ.update(dict.fromkeys(names, "1"))
    defaulted.update(names)


@contextmanager
def one_thread() -> Iterator[None]:
    """The same where BLAS may be loaded already. On a busy machine, threads make short calls many times slower."""
    if os.environ.get(_OPENMP):
        yield
        return
    pools = [pool for pool in _thread_pools(len(sys.modules)) if _is_left_alone(pool.internal_api)]
    # Without threadpoolctl's own `limit`, which takes a tenth of the time of a small fit.
    threaded = [(pool, count) for pool in pools if (count := pool.get_num_threads()) not in (None, 1)]
    try:
        for pool, _ in threaded:
            pool.set_num_threads(1)
        yield
    finally:
        for pool, count in threaded:
            pool.set_num_threads(count)


@lru_cache(maxsize=1)
def _thread_pools(_modules_loaded: int) -> list[Any]:
    """Searching the loaded libraries takes longer than a small fit, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().lib_controllers
