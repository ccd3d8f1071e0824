"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is unpickled."""

from __future__ import annotations

import math
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks

_GIB = 2**30
#: No number takes more bytes. A wider item, such as a text, counts as several against the limit on size.
_WIDEST_NUMBER = 16


@dataclass(frozen=True)
class NpyFile:
    """The array in a .npy file, left on disk."""

    path: Path
    shape: checks.Shape
    dtype: np.dtype
    fortran_order: bool
    offset: int

    def reshape(self, shape: checks.Shape) -> NpyFile:
        """Add or drop axes of length one, which moves no value in either storage order."""
        return replace(self, shape=shape)

    def rows(self, start: int, stop: int) -> np.ndarray:
        # Plain reads, not a memory map: in Fortran order a map would bring in nearly every page of the file.
        shape = (stop - start, *self.shape[1:])
        self._check_memory(shape)
        row_length = math.prod(shape[1:])
        block = np.empty(shape, self.dtype, order="F" if self.fortran_order else "C")
        if self.fortran_order and shape[0] < self.shape[0]:
            runs = block.T.reshape(row_length, shape[0])
            first = start
        else:
            runs = block.reshape(1, block.size, order="A")
            first = start * row_length
        with checks.reporting_damage(self.path, "a .npy file"), self.path.open("rb") as file:
            for number, run in enumerate(runs):
                file.seek(self.offset + (first + number * self.shape[0]) * self.dtype.itemsize)
                if file.readinto(run.view(np.uint8).data) != run.nbytes:
                    raise EOFError("it has shrunk since it was opened")
        return block

    def _check_memory(self, shape: checks.Shape) -> None:
        if math.prod(shape) <= checks.MAX_VALUES:
            return
        import psutil

        needed, memory = checks.VALUE_BYTES * math.prod(shape), psutil.virtual_memory().total
        if needed > memory / 2:
            raise InputError(
                f"{self.path}: {checks.describe_shape(shape)} values are too many: they take {needed / _GIB:.1f} GiB, "
                f"and the limit is half of the {memory / _GIB:.1f} GiB of memory. Crop the data or use more nodes."
            )


def load_npy(path: Path, name: str | None) -> NpyFile:
    """Reads the header only, and checks that the file is as long as it says."""
    checks.refuse_name(path, name)
    with path.open("rb") as file:
        shape, fortran_order, dtype = _read_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(f"{path}: holds pickled Python objects, which are never loaded. Save a plain numeric array.")
    if min(shape, default=0) < 0 or path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise EOFError(f"it does not hold the {checks.describe_shape(shape)} values that its header promises")
    return NpyFile(path.absolute(), shape, dtype, fortran_order, offset)


def load_npz(path: Path, name: str | None) -> Any:
    """The named array, or the sparse matrix that `scipy.sparse.save_npz` wrote."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _read_header(file)
        if name is None and {"format", "shape", "data"} <= headers.keys():
            for shape, _, dtype in headers.values():
                checks.check_size(path, (math.prod(shape) * math.ceil(dtype.itemsize / _WIDEST_NUMBER),))
            return _load_sparse(path)
        shapes = {key: shape for key, (shape, _, dtype) in headers.items() if dtype.kind in "biufc"}
        key = checks.pick(path, name, shapes, "array")
        checks.check_size(path, shapes[key])
        with archive.open(f"{key}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def _read_header(file: IO[bytes]) -> tuple[checks.Shape, bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _load_sparse(path: Path) -> Any:
    """Imports SciPy only for a file that needs it."""
    from scipy.sparse import load_npz

    return checks.sound_sparse(path, load_npz(path))
