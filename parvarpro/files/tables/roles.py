"""Which columns are the axis, the signal and the errors, or whether the table is a picture.

Headings count, and an axis also shows by its order. Where they leave a choice that would change the numbers, the user
is asked.
"""

from dataclasses import dataclass

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.checks import abridged
from parvarpro.files.tables import evidence
from parvarpro.files.tables.naming import ALL, NONE, Naming
from parvarpro.files.tables.table import NARROW, Column, Table
from parvarpro.files.tables.words import ERROR_ROLES, VAGUE_NAMES, Role, belongs_to

# Points for being the axis. Order or a heading suffices; even steps outweigh the custom that the axis comes first.
_ORDERED, _HEADED, _EVEN, _FIRST, _ENOUGH = 2, 2, 3, 1, 2
#: A column that numbers the rows yields to an even axis, and to one with a heading.
_COUNTER_PENALTY = 2.5
#: In a picture, a column differs from its neighbour by less than this many times what the next two differ.
_APART = 4.0


class Ambiguous(InputError):
    """The file is sound, but only its owner can tell what its columns are."""

    #: Whether a column in question may hold errors without saying so.
    may_be_errors = False


@dataclass(frozen=True)
class Roles:
    """`signal` is None where all columns but the axis form an image."""

    axis: Column | None = None
    signal: Column | None = None
    error: Column | None = None
    weights: Column | None = None


def find_roles(table: Table, naming: Naming) -> Roles:
    """The columns that `naming` gives, and the others as they are recognized."""
    names = (naming.axis, naming.signal, naming.error, naming.weights)
    if not naming.is_given and not is_table(table):
        return Roles()
    columns = {column.position: column for column in table.columns}
    axis, signal, error, weights = named = [
        None if name is None or name in (NONE, ALL) else columns.get(at := table.find(name)) or table.column(at)
        for name in names
    ]
    taken = [column for column in named if column is not None]
    if len(set(taken)) < len(taken) or ALL in (names[0], *names[2:]) or naming.signal == NONE:
        raise InputError(f"{table.path}: name one column for the signal, and other ones for the axis and the errors.")
    if naming.signal == ALL:
        if error or weights:
            raise InputError(f"{table.path}: signal=all takes the table as an image, which has no column of errors.")
        return Roles(axis)
    free = [column for column in table.columns if column not in taken and column.has_values]
    if naming.axis is None:
        axis = _axis(table, free, needs_signal=signal is None)
    free = [column for column in free if column is not axis and column.labels is None]
    signal = signal or _signal(table, free, axis)
    if naming.error is None and naming.weights is None and not naming.is_bare:
        error = _error(table, signal, [column for column in free if column is not signal])
    return Roles(axis, signal, error, weights)


@np.errstate(over="ignore", invalid="ignore")  # values beyond 1e154 are no picture
def is_table(table: Table) -> bool:
    """Whether the columns are different quantities, rather than those of a picture or a matrix."""
    width, length = len(table.positions), len(table.values)
    is_narrow = width < NARROW
    if width <= (1 if table.needs_axis else 2):
        return True
    if table.is_headed and (is_narrow or any(column.role is not Role.UNKNOWN for column in table.columns)):
        return True
    if table.labels or length < evidence.SHORTEST_AXIS:
        return bool(table.labels) and is_narrow
    if not is_narrow:
        # The first row may be a further axis.
        sides = (table.positions[:3], table.positions[:-4:-1])
        return any(_is_foreign(*table.values[1:, side].T) for side in sides)
    values = [column.values for column in table.columns if column.has_values]
    even = list(map(evidence.is_even, values))
    for place, each in enumerate(values if not all(even) else []):
        neighbours = [values[other] for other in (place - 1, place + 1) if 0 <= other < len(values)]
        is_ordered = evidence.is_ordered(each, strictly=place > 0 or len(np.unique(each)) < evidence.SHORTEST_AXIS)
        may_be_axis = even[place] or ((len(values) < 4 or place == 0) and length > 2 * len(values))
        if is_ordered and may_be_axis and not any(evidence.are_alike(each, other) for other in neighbours):
            return True
    return False


def _is_foreign(edge: np.ndarray, neighbour: np.ndarray, next_one: np.ndarray) -> bool:
    """Whether the column at the edge of a wide table is an axis, and no part of the picture."""
    if not evidence.is_ordered(edge) or evidence.are_alike(edge, neighbour):
        return False
    if evidence.is_even(edge) and not evidence.is_even(neighbour):
        return True
    stands_apart = evidence.distance(edge, neighbour) > _APART * evidence.distance(neighbour, next_one)
    return stands_apart and not evidence.is_ordered(neighbour)


def _ask(table: Table, question: str, columns: list[Column], key: str = "signal") -> Ambiguous:
    def name(column: Column) -> str:
        is_unique = [each.name for each in table.columns].count(column.name) == 1
        return column.name if column.name and is_unique else column.key

    example = next((column for column in columns if column.role is Role.SIGNAL), columns[0])
    remedy = f"Name it, as in '{table.path.name}:{key}={name(example)}"
    may_be_errors = len(columns) == 2 and example is columns[0] and _may_be_errors(table, columns[1])
    if key != "signal":
        remedy += "', or say 'error=none'"
    else:
        remedy += f",error={name(columns[1])}', or with 'error=none'" if may_be_errors else "'"
        remedy += ". For an image, say 'signal=all', with 'axis=' for a column that is no part of it" * (
            len(table.columns) > 2
        )
    error = Ambiguous(f"{table.path}: cannot tell {question}: {abridged(list(map(str, columns)), 8)}. {remedy}.")
    error.may_be_errors = may_be_errors or key != "signal"
    return error


def _may_be_errors(table: Table, column: Column) -> bool:
    """Whether it is nowhere negative, and has no heading, or one as short as "e" or "s"."""
    is_open = not table.is_headed or column.name.lower() in ("", "e", "s", "u", "sig")
    return is_open and not np.any(column.values.real < 0)


def _axis_points(column: Column, free: list[Column]) -> float:
    values, is_first = column.values, column is free[0]
    points: float = _HEADED * ((column.role is Role.AXIS or column.labels is not None) - (column.role is Role.SIGNAL))
    if evidence.is_ordered(values, strictly=not is_first) and (is_first or len(values) >= evidence.SHORTEST_AXIS):
        points += _ORDERED + _EVEN * evidence.is_even(values) + _FIRST * is_first
    return points - _COUNTER_PENALTY * (len(free) > 2 and evidence.is_counter(values))


def _axis(table: Table, free: list[Column], *, needs_signal: bool) -> Column | None:
    """The column with most points that leaves a signal."""
    excluded = {*ERROR_ROLES, Role.WEIGHTS}
    if any(column.role is Role.AXIS for column in free):
        excluded.add(Role.SIGNAL)
    # Beside a column of numbers that is headed as the axis, dates say when it was measured.
    numeric = [column for column in free if column.labels is None]
    if len(numeric) > needs_signal and any(c.role is Role.AXIS and evidence.is_ordered(c.values) for c in numeric):
        free = numeric
    points = {column: _axis_points(column, free) for column in free if column.role not in excluded}
    best = max(points, key=lambda column: points[column], default=None)
    if best is None or points[best] < _ENOUGH:
        return None
    if not needs_signal:
        # Beside a named signal, other signals may well be ordered too.
        is_sure = best.role is Role.AXIS or best is table.columns[0] or evidence.is_even(best.values)
        return best if is_sure else None
    if not (others := [column for column in numeric if column is not best]):
        return None
    if all(column.role in ERROR_ROLES for column in others) and best.role is not Role.AXIS:
        if best.role is Role.SIGNAL or best is not table.columns[0]:
            return None
        raise _ask(table, "which column is the signal", [best, *others])
    if best is not free[0] and not evidence.is_even(best.values):
        is_contested = points.get(free[0], 0) >= max(points[best] - _FIRST, _ENOUGH)
        is_by_order = best.role is not Role.AXIS and best.labels is None and free[0].role is not Role.SIGNAL
        if (is_contested and len(free) == 2) or (is_by_order and not evidence.has_smooth_steps(best.values)):
            raise _ask(table, "which column is the signal", free)
    return best


def _signal(table: Table, free: list[Column], axis: Column | None) -> Column:
    """The one that is left when errors, asides and further axes are set aside, or the one that is headed so."""
    unread = [c for c in table.columns if not c.has_values and (c.labels is None or c.role is Role.SIGNAL)]
    lacking = [c for c in unread if c.role is Role.SIGNAL]
    if len(free) == 1 and axis is None and (free[0].role is Role.AXIS or unread):
        lacking = lacking or [c for c in table.columns if not c.has_values and c.position > free[0].position]
    if not free or (lacking and not any(column.role is Role.SIGNAL for column in free)):
        column = (lacking or unread or table.columns)[0]
        raise column.fault or InputError(f"{table.path}: {column} holds no signal. Export the data again.")
    left = [c for c in free if c.role not in (*ERROR_ROLES, Role.WEIGHTS, Role.ASIDE)] or free
    left = [c for c in left if not _is_further_axis(c) and not _is_constant(c)] or left
    headed = [column for column in left if column.role is Role.SIGNAL]
    # A first column that ascends may be the axis, below a title that passed for headings.
    may_be_axis = axis is None and headed[:1] == free[:1] and evidence.is_ordered(free[0].values)
    if len(left) == 1 or (len(headed) == 1 and headed[0].name.lower() not in VAGUE_NAMES and not may_be_axis):
        return (headed or left)[0]
    raise _ask(table, "which column is the signal", left)


def _is_further_axis(column: Column) -> bool:
    if column.role is Role.AXIS:
        return evidence.is_ordered(column.values) and column.name.lower() not in VAGUE_NAMES
    return column.role is Role.UNKNOWN and evidence.is_counter(column.values)


def _is_constant(column: Column) -> bool:
    values = column.values.real
    return column.role is not Role.SIGNAL and column.fault is None and np.nanmin(values) == np.nanmax(values)


def _error(table: Table, signal: Column, free: list[Column]) -> Column | None:
    """The column whose heading mentions the signal, or the only error that belongs to no other column."""
    errors = [column for column in free if column.role in ERROR_ROLES]
    others = [c.name for c in table.columns if c is not signal and c not in errors]
    free = [column for column in free if not _is_further_axis(column)]
    if not (own := [column for column in errors if belongs_to(column.name, signal.name)]):
        own = [column for column in errors if not any(belongs_to(column.name, name) for name in others)]
        rivals = [column for column in free if column.role in (Role.SIGNAL, Role.UNKNOWN)]
        if own and (any(c.role is signal.role for c in rivals) or len(own) > 1):
            # Among several signals, each is followed by its error.
            following = [c for c in own if c.position == signal.position + 1]
            is_paired = not any(c.position - 1 in (other.position for other in own) for c in own)
            own = following if is_paired and (len(own) > 1 or following) else own
            if len(own) == 1 and not following:
                raise _ask(table, f"whether this is the error of {signal}", own, "error")
    if len(own) > 1:
        raise _ask(table, f"which column is the error of {signal}", own, "error")
    if not own and (weights := [column for column in free if column.role is Role.WEIGHTS]):
        raise _ask(table, "whether this column holds weights 1/σ, as the fit needs them", weights, "weights")
    if not own and len(free) == 1 and _may_be_errors(table, free[0]):
        raise _ask(table, f"whether this is the error of {signal}", free, "error")
    return own[0] if own else None
