"""A text table as a signal, an image or a matrix."""

import warnings
from pathlib import Path

import numpy as np

from parvarpro.errors import DataWarning, InputError
from parvarpro.files.columns import evidence
from parvarpro.files.columns.naming import NONE, Naming
from parvarpro.files.columns.roles import Ambiguous, find_roles
from parvarpro.files.text.body import Body, check_first_column, check_for_column_numbers, data_columns, read_body
from parvarpro.files.text.complex_cells import convert_any, refuse_as_axis
from parvarpro.files.text.headings import find_column
from parvarpro.files.text.numbers import Columns
from parvarpro.files.text.sheet import sheet_of


def load_table(path: Path, name: str | None, *, as_matrix: bool) -> np.ndarray:
    """The named column; else the signal among at most two columns, unless a matrix is wanted; else the whole table."""
    body = read_body(path, name, as_matrix=as_matrix)
    rows, layout, cells = body.rows, body.layout, body.cells
    if name is not None:
        wanted = [find_column(body.lines, body.headers, name, body.width)]
    else:
        check_for_column_numbers(rows, layout)
        wanted = data_columns(body)
        if not as_matrix and len(wanted) == 2 and len(rows.texts) > 1:
            first, wanted = wanted[0], wanted[:1] if _is_signal_first(body, wanted) else wanted[1:]
            if body.plain is None and first not in wanted:
                refuse_as_axis(rows, first, cells[first])
    if body.plain is not None:
        return body.plain if len(wanted) == body.width else body.plain[:, wanted]
    if 0 not in wanted:
        check_first_column(rows, layout, cells[0], gaps_allowed=name is not None)
    columns: Columns = {column: cells[column] for column in wanted}
    try:
        return convert_any(rows, columns, layout.separator, context=cells)
    except InputError as error:
        if as_matrix or any(column.fault and not column.labels for column in sheet_of(body, wanted).columns):
            raise
        raise InputError(f"{error} read_data takes tables with missing values and columns of text.") from None


def _is_signal_first(body: Body, both: list[int]) -> bool:
    """Whether the last of two columns is evidently the axis or the errors. The user is told, also of a doubt."""
    sheet = sheet_of(body, both)
    (first, last), remedy = sheet.columns, f"Name the column, as in '{sheet.path.name}:{sheet.columns[0].key}'."
    if first.labels is not None or last.values is None or last.fault is not None:
        return False
    try:
        if find_roles(sheet, Naming(error=NONE)).signal is not first:
            return False
    except Ambiguous:
        if sheet.length >= evidence.SHORTEST_AXIS and evidence.is_ordered(last.values):
            message = f"{sheet.path}: the last column, {last}, was taken as the signal, but it may be the axis."
            warnings.warn(f"{message} {remedy}", DataWarning, stacklevel=6)
        return False
    except InputError:
        return False  # converting the cells reports it
    message = f"{sheet.path}: the first column, {first}, was taken as the signal, since {last} is none."
    warnings.warn(f"{message} {remedy}", DataWarning, stacklevel=6)
    return True
