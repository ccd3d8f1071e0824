"""A text table as a plain array: a signal, an image or a matrix."""

import warnings
from pathlib import Path

import numpy as np

from parvarpro.errors import DataWarning, InputError
from parvarpro.files.tables import evidence
from parvarpro.files.tables.naming import NONE, Naming
from parvarpro.files.tables.roles import Ambiguous, find_roles
from parvarpro.files.tables.table import Table
from parvarpro.files.tables.text import TextTable


def load_table(path: Path, name: str | None, *, as_matrix: bool) -> np.ndarray:
    """The named column; else the signal among at most two columns, unless a matrix is wanted; else the whole table."""
    text = TextTable(path, name, is_matrix=as_matrix)
    table = text.table
    wanted = checked = table.positions if name is None else [table.find(name)]
    if len(wanted) > 2 and 0 in wanted and any(table.headers[0]) and not table.headers[0][0]:
        raise text.error(0, "this column has no name, so it may hold row labels. Name it or remove it.", 0)
    if not as_matrix and len(wanted) == 2 and len(table.values) > 1:
        first, wanted = table.columns[0], wanted[:1] if _is_signal_first(table) else wanted[1:]
        checked = wanted if first.labels is not None or first.position in wanted else checked
        if first.position not in wanted and first.values.imag.any():
            remedy = f"Name one, as in '{path.name}:{first.key}', or take both with read_matrix."
            raise text.error(0, f"this column is complex, so it is no axis for the next. {remedy}", first.position)
    text.require_finite(checked)
    return table.values if len(wanted) == table.values.shape[1] else table.values[:, wanted]


def _is_signal_first(table: Table) -> bool:
    """Whether the last of two columns is evidently the axis or the errors. The user is told, also of a doubt."""
    first, last = table.columns
    if first.labels is not None or last.fault is not None:
        return False
    try:
        if is_first := find_roles(table, Naming(error=NONE)).signal is first:
            doubt = f"the first column, {first}, was taken as the signal, since {last} is none"
        else:
            return False
    except Ambiguous as error:
        if len(table.values) < evidence.SHORTEST_AXIS or not (error.may_be_errors or evidence.is_ordered(last.values)):
            return False
        is_first, doubt = (
            False,
            f"the last column, {last}, was taken as the signal, but it may be the axis or the errors",
        )
    except InputError:
        return False  # the check of the cells reports it
    warnings.warn(f"{table.path}: {doubt}. Name the column, as in '{table.path.name}:{first.key}'.", DataWarning, 6)
    return is_first
