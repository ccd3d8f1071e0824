"""The display curve and the range of PNG and JPEG images."""

from itertools import takewhile
from pathlib import Path
from typing import Any

from parvarpro.files.checks import Shape
from parvarpro.files.metadata.curves import curve_of_exif, curve_of_profile
from parvarpro.files.metadata.records import Metadata

#: The chunks on colour and pixel size, which stay true of a restoration.
_KEPT_CHUNKS = (b"gAMA", b"sRGB", b"cHRM", b"pHYs")
_BYTE_MAX = 255.0


def describe_png(path: Path, name: str | None, shape: Shape) -> Metadata:
    """A profile overrides the chunk sRGB, and that overrides gAMA."""
    import png
    from PIL.PngImagePlugin import PngImageFile

    with path.open("rb") as file:
        chunks = dict(takewhile(lambda chunk: chunk[0] != b"IDAT", png.Reader(file=file).chunks()))
    with PngImageFile(path) as image:
        white = _BYTE_MAX if image.mode == "P" else 2.0 ** chunks[b"IHDR"][8] - 1
        declared = None
        if b"sRGB" in chunks:
            declared = "srgb"
        elif image.info.get("gamma"):
            declared = round(1 / image.info["gamma"], 3)
        return _described(image, white, declared, {key: chunks[key] for key in _KEPT_CHUNKS if key in chunks})


def describe_jpeg(path: Path, name: str | None, shape: Shape) -> Metadata:
    """A profile overrides the EXIF tags."""
    from PIL.JpegImagePlugin import JpegImageFile

    with JpegImageFile(path) as image:
        return _described(image, _BYTE_MAX, None, {})


def _described(image: Any, white: float, declared: float | str | None, chunks: dict[bytes, bytes]) -> Metadata:
    profile = image.info.get("icc_profile")
    gamma = (profile and curve_of_profile(profile)) or declared or curve_of_exif(image.getexif())
    return Metadata(gamma=gamma, white=white, saturation=white, native={"profile": profile, "chunks": chunks})
