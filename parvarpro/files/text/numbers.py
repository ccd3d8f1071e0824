"""From the rows of a table to numbers, or to a message about the first cell that is not one."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.text.cells import BARE_EXPONENT, NUMBER, Kind, Separator, filled_width, kind_of, quoted, split
from parvarpro.files.text.lines import Lines

Columns = dict[int, Sequence[str]]  # cells by the position of their column in the file

_COMPLEX = re.compile(r"\(?[-+\d.eE ]*\d[ij]\)?|\([-+\d.eE ]+,[-+\d.eE ]+\)")
_AS_COMPLEX = "read_array takes such numbers, written as 1+2j. For any other use, save the real part or the magnitude."
# A mark in a place where it cannot separate thousands.
_IS_DECIMAL = {mark: re.compile(rf"[{mark}](?!\d{{3}}(?![\deEdD]))|(?:(?<!\d)0|\d{{4}})[{mark}]") for mark in ".,"}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "d": "e", "D": "e"} | dict.fromkeys(f"{other}'’ ")) for mark, other in (".,", ",.")
}
#: The rows in which the quick reader looks for decimal commas and Fortran exponents.
_SAMPLE_ROWS = 100


def read_numbers(rows: Lines, separator: Separator) -> np.ndarray:
    """Every cell, as a 2-D array."""
    plain = read_plain(rows, separator)
    return convert(rows, dict(enumerate(split_columns(rows, separator))), separator) if plain is None else plain


def read_plain(rows: Lines, separator: Separator) -> np.ndarray | None:
    """The table if it holds only ordinary finite numbers, which NumPy reads quickly and in little memory."""
    checks.check_size(rows.path, (len(rows.texts), len(split(rows.texts[-1], separator))))
    texts: Iterable[str] = rows.texts
    sample = "\n".join(rows.texts[:_SAMPLE_ROWS])
    if separator != "," and _IS_DECIMAL[","].search(sample):
        # A point now marks thousands. Spoil it, so that the careful reader takes over.
        texts = (text.replace(".", "?").replace(",", ".") for text in texts)
    elif separator == ";" and any("." in text for text in texts) and not _IS_DECIMAL["."].search(sample):
        return None
    if "D" in sample.upper():
        texts = (text.upper().replace("D", "E") for text in texts)
    try:
        values = np.loadtxt(texts, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def split_columns(rows: Lines, separator: Separator) -> list[Sequence[str]]:
    """The cells by column, without empty columns at the end. Rows of unequal length are an error."""
    # Tuples of strings, unlike lists, are soon left alone by the garbage collector.
    table = [tuple(split(text, separator)) for text in rows.texts]
    shortest = min(map(len, table))
    if any(any(cells[shortest:]) for cells in table):
        usual = Counter(map(len, table)).most_common(1)[0][0]
        index = next(index for index, cells in enumerate(table) if len(cells) < usual or any(cells[usual:]))
        raise rows.error(
            index,
            f"{quoted(rows.texts[index])} has {len(table[index])} cell(s), but other rows have {usual}. "
            "Correct the row, or put # in front of it if it is not data.",
        )
    columns: list[Sequence[str]] = [[cells[column] for cells in table] for column in range(shortest)]
    return columns[: max(1, filled_width(["x" if any(cells) else "" for cells in columns]))]


def convert(rows: Lines, columns: Columns, separator: Separator, context: Sequence[Sequence[str]] = ()) -> np.ndarray:
    """The columns as a 2-D array. The other columns of the file, in `context`, help to tell the decimal mark."""
    mark = _decimal_mark(rows, columns, separator, context)
    values = np.empty((len(rows.texts), len(columns)))
    for position, (column, cells) in enumerate(columns.items()):
        text = re.sub(BARE_EXPONENT, "e", "\n".join(cells).translate(_TO_PYTHON[mark]))
        values[:, position] = list(map(float, text.split("\n")))
        if (infinite := np.isinf(values[:, position])).any():
            raise bad_cell(rows, int(infinite.argmax()), column, cells)
    return values


def _decimal_mark(rows: Lines, columns: Columns, separator: Separator, context: Sequence[Sequence[str]]) -> str:
    """The one mark that fits every cell. If none does, the first misfit is reported."""
    misfits = {mark: _first_misfit(columns, pattern) for mark, pattern in NUMBER.items()}
    point, comma = misfits["."], misfits[","]
    if point and comma:
        if neither := _first_misfit(columns, re.compile("|".join(pattern.pattern for pattern in NUMBER.values()))):
            raise bad_cell(rows, *neither, columns[neither[1]])
        (index, column), (other_index, other_column) = max(point, comma), min(point, comma)
        raise rows.error(
            index,
            f"{quoted(columns[column][index])} has another decimal mark than "
            f"{quoted(columns[other_column][other_index])} in line {rows.numbers[other_index]}. Use one throughout.",
            column,
        )
    if point or comma:
        return "," if point else "."
    return _mark_of_doubtful_numbers(rows, columns, separator, context)


def _first_misfit(columns: Columns, pattern: re.Pattern) -> tuple[int, int] | None:
    """The row and column of the first cell that does not match."""
    misfits = []
    for column, cells in columns.items():
        index = next((index for index, match in enumerate(map(pattern.fullmatch, cells)) if not match), None)
        if index is not None:
            misfits.append((index, column))
    return min(misfits, default=None)


def _mark_of_doubtful_numbers(
    rows: Lines, columns: Columns, separator: Separator, context: Sequence[Sequence[str]]
) -> str:
    """The decimal mark where every cell fits both: whole numbers, and the likes of 1,234 and 1.234."""
    marked = [
        (index, column, "," if "," in cell else ".")
        for column, cells in columns.items()
        for index, cell in enumerate(cells)
        if "," in cell or "." in cell
    ]
    if not marked:
        return "."
    fits = {tuple(mark for mark in NUMBER if NUMBER[mark].fullmatch(cell)) for cells in context for cell in cells}
    if len(proven := [marks[0] for marks in fits if len(marks) == 1]) == 1:
        return proven[0]
    index, column, mark = marked[0]
    # Semicolons exist to make room for decimal commas. But 987 beside 1,234 or 1.234 suggests thousands.
    hundreds = any(re.fullmatch(r"[-+]?\d{3}", cell) for cell in columns[column])
    decimal = not hundreds or rows.declared_separator if separator == ";" else mark == "."
    if decimal and all(other == mark for _, _, other in marked):
        return mark
    raise rows.error(
        index,
        f"{quoted(columns[column][index])} is ambiguous: '{mark}' may be a decimal mark or a thousands separator. "
        "Save the numbers without thousands separators or, if they are decimals, with one more decimal place.",
        column,
    )


def bad_cell(rows: Lines, index: int, column: int, cells: Sequence[str]) -> InputError:
    """The message for a cell that is not a finite number, with the remedy that suits it."""
    cell = cells[index]
    remedy = "Enter a number, or put # in front of the line if it is not data."
    if not cell:
        return rows.error(index, f"the cell is empty. {remedy}", column)
    if len(cells) > 1 and all(kind_of(other) in (Kind.WORD, Kind.DATE) for other in cells if other):
        remedy = f"Nor is any cell in this column. Remove it, or pick another, as in '{rows.path.name}:name'."
    if _COMPLEX.fullmatch(cell):
        return rows.error(index, f"{quoted(cell)} is complex. {_AS_COMPLEX}", column)
    problem = "is not a number" if kind_of(cell) in (Kind.WORD, Kind.DAMAGED, Kind.DATE) else "is not a finite number"
    return rows.error(index, f"{quoted(cell)} {problem}. {remedy}", column)
