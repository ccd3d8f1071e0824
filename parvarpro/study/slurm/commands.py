"""SLURM's commands, each with a time-out. `sbatch` is needed; everything else may be missing or fail."""

import os
import re
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from parvarpro.errors import InputError
from parvarpro.study.durations import parse_duration

# A busy controller may take minutes over a submission, and giving up on one could leave a job unknown to the user.
_SUBMIT_SECONDS, _QUERY_SECONDS = 300, 30
_DEFAULT_MAX_ARRAY_SIZE = 1001


class CommandFailed(Exception):
    """Holds what the command said."""


class Job(NamedTuple):
    """A number means another job on another cluster."""

    number: str
    #: Empty for the local one.
    cluster: str = ""

    @property
    def cancellation(self) -> list[str]:
        return ["scancel", *[f"--clusters={self.cluster}"] * bool(self.cluster), self.number]

    def __str__(self) -> str:
        return f"{self.number} on cluster {self.cluster}" if self.cluster else self.number


def _run(
    *command: str, timeout: float = _QUERY_SECONDS, script: str = "", environment: Mapping[str, str] | None = None
) -> tuple[str, str]:
    """Returns what the command printed on both streams."""
    try:
        done = subprocess.run(command, input=os.fsencode(script), capture_output=True, timeout=timeout, env=environment)
    except FileNotFoundError:
        raise CommandFailed(f"{command[0]} is not on the PATH") from None
    except OSError as error:
        raise CommandFailed(f"{command[0]} cannot be run: {error.strerror}") from None
    except subprocess.TimeoutExpired:
        raise CommandFailed(f"{command[0]} gave no answer in {timeout} s; `squeue` shows what it did") from None
    out, err = (stream.decode(errors="replace").strip() for stream in (done.stdout, done.stderr))
    if done.returncode:
        raise CommandFailed(err or out or f"{command[0]} ended with status {done.returncode}")
    return out, err


def _sbatch(script: str, environment: Mapping[str, str], *options: str) -> tuple[str, str]:
    """A refusal is bad input, and carries sbatch's own words."""
    try:
        return _run("sbatch", *options, timeout=_SUBMIT_SECONDS, script=script, environment=environment)
    except CommandFailed as error:
        raise InputError(
            f"The job was not submitted:\n{error}\nCheck [slurm] against `sinfo`; --dry-run prints the script."
        ) from None


def check_acceptable(script: str, environment: Mapping[str, str]) -> None:
    """Asks SLURM whether it would take the script, without submitting it."""
    _sbatch(script, environment, "--test-only")


def submit(script: str, environment: Mapping[str, str], after: list[Job]) -> tuple[Job, str]:
    """The new job, and sbatch's remarks. It starts once the jobs `after` have ended, in whatever way."""
    dependency = [f"--dependency=afterany:{':'.join(job.number for job in after)}"] if after else []
    # Given several clusters, sbatch might choose one on which those jobs are not.
    dependency += [f"--clusters={job.cluster}" for job in after[:1] if job.cluster]
    out, err = _sbatch(script, environment, "--parsable", *dependency)
    # Sites wrap sbatch in programs that print notices of their own.
    numbers = re.findall(r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?$", out, re.MULTILINE)
    if not numbers:
        raise InputError(f"sbatch named no job. See `squeue` before submitting again. It said:\n{out}\n{err}".strip())
    return Job(*numbers[-1]), err


def cancel(jobs: list[Job]) -> None:
    """Withdraws jobs."""
    for job in jobs:
        _run(*job.cancellation)


def requeue(job: str) -> None:
    """SLURM then ends the job's present run, with SIGTERM."""
    _run("scontrol", "requeue", job)


def largest_array() -> int:
    """How many tasks an array counted from 0 may have here."""
    try:
        configuration = _run("scontrol", "show", "config")[0]
    except CommandFailed:
        configuration = ""
    limits = re.findall(r"(?:^MaxArraySize\s*=\s*|\bmax_array_tasks=)(\d+)", configuration, re.MULTILINE)
    return min(map(int, limits), default=_DEFAULT_MAX_ARRAY_SIZE)


@dataclass
class JobFacts:
    """None stands for what SLURM does not tell."""

    state: str | None = None
    seconds_left: float | None = None
    may_be_preempted: bool = False
    #: Whether its grace time is running, or has run out.
    is_preempted: bool = False


def job_facts(job: str) -> JobFacts:
    """From `scontrol show job`."""
    try:
        # A user's own format for dates may have spaces in it.
        description = _run("scontrol", "show", "job", job, environment=os.environ | {"SLURM_TIME_FORMAT": "standard"})[
            0
        ]
    except CommandFailed:
        return JobFacts()
    state = re.search(r"^\s*JobState=(\w+)", description, re.MULTILINE)
    times = re.search(r"^\s*RunTime=([\d:-]+) TimeLimit=([\d:-]+)", description, re.MULTILINE)
    # Only a job that can be preempted has this field, which holds None or a date.
    preemption = re.search(r"^\s*(?:PreemptEligibleTime=\S+ )?PreemptTime=(\S+)", description, re.MULTILINE)
    return JobFacts(
        state=state[1] if state else None,
        seconds_left=parse_duration(times[2]) - parse_duration(times[1]) if times else None,
        may_be_preempted=preemption is not None,
        is_preempted=preemption is not None and preemption[1] != "None",
    )
