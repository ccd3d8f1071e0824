"""The keys of `[problem]` and `[output]`."""

from typing import Any

from parvarpro.imaging.settings import BlurSettings
from parvarpro.keys import (
    Table,
    as_integer,
    as_number,
    as_vector,
    choice,
    flag,
    integer,
    key,
    names_function,
    text,
    vector,
)
from parvarpro.outer.settings import SolverSettings, as_bounds
from parvarpro.problem.settings import FitSettings, PenaltySettings
from parvarpro.tomography.settings import ScanStudySettings

BUILT_IN_TRUTHS = ("pieces", "phantom")
ARGUMENT_PREFIX = "arg_"
#: The keys whose value may be a function, which a study names as "file.py:name".
FUNCTION_KEYS = ("schedule", "preconditioner", "psf")
#: Those of a study over the rows of a file.
ROW_KEYS = ("rows", "signal_axis", "row_mask", "headings")
#: The keys that any problem takes, and that replace those of a factory's.
CONDITION_KEYS = ("x_bounds", *FitSettings.model_fields)
# A longer side would fill any machine, and overflow sizes before that is noticed.
_LONGEST_SIDE = 2**40


def _as_size(value: Any) -> tuple[int, ...]:
    size = tuple(as_integer(length) for length in (value if isinstance(value, list | tuple) else [value]))
    if not 1 <= len(size) <= 2 or not all(2 <= length < _LONGEST_SIDE for length in size):
        raise ValueError("not a size")
    return size


def _as_truth(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("not text")
    return value.strip().lower() if value.strip().lower() in BUILT_IN_TRUTHS else value


def _as_files(value: Any) -> tuple[str, ...]:
    files = tuple(value if isinstance(value, list | tuple) else [value])
    if not all(isinstance(name, str) and name for name in files):
        raise ValueError("not file names")
    return files


def _as_axis(value: Any) -> int | str:
    return value if isinstance(value, str) and value else as_integer(value)


def _as_function_name(value: Any) -> str:
    if not names_function(value):
        raise ValueError("not a function")
    return value


def as_argument(value: Any) -> Any:
    """A factory's argument, once it is known that a dataset can store it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [as_argument(entry) for entry in value]
    if isinstance(value, dict):
        return {str(name): as_argument(entry) for name, entry in value.items()}
    if not isinstance(value, bool | str):
        as_integer(value) if isinstance(value, int) else as_number(value, finite=False)
    return value


class ProblemSettings(BlurSettings, ScanStudySettings, PenaltySettings, FitSettings):
    """The keys of `[problem]`, for every kind of problem."""

    model: str = choice("blur", "blur", "tomography")
    truth: str | None = key(None, _as_truth, '"pieces", "phantom", or the name of a file')
    data: str | None = text(None, "the name of a file")
    size: tuple[int, ...] | None = key(None, _as_size, "a whole number of at least 2, or [rows, columns]")
    repeats: int = integer(1, 1)
    true_y: tuple[float, ...] | None = vector()
    noise: str = choice("gaussian", "gaussian", "laplace", "poisson")
    seed: int = integer(0, 0)
    oversampling: int = integer(1, 1, 8)
    x_bounds: tuple[tuple[float, ...], ...] | None = key(
        None, as_bounds, "a pair [lower, upper], each a number or a list with one for each entry of x (inf is allowed)"
    )
    prior: str = choice("none", "none", "quadratic", "log-barrier")
    prior_mean: tuple[float, ...] | None = vector()
    prior_weight: tuple[float, ...] = key((1.0,), as_vector, "a number, or a list with one for each parameter")
    factory: str | None = text(None, 'a function in a file, as in "model.py:make"')
    inputs: tuple[str, ...] = key((), _as_files, "a list of the files that the factory reads")
    rows: str | None = text(None, "the name of a file")
    signal_axis: int | str | None = key(None, _as_axis, "the number of an axis, counted from 0, or its name")
    row_mask: str | None = text(None, "the name of a file")
    headings: str = choice("auto", "auto", "none", "first-row", "first-column", "both")


class OutputSettings(Table):
    """What is stored besides the history."""

    solution: bool = flag(False)
    diagnostics: bool = flag(False)
    uncertainty: bool = flag(False)
    start_solution: bool = flag(False)
    profile_intervals: bool = flag(False)
    fit: bool = flag(False)
    samples: bool = flag(False)
    record: str | None = key(None, _as_function_name, 'a function f(iterate), which a file names as "file.py:name"')

    @property
    def flags(self) -> int:
        """A bit for each key that is set. They fill the byte that a journal has for them."""
        return sum(bool(getattr(self, name)) << bit for bit, name in enumerate(type(self).model_fields))


TABLES: dict[str, type[Table]] = {"problem": ProblemSettings, "solver": SolverSettings, "output": OutputSettings}


def table_of(name: str) -> str | None:
    """The table that has this key, if any."""
    if name.startswith(ARGUMENT_PREFIX):
        return "problem"
    return next((table for table, settings in TABLES.items() if name in settings.model_fields), None)
