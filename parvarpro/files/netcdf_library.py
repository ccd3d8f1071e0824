"""The few things asked of the NetCDF library: opening without fear of locks, text, and blocks of a grid."""

import itertools
import math
import mmap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class DamagedFile(Exception):
    """A NetCDF-4 file that was cut short, or is empty."""


def library() -> Any:
    """netCDF4, on first use. `parvarpro.environment` has turned its locks off, unless it was loaded before."""
    import netCDF4

    return netCDF4


def open_for_reading(path: Path) -> Any:
    """A netCDF4 dataset, even where HDF5 wants a lock that another program holds or the file system cannot give."""
    try:
        return library().Dataset(path.absolute())
    except OSError as error:
        with suppress(OSError, ValueError), path.open("rb") as file:
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return library().Dataset("image", memory=mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        raise error


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file's dataset, or None if it is something else than NetCDF."""
    with path.open("rb") as file:
        start = file.read(len(_HDF5_SIGNATURE))
    if len(start) < len(_HDF5_SIGNATURE) and _HDF5_SIGNATURE.startswith(start):
        raise DamagedFile
    if start != _HDF5_SIGNATURE:
        yield None
        return
    try:
        dataset = open_for_reading(path)
    except OSError:
        raise DamagedFile from None
    with dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        yield dataset


def create_text(dataset: Any, name: str, dimensions: Sequence[str], width: int) -> Any:
    """Text is stored as characters. From variable-length strings xarray remembers a width, and cuts to it on saving."""
    dataset.createDimension(f"{name}_char", max(width, 1))
    variable = dataset.createVariable(name, "S1", (*dimensions, f"{name}_char"), zlib=bool(dimensions), complevel=1)
    variable.set_auto_chartostring(False)
    variable.setncattr("_Encoding", "utf-8")
    return variable


def encoded(text: str) -> bytes:
    """UTF-8 without NUL, which would end the text."""
    return text.replace("\0", "\\0").encode("utf-8", "backslashreplace")


def characters(texts: Any, width: int) -> np.ndarray:
    """Bytes as single characters along a new last axis."""
    array = np.ascontiguousarray(texts, dtype=f"S{max(width, 1)}")
    return array.view("S1").reshape(*array.shape, max(width, 1))


def texts(characters: np.ndarray) -> np.ndarray:
    """Bytes, with the last axis joined."""
    characters = np.ascontiguousarray(characters)
    return characters.view(f"S{characters.shape[-1]}")[..., 0]


def blocks(shape: Sequence[int], most: int) -> Iterator[tuple[tuple[slice, ...], int, int]]:
    """Cuts a grid into boxes of at most `most` points, consecutive in C order: slices, first point, and count."""
    if not shape:
        yield (), 0, 1
        return
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= max(most, 1))
    inner = math.prod(shape[axis + 1 :])
    step, first = max(most // inner, 1), 0
    for outer in itertools.product(*map(range, shape[:axis])):
        for start in range(0, shape[axis], step):
            stop = min(start + step, shape[axis])
            box = (*(slice(i, i + 1) for i in outer), slice(start, stop), *(slice(0, n) for n in shape[axis + 1 :]))
            yield box, first, (stop - start) * inner
            first += (stop - start) * inner


def put(variable: Any, box: tuple[slice, ...], values: np.ndarray) -> None:
    """Writes a block whose first axis runs over the points of `box`."""
    if values.size:
        inner = tuple(slice(0, length) for length in values.shape[1:])
        variable[(*box, *inner) or ...] = values.reshape(
            tuple(part.stop - part.start for part in box) + values.shape[1:]
        )


def get(variable: Any, box: tuple[slice, ...]) -> np.ndarray:
    """The inverse of `put`."""
    count = math.prod(part.stop - part.start for part in box)
    return np.asarray(variable[(*box, ...)]).reshape(count, *variable.shape[len(box) :])
