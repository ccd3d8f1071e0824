"""Which format a file has. Its first bytes decide, since extensions are often wrong."""

from pathlib import Path
from typing import Any

from parvarpro.errors import InputError
from parvarpro.files.checks import HEAD_BYTES, read_bytes, reporting_damage
from parvarpro.files.fits import load_fits
from parvarpro.files.images import load_jpeg, load_png, load_tiff
from parvarpro.files.matlab import load_mat, load_mat_hdf5
from parvarpro.files.matrix_market import load_matrix_market
from parvarpro.files.nesting import check_groups
from parvarpro.files.netcdf import load_netcdf
from parvarpro.files.numpy_files import load_npy, load_npz
from parvarpro.files.text.table import load_table

_HDF5 = b"\x89HDF\r\n\x1a\n"
#: Version 7.3 puts this much text before the HDF5 signature.
_MATLAB_HEADER_BYTES = 512
#: "%%MatrixMarket" lies within these, even in UTF-32 with a byte-order mark.
_BANNER_BYTES = 80

# Name, signatures, extensions and reader of each binary format.
_BINARY_FORMATS = (
    ("a .npy file", (b"\x93NUMPY",), (".npy",), load_npy),
    ("a .npz file", (b"PK\x03\x04", b"PK\x05\x06"), (".npz",), load_npz),
    ("NetCDF", (b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5), (".nc", ".nc4"), load_netcdf),
    ("PNG", (b"\x89PNG",), (".png",), load_png),
    ("JPEG", (b"\xff\xd8\xff",), (".jpg", ".jpeg"), load_jpeg),
    ("TIFF", (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), (".tif", ".tiff"), load_tiff),
    ("FITS", (b"SIMPLE  =",), (".fits", ".fit", ".fts"), load_fits),
)

# Signatures, extensions and the message for each format that is not read.
_REFUSED_FORMATS = (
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


def load(path: Path, name: str | None, *, as_matrix: bool) -> Any:
    """The array as the file stores it: dense, sparse or an `NpyFile`."""
    head, extension = read_bytes(path, HEAD_BYTES), path.suffix.lower()
    if not head:
        raise InputError(f"{path}: the file is empty. Export or copy it again.")
    for refused_signatures, refused_extensions, message in _REFUSED_FORMATS:
        if head.startswith(refused_signatures) or extension in refused_extensions:
            raise InputError(f"{path}: {message}")
    if binary_format := _binary_format(head, extension):
        format_name, reader = binary_format
        with reporting_damage(path, format_name):
            if reader is load_netcdf and not head.startswith(b"CDF"):  # classic files have no groups
                check_groups(path)
            return reader(path, name)
    if _is_matrix_market(head, extension):
        return load_matrix_market(path, name)
    return load_table(path, name, as_matrix=as_matrix)


def format_of(path: Path) -> str | None:
    """The name of a binary format; None for text."""
    found = _binary_format(read_bytes(path, HEAD_BYTES), path.suffix.lower())
    return found[0] if found else None


def is_table(path: Path) -> bool:
    """Whether `load` would read the file as a text table."""
    head, extension = read_bytes(path, HEAD_BYTES), path.suffix.lower()
    is_refused = any(head.startswith(signatures) or extension in ends for signatures, ends, _ in _REFUSED_FORMATS)
    return bool(head) and not (is_refused or _binary_format(head, extension) or _is_matrix_market(head, extension))


def _is_matrix_market(head: bytes, extension: str) -> bool:
    """By its banner, in any encoding."""
    return b"%matrixmarket" in head[:_BANNER_BYTES].replace(b"\0", b"").lower() or extension == ".mtx"


def _binary_format(head: bytes, extension: str) -> tuple[str, Any] | None:
    """The format's name and its reader, or None for text."""
    # A .mat file without a zero byte is a text table, from `save -ascii`.
    if b"\0" in head and (extension == ".mat" or head.startswith(b"MATLAB ")):
        is_hdf5 = head.startswith(_HDF5) or head.startswith(_HDF5, _MATLAB_HEADER_BYTES)
        return "a .mat file", load_mat_hdf5 if is_hdf5 else load_mat
    by_signature = [(name, reader) for name, signatures, _, reader in _BINARY_FORMATS if head.startswith(signatures)]
    by_extension = [(name, reader) for name, _, extensions, reader in _BINARY_FORMATS if extension in extensions]
    return next(iter(by_signature + by_extension), None)
