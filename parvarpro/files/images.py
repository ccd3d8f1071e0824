"""PNG, JPEG and TIFF images: upright, with the values that they store."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks

_ORIENTATION_TAG = 274
#: The EXIF orientations that call for each of the three steps that turn an image upright.
_TRANSPOSED, _MIRRORED, _UPSIDE_DOWN = (5, 6, 7, 8), (2, 3, 6, 7), (3, 4, 7, 8)
_CHANNEL = re.compile(r"channel\d+", re.IGNORECASE)
_BYTE_BITS, _WORD_BITS = 8, 16
_BYTE_MAX = 255
#: The types and bit depths above a byte that Pillow decodes exactly, in grey images.
_WIDE_GREY = (("uint16", 16), ("float32", 32))


def load_png(path: Path, name: str | None) -> np.ndarray:
    """One frame, at its stored bit depth."""
    import png
    from PIL.PngImagePlugin import PngImageFile

    checks.refuse_name(path, name)
    with path.open("rb") as file:
        reader = png.Reader(file=file)
        width, height, rows, info = reader.read()
        checks.check_size(path, (height, width, info["planes"]))
        with PngImageFile(path) as image:
            image.verify()  # Pillow skips the checksums when it decodes
        with PngImageFile(path) as image:
            if image.n_frames > 1:
                raise InputError(f"{path}: is an animation of {image.n_frames} frames. Save one frame.")
            if image.mode == "P":
                pixels = _grey_if_colourless(_without_alpha(path, np.asarray(image.convert("RGBA")), _BYTE_MAX))
            else:
                depth = info["bitdepth"]
                dtype = np.uint16 if depth == _WORD_BITS else np.uint8
                # Pillow is much faster, but it cuts 16-bit colour to 8 bits and stretches 2-bit and 4-bit grey.
                exact = depth == _BYTE_BITS or (depth == _WORD_BITS and info["planes"] == 1)
                pixels = np.asarray(image if exact else list(rows)).astype(dtype).reshape(height, width, -1)
                if info["alpha"]:
                    pixels = _without_alpha(path, pixels, 2**depth - 1)
            return _upright(pixels, image.getexif().get(_ORIENTATION_TAG))


def load_jpeg(path: Path, name: str | None) -> np.ndarray:
    """A grey or RGB image of 8 bits."""
    from PIL.JpegImagePlugin import JpegImageFile

    checks.refuse_name(path, name)
    with JpegImageFile(path) as image:
        checks.check_size(path, (image.height, image.width, len(image.getbands())))
        if image.mode not in ("L", "RGB"):
            raise _colour_model_error(path, image.mode)
        return _upright(np.asarray(image), image.getexif().get(_ORIENTATION_TAG))


def load_tiff(path: Path, name: str | None) -> np.ndarray:
    """The only page, a stack, or what a name such as "page2" or "channel2" picks. Thumbnails do not count."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        if name is None and series.kind == "shaped" and len(series) > 1 and series.shape[-1] <= checks.MAX_CHANNELS:
            # tifffile spreads a colour array over many pages unless it is told that the array is RGB.
            checks.check_size(path, series.shape)
            return series.asarray()
        every_page = (page.aspage() for page in tiff.pages)
        pages = {f"page{number}": page for number, page in enumerate(every_page, 1) if not page.is_reduced}
        if (name is None or _CHANNEL.fullmatch(name)) and (stack := _tiff_stack(path, tiff, pages, name)) is not None:
            return stack
        page = pages[checks.pick(path, name, {key: page.shape for key, page in pages.items()}, "page")]
        if len(pages) == 1 and math.prod(series.shape) > math.prod(page.shape):
            raise InputError(f"{path}: is a stack of shape {checks.describe_shape(series.shape)}. Save one frame.")
        checks.check_size(path, page.shape)
        pixels = _tiff_pixels(path, page)
        # ImageJ's palettes are display tables: the indices are the measurement.
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None and not tiff.is_imagej:
            palette = page.colormap.T >> (_BYTE_BITS if page.colormap.max() > _BYTE_MAX else 0)
            pixels = _grey_if_colourless(palette.astype(np.uint8)[pixels])
        if page.extrasamples and page.extrasamples[-1] != tifffile.EXTRASAMPLE.UNSPECIFIED:
            pixels = _without_alpha(path, pixels, 1 if pixels.dtype.kind == "f" else 2**page.bitspersample - 1)
        return _upright(pixels, page.tags.valueof(_ORIENTATION_TAG))


def _tiff_stack(path: Path, tiff: Any, pages: dict[str, Any], name: str | None) -> np.ndarray | None:
    """A volume, or an image whose channels are pages. None if the pages form neither."""
    series, first = tiff.series[0], next(iter(pages.values()))
    if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in pages.values()):
        return None
    # Pages that were saved one by one are a series each. Several OME images are different scenes.
    is_one = len(tiff.series) == 1 or tiff.is_ome
    axes, shape = (series.axes, series.shape) if is_one else (f"Z{first.axes}", (len(pages), *first.shape))
    if shape == first.shape or (len(tiff.series) > 1 and tiff.is_ome):
        return None
    colours = next((axes.index(letter) for letter in "CS" if letter in axes), None)
    frame = tuple(length for place, length in enumerate(shape) if place != colours and length > 1)
    if len(frame) != 2 and not checks.is_volume(frame):
        return None
    if colours is None and (name is not None or len(frame) == 2):
        return None
    checks.check_size(path, shape)
    if first.axes.startswith("S") or len(pages) * math.prod(first.shape) != math.prod(shape) or tiff.is_ome:
        stack = series.asarray()
    else:
        stack = np.array([_tiff_pixels(path, page) for page in pages.values()]).reshape(shape)
    if colours is None:
        return stack
    channels = {f"channel{number}": each for number, each in enumerate(np.moveaxis(stack, colours, 0), 1)}
    if name is None and len(frame) == 2 and len(channels) <= checks.MAX_CHANNELS:
        return np.moveaxis(stack, colours, -1)
    return channels[checks.pick(path, name, dict.fromkeys(channels, frame), "channel")]


def _tiff_pixels(path: Path, page: Any) -> np.ndarray:
    """A page's values, with the channels last."""
    colour_model = page.photometric.name
    decodes_to_rgb = colour_model == "YCBCR" and page.compression.name == "JPEG"
    if colour_model not in ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE") and not decodes_to_rgb:
        raise _colour_model_error(path, colour_model)
    try:
        pixels = page.asarray()
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error):
            raise
        return _tiff_pixels_from_pillow(path, page)
    return np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels


def _tiff_pixels_from_pillow(path: Path, page: Any) -> np.ndarray:
    """Pillow decodes LZW and JPEG, for which tifffile needs a further package. It is exact for some layouts only."""
    from PIL import Image

    bytes_as_stored = page.dtype == np.uint8 and page.bitspersample == _BYTE_BITS
    wide_grey = page.samplesperpixel == 1 and (page.dtype.name, page.bitspersample) in _WIDE_GREY
    # Pillow swaps the bytes of compressed big-endian floats twice, inverts MINISWHITE, and rotates by itself.
    altered = (
        (page.dtype.kind == "f" and page.parent.byteorder == ">")
        or page.photometric.name == "MINISWHITE"
        or page.tags.valueof(_ORIENTATION_TAG, 1) != 1
    )
    if (bytes_as_stored or wide_grey) and not altered:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path) as image,
        ):
            image.seek(page.index)
            if len(image.getbands()) == page.samplesperpixel:
                return np.asarray(image).astype(page.dtype)
    raise InputError(
        f"{path}: this {page.bitspersample}-bit TIFF with compression {page.compression.name} needs a decoder. "
        "Install it (pip install imagecodecs), or save the image uncompressed."
    )


def _colour_model_error(path: Path, model: str) -> InputError:
    """The message for CMYK and the like, whose values are no intensities."""
    return InputError(f"{path}: has the colour model {model}. Save it as greyscale or RGB.")


def _without_alpha(path: Path, pixels: np.ndarray, opaque: int) -> np.ndarray:
    """Drops the last channel, which must be opaque throughout."""
    transparent = pixels[..., -1] != opaque
    if transparent.any():
        row, column = np.unravel_index(transparent.argmax(), transparent.shape)
        raise InputError(
            f"{path}: the pixel at row {row + 1}, column {column + 1} is transparent, so its value depends on the "
            "background. Save the image without an alpha channel."
        )
    return pixels[..., :-1]


def _grey_if_colourless(pixels: np.ndarray) -> np.ndarray:
    """One channel, if all are equal."""
    return pixels[..., 0] if (pixels == pixels[..., :1]).all() else pixels


def _upright(pixels: np.ndarray, orientation: int | None) -> np.ndarray:
    """The image as a viewer shows it, given its EXIF orientation."""
    if orientation in _TRANSPOSED:
        pixels = pixels.swapaxes(0, 1)
    if orientation in _MIRRORED:
        pixels = pixels[:, ::-1]
    if orientation in _UPSIDE_DOWN:
        pixels = pixels[::-1]
    return pixels
