"""Numbers in spellings that pandas does not parse: 1.234,5 or 1.5D+03 or 1+2i. Also dates, as seconds."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from parvarpro.files.tables.cells import COMPLEX, NUMBER, SPACED_SIGN, quoted

_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "d": "e", "D": "e"} | dict.fromkeys(f"{other}'’ ")) for mark, other in (".,", ",.")
}
_BARE_EXPONENT = re.compile(r"(?<=\d{4})(?=[-+]\d{3}(?!\d))")
_CLOCK = re.compile(r"\d+:\d+:\d\d(?:\.\d+)?")


class Misspelled(Exception):
    """Its arguments are the cell, and what is wrong with it."""


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some cells allow only that one."""
    fits = {tuple(mark for mark in NUMBER if NUMBER[mark].fullmatch(cell)) for cell in cells}
    proven = [marks[0] for marks in fits if len(marks) == 1]
    return proven[0] if len(proven) == 1 else None


def numbers_of(cells: Sequence[str], known_mark: str | None, has_semicolons: bool, is_declared: bool) -> np.ndarray:
    """NaN for a cell that is no number. `known_mark` is the decimal mark that other columns show."""
    texts = list(cells)
    is_complex = any(letter in "".join(texts) for letter in "ij") and any(map(_as_complex, texts))
    if is_complex:
        texts = [part for parts in zip(*map(_parts, texts), strict=True) for part in parts]
    fits = {mark: np.array([bool(each) for each in map(pattern.fullmatch, texts)]) for mark, pattern in NUMBER.items()}
    point, comma = (np.flatnonzero(fits[one] & ~fits[other]) for one, other in (".,", ",."))
    if point.size and comma.size:
        first, second = (cells[place % len(cells)] for place in sorted((point[0], comma[0])))
        raise Misspelled(second, f"has another decimal mark than {quoted(first)}. Use one throughout.")
    mark = "." if point.size else "," if comma.size else known_mark
    numbers = [text for text, fit in zip(texts, fits["."] | fits[","], strict=True) if fit]
    mark = mark or _likely_mark(numbers, has_semicolons, is_declared)
    joined = "\n".join(numbers).translate(_TO_PYTHON[mark])
    values = np.full(len(texts), np.nan)
    values[fits[mark]] = list(map(float, _BARE_EXPONENT.sub("e", joined).split()))
    return values.reshape(2, -1).T.copy().view(complex)[:, 0] if is_complex else values


def _likely_mark(numbers: list[str], has_semicolons: bool, is_declared: bool) -> str:
    """Where every cell fits both marks: whole numbers, and the likes of 1,234 and 1.234."""
    marked = [cell for cell in numbers if "," in cell or "." in cell]
    mark = "," if marked and "," in marked[0] else "."
    # Semicolons exist to make room for decimal commas. But 987 beside 1,234 or 1.234 suggests thousands.
    has_hundreds = any(re.fullmatch(r"[-+]?\d{3}", cell) for cell in numbers)
    is_decimal = (is_declared or not has_hundreds) if has_semicolons else mark == "."
    if not marked or (is_decimal and all(mark in cell for cell in marked)):
        return mark
    raise Misspelled(
        marked[0],
        f"is ambiguous: '{mark}' may be a decimal mark or a thousands separator. "
        "Save the numbers without thousands separators or, if they are decimals, with one more decimal place.",
    )


def _as_complex(cell: str) -> re.Match | None:
    return COMPLEX.fullmatch(SPACED_SIGN.sub(r"\1", cell))


def _parts(cell: str) -> tuple[str, str]:
    """The real and the imaginary part."""
    if not (match := _as_complex(cell)):
        return cell, "0"
    return match["real"] or "0", "-" * (match["sign"] or match["lone"] or "").count("-") + match["imaginary"]


def seconds_of(cells: np.ndarray) -> np.ndarray | None:
    """Since the first of ISO dates, or of times such as 10:15:30. Other dates may put the day or the month first."""
    import pandas as pd

    try:
        if _CLOCK.fullmatch(cells[0]):
            times = pd.to_timedelta(cells)
        elif re.match(r"\d{4}-\d\d-\d\d", cells[0]):
            times = pd.to_datetime(cells, format="ISO8601", utc=True)
        else:
            return None
    except (ValueError, OverflowError):
        return None
    return np.asarray((times - times[0]).total_seconds())
