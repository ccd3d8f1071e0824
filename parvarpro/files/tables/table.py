"""A table as named columns, whatever format it came in."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.checks import abridged
from parvarpro.files.tables.words import Role, heading, name_and_unit, role_of

#: A table of fewer columns is too narrow for a picture.
NARROW = 16
#: A table that is laid on its side has up to this many rows: an axis, a signal, its errors, and one more.
MOST_ROWS_ON_ITS_SIDE = 4


@dataclass(eq=False)
class Column:
    """`values` has NaN for what is missing or text. Those of dates are the seconds since the first."""

    position: int
    values: np.ndarray
    name: str = ""
    unit: str = ""
    role: Role = Role.UNKNOWN
    #: The cells, if they are text or dates.
    labels: np.ndarray | None = None
    #: What is wrong with its cells, which matters only if the column is taken.
    fault: InputError | None = None

    @property
    def key(self) -> str:
        """The name that picks it by its position."""
        return f"column{self.position + 1}"

    @cached_property
    def has_values(self) -> bool:
        is_damaged = self.fault is not None and self.labels is None
        return is_damaged or not (np.isnan(self.values[0]) and np.isnan(self.values).all())

    def numbers(self) -> np.ndarray:
        """The values of a column that is taken."""
        if self.fault is not None:
            raise self.fault
        return self.values.real if np.iscomplexobj(self.values) and not self.values.imag.any() else self.values

    def __str__(self) -> str:
        return f"'{heading(self.name, self.unit)}'" if self.name else self.key


@dataclass(eq=False)
class Table:
    """`labels` and `faults` are those of `Column`, by position."""

    path: Path
    values: np.ndarray
    #: The name and the unit of each column, or nothing.
    headings: list[tuple[str, str]] = field(default_factory=list)
    #: Every line of names, the main one first. Any of them picks a column.
    headers: list[list[str]] = field(default_factory=list)
    labels: dict[int, np.ndarray] = field(default_factory=dict)
    faults: dict[int, InputError] = field(default_factory=dict)
    #: The positions of columns that are no part of the table: empty ones, and one that numbers the rows.
    spacers: frozenset[int] = frozenset()
    #: Whether it is an array that is an image unless it proves a table, even if it has two columns only.
    needs_axis: bool = False

    def column(self, at: int) -> Column:
        name, unit = self.headings[at] if self.headings else ("", "")
        others = [each for each, _ in self.headings] if len(self.headings) < 4 * NARROW else []
        role = role_of(name, unit, others) if self.is_headed else Role.UNKNOWN
        return Column(at, self.values[:, at], name, unit, role, self.labels.get(at), self.faults.get(at))

    @cached_property
    def positions(self) -> list[int]:
        return [at for at in range(self.values.shape[1]) if at not in self.spacers] or [0]

    @cached_property
    def columns(self) -> list[Column]:
        return list(map(self.column, self.positions))

    @cached_property
    def is_headed(self) -> bool:
        """Whether the headings say more than V1, V2, V3 or A, B, C do."""
        names = [name.lower() for name, _ in self.headings if name]
        if len(names) < 3:
            return bool(names) or any(unit for _, unit in self.headings)
        return len({re.sub(r"[-+.\d]+", "", name) for name in names}) > 1 and names[:3] != ["a", "b", "c"]

    def whole(self, without: int | None = None) -> np.ndarray:
        """As an image."""
        if not (kept := [at for at in self.positions if at != without]):
            raise InputError(f"{self.path}: has one column only, so none is left beside the axis. Leave out 'axis='.")
        for at in sorted(self.faults.keys() & kept):
            raise self.faults[at]
        return self.values if len(kept) == self.values.shape[1] else self.values[:, kept]

    def turned(self) -> Table | None:
        """The rows as columns, if there are few of them and they are long. Text before them is their headings."""
        if len(self.values) > MOST_ROWS_ON_ITS_SIDE or len(self.positions) < NARROW or self.is_headed:
            return None
        names = list(self.labels[0]) if 0 in self.labels and 0 in self.faults else []
        rows = self.whole(0 if names else None)
        return Table(self.path, rows.T, list(map(name_and_unit, names)), [names], needs_axis=not names)

    def find(self, name: str) -> int:
        """The position of the column of that name: exactly, or else in another letter case, or as in "column2"."""
        own = [[each for each, _ in self.headings], [heading(*each) for each in self.headings]]
        for simplify in (str, str.casefold):
            for header in own + self.headers:
                matches = [at for at, cell in enumerate(header) if simplify(cell) == simplify(name)]
                if len(matches) == 1:
                    return matches[0]
                if matches:
                    keys = " or ".join(f"'{self.path.name}:column{at + 1}'" for at in matches[:4])
                    raise InputError(f"{self.path}: more than one column is called '{name}'. Pick {keys}.")
        width = self.values.shape[1]
        if (position := re.fullmatch(r"column ?(\d{1,9})", name, re.IGNORECASE)) and 1 <= int(position[1]) <= width:
            return int(position[1]) - 1
        by_name = f"one of {abridged(list(filter(None, own[0])))}, or " * any(own[0])
        raise InputError(f"{self.path}: has no column '{name}'. Pick {by_name}by position: column1 to column{width}.")
