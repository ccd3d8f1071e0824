"""The libraries that this process has loaded, and a solve that shows whether they work together."""

import os
import re
import sys
from pathlib import Path

import numpy as np

from parvarpro.cli.doctor.examination import Examination
from parvarpro.cli.doctor.known_solve import TOLERANCE, error_of_known_solve
from parvarpro.errors import InputError
from parvarpro.inner import compiled
from parvarpro.parallel import launch, petsc
from parvarpro.parallel.group import Group, RanksOutOfStep, describe
from parvarpro.study.run.progress import counted
from parvarpro.study.store.provenance import mpi_name

_REBUILD = "Build PETSc and mpi4py against the same MPI library (docs/clusters.md)."
_NETWORK = (
    "If it works on one node, MPI's network is at fault: try MPIR_CVAR_CH4_NETMOD=ofi and FI_PROVIDER=^sockets with "
    "MPICH, or OMPI_MCA_pml=ob1 with Open MPI, and tell the site."
)


def examine(examination: Examination, world: Group, reason: str | None) -> None:
    """Collective. `reason` says why there is no MPI, if so."""
    try:
        launch.require_matching_launcher(world.comm, reason)
    except InputError as error:
        examination.mismatch(str(error))
    examination.stage("passing the first messages", _NETWORK)
    if world.comm is None:
        examination.tell("MPI", f"none ({reason}); studies run on one process. `pip install mpich` gives one.")
    else:
        nodes = counted(len(set(world.allgather(os.uname().nodename))), "node")
        examination.tell("MPI", f"{mpi_name(sys.modules['mpi4py.MPI'])}, {world.size} rank(s) in this job, on {nodes}")
    examination.stage("loading PETSc", _REBUILD)
    has_petsc = _examine_petsc(examination, world)
    examination.tell("numba", _numba())
    for line in _blas():
        examination.tell("BLAS", line)
    _examine_solve(examination, world, has_petsc)


def _examine_petsc(examination: Examination, world: Group) -> bool:
    """Whether all ranks can use it together."""
    reason = petsc.missing_reason()
    if lacking := sorted(set(filter(None, world.allgather(reason and os.uname().nodename)))):
        examination.tell("PETSc", f"none ({reason or 'on some nodes'}); the numpy backend is used.")
        if not all(world.allgather(bool(reason))):
            examination.mismatch(f"PETSc does not load on {', '.join(lacking)}. Install it where all nodes see it.")
        if reason and "not installed" in reason:
            examination.tell("", petsc.HOW_TO_GET_PETSC)
        elif reason:
            examination.mismatch(f"{reason}. {petsc.HOW_TO_GET_PETSC}")
        return False
    PETSc = petsc.load(world.comm)
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    examination.tell("PETSc", f"{version}, real double precision, {np.iinfo(PETSc.IntType).bits}-bit indices")
    if petsc.is_built_without_mpi() or PETSc.COMM_WORLD.getSize() != world.size:
        examination.mismatch("PETSc was built without this MPI. Build it again with that library's mpicc on the path.")
        return False
    return True


def _examine_solve(examination: Examination, world: Group, has_petsc: bool) -> None:
    """Over all ranks with PETSc, else on each alone."""
    remedy = _REBUILD if has_petsc else "Install NumPy and SciPy again, and check the BLAS above."
    if len(loaded := _loaded_mpi_libraries()) > 1:
        remedy = f"Two MPI libraries are loaded: {', '.join(loaded)}. {remedy}"
    if has_petsc and world.size > 1:
        remedy += f" {_NETWORK}"
    if os.environ.get("PETSC_OPTIONS"):
        remedy += " Also try without PETSC_OPTIONS."
    examination.stage("solving a small problem", remedy)
    try:
        with world.agreeing():
            error = error_of_known_solve(world.comm if has_petsc else None, "petsc" if has_petsc else "numpy")
    except RanksOutOfStep as fault:
        print(f"FAILED: a small solve broke on rank {world.rank} ({fault}). {remedy}", flush=True)
        world.comm.Abort(1)
    except Exception as fault:
        examination.fail(f"a small solve broke ({' '.join(describe(fault).split())}). {remedy}")
    else:
        where = f"over {counted(world.size, 'rank')}" if has_petsc else "on each rank alone"
        error = world.max(error)
        examination.tell("solve", f"{where}: off by {error:.0e}")
        if not error < TOLERANCE:
            examination.fail(f"a small solve gave a wrong answer. Do not trust results from here. {remedy}")
    world.release()


def _numba() -> str:
    """Compiling here also fills the cache, so that no job has to."""
    if compiled.is_on_offer() and compiled.compiled():
        return "in use for small solves without a preconditioner"
    remedy = f"pip install 'parvarpro[numba]', and leave {compiled.SWITCH} unset"
    return f"not used, so small solves without a preconditioner are slower. To use it: {remedy}."


def _blas() -> list[str]:
    """A line for each that NumPy, SciPy and PETSc have loaded."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info

    found = [each for each in threadpool_info() if each["user_api"] == "blas"]
    return [
        f"{each['internal_api']} {each['version']}, {each['num_threads']} thread(s) ({each['filepath']})"
        for each in found
    ] or ["one that does not report itself, such as the reference BLAS"]


def _loaded_mpi_libraries() -> list[str]:
    """Two are a hint when a solve fails, and no fault by themselves: a site may forward one to the other."""
    try:
        maps = Path("/proc/self/maps").read_text()
    except OSError:
        return []
    return sorted(set(re.findall(r"/\S*/libmpi(?:ch)?\.so\S*", maps)))
