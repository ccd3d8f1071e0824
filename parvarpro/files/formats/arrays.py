"""What the reader of any format yields: the arrays in a file by name, each still to be loaded."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.metadata import Metadata

#: The name of an array that has none, as the only one of its file.
UNNAMED = ""


class Array(NamedTuple):
    """Its functions work while the file is open."""

    shape: checks.Shape
    #: The values in the type that the file stores, with NaN for missing ones.
    load: Callable[[], Any]
    #: With an entry of `axes` for each stored axis.
    describe: Callable[[], Metadata] = Metadata
    #: Without a name, only the arrays of the lowest rank are candidates. Coordinates rank above data.
    rank: int = 0
    #: Whether `checks.MAX_VALUES` applies to its shape. It does not to what is sparse, or read by rows.
    is_limited: bool = True
    #: A further name that picks it.
    alias: str | None = None


Arrays = Mapping[str, Array]


class NoSuchArray(InputError):
    """A name, or the lack of one, picks none of a file's arrays."""


def refusing(message: str) -> Array:
    """Stands for something that may well hold the data, and so must not be passed over, but cannot be read."""

    def refuse() -> Any:
        raise InputError(message)

    return Array((-1, -2), refuse)


def pick(path: Path, name: str | None, arrays: Arrays, noun: str) -> str:
    """The key that `name` means; without a name, that of the only array that is more than a single number."""
    if name is None:
        lowest = min((array.rank for array in arrays.values()), default=0)
        ranked = [key for key, array in arrays.items() if array.rank == lowest]
        matches = [key for key in ranked if math.prod(arrays[key].shape) > 1] or ranked
    else:
        matches = [key for key in arrays if key == name.removeprefix("/")]
        matches = matches or [key for key in arrays if key.casefold() == name.removeprefix("/").casefold()]
        matches = matches or [key for key in arrays if (arrays[key].alias or "").casefold() == name.casefold()]
    if len(matches) == 1:
        return matches[0]
    if not arrays:
        raise InputError(f"{path}: holds no numeric {noun}. Save the data as a plain numeric array.")
    if not (named := [key for key in arrays if key != UNNAMED]):
        raise InputError(f"{path}: holds one array, without a name. Leave out ':{name}'.")
    shapes = {key: checks.describe_shape(arrays[key].shape) for key in named}
    choices = checks.abridged([f"{key} ({'not readable' if '-' in shape else shape})" for key, shape in shapes.items()])
    problem = f"holds more than one {noun}" if name is None else f"has no numeric {noun} '{name}'"
    raise NoSuchArray(f"{path}: {problem}. Pick one, as in '{path.name}:{(matches or named)[0]}', of {choices}.")
