"""The sweep's axes as coordinates of the dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parvarpro.study.spec.sweep import Axis, labels, tidied
from parvarpro.study.store.netcdf import NewDataset, encoded


def write_sweep(dataset: NewDataset, axes: Sequence[Axis], parameter_count: int) -> None:
    """Writes each axis' dimension and coordinates."""
    extra = []
    for axis in axes:
        dimension = dataset.file.createDimension(axis.dimension, len(axis)).name
        for key, given in axis.columns.items():
            values = tidied([value[0] if isinstance(value, tuple) and len(value) == 1 else value for value in given])
            if any(isinstance(value, list | tuple) for value in values) and all(map(_is_numeric, values)):
                name = f"{key}_value" if key == dimension else key
                _write_vectors(dataset, name, dimension, values, parameter_count if key in ("y0", "true_y") else -1)
            else:
                dataset.put_whole(name := key, _as_array(values), (dimension,))
            dataset.file[name].long_name = f"swept value of {key}"
            extra += [name] * (name != dimension)
        if dimension not in dataset.file.variables:
            long_name = f"number of the value of {', '.join(axis.columns)}"
            dataset.put_whole(dimension, np.arange(len(axis)), (dimension,), long_name=long_name)
    if extra:
        dataset.file.coordinates = " ".join(extra)


def write_coordinate(dataset: NewDataset, name: str, values: Sequence[Any], **attributes: str) -> None:
    """A dimension and its labels, as they are."""
    dataset.file.createDimension(name, len(values))
    array = np.arange(len(values)) if isinstance(values, range) else _as_array(values)
    dataset.put_whole(name, array, (name,), **attributes)


def _is_number(value: Any) -> bool:
    """True and false are no numbers here."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_numeric(value: Any) -> bool:
    """Whether the value is a number or a flat list of them."""
    return all(map(_is_number, value)) if isinstance(value, list | tuple) else _is_number(value)


def _write_vectors(dataset: NewDataset, name: str, dimension: str, values: list[Any], parameter_count: int) -> None:
    """Writes a row for each value: along `parameter` if all fit it, or else padded with NaN."""
    rows = [np.atleast_1d(value) for value in values]
    width = max(max(map(len, rows)), 1)
    inner = "parameter" if all(len(row) == parameter_count for row in rows) else f"{name.removesuffix('_value')}_entry"
    if inner != "parameter":
        dataset.file.createDimension(inner, width)
    table = np.full((len(rows), width), np.nan)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    dataset.put_whole(name, table, (dimension, inner))


def _as_array(values: Sequence[Any]) -> np.ndarray:
    """Booleans, integers or floats if one such type holds all the values exactly, or else text."""
    if values and all(isinstance(value, bool) for value in values):
        return np.array(values)
    if values and all(map(_is_number, values)):
        if all(isinstance(value, int) for value in values):
            for dtype in (np.int64, np.uint64):
                if np.iinfo(dtype).min <= min(values) and max(values) <= np.iinfo(dtype).max:
                    return np.array(values, dtype)
        elif all(value != value or float(value) == value for value in values):
            return np.array(values, float)
    return np.array(list(map(encoded, labels(values))), dtype="S")
