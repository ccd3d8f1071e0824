"""A FITS header, and the axes that its world coordinates describe (Greisen and Calabretta, 2002)."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.files.checks import Shape
from parvarpro.files.fits import opened_part
from parvarpro.files.metadata.records import Axis, Metadata

_SATURATION_KEYS = ("SATURATE", "SATLEVEL", "SATURATN")
_CELESTIAL = ("RA--", "DEC-", "GLON", "GLAT", "ELON", "ELAT", "HPLN", "HPLT")
_ARCSECONDS = {"deg": 3600.0, "degree": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3, "rad": 648000 / math.pi}


def describe_fits(path: Path, name: str | None, shape: Shape) -> Metadata:
    """An extension's header comes with the primary one, where the facts of the observation are."""
    with opened_part(path, name) as (units, unit, column, stored):
        header = unit.header.copy()
        native = {"header": header, "primary": None if unit is units[0] else units[0].header.copy(), "shape": stored}
        if column is not None:
            return Metadata(name=column.name, unit=column.unit or "", native=native)
        # FITS counts its axes from the last.
        kept = [(len(stored) - place, n) for place, n in enumerate(stored) if n > 1 or len(stored) == len(shape)]
        levels = (each.get(key) for each in (header, units[0].header) for key in _SATURATION_KEYS)
        saturation = next((float(level) for level in levels if type(level) in (int, float) and level > 0), None)
        if saturation is None and header["BITPIX"] > 0:
            top = 255 if header["BITPIX"] == 8 else 2 ** (header["BITPIX"] - 1) - 1
            saturation = float(header.get("BZERO", 0) + top * header.get("BSCALE", 1))
        axes = tuple(_axis(header, number, length) for number, length in kept)
        return Metadata(axes=axes, unit=str(header.get("BUNIT", "")), saturation=saturation, native=native)


def _axis(header: Any, number: int, length: int) -> Axis | None:
    """On the sky, the offset from the reference pixel along the image's own axis, which may be rotated."""
    kind, unit = (str(header.get(f"{key}{number}", "")).strip() for key in ("CTYPE", "CUNIT"))
    pixels = np.arange(1, length + 1) - header.get(f"CRPIX{number}", 0.0)
    if kind.startswith(_CELESTIAL):
        sky = [n for n in range(1, header["NAXIS"] + 1) if str(header.get(f"CTYPE{n}", "")).startswith(_CELESTIAL)]
        step = math.hypot(*(_slope(header, world, number) for world in sky)) * _ARCSECONDS[unit.lower() or "deg"]
        return Axis(f"offset{number}", pixels * step, "arcsec") if step else None
    step, start, algorithm = _slope(header, number, number), header.get(f"CRVAL{number}", 0.0), kind[4:]
    if not step or kind.upper() in ("PIXEL", "MULTISPE") or (algorithm.startswith("-") and algorithm != "-LOG"):
        return None
    values = start * np.exp(step * pixels / start) if algorithm == "-LOG" else start + step * pixels
    if header.get("DC-FLAG") == 1 and number == 1:  # IRAF's mark for the logarithm of the wavelength
        values = 10**values
    name = kind.split("-")[0].lower()
    return Axis(name if name not in ("", "linear") else f"axis{number}", values, unit)


def _slope(header: Any, world: int, pixel: int) -> float:
    """The change of one world coordinate from one pixel to the next; 0 if the header gives none."""
    if f"CD{pixel}_{pixel}" in header or f"CD{world}_{pixel}" in header:
        return float(header.get(f"CD{world}_{pixel}", 0.0))
    rotation = f"PC{world}_{pixel}"
    return float(header.get(f"CDELT{world}", rotation in header) * header.get(rotation, world == pixel))
