"""A text table as a signal, an image or a matrix."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.text.cells import Kind, filled_width, is_number, kind_of, quoted, split
from parvarpro.files.text.complex_cells import convert_any
from parvarpro.files.text.headings import Layout, find_column, find_first_row, find_headers, find_layout
from parvarpro.files.text.lines import Lines, read_lines
from parvarpro.files.text.numbers import Columns, bad_cell, read_plain, split_columns
from parvarpro.files.text.separators import find_separator

_SUMMARY = re.compile(r"(?:grand )?(?:total|sum|summe|mean|average|avg|median|std|stdev|min|max|count)\W*", re.I)


def load_table(path: Path, name: str | None, *, as_matrix: bool) -> np.ndarray:
    """The named column; else the last of at most two columns, unless a matrix is wanted; else the whole table."""
    lines = read_lines(path)
    if not lines.texts:
        raise InputError(f"{path}: holds no numbers, only comments or empty rows. Export the data again.")
    layout = find_layout(lines, find_separator(lines, name, as_matrix=as_matrix))
    first = find_first_row(lines, layout, name)
    if first == len(lines.texts):
        raise lines.error(-1, f"found no rows of numbers, up to {quoted(lines.texts[-1])}. Export the data again.")
    rows = lines.part(first)
    plain = read_plain(rows, layout.separator)
    cells = split_columns(rows, layout.separator) if plain is None else []
    width = len(cells) if plain is None else plain.shape[1]
    headers = find_headers(lines, first, layout, width)
    if first:
        _check_header_width(lines, first - 1, layout, width, has_header=bool(headers))

    if name is not None:
        wanted = used = [find_column(lines, headers, name, width)]
    else:
        _check_for_column_numbers(rows, layout)
        used = _data_columns(rows, layout, headers, cells, width)
        wanted = used if as_matrix or len(used) > 2 or len(rows.texts) == 1 else used[-1:]
    if plain is not None:
        return plain if len(wanted) == width else plain[:, wanted]
    if 0 not in wanted:
        _check_first_column(rows, layout, cells[0], gaps_allowed=name is not None)
    columns: Columns = {column: cells[column] for column in wanted}
    return convert_any(rows, columns, layout.separator, context=cells)


def _data_columns(
    rows: Lines, layout: Layout, headers: list[list[str]], cells: list[Sequence[str]], width: int
) -> list[int]:
    """All but the nameless columns that are empty, or that number the rows as pandas and R do."""
    names = headers[0] if headers else [""] * width
    # In a single row an empty cell is a missing value, not a spacer.
    spacers = {column for column, found in enumerate(cells) if len(found) > 1 and not (names[column] or any(found))}
    if width - len(spacers) > 2 and layout.separator != "\t":
        # Inside an image, an empty column is a column of missing values.
        spacers = set(takewhile(spacers.__contains__, range(width)))
    if headers and not names[0] and width > 1:
        labels = [split(text, layout.separator)[0] for text in rows.texts]
        if any(labels == list(map(str, range(start, start + len(labels)))) for start in (0, 1)):
            spacers.add(0)
        elif width > 2 and 0 not in spacers:
            raise rows.error(0, "this column has no name, so it may hold row labels. Name it or remove it.", 0)
    return [column for column in range(width) if column not in spacers] or [0]


def _check_header_width(lines: Lines, index: int, layout: Layout, width: int, *, has_header: bool) -> None:
    """A header that does not fit the rows reveals an empty column, or decimal commas between commas."""
    if layout.separator is None:
        return
    text = lines.texts[index]
    names = filled_width(split(text, layout.separator))
    misfit = names > width or (1 < names < width and not has_header)
    # After a comma in a title comes a space.
    if misfit and (f"{layout.separator} " not in text or names == layout.width):
        raise lines.error(
            index,
            f"the header names {names} columns, but the rows below have values in {width}. "
            "Make them agree, or put # in front of this line if it is not the header.",
        )


def _check_for_column_numbers(rows: Lines, layout: Layout) -> None:
    """pandas heads unnamed columns 0,1,2,…, which would become the first row of the image."""
    if len(rows.texts) < 2 or layout.width < 3:
        return
    top, below = (split(text, layout.separator) for text in rows.texts[:2])
    if top == list(map(str, range(len(top)))) and all("." in cell for cell in below):
        raise rows.error(0, "this row may number the columns. Put # in front of it or, if it is data, write 0 as 0.0.")


def _check_first_column(rows: Lines, layout: Layout, cells: Sequence[str], *, gaps_allowed: bool) -> None:
    """The first column is not returned, but it tells rows of data from others, such as 'Total' or 'Exposure'."""
    usual = layout.kinds[0]
    for index, cell in enumerate(cells):
        if usual is Kind.NUMBER and is_number(cell):
            continue
        kind = kind_of(cell)
        if _SUMMARY.fullmatch(cell) or (usual is Kind.DATE and kind is Kind.WORD):
            raise rows.error(index, f"{quoted(cell)} is unlike the rows of data. Put # in front of the line.", 0)
        if kind is Kind.MISSING and (gaps_allowed or usual is Kind.MISSING):
            continue
        # Labels such as "1 2" may be numbers that a wrong separator has run together.
        if usual is Kind.NUMBER or (usual is Kind.DAMAGED and not gaps_allowed):
            raise bad_cell(rows, index, 0, cells)
