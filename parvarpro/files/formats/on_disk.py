"""An array of NetCDF or HDF5 that is read by rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks

#: Gives a variable or dataset, with its file open for as long as the block lasts.
Opener = Callable[[], AbstractContextManager[Any]]
#: Takes a variable or dataset of an open file, and a selection of its leading axes.
Reader = Callable[[Any, Any], np.ndarray]


@dataclass(frozen=True)
class OnDisk:
    """Each read opens the file again, since an open one would keep its lock and its cache of chunks."""

    path: Path
    format_name: str
    reopen: Opener
    read: Reader
    stored_shape: checks.Shape
    shape: checks.Shape
    #: That of the values that are not missing. Rows with a missing one come as float64.
    dtype: np.dtype
    #: The extent of a chunk along the rows. A chunk is unpacked whole for any of them.
    chunk_rows: int

    def reshape(self, shape: checks.Shape) -> OnDisk:
        """Add or drop axes of length one."""
        return replace(self, shape=shape)

    def __getitem__(self, rows: slice) -> np.ndarray:
        wanted = range(self.shape[0])[rows]
        shape = (len(wanted), *self.shape[1:])
        if not wanted:
            return np.empty(shape, self.dtype)
        checks.check_memory(self.path, shape)
        selection: Any = ...
        if self.shape[0] > 1:
            selection = (slice(None),) * _first_long_axis(self.stored_shape) + (slice(wanted.start, wanted.stop),)
        with checks.reporting_damage(self.path, self.format_name), self.reopen() as node:
            if node.shape != self.stored_shape:
                raise InputError(f"{self.path}: has changed since it was opened. Run again once it is complete.")
            return self.read(node, selection).reshape(shape)


def left_on_disk(
    path: Path, format_name: str, node: Any, reopen: Opener, read: Reader, chunks: Sequence[int] | None
) -> OnDisk | np.ndarray:
    """`reopen` gives `node` again once its file is closed. A single number, real or complex, is read at once."""
    if math.prod(node.shape) <= 2:
        return read(node, ...)
    # Unpacking may change the type and the last axes, which shows without reading a value.
    empty = read(node, slice(0, 0))
    shape, chunk_rows = (node.shape[0], *empty.shape[1:]), chunks[_first_long_axis(node.shape)] if chunks else 1
    return OnDisk(path, format_name, reopen, read, node.shape, shape, empty.dtype, chunk_rows)


def _first_long_axis(shape: checks.Shape) -> int:
    return next(axis for axis, length in enumerate(shape) if length > 1)
