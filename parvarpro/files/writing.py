"""Writing a signal or image so that `read_array` reads it back."""

import contextlib
import os
import uuid
from pathlib import Path
from typing import BinaryIO

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks

_TEXT_SEPARATORS = {".csv": ",", ".txt": " "}
_EXTENSIONS = (".npy", *_TEXT_SEPARATORS, ".tif", ".tiff", ".png")


def check_writable_format(path: Path, shape: checks.Shape) -> None:
    """Raise InputError unless the format that the extension names can hold an array of this shape."""
    extension = Path(path).suffix.lower()
    if extension not in _EXTENSIONS:
        raise InputError(f"{path}: cannot write this format. End the name in one of {', '.join(_EXTENSIONS)}.")
    if extension == ".npy":
        return
    channels = shape[2] if len(shape) == 3 else 1
    if not 1 <= len(shape) <= 3 or 0 in shape or channels > checks.MAX_CHANNELS:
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


def write_array(path: Path, array: np.ndarray, *, like: np.dtype | None = None) -> str | None:
    """Write the array whole or not at all, and return a note for the user if values were clipped or rescaled.

    `like` is the type in which the input was stored. A PNG keeps its scale if it is an integer type.
    """
    path, array = Path(path), np.asarray(array)
    check_writable_format(path, array.shape)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            note = _write(file, path, array, like)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). "
            "Check that the folder exists, is writable and has room."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    return note


def _write(file: BinaryIO, path: Path, array: np.ndarray, like: np.dtype | None) -> str | None:
    """Writes the format that the extension of `path` names, and returns any note for the user."""
    extension = path.suffix.lower()
    if extension == ".npy":
        np.save(file, array, allow_pickle=False)
        return None
    checks.check_real(str(path), array.dtype)
    array = array.astype(np.float64, copy=False)
    if extension in _TEXT_SEPARATORS:
        # repr is exact and writes 1.0, not 1, so that no comma can pass for a decimal mark.
        for row in array.reshape(len(array), -1):
            file.write(f"{_TEXT_SEPARATORS[extension].join(map(repr, row.tolist()))}\n".encode())
        return None
    if array.shape[2:] == (1,):
        array = array[..., 0]
    if extension == ".png":
        if not np.isfinite(array).all():
            raise InputError(f"{path}: PNG cannot hold the NaN or infinite values in this image. Use .tif or .npy.")
        pixels, note = _quantize(array, like)
        _write_png(file, pixels)
        return note and f"{path}: {note} Use .npy to keep the values."
    _write_tiff(file, path, array)
    return None


def _write_tiff(file: BinaryIO, path: Path, array: np.ndarray) -> None:
    """Writes float32, the widest type that viewers commonly read."""
    import tifffile

    largest, single = float(np.abs(array[np.isfinite(array)]).max(initial=0)), np.finfo(np.float32)
    if largest > float(single.max) or 0 < largest < float(single.tiny):
        raise InputError(f"{path}: values of size {largest:.3g} are outside the range of a float32 TIFF. Use .npy.")
    photometric = "rgb" if array.shape[2:] == (3,) else "minisblack"
    planarconfig = "contig" if array.ndim == 3 else None
    tifffile.imwrite(file, array.astype(np.float32), photometric=photometric, planarconfig=planarconfig)


def _quantize(array: np.ndarray, like: np.dtype | None) -> tuple[np.ndarray, str | None]:
    """Pixels of 8 or 16 bits, and a note if values were clipped or rescaled."""
    if like is not None and (like := np.dtype(like)).kind in "iu":
        dtype = np.dtype(np.uint8 if like.itemsize == 1 else np.uint16)
        rounded, top = np.rint(array), np.iinfo(dtype.name).max
        outside = np.count_nonzero((rounded < 0) | (rounded > top))
        if not outside:
            return rounded.astype(dtype), None
        # Signed and wider types have valid values that PNG lacks. Those are stretched, not clipped.
        if like.name == dtype.name:
            note = f"{outside:,} of {array.size:,} values ({array.min():.6g} to {array.max():.6g}) were clipped"
            return rounded.clip(0, top).astype(dtype), f"{note} to the range 0 to {top}."
    low, high = array.min(), array.max()
    pixels = np.rint((array - low) / ((high - low) or 1) * np.iinfo(np.uint16).max).astype(np.uint16)
    return pixels, f"the values {low:.9g} to {high:.9g} were rescaled to 0 to {pixels.max()}."


def _write_png(file: BinaryIO, pixels: np.ndarray) -> None:
    """Writes grey or RGB pixels at the depth of their type."""
    import png  # Pillow cannot write 16-bit colour

    height, width = pixels.shape[:2]
    writer = png.Writer(width, height, greyscale=pixels.ndim == 2, bitdepth=np.iinfo(pixels.dtype).bits)
    big_endian = pixels.astype(pixels.dtype.newbyteorder(">"))
    writer.write_packed(file, (row.tobytes() for row in big_endian))
