"""One reader for each format but text tables. A file's first bytes choose it, since extensions are often wrong."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.formats import fits, hdf5, matlab, matrix_market, netcdf, nifti, numpy_files, pictures, tiff
from parvarpro.files.formats.arrays import Array, Arrays, pick
from parvarpro.files.metadata import Metadata

_HEAD_BYTES = 1024


class Format(NamedTuple):
    """`open` takes the path, and the name that will be asked for."""

    title: str
    open: Callable[[Path, str | None], AbstractContextManager[Arrays]]
    signatures: tuple[bytes, ...]
    extensions: tuple[str, ...]
    #: What it calls its arrays.
    noun: str = "variable"
    #: Whether its arrays have nowhere to keep labels but in their first row and column.
    is_bare: bool = False
    #: The other files that hold some of its values.
    parts: Callable[[Path], set[Path]] = lambda path: set()


NPY = Format("a .npy file", numpy_files.open_npy, (b"\x93NUMPY",), (".npy",), is_bare=True)
NPZ = Format("a .npz file", numpy_files.open_npz, (b"PK\x03\x04", b"PK\x05\x06"), (".npz",), "array", is_bare=True)
MAT = Format("a .mat file", matlab.open_mat, (), (), is_bare=True, parts=hdf5.parts_of)
NETCDF = Format(
    "NetCDF", netcdf.open_netcdf, (b"CDF\x01", b"CDF\x02", b"CDF\x05"), (".nc", ".nc4"), parts=hdf5.parts_of
)
HDF5 = Format("HDF5", hdf5.open_hdf5, (hdf5.SIGNATURE,), (".h5", ".hdf5", ".nxs"), "dataset", parts=hdf5.parts_of)
PNG = Format("PNG", pictures.open_png, (b"\x89PNG",), (".png",))
JPEG = Format("JPEG", pictures.open_jpeg, (b"\xff\xd8\xff",), (".jpg", ".jpeg"))
TIFF = Format("TIFF", tiff.open_tiff, tiff.SIGNATURES, (".tif", ".tiff"), "page or channel", parts=tiff.parts_of)
FITS = Format("FITS", fits.open_fits, (b"SIMPLE  =",), fits.EXTENSIONS, "image or column")
NIFTI = Format("NIfTI", nifti.open_nifti, (), (".nii", ".nii.gz"))
MATRIX_MARKET = Format("Matrix Market", matrix_market.open_matrix_market, (), (".mtx",), is_bare=True)
_FORMATS = (NPY, NPZ, NETCDF, HDF5, PNG, JPEG, TIFF, FITS, MATRIX_MARKET)

# Signatures, extensions and the message for each format that is not read.
_REFUSED = (
    ((b"\xd0\xcf\x11\xe0",), (".xlsx", ".xlsm", ".xls", ".ods"), "is a spreadsheet. Save the sheet as CSV."),
    ((b"\x1f\x8b", b"\xfd7zXZ"), (".zip", ".bz2"), "is compressed. Unpack it first."),
    (
        (b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95"),
        (".pkl", ".pickle"),
        "is a pickle, and loading one can run code. Save the array with numpy.save.",
    ),
    # Read as a table, its variables would run together.
    ((b"# Created by Octave",), (), "is in Octave's text format. Save it with 'save -v7'."),
)


def format_of(path: Path) -> Format | None:
    """None for a text table."""
    head, name = checks.read_bytes(path, _HEAD_BYTES), path.name.lower()
    if not head:
        raise InputError(f"{path}: the file is empty. Export or copy it again.")
    if name.endswith(NIFTI.extensions):
        return NIFTI
    for signatures, extensions, message in _REFUSED:
        if head.startswith(signatures) or name.endswith(extensions):
            raise InputError(f"{path}: {message}")
    # A .mat file without a zero byte is a text table, from `save -ascii`.
    if b"\0" in head and (name.endswith(".mat") or head.startswith(b"MATLAB ")):
        return MAT
    if b"%matrixmarket" in head.replace(b"\0", b"")[:20].lower():
        return MATRIX_MARKET
    found = [each for each in _FORMATS if head.startswith(each.signatures)]
    found += [each for each in _FORMATS if name.endswith(each.extensions)]
    with checks.reporting_damage(path, "NetCDF or HDF5"):
        return NETCDF if found[:1] == [HDF5] and hdf5.is_netcdf(path) else next(iter(found), None)


def parts_of(path: Path) -> set[Path]:
    """The other files that hold some of this one's values. None for a file that cannot be read as data."""
    try:
        kind = format_of(path)
        with checks.reporting_damage(path, "data"):
            return kind.parts(path) - {path.resolve()} if kind else set()
    except InputError:
        return set()


class Stored(NamedTuple):
    """An array as its file holds it: dense, sparse, or still in the file as an `NpyFile` or `OnDisk`."""

    values: Any
    metadata: Metadata


@contextmanager
def opened(path: Path, kind: Format, name: str | None) -> Iterator[Arrays]:
    """Within the block, whatever the format's library raises becomes an InputError."""
    with checks.reporting_damage(path, kind.title), kind.open(path, name) as arrays:
        yield arrays


def load(path: Path, kind: Format, name: str | None, default: str | None = None) -> Stored:
    """The array of that name. Without one, that called `default` if there is one, or else the file's only array."""
    with opened(path, kind, name) as arrays:
        return loaded(path, arrays[pick(path, name or (default if default in arrays else None), arrays, kind.noun)])


def loaded(path: Path, array: Array) -> Stored:
    """Integers saturate at the end of their range, unless the file says otherwise."""
    if array.is_limited:
        checks.check_size(path, array.shape)
    values = array.load()
    try:
        metadata = array.describe()
    except Exception as error:
        metadata = Metadata(fault=f"{type(error).__name__}: {error}")
    if metadata.saturation is None and values.dtype.kind in "iu":
        metadata = dataclasses.replace(metadata, saturation=float(np.iinfo(values.dtype).max))
    return Stored(values, metadata)
