"""A text table as named columns, which may hold text and gaps."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.columns.sheet import NARROW, Column, Sheet
from parvarpro.files.columns.words import Role, is_unit, name_and_unit, role_by_name
from parvarpro.files.text.body import Body, check_first_column, check_for_column_numbers, data_columns, read_body
from parvarpro.files.text.cells import Kind, is_number, kind_of, split
from parvarpro.files.text.complex_cells import convert_any
from parvarpro.files.text.numbers import bad_cell

#: A line with one of these for a cell is a title that happens to have as many words as the table has columns.
_TITLE_WORDS = {"vs", "vs.", "versus", "against", "of", "the", "and", "for", "from", "with", "on"}
_TRUTH_VALUES = {"true", "false"}
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?)")


def load_sheet(path: Path, name: str | None) -> Sheet:
    """`name` is that of a column, if the user gave one. It helps to find the header."""
    body = read_body(path, name, with_gaps=True)
    if name is None:
        check_for_column_numbers(body.rows, body.layout)
    if body.plain is None and body.width > 1 and len(body.rows.texts) > 1:
        check_first_column(
            body.rows,
            body.layout,
            body.cells[0],
            gaps_allowed=name is not None or bool(body.headers) or body.layout.kinds[0] is not Kind.DAMAGED,
        )
    positions = list(range(body.width)) if name is not None else data_columns(body, labels_allowed=True)
    sheet = sheet_of(body, positions)
    if body.width == 1:
        sheet.empty_lines = _empty_lines(body)
    return sheet


def sheet_of(body: Body, positions: list[int]) -> Sheet:
    """Of the columns at these positions."""
    columns = (
        [Column(at, body.plain[:, at]) for at in positions] if body.plain is not None else _parsed(body, positions)
    )
    names, units = _names_and_units(body)
    for column in columns:
        at = column.position
        column.name, column.unit = name_and_unit(names[at])
        if units[at].strip("-–— ") not in ("", "1", "none"):
            column.unit = re.sub(r"^[(\[](.*)[)\]]$", r"\1", units[at]).strip("-")
        column.aliases = (names[at], *(header[at] for header in body.headers))
    return Sheet(body.lines.path, columns)


def _names_and_units(body: Body) -> tuple[list[str], list[str]]:
    """The names are in the row above the units or, if there is none of those, in the row nearest to the data."""
    blank = [""] * body.width
    headers = [row for row in body.headers if not _TITLE_WORDS.intersection(row) and any(map(_has_content, row))]
    if units := _row_of_units(body):
        above = headers[headers.index(units) + 1 :] if units in headers else headers
        return (above[0], units) if above else (units, blank)
    return (headers[0] if headers else blank), blank


def _has_content(cell: str) -> bool:
    """Unlike the dashes of a ruler."""
    return bool(cell.strip("-=_+| "))


def _row_of_units(body: Body) -> list[str] | None:
    """Dimensionless columns at its end may leave it short, which keeps it out of the headers."""
    rows, first = body.headers[:2], len(body.lines.texts) - len(body.rows.texts)
    if first and body.layout.separator is not None:
        rows = [(split(body.lines.texts[first - 1], body.layout.separator) + [""] * body.width)[: body.width], *rows]
    for row in rows:
        filled = list(filter(None, row))
        is_named = any(role_by_name(cell) is not Role.UNKNOWN and not is_unit(cell) for cell in filled)
        if any(map(_has_content, row)) and 2 * sum(map(is_unit, filled)) >= len(filled) and not is_named:
            return row
    return None


def _parsed(body: Body, positions: list[int]) -> list[Column]:
    """Columns of numbers are converted together, so that any cell can show the decimal mark for all."""
    columns, numeric, gaps = [], {}, {}
    for at in positions:
        cells = body.cells[at]
        others = {index: kind_of(cell) for index, cell in enumerate(cells) if not is_number(cell)}
        bad = [
            index for index, kind in others.items() if kind is not Kind.MISSING or cells[index].lower() in _TRUTH_VALUES
        ]
        column = Column(at, np.full(len(cells), np.nan), fault=bad_cell(body.rows, bad[0], at, cells) if bad else None)
        columns.append(column)
        if len(bad) > len(cells) - len(others):
            is_dated = Counter(others[index] for index in bad).most_common(1)[0][0] is Kind.DATE
            column.labels, column.values = tuple(cells), _seconds(cells) if is_dated else None
            column.fault = column.fault if column.values is None else None
        else:
            numeric[at], gaps[at] = ["0" if index in others else cell for index, cell in enumerate(cells)], list(others)
    by_position = {column.position: column for column in columns}
    groups = [list(numeric)]
    for group in groups:
        try:
            values = convert_any(
                body.rows, {at: numeric[at] for at in group}, body.layout.separator, context=body.cells
            )
        except InputError as error:
            if 1 < len(group) < NARROW:
                groups += [[at] for at in group]  # the fault may lie in a column that is not needed
            else:
                for at in group:
                    by_position[at].fault = by_position[at].fault or error
            continue
        for at, each in zip(group, values.T, strict=True):
            each[gaps[at]] = np.nan
            by_position[at].hold(each)
    return columns


def _seconds(cells: Sequence[str]) -> np.ndarray | None:
    """Since the first of ISO dates, or of times such as 10:15:30. Other dates may put the day or the month first."""
    try:
        if all(clocks := [_CLOCK.fullmatch(cell) for cell in cells]):
            if not all(clock and clock[1] for clock in clocks):
                return None  # 10:15 may be hours or minutes
            seconds = np.array([[float(part) for part in clock.groups()] for clock in clocks if clock]) @ [3600, 60, 1]
            return seconds - seconds[0]
        dates = list(map(datetime.fromisoformat, cells))
        return np.array([(date - dates[0]).total_seconds() for date in dates])
    except (ValueError, TypeError):
        return None


def _empty_lines(body: Body) -> list[int]:
    """Those between the rows, unless every row is followed by one."""
    numbers = body.rows.numbers
    if np.all(np.diff(numbers) > 1):
        return []
    commented = [number for number, _ in body.lines.comments]
    return np.setdiff1d(np.arange(numbers[0], numbers[-1]), [*numbers.tolist(), *commented]).tolist()
