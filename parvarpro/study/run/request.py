"""What a run is asked to do, and the statuses that it ends with. Imports nothing heavy."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parvarpro.errors import InputError
from parvarpro.study.durations import parse_duration

if TYPE_CHECKING:
    from parvarpro.study.spec.description import Tables

# The last two are those of sysexits.h: a fault of the software, and one that is worth another try.
EXIT_DONE, EXIT_TROUBLE, EXIT_BAD_INPUT, EXIT_CRASHED, EXIT_RESUMABLE = 0, 1, 2, 70, 75
# Longer than all but the largest steps, and short enough to save a night of an allocation.
STALL_SECONDS = 600.0


@dataclass
class Request:
    """The options of `parvarpro run`. None of them enters the identity of a case, except through `overrides`."""

    study: "Path | Tables"
    output: Path
    overrides: dict[str, Any] = field(default_factory=dict)
    ranks_per_case: int = 1
    backend: str = "auto"
    shard: tuple[int, int] | None = None
    retry_failed: bool = False
    overwrite: bool = False
    dry_run: bool = False
    quiet: bool = False
    always_merge: bool = False
    #: Both in seconds.
    case_time_limit: float | None = None
    stall_warning: float = STALL_SECONDS
    #: The script that a command has run to learn the study.
    script: Path | None = None

    @property
    def files(self) -> list[Path]:
        """Those that describe the study. A command was given the first."""
        return [each for each in (self.script, self.study) if isinstance(each, Path)]

    def set_times(self, case_time_limit: str | float | None, stall_warning: str | float | None) -> None:
        """From durations as a user writes them."""
        if case_time_limit is not None:
            self.case_time_limit = _positive(case_time_limit, "The time limit of a case")
        if stall_warning is not None:
            self.stall_warning = _positive(stall_warning, "The time until a stall warning")

    def run_arguments(self, assignments: list[str]) -> list[str]:
        """What follows `parvarpro run` in a job. Never --overwrite or --retry-failed, which a requeue would repeat."""
        arguments = [str(self.files[0].absolute()), "--output", str(self.output.resolve())]
        arguments += ["--ranks-per-case", str(self.ranks_per_case)] * (self.ranks_per_case != 1)
        arguments += ["--backend", self.backend] * (self.backend != "auto")
        arguments += ["--case-time-limit", f"{self.case_time_limit}s"] * (self.case_time_limit is not None)
        arguments += ["--stall-warning", f"{self.stall_warning}s"] * (self.stall_warning != STALL_SECONDS)
        return arguments + [word for assignment in assignments for word in ("--set", assignment.lstrip())]


def _positive(duration: str | float, what: str) -> float:
    """Seconds. `what` is the subject of the error message."""
    if (seconds := parse_duration(duration)) <= 0:
        raise InputError(f"{what} must be more than 0. Give a time such as 90s or 2h, or leave the option out.")
    return seconds


def default_output(study: Path) -> Path:
    """The study's file name with .nc, in the current folder."""
    return Path(study.name).with_suffix(".nc")
