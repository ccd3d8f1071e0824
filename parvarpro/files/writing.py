"""Writing a signal, an image or a volume so that it is read back with its meaning."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.atomic import replacing
from parvarpro.files.formats.fits import EXTENSIONS as FITS_EXTENSIONS
from parvarpro.files.formats.fits import astropy_fits
from parvarpro.files.metadata import Metadata
from parvarpro.files.writers.fits import write_fits
from parvarpro.files.writers.png import write_png
from parvarpro.files.writers.text import write_text
from parvarpro.files.writers.tiff import write_tiff

_TEXT_SEPARATORS = {".csv": ",", ".txt": " "}
_EXTENSIONS = (".npy", *_TEXT_SEPARATORS, ".tif", ".tiff", ".png", *FITS_EXTENSIONS)


def check_writable_format(path: Path, shape: checks.Shape) -> None:
    """Raise InputError unless the format that the extension names can hold an array of this shape."""
    extension = Path(path).suffix.lower()
    if extension not in _EXTENSIONS:
        raise InputError(f"{path}: cannot write this format. End the name in one of {', '.join(_EXTENSIONS)}.")
    if extension == ".npy":
        return
    channels = shape[2] if len(shape) == 3 else 1
    if extension in FITS_EXTENSIONS:
        astropy_fits(path)
        return
    if checks.is_volume(shape):
        if extension in (".tif", ".tiff"):
            return
        reason = "it is a volume. Use .tif, .fits or .npy"
    elif not 1 <= len(shape) <= 3 or 0 in shape or channels > checks.MAX_CHANNELS:
        reason = "it is neither a signal nor an image. Use .npy"
    elif extension not in _TEXT_SEPARATORS and len(shape) == 1:
        reason = "a signal is not an image. Use .csv, .txt or .npy"
    elif extension == ".png" and channels not in (1, 3):
        reason = "PNG holds grey or RGB images. Use .tif or .npy"
    elif extension in _TEXT_SEPARATORS and len(shape) == 3:
        reason = "a table has no colour channels. Use .tif or .npy"
    elif extension in _TEXT_SEPARATORS and shape[1:] == (2,) and shape[0] > 1:
        reason = "a table of two columns would be read back as a signal. Use .tif or .npy"
    else:
        return
    raise InputError(f"{path}: cannot hold an array of shape {checks.describe_shape(shape)}: {reason}.")


def write_array(
    path: Path, array: np.ndarray, *, like: np.dtype | None = None, metadata: Metadata | None = None, history: str = ""
) -> str | None:
    """Write the array whole or not at all, and return a note for the user if values were clipped or rescaled.

    `like` is the type in which the input was stored. A PNG keeps its scale if it is an integer type. Each format
    keeps what it can of the `metadata`, and FITS also the `history`.
    """
    path, array = Path(path), np.asarray(array)
    check_writable_format(path, array.shape)
    try:
        with replacing(path, path.parent) as temporary, temporary.open("wb") as file:
            note = _write(file, path, array, like, metadata or Metadata(), history)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). "
            "Check that the folder exists, is writable and has room."
        ) from error
    extension = path.suffix.lower()
    keeps_axes = extension not in (".npy", ".png") and (array.ndim == 1 or extension not in _TEXT_SEPARATORS)
    if metadata is not None and any(metadata.axes) and not keeps_axes:
        return f"{note or f'{path}:'} This format does not keep the data's axes and units, as .nc and .fits do."
    return note


def _write(
    file: BinaryIO, path: Path, array: np.ndarray, like: np.dtype | None, metadata: Metadata, history: str
) -> str | None:
    """Writes the format that the extension of `path` names, and returns any note for the user."""
    extension = path.suffix.lower()
    if extension == ".npy":
        np.save(file, array, allow_pickle=False)
        return None
    checks.check_real(str(path), array.dtype)
    array = array.astype(np.float64, copy=False)
    if extension in _TEXT_SEPARATORS:
        write_text(file, array, _TEXT_SEPARATORS[extension], metadata)
        return None
    if extension in FITS_EXTENSIONS:
        write_fits(file, path, array, metadata, history)
        return None
    if array.shape[2:] == (1,):
        array = array[..., 0]
    if extension == ".png":
        return write_png(file, path, array, like, metadata)
    write_tiff(file, path, array, metadata)
    return None
