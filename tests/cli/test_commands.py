import os
import pty
import re
import subprocess
import sys
import tomllib
from contextlib import suppress

import pytest

from tests.support import BIN, ENVIRONMENT, MPIEXEC, PAPER_PROBLEM, finish, in_process, parvarpro, start, write_study


def test_new_keeps_an_odd_name_as_text_and_never_overwrites(tmp_path):
    name = 'my "σ" $study'
    parvarpro("new", name, cwd=tmp_path)
    path = tmp_path / f"{name}.toml"
    assert tomllib.loads(path.read_text(encoding="utf-8"))["name"] == name
    path.write_text("mine")
    assert "Choose another name" in parvarpro("new", name, cwd=tmp_path, expect=2).stderr
    assert path.read_text() == "mine"


@pytest.mark.parametrize("ranks", [None, 2])
def test_doctor_names_the_libraries_once(ranks):
    told = parvarpro("doctor", ranks=ranks).stdout
    assert len(re.findall(r"^MPI +\w", told, re.M)) == len(re.findall(r"^PETSc +3\.\d+", told, re.M)) == 1
    assert f"{ranks or 1} rank(s)" in told and "BLAS" in told and "matches" in told


def test_doctor_finds_a_launcher_of_another_library():
    told = parvarpro("doctor", env={"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}, expect=1).stdout
    assert "MISMATCH" in told and "--mpi=pmi2" in told


def test_help_imports_nothing_heavy():
    program = "import sys; from parvarpro.cli.parser import make_parser; make_parser(); print(*sys.modules)"
    imported = set(finish(start(sys.executable, "-c", program)).stdout.split())
    assert not imported & {"numpy", "scipy", "mpi4py", "pydantic", "xarray"}


def test_a_rank_starts_without_the_libraries_that_few_studies_need():
    program = "import sys, parvarpro.study.run.runner; print(*sys.modules)"
    imported = set(finish(start(sys.executable, "-c", program)).stdout.split())
    rare = ["special", "optimize", "stats", "signal", "ndimage", "interpolate"]
    assert not imported & {"xarray", "matplotlib", "pyamg", "h5py", *(f"scipy.{name}" for name in rare)}


@pytest.mark.parametrize("arguments", [[], ["runn"], ["run"], ["run", "s.toml", "--shard", "2/2"], ["status", "no.nc"]])
def test_a_wrong_command_line_gets_one_line(arguments, tmp_path):
    told = in_process(*arguments, cwd=tmp_path, expect=2).stderr
    assert told.startswith("parvarpro: ") and told.count("\n") == 1


@pytest.mark.parametrize(
    ("command", "given", "meant"),
    [
        ("run", "demo", "demo.toml"),
        ("run", "demo.nc", "demo.toml"),
        *((command, "demo.toml", "demo.nc") for command in ("status", "merge", "report")),
    ],
)
def test_a_mistaken_file_gets_the_right_name(command, given, meant, tmp_path):
    in_process("new", "demo", cwd=tmp_path)
    assert meant in in_process(command, given, cwd=tmp_path, expect=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["demo.toml"]


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path / "s.toml", problem=PAPER_PROBLEM, sweep={"seed": {"range": [0, 6]}})


@pytest.mark.parametrize("launcher", [[], [MPIEXEC, "-n", "2"]])
@pytest.mark.slow
def test_a_terminal_gets_a_bar(study, launcher):
    screen, terminal = pty.openpty()
    command = [*launcher, BIN / "parvarpro", "run", study]
    streams = {"stdin": subprocess.DEVNULL, "stdout": terminal, "stderr": terminal}
    subprocess.run(command, cwd=study.parent, env=ENVIRONMENT, timeout=100, check=True, **streams)
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while part := os.read(screen, 4096):
            shown += part
    os.close(screen)
    assert b"100%" in shown and b"6/6" in shown


def test_a_log_gets_plain_lines_and_the_table(study):
    done = parvarpro("run", study, cwd=study.parent, ranks=2)
    assert "%" not in done.stdout + done.stderr
    assert "6/6 cases in" in done.stdout and len(re.findall(r"^\d +converged +[23]\.\d+", done.stdout, re.M)) == 6
