"""The user's own axes of x in a dataset: their names, and the positions along them.

Positions that all cases share are the axis' coordinate. Otherwise that counts from 0, and each case has its own
positions in the variable NAME_position.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parvarpro.study.settings import table_of
from parvarpro.study.store import netcdf
from parvarpro.study.store.coordinates import write_coordinate
from parvarpro.variables import DIAGNOSTICS, GRID_AXES, HISTORY, LONG_NAMES, MAP_NAMES

BY_CASE = "_position"
_LONG_NAME = "position along this axis of x"
TAKEN = {*MAP_NAMES, *HISTORY, *DIAGNOSTICS, "x", "y", "zip", "sample"}.difference(GRID_AXES)


def stored_axis(name: str) -> str:
    """An axis' name in a dataset. One that a variable or a swept key could have gets the prefix x_."""
    return f"x_{name}" if name in TAKEN or table_of(name) is not None else name


class Positions:
    """Those of all records so far."""

    def __init__(self) -> None:
        self._shared: dict[str, list] = {}
        self._differ: set[str] = set()
        #: The axes along which the cases have different numbers for positions.
        self.by_case: set[str] = set()

    def include(self, facts: Mapping[str, Any]) -> None:
        for name, values in facts.get("coords", {}).items():
            if (first := self._shared.setdefault(name, values)) != values:
                self._differ.add(name)
                self.by_case |= set() if isinstance(first[0], str) or isinstance(values[0], str) else {name}

    def write(self, dataset: netcdf.NewDataset, name: str, length: int, axis: str | None = None) -> None:
        """The coordinate `name` of any axis of x. `axis` is the records' name for it, if that is another."""
        axis = axis or name
        if axis in self._shared and axis not in self._differ and len(self._shared[axis]) == length:
            write_coordinate(dataset, name, self._shared[axis], long_name=_LONG_NAME)
        else:
            labels = ["real", "imag"] if name == "part" else range(length)
            write_coordinate(dataset, name, labels, long_name=LONG_NAMES.get(axis, f"entry along {axis}"))


def shared_positions(dataset: Any) -> dict[str, list]:
    """The inverse of `Positions.write`."""
    found = {name: v[...] for name, v in dataset.variables.items() if getattr(v, "long_name", "") == _LONG_NAME}
    return {
        name: [each.decode() for each in netcdf.texts(values)]
        if values.dtype.kind == "S"
        else np.array(values).tolist()
        for name, values in found.items()
    }
