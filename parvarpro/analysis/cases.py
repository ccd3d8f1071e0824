"""A dataset as a flat list of cases, whatever was swept and however it was sliced."""

import json
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from parvarpro.errors import InputError
from parvarpro.migrations import FORMAT_VERSION, recovered_codes
from parvarpro.notices import UNUSED_SETTING, has_doubts

GOOD = ("converged", "completed")
#: Any other text names a user's function.
BUILT_IN_SCHEDULES = ("auto", "exact", "fixed", "harmonic", "halving", "tight", "adaptive")
#: The ratio of successive tolerances that the paper chooses, and the default of `eps_factor`.
PAPERS_EPS_FACTOR = 0.5
#: The `method` that the paper is about, and that of a dataset without the key.
PAPERS_METHOD = "varpro"
#: What a factory's argument has in front of its name in a dataset.
ARGUMENT_PREFIX = "arg_"
#: Where the positions along an axis of x differ between cases, they are in a variable of its name with this ending.
POSITIONS = "_position"
#: In a combined dataset, the label of a key that one of the studies left without a value.
UNSET = "unset"
#: Keys that change how x is solved for, but not the iterates of exact GenVarPro.
INNER_KEYS = (
    "schedule",
    "eps0",
    "eps0_kappa",
    "eps_factor",
    "inner_solver",
    "inner_max_iterations",
    "jacobian_tolerance",
    "preconditioner",
    "warm_start",
)
#: Keys that change the way to a minimizer, but not the problem.
ROUTE_KEYS = ("method", "outer_solver", "acceleration")
#: Keys that only say where on that way a run ends.
STOP_KEYS = ("max_iterations", "xtol", "gtol")
#: Keys that only set y⁰.
START_KEYS = ("y0", "start_spread")

#: Histories are padded to the longest. They may be cut where that makes more values than this, and than so many times
#: their own number.
_FEW_VALUES, _MOST_PADDING = 2**17, 4
#: The iterates that are kept in any case.
_FEWEST_KEPT = 32

#: Results by name: a long name, the values with a row for each case, and the names of any further dimensions.
Columns = Mapping[str, tuple[Any, ...]]


class Cases:
    """Every array here has one row a case, in the order of the sweep's dimensions.

    With `may_cut`, a few long histories do not inflate the arrays of all cases: those end early. `final`, `last`,
    `total` and `steps` are then still of the whole runs.
    """

    def __init__(self, dataset: xr.Dataset, *, may_cut: bool = False) -> None:
        _require_results(dataset)
        if "parameter" not in dataset["y"].dims:
            name = dataset["parameter"].item() if "parameter" in dataset.coords else "y"
            dataset = dataset.drop_vars("parameter", errors="ignore")
            names = [each for each in ("y", "y_std", "y_true", "y_lower", "y_upper") if each in dataset]
            dataset = dataset.assign({each: dataset[each].expand_dims(parameter=[name]) for each in names})
        self.dataset = self._whole = dataset
        self.dims = tuple(str(name) for name in dataset["y"].dims if name not in ("iteration", "parameter"))
        self.shape = tuple(dataset.sizes[name] for name in self.dims)
        self.count = math.prod(self.shape)
        #: The steps of each case whose history is cut, by its number.
        self.cut: dict[int, int] = {}
        if may_cut and "n_iterations" in dataset:
            steps = np.nan_to_num(self.flat(dataset["n_iterations"])).astype(int)
            most = max(_FEW_VALUES // self.count, int(_MOST_PADDING * (steps.mean() + 1)), _FEWEST_KEPT)
            if most < dataset.sizes["iteration"]:
                self.dataset = dataset.isel(iteration=slice(most))
                longest = dataset.sizes["iteration"] - 1
                self.cut = {number: min(steps[number], longest) for number in np.flatnonzero(steps >= most).tolist()}
        self.iterations = np.arange(self.dataset.sizes["iteration"])
        self.parameters = [str(name) for name in dataset["parameter"].values]
        self._histories: dict[str, np.ndarray] = {}

    def flat(self, array: xr.DataArray, *inner: str) -> np.ndarray:
        """An array of the dataset with the sweep's dimensions merged into one, followed by `inner`."""
        sizes = {name: self.dataset.sizes[name] for name in (*self.dims, *inner)}
        return array.variable.set_dims(sizes).values.reshape(self.count, *(sizes[name] for name in inner))

    def history(self, name: str) -> np.ndarray:
        """A variable by iteration; NaN throughout where the dataset lacks it."""
        if name not in self.dataset:
            return np.full((self.count, len(self.iterations)), np.nan)
        if name not in self._histories:
            self._histories[name] = self.flat(self.dataset[name], "iteration")
        return self._histories[name]

    def _whole_history(self, name: str, number: int) -> np.ndarray:
        place = dict(zip(self.dims, np.unravel_index(number, self.shape), strict=True))
        variable = self._whole[name].variable.isel(place | {"iteration": slice(self.cut[number] + 1)})
        return variable.transpose("iteration", ...).values

    def last(self, name: str, count: int) -> np.ndarray:
        """A variable at each case's last `count` iterates. A shorter run repeats its first."""
        positions = np.maximum(self.length[:, None] + np.arange(-count, 0), 0)
        values = (self.y if name == "y" else self.history(name))[np.arange(self.count)[:, None], positions]
        for number in self.cut if name in self.dataset else ():
            values[number] = self._whole_history(name, number)[-count:]
        return values

    def final(self, name: str) -> np.ndarray:
        """A variable at each case's last iterate."""
        return self.last(name, 1)[:, 0]

    def total(self, name: str) -> np.ndarray:
        """A variable's sum over each case's iterates."""
        totals = np.nansum(self.history(name), axis=1)
        for number in self.cut:
            totals[number] = np.nansum(self._whole_history(name, number))
        return totals

    @cached_property
    def steps(self) -> np.ndarray:
        """The number of accepted steps; −1 for a case that never started."""
        steps = self.length - 1
        steps[list(self.cut)] = list(self.cut.values())
        return steps

    @cached_property
    def y(self) -> np.ndarray:
        return self.flat(self.dataset["y"], "iteration", "parameter").astype(float)

    @cached_property
    def length(self) -> np.ndarray:
        """The number of iterates in the arrays, with y⁰. Without parameters, they show only in the objective."""
        solves = last_true(~np.isnan(self.history("objective"))) + 1
        return np.where(self.has_y, last_true(~np.isnan(self.y).all(axis=2)) + 1, solves)

    @cached_property
    def has_y(self) -> np.ndarray:
        """False for a case that never started, and for one whose model has no parameters."""
        return ~np.isnan(self.y).all(axis=(1, 2))

    @cached_property
    def without_parameters(self) -> np.ndarray:
        """The cases that ran with a known A, such as a measured PSF."""
        return ~self.has_y & (self.length > 0)

    @cached_property
    def status(self) -> np.ndarray:
        if "status" not in self.dataset:
            return np.where(self.length > 0, "completed", "pending")
        status = self.flat(self.dataset["status"]).astype(str)
        # `Dataset.where` blanks the cases that it drops.
        return np.where(status == "nan", "pending", status)

    @cached_property
    def message(self) -> list[str]:
        return self.texts("message")

    @cached_property
    def codes(self) -> list[str]:
        """Those of each case's warnings, with spaces between."""
        if "warnings" in self.dataset:
            return self.texts("warnings")
        return list(map(recovered_codes, self.status, self.message))

    @cached_property
    def has_doubts(self) -> np.ndarray:
        return np.array(list(map(has_doubts, self.codes)))

    @cached_property
    def has_unused_settings(self) -> np.ndarray:
        return np.array([UNUSED_SETTING in codes.split() for codes in self.codes])

    def texts(self, name: str) -> list[str]:
        """Empty where the dataset lacks the variable, or `Dataset.where` has blanked it."""
        values = self.flat(self.dataset[name]).tolist() if name in self.dataset else [""] * self.count
        return [text if isinstance(text, str) else "" for text in values]

    @cached_property
    def good(self) -> np.ndarray:
        return np.isin(self.status, GOOD) & (self.length > 0)

    @cached_property
    def sound(self) -> np.ndarray:
        """The good cases, and those that were only cut short."""
        return np.isin(self.status, (*GOOD, "max_iterations", "stopped")) & (self.length > 0)

    @cached_property
    def settings(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self.dataset.attrs.get("settings", "{}")))
        except (TypeError, ValueError, RecursionError):
            raise InputError("The dataset's attribute `settings` is damaged: it is not a JSON table.") from None

    @cached_property
    def schedule(self) -> np.ndarray:
        """The schedule that ran or, where none did, the one asked for."""
        asked = np.full(self.count, str(self.settings.get("schedule", "auto")))
        if "schedule" in self.dataset.coords:
            asked = self.flat(self.dataset["schedule"]).astype(str)
        if "schedule_used" not in self.dataset:
            return asked
        used = self.flat(self.dataset["schedule_used"]).astype(str)
        return np.where(np.isin(used, ("", "nan")), asked, used)

    @cached_property
    def method(self) -> np.ndarray:
        return np.array([str(value or PAPERS_METHOD) for value in self.values_of("method")])

    @cached_property
    def is_varpro(self) -> np.ndarray:
        return self.method == PAPERS_METHOD

    @cached_property
    def recorded(self) -> list[str]:
        """The names of the user's own histories."""
        return [name for name in str(self.dataset.attrs.get("recorded", "")).split() if name in self.dataset]

    @cached_property
    def eps_factor(self) -> np.ndarray:
        """The ratio of successive tolerances under `halving`. A dataset without the key used the paper's."""
        if "eps_factor" in self.dataset.coords:
            return self.flat(self.dataset["eps_factor"]).astype(float)
        return np.full(self.count, self.settings.get("eps_factor") or PAPERS_EPS_FACTOR)

    @cached_property
    def y_true(self) -> np.ndarray:
        """The y with which each case's data were simulated; NaN where that is not known."""
        dataset, shape = self.dataset, (self.count, len(self.parameters))
        if "y_true" in dataset:
            return self.flat(dataset["y_true"], "parameter")
        if self.settings.get("data") or self.dims_with("data") or "data" in dataset.coords:
            return np.full(shape, math.nan)
        swept = next((dataset[name] for name in ("true_y_value", "true_y") if name in dataset.coords), None)
        if swept is not None and set(swept.dims) <= {*self.dims, "parameter"} and swept.dtype.kind in "fi":
            fits = "parameter" in swept.dims or shape[1] == 1
            return self.flat(swept, "parameter").astype(float) if fits else np.full(shape, math.nan)
        truth = self.settings.get("true_y")
        return np.full(shape, truth if isinstance(truth, list) and len(truth) == shape[1] else math.nan)

    def keys_on(self, dim: str) -> dict[str, np.ndarray]:
        """The study's keys that vary along a dimension, with their values."""
        coordinates = self.dataset.coords
        if f"{dim}_value" in coordinates:
            return {dim: coordinates[f"{dim}_value"].transpose(dim, ...).values}
        index = self.dataset.indexes.get(dim)
        if re.fullmatch(r"(zip|sample)\d*", dim) or getattr(index, "nlevels", 1) > 1:
            names = [str(name) for name, values in coordinates.items() if dim in values.dims and name != dim]
            if names:
                return {name.removesuffix("_value"): coordinates[name].transpose(dim, ...).values for name in names}
        return {dim: self.dataset[dim].values}

    def values_of(self, key: str) -> list[Any]:
        """A key's value in each case, swept or not; None where the dataset does not say."""
        for dim in self.dims_with(key):
            return [None if each == UNSET else each for each in self.keys_on(dim)[key][self.position(dim)].tolist()]
        # A selection of one value leaves a coordinate without a dimension.
        value = self.dataset[key].values.tolist() if key in self.dataset.coords else self.settings.get(key)
        return [None if value == UNSET else value] * self.count

    def dims_with(self, *keys: str) -> list[str]:
        """The dimensions along which any of these keys varies."""
        return [dim for dim in self.dims if set(keys) & set(self.keys_on(dim))]

    def position(self, dim: str) -> np.ndarray:
        """Each case's index along a dimension."""
        return np.unravel_index(np.arange(self.count), self.shape)[self.dims.index(dim)]

    def families(self, ignoring: Collection[str]) -> np.ndarray:
        """A number for each case, shared by those that differ in the ignored keys only."""
        number = np.zeros(self.count, dtype=np.int64)
        for dim, size in zip(self.dims, self.shape, strict=True):
            columns = [values.tolist() for key, values in self.keys_on(dim).items() if key not in ignoring]
            labels = [repr([column[position] for column in columns]) for position in range(size)]
            number = number * size + np.unique(labels, return_inverse=True)[1][self.position(dim)]
        return number

    def ensembles(self, over: str | Iterable[str]) -> tuple[list[str], np.ndarray]:
        """The dimensions that remain, and the case numbers with a row for each ensemble."""
        pooled = [over] if isinstance(over, str) else list(dict.fromkeys(over))
        if unknown := [name for name in pooled if name not in self.dims]:
            swept = f"The sweep's dimensions are {', '.join(self.dims)}." if self.dims else "Nothing is swept."
            raise InputError(f"The dataset has no sweep dimension {unknown[0]!r} to pool. {swept}")
        kept = [name for name in self.dims if name not in pooled]
        numbers = np.arange(self.count).reshape(self.shape).transpose([self.dims.index(n) for n in (*kept, *pooled)])
        return kept, numbers.reshape(-1, math.prod(self.dataset.sizes[name] for name in pooled))

    def labelled(self, columns: Columns, dims: Sequence[str] | None = None) -> xr.Dataset:
        return labelled(columns, self.dims if dims is None else dims, self.dataset)


def labelled(columns: Columns, dims: Sequence[str], source: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Folds flat results back into `dims`, with the coordinates of `source`."""
    shape, variables = tuple(source.sizes[name] for name in dims), {}
    for name, (long_name, values, *inner) in columns.items():
        # As objects, so that no later concatenation or file cuts the text to a fixed width.
        values = values.astype(object) if values.dtype.kind == "U" else values
        variables[name] = ((*dims, *inner), values.reshape(shape + values.shape[1:]), {"long_name": long_name})
    used = {dim for names, _, _ in variables.values() for dim in names}
    # A vector-valued key, such as y0 with several parameters, brings a dimension of its own.
    used |= {dim for values in source.coords.values() if set(values.dims) & set(dims) for dim in values.dims}
    unused = [name for name, values in source.coords.items() if not set(values.dims) <= used or name in variables]
    return source.coords.to_dataset().drop_vars(unused).assign(variables)


def last_true(mask: np.ndarray) -> np.ndarray:
    """The position of each row's last True, or −1."""
    return np.where(mask, np.arange(mask.shape[-1]), -1).max(axis=-1, initial=-1)


def first_iteration(mask: np.ndarray) -> np.ndarray:
    """The position of each row's first True, or NaN."""
    return np.where(mask.any(axis=-1), mask.argmax(axis=-1), np.nan)


def require_known_format(dataset: xr.Dataset) -> None:
    """Refuses what is no dataset, or one from a later release."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"Expected an xarray.Dataset, not a {type(dataset).__name__}. Use xarray.open_dataset(path).")
    version = dataset.attrs.get("format_version", FORMAT_VERSION)
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        raise InputError(
            f"The dataset has format_version {version}, and this parvarpro reads up to {FORMAT_VERSION}. "
            "Upgrade parvarpro."
        )


def _require_results(dataset: xr.Dataset) -> None:
    """Refuses what is not a study's dataset, in a known format and with whole histories."""
    require_known_format(dataset)
    if "map_dimensions" in dataset.attrs:
        raise InputError(
            "These are the maps of a study over rows, which keeps no histories. Use xarray, or the report."
        )
    if "y" not in dataset.data_vars or "iteration" not in dataset["y"].dims or dataset["y"].dtype.kind not in "fiu":
        raise InputError("The dataset has no variable `y` by `iteration`. Give the results of `parvarpro run`.")
    if not np.array_equal(dataset["iteration"], np.arange(max(dataset.sizes["iteration"], 1))):
        raise InputError("The dataset's iterations must run 0, 1, 2, … without gaps. Select whole histories.")
    if any(size == 0 for name, size in dataset["y"].sizes.items() if name != "parameter"):
        raise InputError("The selection holds no cases.")
