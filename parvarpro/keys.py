"""Tables of settings, checked by pydantic and explained in a user's words.

Each key is declared once, with its default, its check and its meaning. Errors and `help()` are made from that.
"""

import difflib
import json
import math
import pkgutil
import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from numbers import Real
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from parvarpro.errors import InputError

# The largest whole number that a dataset can store.
_LARGEST_INTEGER = 2**63 - 1
# Characters of a value that a message shows, and of a line of help.
_SHOWN_LENGTH, _HELP_WIDTH = 80, 112
# How alike, by difflib's measure, a valid name must be to be suggested.
_LEAST_LIKENESS = 0.6
# Where no name is that alike, up to the first number are all listed. Of more, the second number of the nearest are.
_MOST_LISTED, _NEAREST_LISTED = 8, 4
# Values of these types cannot change, and neither can the verdict on them.
_PLAIN_TYPES = {str, float, int, bool, type(None)}
#: Stands for the file in the name that a study gives to a function which it was handed as an object.
IN_MEMORY = "python"


@dataclass(frozen=True)
class _Help:
    #: Completes the sentence "it must be …".
    requirement: Callable[[], str]
    meaning: str


def as_number(value: Any, *, finite: bool = True) -> float:
    if type(value) is not float and (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or (isinstance(value, int) and abs(value) > sys.float_info.max)
    ):
        raise ValueError("not a number")
    if math.isnan(value) or (finite and math.isinf(value)):
        raise ValueError("not finite")
    return float(value) + 0.0


def as_integer(value: Any) -> int:
    if as_number(value) % 1 or abs(value) > _LARGEST_INTEGER:
        raise ValueError("not an integer")
    return int(value)


def as_vector(value: Any, *, finite: bool = True) -> tuple[float, ...]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(as_number(entry, finite=finite) for entry in (value if isinstance(value, list | tuple) else [value]))


def as_word(value: Any, words: Iterable[str]) -> str:
    word = value.strip().lower().replace("_", "-") if isinstance(value, str) else None
    if word is None or word not in words:
        raise ValueError("not an allowed word")
    return word


def _as_flag(value: Any) -> bool:
    return bool(value) if isinstance(value, bool | np.bool_) else as_word(value, ("true", "false")) == "true"


def _as_text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("not text")
    return value


def names_function(value: Any) -> bool:
    """Whether a value has the form "file.py:name" or "python:name"."""
    file, _, name = value.rpartition(":") if isinstance(value, str) else ("", "", "")
    return (file.lower().endswith(".py") or file == IN_MEMORY) and name.isidentifier() and "\0" not in file


def key(default: Any, convert: Callable[[Any], Any], requirement: str | Callable[[], str], meaning: str = "") -> Any:
    """A field whose value goes through `convert`, which raises ValueError for one that misses the requirement."""
    field = Field(default)
    field.metadata.append(BeforeValidator(lambda value: value if value is None and default is None else convert(value)))
    field.metadata.append(_Help(requirement if callable(requirement) else lambda: requirement, meaning))
    return field


def listed(words: Iterable[str]) -> str:
    return ", ".join(f'"{word}"' for word in words)


def choice(default: str | None, *words: str, meaning: str = "") -> Any:
    return key(default, lambda value: as_word(value, words), f"one of {listed(words)}", meaning)


_imported = cache(pkgutil.resolve_name)


def part(default: str, table: str, *, function: str = "", meaning: str = "") -> Any:
    """The default or a word of the table "module:NAME"; or a user's function, if `function` gives its signature.

    The table is imported on first use, so that looking at stored results does not load the solver.
    """

    def words() -> list[str]:
        return list(dict.fromkeys([default, *_imported(table)]))

    def convert(value: Any) -> Any:
        is_function = names_function(value) or (callable(value) and not hasattr(value, "shape"))
        return value if function and is_function else as_word(value, words())

    own = f', or a function {function}, which a study names as "file.py:name"' if function else ""
    return key(default, convert, lambda: f"one of {listed(words())}{own}", meaning)


def flag(default: bool, meaning: str = "") -> Any:
    return key(default, _as_flag, "true or false", meaning)


def text(default: str | None, requirement: str) -> Any:
    return key(default, _as_text, requirement)


def integer(default: int | None, least: int, most: int = _LARGEST_INTEGER, meaning: str = "") -> Any:
    def convert(value: Any) -> int:
        if not least <= as_integer(value) <= most:
            raise ValueError("out of range")
        return int(value)

    largest = "2⁶³ − 1" if most == _LARGEST_INTEGER else f"{most:,}"
    return key(default, convert, f"a whole number from {least} to {largest}", meaning)


def number(
    default: Any, *, positive: bool = False, below: float = math.inf, words: tuple[str, ...] = (), meaning: str = ""
) -> Any:
    """A number that is not negative, or one of `words`."""

    def convert(value: Any) -> float | str:
        if isinstance(value, str):
            return as_word(value, words)
        if not 0 <= as_number(value) < below or (positive and value == 0):
            raise ValueError("out of range")
        return as_number(value)

    requirement = f"a number {'above' if positive else 'of at least'} 0"
    requirement += f" and below {below:g}" if below < math.inf else ""
    return key(default, convert, requirement + (f", or one of {listed(words)}" if words else ""), meaning)


def vector(meaning: str = "") -> Any:
    return key(None, as_vector, "a finite number, or a list of them with one for each parameter", meaning)


def show(value: Any) -> str:
    """A value as a study file would spell it."""
    try:
        shown = json.dumps(value, ensure_ascii=False).replace("Infinity", "inf").replace("NaN", "nan")
    except (TypeError, ValueError):
        shown = repr(value)
    return shown if len(shown) <= _SHOWN_LENGTH else shown[: _SHOWN_LENGTH - 3] + "..."


def inert(cell: str) -> str:
    """A user's text for a CSV file, in a form that a spreadsheet will not run as a formula."""
    is_number = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number else cell


def suggestion(name: str, valid: Iterable[str]) -> str:
    valid = list(valid)
    nearest = difflib.get_close_matches(name.lower().replace("-", "_"), valid, n=1, cutoff=_LEAST_LIKENESS)
    # "lambda" and "noise" are not misspelt, only longer or shorter.
    nearest = nearest or [word for word in valid if word.startswith(name.lower()) or name.lower().startswith(word)]
    if nearest:
        return f'Did you mean "{nearest[0]}"?'
    if len(valid) <= _MOST_LISTED:
        return f"The valid names are {', '.join(valid)}."
    return f"The nearest names are {', '.join(difflib.get_close_matches(name.lower(), valid, _NEAREST_LISTED, 0))}."


class Table(BaseModel):
    """Settings whose fields are made by the functions of this module."""

    # A process uses few of the tables, so each one's validator is built on first use.
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def checked(cls, values: Mapping[str, Any], where: str) -> Self:
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = {str(each["loc"][0]): None for each in error.errors()}
            raise InputError("\n".join(cls._explain(name, values[name], where) for name in problems)) from None

    @classmethod
    def checked_again(cls, values: Mapping[str, Any], where: str) -> Self:
        """The same for a table that every small fit checks several times, mostly with the same few values."""
        if _PLAIN_TYPES.issuperset(map(type, values.values())):
            return _checked_plain(cls, where, **values)
        return cls.checked(values, where)

    @classmethod
    def _explain(cls, name: str, value: Any, where: str) -> str:
        if name not in cls.model_fields:
            return f'{where} has no key "{name}". {suggestion(name, cls.model_fields)}'
        return f"{where}: {name} = {show(value)} is not valid. It must be {cls._help(name).requirement()}."

    @classmethod
    def _help(cls, name: str) -> _Help:
        return next(each for each in cls.model_fields[name].metadata if isinstance(each, _Help))

    @classmethod
    def documents(cls, subject: Any, *left_out: str) -> None:
        """Lists the keys, in NumPy's style, where the subject's docstring has the line "{keys}"."""
        if subject.__doc__ is None:
            return
        entries = []
        for name, field in cls.model_fields.items():
            if name not in left_out:
                sentences = f"{cls._help(name).meaning} It must be {cls._help(name).requirement()}."
                entries.append(f"{name} : default {field.default!r}")
                entries += [f"    {line}" for line in textwrap.wrap(sentences, _HELP_WIDTH)]
        indent = subject.__doc__.partition("{keys}")[0].rpartition("\n")[2]
        subject.__doc__ = subject.__doc__.replace("{keys}", f"\n{indent}".join(entries))

    def given(self, *names: str) -> list[str]:
        """Those of the keys that the user has set to something else than "auto" or None."""
        if (chosen := self.model_fields_set).isdisjoint(names):
            return []
        return [
            name for name in names if name in chosen and (value := getattr(self, name)) is not None and value != "auto"
        ]


@lru_cache(maxsize=64, typed=True)
def _checked_plain(kind: Any, where: str, /, **values: Any) -> Any:
    return kind.checked(values, where)
