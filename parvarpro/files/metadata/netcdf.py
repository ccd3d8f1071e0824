"""The coordinates and the unit of a NetCDF variable."""

from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.files.checks import Shape
from parvarpro.files.metadata.records import Axis, Metadata
from parvarpro.files.netcdf import pick_variable
from parvarpro.files.netcdf_library import open_for_reading


def describe_netcdf(path: Path, name: str | None, shape: Shape) -> Metadata:
    """A dimension's coordinate is the variable of the same name."""
    with open_for_reading(path) as dataset:
        variable = pick_variable(path, dataset, name)
        kept = [each for each in variable.get_dims() if len(each) > 1 or variable.ndim == len(shape)]
        return Metadata(tuple(map(_axis, kept)), variable.name, str(getattr(variable, "units", "")))


def _axis(dimension: Any) -> Axis | None:
    coordinate = dimension.group().variables.get(dimension.name)
    if coordinate is None or coordinate.shape != (len(dimension),) or np.dtype(coordinate.dtype).kind not in "iuf":
        return None
    values = np.ma.filled(coordinate[...].astype(float), np.nan)
    return Axis(dimension.name, values, str(getattr(coordinate, "units", ""))) if np.isfinite(values).all() else None
