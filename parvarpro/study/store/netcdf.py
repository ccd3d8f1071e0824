"""Datasets in NetCDF-4, written and read in blocks of a grid.

Every variable is stored in compressed chunks, each with a Fletcher-32 checksum. Padding is not written, so it takes no
room, and reads as the fill value. HDF5 checks neither single numbers nor its index of chunks, so the attribute
`value_sums` has, for each variable, the sum of the bit patterns of its values other than NaN.
"""

import itertools
import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro import heap_seal
from parvarpro.files.formats import hdf5
from parvarpro.files.formats.netcdf import open_dataset

Box = tuple[slice, ...]

SUMS = "value_sums"
#: Bytes that are read or written at a time, and those of a number.
BLOCK_BYTES, DOUBLE = 1 << 25, 8
# A chunk holds about so many values of one case, or else so many of several. Damage costs all the cases in a chunk.
_CHUNK_VALUES, _SHARED_CHUNK_VALUES = 1 << 14, 1 << 12
# Along these axes one case may be far longer than the others.
_CHUNK_ITERATIONS, _CHUNK_CHARACTERS = 32, 128
_CACHE_BYTES = 1 << 22


class DamagedFile(Exception):
    """A NetCDF-4 file that was cut short, is empty, or fails a checksum."""


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file's dataset, or None if it is something else than NetCDF."""
    with path.open("rb") as file:
        start = file.read(len(hdf5.SIGNATURE))
    if start != hdf5.SIGNATURE:
        if hdf5.SIGNATURE.startswith(start) or (path.suffix == ".nc" and not any(start)):
            raise DamagedFile
        yield None
        return
    if heap_seal.is_broken(path):
        raise DamagedFile
    try:
        dataset = open_dataset(path)
    except (OSError, RuntimeError, AttributeError):
        dataset = None
        if not _is_foreign(path):
            raise DamagedFile from None
    if dataset is None:
        yield None
        return
    with dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        yield dataset


def _is_foreign(path: Path) -> bool:
    """Whether it is sound HDF5 of a kind that the NetCDF library does not open."""
    with suppress(OSError, RuntimeError, KeyError), hdf5.open_file(path) as root:
        return "study_layout" not in list(root.attrs)
    return False


class NewDataset:
    """A file that is being written, as a `with` block. `sweep` names the dimensions along which cases differ."""

    def __init__(self, path: Path, sweep: Sequence[str]) -> None:
        import netCDF4

        self.file: Any = netCDF4.Dataset(path, "w")
        self._path, self._sweep, self._sums = path, sweep, Counter[str]()

    def __enter__(self) -> "NewDataset":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        with self.file:
            if kind is None:
                self.file.setncattr(SUMS, json.dumps({name: total % 2**64 for name, total in self._sums.items()}))
        if kind is None:
            heap_seal.seal(self._path)

    def create(self, name: str, dtype: Any, dimensions: Sequence[str], **attributes: str) -> Any:
        """Text is stored as characters: of variable-length strings xarray remembers a width, and cuts to it."""
        dtype = np.dtype(dtype)
        if dtype.kind == "S":
            dimensions = (*dimensions, self.file.createDimension(f"{name}_char", dtype.itemsize).name)
        # These attributes are how xarray itself marks text and booleans.
        stored, marks = {"S": ("S1", {"_Encoding": "utf-8"}), "b": ("i1", {"dtype": "bool"})}.get(
            dtype.kind, (dtype, {})
        )
        options = {"chunksizes": self._chunks(dimensions), "fletcher32": True, "zlib": True, "complevel": 1}
        is_padded = dtype.kind == "f" and (name,) != tuple(dimensions)
        fill = np.nan if is_padded else None if dtype.kind in "Sf" else False
        variable = self.file.createVariable(name, stored, dimensions, fill_value=fill, **options if dimensions else {})
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        variable.setncatts(marks | attributes)
        if dimensions:
            variable.set_var_chunk_cache(_CACHE_BYTES)
        return variable

    def _chunks(self, dimensions: Sequence[str]) -> list[int]:
        lengths = {name: max(len(self.file.dimensions[name]), 1) for name in dimensions}
        outer = [lengths.pop(name) for name in dimensions if name in self._sweep]
        most = {"iteration": _CHUNK_ITERATIONS} | {
            name: _CHUNK_CHARACTERS for name in lengths if name.endswith("_char")
        }
        inner = [min(length, most.get(name, length)) for name, length in lengths.items()]
        while math.prod(inner) > _CHUNK_VALUES:
            inner[inner.index(max(inner))] = -(-max(inner) // 2)
        first_box = next(blocks(outer, _SHARED_CHUNK_VALUES // math.prod(inner)))[0]
        return [part.stop for part in first_box] + inner

    def put(self, name: str, box: Box, values: np.ndarray) -> None:
        """Writes a block whose first axis runs over the points of `box`. Its other axes may end early."""
        if values.dtype.kind == "S":
            width = max(int(np.char.str_len(values).max(initial=0)), 1)
            values = np.ascontiguousarray(values, f"S{width}").view("S1").reshape(*values.shape, width)
        self._sums[name] += bit_sum(values)
        if values.size:
            inner = tuple(slice(0, length) for length in values.shape[1:])
            shape = tuple(part.stop - part.start for part in box) + values.shape[1:]
            self.file[name][(*box, *inner) or ...] = values.reshape(shape)

    def put_whole(self, name: str, values: np.ndarray, dimensions: Sequence[str], **attributes: str) -> None:
        """A new variable with at least one dimension."""
        self.create(name, values.dtype, dimensions, **attributes)
        self.put(name, (slice(0, len(values)),), values)


def bit_sum(values: np.ndarray) -> int:
    """Neither the order of the values nor padding changes it."""
    bits = np.ascontiguousarray(values).view(f"u{values.itemsize}")
    return int(bits.sum(dtype=np.uint64, where=~np.isnan(values) if values.dtype.kind == "f" else True))


def encoded(text: str) -> bytes:
    """UTF-8 without NUL, which would end the text."""
    return text.replace("\0", "\\0").encode("utf-8", "backslashreplace")


def texts(characters: np.ndarray) -> np.ndarray:
    """Bytes, with the last axis joined."""
    characters = np.ascontiguousarray(characters)
    return characters.view(f"S{characters.shape[-1]}")[..., 0]


def blocks(shape: Sequence[int], most: int) -> Iterator[tuple[Box, int, int]]:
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


def read(variable: Any, box: Box, damaged: list[Box] | None = None) -> np.ndarray:
    """`box` may leave out the last axes. Given a list, chunks that fail their checksum are put on it, and read as 0."""
    box = (*box, *(slice(0, length) for length in variable.shape[len(box) :]))
    try:
        return np.asarray(variable[box or ...])
    except RuntimeError:
        if damaged is None or not box:
            raise
    for axis, (part, size) in enumerate(zip(box, variable.chunking(), strict=True)):
        if (first := part.start // size) < (last := (part.stop - 1) // size):
            middle = (first + last + 1) // 2 * size
            halves = (
                (*box[:axis], slice(*ends), *box[axis + 1 :]) for ends in ((part.start, middle), (middle, part.stop))
            )
            return np.concatenate([read(variable, half, damaged) for half in halves], axis)
    damaged.append(box)
    return np.zeros([part.stop - part.start for part in box], variable.dtype)


def get(variable: Any, box: Box, damaged: list[Box] | None = None, length: int | None = None) -> np.ndarray:
    """The inverse of `put`. Of the axis after those of `box`, only the first `length` entries."""
    values = read(variable, box if length is None else (*box, slice(0, length)), damaged)
    return values.reshape(math.prod(values.shape[: len(box)]), *values.shape[len(box) :])
