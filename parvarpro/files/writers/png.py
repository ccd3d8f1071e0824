"""PNG, with the input's display curve."""

import io
import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.metadata import Metadata

_GAMMA_SCALE = 100_000
#: Where an ICC profile names its colour space.
_SPACE = slice(16, 20)


def write_png(file: BinaryIO, path: Path, array: np.ndarray, like: np.dtype | None, metadata: Metadata) -> str | None:
    """Writes grey or RGB pixels, and returns a note if values were clipped or rescaled."""
    import png  # Pillow cannot write 16-bit colour

    if not np.isfinite(array).all():
        raise InputError(f"{path}: PNG cannot hold the NaN or infinite values in this image. Use .tif or .npy.")
    pixels, note = _quantize(array, like)
    height, width = pixels.shape[:2]
    writer = png.Writer(width, height, greyscale=pixels.ndim == 2, bitdepth=np.iinfo(pixels.dtype).bits)
    big_endian, plain = pixels.astype(pixels.dtype.newbyteorder(">")), io.BytesIO()
    writer.write_packed(plain, (row.tobytes() for row in big_endian))
    first, *others = png.Reader(bytes=plain.getvalue()).chunks()
    png.write_chunks(file, [first, *_chunks(metadata, pixels.ndim == 2).items(), *others])
    return note and f"{path}: {note} Use .npy to keep the values."


def _chunks(metadata: Metadata, is_grey: bool) -> dict[bytes, bytes]:
    """Those of the input, and its display curve in PNG's terms."""
    chunks, profile = dict(metadata.native.get("chunks", {})), metadata.native.get("profile")
    if profile and profile[_SPACE] == (b"GRAY" if is_grey else b"RGB "):
        chunks.pop(b"sRGB", None)
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(profile)
    elif isinstance(metadata.gamma, str):
        chunks.setdefault(b"sRGB", b"\0")
    elif metadata.gamma:
        chunks[b"gAMA"] = struct.pack(">I", round(_GAMMA_SCALE / metadata.gamma))
    return chunks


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
