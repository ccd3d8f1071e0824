"""What a file declares beside its numbers: axes, units, a display curve, a level of saturation."""

import dataclasses
from pathlib import Path

import numpy as np

from parvarpro.files.checks import Shape
from parvarpro.files.formats import format_of
from parvarpro.files.metadata.fits import describe_fits
from parvarpro.files.metadata.netcdf import describe_netcdf
from parvarpro.files.metadata.pictures import describe_jpeg, describe_png
from parvarpro.files.metadata.records import Axis, Metadata
from parvarpro.files.metadata.tiff import describe_tiff

__all__ = ["Axis", "Metadata", "read_metadata"]

_DESCRIBERS = {
    "PNG": describe_png,
    "JPEG": describe_jpeg,
    "TIFF": describe_tiff,
    "FITS": describe_fits,
    "NetCDF": describe_netcdf,
}


def read_metadata(path: Path, name: str | None, shape: Shape, dtype: np.dtype) -> Metadata:
    """For the shape and type that `open_array` gave. Integers saturate at the end of their range."""
    describe = _DESCRIBERS.get(format_of(path) or "")
    metadata = Metadata() if describe is None else describe(path, name, shape)
    if metadata.saturation is None and dtype.kind in "iu":
        return dataclasses.replace(metadata, saturation=float(np.iinfo(dtype).max))
    return metadata
