"""From a column of errors, variances or percentages to standard deviations in the signal's unit."""

import re
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.tables.table import Column
from parvarpro.files.tables.words import Role, is_unit, tokens, unit_ratio

_RELATIVE_WORDS, _PERCENT_WORDS = {"rel", "relative", "frac", "fractional"}, {"percent", "pct"}
# These make something else of an error, as in "flux_over_error", unless the signal's heading has them too.
_FUNCTION_WORDS = {"inv", "inverse", "reciprocal", "over", "log", "ln", "squared", "sq"}
_FUNCTION = re.compile(r"^1 ?/|(?:σ|sigma|err|error|sd|std|var|variance) ?(?:\^|\*\*) ?[-2]", re.IGNORECASE)


def deviations(path: Path, column: Column, signal: Column) -> tuple[np.ndarray, str]:
    """σ, with NaN where it is missing or not positive, and the words for how it was found."""
    values = column.numbers()
    values = values if values.min(initial=np.inf) > 0 else np.where(values > 0, values, np.nan)
    if column.role is not Role.INVERSE_VARIANCE and _is_function(column.name, signal.name):
        raise InputError(
            f"{path}: {column} is a function of the error, and not σ itself. Convert it to σ, or say "
            f"'{path.name}:error=none'. A column of 1/σ can be named as `weights`."
        )
    if column.role is Role.VARIANCE:
        return np.sqrt(values), "variance"
    if column.role is Role.INVERSE_VARIANCE:
        return 1 / np.sqrt(values), "inverse variance"
    if re.search(r"\d ?%", str(column)):
        raise InputError(f"{path}: {column} is an interval. Convert it to σ, or say '{path.name}:error=none'.")
    if multiple := re.search(r"(?<![\d.])([1-9]) ?(?:σ|sigma|sd|se)\b", str(column), re.IGNORECASE):
        values = values / int(multiple[1])
    words = set(tokens(f"{column.name} {column.unit}"))
    is_percent = "%" in column.name + column.unit or bool(words & _PERCENT_WORDS)
    if words & _RELATIVE_WORDS - set(tokens(f"{signal.name} {signal.unit}")) or (
        is_percent and "%" not in signal.name + signal.unit
    ):
        values = values * np.abs(signal.numbers()) / (100 if is_percent else 1)
        return np.where(values > 0, values, np.nan), "relative error"
    if not (is_unit(column.unit) and signal.unit):
        return values, "error"
    if (ratio := unit_ratio(column.unit, signal.unit)) is None:
        raise InputError(
            f"{path}: the error {column} is in another unit than the signal {signal}. "
            f"Convert it, or leave it out with '{path.name}:error=none'."
        )
    return ratio * values, "error"


def _is_function(name: str, signal: str) -> bool:
    words = {word for word in _FUNCTION_WORDS.intersection(tokens(name)) if word not in signal.lower()}
    return bool(words or (_FUNCTION.search(name) and not _FUNCTION.search(signal)))
