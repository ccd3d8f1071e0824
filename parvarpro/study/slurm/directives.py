"""From the `[slurm]` table to sbatch's options."""

import math
import re
import shlex
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.study.slurm_settings import SlurmSettings

_FIXED = "Remove it: submit relies on its own choice."
_MINUTE_SECONDS, _HOUR_MINUTES, _DAY_HOURS = 60, 60, 24
# A run stops this share of the time limit before its end: long enough to save, within bounds that suit a short job
# and a long one, and never more than a third of it.
_MARGIN_SHARE, _LEAST_MARGIN_SECONDS, _MOST_MARGIN_SECONDS = 0.1, 20, 300
# The warning where the limit is the partition's, and so not known here.
_DEFAULT_MARGIN_SECONDS = 60
# With a job's number and ".log", well within the length of a file's name.
_LONGEST_NAME = 60
# Options that `extra` may not hold, with their short forms and the remedy.
_RESERVED = {
    "nodes": ("N", "Use the key `nodes`."),
    "ntasks": ("n", "Use the key `tasks`."),
    "ntasks-per-node": ("", "Use the key `tasks_per_node`."),
    "tasks-per-node": ("", "Use the key `tasks_per_node`."),
    "time": ("t", "Use the key `time`."),
    "array": ("a", "Use the key `shards`."),
    "no-requeue": ("", "Use max_requeues = 0."),
    "signal": ("", _FIXED),
    "open-mode": ("", _FIXED),
    "wrap": ("", _FIXED),
    "wait": ("W", _FIXED),
    "quiet": ("Q", _FIXED),
    "test-only": ("", "Use --dry-run."),
}


def margin_seconds(time_limit: float) -> int:
    """How long before the end of a job its run is stopped."""
    return math.ceil(
        min(max(round(_MARGIN_SHARE * time_limit, 3), _LEAST_MARGIN_SECONDS), _MOST_MARGIN_SECONDS, time_limit / 3)
    )


def job_name(study_name: str) -> str:
    """A word that is safe in a directive, which has no reliable quoting, and in the name of a log."""
    return re.sub(r"[^A-Za-z0-9_.+-]+", "_", study_name)[:_LONGEST_NAME].strip("_.-") or "parvarpro"


def check_extra(settings: SlurmSettings) -> None:
    """Refuses options in `extra` that a key sets, or that requeueing relies on."""
    for word in (word for line in settings.extra for word in shlex.split(line)):
        for name, (letter, remedy) in _RESERVED.items():
            if word.partition("=")[0] == f"--{name}" or (letter and word.startswith(f"-{letter}")):
                raise InputError(f'[slurm]: extra cannot hold "{word}". {remedy}')


def count_tasks(settings: SlurmSettings, ranks_per_case: int) -> int:
    """The ranks of one job. Unless the table says, the fewest that give every node one and make whole groups."""
    if ranks_per_case < 1:
        raise InputError(f"--ranks-per-case {ranks_per_case} must be at least 1.")
    nodes, each = settings.nodes or 1, settings.tasks_per_node
    by_default = nodes * each if each else math.ceil(nodes / ranks_per_case) * ranks_per_case
    tasks = settings.tasks or by_default
    if tasks < nodes:
        raise InputError(
            f"[slurm]: tasks = {tasks} cannot fill nodes = {nodes}. `tasks` counts the ranks on all nodes."
        )
    if each and settings.nodes and tasks > nodes * each:
        raise InputError(
            f"[slurm]: tasks = {tasks} is more than nodes × tasks_per_node = {nodes * each}. Leave one of them out."
        )
    if tasks % ranks_per_case:
        raise InputError(
            f"--ranks-per-case {ranks_per_case} must divide the job's ranks, which are {tasks}. "
            f"Set tasks in [slurm] to a multiple of {ranks_per_case}."
        )
    return tasks


def _minutes(seconds: int) -> int:
    """SLURM counts time limits in whole minutes."""
    return math.ceil(seconds / _MINUTE_SECONDS)


def _clock(minutes: int) -> str:
    """In sbatch's notation, [days-]hours:minutes:seconds."""
    days, hours = divmod(minutes // _HOUR_MINUTES, _DAY_HOURS)
    return (f"{days}-" if days else "") + f"{hours:02}:{minutes % _HOUR_MINUTES:02}:00"


def time_limit(settings: SlurmSettings) -> int | None:
    """In seconds, as SLURM will grant it."""
    return settings.time and _MINUTE_SECONDS * _minutes(settings.time)


def _log_pattern(name: str) -> str:
    """SLURM puts the working folder before a relative name, and only then reads % and backslashes as syntax."""
    folder = str(Path.cwd())
    if "\\" in folder or ("%" in folder and not folder.isprintable()):
        raise InputError(f"SLURM cannot name a log in {folder!r}. Submit from another folder; the study may stay here.")
    return shlex.quote(f"{folder.replace('%', '%%')}/{name}") if "%" in folder else name


def _options(settings: SlurmSettings, name: str, log: str, own: dict[str, object]) -> list[str]:
    """Those that every job of a study has, around its `own`."""
    values = {
        "job-name": name,
        "output": _log_pattern(log),
        "open-mode": "append",
        **own,
        "time": settings.time and _clock(_minutes(settings.time)),
        "mem": settings.memory,
        "partition": settings.partition,
        "account": settings.account,
    }
    options = [f"--{option}={value}" for option, value in values.items() if value is not None]
    return [*options, "--requeue" if settings.max_requeues else "--no-requeue", *settings.extra]


def for_run(settings: SlurmSettings, name: str, tasks: int, array_size: int | None) -> list[str]:
    """The options of the job, or of an array of shards."""
    limit = time_limit(settings)
    own: dict[str, object] = {
        "array": array_size and f"0-{array_size - 1}",
        "nodes": settings.nodes,
        "ntasks": tasks,
        "ntasks-per-node": settings.tasks_per_node,
        "signal": f"B:USR1@{margin_seconds(limit) if limit else _DEFAULT_MARGIN_SECONDS}",
    }
    return _options(settings, name, f"{name}-{'%A_%a' if array_size else '%j'}.log", own)


def for_merge(settings: SlurmSettings, name: str) -> list[str]:
    """The options of the job that follows the shards."""
    return _options(settings, f"{name}-merge", f"{name}-merge-%j.log", {"nodes": 1, "ntasks": 1})
