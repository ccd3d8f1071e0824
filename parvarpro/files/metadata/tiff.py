"""A TIFF's pixel size, as OME, ImageJ or the plain tags give it, and its display curve and range."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from parvarpro.files.checks import Shape, is_volume
from parvarpro.files.metadata.curves import curve_of_profile
from parvarpro.files.metadata.records import Metadata, even_axis

Sizes = dict[str, tuple[float | None, str]]  # the step and its unit, by the axis's name

_MICROMETRES = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}  # in each ResolutionUnit
#: Dots an inch that programs write when they know no size.
_NOMINAL_RESOLUTIONS = (1, 72, 96)
_TRANSPOSED = (5, 6, 7, 8)
_PROFILE_TAG = 34675


def describe_tiff(path: Path, name: str | None, shape: Shape) -> Metadata:
    """The axes are z, y and x."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        page: Any = tiff.pages.first
        sizes, bits = _plain_sizes(page), page.bitspersample
        if tiff.is_ome:
            pixels = next(e for e in ElementTree.fromstring(str(tiff.ome_metadata)).iter() if e.tag.endswith("Pixels"))
            sizes, bits = sizes | _ome_sizes(pixels.attrib), int(pixels.get("SignificantBits", bits))
        elif tiff.is_imagej:
            sizes |= _imagej_sizes(page, tiff.imagej_metadata or {})
        if page.tags.valueof("Orientation") in _TRANSPOSED and not is_volume(shape):
            sizes = {{"x": "y", "y": "x"}.get(key, key): size for key, size in sizes.items()}
        names = ["t" if "T" in tiff.series[0].axes else "z"] * is_volume(shape) + ["y", "x"] * (len(shape) > 1)
        axes = tuple(even_axis(key, n, *sizes.get(key, (None, ""))) for key, n in zip(names, shape, strict=False))
        top = None
        if page.dtype.kind in "iu" and page.photometric.name != "PALETTE":
            top = 2.0 ** (bits - (page.dtype.kind == "i")) - 1
        profile = page.tags.valueof(_PROFILE_TAG)
        native = {"profile": profile, "is_ome": tiff.is_ome, "is_calibrated": tiff.is_ome or tiff.is_imagej}
        native["resolution"] = (page.resolution, page.resolutionunit)
        gamma = curve_of_profile(profile) if profile else None
        white = 1.0 if page.dtype.kind == "f" else top or 255.0
        return Metadata(axes=axes, gamma=gamma, white=white, saturation=top, native=native)


def _plain_sizes(page: Any) -> Sizes:
    unit = int(page.resolutionunit)
    if unit not in _MICROMETRES or (unit == 2 and round(page.resolution[0]) in _NOMINAL_RESOLUTIONS):
        return {}
    return {key: (_MICROMETRES[unit] / dots, "µm") for key, dots in zip("xy", page.resolution, strict=True) if dots}


def _ome_sizes(pixels: dict[str, str]) -> Sizes:
    keys = {"x": "PhysicalSizeX", "y": "PhysicalSizeY", "z": "PhysicalSizeZ", "t": "TimeIncrement"}
    return {
        name: (float(pixels[key]), pixels.get(f"{key}Unit", "s" if name == "t" else "µm"))
        for name, key in keys.items()
        if key in pixels
    }


def _imagej_sizes(page: Any, record: dict[str, Any]) -> Sizes:
    """ImageJ keeps the unit in its description, and leaves out a spacing of 1."""
    sizes: Sizes = {"t": (record.get("finterval"), str(record.get("tunit", "s")))}
    if record.get("unit", "pixel") in ("pixel", "pixels", ""):
        return sizes
    steps = {"z": abs(record.get("spacing", 1.0))} | {
        key: 1 / dots for key, dots in zip("xy", page.resolution, strict=True) if dots
    }
    return sizes | {key: (step, _plain_unit(record.get(f"{key}unit", record["unit"]))) for key, step in steps.items()}


def _plain_unit(unit: Any) -> str:
    text = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), str(unit))
    return "µm" if text.lower() in ("um", "micron", "microns", "μm") else text
