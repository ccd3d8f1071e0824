"""When a job requeues itself and when it does not: real runs of its script, with a stand-in for scontrol."""

import signal
from contextlib import suppress

import psutil
import pytest

from parvarpro.study.slurm.commands import job_facts
from parvarpro.study.slurm.launcher import candidates
from tests.study.slurm.studies import MANY, PAUSE, assert_not_repeated, assert_solved, begun, make_study, wait_for_cases
from tests.support import MPIEXEC, finish, kill

# It starts its command as a child, and dies of a signal without passing it on.
DEAF_LAUNCHER = '"$@"; exit $?'


def add_scontrol(stand_ins, state="RUNNING", limit="UNLIMITED", requeue="true"):
    shown = f"JobId=7\n   JobState={state} Reason=None\n   RunTime=00:00:00 TimeLimit={limit} TimeMin=N/A"
    stand_ins.add("scontrol", f"if [ $1 = show ]; then echo '{shown}'; else {requeue}; fi")


def requeues(stand_ins):
    return [call for call in stand_ins.calls("scontrol") if call.startswith("requeue")]


def interrupted(stand_ins, table=None, number=signal.SIGUSR1, cases=1):
    """What a job says when it is signalled once it has begun that many cases."""
    job = stand_ins.start_job(make_study(stand_ins.folder, MANY, table, pause=PAUSE))
    wait_for_cases(stand_ins.folder, cases)
    job.send_signal(number)
    return finish(job, expect=75).stderr


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_reaches_the_ranks_past_a_launcher_that_does_not_forward_it(stand_ins, number):
    add_scontrol(stand_ins)
    stand_ins.add("launch", DEAF_LAUNCHER)
    assert "Stopped by SIGUSR1" in interrupted(stand_ins, {"launcher": "launch"}, number)
    assert requeues(stand_ins) == ["requeue 7"]


def test_the_ranks_watch_the_clock_where_no_signal_arrives(stand_ins, tmp_path):
    add_scontrol(stand_ins, limit="00:00:20")
    done = finish(stand_ins.start_job(make_study(tmp_path, MANY, pause=PAUSE / 2, deaf=True)), expect=75)
    assert "Stopped by" in done.stderr
    assert requeues(stand_ins) == ["requeue 7"]


def test_a_job_whose_ranks_do_not_stop_is_requeued_all_the_same(stand_ins, tmp_path):
    add_scontrol(stand_ins, limit="00:00:06")
    stand_ins.add("launch", "echo $$ >stuck; kill -STOP $$")
    job = stand_ins.start_job(make_study(tmp_path, slurm={"launcher": "launch"}))
    try:
        assert job.wait(timeout=100) == 75
    finally:
        with suppress(FileNotFoundError):
            psutil.Process(int((tmp_path / "stuck").read_text())).kill()
        kill(job)
    assert requeues(stand_ins) == ["requeue 7"]


def test_a_missing_scontrol_is_survived(stand_ins, tmp_path):
    said = interrupted(stand_ins, {"time": "1h"}, cases=3)
    assert "Not requeued: scontrol is not on the PATH" in said
    assert "Traceback" not in said
    finish(stand_ins.start_job(env={"SLURM_RESTART_COUNT": "1"}))
    assert_solved(tmp_path, MANY)
    assert_not_repeated(tmp_path)


def test_without_scontrol_the_time_limit_is_that_of_the_table(stand_ins, tmp_path):
    stand_ins.add("launch", "exit 2")
    finish(stand_ins.start_job(make_study(tmp_path, slurm={"time": "1h", "launcher": "launch -n $SLURM_NTASKS"})), 2)
    (words,) = map(str.split, stand_ins.calls("launch"))
    assert words[:2] == ["-n", "1"]
    assert words[-2] == "--time-limit"
    assert 3000 < int(words[-1].removesuffix("s")) <= 3300


def test_a_requeue_that_fails_is_tried_again_and_then_explained(stand_ins):
    add_scontrol(stand_ins, requeue="echo Requested operation is presently disabled >&2; false")
    assert "Not requeued: Requested operation is presently disabled" in interrupted(stand_ins)
    assert len(requeues(stand_ins)) == 3


def test_requeues_are_capped(stand_ins):
    add_scontrol(stand_ins)
    assert "max_requeues = 0" in interrupted(stand_ins, {"max_requeues": 0})
    assert not requeues(stand_ins)


def test_two_runs_without_progress_end_the_job_though_other_shards_advance(stand_ins, tmp_path):
    add_scontrol(stand_ins)
    stand_ins.add("launch", "parvarpro run study.toml --shard 0/2 --time-limit 0; exit 75")
    study = make_study(tmp_path, slurm={"launcher": "launch", "shards": 2})
    task = {"SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "1"}
    said = [finish(stand_ins.start_job(study, env=task), expect=75).stderr for _ in range(2)]
    assert "no progress" in said[1]
    assert requeues(stand_ins) == ["requeue 5_1"]
    assert begun(tmp_path)


def test_steps_within_one_long_case_are_progress(stand_ins, tmp_path):
    add_scontrol(stand_ins)
    stand_ins.add("launch", '"$@" --time-limit 0')
    study = make_study(tmp_path, 1, {"launcher": "launch"}, solver={"max_iterations": 3, "xtol": 0, "gtol": 0})
    statuses = []
    while 0 not in statuses and len(statuses) < 8:
        statuses.append(finish(stand_ins.start_job(study), expect=None).returncode)
    assert statuses == [75] * len(requeues(stand_ins)) + [0]
    assert len(statuses) > 2


def test_a_crash_is_requeued_only_after_progress(stand_ins, tmp_path):
    add_scontrol(stand_ins)
    finish(stand_ins.start_job(make_study(tmp_path, crash=2)), expect=75)
    assert "nothing new is stored" in finish(stand_ins.start_job(), expect=70).stderr
    assert len(requeues(stand_ins)) == 1


def test_a_rank_that_outlives_its_launcher_does_not_keep_the_next_run_from_the_output(stand_ins, tmp_path):
    add_scontrol(stand_ins)
    stand_ins.add("launch", '"$@" >/dev/null 2>&1 & until [ -s begun.txt ]; do :; done; exit 1')
    finish(stand_ins.start_job(make_study(tmp_path, slurm={"launcher": "launch"}, pause=100.0, deaf=True)), expect=70)
    assert "running" not in stand_ins.parvarpro("status", "study.nc").stdout


def test_a_requeued_job_tries_its_launcher_twice(stand_ins, tmp_path):
    stand_ins.add("launch", '[ -e tried ] && exec "$@"; >tried; exit 1')
    finish(stand_ins.start_job(make_study(tmp_path, slurm={"launcher": "launch"}), env={"SLURM_RESTART_COUNT": "1"}))
    assert_solved(tmp_path, 6)


def test_a_launcher_that_starts_nothing_is_not_a_success(stand_ins, tmp_path):
    stand_ins.add("launch")
    finish(stand_ins.start_job(make_study(tmp_path, slurm={"launcher": "launch"})), expect=70)


def test_a_missing_launcher_is_named(stand_ins, tmp_path):
    done = finish(stand_ins.start_job(make_study(tmp_path, slurm={"launcher": "ibrun"})), expect=2)
    assert 'the launcher "ibrun" is not' in done.stderr


def test_the_default_launcher_is_one_whose_ranks_see_each_other(stand_ins, tmp_path):
    stand_ins.add("srun", 'while [[ $1 = -* ]]; do shift; done; "$@" & "$@"; wait')
    (stand_ins.programs / "mpiexec").symlink_to(MPIEXEC)
    done = finish(stand_ins.start_job(make_study(tmp_path), env={"SLURM_NTASKS": "2"}))
    assert ": mpiexec -n 2\n" in done.stderr
    assert_solved(tmp_path, 6)


def test_every_launcher_is_accounted_for_when_none_fits(stand_ins, tmp_path):
    for name in ("srun", "mpiexec"):
        stand_ins.add(name, f"echo {name} is broken; exit 1")
    study = make_study(tmp_path, slurm={"setup": [f"PATH={stand_ins.programs}"]})
    said = finish(stand_ins.start_job(study, env={"SLURM_NTASKS": "2"}), expect=2).stderr
    assert (said.count("srun is broken"), said.count("mpiexec is broken")) == (3, 1)
    assert "Set `launcher`" in said


@pytest.mark.parametrize(
    ("library", "first"),
    [
        ("MPICH Version: 4.3.0", "srun --wait=60 --mpi=pmi2"),
        ("MPI VERSION : CRAY MPICH version 8.1.28", "srun --wait=60"),
        ("Open MPI v4.1.4", "mpiexec -n 2"),
        ("Intel(R) MPI Library 2021.11", "mpiexec -n 2"),
    ],
)
def test_each_library_first_gets_the_launcher_it_is_made_for(library, first):
    assert candidates(library, 2)[0] == first.split()


def test_preemption_is_seen_whatever_format_the_user_has_for_dates(stand_ins, monkeypatch):
    stand_ins.add(
        "scontrol",
        '[ "$SLURM_TIME_FORMAT" = standard ] && date=2027-01-01T10:00:00 || date="Fri 10:00:00"\n'
        'echo "   PreemptEligibleTime=$date PreemptTime=$date"',
    )
    monkeypatch.setenv("PATH", stand_ins.variables["PATH"])
    monkeypatch.setenv("SLURM_TIME_FORMAT", "%a %T")
    assert job_facts("7").is_preempted


def test_srun_is_told_the_cpus_of_a_task(stand_ins, tmp_path):
    stand_ins.add("srun", 'echo "$SRUN_CPUS_PER_TASK" >cpus; exec "$@"')
    make_study(tmp_path, slurm={"launcher": "srun"})
    finish(stand_ins.start_job("study.toml", env={"SLURM_CPUS_PER_TASK": "4"}))
    assert (tmp_path / "cpus").read_text() == "4\n"
