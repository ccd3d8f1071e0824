"""The result of `deblur` as NetCDF, with the variables that a study stores for each of its cases."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.files import netcdf_library as netcdf
from parvarpro.files.atomic import replacing, writing
from parvarpro.imaging.geometry import axis_names
from parvarpro.notices import joined_codes
from parvarpro.outer.result import Result
from parvarpro.outer.variables import ARRAYS, LONG_NAMES, NUMBERS, TEXTS
from parvarpro.parallel.group import Group
from parvarpro.parallel.streaming import drain, stream_to_first_rank

# As many hexadecimal digits as a study's cases have.
_ID_DIGITS = 32


def write_result(
    path: Path, result: Result, data: np.ndarray, shape: tuple[int, ...], attributes: dict[str, Any], group: Group
) -> None:
    """`data` and the result's x are this rank's rows of `shape`. No rank holds more than its own at a time."""
    stream = stream_to_first_rank(group, [result.x, data])
    with group.agreeing():
        try:
            if group.rank == 0:
                with writing(path), replacing(path, path.parent) as temporary:
                    _write_small_variables(temporary, result, shape, attributes)
                    with netcdf.library().Dataset(temporary, "a") as dataset:
                        for name in ("x", "b"):
                            variable, start = dataset.createVariable(name, "f8", tuple(axis_names(shape))), 0
                            variable.long_name = ARRAYS[name]
                            for _ in range(group.size):
                                rows = next(stream).reshape(-1, *shape[1:])
                                variable[start : start + len(rows)], start = rows, start + len(rows)
        finally:
            drain(stream)


def _write_small_variables(path: Path, result: Result, shape: tuple[int, ...], attributes: dict[str, Any]) -> None:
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
    ).assign_coords({name: np.arange(length) for name, length in axis_names(shape).items()})
    for name, variable in dataset.variables.items():
        variable.attrs.setdefault("long_name", (LONG_NAMES | TEXTS | NUMBERS).get(str(name)))
        if variable.dtype.kind in "OU" and variable.size:
            variable.encoding = {"dtype": "S1", "char_dim_name": f"{name}_char"}
    netcdf.library()
    dataset.assign_attrs(attributes).to_netcdf(path, engine="netcdf4")
