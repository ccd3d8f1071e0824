"""From `file:name` to checked float64 arrays, whatever the format."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks, formats
from parvarpro.files.formats import Stored
from parvarpro.files.metadata import Metadata
from parvarpro.files.tables.arrays import load_table

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: In a pass through a file: as a rule, and where its chunks span more rows than that.
_VALUES_A_READ, _MOST_VALUES_A_READ = 1 << 20, 1 << 24


def split_source(source: str | os.PathLike) -> tuple[Path, str | None]:
    """The file and the name in `file.ext:name`. A file whose own name contains the colon wins."""
    text = os.path.expanduser(os.fspath(source))
    if os.path.exists(text):
        return Path(text), None
    splits = [(text[:at], text[at + 1 :]) for at in reversed(range(len(text))) if text[at] == ":"]
    existing = [split for split in splits if os.path.isfile(split[0])]
    # The caller may yet resolve the path against another folder, so a missing file is split too.
    plausible = [(file, name) for file, name in splits if Path(file).suffix[1:].isalnum()]
    file, name = (existing or plausible or [(text, "")])[0]
    return Path(file), name.strip() or None


def load(source: str | os.PathLike, *, as_matrix: bool) -> Stored:
    """The array as its file stores it."""
    path, name = split_source(source)
    if kind := formats.format_of(path):
        return formats.load(path, kind, name)
    return Stored(load_table(path, name, as_matrix=as_matrix), Metadata())


class ArraySource:
    """A signal or image in a file, to be read by rows.

    `shape` is that of `read_array`'s result, and `dtype` is the type in which the file stores the values.
    """

    def __init__(self, label: str, values: Any, metadata: Metadata | None = None, may_be_complex: bool = True) -> None:
        check_numbers(label, values, may_be_complex)
        if hasattr(values, "tocsr"):
            checks.check_size(Path(label), values.shape)
            values = values.toarray()
        self.shape = _signal_or_image_shape(label, values.shape)
        self.dtype: np.dtype = values.dtype.newbyteorder("=")
        self.label, self._stored, metadata = label, values.reshape(self.shape), metadata or Metadata()
        pairs = zip(metadata.axes, values.shape, strict=False)
        kept = [axis for axis, length in pairs if length > 1 or len(values.shape) == len(self.shape)]
        self.metadata = dataclasses.replace(metadata, axes=tuple(axis and axis.as_numbers() for axis in kept))

    def rows(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The slice `start:stop` along the first axis, as finite float64 values."""
        values = _as_doubles(self._stored[start:stop])
        checks.check_finite(self.label, values, start)
        return values

    def rows_with_gaps(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The same slice, with NaN for whatever is missing or infinite."""
        values = _as_doubles(self._stored[start:stop])
        values[np.isinf(values)] = np.nan
        return values

    def blocks(self) -> Iterator[tuple[int, int]]:
        """The starts and stops of reads that cover the array in little memory, and unpack each chunk few times."""
        row = math.prod(self.shape[1:])
        chunk = max(min(getattr(self._stored, "chunk_rows", 1), _MOST_VALUES_A_READ // row), 1)
        step = max(_VALUES_A_READ // (chunk * row), 1) * chunk
        return ((start, min(start + step, self.shape[0])) for start in range(0, self.shape[0], step))


def open_array(source: str | os.PathLike, *, may_be_complex: bool = False) -> ArraySource:
    """Open what `read_array` reads. Of .npy, NetCDF and HDF5 only the rows asked for are ever loaded."""
    return ArraySource(os.fspath(source), *load(source, as_matrix=False), may_be_complex)


def read_array(source: str | os.PathLike) -> np.ndarray:
    """Read a signal, an image or a volume from a file.

    Parameters
    ----------
    source : str or path
        A .npy, .npz, .mat, NetCDF, HDF5, Matrix Market, PNG, JPEG, TIFF, FITS or text file. "file.mat:name" picks one
        array of several, and "file.csv:name" a column. A text table of one row is a signal, one of at most two columns
        gives its last column, unless that is evidently the axis or the errors, and a wider one is taken whole.

    Returns
    -------
    numpy.ndarray
        Finite float64 values of shape (n,), (rows, columns) or (rows, columns, channels), with at most four channels,
        or (slices, rows, columns), with more than four of each. Axes of length one are dropped.
        Integer images keep their stored values, such as 0 to 255. Complex values come as complex128.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or too large, or holds NaN or infinite values. The message
        names the place and the remedy.

    Warns
    -----
    DataWarning
        If the first of two columns is taken, or if the last may be the axis or the errors.

    See Also
    --------
    read_data : Reads a table with its axis, errors and missing values.
    read_matrix : Reads an operator from the same formats.

    Examples
    --------
    >>> b = read_array("scan.csv:counts")
    >>> image = read_array("blurred.png")
    """
    return open_array(source, may_be_complex=True).rows()


def read_matrix(source: str | os.PathLike) -> np.ndarray | csr_array:
    """Read an operator from a file.

    Parameters
    ----------
    source : str or path
        A file in any format of `read_array`, or `file:name` for one array of several. A text table is taken whole,
        and a 1-D array is one column.

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_array
        A 2-D matrix of finite float64 or complex128 values, which is sparse if the file stores it so.
        Repeated entries are summed.

    Raises
    ------
    InputError
        As `read_array` does, and if the array has more than two axes.

    Examples
    --------
    >>> A = read_matrix("model.mat:A")
    """
    label, stored = os.fspath(source), load(source, as_matrix=True).values
    check_numbers(label, stored, may_be_complex=True)
    if len(stored.shape) > 2:
        raise InputError(f"{label}: has shape {checks.describe_shape(stored.shape)}. Save the operator as a 2-D array.")
    stored = stored.reshape((*stored.shape, 1, 1)[:2])
    if hasattr(stored, "tocsr"):
        return _finite_csr(label, stored)
    checks.check_finite(label, values := _as_doubles(stored[:]))
    return values


def check_numbers(label: str, stored: Any, may_be_complex: bool) -> None:
    """Refuses an array that is empty, or not of such numbers."""
    if not (may_be_complex and checks.is_complex(stored.dtype)):
        checks.check_real(label, stored.dtype)
    if math.prod(stored.shape) == 0:
        raise InputError(f"{label}: the array is empty. Save the data again.")


def _signal_or_image_shape(label: str, shape: checks.Shape) -> checks.Shape:
    """The shape without its axes of length one, except in a colour image."""
    long_axes = tuple(length for length in shape if length > 1) or (1,)
    for candidate in (shape, long_axes):
        if len(candidate) == 3 and 1 < candidate[2] <= checks.MAX_CHANNELS:
            return candidate
    if len(long_axes) > 2 and not checks.is_volume(long_axes):
        raise InputError(
            f"{label}: shape {checks.describe_shape(shape)} is neither a signal nor an image, nor a volume of more "
            f"than {checks.MAX_CHANNELS} slices. Save one frame, "
            f"or put the colour channels (at most {checks.MAX_CHANNELS}) on the last axis."
        )
    return long_axes


def _as_doubles(block: np.ndarray) -> np.ndarray:
    """In C order, and never a view of another array."""
    with np.errstate(over="ignore", invalid="ignore"):  # the callers deal with what is not finite
        return np.require(checks.as_double(block), requirements=["C", "O"])


def _finite_csr(label: str, stored: Any) -> csr_array:
    """The matrix in compressed rows of float64, once it is known to be finite."""
    from scipy.sparse import csr_array

    # Cast first: repeated entries are summed, which would wrap around in a small integer type.
    matrix = csr_array(checks.as_double(stored))
    matrix.sum_duplicates()
    if (bad := np.flatnonzero(~np.isfinite(matrix.data))).size:
        row = int(np.searchsorted(matrix.indptr, bad[0], side="right")) - 1
        raise checks.not_finite(label, matrix.data[bad[0]], (row, matrix.indices[bad[0]]))
    return matrix
