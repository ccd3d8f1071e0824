"""`parvarpro submit` on a real SLURM."""

import re
import sys

import pytest
import xarray as xr

from tests.study.slurm.cluster import CPUS, MAX_ARRAY_SIZE, wait_until
from tests.study.slurm.studies import (
    AWKWARD,
    MANY,
    PAUSE,
    assert_not_repeated,
    assert_solved,
    begun,
    logs,
    make_study,
    wait_for_cases,
)
from tests.support import finish, in_process, parvarpro, results, start

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]


def submit(cluster, study, *options, env=None):
    """The numbers of the jobs."""
    done = parvarpro("submit", study, *options, cwd=study.parent, env=cluster.variables | (env or {}))
    return re.findall(r"\d+", done.stdout.partition(":")[0])


def outcome(record):
    return record["JobState"], record["ExitCode"], int(record["Restarts"])


@pytest.fixture(scope="module", autouse=True)
def one_minute_job(cluster, tmp_path_factory):
    """SLURM has no shorter limit, so this job runs beside the first tests."""
    folder = tmp_path_factory.mktemp("limit")
    return folder, *submit(cluster, make_study(folder, MANY, {"time": 1}, pause=PAUSE))


def test_a_job_runs_under_srun_whatever_its_names_and_environment(cluster, tmp_path):
    folder = tmp_path / AWKWARD.replace("%", "")
    folder.mkdir()
    table = {"nodes": 1, "tasks": 2, "time": "10m", "memory": "1.5G", "partition": "main", "account": "physics"}
    study = make_study(folder, 6, table | {"extra": ["--comment='two words'", "--export=NONE"]}, name=AWKWARD)
    study.write_text(study.read_text() + f"setup = ['export SLURM_CONF={cluster.variables['SLURM_CONF']}']\n")
    site_defaults = {"SBATCH_PARTITION": "urgent", "SBATCH_TIMELIMIT": "5"}
    (job,) = submit(cluster, study, "-o", f"{AWKWARD}.nc", env=site_defaults)
    (record,) = cluster.wait(job)
    assert outcome(record) == ("COMPLETED", "0:0", 0), logs(folder)
    asked = [record[field] for field in ("NumTasks", "TimeLimit", "MinMemoryNode", "Partition", "Account")]
    assert asked == ["2", "00:10:00", "1.50G", "main", "physics"]
    assert "srun --wait=60 --mpi=pmi2" in logs(folder)
    (folder / f"{AWKWARD}.nc").rename(tmp_path / "study.nc")
    assert_solved(tmp_path, 6)
    attributes = xr.load_dataset(tmp_path / "study.nc").attrs
    assert (attributes["slurm_job_id"], attributes["ranks"]) == (job, 2)
    assert sorted(begun(folder)) == list(range(6))
    assert not list(tmp_path.rglob("injected"))


def test_more_shards_than_an_array_holds_run_each_case_once_and_merge(cluster, tmp_path):
    folder = tmp_path / "50%j 'a' \"b\" #c"
    folder.mkdir()
    study = make_study(folder, 10, {"shards": MAX_ARRAY_SIZE + 1}, fail=[4])
    *arrays, merge = submit(cluster, study)
    assert outcome(cluster.wait(merge)[0]) == ("FAILED", "1:0", 0), logs(folder)
    assert sorted(record["ExitCode"] for array in arrays for record in cluster.records(array)) == ["0:0", "0:0", "1:0"]
    assert sorted(begun(folder)) == list(range(10))
    assert results(folder / "study.nc").status.values.tolist() == ["converged"] * 4 + ["failed"] + ["converged"] * 5
    assert len(list(folder.glob("study-*.log"))) == 4


def test_a_signalled_job_is_requeued_and_finishes_without_overwriting_again(cluster, tmp_path):
    study = make_study(tmp_path, MANY, {"tasks": 2}, pause=PAUSE)
    (job,) = submit(cluster, study, "--overwrite")
    wait_for_cases(tmp_path, 5)
    cluster.call("scancel", "--batch", "--signal=USR1", job)
    assert outcome(cluster.wait(job)[0]) == ("COMPLETED", "0:0", 1), logs(tmp_path)
    assert_solved(tmp_path, MANY)
    assert_not_repeated(tmp_path, ranks=2)
    log = (tmp_path / f"study-{job}.log").read_text()
    assert re.search(r"run 1.*Stopped by SIGUSR1.*Requeueing.*run 2.*Results are in", log, re.DOTALL), log


def test_the_merge_waits_for_a_requeued_shard_and_the_other_is_left_alone(cluster, tmp_path):
    array, merge = submit(cluster, make_study(tmp_path, MANY, {"shards": 2, "launcher": "mpiexec"}, pause=PAUSE))
    # The last task, whose own number is that of the array.
    first_log, last_log = (tmp_path / f"study-{array}_{task}.log" for task in (0, 1))
    wait_until(lambda: all(log.exists() and "backend" in log.read_text() for log in (first_log, last_log)))
    cluster.call("scancel", "--batch", "--signal=USR1", f"{array}_1")
    wait_until(lambda: "run 2" in last_log.read_text(), lambda: logs(tmp_path))
    assert outcome(cluster.records(f"{array}_0")[0]) == ("RUNNING", "0:0", 0)
    cluster.call("scancel", "--batch", "--signal=USR1", f"{array}_0")
    assert outcome(cluster.wait(merge)[0]) == ("COMPLETED", "0:0", 0), logs(tmp_path)
    assert_solved(tmp_path, MANY)
    assert_not_repeated(tmp_path, ranks=2)


def test_a_job_requeues_itself_before_its_time_limit(cluster, one_minute_job):
    folder, job = one_minute_job
    state, status, restarts = outcome(cluster.wait(job)[0])
    assert (state, status) == ("COMPLETED", "0:0"), logs(folder)
    assert restarts >= 1
    assert "TIME LIMIT" not in logs(folder)
    assert_solved(folder, MANY)
    assert_not_repeated(folder)


def test_a_preempted_job_keeps_its_finished_cases(cluster, tmp_path):
    (job,) = submit(cluster, make_study(tmp_path, MANY, pause=PAUSE))
    wait_for_cases(tmp_path, 3)
    cluster.call("sbatch", "--partition=urgent", f"--ntasks={CPUS}", "--wrap=true", cwd=tmp_path)
    assert outcome(cluster.wait(job)[0]) == ("COMPLETED", "0:0", 1), logs(tmp_path)
    assert_solved(tmp_path, MANY)
    assert_not_repeated(tmp_path)


def test_a_cancelled_job_stays_cancelled_and_keeps_its_finished_cases(cluster, tmp_path):
    (job,) = submit(cluster, make_study(tmp_path, MANY, pause=PAUSE))
    wait_for_cases(tmp_path, 3)
    cluster.call("scancel", job)
    (record,) = cluster.wait(job)
    assert (record["JobState"], record["Restarts"]) == ("CANCELLED", "0"), logs(tmp_path)
    assert "Not requeued: SLURM is ending this job" in logs(tmp_path)
    assert int(re.search(r"done +(\d+)", parvarpro("status", tmp_path / "study.nc").stdout)[1]) >= 2


def test_a_launcher_that_does_not_match_is_refused_before_any_write(cluster, tmp_path):
    study = make_study(tmp_path, 2, {"tasks": 2, "launcher": "srun --mpi=none"})
    (tmp_path / "job.sh").write_text(parvarpro("submit", study, "--dry-run", cwd=tmp_path).stdout)
    job = cluster.call("sbatch", "--parsable", "job.sh", cwd=tmp_path)
    assert outcome(cluster.wait(job)[0]) == ("FAILED", "2:0", 0), logs(tmp_path)
    assert logs(tmp_path).count("each is rank 0 of 1") == 1
    assert "srun --mpi=pmi2" in logs(tmp_path)
    assert not list(tmp_path.glob("study.nc*"))
    assert not begun(tmp_path)


def test_a_serial_run_inside_an_allocation_is_legal(cluster, tmp_path):
    make_study(tmp_path, 2)
    job = cluster.call("sbatch", "--parsable", "--ntasks=2", "--wrap=parvarpro run study.toml", cwd=tmp_path)
    assert outcome(cluster.wait(job)[0]) == ("COMPLETED", "0:0", 0), logs(tmp_path)
    assert_solved(tmp_path, 2)


@pytest.mark.parametrize("options", [[], ["--overwrite"]])
def test_a_refusal_by_sbatch_is_passed_on_and_costs_no_results(cluster, tmp_path, options):
    study = make_study(tmp_path, 2, {"partition": "nowhere"})
    if options:
        in_process("run", study, cwd=tmp_path)
    before = [path.read_bytes() for path in tmp_path.glob("study.nc*")]
    done = parvarpro("submit", study, *options, cwd=tmp_path, env=cluster.variables, expect=2)
    assert "invalid partition" in done.stderr.lower()
    assert done.stdout == ""
    assert [path.read_bytes() for path in tmp_path.glob("study.nc*")] == before and len(before) == len(options)


SCRIPT = """
import numpy as np
import parvarpro as pv

T = np.linspace(0, 4, 30)


def make(rate):
    with open("begun.txt", "a") as log:
        print(rate, 0, file=log)
    return pv.Problem(pv.MatrixModel(lambda y: np.exp(-y[0] * T)), np.exp(-rate * T)), 2.5


print(pv.run_study({"problem": {"factory": make}, "sweep": {"args.rate": range(1, 5)}}, quiet=True).y_final.size)
"""


def test_a_script_is_submitted_and_then_finds_its_cases_stored(cluster, tmp_path):
    (script := tmp_path / "rates.py").write_text(SCRIPT)
    (job,) = submit(cluster, script, "--set", "slurm.tasks=2")
    assert outcome(cluster.wait(job)[0]) == ("COMPLETED", "0:0", 0), logs(tmp_path)
    dataset, calls = xr.load_dataset(tmp_path / "study.nc"), begun(tmp_path)
    assert (dataset.attrs["slurm_job_id"], dataset.attrs["ranks"]) == (job, 2)
    assert dataset.y_final.values.ravel() == pytest.approx([1, 2, 3, 4])
    assert finish(start(sys.executable, script, cwd=tmp_path)).stdout.split() == ["4"]
    assert begun(tmp_path) == calls
