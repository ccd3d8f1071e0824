"""NetCDF variables, unpacked by `scale_factor` and `add_offset`, with NaN for fill values."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.files import checks
from parvarpro.files.netcdf_library import open_for_reading

_MISSING_VALUE_ATTRIBUTES = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}
# Along this last dimension netCDF4 stores the two parts of complex numbers, in files that cannot hold records.
_COMPLEX_DIMENSION = "_pfnc_complex"


def load_netcdf(path: Path, name: str | None) -> np.ndarray:
    """The variable of that name, or the only one that is no coordinate."""
    with open_for_reading(path) as dataset:
        variable = pick_variable(path, dataset, name)
        checks.check_size(path, variable.shape)
        if dataset.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
            _check_complete(path)
        # The default fill value of a byte, 255, is an ordinary white pixel.
        if variable.dtype.itemsize == 1 and not _MISSING_VALUE_ATTRIBUTES.intersection(variable.ncattrs()):
            variable.set_auto_mask(False)
        values = variable[...]
        if variable.dimensions[-1:] == (_COMPLEX_DIMENSION,) and variable.shape[-1] == 2:
            return np.ma.filled(values.astype(np.float64), np.nan).view(np.complex128)[..., 0]
    return values.astype(np.float64).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)


def pick_variable(path: Path, dataset: Any, name: str | None) -> Any:
    """The variable that `load_netcdf` reads."""
    variables = dict(_numeric_variables(dataset))
    if name is None:
        variables = _without_coordinates(variables) or variables
    shapes = {key: variable.shape for key, variable in variables.items()}
    return variables[checks.pick(path, name and name.removeprefix("/"), shapes)]


def _numeric_variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Those of this group and the groups within, by their paths."""
    for key, variable in group.variables.items():
        if np.dtype(variable.dtype).kind in "biufcV":
            yield prefix + key, variable
    for key, subgroup in group.groups.items():
        yield from _numeric_variables(subgroup, f"{prefix}{key}/")


def _without_coordinates(variables: dict[str, Any]) -> dict[str, Any]:
    """Leaves out the variables that only label others."""
    coordinates: set[str] = set()
    for variable in variables.values():
        coordinates.update(variable.dimensions, str(getattr(variable, "coordinates", "")).split())
    return {key: variable for key, variable in variables.items() if variable.name not in coordinates}


def _check_complete(path: Path) -> None:
    """The NetCDF library reads zeros past the end of a truncated classic file. SciPy's reader raises instead."""
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        netcdf_file(file, mmap=True).close()
