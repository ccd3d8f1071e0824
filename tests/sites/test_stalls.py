"""A rank that stops advancing is named, and a case past its time limit fails while the rest go on."""

import os
import re
import signal

import psutil
import pytest
import xarray as xr

import parvarpro as pv
from tests.sites.studies import begun, make_study, stored_seeds, undisturbed, wait_for_cases
from tests.support import BIN, finish, in_process, kill, parvarpro, results, start

# Never beside the tests that fill the machine with processes.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("sites")]
# A sound case takes milliseconds, and on a busy machine its first imports a second or two.
LIMIT = 5


def statuses(folder):
    return results(folder / "study.nc").status.values.tolist()


@pytest.mark.parametrize(("per_case", "who"), [(1, r"rank {rank} on {host}"), (2, r"rank 0 on {host}, .* rank 1,")])
def test_the_log_names_a_rank_that_is_held_in_compiled_code(tmp_path, per_case, who):
    study = make_study(tmp_path, 4, runaway=[2], how="pause")
    options = ["--stall-warning", "1s", "--ranks-per-case", per_case, "--quiet"]
    said = parvarpro("run", study, *options, ranks=2, cwd=tmp_path).stderr
    (case,) = [case for case in begun(tmp_path) if case.seed == 2]
    assert re.search(who.format(**case._asdict()) + r" has not advanced for [\d.]+ s, in seed = 2, at step 2\.", said)


def test_the_log_names_a_rank_whose_watchdog_is_frozen_with_it(tmp_path):
    study = make_study(tmp_path, 12, pause=0.3)
    job = start(BIN / "parvarpro", "run", study, "--stall-warning", "1s", "--quiet", ranks=2, cwd=tmp_path)
    try:
        while not (cases := [case for case in begun(tmp_path) if case.rank == 1]):
            wait_for_cases(tmp_path, len(begun(tmp_path)) + 1, job)
        for process in (rank := psutil.Process(cases[0].process), *rank.children()):
            process.suspend()
        line = next(line for line in job.stderr if "the others have waited" in line)
    finally:
        kill(job)
    assert re.search(r"for rank 1, which was last heard of in seed = \d+, at step \d+\.", line)


def test_a_rank_that_only_waits_for_others_is_not_named(tmp_path):
    study = make_study(tmp_path, 1, pause=4.0)
    said = parvarpro("run", study, "--stall-warning", "1s", ranks=2, cwd=tmp_path).stderr
    assert set(re.findall(r"rank (\d) on .* in seed", said)) == {str(begun(tmp_path)[0].rank)}


@pytest.mark.parametrize(("how", "ranks"), [("loop", 1), ("sleep", 2), ("slow", 2), ("chatter", 2)])
def test_a_runaway_case_fails_and_the_rest_go_on(tmp_path, how, ranks):
    """A group's next case must not meet the messages that the runaway one left unread."""
    solver = {"max_iterations": 10**6, "xtol": 0, "gtol": 0, "step": "full"} if how == "slow" else {}
    study = make_study(tmp_path, 3, runaway=[1], how=how)
    if solver:
        study = make_study(tmp_path, 1, solver, runaway=[0], how=how)
    options = ["--case-time-limit", LIMIT, "--ranks-per-case", ranks]
    assert "time limit of 5.0 s" in parvarpro("run", study, *options, ranks=ranks, cwd=tmp_path, expect=1).stderr
    assert statuses(tmp_path) == (["failed"] if solver else ["converged", "failed", "converged"])
    assert not (tmp_path / "study.nc.work").exists()
    if not solver:
        found, expected = (
            each.y_final.sel(seed=[0, 2]) for each in (results(tmp_path / "study.nc"), undisturbed(tmp_path, 3))
        )
        xr.testing.assert_allclose(found, expected, rtol=1e-7)


def test_the_limit_is_no_part_of_a_case_and_a_retry_may_have_more_time(tmp_path):
    study, output = make_study(tmp_path, 2, runaway=[1], how="sleep"), tmp_path / "study.nc"
    handler = signal.getsignal(signal.SIGALRM)
    with pytest.warns(pv.ConvergenceWarning, match="failed"):
        failed = pv.run_study(study, output, case_time_limit="3s")
    assert "--retry-failed" in failed.message.sel(seed=1).item()
    assert signal.getsignal(signal.SIGALRM) == handler
    assert not [child for child in psutil.Process().children() if "watchdog" in " ".join(child.cmdline())]
    (tmp_path / "mended").touch()
    assert (pv.run_study(study, output, retry_failed=True).status == "converged").all()
    assert [case.seed for case in begun(tmp_path)] == [0, 1, 1]


def test_the_time_of_earlier_runs_counts(tmp_path):
    solver = {"max_iterations": 10**6, "xtol": 0, "gtol": 0, "step": "full"}
    study = make_study(tmp_path, 1, solver, runaway=[0], how="slow")
    with pytest.warns(pv.ConvergenceWarning):
        for _ in range(10):
            if (
                status := pv.run_study(study, tmp_path / "study.nc", time_limit=1.2, case_time_limit=2).status
            ) != "pending":
                break
    assert status == "failed"


def test_compiled_code_that_never_returns_costs_its_rank_and_no_other_case(tmp_path):
    study = make_study(tmp_path, 6, runaway=[1], how="compiled")
    said = parvarpro("run", study, "--case-time-limit", LIMIT, ranks=2, cwd=tmp_path, expect=None).stderr
    assert "seed = 1 is past its time limit and cannot be interrupted" in said
    assert statuses(tmp_path) == ["converged", "failed"] + 4 * ["converged"]
    in_process("run", study, cwd=tmp_path, expect=1)
    assert len(begun(tmp_path)) == 6


@pytest.mark.parametrize("option", ["--case-time-limit", "--stall-warning"])
@pytest.mark.parametrize(("value", "words"), [("0", "more than 0"), ("soon", "Write it as 90s")])
def test_a_time_that_makes_no_sense_is_refused(tmp_path, option, value, words):
    assert words in in_process("run", make_study(tmp_path, 1), option, value, cwd=tmp_path, expect=2).stderr


def test_a_submitted_job_gets_the_limits(tmp_path):
    options = ["--dry-run", "--case-time-limit", "2h", "--stall-warning", "1:00"]
    script = in_process("submit", make_study(tmp_path, 1), *options, cwd=tmp_path, env={"PATH": str(BIN)}).stdout
    assert "--case-time-limit 7200.0s --stall-warning 60s" in script


def test_the_watchdog_ends_with_a_killed_rank(tmp_path):
    job = start(BIN / "parvarpro", "run", make_study(tmp_path, 1, pause=500.0), cwd=tmp_path)
    wait_for_cases(tmp_path, 1, job)
    (watchdog,) = [child for child in psutil.Process(job.pid).children() if "watchdog" in " ".join(child.cmdline())]
    job.kill()
    # The log's pipe closes only once the watchdog has let go of it too.
    finish(job, expect=-signal.SIGKILL, timeout=60)
    assert not watchdog.is_running() or watchdog.status() == psutil.STATUS_ZOMBIE or not watchdog.cmdline()


def test_a_stop_spreads_where_mpi_cannot_make_a_window(tmp_path):
    study = make_study(tmp_path, 2000, pause=0.2)
    with (tmp_path / "models.py").open("a") as models:
        models.write(
            "from mpi4py import MPI\n"
            "class NoWindows:\n"
            "    def Allocate_shared(*_, **__):\n"
            "        Path(__file__).with_name('refused').touch()\n"
            "        raise MPI.Exception(MPI.ERR_WIN)\n"
            "MPI.Win = NoWindows\n"
        )
    job = start(BIN / "parvarpro", "run", study, ranks=2, cwd=tmp_path)
    try:
        wait_for_cases(tmp_path, 6, job)
        os.kill(begun(tmp_path)[-1].process, signal.SIGTERM)
        finish(job, expect=75, timeout=100)
    finally:
        kill(job) if job.poll() is None else None
    assert list(tmp_path.glob("refused"))
    assert len(stored_seeds(tmp_path)) >= len(begun(tmp_path)) - 2
