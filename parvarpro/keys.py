"""Tables of settings, checked by pydantic and explained in a user's words.

Each field's `description` completes the sentence "it must be …".
"""

import difflib
import json
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from parvarpro.errors import InputError


def as_number(value: Any, *, finite: bool = True) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or (isinstance(value, int) and abs(value) > 1e308):
        raise ValueError("not a number")
    if math.isnan(value) or (finite and math.isinf(value)):
        raise ValueError("not finite")
    return float(value) + 0.0


def as_integer(value: Any) -> int:
    if as_number(value) % 1 or not abs(value) < 2**63:
        raise ValueError("not an integer")
    return int(value)


def as_vector(value: Any, *, finite: bool = True) -> tuple[float, ...]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(as_number(entry, finite=finite) for entry in (value if isinstance(value, list | tuple) else [value]))


def _as_word(value: Any, words: tuple[str, ...]) -> str:
    word = value.strip().lower().replace("_", "-") if isinstance(value, str) else None
    if word is None or word not in words:
        raise ValueError("not an allowed word")
    return word


def _as_flag(value: Any) -> bool:
    return bool(value) if isinstance(value, bool | np.bool_) else _as_word(value, ("true", "false")) == "true"


def _as_text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("not text")
    return value


def key(default: Any, convert: Any, description: str) -> Any:
    """A field whose value goes through `convert`, which raises ValueError for a bad one."""
    field = Field(default, description=description)
    field.metadata.append(BeforeValidator(lambda value: value if value is None and default is None else convert(value)))
    return field


def _listed(words: Iterable[str]) -> str:
    return ", ".join(f'"{word}"' for word in words)


def choice(default: str | None, *words: str) -> Any:
    return key(default, lambda value: _as_word(value, words), f"one of {_listed(words)}")


def flag(default: bool) -> Any:
    return key(default, _as_flag, "true or false")


def text(default: str | None, description: str) -> Any:
    return key(default, _as_text, description)


def integer(default: int | None, least: int, most: int = 2**63 - 1) -> Any:
    def convert(value: Any) -> int:
        if not least <= as_integer(value) <= most:
            raise ValueError("out of range")
        return int(value)

    return key(default, convert, f"a whole number from {least} to {'2⁶³ − 1' if most == 2**63 - 1 else f'{most:,}'}")


def number(default: Any, *, positive: bool = False, below: float = math.inf, words: tuple[str, ...] = ()) -> Any:
    """A number that is not negative, or one of `words`."""

    def convert(value: Any) -> float | str:
        if isinstance(value, str):
            return _as_word(value, words)
        if not 0 <= as_number(value) < below or (positive and value == 0):
            raise ValueError("out of range")
        return as_number(value)

    description = f"a number {'above' if positive else 'of at least'} 0"
    description += f" and below {below:g}" if below < math.inf else ""
    return key(default, convert, description + (f", or one of {_listed(words)}" if words else ""))


def vector() -> Any:
    return key(None, as_vector, "a finite number, or a list of them with one for each parameter")


def show(value: Any) -> str:
    """A value as a study file would spell it."""
    try:
        shown = json.dumps(value, ensure_ascii=False).replace("Infinity", "inf").replace("NaN", "nan")
    except (TypeError, ValueError):
        shown = repr(value)
    return shown if len(shown) <= 80 else shown[:77] + "..."


def suggestion(name: str, valid: Iterable[str]) -> str:
    valid = list(valid)
    nearest = difflib.get_close_matches(name.lower().replace("-", "_"), valid, n=1, cutoff=0.6)
    # "lambda" and "noise" are not misspelt, only longer or shorter.
    nearest = nearest or [word for word in valid if word.startswith(name.lower()) or name.lower().startswith(word)]
    return f'Did you mean "{nearest[0]}"?' if nearest else f"The valid names are {', '.join(valid)}."


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def checked(cls, values: Mapping[str, Any], where: str) -> Self:
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = {str(each["loc"][0]): None for each in error.errors()}
            raise InputError("\n".join(cls._explain(name, values[name], where) for name in problems)) from None

    @classmethod
    def _explain(cls, name: str, value: Any, where: str) -> str:
        if name not in cls.model_fields:
            return f'{where} has no key "{name}". {suggestion(name, cls.model_fields)}'
        return f"{where}: {name} = {show(value)} is not valid. It must be {cls.model_fields[name].description}."
