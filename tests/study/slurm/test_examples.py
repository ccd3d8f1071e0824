"""The scripts in slurm/, on a real SLURM, made small by sbatch's options."""

import pytest
import xarray as xr

from tests.study.slurm.studies import (
    MANY,
    PAUSE,
    assert_not_repeated,
    assert_solved,
    begun,
    logs,
    make_study,
    wait_for_cases,
)
from tests.support import ROOT

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]


def sbatch(cluster, folder, options, script, *arguments):
    return cluster.call("sbatch", "--parsable", *options.split(), ROOT / "slurm" / script, *arguments, cwd=folder)


def test_one_job_is_requeued_on_the_warning_signal(cluster, tmp_path):
    job = sbatch(cluster, tmp_path, "--ntasks=2", "job.sbatch", make_study(tmp_path, MANY, pause=PAUSE))
    wait_for_cases(tmp_path, 5)
    # To the steps and not the shell, as --signal does it.
    cluster.call("scancel", "--signal=USR1", job)
    (record,) = cluster.wait(job)
    assert (record["JobState"], record["Restarts"]) == ("COMPLETED", "1"), logs(tmp_path)
    assert_solved(tmp_path, MANY)
    assert_not_repeated(tmp_path, ranks=2)
    assert logs(tmp_path).count("2 ranks") == 2


def test_the_array_queues_its_merge(cluster, tmp_path):
    output = "my $results.nc"
    array = sbatch(cluster, tmp_path, "--array=0-1 --ntasks=1", "array.sbatch", make_study(tmp_path), output)
    assert [record["JobState"] for record in cluster.wait(array)] == ["COMPLETED"] * 2, logs(tmp_path)
    (merge,) = cluster.call("squeue", "-h", "--states=all", "--name=parvarpro-merge", "-o", "%i").split()
    assert cluster.wait(merge)[0]["JobState"] == "COMPLETED", logs(tmp_path)
    assert_solved(tmp_path, 6, output)
    assert sorted(begun(tmp_path)) == list(range(6))


def test_the_large_solve_spreads_a_case_over_all_ranks(cluster, tmp_path):
    study, smaller = ROOT / "studies" / "large1d.toml", ["--set", "size=2560", "--set", "repeats=20"]
    job = sbatch(cluster, tmp_path, "--nodes=1 --ntasks-per-node=2", "large.sbatch", study, *smaller)
    assert cluster.wait(job)[0]["JobState"] == "COMPLETED", logs(tmp_path)
    assert "2 ranks, 2 per case; petsc backend" in logs(tmp_path)
    assert set(xr.load_dataset(tmp_path / "large1d.nc").status.values.flat) <= {"converged", "completed"}
