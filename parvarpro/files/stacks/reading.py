"""From `file:name` to a `Stack`. The axes keep the file's order, and those of length one are kept too."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.formats import format_of, is_table, load
from parvarpro.files.metadata import read_metadata
from parvarpro.files.netcdf import pick_variable
from parvarpro.files.netcdf_library import open_for_reading
from parvarpro.files.numpy_files import NpyFile
from parvarpro.files.reading import split_source
from parvarpro.files.stacks.headings import without_headings
from parvarpro.files.stacks.nifti import is_nifti, read_nifti
from parvarpro.files.stacks.stack import Stack
from parvarpro.files.stacks.table import read_table

#: What xarray needs to read a coordinate as the file meant it.
_KEPT_ATTRIBUTES = ("units", "long_name", "calendar")
#: The formats whose arrays have nowhere to keep labels but in their first row and column.
_BARE_FORMATS = (None, "a .npy file", "a .npz file", "a .mat file")


def read_stack(source: str | os.PathLike, headings: str = "auto", *, has_flags: bool = False) -> Stack:
    """`headings` says which edges of a table label the rest. With `has_flags`, text may spell true and false."""
    path, name = split_source(source)
    if is_nifti(path):
        checks.refuse_name(path, name)
        stack = read_nifti(path)
    elif name is None and is_table(path):
        return read_table(path, headings, has_flags)
    else:
        stack = _read_array(path, name)
    if not checks.is_complex(stack.values.dtype):
        checks.check_real(str(path), stack.values.dtype)
    elif stack.values.dtype.names:
        stack.values = checks.as_double(stack.values)
    if not stack.values.size:
        raise InputError(f"{path}: the array is empty. Save the data again.")
    if stack.values.ndim == 2 and format_of(path) in _BARE_FORMATS:
        return without_headings(path, stack.values, headings)
    if headings not in ("auto", "none"):
        raise InputError(f'{path} is no plain table, so headings = "{headings}" does not apply. Remove it.')
    return stack


def _read_array(path: Path, name: str | None) -> Stack:
    kind = format_of(path)
    stored = _tiff_series(path) if kind == "TIFF" and name is None else None
    stored = load(path, name, as_matrix=True) if stored is None else stored
    if isinstance(stored, NpyFile):
        stored = stored.rows(0, stored.shape[0]) if stored.shape else np.empty(0)
    elif hasattr(stored, "toarray"):
        checks.check_size(path, stored.shape)
        stored = stored.toarray()
    stack = Stack(np.asarray(stored))
    with checks.reporting_damage(path, str(kind)):
        if kind == "NetCDF":
            _label_as_netcdf(stack, path, name)
        elif kind == "FITS" or (kind == "TIFF" and checks.is_volume(stack.values.shape)):
            axes = read_metadata(path, name, stack.values.shape, stack.values.dtype).axes
            stack.coordinates = {
                number: {"values": axis.values.tolist(), "long_name": axis.name}
                | ({"units": axis.unit} if axis.unit else {})
                for number, axis in enumerate(axes)
                if axis is not None
            }
    return stack


def _tiff_series(path: Path) -> np.ndarray | None:
    """The pages, in the shape that they were saved with. None leaves the file to the reader of images."""
    import tifffile

    with checks.reporting_damage(path, "TIFF"), tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        if len(tiff.series) > 1 or series.shape == series.keyframe.shape:
            return None
        checks.check_size(path, series.shape)
        try:
            return series.asarray()
        except (ValueError, ImportError, NotImplementedError) as error:
            if "imagecodecs" not in str(error):
                raise
            return None


def _label_as_netcdf(stack: Stack, path: Path, name: str | None) -> None:
    with open_for_reading(path) as dataset:
        dimensions = pick_variable(path, dataset, name).get_dims()
        # The library invents such names for a plain HDF5 file.
        if not any(each.name.startswith("phony_dim_") for each in dimensions):
            stack.names = tuple(each.name for each in dimensions)
        for number, dimension in enumerate(dimensions):
            variable = dimension.group().variables.get(dimension.name)
            if variable is not None and (values := _labels(variable[...], len(dimension))):
                kept = {key: str(variable.getncattr(key)) for key in _KEPT_ATTRIBUTES if key in variable.ncattrs()}
                stack.coordinates[number] = {"values": values, **kept}


def _labels(values: Any, length: int) -> list[Any]:
    """A coordinate's numbers or texts; none if it is anything else, or has gaps."""
    is_whole = values.shape == (length,) and not np.ma.is_masked(values)
    labels = values.tolist() if is_whole else []
    return labels if all(isinstance(label, int | float | str) for label in labels) else []
