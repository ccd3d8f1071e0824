"""Which columns are the axis, the signal and the errors, or whether the table is a picture.

Headings and values both count. Where they leave a choice that would change the numbers, the user is asked.
"""

from dataclasses import dataclass

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.checks import abridged
from parvarpro.files.columns import evidence
from parvarpro.files.columns.naming import ALL, NONE, Naming
from parvarpro.files.columns.sheet import NARROW, Column, Sheet
from parvarpro.files.columns.words import ERROR_ROLES, VAGUE_NAMES, Role, belongs_to

# Points for being the axis. Order or a heading suffices; even steps outweigh the custom that the axis comes first.
_ORDERED, _HEADED, _EVEN, _FIRST, _ENOUGH = 2, 2, 3, 1, 2
#: A column that numbers the rows yields to an even axis, and to one with a heading.
_COUNTER_PENALTY = 2.5


class Ambiguous(InputError):
    """The file is sound, but only its owner can tell what its columns are."""


@dataclass(frozen=True)
class Roles:
    """`signal` is None where all columns but the axis form an image."""

    axis: Column | None = None
    signal: Column | None = None
    error: Column | None = None
    weights: Column | None = None


def find_roles(sheet: Sheet, naming: Naming) -> Roles:
    """The columns that `naming` gives, and the others as they are recognized."""
    names = (naming.axis, naming.signal, naming.error, naming.weights)
    axis, signal, error, weights = named = [
        None if name is None or name in (NONE, ALL) else sheet.find(name) for name in names
    ]
    taken = [column for column in named if column is not None]
    if len(set(taken)) < len(taken) or ALL in (names[0], *names[2:]) or naming.signal == NONE:
        raise InputError(f"{sheet.path}: name one column for the signal, and other ones for the axis and the errors.")
    if naming.signal == ALL:
        if error or weights:
            raise InputError(f"{sheet.path}: signal=all takes the table as an image, which has no column of errors.")
        return Roles(axis)
    if not naming.is_given and not is_table(sheet):
        return Roles()
    free = [column for column in sheet.columns if column not in taken and _has_values(column)]
    if naming.axis is None:
        axis = _axis(sheet, free, needs_signal=signal is None)
    free = [column for column in free if column is not axis and column.labels is None]
    seeks_error = naming.error is None and naming.weights is None
    if signal is None:
        signal = _signal(sheet, free, axis)
    if seeks_error and not naming.is_bare:
        error = find_error(sheet, signal, axis)
    return Roles(axis, signal, error, weights)


def _has_values(column: Column) -> bool:
    return column.values is not None and (column.fault is not None or not np.isnan(column.values).all())


def _values(column: Column) -> np.ndarray:
    """For judging a column, which may yet be left out for its faults."""
    assert column.values is not None
    return column.values


@np.errstate(over="ignore", invalid="ignore")  # values beyond 1e154 are no picture
def is_table(sheet: Sheet) -> bool:
    """Whether the columns are different quantities, rather than those of a picture or a matrix."""
    columns = sheet.columns
    if len(columns) <= (1 if sheet.needs_axis else 2):
        return True
    is_narrow = len(columns) < NARROW
    if sheet.is_headed and (is_narrow or any(column.role is not Role.UNKNOWN for column in columns)):
        return True
    if any(column.labels is not None for column in columns):
        return is_narrow
    values = [column.values for column in columns if column.values is not None and _has_values(column)]
    if len(values) < 2 or sheet.length < evidence.SHORTEST_AXIS:
        return False
    if not is_narrow:
        # The first row may be a further axis.
        edges = ([each[1:] for each in side] for side in (values[:3], values[:-4:-1]) if len(side) == 3)
        return any(evidence.is_ordered(edge[0]) and _is_foreign(*edge) for edge in edges)
    # A straight line lies between its axis and its errors as a column of a picture does between its neighbours.
    is_measured = len(values) == 3 and evidence.is_error_of(values[2], values[1])
    if evidence.is_smooth_across(values) and not is_measured:
        return False
    even = list(map(evidence.is_even, values))
    for place, each in enumerate(values):
        neighbours = [values[other] for other in (place - 1, place + 1) if 0 <= other < len(values)]
        if even[place] and not all(even):
            return True
        is_ordered = evidence.is_ordered(each, strictly=place > 0 or len(np.unique(each)) < evidence.SHORTEST_AXIS)
        if is_ordered and not all(even) and not any(evidence.are_alike(each, other) for other in neighbours):
            return (len(values) < 4 or place == 0) and sheet.length > 2 * len(values)
    return False


def _is_foreign(edge: np.ndarray, neighbour: np.ndarray, next_one: np.ndarray) -> bool:
    """Whether an ordered column at the edge of a wide table is no part of the picture."""
    if evidence.are_alike(edge, neighbour):
        return False
    if evidence.is_even(edge) and not evidence.is_even(neighbour):
        return True
    return evidence.stands_apart(edge, neighbour, next_one) and not evidence.is_ordered(neighbour)


def _ask(sheet: Sheet, question: str, columns: list[Column], key: str = "signal") -> Ambiguous:
    example = next((c for c in columns if c.role is Role.SIGNAL), columns[0])
    is_unique = [column.name for column in sheet.columns].count(example.name) == 1
    remedy = f"Name it, as in '{sheet.path.name}:{key}={example.name if example.name and is_unique else example.key}'"
    if key != "signal":
        remedy += ", or say 'error=none'"
    elif len(sheet.columns) > 2:
        remedy += ". For an image, say 'signal=all', with 'axis=' for a column that is no part of it"
    return Ambiguous(f"{sheet.path}: cannot tell {question}: {abridged(list(map(str, columns)), 8)}. {remedy}.")


def _axis_points(column: Column, free: list[Column]) -> float:
    values, is_first = _values(column), column is free[0]
    points: float = _HEADED * ((column.role is Role.AXIS or column.labels is not None) - (column.role is Role.SIGNAL))
    if evidence.is_ordered(values, strictly=not is_first) and (is_first or len(values) >= evidence.SHORTEST_AXIS):
        points += _ORDERED + _EVEN * evidence.is_even(values) + _FIRST * is_first
    return points - _COUNTER_PENALTY * (len(free) > 2 and evidence.is_counter(values))


def _axis(sheet: Sheet, free: list[Column], *, needs_signal: bool) -> Column | None:
    """The column with most points that leaves a signal."""
    excluded = {*ERROR_ROLES, Role.WEIGHTS}
    if any(column.role is Role.AXIS for column in free):
        excluded.add(Role.SIGNAL)
    # Beside a column of numbers that is headed as the axis, dates say when it was measured.
    numeric = [column for column in free if column.labels is None]
    if len(numeric) > needs_signal and any(c.role is Role.AXIS and evidence.is_ordered(_values(c)) for c in numeric):
        free = numeric
    points = {column: _axis_points(column, free) for column in free if column.role not in excluded}
    best = max(points, key=lambda column: points[column], default=None)
    if best is None or points[best] < _ENOUGH:
        return None
    if not needs_signal:
        # Beside a named signal, other signals may well be ordered too.
        is_sure = best.role is Role.AXIS or best is sheet.columns[0] or evidence.is_even(_values(best))
        return best if is_sure else None
    others = [column for column in free if column is not best and column.labels is None]
    if not others:
        return None
    if all(column.role in ERROR_ROLES for column in others) and best.role is not Role.AXIS:
        if best.role is Role.SIGNAL or best is not sheet.columns[0]:
            return None
        raise _ask(sheet, "which column is the signal", [best, *others])
    if best is not free[0] and not evidence.is_even(_values(best)):
        is_contested = points.get(free[0], 0) >= max(points[best] - _FIRST, _ENOUGH)
        is_by_order = best.role is not Role.AXIS and best.labels is None and free[0].role is not Role.SIGNAL
        if (is_contested and len(free) == 2) or (is_by_order and not evidence.has_smooth_steps(_values(best))):
            raise _ask(sheet, "which column is the signal", free)
    return best


def _signal(sheet: Sheet, free: list[Column], axis: Column | None) -> Column:
    """The one that is left when errors, asides and further axes are set aside, or the one that is headed so."""
    unread = [c for c in sheet.columns if not _has_values(c) and (c.labels is None or c.role is Role.SIGNAL)]
    lacking = [c for c in unread if c.role is Role.SIGNAL]
    if len(free) == 1 and axis is None and (free[0].role is Role.AXIS or unread):
        lacking = lacking or [c for c in sheet.columns if not _has_values(c) and c.position > free[0].position]
    if not free or (lacking and not any(column.role is Role.SIGNAL for column in free)):
        column = (lacking or unread or sheet.columns)[0]
        raise column.fault or InputError(f"{sheet.path}: {column} holds no signal. Export the data again.")
    left = [c for c in free if c.role not in (*ERROR_ROLES, Role.WEIGHTS, Role.ASIDE)] or free
    left = [c for c in left if not _is_further_axis(c) and not _is_constant(c)] or left
    if len(left) == 1:
        return left[0]
    headed = [column for column in left if column.role is Role.SIGNAL]
    # A first column that ascends may be the axis, below a title that passed for headings.
    may_be_axis = axis is None and headed[:1] == free[:1] and evidence.is_ordered(_values(free[0]))
    if len(headed) == 1 and headed[0].name.lower() not in VAGUE_NAMES and not may_be_axis:
        return headed[0]
    if len(left) == 2 and (axis is not None or len(free) == 2):
        explained = [a for a, b in (left, left[::-1]) if _is_unnamed_error(sheet, b, a)]
        if len(explained) == 1:
            return explained[0]
    raise _ask(sheet, "which column is the signal", left)


def _is_further_axis(column: Column) -> bool:
    values = _values(column)
    if column.role is Role.AXIS:
        return evidence.is_ordered(values) and column.name.lower() not in VAGUE_NAMES
    return column.role is Role.UNKNOWN and evidence.is_counter(values)


def _is_constant(column: Column) -> bool:
    values = _values(column)
    return column.role is not Role.SIGNAL and column.fault is None and np.nanmin(values) == np.nanmax(values)


def _is_unnamed_error(sheet: Sheet, column: Column, signal: Column) -> bool:
    """Values tell only where the heading does not: there is none, or it is as short as "e" or "s"."""
    is_open = not sheet.is_headed or column.name.lower() in ("", "e", "s", "u", "sig")
    return is_open and evidence.is_error_of(_values(column), _values(signal))


def find_error(sheet: Sheet, signal: Column, axis: Column | None) -> Column | None:
    """The column whose heading mentions the signal, or the only error that belongs to no other column."""
    free = [c for c in sheet.columns if c not in (signal, axis) and _has_values(c) and c.labels is None]
    errors = [column for column in free if column.role in ERROR_ROLES]
    others = [c.name for c in sheet.columns if c is not signal and c not in errors]
    own = [column for column in errors if belongs_to(column.name, signal.name)]
    if not own:
        own = [column for column in errors if not any(belongs_to(column.name, name) for name in others)]
        rivals = [c for c in free if c.role in (Role.SIGNAL, Role.UNKNOWN) and not _is_further_axis(c)]
        if own and (any(c.role is signal.role for c in rivals) or len(own) > 1):
            # Among several signals, each is followed by its error.
            following = [c for c in own if c.position == signal.position + 1]
            is_paired = not any(c.position - 1 in (other.position for other in own) for c in own)
            own = following if is_paired and (len(own) > 1 or following) else own
            if len(own) == 1 and not following:
                raise _ask(sheet, f"whether this is the error of {signal}", own, "error")
    if len(own) > 1:
        raise _ask(sheet, f"which column is the error of {signal}", own, "error")
    if own:
        return own[0]
    if weights := [column for column in free if column.role is Role.WEIGHTS]:
        raise _ask(sheet, "whether this column holds weights 1/σ, as the fit needs them", weights, "weights")
    unnamed = [column for column in free if not _is_further_axis(column)]
    if len(unnamed) == 1 and signal.values is not None and _is_unnamed_error(sheet, unnamed[0], signal):
        return unnamed[0]
    return None
