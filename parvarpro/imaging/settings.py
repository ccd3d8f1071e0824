"""The keys that describe a blur."""

import os
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from parvarpro.imaging.psf.base import DEFAULT_SUPPORT
from parvarpro.imaging.psf.families import PSFS
from parvarpro.keys import Table, as_word, choice, integer, key, listed, names_function
from parvarpro.notices import Notice, unused

# Pixels, beyond which a kernel or a margin alone would fill a node's memory.
_LONGEST_REACH = 4096


def as_psf(value: Any, words: Collection[str] = PSFS) -> Any:
    """A word, a function or its name, a file's name, or an array as nested tuples, which a study can store."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if isinstance(value, str):
        return value if names_function(value) or ("." in value and "\0" not in value) else as_word(value, words)
    if callable(value):
        return value
    array = np.asarray(value)
    is_real = array.dtype.kind in "biuf" and not np.ma.is_masked(value)
    if not (is_real and array.size and array.ndim in (1, 2, 3) and np.isfinite(array).all()):
        raise ValueError("not a kernel")
    return _nested(array.astype(float))


def _nested(array: np.ndarray) -> tuple[Any, ...]:
    return tuple(array.tolist() if array.ndim == 1 else map(_nested, array))


def _as_names(value: Any) -> tuple[str, ...]:
    names = tuple(value if isinstance(value, list | tuple) else [value])
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise ValueError("not names")
    return names


def is_function(psf: Any) -> bool:
    return callable(psf) or names_function(psf)


def is_file(psf: Any) -> bool:
    """Whether the value of `psf` names the file of a measured kernel."""
    return isinstance(psf, str) and "." in psf and not names_function(psf)


class PsfSettings(Table):
    """The keys that `BlurModel` and `deblur` share."""

    psf: Any = key(
        "gaussian",
        as_psf,
        f'one of {listed(PSFS)}; a function f(offsets, y), which a study names as "file.py:name"; or a measured '
        "kernel, as a vector, table or stack of finite numbers or as the name of its file",
        meaning="The point-spread function.",
    )
    psf_radius: int = integer(
        DEFAULT_SUPPORT,
        1,
        _LONGEST_REACH,
        meaning='The support, in pixels, of "moffat" and of a function. By default, the latter grows.',
    )
    psf_names: tuple[str, ...] | None = key(
        None, _as_names, "a list of different names", meaning="Labels for the parameters of a function."
    )

    def unused_in_psf(self) -> Iterator[Notice]:
        if is_function(self.psf):
            return
        if self.given("psf_radius") and not (self.psf in PSFS and PSFS[self.psf].uses_support):
            yield unused("psf_radius", "on this PSF, whose support follows from its shape")
        if self.given("psf_names"):
            yield unused("psf_names", "unless psf is a function")


class BlurSettings(PsfSettings):
    """The keywords of `BlurModel`, which are also keys of `[problem]`."""

    normalization: str = choice(
        "unit-sum", "unit-sum", "first-row", meaning="What sums to one: the kernel, or its centre and one side."
    )
    boundary: str = choice(
        "reflect", "reflect", "zero", "periodic", "unknown", meaning="What lies beyond the edges of the data."
    )
    margin: int = integer(16, 1, _LONGEST_REACH, meaning='Under "unknown", the pixels solved for beyond each edge.')
    operator: str = choice("auto", "auto", "sparse", "matrix-free", meaning="Whether A is assembled.")

    def unused_in_blur(self) -> Iterator[Notice]:
        yield from self.unused_in_psf()
        if self.given("margin") and self.boundary != "unknown":
            yield unused("margin", 'unless boundary = "unknown"')
