"""A text table with a signal in each row or column. Words may label the rows and columns, and cells may be missing."""

from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.checks import abridged
from parvarpro.files.columns.evidence import is_ordered
from parvarpro.files.columns.words import Role, is_unit, name_and_unit, role_of
from parvarpro.files.decoding import read_text
from parvarpro.files.stacks.headings import without_headings
from parvarpro.files.stacks.stack import Stack
from parvarpro.files.text.body import check_first_column
from parvarpro.files.text.cells import Kind, Separator, filled_width, is_number, kind_of, split
from parvarpro.files.text.complex_cells import convert_any
from parvarpro.files.text.headings import Layout, find_first_row, find_headers, find_layout
from parvarpro.files.text.lines import Lines, read_lines
from parvarpro.files.text.numbers import read_plain, split_columns
from parvarpro.files.text.separators import find_separator

_FLAGS = {"true": "1", "false": "0"}
_WORDS = (Kind.WORD, Kind.DATE)

Cells = list[str]


class _Table(NamedTuple):
    #: NaN stands for missing values and for text.
    values: np.ndarray
    #: The first column, if it is known to label the rows.
    labels: Cells | None = None
    #: Further columns that hold no data.
    aside: tuple[int, ...] = ()
    #: Whether the first row has words above columns of numbers, and so is a header.
    has_corner: bool = False


def read_table(path: Path, headings: str, has_flags: bool) -> Stack:
    """Rows keep their places, even those without any value, unless they have labels."""
    lines = read_lines(path)
    if not lines.texts:
        raise InputError(f"{path}: holds no numbers, only comments or empty rows. Export the data again.")
    layout = find_layout(lines, find_separator(lines, None, as_matrix=True))
    if (first := find_first_row(lines, layout, None)) == len(lines.texts):
        raise lines.error(-1, "found no rows of numbers. Export the data again.")
    top = split(lines.texts[first], layout.separator)
    has_units = 0 < first < len(lines.texts) - 1 and all(not c or (is_unit(c) and not is_number(c)) for c in top)
    rows = lines.part(first + has_units)
    plain = read_plain(rows, layout.separator)
    values, labels, aside, has_corner = _read_cells(rows, layout, has_flags) if plain is None else _Table(plain)
    if (header := _header(lines, first, layout, values.shape[1])) is not None and not has_corner:
        if labels is None and values.shape[1] > 1 and _heads_labels(header[0], values[:, 0], headings):
            labels = [f"{value:g}" for value in values[:, 0].real]
        values = np.vstack([[float(cell) if cell.isascii() and cell.isdigit() else np.nan for cell in header], values])
        labels = labels and ["", *labels]
    elif has_corner or _has_empty_corner(values, top[0], labels is not None or headings == "auto"):
        header, labels = split(rows.texts[0], layout.separator), labels or [""] * len(values)
    names = [header[column] if header and header[column] else f"column {column + 1}" for column in aside]
    if aside:
        values = np.delete(values, aside, axis=1)
        header = header and [cell for column, cell in enumerate(header) if column not in aside]
    stack = without_headings(path, values, headings, (header, labels))
    if 0 not in stack.coordinates:
        stack.values = _with_empty_rows(stack.values, lines, layout)
    stack.remarks += [f"No data are taken from {abridged(names)}."] * bool(aside)
    return stack


def _header(lines: Lines, first: int, layout: Layout, width: int) -> Cells | None:
    """The line of names, which lies above any line of units; or else a comment that names the columns."""
    lines_above = find_headers(replace(lines, comments=[]), first, layout, width)
    return lines_above[-1] if lines_above else next(iter(find_headers(lines, first, layout, width)), None)


def _heads_labels(name: str, column: np.ndarray, headings: str) -> bool:
    """Whether a first column is nameless, as pandas and R write the rows' numbers, or is an axis by name and order."""
    return not name or (
        headings == "auto" and role_of(*name_and_unit(name), []) is Role.AXIS and is_ordered(column.real)
    )


def _has_empty_corner(values: np.ndarray, corner: str, may_tell: bool) -> bool:
    """Whether the first row lacks only its first cell, as where pandas heads the columns with numbers."""
    return may_tell and not corner and min(values.shape) > 1 and bool(np.isfinite(values[0, 1:]).all())


def _read_cells(rows: Lines, layout: Layout, has_flags: bool) -> _Table:
    """For a table with text or gaps."""
    separator, table = layout.separator, [split(text, layout.separator) for text in rows.texts]
    width = max(map(filled_width, table))
    has_labels = width > 1 and layout.kinds[0] in (*_WORDS, Kind.DAMAGED)
    if has_labels:
        check_first_column(rows, layout, [cells[0] for cells in table], gaps_allowed=True)
    # As in "x, y, 400, 410, …", whose first columns say where each spectrum was taken.
    named = len(list(takewhile(lambda cell: kind_of(cell) is Kind.WORD, table[0])))
    has_corner = has_labels < named < width and len(table) > 1 and _are_numbers(table[0][named:width])
    has_corner = has_corner and _are_numbers(table[1][named - 1 : named])
    leading = named if has_corner else int(has_labels)
    labels = [", ".join(cells[:leading]) for cells in table] if has_labels or leading > 1 else None
    worded = [column for column in range(max(leading, 1), width) if _is_text(table, column)]
    texts, gaps = {*range(leading if labels else 0), *worded}, list[tuple[int, int]]()
    for number, cells in enumerate(table):
        del cells[width:]
        for column, cell in enumerate(cells):
            is_text = column in texts or (column < leading and not number)
            if cell[-1:].isdigit() and not is_text:
                continue
            if has_flags and cell.lower() in _FLAGS and not is_text:
                cells[column] = _FLAGS[cell.lower()]
            elif is_text or kind_of(cell) is Kind.MISSING:
                cells[column] = "0"
                gaps.append((number, column))
    rows = replace(rows, texts=[_joined(cells, separator) for cells in table])
    if (values := read_plain(rows, separator)) is None:
        values = convert_any(rows, dict(enumerate(split_columns(rows, separator))), separator, ())
    values[tuple(np.array(gaps, dtype=int).reshape(-1, 2).T)] = np.nan
    return _Table(values, labels, tuple(sorted(texts - {0})), has_corner)


def _are_numbers(cells: Cells) -> bool:
    return bool(cells) and all(map(is_number, cells))


def _is_text(table: list[Cells], column: int) -> bool:
    """Whether a column holds words or dates, and no number."""
    if len(table) < 2 or any(is_number(cells[column]) for cells in table if column < len(cells)):
        return False
    return any(kind_of(cells[column]) in _WORDS for cells in table if column < len(cells))


def _joined(cells: Cells, separator: Separator) -> str:
    """The inverse of `split`."""
    mark = separator or " "
    if (text := mark.join(cells)).count(mark) == len(cells) - 1:
        return text
    return mark.join(f'"{cell}"' for cell in cells)


def _with_empty_rows(values: np.ndarray, lines: Lines, layout: Layout) -> np.ndarray:
    """Puts back the lines of bare separators among the data, lest the rows after one move up in the map."""
    count = len(values)
    numbers, above = lines.numbers[-count:], lines.numbers[-count - 1] if count < len(lines.numbers) else 0
    if layout.separator is None or numbers[-1] - above == count:
        return values
    texts, skipped = read_text(lines.path).split("\n"), np.setdiff1d(np.arange(above + 1, numbers[-1]), numbers)
    cells = {number: split(texts[number - 1], layout.separator) for number in skipped.tolist()}
    empty = [number for number, found in cells.items() if len(found) >= max(layout.width, 2) and not any(found)]
    return np.insert(values, np.searchsorted(numbers, empty), np.nan, axis=0) if empty else values
