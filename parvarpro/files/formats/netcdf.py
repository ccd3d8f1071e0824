"""NetCDF, through netCDF4: variables unpacked by `scale_factor` and `add_offset`, with NaN for fill values."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.formats import hdf5
from parvarpro.files.formats.arrays import Array, Arrays
from parvarpro.files.formats.on_disk import OnDisk, left_on_disk
from parvarpro.files.metadata import Axis, Metadata

_MISSING_VALUE_ATTRIBUTES = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}
_KEPT_ATTRIBUTES = ("units", "long_name", "calendar")
# Along this last dimension netCDF4 stores the two parts of complex numbers, in files that cannot hold records.
_COMPLEX_DIMENSION = "_pfnc_complex"
# The library reads a classic header in blocks, which in a small file may reach past the end.
_SMALL_BYTES, _PADDING = 1 << 24, b"\x55" * (1 << 16)


def open_dataset(path: Path) -> Any:
    """Even where HDF5 wants a lock that another program holds or the file system cannot give."""
    import netCDF4

    try:
        return netCDF4.Dataset(path.absolute())
    except OSError:
        with suppress(OSError, ValueError):
            if checks.read_bytes(path, len(hdf5.SIGNATURE)) == hdf5.SIGNATURE:
                return netCDF4.Dataset("image", memory=_mapped(path))
        raise


def _mapped(path: Path) -> mmap.mmap:
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


@contextmanager
def open_netcdf(path: Path, name: str | None) -> Iterator[Arrays]:
    """The numeric variables of all groups."""
    if not checks.read_bytes(path, 3).startswith(b"CDF"):
        # A loop of groups crashes the NetCDF library, and it too fills in for a missing part.
        with hdf5.open_file(path) as root:
            for _, node in hdf5.nodes(path, root):
                if isinstance(node, str):
                    raise InputError(node)
                hdf5.checked_parts(node)
    with open_dataset(path) as dataset:
        variables = dict(_numeric_variables(dataset))
        labelling = {key for v in variables.values() for key in (*v.dimensions, *_text(v, "coordinates").split())}
        yield {
            key: Array(
                v.shape,
                partial(_load, path, key, v),
                partial(_describe, path, v),
                rank=v.name in labelling,
                is_limited=False,
            )
            for key, v in variables.items()
        }


def _numeric_variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    yield from ((prefix + key, v) for key, v in group.variables.items() if np.dtype(v.dtype).kind in "biufcV")
    for key, subgroup in group.groups.items():
        yield from _numeric_variables(subgroup, f"{prefix}{key}/")


def _text(variable: Any, attribute: str) -> str:
    return str(getattr(variable, attribute, ""))


def _load(path: Path, key: str, variable: Any) -> OnDisk | np.ndarray:
    if variable.group().data_model.startswith("NETCDF3"):
        _check_complete(path, variable.group())
    chunks = None if (chunking := variable.chunking()) == "contiguous" else chunking
    return left_on_disk(path, "NetCDF", variable, partial(_reopened, path.absolute(), key), _read, chunks)


@contextmanager
def _reopened(path: Path, key: str) -> Iterator[Any]:
    with open_dataset(path) as dataset:
        yield dict(_numeric_variables(dataset))[key]


def _read(variable: Any, selection: Any) -> np.ndarray:
    # The default fill value of a byte, 255, is an ordinary white pixel.
    variable.set_auto_mask(variable.dtype.itemsize > 1 or bool(_MISSING_VALUE_ATTRIBUTES & set(variable.ncattrs())))
    values = variable[selection]
    if variable.dimensions[-1:] == (_COMPLEX_DIMENSION,) and variable.shape[-1] == 2:
        return np.ma.filled(values.astype(np.float64), np.nan).view(np.complex128)[..., 0]
    return values.astype(np.float64).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)


def _check_complete(path: Path, dataset: Any) -> None:
    """Past the end of a classic file the library reads zeros. In memory it reads our padding there, or raises."""
    content = path.read_bytes() + _PADDING if path.stat().st_size < _SMALL_BYTES else _mapped(path)
    with type(dataset)("image", memory=content) as image:
        for key, variable in dataset.variables.items():
            last, pair = (-1,) * variable.ndim or ..., (variable, image[key])
            for each in pair:
                each.set_auto_maskandscale(False)
            if variable.size and len({np.asarray(each[last]).tobytes() for each in pair}) > 1:
                raise EOFError(f"it ends before '{key}' does")
            variable.set_auto_maskandscale(True)


def _describe(path: Path, variable: Any) -> Metadata:
    axes = tuple(_axis(path, dimension) for dimension in variable.get_dims())
    return Metadata(axes=axes, dimensions=variable.dimensions, name=variable.name, unit=_text(variable, "units"))


def _axis(path: Path, dimension: Any) -> Axis | None:
    """The variable of the dimension's name, if it is whole and holds numbers or texts."""
    if (coordinate := dimension.group().variables.get(dimension.name)) is None:
        return None
    checks.check_memory(path, coordinate.shape)
    values = coordinate[...]
    if values.shape != (len(dimension),) or np.ma.is_masked(values) or values.dtype.kind not in "iufOU":
        return None
    kept = {key: _text(coordinate, key) for key in _KEPT_ATTRIBUTES if key in coordinate.ncattrs()}
    return Axis(dimension.name, np.asarray(values), kept.get("units", ""), attributes=kept)
