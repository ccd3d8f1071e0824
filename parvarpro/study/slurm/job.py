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
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.study.run.runner import EXIT_BAD_INPUT, EXIT_DONE, EXIT_RESUMABLE, EXIT_TROUBLE
from parvarpro.study.slurm import commands
from parvarpro.study.slurm.directives import margin_seconds
from parvarpro.study.slurm.headway import Headway, count_idle_runs
from parvarpro.study.slurm.launcher import ask_to_stop, choose_launcher

_EXIT_CRASHED = 70
# One run that stores nothing may have been preempted as it began. Two in a row are a pattern.
_MOST_IDLE_RUNS = 2
_REQUEUE_TRIES = 3
_ALIVE = ("RUNNING", "SIGNALING", "RESIZING", "CONFIGURING")
_BY_HAND = "Finished work is saved, and `parvarpro submit` continues from it."


def _say(text: str) -> None:
    with suppress(OSError):
        print(f"parvarpro: {text}", file=sys.stderr, flush=True)


def _own_job() -> str:
    # The last task of an array has the number of the whole array, and requeueing that would restart every task.
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError("This script is for sbatch. To compute here, use `parvarpro run`.")
    return os.environ["SLURM_JOB_ID"]


class Job:
    def __init__(self, options: argparse.Namespace) -> None:
        self._signals: set[int] = set()
        for number in (signal.SIGUSR1, signal.SIGTERM):
            signal.signal(number, lambda received, _: self._signals.add(received))
        self._options, self._id = options, _own_job()
        self._requeues = int(os.environ.get("SLURM_RESTART_COUNT", 0))
        left = self._seconds_left()
        end, margin = time.monotonic() + left, 0 if math.isinf(left) else margin_seconds(left)
        self._stop_at, self._give_up_at = end - margin, end - margin / 2

    def _seconds_left(self) -> float:
        if (left := commands.job_facts(self._id).seconds_left) is not None:
            return max(left, 0)
        if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdecimal() and int(end) > time.time():
            return int(end) - time.time()
        return self._options.seconds

    def execute(self) -> int:
        options = self._options
        launcher = choose_launcher(options.launcher, int(os.environ.get("SLURM_NTASKS", 1)))
        _say(f"job {self._id}, run {self._requeues + 1}, {time.ctime()}: {shlex.join(launcher) or 'no launcher'}")
        before = Headway.of(options.output, options.shard)
        status = self._run(launcher)
        if status == EXIT_BAD_INPUT:
            return status
        after = Headway.of(options.output, options.shard)
        if after.is_complete and status in (EXIT_DONE, EXIT_TROUBLE):
            return status
        is_stopped = status == EXIT_RESUMABLE or self._is_due()
        if objection := self._objection(is_stopped, after.is_beyond(before), status):
            _say(f"Not requeued: {objection} {_BY_HAND}")
            return EXIT_RESUMABLE if is_stopped else _EXIT_CRASHED
        self._requeue(len(after.pending))
        return EXIT_RESUMABLE

    def _is_due(self) -> bool:
        return bool(self._signals) or time.monotonic() >= self._stop_at

    def _run(self, launcher: list[str]) -> int:
        if self._is_due():
            return EXIT_RESUMABLE
        command, shard = list(self._options.command), self._options.shard
        if shard:
            command += ["--shard", f"{shard[0]}/{shard[1]}"]
        if math.isfinite(self._stop_at):
            # The ranks watch the clock themselves, in case no signal reaches them.
            command += ["--time-limit", f"{max(self._stop_at - time.monotonic(), 1):.0f}s"]
        process, is_told = subprocess.Popen([*launcher, *command], stdin=subprocess.DEVNULL), False
        while time.monotonic() < self._give_up_at:
            with suppress(subprocess.TimeoutExpired):
                return process.wait(timeout=0.2)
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
        if count_idle_runs(self._options.output, self._id, has_advanced) >= _MOST_IDLE_RUNS:
            return "two runs in a row made no progress. Raise `time` in [slurm], so that an outer iteration fits."
        if self._requeues >= self._options.max_requeues:
            return f"max_requeues = {self._options.max_requeues} in [slurm] is reached."
        return None

    def _requeue(self, pending: int) -> None:
        _say(f"Requeueing job {self._id}, with {pending:,} case{'s' * (pending != 1)} to go.")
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
    parser = argparse.ArgumentParser(prog="python -m parvarpro.study.slurm.job", description=__doc__)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--launcher", required=True)
    parser.add_argument("--max-requeues", type=int, required=True)
    parser.add_argument("--seconds", type=float, default=math.inf, help="the time limit, in case SLURM does not tell")
    parser.add_argument("--shard", type=lambda text: tuple(map(int, text.split("/"))))
    parser.add_argument("command", nargs="+")
    try:
        return Job(parser.parse_args()).execute()
    except InputError as error:
        _say(str(error))
        return EXIT_BAD_INPUT


if __name__ == "__main__":
    raise SystemExit(main())
