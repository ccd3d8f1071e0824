"""Nothing is lost whether locks work, fail or lie, and when clocks differ. Real processes, with faults.c preloaded."""

import re
import sys
import time

import numpy as np
import pytest
import xarray as xr

from tests.sites.faults import WITHOUT_MPI, site
from tests.sites.studies import begun, disturbed_shards, make_study, wait_for_cases
from tests.study.slurm.stand_ins import StandIns
from tests.support import BIN, finish, kill, parvarpro, results, start, write_study

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("sites")]
DAY = 86400


@pytest.mark.parametrize(("seed", "locks"), [(0, "all-local"), (1, 37)])
def test_eight_shards_lose_nothing_among_kills_and_merges(tmp_path, seed, locks):
    assert disturbed_shards(tmp_path, seed, locks) > 0


def test_a_job_on_another_node_is_seen_where_only_flock_is_local(tmp_path):
    study = make_study(tmp_path, 2000, pause=0.2)
    here, there = ({"cwd": tmp_path, "env": site("flock-local", node) | WITHOUT_MPI} for node in (0, 1))
    shard = start(BIN / "parvarpro", "run", study, "--shard", "0/2", **here)
    try:
        wait_for_cases(tmp_path, 1, shard)
        assert "running" in parvarpro("status", "study.nc", **there).stdout
        assert "Another job" in parvarpro("run", study, expect=2, **there).stderr
    finally:
        kill(shard)
    assert "running" not in parvarpro("status", "study.nc", **there).stdout


@pytest.mark.parametrize("error", [37, 524])
def test_every_command_works_without_locks(tmp_path, error):
    xr.Dataset({"b": ("index", np.sin(np.arange(40) / 3))}).to_netcdf(tmp_path / "data.nc")
    problem = {"data": "data.nc", "lam": 0.1, "prior": "quadratic", "prior_mean": 1.1, "prior_weight": 100.0}
    write_study(
        tmp_path / "s.toml", problem=problem, solver={"y0": 1.0, "max_iterations": 1}, sweep={"eps0": [0.1, 0.01]}
    )
    options = {"cwd": tmp_path, "env": site(error) | WITHOUT_MPI | {"HDF5_USE_FILE_LOCKING": ""}}
    # The stand-in is one: by itself, the library cannot read the file.
    bare = start(
        "env",
        "-u",
        "HDF5_USE_FILE_LOCKING",
        sys.executable,
        "-c",
        "import xarray; xarray.open_dataset('data.nc')",
        **options,
    )
    assert "OSError" in finish(bare, expect=1).stderr
    lines = ["run s.toml --shard 0/2", "status s.nc", "merge s.nc", "run s.toml", "report s.nc"]
    for line in lines if error == 524 else lines[3:]:
        finish(start("env", "-u", "HDF5_USE_FILE_LOCKING", BIN / "parvarpro", *line.split(), **options))
    assert (results(tmp_path / "s.nc").n_iterations == 1).all()
    assert not (tmp_path / "s.nc.work").exists()


def test_an_input_is_read_without_locks_though_the_library_was_loaded_first(tmp_path):
    xr.Dataset({"b": ("index", [1.0, 2.0])}).to_netcdf(tmp_path / "data.nc")
    program = "import netCDF4, parvarpro as pv; print(pv.read_array('data.nc').sum())"
    variables = site(37) | {"HDF5_USE_FILE_LOCKING": "TRUE"}
    assert finish(start(sys.executable, "-c", program, cwd=tmp_path, env=variables)).stdout == "3.0\n"


def test_a_retry_counts_though_its_clock_is_behind_that_of_the_failure(tmp_path):
    study = make_study(tmp_path, 2)
    (tmp_path / "break-1").touch()
    ahead, behind = ({"cwd": tmp_path, "env": site(clock=shift) | WITHOUT_MPI} for shift in (DAY, -DAY))
    parvarpro("run", study, "--shard", "0/1", expect=1, **ahead)
    # Made pending as `submit` does it, and tried once more by a node that lives in the past.
    stand_ins = StandIns(tmp_path)
    stand_ins.add("sbatch", "cat >/dev/null; echo 7")
    stand_ins.parvarpro("submit", study, "--retry-failed")
    parvarpro("run", study, "--shard", "0/1", expect=1, **behind)
    parvarpro("run", study, "--shard", "0/1", "--retry-failed", "--set", "name=last", expect=1, **behind)
    parvarpro("run", study, expect=1, **behind)
    assert [case.seed for case in begun(tmp_path)] == [0, 1, 1, 1]


def test_status_gives_the_age_of_the_last_result_whatever_the_clocks_say(tmp_path):
    study, started = make_study(tmp_path, 4), time.monotonic()
    parvarpro("run", study, "--shard", "0/2", cwd=tmp_path, env=site(clock=DAY) | WITHOUT_MPI)
    told = parvarpro("status", "study.nc", cwd=tmp_path, env=site(clock=2 * DAY)).stdout
    assert 0 < float(re.search(r"last result: ([\d.]+) s ago", told)[1]) < time.monotonic() - started + 1
