"""The keys of `[slurm]`."""

import datetime
import math
import re
import shlex
from typing import Any

from parvarpro.keys import Table, as_integer, integer, key
from parvarpro.study.durations import parse_duration

# More than a year is a slip of the unit.
_MOST_SECONDS = 366 * 86400
# SLURM's units of memory are binary.
_UNIT_STEP = 1024


def as_seconds(value: Any) -> int:
    """A time as sbatch reads it, for which a bare number is minutes; or with a unit, as `--time-limit` takes it."""
    # TOML reads an unquoted 01:30:00 as a time of day.
    text = str(value if isinstance(value, str | datetime.time) else as_integer(value)).strip()
    if match := re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?", text):
        text = f"{match[0]}{'' if match[3] else ':0'}:0"
    seconds = parse_duration(f"{text}m" if re.fullmatch(r"[\d.e-]+", text) else text)
    if not 0 < seconds <= _MOST_SECONDS:
        raise ValueError("out of range")
    return math.ceil(seconds)


def _as_memory(value: Any) -> str:
    """In a form that sbatch takes, which has no decimals."""
    match = re.fullmatch(r"(\d+\.?\d*) ?([MGT])(?:I?B)?", value.strip().upper()) if isinstance(value, str) else None
    if match is None:
        # To SLURM, 0 is all of a node's memory. Any other bare number is more often a slip than megabytes.
        if value == "0" or as_integer(value) == 0:
            return "0"
        raise ValueError("no unit")
    if match[1].isdecimal():
        return match[1] + match[2]
    return f"{math.ceil(float(match[1]) * _UNIT_STEP ** 'MGT'.index(match[2]))}M"


def _as_line(value: Any) -> str:
    """Text that fits on one line of a script."""
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise ValueError("not one line")
    return value.strip()


def _as_name(value: Any) -> str:
    """One word that a directive can hold without quotes."""
    # Accounts are often numbers.
    name = _as_line(str(value) if type(value) is int else value)
    if re.search(r"""[\s'"\\#]""", name):
        raise ValueError("not one word to sbatch")
    return name


def _as_lines(value: Any) -> tuple[str, ...]:
    """One line, or a list of them."""
    return tuple(map(_as_line, value if isinstance(value, list | tuple) else [value]))


def _as_modules(value: Any) -> tuple[str, ...]:
    """Names, in a list or between spaces."""
    return tuple(name for line in _as_lines(value) for name in line.split())


def _as_command(value: Any) -> str:
    """A line that begins with a program."""
    if not shlex.split(_as_line(value))[0]:
        raise ValueError("no program")
    return _as_line(value)


def _as_directives(value: Any) -> tuple[str, ...]:
    """Options of sbatch, with or without #SBATCH before them."""
    lines = tuple(line.removeprefix("#SBATCH").strip() for line in _as_lines(value))
    if not all(line.startswith("-") and shlex.split(line) for line in lines):
        raise ValueError("not options")
    return lines


class SlurmSettings(Table):
    """docs/clusters.md describes the keys. The upper bounds are SLURM's, or catch slips."""

    nodes: int | None = integer(None, 1, 10**6)
    tasks: int | None = integer(None, 1, 10**8)
    tasks_per_node: int | None = integer(None, 1, 65533)
    #: In seconds.
    time: int | None = key(None, as_seconds, 'a time of up to a year, as in "45m", "2h", "1:30:00" or "2-00:00:00"')
    memory: str | None = key(None, _as_memory, 'the memory of each node with its unit, as in "500M" or "16G"')
    partition: str | None = key(None, _as_name, "a name without spaces, quotes, # or backslashes")
    account: str | None = key(None, _as_name, "a name without spaces, quotes, # or backslashes")
    modules: tuple[str, ...] = key((), _as_modules, 'a list of modules to load, as in ["gcc", "openmpi/4.1"]')
    setup: tuple[str, ...] = key((), _as_lines, 'a list of one-line shell commands, as in ["ulimit -s unlimited"]')
    launcher: str = key("auto", _as_command, '"auto", or a command on one line, as in "srun --mpi=pmix"')
    extra: tuple[str, ...] = key((), _as_directives, 'a list of sbatch options, one line each, as in ["--qos=long"]')
    shards: int = integer(1, 1, 10**6)
    max_requeues: int = integer(100, 0, 10**4)
