"""PNG, with the input's display curve."""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.metadata import Metadata

#: PNG stores γ and chromaticities in these parts of one.
_SCALE = 100_000
#: The signature and the chunk IHDR, which come first.
_HEADER_BYTES = 33
_INCH = 0.0254
#: Where an ICC profile names its colour space.
_SPACE = slice(16, 20)


def write_png(file: BinaryIO, path: Path, array: np.ndarray, like: np.dtype | None, metadata: Metadata) -> str | None:
    """Writes grey or RGB pixels, and returns a note if values were clipped or rescaled."""
    import imagecodecs  # Pillow cannot write 16-bit colour

    if not np.isfinite(array).all():
        raise InputError(f"{path}: PNG cannot hold the NaN or infinite values in this image. Use .tif or .npy.")
    pixels, note = _quantize(array, like)
    encoded = imagecodecs.png_encode(np.ascontiguousarray(pixels))
    file.write(encoded[:_HEADER_BYTES])
    for kind, content in _chunks(metadata, pixels.ndim == 2).items():
        file.write(struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content)))
    file.write(encoded[_HEADER_BYTES:])
    return note and f"{path}: {note} Use .npy to keep the values."


def _chunks(metadata: Metadata, is_grey: bool) -> dict[bytes, bytes]:
    """The input's colours, pixel size and display curve, in PNG's terms."""
    chunks, (profile, colours, dots) = {}, map(metadata.native.get, ("profile", "chromaticity", "dpi"))
    if colours:
        chunks[b"cHRM"] = struct.pack(">8I", *(round(_SCALE * each) for each in colours))
    if dots:
        chunks[b"pHYs"] = struct.pack(">IIB", *(round(each / _INCH) for each in dots), 1)
    if profile and profile[_SPACE] == (b"GRAY" if is_grey else b"RGB "):
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(profile)
    elif isinstance(metadata.gamma, str):
        chunks[b"sRGB"] = b"\0"
    elif metadata.gamma:
        chunks[b"gAMA"] = struct.pack(">I", round(_SCALE / metadata.gamma))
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
