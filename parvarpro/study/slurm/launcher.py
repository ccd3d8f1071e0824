"""Starting and stopping a job's ranks. Which launcher fits depends on how MPI and SLURM were built, so it is tried."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import psutil

from parvarpro.errors import InputError

# Starting Python on many nodes from a cold file system can take a minute.
_TRIAL_SECONDS = 120
# Time for a rank that has lost its launcher to finish a checkpoint.
_ORPHAN_SECONDS = 5
_LIBRARY = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"
# The package first, for the network that the ranks will use.
_WORLD = (
    "import parvarpro; from mpi4py import MPI; w = MPI.COMM_WORLD; w.Barrier(); w.rank or print('world of', w.size)"
)


def choose_launcher(given: str, tasks: int, may_be_preempted: bool) -> list[str]:
    """The words that start the job's ranks: those given, or under "auto" the first candidate that works."""
    # From SLURM 22.05 until 23.11, srun inherits --cpus-per-task through this variable only.
    if "SLURM_CPUS_PER_TASK" in os.environ:
        os.environ.setdefault("SRUN_CPUS_PER_TASK", os.environ["SLURM_CPUS_PER_TASK"])
    if given != "auto":
        words = [os.path.expandvars(word) for word in shlex.split(given)]
        if shutil.which(words[0]) is None:
            raise InputError(f'[slurm]: the launcher "{words[0]}" is not on the job\'s PATH. Load it with `modules`.')
        return words
    is_loaded, library = _try([], _LIBRARY)
    if not is_loaded:
        if tasks == 1:
            return []
        raise InputError(
            f"The job has {tasks} tasks, but mpi4py finds no MPI library ({_last_line(library)}). "
            "Load your site's MPI, as with `modules` in [slurm], or `pip install mpich`."
        )
    faults: list[str] = []
    for launcher in candidates(library, tasks, may_be_preempted):
        has_run, said = _try(launcher, _WORLD)
        if has_run and re.findall(r"world of (\d+)", said) == [str(tasks)]:
            if faults:
                print(
                    f"parvarpro: these launchers did not fit:\n{''.join(faults)}", end="", file=sys.stderr, flush=True
                )
            return launcher
        faults.append(f"  {shlex.join(launcher) or 'no launcher'}: {_last_line(said)}\n")
    raise InputError(
        f"No launcher starts {tasks} ranks that see each other:\n{''.join(faults)}"
        "Set `launcher` in [slurm], or --launcher, to what your site recommends for this MPI. "
        "`parvarpro doctor` shows the library."
    )


def candidates(library: str, tasks: int, may_be_preempted: bool = False) -> list[list[str]]:
    """The likeliest first, for a library that describes itself so."""
    # Without --wait, the ranks that survive a crash wait for the dead one until the time limit.
    srun = ["srun", "--wait=60"]
    pmi2, pmix, mpiexec = [*srun, "--mpi=pmi2"], [*srun, "--mpi=pmix"], ["mpiexec", "-n", str(tasks)]
    if "Open MPI" in library and may_be_preempted:
        # The daemons of its mpiexec die of the signal that begins a grace time, and the ranks then cannot save.
        ordered = [pmix, mpiexec, srun, pmi2]
    elif "Open MPI" in library or "Intel" in library:
        ordered = [mpiexec, srun, pmix, pmi2]
    elif "CRAY" in library.upper():
        ordered = [srun, pmi2, pmix, mpiexec]
    else:
        ordered = [pmi2, srun, pmix, mpiexec]
    if os.environ.get("SLURM_MPI_TYPE"):
        # The user has told srun which kind to use.
        ordered.sort(key=lambda launcher: launcher != srun)
    return [*ordered, []] if tasks == 1 else ordered


def ask_to_stop(command: list[str]) -> bool:
    """Signals this job's ranks on this node, which tell the others. False if there is nobody to tell yet.

    They need not be our descendants, since mpiexec starts them through srun. Launchers are left alone, as they may
    drop the signal or die of it, except for an srun that starts the ranks itself: that reaches every node.
    """
    return _signal(_processes(command), signal.SIGUSR1)


def end_orphans(command: list[str]) -> None:
    """Kills ranks on this node that have outlived their launcher. One would keep the next run from the output."""
    orphans = _processes(command)
    _signal(orphans, signal.SIGUSR1)
    _signal(psutil.wait_procs(orphans, timeout=_ORPHAN_SECONDS)[1], signal.SIGKILL)


def _processes(command: list[str]) -> list[psutil.Process]:
    """This job's ranks on this node, and an srun that has started them."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            words = process.cmdline()
            # srun forks a helper, which has the same command line and no children.
            is_srun = words[-len(command) :] == command and process.name() == "srun" and bool(process.children())
            if (words == command or is_srun) and process.environ().get("SLURM_JOB_ID") == os.environ["SLURM_JOB_ID"]:
                found.append(process)
    return found


def _signal(processes: list[psutil.Process], number: signal.Signals) -> bool:
    """Whether any was still there."""
    is_told = False
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(number)
            is_told = True
    return is_told


def _try(launcher: list[str], program: str) -> tuple[bool, str]:
    """Whether the Python program succeeds, and what it prints."""
    try:
        process = subprocess.Popen(
            [*launcher, sys.executable, "-P", "-c", program],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        )
    except OSError as error:
        return False, str(error.strerror)
    try:
        said = process.communicate(timeout=_TRIAL_SECONDS)[0]
    except subprocess.TimeoutExpired:
        # Not SIGKILL, which would leave a launcher's ranks behind, holding the job's cores.
        process.terminate()
        return False, f"no answer in {_TRIAL_SECONDS} s"
    return process.returncode == 0, said


def _last_line(text: str) -> str:
    """The last that says something, which as a rule names the fault."""
    return next((line.strip() for line in reversed(text.splitlines()) if line.strip(" -\t")), "no message")
