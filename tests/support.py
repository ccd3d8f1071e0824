"""Ways to run the installed command and MPI programs, each with a time-out, and studies to run with them."""

import io
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from subprocess import Popen
from unittest import mock

import psutil
import pytest

ROOT = Path(__file__).resolve().parent.parent
PAPER_DATA = ROOT / "tests" / "data" / "paper1d"
BIN = Path(sys.executable).parent
# A copy from before this process joins MPI, which adds variables that mislead a launcher.
ENVIRONMENT = {
    **os.environ,
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # More ranks than cores would otherwise spin through each other's time slices.
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
}
MPIEXEC = shutil.which("mpiexec", path=ENVIRONMENT["PATH"])
TIMINGS = ["seconds", "wall_seconds"]

PAPER_PROBLEM = {
    "truth": "pieces",
    "size": 128,
    "true_y": 3.0,
    "noise_level": 0.05,
    "normalization": "first-row",
    "boundary": "zero",
    "regularizer": "oracle-tv",
    "lam": 0.0379,
}
PAPER_SOLVER = {"step": "full", "xtol": 0, "gtol": 0, "warm_start": False, "preconditioner": "none"}


def start(*command, ranks=None, cwd=None, env=None, **options):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    return Popen(
        [*launcher, *map(str, command)],
        cwd=cwd,
        env={**ENVIRONMENT, **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def kill(process):
    """SIGKILL for a process that a test started, and for all its descendants."""
    with suppress(psutil.NoSuchProcess):
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.communicate(timeout=30)


def finish(process, expect=0, timeout=200):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        raise
    assert expect is None or process.returncode == expect, f"exit {process.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def parvarpro(*arguments, expect=0, timeout=200, **options):
    return finish(start(BIN / "parvarpro", *arguments, **options), expect, timeout)


def in_process(*arguments, expect=0, cwd=".", env=None):
    """`parvarpro` without the second that a process takes to start, where only its words and files matter."""
    from parvarpro.cli import main
    from parvarpro.study.run.stopping import SIGNALS

    words, handlers = list(map(str, arguments)), {number: signal.getsignal(number) for number in SIGNALS}
    streams = [io.TextIOWrapper(io.BytesIO(), "utf-8") for _ in range(2)]
    try:
        with (
            chdir(cwd),
            mock.patch.dict(os.environ, env or {}),
            redirect_stdout(streams[0]),
            redirect_stderr(streams[1]),
        ):
            status = main(words)
    finally:
        # A run that is about to exit ignores them, and so would every process that is started later.
        for number, handler in handlers.items():
            signal.signal(number, handler)
    for stream in streams:
        stream.seek(0)
    out, err = (stream.read() for stream in streams)
    assert expect is None or status == expect, f"exit {status}\n{out}\n{err}"
    return subprocess.CompletedProcess(words, status, out, err)


def on_ranks(ranks, function, *arguments, timeout=200):
    """Calls function(comm, *arguments), from a test module, on that many real ranks. Any exception ends them all."""
    file = sys.modules[function.__module__].__file__
    with tempfile.TemporaryDirectory(prefix="ranks-") as logs:
        words = [logs, 0.9 * timeout, file, function.__name__, repr(arguments)]
        try:
            return finish(start(sys.executable, "-P", ROOT / "tests" / "rank.py", *words, ranks=ranks), timeout=timeout)
        except (AssertionError, subprocess.TimeoutExpired) as error:
            for log in sorted(Path(logs).iterdir()):
                error.add_note(f"--- process {log.name}\n{log.read_text(errors='replace')}")
            raise


@contextmanager
def without_uncertainty():
    """A block in which a solve on several ranks skips the uncertainty, which takes ten times the messages of x."""
    with mock.patch("parvarpro.solving._prepare_uncertainty"):
        yield


def without_bias():
    """A block in which the deviations of a fit with λ > 0 are those of the linearized problem alone."""
    return mock.patch("parvarpro.plan.choosing._Planner._bias", lambda _: None)


def _toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value).replace("Infinity", "inf")


def write_study(path, name=None, **tables):
    lines = [] if name is None else [f"name = {_toml(name)}"]
    for table, entries in tables.items():
        lines += [f"[{table}]", *(f"{key} = {_toml(value)}" for key, value in entries.items())]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def results(path):
    """The dataset without its timings and attributes."""
    # Here, since every rank of `on_ranks` imports this module, and few need the library.
    import xarray as xr

    dataset = xr.load_dataset(path).drop_vars(TIMINGS)
    dataset.attrs = {}
    return dataset


def unpickled(sample):
    """The result that an earlier release pickled, with NumPy 2."""
    pytest.importorskip("numpy", "1.26.1", "an older NumPy cannot read the pickles of NumPy 2")
    return pickle.loads((ROOT / "tests/data" / sample / "result.pickle").read_bytes())
