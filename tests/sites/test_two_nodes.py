"""Jobs on a real SLURM of two nodes: with PMI-2 under MPICH, and with PMIx under Open MPI.

SLURM's shortest limit is a minute, so the jobs that need not be disturbed run side by side.
"""

import re
import shutil
import tempfile
from pathlib import Path

import pytest
import xarray as xr

from tests.sites.hosts import NAMES, is_open_mpi
from tests.sites.studies import blur_study
from tests.sites.two_nodes import TwoNodes
from tests.study.slurm.cluster import CPUS, wait_until
from tests.study.slurm.studies import MANY, PAUSE, assert_not_repeated, assert_solved, logs, make_study, wait_for_cases
from tests.support import BIN, ROOT, results, write_study

pytestmark = [pytest.mark.slow, pytest.mark.slurm, pytest.mark.xdist_group("nodes")]
BOTH = {"nodes": 2, "tasks": 2}


def kind():
    return "pmix" if is_open_mpi() else "pmi2"


def srun():
    return f"srun --wait=60 --mpi={kind()}"


@pytest.fixture(scope="module")
def cluster(hosts):
    with tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True) as folder:
        cluster = TwoNodes(Path(folder), hosts)
        try:
            cluster.start()
            yield cluster
        finally:
            cluster.stop()


def submit(cluster, study, *options):
    told = cluster.call(BIN / "parvarpro", "submit", study, *options, cwd=study.parent)
    return re.findall(r"\d+", told.partition(":")[0])


def sbatch(cluster, folder, options, script, *arguments, env=None):
    command = ["sbatch", "--parsable", *options.split(), ROOT / "slurm" / script, *arguments]
    return cluster.call(*command, cwd=folder, env=env)


def ending(cluster, job):
    """The state and the number of restarts of a job, or of each task of an array."""
    return [(record["JobState"], int(record["Restarts"])) for record in cluster.wait(job)]


@pytest.fixture(scope="module", autouse=True)
def one_minute_job(cluster, tmp_path_factory):
    """It goes by its own clock. SLURM's warning may come a minute early, which here would be before any work."""
    make_study(folder := tmp_path_factory.mktemp("limit"), MANY, pause=PAUSE)
    line = f"exec parvarpro job study.toml --launcher '{srun()}'"
    options = ["--parsable", "--nodes=2", "--time=1", "--open-mode=append", f"--wrap={line}"]
    return folder, cluster.call("sbatch", *options, cwd=folder)


@pytest.fixture(scope="module", autouse=True)
def aborting_job(cluster, tmp_path_factory):
    """One rank of its group fails while the other waits for it, which ends in MPI_Abort after 15 seconds."""
    folder = tmp_path_factory.mktemp("abort")
    shutil.copy(ROOT / "tests" / "study" / "models.py", folder)
    problem = {"factory": "models.py:lopsided", "args": {"where": "before a collective"}}
    study = write_study(folder / "study.toml", problem=problem, solver={"y0": 3.0}, sweep={"seed": [1, 2]})
    options = [study, "--launcher", srun(), "--overwrite"]
    return folder, sbatch(cluster, folder, "--nodes=2 --ntasks-per-node=1 --mem=100M", "large.sbatch", *options)


def test_a_submitted_job_finds_its_launcher_and_uses_both_nodes(cluster, tmp_path):
    (job,) = submit(cluster, make_study(tmp_path, 6, BOTH))
    assert ending(cluster, job) == [("COMPLETED", 0)], logs(tmp_path)
    assert cluster.records(job)[0]["NodeList"] == ",".join(NAMES)
    assert srun() in logs(tmp_path)
    assert_solved(tmp_path, 6)


def test_a_submitted_array_and_its_merge(cluster, tmp_path):
    array, merge = submit(cluster, make_study(tmp_path, 8, BOTH | {"shards": 2, "launcher": srun()}))
    assert ending(cluster, merge) == [("COMPLETED", 0)], logs(tmp_path)
    assert ending(cluster, array) == 2 * [("COMPLETED", 0)]
    assert_solved(tmp_path, 8)
    assert_not_repeated(tmp_path)


def test_the_array_to_copy(cluster, tmp_path):
    options = "--array=0-1 --nodes=2 --ntasks=2"
    array = sbatch(cluster, tmp_path, options, "array.sbatch", make_study(tmp_path), env={"SLURM_MPI_TYPE": kind()})
    assert ending(cluster, array) == 2 * [("COMPLETED", 0)], logs(tmp_path)
    (merge,) = cluster.call("squeue", "-h", "--states=all", "--name=parvarpro-merge", "-o", "%i").split()
    assert ending(cluster, merge) == [("COMPLETED", 0)], logs(tmp_path)
    assert logs(tmp_path).count(": srun --wait=60\n") == 2
    assert_solved(tmp_path, 6)


def test_the_large_solve_to_copy(cluster, tmp_path):
    job = sbatch(cluster, tmp_path, "--nodes=2 --ntasks-per-node=1 --mem=1G", "large.sbatch", blur_study(tmp_path))
    assert ending(cluster, job) == [("COMPLETED", 0)], logs(tmp_path)
    assert "2 ranks, 2 per case; petsc backend" in logs(tmp_path)
    assert results(tmp_path / "blur.nc").status == "completed"


def test_the_self_test_under_srun(cluster, tmp_path):
    told = cluster.call(*srun().split(), "--nodes=2", BIN / "parvarpro", "doctor", "--self-test", tmp_path)
    assert "on 2 nodes" in told and told.endswith("The self-test has passed.") and "WARNING" not in told


def test_a_job_goes_on_after_an_abort_whatever_status_srun_makes_of_it(cluster, aborting_job):
    folder, job = aborting_job
    assert ending(cluster, job) == [("FAILED", 1)], logs(folder)
    assert xr.load_dataset(folder / "study.nc").status.values.tolist() == ["failed", "converged"]
    assert logs(folder).count("the rest of its group is stuck") == 1


def test_a_job_requeues_itself_at_its_time_limit(cluster, one_minute_job):
    folder, job = one_minute_job
    assert ending(cluster, job) == [("COMPLETED", 1)], logs(folder)
    assert "TIME LIMIT" not in logs(folder)
    assert_solved(folder, MANY)
    assert_not_repeated(folder, ranks=2)


def test_preempted_jobs_save_and_requeue_within_their_grace_time(cluster, tmp_path):
    """SLURM signals the ranks of the first, the daemons of the second's launcher, and nothing of the third."""
    copied, relayed, unstepped = folders = [tmp_path / name for name in ("copied", "relayed", "unstepped")]
    for folder in folders:
        folder.mkdir()
    options = "--partition=gentle --nodes=2 --ntasks=2"
    jobs = {copied: sbatch(cluster, copied, options, "job.sbatch", make_study(copied, MANY, pause=2 * PAUSE))}
    for folder, table in ((relayed, BOTH | {"launcher": "mpiexec -n 2"}), (unstepped, {"launcher": "env"})):
        (jobs[folder],) = submit(cluster, make_study(folder, MANY, table | {"partition": "gentle"}, pause=2 * PAUSE))
    for folder in jobs:
        wait_for_cases(folder, 3)
    cluster.call("sbatch", "--partition=urgent", f"--ntasks={2 * CPUS}", "--wrap=true", cwd=tmp_path)
    for folder, job in jobs.items():
        # SLURM 24.11 calls a job preempted for good, however its later runs end.
        assert ending(cluster, job) in ([("COMPLETED", 1)], [("PREEMPTED", 1)]), logs(folder)
        assert cluster.records(job)[0]["ExitCode"] == "0:0"
        assert re.search("being preempted.*Requeueing.*run 2", logs(folder), re.DOTALL), logs(folder)
        assert_solved(folder, MANY)
        assert_not_repeated(folder, ranks=2)
    assert "Stopped by SIGTERM" in logs(copied) and "Stopped by SIGUSR1" in logs(unstepped)


def test_a_job_whose_node_dies_resumes_with_the_results_of_that_node(cluster, tmp_path):
    (job,) = submit(cluster, make_study(tmp_path, MANY, BOTH | {"launcher": srun()}, pause=PAUSE))
    wait_until(lambda: list(tmp_path.glob("study.nc.work/journal-*-1")), lambda: logs(tmp_path))
    wait_for_cases(tmp_path, 6)
    cluster.lose_the_second_node()
    cluster.reboot_the_second_node()
    assert ending(cluster, job) == [("COMPLETED", 1)], logs(tmp_path)
    assert_solved(tmp_path, MANY)
    assert_not_repeated(tmp_path, ranks=2)
