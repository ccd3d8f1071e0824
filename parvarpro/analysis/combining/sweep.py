"""The sweep that holds the cases of several studies, laid out as that of a single study would be."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from parvarpro.analysis.combining.values import Study, label
from parvarpro.errors import InputError

#: A grid is refused if it has more places than this, and than so many for each case.
_FEW_PLACES, _MOST_PLACES_A_CASE = 10_000, 100


class JointSweep:
    """A dimension for each key that is swept in a study or differs between them. Zipped keys stay together."""

    def __init__(self, studies: Sequence[Study], parameters: list[str]) -> None:
        self._studies = studies
        # The entries of a vector go by position, which must mean the same parameter in all studies.
        is_shared = all(study.cases.parameters == parameters for study in studies)
        self._parameter_count = len(parameters) if is_shared else None
        self.keys: list[str] = []
        self.sizes: dict[str, int] = {}
        self.coords: dict[str, xr.Variable] = {}
        positions = [self._add_dimension(keys) for keys in self._groups()]
        self.count = math.prod(self.sizes.values())
        if self.count > max(_FEW_PLACES, _MOST_PLACES_A_CASE * sum(study.cases.count for study in studies)):
            raise InputError(
                f"The studies have too little in common: a grid over {', '.join(self.sizes)} has {self.count:,} "
                "places, of which nearly all would be empty. Select the cases to compare first."
            )
        #: For each study, the number of each of its cases in the joint sweep.
        self.places = [np.zeros(study.cases.count, dtype=np.int64) for study in studies]
        for size, along in zip(self.sizes.values(), positions, strict=True):
            self.places = [places * size + own for places, own in zip(self.places, along, strict=True)]
        for study, places in zip(studies, self.places, strict=True):
            if len(np.unique(places)) < len(places):
                raise InputError(f"Two cases of {study.name} have the same settings, to 12 digits. Select one of them.")

    def _groups(self) -> list[list[str]]:
        """The keys of each dimension."""
        swept = [list(keys) for study in self._studies for keys in study.swept.values()]
        differing = [
            [key]
            for key in self._studies[0].values
            if len({label(value) for study in self._studies for value in study.values.get(key, ())}) > 1
        ]
        groups: list[list[str]] = []
        for keys in (*swept, *differing):
            touched = [group for group in groups if set(group) & set(keys)]
            place = groups.index(touched[0]) if touched else len(groups)
            groups = [group for group in groups if group not in touched]
            groups.insert(place, list(dict.fromkeys(key for group in (*touched, keys) for key in group)))
        return groups

    def _add_dimension(self, keys: list[str]) -> list[np.ndarray]:
        """Returns, for each study, the position of each case along it."""
        rows = [list(zip(*map(study.labels, keys), strict=True)) for study in self._studies]
        points = list(dict.fromkeys(row for own in rows for row in own))
        meanings = [self._meanings(key) for key in keys]
        dim = self._name(keys)
        if dim in keys and all(map(_is_number, meanings[0].values())):
            points.sort(key=lambda point: meanings[0][point[0]])
        self.keys += keys
        self.sizes[dim] = len(points)
        self.coords[dim] = xr.Variable(
            dim, np.arange(len(points)), {"long_name": f"number of the value of {', '.join(keys)}"}
        )
        for key, meaning, labels in zip(keys, meanings, zip(*points, strict=True), strict=True):
            self._add_coordinate(key, dim, [meaning[each] for each in labels])
        numbers = {point: number for number, point in enumerate(points)}
        return [np.array([numbers[row] for row in own]) for own in rows]

    def _meanings(self, key: str) -> dict[str, Any]:
        """The value of each label. Where one study has a number and another its text, the number."""
        values = [value for study in self._studies for value in study.values[key]]
        return {label(value): value for value in sorted(values, key=lambda value: not isinstance(value, str))}

    def _name(self, keys: list[str]) -> str:
        """The report pools a `sample`, so points are called that only if every study drew them."""
        own = [[dim for dim, swept in study.swept.items() if set(swept) & set(keys)] for study in self._studies]
        is_sampled = all(dims and all(dim.startswith("sample") and dim not in keys for dim in dims) for dims in own)
        if len(keys) == 1 and not is_sampled:
            return keys[0]
        stem = "sample" if is_sampled else "zip"
        names = (stem, *(f"{stem}{number}" for number in range(2, len(self.sizes) + 2)))
        return next(name for name in names if name not in self.sizes)

    def _add_coordinate(self, key: str, dim: str, values: list[Any]) -> None:
        attributes = {"long_name": f"swept value of {key}"}
        rows = [value if isinstance(value, list) else [value] for value in values]
        if all(map(_is_number, values)) or all(isinstance(value, bool) for value in values):
            self.coords[key] = xr.Variable(dim, np.array(values), attributes)
        elif all(_is_number(entry) for row in rows for entry in row):
            table = np.full((len(rows), max(map(len, rows))), np.nan)
            for target, row in zip(table, rows, strict=True):
                target[: len(row)] = row
            is_like_y = key in ("y0", "true_y") and {len(row) for row in rows} == {self._parameter_count}
            inner = "parameter" if is_like_y else f"{key}_entry"
            self.coords[f"{key}_value" if key == dim else key] = xr.Variable((dim, inner), table, attributes)
        else:
            self.coords[key] = xr.Variable(dim, np.array(list(map(label, values)), dtype=object), attributes)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)
