"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is unpickled."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.formats.arrays import UNNAMED, Array, Arrays

#: In bytes. A wider item, such as a text, counts as several.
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

    def __getitem__(self, rows: slice) -> np.ndarray:
        # Plain reads, not a memory map: in Fortran order a map would bring in nearly every page of the file.
        wanted = range(self.shape[0])[rows]
        shape, row_length = (len(wanted), *self.shape[1:]), math.prod(self.shape[1:])
        checks.check_memory(self.path, shape)
        with checks.reporting_damage(self.path, "a .npy file"), self.path.open("rb") as file:
            block = np.empty(shape, self.dtype, order="F" if self.fortran_order else "C")
            runs, first = block.reshape(1, block.size, order="A"), wanted.start * row_length
            if self.fortran_order and shape[0] < self.shape[0]:
                runs, first = block.T.reshape(row_length, shape[0]), wanted.start
            for number, run in enumerate(runs):
                file.seek(self.offset + (first + number * self.shape[0]) * self.dtype.itemsize)
                if file.readinto(run.view(np.uint8).data) != run.nbytes:
                    raise EOFError("it has shrunk since it was opened")
        return block


@contextmanager
def open_npy(path: Path, name: str | None) -> Iterator[Arrays]:
    """Reads the header only, and checks that the file is as long as it says."""
    with path.open("rb") as file:
        shape, fortran_order, dtype = _read_header(file)
        stored = NpyFile(path.absolute(), shape or (1,), dtype, fortran_order, file.tell())
    if dtype.hasobject:
        raise InputError(f"{path}: holds pickled Python objects, which are never loaded. Save a plain numeric array.")
    if min(stored.shape) < 0 or path.stat().st_size < stored.offset + math.prod(shape) * dtype.itemsize:
        raise EOFError(f"it does not hold the {checks.describe_shape(shape)} values that its header promises")
    yield {UNNAMED: Array(shape, lambda: stored, is_limited=False)}


@contextmanager
def open_npz(path: Path, name: str | None) -> Iterator[Arrays]:
    """Its arrays, or the sparse matrix that `scipy.sparse.save_npz` wrote."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        members = [member for member in archive.zip.namelist() if member.endswith(".npy")]
        headers = {member.removesuffix(".npy"): _read_header(archive.zip.open(member)) for member in members}
        if name is None and {"format", "shape", "data"} <= headers.keys():
            from scipy.sparse import load_npz

            largest = max(
                math.prod(shape) * -(-dtype.itemsize // _WIDEST_NUMBER) for shape, _, dtype in headers.values()
            )
            yield {UNNAMED: Array((largest,), lambda: checks.sound_sparse(path, load_npz(path)))}
        else:
            shapes = {key: shape for key, (shape, _, dtype) in headers.items() if dtype.kind in "biufc"}
            yield {key: Array(shape, partial(archive.__getitem__, key)) for key, shape in shapes.items()}


def _read_header(file: IO[bytes]) -> tuple[checks.Shape, bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)
