"""The rows of data of a text table, split into cells, and the headers above them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.columns.evidence import SHORTEST_AXIS, is_ordered
from parvarpro.files.columns.words import Role, is_unit, name_and_unit, role_of
from parvarpro.files.text.cells import Kind, filled_width, is_number, kind_of, quoted, split
from parvarpro.files.text.headings import Layout, find_first_row, find_headers, find_layout
from parvarpro.files.text.lines import Lines, read_lines
from parvarpro.files.text.numbers import bad_cell, read_plain, split_columns
from parvarpro.files.text.separators import find_separator

_SUMMARY = re.compile(r"(?:grand )?(?:total|sum|summe|mean|average|avg|median|std|stdev|min|max|count)\W*", re.I)
_MARKDOWN_RULER = re.compile(r"\|(?: *:?-+:? *\|)+")
#: A row of fewer ascending numbers beside an empty corner may be data.
_FEWEST_NUMERIC_HEADINGS = 3


@dataclass(frozen=True)
class Body:
    """`plain` is the whole table if it holds ordinary numbers only. Otherwise `cells` has its text, by column."""

    lines: Lines
    rows: Lines
    layout: Layout
    plain: np.ndarray | None
    cells: list[Sequence[str]]
    width: int
    #: The nearest first, and comments last.
    headers: list[list[str]]


def read_body(path: Path, name: str | None, *, as_matrix: bool = False, with_gaps: bool = False) -> Body:
    """`with_gaps`, a headed column may be empty, and a row may lack its last cells."""
    lines = read_lines(path)
    if not lines.texts:
        raise InputError(f"{path}: holds no numbers, only comments or empty rows. Export the data again.")
    layout = find_layout(lines, find_separator(lines, name, as_matrix=as_matrix))
    first = find_first_row(lines, layout, name)
    while first < len(lines.texts) - 1 and _is_further_header(lines, first, layout, with_gaps):
        first += 1
    if first == len(lines.texts):
        raise lines.error(-1, f"found no rows of numbers, up to {quoted(lines.texts[-1])}. Export the data again.")
    rows = lines.part(first)
    plain = read_plain(rows, layout.separator)
    named = 0
    if with_gaps and plain is None and first and layout.separator is not None:
        named = filled_width(split(lines.texts[first - 1], layout.separator))
        rows = _padded(rows, layout.separator, named)
    if with_gaps and plain is None and layout.width == 2:
        rows = _with_lone_places(rows, layout.separator)
    cells = split_columns(rows, layout.separator) if plain is None else []
    if len(cells) < named <= layout.width:
        cells += [[""] * len(rows.texts)] * (named - len(cells))
    width = len(cells) if plain is None else plain.shape[1]
    headers = find_headers(lines, first, layout, width)
    if first:
        _check_header_width(lines, first - 1, layout, width, has_header=bool(headers))
    return Body(lines, rows, layout, plain, cells, width, headers)


def _is_further_header(lines: Lines, index: int, layout: Layout, with_gaps: bool) -> bool:
    """Whether a line that passed for a damaged row holds names and units, or heads its columns with numbers."""
    text = lines.texts[index]
    cells = split(text, layout.separator)
    if layout.separator is None:
        cells = re.findall(r"[(\[][^)\]]*[)\]]|\S+", text)
    if _MARKDOWN_RULER.fullmatch(text.strip()):
        return True
    kinds = list(map(kind_of, cells))
    if layout.width < 2:
        return bool(index) and kinds[0] is not Kind.MISSING and Kind.NUMBER not in kinds and is_unit(text.strip())
    is_below_header = index or any(number < lines.numbers[0] for number, _ in lines.comments)
    if is_below_header and all(is_unit(cell) or not cell for cell in cells) and cells[0] != "1":
        return True
    is_axis = kinds[0] is Kind.WORD and role_of(*name_and_unit(cells[0]), []) is not Role.UNKNOWN
    if is_axis and Kind.NUMBER not in kinds:
        return True
    if not with_gaps or len(cells) != layout.width or layout.kinds[0] is not Kind.NUMBER:
        return False
    if cells[0] or len(cells) <= _FEWEST_NUMERIC_HEADINGS or set(kinds[1:]) != {Kind.NUMBER}:
        return is_axis
    try:
        return bool(abs(np.sign(np.diff([float(cell.replace(",", ".")) for cell in cells[1:]])).mean()) == 1)
    except ValueError:
        return False


def _padded(rows: Lines, separator: str, width: int) -> Lines:
    """Rows that begin with a number are filled up to the header's width, unless all of them are short."""
    lacking = {index: width - 1 - text.count(separator) for index, text in enumerate(rows.texts)}
    short = [i for i, count in lacking.items() if count > 0 and is_number(split(rows.texts[i], separator)[0])]
    if len(short) == len(rows.texts):
        return rows
    texts = list(rows.texts)
    for index in short:
        texts[index] += separator * lacking[index]
    return replace(rows, texts=texts)


def _with_lone_places(rows: Lines, separator: str | None) -> Lines:
    """Of two columns, a row may have only the first. That shows if its number lies in order between the others."""
    table = [split(text, separator) for text in rows.texts]
    try:
        places = np.array([float(cells[0]) for cells in table])
    except ValueError:
        return rows
    if len(places) < SHORTEST_AXIS or not is_ordered(places):
        return rows
    gap = f"{separator or ' '}nan"
    return replace(rows, texts=[text + gap * (len(cells) == 1) for text, cells in zip(rows.texts, table, strict=True)])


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


def data_columns(body: Body, *, labels_allowed: bool = False) -> list[int]:
    """All but the nameless columns that are empty, or that number the rows as pandas and R do."""
    rows, layout, headers, cells, width = body.rows, body.layout, body.headers, body.cells, body.width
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
        elif width > 2 and 0 not in spacers and not labels_allowed:
            raise rows.error(0, "this column has no name, so it may hold row labels. Name it or remove it.", 0)
    return [column for column in range(width) if column not in spacers] or [0]


def check_for_column_numbers(rows: Lines, layout: Layout) -> None:
    """pandas heads unnamed columns 0,1,2,…, which would become the first row of the image."""
    if len(rows.texts) < 2 or layout.width < 3:
        return
    top, below = (split(text, layout.separator) for text in rows.texts[:2])
    if top == list(map(str, range(len(top)))) and all("." in cell for cell in below):
        raise rows.error(0, "this row may number the columns. Put # in front of it or, if it is data, write 0 as 0.0.")


def check_first_column(rows: Lines, layout: Layout, cells: Sequence[str], *, gaps_allowed: bool) -> None:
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
