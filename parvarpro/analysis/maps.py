"""The dataset of a study over rows as flat maps, whatever was swept and however it was sliced."""

import json
import math
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import GOOD, require_known_format
from parvarpro.errors import InputError
from parvarpro.notices import has_doubts

#: The rows that were never meant to have a fit.
LEFT_OUT = ("masked", "empty")
#: Two starts have found different minima if their criteria differ by this share; and a y this near a bound is on it.
_SAME_MINIMUM, _ON_BOUND = 1e-6, 1e-9


def holds_maps(dataset: Any) -> bool:
    """Whether these are the results of a study over rows."""
    return isinstance(dataset, xr.Dataset) and "map_dimensions" in dataset.attrs


class Maps:
    """Arrays have a row for each setting and a column for each point. Of swept starts, each point keeps its best."""

    def __init__(self, dataset: xr.Dataset) -> None:
        require_known_format(dataset)
        if missing := [name for name in ("status", "y_final", "criterion_value") if name not in dataset]:
            raise InputError(f"The maps lack the variable `{missing[0]}`. Give the whole dataset, or a slice of it.")
        if not dataset["status"].size:
            raise InputError("The selection holds no rows.")
        self.dataset, own = dataset, json.loads(dataset.attrs["map_dimensions"])
        present = list(map(str, dataset["status"].dims))
        #: The dimensions of one map.
        self.dims = [dim for dim in own if dim in present]
        self.shape = tuple(dataset.sizes[dim] for dim in self.dims)
        self.swept = [dim for dim in present if dim not in own]
        self._start_dims = [dim for dim in self.swept if list(self.keys_on(dim)) == ["y0"]]
        self.setting_dims = [dim for dim in self.swept if dim not in self._start_dims]
        self.parameters = [str(name) for name in np.atleast_1d(dataset["parameter"].values)]
        criterion = self._by_start("criterion_value")[..., 0]
        status = self._by_start("status")[..., 0].astype(str)
        # Where no start has a result, one that ran says more than one that is pending.
        ranks = np.where(np.isnan(criterion), np.where(status == "pending", np.inf, np.finfo(float).max), criterion)
        self._best, self.starts = ranks.argmin(axis=0), len(criterion)
        lowest = np.fmin.reduce(criterion)
        #: Where some start ended well, but above the best.
        self.depends_on_start = np.fmax.reduce(criterion) - lowest > _SAME_MINIMUM * np.abs(lowest)
        status = np.take_along_axis(status, self._best[None], 0)[0]
        # `Dataset.where` blanks the rows that it drops.
        self.status = np.where(status == "nan", "masked", status)
        self.good, self.is_case = np.isin(self.status, GOOD), ~np.isin(self.status, LEFT_OUT)

    def _by_start(self, name: str) -> np.ndarray:
        """With the axes start, setting, point, and all others in one."""
        groups, sizes = (self._start_dims, self.setting_dims, self.dims), self.dataset.sizes
        values = self.dataset[name].transpose(*(dim for group in groups for dim in group), ...).values
        counts = [math.prod(sizes[dim] for dim in group) for group in groups]
        return values.reshape(*counts, values.size // math.prod(counts))

    def values(self, name: str) -> np.ndarray:
        """With the axes setting, point, and parameter or entry of x."""
        return np.take_along_axis(self._by_start(name), self._best[None, ..., None], 0)[0]

    def keys_on(self, dim: str) -> dict[str, np.ndarray]:
        """The study's keys that vary along a swept dimension, with their values."""
        others = {str(name): each for name, each in self.dataset.coords.items() if dim in each.dims and name != dim}
        found = {name.removesuffix("_value"): each.transpose(dim, ...).values for name, each in others.items()}
        return found or {dim: self.dataset[dim].values}

    def setting(self, number: int) -> dict[str, Any]:
        """Its swept values."""
        places = np.unravel_index(number, [self.dataset.sizes[dim] for dim in self.setting_dims] or 1)
        pairs = zip(self.setting_dims, places, strict=False)
        return {key: values[place] for dim, place in pairs for key, values in self.keys_on(dim).items()}

    @cached_property
    def y(self) -> np.ndarray:
        return self.values("y_final")

    @cached_property
    def y_std(self) -> np.ndarray | None:
        return self.values("y_std") if "y_std" in self.dataset else None

    @cached_property
    def has_doubts(self) -> np.ndarray:
        """The good fits with a warning."""
        if "warnings" not in self.dataset:
            return np.zeros_like(self.good)
        codes, places = np.unique(self.values("warnings").astype(str), return_inverse=True)
        return self.good & np.array(list(map(has_doubts, codes)))[places].reshape(self.good.shape)

    @cached_property
    def on_bound(self) -> np.ndarray:
        """The good fits with a free parameter on one of the study's bounds, unless those are swept."""
        bounds = json.loads(self.dataset.attrs.get("settings", "{}")).get("bounds") or [-np.inf, np.inf]
        lower, upper = (np.array(end, dtype=float) for end in bounds)
        if not {lower.size, upper.size} <= {1, len(self.parameters)}:
            return np.zeros_like(self.good)
        is_near = np.isclose(self.y, lower, _ON_BOUND, 0) | np.isclose(self.y, upper, _ON_BOUND, 0)
        return (is_near & (lower < upper)).any(axis=-1)

    def message(self, setting: int, point: int) -> str:
        if not {"messages", "message_number"} <= self.dataset.keys():
            return ""
        messages = self.dataset["messages"]
        # `Dataset.where` repeats the list for every row.
        return "" if messages.ndim > 1 else str(messages.values[int(self.values("message_number")[setting, point, 0])])

    def x_label(self, entry: int) -> str:
        """As in "x[2]" or "x[2, imag]", for an entry of `values("x_final")`."""
        x = self.dataset["x_final"]
        axes = [x[dim].values for dim in x.dims if dim not in (*self.dims, *self.swept)]
        places = np.unravel_index(entry, list(map(len, axes)) or 1)
        return f"x[{', '.join(str(labels[place]) for labels, place in zip(axes, places, strict=False))}]"

    def place(self, point: int) -> str:
        """By positions, which `isel` takes."""
        positions = np.unravel_index(point, self.shape or 1)
        return ", ".join(f"{dim}[{position}]" for dim, position in zip(self.dims, positions, strict=False))
