"""The batch scripts of a study: one job, or arrays of shards and their merge."""

import os
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

import jinja2

from parvarpro.errors import InputError
from parvarpro.study.slurm import directives
from parvarpro.study.slurm_settings import SlurmSettings

# Printable ASCII, but for the two characters that mean something within $'…'.
_PLAIN_BYTES = set(range(32, 127)) - set(b"'\\")


def shell_word(value: object) -> str:
    """Quoted for bash, and on one line: sbatch refuses a script with a CR LF, and looks for directives line by line."""
    text = str(value)
    if text.isprintable():
        return shlex.quote(text)
    return "$'" + "".join(chr(byte) if byte in _PLAIN_BYTES else f"\\x{byte:02x}" for byte in os.fsencode(text)) + "'"


@dataclass
class Scripts:
    """Renders the templates for one submission."""

    settings: SlurmSettings
    name: str
    tasks: int
    shards: int
    output: Path
    #: What follows `parvarpro run`.
    arguments: list[str]

    def job(self) -> str:
        return self._run(0, None)

    def arrays(self, largest: int) -> list[str]:
        """SLURM caps an array's indices, not just their number, so each array counts from 0 and adds an offset."""
        if largest < 1:
            raise InputError("[slurm]: shards needs job arrays, which this cluster has turned off. Use more tasks.")
        return [self._run(first, min(largest, self.shards - first)) for first in range(0, self.shards, largest)]

    def merge(self) -> str:
        return self._render("merge.sh", options=directives.for_merge(self.settings, self.name))

    def _run(self, first_shard: int, array_size: int | None) -> str:
        options = directives.for_run(self.settings, self.name, self.tasks, array_size)
        seconds = directives.time_limit(self.settings)
        return self._render("run.sh", options=options, first_shard=first_shard, seconds=seconds)

    def _render(self, template: str, **values: object) -> str:
        engine = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__), trim_blocks=True, undefined=jinja2.StrictUndefined
        )
        engine.filters["word"] = shell_word
        # An environment's own mpiexec goes first, but the system's programs must not hide those of a module.
        is_own = sys.prefix != sys.base_prefix or Path(sys.prefix, "conda-meta").is_dir()
        programs = Path(sys.executable).parent if is_own else None
        return engine.get_template(template).render(
            **vars(self), **values, folder=Path.cwd(), python=sys.executable, programs=programs
        )
