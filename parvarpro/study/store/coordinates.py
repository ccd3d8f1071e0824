"""The sweep's axes as coordinates of the dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parvarpro.files import netcdf_library as netcdf
from parvarpro.study.spec.sweep import Axis, label, rounded


def write_axis(dataset: Any, axis: Axis, parameter_count: int) -> list[str]:
    """Writes an axis' dimension and coordinates, and returns the names of those that are not its index."""
    dimension, extra = axis.dimension, []
    dataset.createDimension(dimension, len(axis))
    for key, given in axis.columns.items():
        values = [value[0] if isinstance(value, tuple) and len(value) == 1 else value for value in given]
        if any(isinstance(value, list | tuple) for value in values) and all(map(_is_numeric, values)):
            name = f"{key}_value" if key == dimension else key
            _write_vectors(dataset, name, dimension, values, parameter_count if key in ("y0", "true_y") else -1)
        else:
            name = key
            write_labels(dataset, name, dimension, values)
        dataset[name].long_name = f"swept value of {key}"
        extra += [name] * (name != dimension)
    if dimension not in dataset.variables:
        write_labels(dataset, dimension, dimension, range(len(axis)))
        dataset[dimension].long_name = f"number of the value of {', '.join(axis.columns)}"
    return extra


def _is_number(value: Any) -> bool:
    """True and false are no numbers here."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_numeric(value: Any) -> bool:
    """Whether the value is a number or a flat list of them."""
    return all(map(_is_number, value)) if isinstance(value, list | tuple) else _is_number(value)


def _write_vectors(dataset: Any, name: str, dimension: str, values: list[Any], parameter_count: int) -> None:
    """Writes a row for each value: along `parameter` if all fit it, or else padded with NaN."""
    rows = [np.atleast_1d(value) for value in values]
    width = max(max(map(len, rows)), 1)
    inner = "parameter" if all(len(row) == parameter_count for row in rows) else f"{name.removesuffix('_value')}_entry"
    if inner != "parameter":
        dataset.createDimension(inner, width)
    table = np.full((len(rows), width), np.nan)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = [rounded(entry) for entry in row]
    dataset.createVariable(name, "f8", (dimension, inner), fill_value=np.nan)[:] = table


def write_labels(dataset: Any, name: str, dimension: str, values: Sequence[Any]) -> None:
    """Writes a coordinate as booleans, integers or floats if all its values are such, or else as text."""
    if values and all(isinstance(value, bool) for value in values):
        variable = dataset.createVariable(name, "i1", (dimension,))
        # The way xarray itself stores booleans.
        variable.setncattr("dtype", "bool")
        variable[:] = np.array(values, dtype="i1")
    elif values and all(map(_is_number, values)):
        if all(isinstance(value, int) for value in values):
            dataset.createVariable(name, "i8", (dimension,), fill_value=False)[:] = np.array(values, dtype="i8")
        else:
            dataset.createVariable(name, "f8", (dimension,))[:] = [rounded(value) for value in values]
    else:
        labels = [netcdf.encoded(label(value)) for value in values]
        width = max(map(len, labels), default=1)
        netcdf.put(
            netcdf.create_text(dataset, name, (dimension,), width),
            (slice(0, len(labels)),),
            netcdf.characters(labels, width),
        )
