"""The result of `deblur` as NetCDF, with the variables that a study stores for each of its cases."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parvarpro.files.atomic import replacing, writing
from parvarpro.files.metadata import Metadata
from parvarpro.imaging.deblur.widths import Width
from parvarpro.imaging.geometry import axis_names
from parvarpro.inference.result import Result
from parvarpro.notices import joined_codes
from parvarpro.parallel.group import Group
from parvarpro.parallel.streaming import drain, stream_to_first_rank
from parvarpro.variables import ARRAYS, LONG_NAMES, NUMBERS, TEXTS

# As many hexadecimal digits as a study's cases have.
_ID_DIGITS = 32


class Physical(NamedTuple):
    """What the data's file declares, and the blur in its units."""

    metadata: Metadata
    widths: dict[str, Width]


def write_result(
    path: Path,
    result: Result,
    data: np.ndarray,
    shape: tuple[int, ...],
    attributes: dict[str, Any],
    group: Group,
    physical: Physical,
) -> None:
    """`data` and the result's x are this rank's rows of `shape`. No rank holds more than its own at a time."""
    import netCDF4

    stream = stream_to_first_rank(group, [result.x, data])
    with group.agreeing():
        try:
            if group.rank == 0:
                with writing(path), replacing(path, path.parent) as temporary:
                    _write_small_variables(temporary, result, shape, attributes, physical)
                    with netCDF4.Dataset(temporary, "a") as dataset:
                        for name in ("x", "b"):
                            variable, start = dataset.createVariable(name, "f8", tuple(axis_names(shape))), 0
                            variable.long_name = ARRAYS[name]
                            if physical.metadata.unit:
                                variable.units = physical.metadata.unit
                            for _ in range(group.size):
                                rows = next(stream).reshape(-1, *shape[1:])
                                variable[start : start + len(rows)], start = rows, start + len(rows)
        finally:
            drain(stream)


def _write_small_variables(
    path: Path, result: Result, shape: tuple[int, ...], attributes: dict[str, Any], physical: Physical
) -> None:
    identity = json.dumps([attributes["settings"], attributes["input_checksums"]]).encode()
    dataset = result.history.assign(
        status=result.status,
        message=result.message,
        warnings=joined_codes(result.warnings),
        traceback="",
        schedule_used=result.schedule,
        case_id=hashlib.sha256(identity).hexdigest()[:_ID_DIGITS],
        n_iterations=np.int32(result.n_iterations),
        wall_seconds=result.wall_seconds,
        noise_estimate=result.noise_estimate,
        y_final=("parameter", result.y),
        y_std=("parameter", result.y_std),
        y_lower=("parameter", result.y_interval[:, 0], {"long_name": "lower end of the 90% interval for y"}),
        y_upper=("parameter", result.y_interval[:, 1], {"long_name": "upper end of the 90% interval for y"}),
        psf=((), result.psf or "", {"long_name": "the family of the PSF, if it is built in"}),
    ).assign_coords({name: np.arange(length) for name, length in axis_names(shape).items()})
    dataset = _with_units(dataset, result, shape, physical)
    for name, variable in dataset.variables.items():
        variable.attrs.setdefault("long_name", (LONG_NAMES | TEXTS | NUMBERS).get(str(name)))
        if variable.dtype.kind in "OU" and variable.size:
            variable.encoding = {"dtype": "S1", "char_dim_name": f"{name}_char"}
    dataset.assign_attrs(attributes).to_netcdf(path, engine="netcdf4")


def _with_units(dataset: Any, result: Result, shape: tuple[int, ...], physical: Physical) -> Any:
    """A signal's axis keeps its name, unless the dataset has another use for that."""
    for dimension, axis in zip(axis_names(shape), physical.metadata.axes, strict=False):
        if axis is not None:
            is_free = axis.name.isidentifier() and axis.name not in (*dataset.variables, *dataset.dims, *ARRAYS)
            name = axis.name if is_free and len(shape) == 1 else f"{dimension}_position"
            attributes = {"long_name": axis.name or "axis"} | ({"units": axis.unit} if axis.unit else {})
            dataset = dataset.assign_coords({name: (dimension, axis.values, attributes)})
    if not physical.widths:
        return dataset
    widths = [physical.widths.get(name, Width(np.nan, "", "")) for name in result.parameter_names]
    return dataset.assign(
        y_physical=(
            "parameter",
            [each.value for each in widths],
            {"long_name": "the lengths in y, in the file's units"},
        ),
        y_unit=("parameter", [each.unit for each in widths], {"long_name": "the units of y_physical"}),
    )
