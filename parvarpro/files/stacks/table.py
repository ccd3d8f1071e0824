"""A text table with a signal in each row or column. Words may label the rows and columns, and cells may be missing."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.decoding import read_text
from parvarpro.files.stacks.headings import without_headings
from parvarpro.files.stacks.stack import Stack
from parvarpro.files.text.cells import Kind, Separator, filled_width, is_number, kind_of, split
from parvarpro.files.text.complex_cells import convert_any
from parvarpro.files.text.headings import Layout, find_first_row, find_headers, find_layout
from parvarpro.files.text.lines import Lines, read_lines
from parvarpro.files.text.numbers import read_plain, split_columns
from parvarpro.files.text.separators import find_separator

_FLAGS = {"true": "1", "false": "0"}

Cells = list[str]


def read_table(path: Path, headings: str, has_flags: bool) -> Stack:
    """Rows keep their places, even those without any value, unless they have labels."""
    lines = read_lines(path)
    if not lines.texts:
        raise InputError(f"{path}: holds no numbers, only comments or empty rows. Export the data again.")
    layout = find_layout(lines, find_separator(lines, None, as_matrix=True))
    if (first := find_first_row(lines, layout, None)) == len(lines.texts):
        raise lines.error(-1, "found no rows of numbers. Export the data again.")
    rows, labels = lines.part(first), None
    if (values := read_plain(rows, layout.separator)) is None:
        values, labels = _read_cells(rows, layout, has_flags)
    # The line of names lies above any line of units.
    header = next(reversed(find_headers(replace(lines, comments=[]), first, layout, values.shape[1])), None)
    header = header or next(iter(find_headers(lines, first, layout, values.shape[1])), None)
    if header is not None:
        if labels is None and not header[0] and values.shape[1] > 1:
            # As pandas and R write the numbers of the rows.
            labels = [f"{value:g}" for value in values[:, 0].real]
        values = np.vstack([[_plain_number(cell) for cell in header], values])
        labels = labels and ["", *labels]
    elif _has_corner(values, split(rows.texts[0], layout.separator)[0], labels, headings):
        header, labels = split(rows.texts[0], layout.separator), labels or [""] * len(values)
    if labels is None and headings not in ("first-column", "both"):
        stack = without_headings(path, values, headings, (header, None))
        stack.values = _with_empty_rows(stack, lines, len(stack.values), layout)
        return stack
    return without_headings(path, values, headings, (header, labels))


def _plain_number(cell: str) -> float:
    return float(cell) if cell.isascii() and cell.isdigit() else np.nan


def _has_corner(values: np.ndarray, corner: str, labels: Cells | None, headings: str) -> bool:
    """Whether the first cell is the only one of the first row and column that is no number: a word, or nothing."""
    is_alone = min(values.shape) > 1 and np.isfinite(values[0, 1:]).all() and np.isnan(values[0, 0])
    if labels is not None:
        return is_alone and not corner
    return (
        is_alone
        and np.isfinite(values[1:, 0]).all()
        and (kind_of(corner) is not Kind.MISSING or (not corner and headings == "auto"))
    )


def _read_cells(rows: Lines, layout: Layout, has_flags: bool) -> tuple[np.ndarray, Cells | None]:
    """The numbers, with NaN for missing values and for labels; and the first column, if it is words or dates."""
    separator, table = layout.separator, [split(text, layout.separator) for text in rows.texts]
    has_labels = layout.width > 1 and layout.kinds[0] in (Kind.WORD, Kind.DATE, Kind.DAMAGED)
    labels, width = [cells[0] for cells in table] if has_labels else None, max(map(filled_width, table))
    gaps: list[tuple[int, int]] = []
    for number, cells in enumerate(table):
        del cells[width:]
        for column, cell in enumerate(cells):
            is_label = column == 0 and (has_labels or (number == 0 and width > 1 and kind_of(cell) is Kind.WORD))
            if cell[-1:].isdigit() and not is_label:
                continue
            if has_flags and cell.lower() in _FLAGS and not is_label:
                cells[column] = _FLAGS[cell.lower()]
            elif is_label or (not is_number(cell) and kind_of(cell) is Kind.MISSING):
                cells[column] = "0"
                gaps.append((number, column))
    rows = replace(rows, texts=[_joined(cells, separator) for cells in table])
    if (values := read_plain(rows, separator)) is None:
        values = convert_any(rows, dict(enumerate(split_columns(rows, separator))), separator, ())
    values[tuple(np.array(gaps, dtype=int).reshape(-1, 2).T)] = np.nan
    return values, labels


def _joined(cells: Cells, separator: Separator) -> str:
    """The inverse of `split`."""
    mark = separator or " "
    if (text := mark.join(cells)).count(mark) == len(cells) - 1:
        return text
    return mark.join(f'"{cell}"' for cell in cells)


def _with_empty_rows(stack: Stack, lines: Lines, count: int, layout: Layout) -> np.ndarray:
    """Puts back the lines of bare separators among the last `count`, lest the rows after one move up in the map."""
    numbers = lines.numbers[-count:]
    above = lines.numbers[-count - 1] if count < len(lines.numbers) else 0
    if layout.separator is None or numbers[-1] - above == count:
        return stack.values
    texts, skipped = read_text(lines.path).split("\n"), np.setdiff1d(np.arange(above + 1, numbers[-1]), numbers)
    cells = {number: split(texts[number - 1], layout.separator) for number in skipped.tolist()}
    empty = [number for number, found in cells.items() if len(found) >= max(layout.width, 2) and not any(found)]
    return np.insert(stack.values, np.searchsorted(numbers, empty), np.nan, axis=0) if empty else stack.values
