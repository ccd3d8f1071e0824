"""What a submitted job runs: one run of the study, stopped before the time limit, and a requeue if that is of use."""

import argparse
import math
import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.study.run.progress import counted
from parvarpro.study.run.request import EXIT_BAD_INPUT, EXIT_CRASHED, EXIT_DONE, EXIT_RESUMABLE, EXIT_TROUBLE
from parvarpro.study.slurm import commands
from parvarpro.study.slurm.directives import margin_seconds
from parvarpro.study.slurm.launcher import ask_to_stop, choose_launcher, end_orphans
from parvarpro.study.slurm.stored_work import StoredWork, count_idle_runs

# One run that stores nothing may have been stopped as it began. Two in a row are a pattern.
_MOST_IDLE_RUNS = 2
_REQUEUE_TRIES = 3
_POLL_SECONDS = 0.2
# Within the usual grace times of half a minute and more, and little work for SLURM's controller.
_PREEMPTION_POLL_SECONDS = 10.0
_ALIVE = ("RUNNING", "SIGNALING", "RESIZING", "CONFIGURING")
_BY_HAND = "Finished work is saved, and submitting the study again continues from it."


@dataclass
class JobOptions:
    """What a batch script says."""

    output: Path
    launcher: str
    max_requeues: int
    #: What each rank runs.
    command: list[str]
    shard: tuple[int, int] | None = None
    #: The job's time limit, in case SLURM does not tell; and one for each run that the user has set.
    seconds: float = math.inf
    run_seconds: float = math.inf
    #: Options that a requeued run must not repeat.
    first_run_only: list[str] = field(default_factory=list)


def _say(text: str) -> None:
    """To the job's log, whose disk may be full."""
    with suppress(OSError):
        print(f"parvarpro: {text}", file=sys.stderr, flush=True)


def _own_job() -> str:
    """The name by which scontrol knows this job, or this task of an array."""
    # The last task of an array has the number of the whole array, and requeueing that would restart every task.
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError("This is for a script that sbatch runs. To compute here, use `parvarpro run`.")
    return os.environ["SLURM_JOB_ID"]


class Job:
    """Judges by what is stored, since an abort or a killed rank can turn the ranks' exit status into any other."""

    def __init__(self, options: JobOptions) -> None:
        self._signals: set[int] = set()
        for number in (signal.SIGUSR1, signal.SIGTERM):
            signal.signal(number, lambda received, _: self._signals.add(received))
        self._options, self._id = options, _own_job()
        self._requeues = int(os.environ.get("SLURM_RESTART_COUNT", 0))
        facts = commands.job_facts(self._id)
        self._may_be_preempted, self._is_preempted = facts.may_be_preempted, facts.is_preempted
        self._asked_at, left = time.monotonic(), self._seconds_left(facts)
        end, margin = time.monotonic() + left, 0 if math.isinf(left) else margin_seconds(left)
        self._stop_at, self._give_up_at = min(end - margin, time.monotonic() + options.run_seconds), end - margin / 2

    def _seconds_left(self, facts: commands.JobFacts) -> float:
        if facts.seconds_left is not None:
            return max(facts.seconds_left, 0)
        if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdecimal() and int(end) > time.time():
            return int(end) - time.time()
        return self._options.seconds

    def execute(self) -> int:
        options = self._options
        before = StoredWork.of(options.output, options.shard) if "--overwrite" not in self._once() else StoredWork()
        launcher = self._launcher()
        # A requeued job's steps have the numbers of its last run's, and PMIx refuses one whose old files it finds.
        for tries_left in reversed(range(2 if self._requeues else 1)):
            status = self._run(launcher)
            if status == EXIT_BAD_INPUT and not self._ask_about_preemption():
                return status
            after = StoredWork.of(options.output, options.shard)
            is_explained = status in (EXIT_DONE, EXIT_RESUMABLE) or after.is_complete or after.is_beyond(before)
            if is_explained or not tries_left or self._ask_about_preemption() or self._is_due():
                break
            _say(f"The launcher ended with status {status}, and is tried once more.")
        if after.is_complete and status in (EXIT_DONE, EXIT_TROUBLE):
            return status
        self._ask_about_preemption()
        is_stopped = status == EXIT_RESUMABLE or self._is_due()
        if objection := self._objection(is_stopped, after.is_beyond(before), status):
            _say(f"Not requeued: {objection} {_BY_HAND}")
            return EXIT_RESUMABLE if is_stopped else EXIT_CRASHED
        self._requeue(len(after.pending))
        return EXIT_RESUMABLE

    def _once(self) -> list[str]:
        return [] if self._requeues else self._options.first_run_only

    def _launcher(self) -> list[str]:
        try:
            tasks = int(os.environ.get("SLURM_NTASKS", 1))
            launcher = choose_launcher(self._options.launcher, tasks, self._may_be_preempted)
        except InputError:
            # A preemption ends the trials too, and is no fault of the launchers.
            if self._ask_about_preemption():
                return []
            raise
        _say(f"job {self._id}, run {self._requeues + 1}, {time.ctime()}: {shlex.join(launcher) or 'no launcher'}")
        self._ask_about_preemption()
        return launcher

    def _ask_about_preemption(self) -> bool:
        """As a grace time begins, SLURM signals the job's steps and not this process."""
        if self._may_be_preempted and not self._is_preempted:
            self._is_preempted, self._asked_at = commands.job_facts(self._id).is_preempted, time.monotonic()
            if self._is_preempted:
                _say("The job is being preempted.")
        return self._is_preempted

    def _is_due(self) -> bool:
        return bool(self._signals) or self._is_preempted or time.monotonic() >= self._stop_at

    def _run(self, launcher: list[str]) -> int:
        if self._is_due():
            return EXIT_RESUMABLE
        command, shard = self._options.command + self._once(), self._options.shard
        if shard:
            command += ["--shard", f"{shard[0]}/{shard[1]}"]
        if math.isfinite(self._stop_at):
            # The ranks watch the clock themselves, in case no signal reaches them.
            command += ["--time-limit", f"{max(self._stop_at - time.monotonic(), 1):.0f}s"]
        process, is_told = subprocess.Popen([*launcher, *command], stdin=subprocess.DEVNULL), False
        # Ranks that mpiexec starts on this node belong to no step, and hear nothing of a preemption.
        are_a_step = bool(launcher) and Path(launcher[0]).name == "srun"
        while time.monotonic() < self._give_up_at:
            with suppress(subprocess.TimeoutExpired):
                status = process.wait(timeout=_POLL_SECONDS)
                end_orphans(command)
                return status
            if not are_a_step and time.monotonic() - self._asked_at > _PREEMPTION_POLL_SECONDS:
                self._ask_about_preemption()
            if self._is_due() and not is_told:
                is_told = ask_to_stop(command)
        # A group cannot leave a long step. Its last checkpoint stands, and SLURM ends it with this run.
        _say("The ranks have not stopped, and the time limit is near.")
        return EXIT_RESUMABLE

    def _objection(self, is_stopped: bool, has_advanced: bool, status: int) -> str | None:
        """Why the job should not run again, if so."""
        state = commands.job_facts(self._id).state
        # SIGTERM comes with scancel, and with preemption. In a grace period the job is still running.
        if state not in (*_ALIVE, None) or (state is None and signal.SIGTERM in self._signals):
            return "SLURM is ending this job, and requeues it itself after a preemption if the site says so."
        if not is_stopped and not has_advanced:
            return f"the launcher ended with status {status}, and nothing new is stored. The cause should be above."
        # A run that was preempted early says nothing about the study.
        is_telling = has_advanced or not self._is_preempted
        if is_telling and count_idle_runs(self._options.output, self._id, has_advanced) >= _MOST_IDLE_RUNS:
            return "two runs in a row made no progress. Raise the job's `time`, so that an outer iteration fits."
        if self._requeues >= self._options.max_requeues:
            return f"max_requeues = {self._options.max_requeues} is reached."
        return None

    def _requeue(self, pending: int) -> None:
        _say(f"Requeueing job {self._id}, with {counted(pending, 'case')} to go.")
        self._signals.clear()
        for attempt in range(_REQUEUE_TRIES):
            time.sleep(attempt)
            try:
                return commands.requeue(self._id)
            except commands.CommandFailed as error:
                fault = error
            # SLURM answers a requeue by ending this run, and scontrol with it.
            if signal.SIGTERM in self._signals:
                return None
        return _say(f"Not requeued: {fault}. {_BY_HAND}")


def main() -> int:
    """The entry of the scripts that `submit` writes. Scripts in the queue and on users' disks rely on its options."""
    parser = argparse.ArgumentParser(prog="python -m parvarpro.study.slurm.job", description=__doc__)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--launcher", required=True)
    parser.add_argument("--max-requeues", type=int, required=True)
    parser.add_argument("--seconds", type=float, default=math.inf, help="the time limit, in case SLURM does not tell")
    parser.add_argument("--shard", type=lambda text: tuple(map(int, text.split("/"))))
    parser.add_argument("command", nargs="+")
    try:
        return Job(JobOptions(**vars(parser.parse_args()))).execute()
    except InputError as error:
        _say(str(error))
        return EXIT_BAD_INPUT


if __name__ == "__main__":
    raise SystemExit(main())
