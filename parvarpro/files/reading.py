"""From `file:name` to checked float64 arrays, whatever the format."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.formats import load
from parvarpro.files.numpy_files import NpyFile

if TYPE_CHECKING:
    from scipy.sparse import csr_array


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


class ArraySource:
    """A signal or image in a file, to be read by rows.

    `shape` is that of `read_array`'s result, and `dtype` is the type in which the file stores the values.
    """

    def __init__(self, label: str, stored: np.ndarray | NpyFile, may_be_complex: bool = False) -> None:
        _check_numbers(label, stored, may_be_complex)
        self.shape = _signal_or_image_shape(label, stored.shape)
        self.dtype: np.dtype = stored.dtype.newbyteorder("=")
        self._label = label
        self._stored = stored.reshape(self.shape)

    def rows(self, start: int, stop: int) -> np.ndarray:
        """The slice `start:stop` along the first axis, as a new array of finite float64 values."""
        return _finite_rows(self._label, self._stored, start, stop)

    def rows_with_gaps(self, start: int, stop: int) -> np.ndarray:
        """The same slice, with NaN for whatever is missing or infinite."""
        values = _float_rows(self._stored, start, stop)
        values[np.isinf(values)] = np.nan
        return values


def open_array(source: str | os.PathLike, *, may_be_complex: bool = False) -> ArraySource:
    """Open what `read_array` reads. Of a .npy file only the rows asked for are ever loaded."""
    path, name = split_source(source)
    stored = load(path, name, as_matrix=False)
    if _is_sparse(stored):
        checks.check_size(path, stored.shape)
        stored = stored.toarray()
    return ArraySource(os.fspath(source), stored, may_be_complex)


def read_array(source: str | os.PathLike) -> np.ndarray:
    """Read a signal, an image or a volume from a file.

    Parameters
    ----------
    source : str or path
        A .npy, .npz, .mat, NetCDF, Matrix Market, PNG, JPEG, TIFF, FITS or text file. "file.mat:name" picks one array
        of several, and "file.csv:name" a column. A text table of one row is a signal, one of at most two columns gives
        its last column, unless that is evidently the axis or the errors, and a wider one is taken whole.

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
        If the first of two columns is taken, or if the last may be the axis.

    See Also
    --------
    read_data : Reads a table with its axis, errors and missing values.
    read_matrix : Reads an operator from the same formats.

    Examples
    --------
    >>> b = read_array("scan.csv:counts")
    >>> image = read_array("blurred.png")
    """
    array = open_array(source, may_be_complex=True)
    return array.rows(0, array.shape[0])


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
    label = os.fspath(source)
    stored = load(*split_source(source), as_matrix=True)
    _check_numbers(label, stored, may_be_complex=True)
    if len(stored.shape) > 2:
        raise InputError(f"{label}: has shape {checks.describe_shape(stored.shape)}. Save the operator as a 2-D array.")
    shape = (*stored.shape, 1, 1)[:2]
    if _is_sparse(stored):
        return _finite_csr(label, stored.reshape(shape))
    return _finite_rows(label, stored.reshape(shape), 0, shape[0])


def _is_sparse(stored: Any) -> bool:
    """Asks without SciPy, which spares dense files its import."""
    return hasattr(stored, "tocsr")


def _check_numbers(label: str, stored: Any, may_be_complex: bool) -> None:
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


def _float_rows(stored: np.ndarray | NpyFile, start: int, stop: int) -> np.ndarray:
    """A slice of the first axis as a new float64 array."""
    start, stop, _ = slice(start, stop).indices(stored.shape[0])
    block = stored.rows(start, max(start, stop)) if isinstance(stored, NpyFile) else stored[start:stop]
    with np.errstate(over="ignore", invalid="ignore"):  # the callers deal with what is not finite
        return np.ascontiguousarray(checks.as_double(block, copy=not isinstance(stored, NpyFile)))


def _finite_rows(label: str, stored: np.ndarray | NpyFile, start: int, stop: int) -> np.ndarray:
    """The same, once it is known to be finite."""
    values = _float_rows(stored, start, stop)
    checks.check_finite(label, values, slice(start, stop).indices(stored.shape[0])[0])
    return values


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
