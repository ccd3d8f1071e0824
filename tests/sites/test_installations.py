"""What a site's libraries and settings do to `doctor` and to a run."""

import json
import os
import re
import resource
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import parvarpro as pv
from parvarpro.parallel import launch
from parvarpro.parallel.memory import Memory
from parvarpro.study.run.admission import refuse_if_too_large
from tests.sites.faults import compiled
from tests.support import BIN, PAPER_PROBLEM, finish, parvarpro, results, start, write_study

GB = 1e9
NO_THREADS_CHOSEN = dict.fromkeys(launch.THREAD_VARIABLES, "")


def test_a_second_library_with_the_name_of_mpi_is_no_fault_if_a_solve_works(tmp_path):
    wrapper = shutil.copy(compiled("faults.c"), tmp_path / "libmpich.so.99")
    told = finish(start("env", f"LD_PRELOAD={wrapper}", BIN / "parvarpro", "doctor", ranks=2)).stdout
    assert re.search(r"^solve +over 2 ranks: off by \de-1\d\nAll that is here matches", told, re.M)


def test_a_solve_that_breaks_is_a_fault():
    told = parvarpro("doctor", ranks=2, env={"PETSC_OPTIONS": "-ksp_type absent"}, expect=1).stdout
    assert re.search(r"^FAILED: a small solve broke .* without PETSC_OPTIONS", told, re.M)


def test_entries_that_arrive_slightly_wrong_are_a_fault():
    program = (
        "from parvarpro.cli import main; from parvarpro.parallel.exchange import RowGather; fetch = RowGather.fetch; "
        "RowGather.fetch = lambda *arguments: 1.0001 * fetch(*arguments); raise SystemExit(main(['doctor']))"
    )
    told = finish(start(sys.executable, "-c", program, ranks=2), expect=1).stdout
    assert "FAILED: a small solve gave a wrong answer" in told


def test_a_start_that_hangs_ends_at_the_time_limit_with_a_remedy():
    """The second process never joins."""
    job = start(BIN / "parvarpro", "doctor", "--self-test", "--time-limit", "3s", ":", "-n", 1, "sleep", 100, ranks=1)
    done = finish(job, expect=None, timeout=80)
    assert done.returncode != 0
    assert re.search("FAILED: the time limit of 3.0 s .* of starting MPI. Use the launcher", done.stderr)


def test_a_library_that_crashes_is_named_with_a_remedy(tmp_path):
    (tmp_path / "petsc4py.py").write_text("import ctypes; ctypes.string_at(0)")
    done = parvarpro("doctor", env={"PYTHONPATH": str(tmp_path)}, cwd=tmp_path, expect=-11)
    assert "FAILED: died while loading PETSc. Build PETSc and mpi4py against the same" in done.stderr


@pytest.mark.parametrize(
    ("folder", "status", "words"), [("/proc", 1, "all nodes share and may write"), ("no", 2, "is not a")]
)
def test_the_self_test_needs_a_folder_that_it_can_write(tmp_path, folder, status, words):
    done = parvarpro("doctor", "--self-test", folder, ranks=2, cwd=tmp_path, expect=status)
    assert (done.stdout + done.stderr).count(words) == 1


@pytest.mark.slow
def test_a_petsc4py_for_another_python_gives_a_message_and_the_numpy_backend(tmp_path):
    def copy(source, target):
        os.symlink(source, target.replace(sys.implementation.cache_tag, "cpython-39"))

    shutil.copytree(Path(find_spec("petsc4py").origin).parent, tmp_path / "site" / "petsc4py", copy_function=copy)
    study = write_study(tmp_path / "s.toml", problem=PAPER_PROBLEM)
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path / "site")}}
    cause = "petsc4py was built for another Python (cpython-39"
    assert f"numpy backend, since {cause}" in parvarpro("run", study, **options).stdout
    assert results(tmp_path / "s.nc").status == "converged"
    assert cause in parvarpro("run", study, "--backend", "petsc", expect=2, **options).stderr
    assert f"MISMATCH: {cause}" in parvarpro("doctor", expect=1, **options).stdout


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [("MKL_NUM_THREADS", 1), ("OPENBLAS_NUM_THREADS", 2), ("GOTO_NUM_THREADS", 2), ("OMP_NUM_THREADS", 2)],
)
@pytest.mark.parametrize(
    "way",
    ["launch.default_to_one_thread(); import numpy", "import numpy; kept = launch.one_thread(); kept.__enter__()"],
)
def test_each_library_that_the_user_left_alone_gets_one_thread(chosen, expected, way):
    program = (
        f"from parvarpro.parallel import launch; {way}; import json, os, threadpoolctl; "
        f"print(json.dumps([os.environ[{chosen!r}], threadpoolctl.threadpool_info()]))"
    )
    kept, pools = json.loads(finish(start(sys.executable, "-c", program, env=NO_THREADS_CHOSEN | {chosen: "2"})).stdout)
    assert kept == "2"
    assert {pool["num_threads"] for pool in pools if pool["internal_api"] == "openblas"} == {expected}


def test_a_job_inherits_the_users_thread_setting_and_not_our_defaults(tmp_path):
    (tmp_path / "sbatch").write_text("#!/bin/sh\n/usr/bin/env >passed; echo 8\n")
    (tmp_path / "sbatch").chmod(0o755)
    variables = NO_THREADS_CHOSEN | {"MKL_NUM_THREADS": "1", "PATH": str(tmp_path)}
    parvarpro("submit", write_study(tmp_path / "s.toml", problem=PAPER_PROBLEM), cwd=tmp_path, env=variables)
    assert re.findall(r"^\w+_NUM_THREADS=.*", (tmp_path / "passed").read_text(), re.M) == ["MKL_NUM_THREADS=1"]


def test_each_node_is_judged_by_its_own_memory_and_ranks():
    ranks = 8 * [Memory("large", 100 * GB, float("inf"))] + 2 * [Memory("small", 30 * GB, float("inf"))]
    refuse_if_too_large((10 * GB, ""), ranks, 10)
    refuse_if_too_large((14 * GB, ""), ranks, 7)
    with pytest.raises(pv.InputError, match="8 at work on large, a node that has 100 GB"):
        refuse_if_too_large((14 * GB, ""), ranks, 10)
    with pytest.raises(pv.InputError, match="1 at work on small, a node that has 30 GB"):
        refuse_if_too_large((40 * GB, ""), ranks, 1)


@pytest.mark.parametrize(("share", "status"), [(1.5, 0), (0.9, 2)])
def test_a_limit_for_each_process_is_not_divided_among_ranks(tmp_path, share, status):
    problem = {"truth": "pieces", "size": 6 * 10**6, "true_y": 1.0, "lam": 0.1, "operator": "matrix-free"}
    study = write_study(tmp_path / "s.toml", problem=problem, solver={"y0": 1.0}, sweep={"seed": [0, 1]})
    needed = GB * float(re.search(r"about ([\d.]+) GB", parvarpro("run", study, "--dry-run", cwd=tmp_path).stdout)[1])

    def limit():
        resource.setrlimit(resource.RLIMIT_AS, 2 * (int(share * needed),))

    done = parvarpro("run", study, "--dry-run", ranks=2, cwd=tmp_path, preexec_fn=limit, expect=status)
    assert ("`ulimit -v` allows a process" in done.stderr) == bool(status)
