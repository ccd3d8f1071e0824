"""The rows of a file as an axis of the grid of cases: one case for each signal that is to be fitted.

A row's number is its place, in C order, in the file's array without the signal axis. Rows that are masked or empty are
no cases, so they cost nothing.
"""

import base64
import zlib
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from parvarpro.study.spec.sweep import Axis

#: The name under which a case has its row's number. It is no key of the study file.
ROW = "row"
#: What becomes of a row, by its code.
FATES = ("fitted", "masked", "empty")
FITTED, MASKED, EMPTY = range(len(FATES))


@dataclass
class RowGrid:
    """The shape of the maps, and all else about the file that the dataset shows."""

    #: The length of each axis but the signal's, by its name.
    sizes: dict[str, int]
    #: A code of `FATES` for each row.
    fates: np.ndarray
    #: For the axes that the file labels: "values", and attributes such as "units".
    coordinates: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: Numbers that place the grid in space, such as the affine map of a NIfTI file.
    attributes: dict[str, list[float]] = field(default_factory=dict)
    #: How the file was read, in sentences for the user.
    reading: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @cached_property
    def fitted(self) -> np.ndarray:
        """The numbers of the rows that are cases, ascending."""
        return np.flatnonzero(self.fates == FITTED)

    def axis(self) -> Axis:
        return Axis(ROW, {ROW: self.fitted.tolist()})

    def index(self, row: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(row, self.shape)))

    def describe(self, row: int) -> str:
        """By position, which `isel` takes, and by the file's label if that is text."""
        parts = []
        for name, position in zip(self.sizes, self.index(row), strict=True):
            label = self.coordinates[name]["values"][position] if name in self.coordinates else None
            parts.append(f"{name}[{position}]" + (f" ({label})" if isinstance(label, str) else ""))
        return ", ".join(parts)

    def stored(self) -> dict[str, Any]:
        """For JSON."""
        fates = base64.b64encode(zlib.compress(self.fates.astype(np.uint8).tobytes())).decode()
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"fates": fates}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "RowGrid":
        fates: Any = np.frombuffer(zlib.decompress(base64.b64decode(stored["fates"])), np.uint8)
        return cls(**stored | {"fates": fates})
