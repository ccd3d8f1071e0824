"""One reader for data, truth and operators, and the writer of restored signals and images."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.decoding import read_text

__all__ = [
    "ArraySource",
    "check_writable_format",
    "open_array",
    "read_array",
    "read_matrix",
    "read_text",
    "split_source",
    "write_array",
]


def split_source(source: str | os.PathLike) -> tuple[Path, str | None]:
    file, colon, name = os.fspath(source).rpartition(":")
    return (Path(file), name) if colon and not Path(source).exists() else (Path(source), None)


def _load(source: str | os.PathLike) -> np.ndarray:
    path, _ = split_source(source)
    try:
        return np.load(path, mmap_mode="r") if path.suffix == ".npy" else np.loadtxt(path, ndmin=1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error}).") from error


class ArraySource:
    def __init__(self, stored: np.ndarray) -> None:
        self._stored = stored.reshape(-1) if stored.ndim == 2 and 1 in stored.shape else stored
        self.shape, self.dtype = self._stored.shape, stored.dtype

    def rows(self, start: int, stop: int) -> np.ndarray:
        return np.array(self._stored[start:stop], dtype=np.float64, order="C")


def open_array(source: str | os.PathLike) -> ArraySource:
    return ArraySource(_load(source))


def read_array(source: str | os.PathLike) -> np.ndarray:
    array = open_array(source)
    return array.rows(0, array.shape[0])


def read_matrix(source: str | os.PathLike) -> Any:
    return np.array(_load(source), dtype=np.float64, ndmin=2)


def check_writable_format(path: Path, shape: tuple[int, ...]) -> None:
    if path.suffix != ".npy":
        raise InputError(f"{path}: cannot write this format. Use .npy.")


def write_array(path: Path, array: np.ndarray, *, like: np.dtype | None = None) -> str | None:
    check_writable_format(path, array.shape)
    np.save(path, array)
    return None
