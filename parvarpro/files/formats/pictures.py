"""PNG and JPEG images: upright, with the values that they store. Also what they share with TIFF.

A palette gives its colours, or a grey image if they are all grey. No gamma is undone here.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.formats.arrays import UNNAMED, Array, Arrays
from parvarpro.files.formats.curves import curve_of_exif, curve_of_profile
from parvarpro.files.metadata import Metadata

ORIENTATION_TAG = 274
#: The EXIF orientations that call for each of the three steps that turn an image upright.
TRANSPOSED, _MIRRORED, _UPSIDE_DOWN = (5, 6, 7, 8), (2, 3, 6, 7), (3, 4, 7, 8)
#: Where a PNG file has its bit depth.
_DEPTH_AT = 24
_BYTE_MAX = 255


@contextmanager
def open_png(path: Path, name: str | None) -> Iterator[Arrays]:
    """Pillow reads the header, and libpng the pixels: Pillow and imageio would cut 16-bit colour to 8 bits."""
    import imagecodecs
    from PIL.PngImagePlugin import PngImageFile

    def load() -> np.ndarray:
        pixels = imagecodecs.png_decode(content)
        if pixels.shape[2:] in ((2,), (4,)):
            # Without an alpha channel, one colour may be called transparent. It is a measured value all the same.
            is_keyed = image.mode not in ("P", "LA", "RGBA")
            pixels = pixels[..., :-1] if is_keyed else without_alpha(path, pixels, np.iinfo(pixels.dtype).max)
        # libpng stretches fewer than 8 bits to a byte.
        pixels = grey_if_colourless(pixels) if image.mode == "P" else pixels // max(_BYTE_MAX // white, 1)
        return upright(pixels, _exif(image).get(ORIENTATION_TAG))

    with PngImageFile(path) as image:
        if image.n_frames > 1:
            raise InputError(f"{path}: is an animation of {image.n_frames} frames. Save one frame.")
        content = path.read_bytes()
        white = _BYTE_MAX if image.mode == "P" else 2 ** content[_DEPTH_AT] - 1
        yield _picture(image, load, white)


@contextmanager
def open_jpeg(path: Path, name: str | None) -> Iterator[Arrays]:
    """A grey or RGB image of 8 bits."""
    from PIL.JpegImagePlugin import JpegImageFile

    with JpegImageFile(path) as image:
        if image.mode not in ("L", "RGB"):
            raise colour_model_error(path, image.mode)
        yield _picture(image, lambda: upright(np.asarray(image), _exif(image).get(ORIENTATION_TAG)), _BYTE_MAX)


def _picture(image: Any, load: Any, white: int) -> Arrays:
    return {UNNAMED: Array((image.height, image.width, len(image.getbands())), load, partial(_describe, image, white))}


def _exif(image: Any) -> Any:
    """Pillow's own method for PNG decodes the pixels, in case the tags follow them."""
    from PIL import Image

    return image.getexif() if b"eXIf" in Path(image.filename).read_bytes() else Image.Image.getexif(image)


def _describe(image: Any, white: int) -> Metadata:
    """An ICC profile overrides PNG's chunk sRGB, that overrides gAMA, and that the EXIF tags."""
    profile, gamma = image.info.get("icc_profile"), image.info.get("gamma")
    declared = "srgb" if "srgb" in image.info else gamma and round(1 / gamma, 3)
    curve = (profile and curve_of_profile(profile)) or declared or curve_of_exif(_exif(image))
    native = {"profile": profile, "chromaticity": image.info.get("chromaticity")}
    native["dpi"] = image.info.get("dpi") if image.format == "PNG" else None
    return Metadata(gamma=curve, white=float(white), saturation=float(white), native=native)


def colour_model_error(path: Path, model: str) -> InputError:
    """The message for CMYK and the like, whose values are no intensities."""
    return InputError(f"{path}: has the colour model {model}. Save it as greyscale or RGB.")


def without_alpha(path: Path, pixels: np.ndarray, opaque: float) -> np.ndarray:
    """Drops the last channel, which must be opaque throughout."""
    if (transparent := pixels[..., -1] != opaque).any():
        row, column = np.unravel_index(transparent.argmax(), transparent.shape)[-2:]
        raise InputError(
            f"{path}: the pixel at row {row + 1}, column {column + 1} is transparent, so its value depends on the "
            "background. Save the image without an alpha channel."
        )
    return pixels[..., :-1]


def grey_if_colourless(pixels: np.ndarray) -> np.ndarray:
    """One channel, if all are equal."""
    return pixels[..., 0] if (pixels == pixels[..., :1]).all() else pixels


def upright(pixels: np.ndarray, orientation: int | None, rows: int = 0) -> np.ndarray:
    """The image as a viewer shows it, given its EXIF orientation. `rows` is the axis before that of the columns."""
    if orientation in TRANSPOSED:
        pixels = pixels.swapaxes(rows, rows + 1)
    return np.flip(pixels, (rows,) * (orientation in _UPSIDE_DOWN) + (rows + 1,) * (orientation in _MIRRORED))
