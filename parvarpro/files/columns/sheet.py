"""A table as named columns, whatever format it came in."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.checks import abridged
from parvarpro.files.columns.words import Role, heading, name_and_unit, role_of

#: A table of fewer columns is too narrow for a picture.
NARROW = 16
#: A table that is laid on its side has up to this many rows: an axis, a signal, its errors, and one more.
_MOST_ROWS_ON_ITS_SIDE = 4


@dataclass(eq=False)
class Column:
    """`values` has NaN for what is missing, and is None for text."""

    position: int
    values: np.ndarray | None
    name: str = ""
    unit: str = ""
    #: The cells, if they are text or dates. Dates also have values: the seconds since the first.
    labels: tuple[str, ...] | None = None
    #: What is wrong with its cells. It matters only if the column is taken.
    fault: InputError | None = None
    #: Further names that pick it.
    aliases: tuple[str, ...] = ()
    role: Role = Role.UNKNOWN
    #: Beside `values`, if the numbers are complex.
    imaginary: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.values is not None:
            self.hold(self.values)

    def hold(self, numbers: np.ndarray) -> None:
        """A complex column is judged by its real part. One beside it may only be spelt as complex."""
        self.values = numbers.real
        self.imaginary = numbers.imag if np.iscomplexobj(numbers) and numbers.imag.any() else None

    @property
    def key(self) -> str:
        """The name that picks it by its position."""
        return f"column{self.position + 1}"

    def numbers(self) -> np.ndarray:
        """The values of a column that is taken."""
        if self.fault is not None or self.values is None:
            raise self.fault or InputError(f"{self} holds text.")
        return self.values if self.imaginary is None else self.values + 1j * self.imaginary

    def __str__(self) -> str:
        return f"'{heading(self.name, self.unit)}'" if self.name else self.key


@dataclass(eq=False)
class Sheet:
    """Columns of one length."""

    path: Path
    columns: list[Column]
    #: Whether it is an array that was an image unless it proves a table, even if it has two columns only.
    needs_axis: bool = False
    #: Lines of a single column that are empty, and so may stand for missing values.
    empty_lines: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        names = [column.name for column in self.columns] if len(self.columns) < 4 * NARROW else []
        for column in self.columns if self.is_headed else ():
            column.role = role_of(column.name, column.unit, names)

    @classmethod
    def of_array(cls, path: Path, array: np.ndarray) -> Sheet:
        return cls(path, [Column(*each) for each in enumerate(array.T)], needs_axis=True)

    @cached_property
    def is_headed(self) -> bool:
        """Whether the headings say more than V1, V2, V3 or A, B, C do."""
        names = [column.name.lower() for column in self.columns if column.name]
        if len(names) < 3:
            return bool(names) or any(column.unit for column in self.columns)
        return len({re.sub(r"[-+.\d]+", "", name) for name in names}) > 1 and names[:3] != ["a", "b", "c"]

    @property
    def length(self) -> int:
        first = self.columns[0]
        return len(first.labels or ()) if first.values is None else len(first.values)

    def whole(self, without: Column | None = None) -> np.ndarray:
        """As an image."""
        if self.columns == [without]:
            raise InputError(f"{self.path}: has one column only, so none is left beside the axis. Leave out 'axis='.")
        return np.column_stack([column.numbers() for column in self.columns if column is not without])

    def turned(self) -> Sheet | None:
        """The rows as columns, if there are few of them and they are long. Text before them is their headings."""
        if self.length > _MOST_ROWS_ON_ITS_SIDE or len(self.columns) < NARROW or self.is_headed:
            return None
        first = self.columns[0]
        names = first.labels if first.values is None else None
        rows = self.whole(first if names else None)
        headings = [name_and_unit(name) for name in names or [""] * len(rows)]
        columns = [Column(number, row, *headings[number]) for number, row in enumerate(rows)]
        return Sheet(self.path, columns, needs_axis=not names)

    def find(self, name: str) -> Column:
        """The column of that name: exactly, or else in another letter case, or else by its position."""
        for simplify in (str, str.casefold):
            matches = [
                column
                for column in self.columns
                if simplify(name) in map(simplify, (column.name, heading(column.name, column.unit), *column.aliases))
            ]
            if len(matches) == 1:
                return matches[0]
            if matches:
                keys = " or ".join(column.key for column in matches[:4])
                raise InputError(f"{self.path}: more than one column is called '{name}'. Pick {keys}.")
        for column in self.columns:
            if column.key == name.casefold().replace(" ", ""):
                return column
        names = [column.name for column in self.columns if column.name]
        by_name = f"one of {abridged(names)}, or " if names else ""
        first, last = self.columns[0].key, self.columns[-1].key
        raise InputError(f"{self.path}: has no column '{name}'. Pick {by_name}by position: {first} to {last}.")
