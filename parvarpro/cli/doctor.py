"""`parvarpro doctor`: which MPI, PETSc and BLAS are in use, and whether they match."""

import argparse
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from parvarpro import __version__
from parvarpro.errors import InputError
from parvarpro.parallel import launch, petsc
from parvarpro.study.store.provenance import mpi_name

_PROBE = "from mpi4py import MPI; print('size', MPI.COMM_WORLD.Get_size())"


def main(options: argparse.Namespace) -> int:
    launcher = None if launch.launched()[0] > 1 else _find_launcher()
    # Before this process joins MPI, whose variables would confuse the children.
    trial = _try_launcher(launcher) if launcher else None
    comm, reason = launch.world()
    lines, faults = [f"parvarpro  {__version__}, on Python {sys.version.split()[0]} ({sys.executable})"], []
    try:
        launch.require_matching_launcher(comm, reason)
    except InputError as error:
        faults.append(str(error))
    if comm is None:
        lines.append(f"MPI        none ({reason}); studies run on one process. `pip install mpich` gives one.")
    else:
        lines.append(f"MPI        {mpi_name(sys.modules['mpi4py.MPI'])}, {comm.Get_size()} rank(s) in this job")
        if launcher:
            lines.append(f"launcher   {launcher}: {trial or 'starts 2 ranks that see each other'}")
            faults += [f"{launcher} does not match mpi4py's MPI. Use that library's own launcher."] * bool(trial)
    lines += [_petsc(comm, faults), *_blas()]
    if len(libraries := _loaded_mpi_libraries()) > 1:
        faults.append(f"Two MPI libraries are loaded: {', '.join(libraries)}. Build PETSc and mpi4py against the same.")
    if comm is not None:
        faults = list(dict.fromkeys(fault for each in comm.allgather(faults) for fault in each))
    if (comm.Get_rank() if comm is not None and comm.Get_size() > 1 else launch.launched()[1]) == 0:
        print(
            "\n".join(
                [*lines, *(f"MISMATCH: {fault}" for fault in faults)] + ["All that is here matches."] * (not faults)
            )
        )
    return int(bool(faults))


def _find_launcher() -> str | None:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("mpiexec", path=path)


def _try_launcher(launcher: str) -> str | None:
    """What went wrong, if anything."""
    permissive = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "OMPI_MCA_rmaps_base_oversubscribe")
    environment = {**dict.fromkeys(permissive, "1"), **os.environ}
    try:
        command = [launcher, "-n", "2", sys.executable, "-c", _PROBE]
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=30, env=environment, stdin=subprocess.DEVNULL
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"did not start 2 ranks ({type(error).__name__})"
    if done.stdout.count("2") == 2:
        return None
    return "starts processes that do not see each other" if done.returncode == 0 else "did not start 2 ranks"


def _petsc(comm: Any, faults: list[str]) -> str:
    if reason := petsc.missing_reason():
        faults += [f"{reason}."] * ("not installed" not in reason)
        return f"PETSc      none ({reason}); the numpy backend is used. {petsc.HOW_TO_GET_PETSC}"
    import numpy as np

    PETSc = petsc.load(comm)
    if petsc.is_built_without_mpi() or PETSc.COMM_WORLD.getSize() != comm.Get_size():
        faults.append("PETSc was built without this MPI. Build it again with that library's mpicc on the path.")
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    return f"PETSc      {version}, real double precision, {8 * np.dtype(PETSc.IntType).itemsize}-bit indices"


def _blas() -> list[str]:
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info

    found = [each for each in threadpool_info() if each["user_api"] == "blas"]
    return [
        f"BLAS       {each['internal_api']} {each['version']}, {each['num_threads']} thread(s) ({each['filepath']})"
        for each in found
    ] or ["BLAS       one that does not report itself, such as the reference BLAS"]


def _loaded_mpi_libraries() -> list[str]:
    try:
        maps = Path("/proc/self/maps").read_text()
    except OSError:
        return []
    return sorted(set(re.findall(r"/\S*/libmpi(?:ch)?\.so\S*", maps)))
