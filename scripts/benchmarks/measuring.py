"""Timing in turns, and runs of the installed command."""

import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np

from parvarpro.inner import compiled

# Runs the command, and has each rank append its peak memory in kB to a file.
_WATCHED = (
    "import resource, sys; from parvarpro.cli import main; status = main(sys.argv[2:]); "
    "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, file=open(sys.argv[1], 'a')); sys.exit(status)"
)


def without_numba():
    """A context, or a decorator, in which the recurrences are interpreted."""
    return mock.patch.dict("os.environ", {compiled.SWITCH: "0"})


def in_turns(tasks, repeats):
    """Each task's median seconds and last result. Turns spread a busy moment over all of them."""
    seconds, outcomes = {name: [] for name in tasks}, {}
    for _ in range(repeats):
        for name, task in tasks.items():
            start = time.perf_counter()
            outcomes[name] = task()
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(times)) for name, times in seconds.items()}, outcomes


def require(condition, what):
    if not condition:
        sys.exit(f"The answers disagree: {what}")


def run_study(study, ranks=1, *options, interrupted=False):
    """Runs it afresh. Returns the dataset's path, the seconds, and the largest peak memory of a rank in bytes.

    An `interrupted` run stops at its first checkpoint, and is then resumed.
    """
    study = Path(study)
    output, peaks = study.with_suffix(".nc"), study.with_suffix(".peaks")
    peaks.unlink(missing_ok=True)
    command = [sys.executable, "-c", _WATCHED, peaks, "run", study, "-o", output, "--quiet", *options]
    start = time.perf_counter()
    for words in (["--overwrite", "--time-limit", "0"], []) if interrupted else (["--overwrite"],):
        launch = ["mpiexec", "-n", str(ranks), *map(str, command), *words]
        done = subprocess.run(launch, capture_output=True, text=True, timeout=3000)
    if done.returncode:
        sys.exit(done.stderr)
    return output, time.perf_counter() - start, 1024 * max(map(int, peaks.read_text().split()))
