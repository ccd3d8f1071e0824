"""TIFF, through tifffile: upright, calibrated as ImageJ says, with the pixel size of OME, ImageJ or the plain tags."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.formats import pictures
from parvarpro.files.formats.arrays import UNNAMED, Array, Arrays
from parvarpro.files.formats.curves import curve_of_profile
from parvarpro.files.metadata import Axis, Metadata

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
#: The name of all pages together, with their axes in the order in which they were saved.
AS_SAVED = "all"
# Where tifffile logs this, it goes on with zeros or with fewer pages. Its other remarks concern vendors' tags.
_DAMAGE = re.compile(
    r"missing|corrupted (file|tag list)|invalid (page offset|offset to|circular|TiffData)|failed to reshape|"
    r"series (raised|expected|failed|contains|cannot)|incomplete|segments, got|no pages|ignoring predictor"
)
_MICROMETRES = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}  # in each ResolutionUnit
#: Dots an inch that programs write when they know no size.
_NOMINAL_RESOLUTIONS = (1, 72, 96)
_PROFILE_TAG = 34675

Sizes = dict[str, tuple[float | None, str]]  # the step and its unit, by the axis's letter


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile logs damage, and does not raise. Its log is read here, however the program has set up its own."""
    handler, messages = logging.Handler(), list[str]()
    handler.emit = lambda record: messages.append(record.getMessage())  # type: ignore[method-assign]
    logger, silenced = logging.getLogger("tifffile"), logging.root.manager.disable
    before = logger.level, logger.handlers, logger.propagate, logger.disabled
    logger.level, logger.handlers, logger.propagate, logger.disabled = logging.WARNING, [handler], False, False
    logging.disable(logging.NOTSET)
    try:
        yield
    except InputError:
        if not any(map(_DAMAGE.search, messages)):
            raise
    finally:
        logger.level, logger.handlers, logger.propagate, logger.disabled = before
        logging.disable(silenced)
    for message in filter(_DAMAGE.search, messages):
        raise OSError(re.sub(r"^<.*?> ", "", message))


@contextmanager
def open_tiff(path: Path, name: str | None) -> Iterator[Arrays]:
    """The image or volume, and its pages and channels by number. Thumbnails do not count."""
    import tifffile

    with _refusing_damage(), tifffile.TiffFile(path) as tiff:
        series, every = tiff.series[0], (page.aspage() for page in tiff.pages)
        pages = {f"page{number}": page for number, page in enumerate(every, 1) if not page.is_reduced}
        arrays = {key: _array(path, tiff, page, page.axes, page.shape, page.asarray, 2) for key, page in pages.items()}
        first, axes, shape = series.keyframe, series.axes, series.shape
        load: Callable[[], np.ndarray] = series.asarray
        if len(tiff.series) > 1 and len(pages) > len(series):
            # Pages that were saved one by one are a series each. Several OME images are different scenes.
            if tiff.is_ome or any((page.shape, page.dtype) != (first.shape, first.dtype) for page in pages.values()):
                yield arrays
                return
            axes, shape = f"Z{first.axes}", (len(pages), *first.shape)
            load = partial(_stacked, pages.values())
        whole = _array(path, tiff, first, axes, shape, load, 3)
        yield arrays | _whole_and_channels(whole, axes.replace("S", "") + "S" * ("S" in axes))


def _stacked(pages: Any) -> np.ndarray:
    return np.array([page.asarray() for page in pages])


def _whole_and_channels(whole: Array, axes: str) -> dict[str, Array]:
    """Up to four channels of an image are its colours. Other channels have to be picked."""
    shape, colours = whole.shape, next((axes.index(letter) for letter in "CS" if letter in axes), None)
    frame = tuple(length for place, length in enumerate(shape) if place != colours and length > 1)

    def part(change: Callable[[Any], Any], shape: checks.Shape, rank: int) -> Array:
        def describe() -> Metadata:
            found = vars(whole.describe())
            return Metadata(**found | {"axes": found["axes"][:colours] + found["axes"][(colours or 0) + 1 :]})

        return Array(shape, lambda: change(np.moveaxis(whole.load(), colours or 0, -1)), describe, rank)

    arrays = {AS_SAVED: whole}
    if colours is None or colours == len(axes) - 1:
        # tifffile spreads a colour array over many pages unless it is told that the array is RGB.
        is_colour = len(shape) == 3 and shape[-1] <= checks.MAX_CHANNELS
        if len(frame) <= 2 or is_colour or (colours is None and checks.is_volume(frame)):
            arrays[UNNAMED] = whole._replace(rank=0)
    elif len(frame) == 2 and shape[colours] <= checks.MAX_CHANNELS:
        arrays[UNNAMED] = part(np.asarray, shape, 0)
    for number in range(shape[colours]) if colours is not None and len(frame) in (2, 3) else ():
        arrays[f"channel{number + 1}"] = part(partial(np.take, indices=number, axis=-1), shape, 1)._replace(shape=frame)
    return arrays


def _array(path: Path, tiff: Any, page: Any, axes: str, shape: checks.Shape, read: Callable, rank: int) -> Array:
    """Of one page, or of several that are like it. The samples of a pixel become the last axis."""
    order = sorted(range(len(axes)), key=lambda place: axes[place] == "S")
    letters = "".join(axes[place] for place in order)

    def load() -> np.ndarray:
        checks.check_size(path, shape)
        pixels = _intensities(path, tiff, page, read().reshape(shape).transpose(order))
        return pictures.upright(pixels, page.tags.valueof("Orientation"), max(letters.find("Y"), 0))

    shape_by_letter = tuple(shape[place] for place in order)
    return Array(shape_by_letter, load, partial(_describe, tiff, page, letters, shape_by_letter), rank)


def _intensities(path: Path, tiff: Any, page: Any, pixels: np.ndarray) -> np.ndarray:
    model = page.photometric.name
    if model not in ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE") and (model, page.compression.name) != (
        "YCBCR",
        "JPEG",
    ):
        raise pictures.colour_model_error(path, model)
    # ImageJ's palettes are display tables: the indices are the measurement.
    if model == "PALETTE" and page.colormap is not None and not tiff.is_imagej:
        palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        pixels = pictures.grey_if_colourless(palette.astype(np.uint8)[pixels])
    if page.extrasamples and page.extrasamples[-1]:  # 0 is a further channel, and not alpha
        pixels = pictures.without_alpha(path, pixels, 1 if pixels.dtype.kind == "f" else 2**page.bitspersample - 1)
    return _calibrated(tiff, pixels) if pixels.dtype.kind == "u" else pixels


def _calibrated(tiff: Any, values: Any) -> Any:
    """By ImageJ's function `cf`, of which 0 to 3 are the polynomials of degree 1 to 4. It stores signed pixels so."""
    record = tiff.imagej_metadata or {}
    if "cf" not in record or "c0" not in record:
        return values
    if record["cf"] not in range(4):
        path = tiff.filehandle.path
        raise InputError(f"{path}: ImageJ's calibration number {record['cf']} is not applied here. Save it as 32-bit.")
    return np.polynomial.polynomial.polyval(values, [float(record[f"c{k}"]) for k in range(record["cf"] + 2)])


def _describe(tiff: Any, page: Any, letters: str, shape: checks.Shape) -> Metadata:
    sizes, bits, record = _plain_sizes(page), page.bitspersample, tiff.imagej_metadata or {}
    if tiff.is_ome:
        pixels = next(e for e in ElementTree.fromstring(str(tiff.ome_metadata)).iter() if e.tag.endswith("Pixels"))
        sizes, bits = sizes | _ome_sizes(pixels.attrib), int(pixels.get("SignificantBits", bits))
    elif tiff.is_imagej:
        sizes |= _imagej_sizes(page, record)
    axes: list[Axis | None] = []
    for letter, length in zip(letters.replace("I", "Z").replace("Q", "Z"), shape, strict=True):
        step, unit = sizes.get(letter, (None, ""))
        axes.append(Axis(letter.lower(), np.arange(length) * step, unit) if step and 0 < step < np.inf else None)
    if page.tags.valueof("Orientation") in pictures.TRANSPOSED:
        rows = letters.index("Y")
        swapped = zip("yx", axes[rows : rows + 2][::-1], strict=True)
        axes[rows : rows + 2] = [axis and Axis(name, axis.values, axis.unit) for name, axis in swapped]
    top = None
    if page.dtype.kind in "iu" and page.photometric.name != "PALETTE":
        top = (
            2.0 ** (bits - 1) - 1
            if page.dtype.kind == "i"
            else float(_calibrated(tiff, np.array([0, 2.0**bits - 1])).max())
        )
    profile = page.tags.valueof(_PROFILE_TAG)
    native = {"profile": profile, "is_ome": tiff.is_ome, "is_calibrated": tiff.is_ome or tiff.is_imagej}
    native["resolution"] = (page.resolution, page.resolutionunit)
    return Metadata(
        axes=tuple(axes),
        unit=str(record.get("vunit", "")).replace("Gray Value", ""),
        gamma=curve_of_profile(profile) if profile else None,
        white=1.0 if page.dtype.kind == "f" else top or 255.0,
        saturation=top,
        native=native,
    )


def _plain_sizes(page: Any) -> Sizes:
    unit = int(page.resolutionunit)
    if unit not in _MICROMETRES or (unit == 2 and round(page.resolution[0]) in _NOMINAL_RESOLUTIONS):
        return {}
    return {key: (_MICROMETRES[unit] / dots, "µm") for key, dots in zip("XY", page.resolution, strict=True) if dots}


def _ome_sizes(pixels: dict[str, str]) -> Sizes:
    keys = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
    units = {letter: pixels.get(f"{key}Unit", "s" if letter == "T" else "µm") for letter, key in keys.items()}
    return {letter: (float(pixels[key]), units[letter]) for letter, key in keys.items() if key in pixels}


def _imagej_sizes(page: Any, record: dict[str, Any]) -> Sizes:
    """ImageJ keeps the unit in its description, and leaves out a spacing of 1."""
    sizes: Sizes = {"T": (record.get("finterval"), str(record.get("tunit", "s")))}
    if record.get("unit", "pixel") not in ("pixel", "pixels", ""):
        steps = {key: 1 / dots for key, dots in zip("XY", page.resolution, strict=True) if dots}
        for letter, step in (steps | {"Z": abs(record.get("spacing", 1.0))}).items():
            unit = str(record.get(f"{letter.lower()}unit", record["unit"]))
            unit = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), unit)
            sizes[letter] = step, "µm" if unit.lower() in ("um", "micron", "microns", "μm") else unit
    return sizes


def parts_of(path: Path) -> set[Path]:
    """The files over which OME or Micro-Manager have spread the pages."""
    import tifffile

    with _refusing_damage(), tifffile.TiffFile(path) as tiff:
        return {Path(page.parent.filehandle.path).resolve() for series in tiff.series for page in series if page}
