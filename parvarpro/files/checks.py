"""Checks and messages that all formats share."""

import math
import resource
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError

MAX_VALUES = 2**27  # 1 GiB as float64
#: A longer last axis is taken for a stack of frames, not for colour.
MAX_CHANNELS = 4
#: Levels of groups, lists or tables: far more than any real input has, and far fewer than exhaust Python's stack.
MOST_NESTING = 32
#: The names that a message lists.
_MOST_LISTED = 20
#: A library's message may quote a whole header.
_MOST_QUOTED = 200
#: What programs call the two fields of a complex number.
_PART_NAMES = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))
_GIB, _DOUBLE = 2**30, 8

Shape = tuple[int, ...]


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The first `count` bytes of a regular file, or all of them."""
    try:
        # Opening a pipe would wait for ever.
        if stat.S_ISREG(path.stat().st_mode):
            with path.open("rb") as file:
                return file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be read ({reason}). Check the path and its permissions.") from error
    raise InputError(f"{path}: is {'a folder' if path.is_dir() else 'not a regular file'}. Name a file.")


@contextmanager
def reporting_damage(path: Path, format_name: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into an InputError."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except MemoryError:
        raise InputError(f"{path}: does not fit in the memory that this process may use. Crop the data.") from None
    except RecursionError:
        raise too_deep(str(path)) from None
    except Exception as error:
        reason = _excerpt(str(error)) or type(error).__name__
        raise InputError(
            f"{path}: cannot be read as {format_name} ({reason}). "
            "It may be damaged or cut short: copy or save it again."
        ) from error


def too_deep(where: str) -> InputError:
    """The message for every way of passing MOST_NESTING."""
    return InputError(
        f"{where}: lists, tables or groups are nested more than {MOST_NESTING} deep. Remove the surplus brackets, "
        "dots or groups."
    )


def _excerpt(text: str) -> str:
    """The start of a library's text, which may be of any length."""
    return text if len(text) <= _MOST_QUOTED else f"{text[:_MOST_QUOTED]}…"


def describe_shape(shape: Shape) -> str:
    """As in "4×5"."""
    return "×".join(map(str, shape)) or "1"


def is_volume(shape: Shape) -> bool:
    """Whether an array is a stack of slices: it has three axes, none so short that it may hold colours."""
    return len(shape) == 3 and min(shape) > MAX_CHANNELS


def check_size(path: Path, shape: Shape) -> None:
    """Call this before loading: a small file can announce a huge array."""
    if math.prod(shape) > MAX_VALUES:
        raise InputError(
            f"{path}: {describe_shape(shape)} values are too many: the limit for this format is {MAX_VALUES:,}. "
            "Crop the data, or save them as .npy, NetCDF or HDF5, which are read in parts."
        )


def check_memory(path: Path, shape: Shape) -> None:
    """The limit for the rows that are read at once, in a format that is read by rows."""
    if math.prod(shape) <= MAX_VALUES:
        return
    import psutil

    limits = (psutil.virtual_memory().total, resource.getrlimit(resource.RLIMIT_AS)[0])
    needed, memory = _DOUBLE * math.prod(shape), min(limit for limit in limits if limit > 0)
    if needed > memory / 2:
        raise InputError(
            f"{path}: {describe_shape(shape)} values are too many: they take {needed / _GIB:.1f} GiB, "
            f"and the limit is half of the {memory / _GIB:.1f} GiB of memory that this process may use. "
            "Crop the data or use more nodes."
        )


def is_complex(dtype: np.dtype) -> bool:
    """HDF5 and NetCDF store a complex number as a record of two real ones."""
    names = tuple(name.casefold() for name in dtype.names or ())
    return dtype.kind == "c" or (names in _PART_NAMES and dtype[0].kind in "iuf" and dtype[1].kind in "iuf")


def as_double(values: Any) -> Any:
    """A dense or sparse array as float64, or as complex128."""
    if values.dtype.names:
        real, imaginary = (values[name].astype(np.float64) for name in values.dtype.names)
        return np.stack([real, imaginary], axis=-1).copy().view(np.complex128)[..., 0]
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)


def check_real(label: str, dtype: np.dtype) -> None:
    """Refuses complex values, and whatever is not a number."""
    if is_complex(dtype):
        raise InputError(
            f"{label}: holds complex values, which only a MatrixModel takes, from read_array. "
            "For any other use, save the real part or the magnitude."
        )
    if dtype.kind not in "biuf":
        raise InputError(
            f"{label}: holds values of type {_excerpt(str(dtype))}, not numbers. Save a plain numeric array."
        )


def not_finite(label: str, value: float, index: Sequence[int], is_wide: bool = False) -> InputError:
    """The message for a NaN or an infinity, with its place. The last axis `is_wide` if it cannot be colours."""
    axes: Sequence[str] = ("sample",) if len(index) == 1 else ("row", "column", "channel")
    if len(index) == 3 and is_wide:
        axes = ("slice", "row", "column")
    place = ", ".join(f"{axis} {position + 1}" for axis, position in zip(axes, index, strict=False))
    return InputError(
        f"{label}: {'NaN (a missing value)' if np.isnan(value) else 'an infinite value'} at {place} "
        f"(counted from 1; index {[int(position) for position in index]}). Replace it with a number, or crop the data."
    )


def check_finite(label: str, values: np.ndarray, first_row: int = 0) -> None:
    """`values` are the rows of an array from `first_row` on."""
    finite = np.isfinite(values)
    if not finite.all():
        index = tuple(map(int, np.unravel_index(finite.argmin(), values.shape)))
        raise not_finite(label, values[index], (index[0] + first_row, *index[1:]), values.shape[-1] > MAX_CHANNELS)


def abridged(items: Sequence[str], most: int = _MOST_LISTED) -> str:
    """The first items, and the number of the others."""
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def sound_sparse(path: Path, matrix: Any) -> Any:
    """The sparse matrix, once its indices are known to be in range: SciPy's compiled code trusts them."""
    check_size(path, (max(matrix.shape),))
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
