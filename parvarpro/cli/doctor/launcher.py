"""Trying the `mpiexec` that a user would type, where `doctor` was started without a launcher."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from parvarpro.cli.doctor.examination import Examination

_PROBE = "print('started', flush=True); from mpi4py import MPI; print(f'<{MPI.COMM_WORLD.Get_size()}>', flush=True)"
# So that Open MPI starts two ranks wherever one can run. The last two are those of versions 4 and 5.
_PERMISSIVE = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def try_mpiexec(examination: Examination) -> None:
    """One that starts nothing is no fault, as login nodes often forbid it and many sites use srun alone."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    if (launcher := shutil.which("mpiexec", path=path)) is None:
        return
    examination.stage(f"trying {launcher}", "Run `parvarpro doctor` under your site's launcher.")
    said = _output([launcher, "-n", "2", sys.executable, "-c", _PROBE], examination.seconds_left / 2)
    sizes = re.findall(r"<(\d+)>", said)
    if sizes == ["2", "2"]:
        examination.tell("launcher", f"{launcher}: starts 2 ranks that see each other")
    elif "cannot load MPI library" in said:
        examination.tell("launcher", f"{launcher}: mpi4py does not find its library")
    elif said.count("started") == 2:
        examination.tell("launcher", f"{launcher}: starts processes that do not see each other")
        examination.mismatch(f"{launcher} does not match mpi4py's MPI. Use that library's own launcher.")
    else:
        examination.tell("launcher", f"{launcher}: did not start 2 ranks")
        examination.warn(f"{launcher} could not be tested here. Run `parvarpro doctor` in a job, under its launcher.")


def _output(command: list[str], seconds: float) -> str:
    """What the command has printed by its end, or by that time."""
    try:
        process = subprocess.Popen(
            command,
            env=_PERMISSIVE | os.environ,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
    except OSError:
        return ""
    try:
        return process.communicate(timeout=seconds)[0].decode(errors="replace")
    except subprocess.TimeoutExpired:
        # Not SIGKILL, which would leave its ranks behind.
        process.terminate()
        return ""
