"""FITS images and table columns, through Astropy, with world coordinates as in Greisen and Calabretta (2002)."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.formats.arrays import Array, Arrays
from parvarpro.files.metadata import Axis, Metadata

EXTENSIONS = (".fits", ".fit", ".fts")
_SATURATION_KEYS = ("SATURATE", "SATLEVEL", "SATURATN")
_CELESTIAL = ("RA--", "DEC-", "GLON", "GLAT", "ELON", "ELAT", "HPLN", "HPLT")
#: By the start of a unit's name, which is also spelled out, as in "degrees".
_ARCSECONDS = {"deg": 3600.0, "arcm": 60.0, "arcs": 1.0, "mas": 1e-3, "milliarcs": 1e-3, "rad": 648000 / math.pi}


def astropy_fits(path: Path) -> Any:
    """Astropy's module, which is optional."""
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(f"{path}: FITS needs Astropy. Install it: pip install 'parvarpro[fits]'") from None
    return fits


@contextmanager
def open_fits(path: Path, name: str | None) -> Iterator[Arrays]:
    """The primary image is the default. A column is `extension.column`, or its name alone."""
    # Astropy would scale 16-bit images in single precision, and overlook BLANK in unsigned ones.
    with path.open("rb") as file, astropy_fits(path).open(file, memmap=False, do_not_scale_image_data=True) as units:
        arrays, uses = {}, Counter(unit.name for unit in units)
        for number, unit in enumerate(units):
            key = unit.name if unit.name and uses[unit.name] == 1 else f"{unit.name or 'HDU'}{number}"
            if unit.is_image and unit.shape:
                arrays[key] = Array(unit.shape, partial(_image, unit), partial(_describe, units, unit), rank=number > 0)
            for column in getattr(unit, "columns", ()):
                if "A" not in column.format:
                    load, describe = partial(_column, path, unit, column), partial(_describe, units, unit, column)
                    shape = (unit.header["NAXIS2"], *column.dtype.shape)
                    arrays[f"{key}.{column.name}"] = Array(shape, load, describe, rank=1, alias=column.name)
        yield arrays


def _image(unit: Any) -> np.ndarray:
    """BZERO + BSCALE × the stored values, with NaN for BLANK."""
    scale, zero, blank = unit.header.get("BSCALE", 1), unit.header.get("BZERO", 0), unit.header.get("BLANK")
    stored = np.asarray(unit.data)
    values = stored if (scale, zero) == (1, 0) else checks.as_double(stored) * scale + zero
    if stored.dtype.kind == "i" and scale == 1 and zero == -np.iinfo(stored.dtype).min:
        # This is how FITS stores unsigned integers. Adding the offset flips the sign bit.
        unsigned = np.dtype(f"u{stored.itemsize}")
        values = stored.astype(unsigned) ^ unsigned.type(zero)
    return _with_nan(values, stored == blank) if blank is not None and stored.dtype.kind in "iu" else values


def _column(path: Path, unit: Any, column: Any) -> np.ndarray:
    """With NaN for TNULL, and for a blank field of an ASCII table. Astropy gives 0 for those."""
    checks.check_size(path, (unit.header["NAXIS2"], unit.header["NAXIS1"] // 8))  # the whole table is loaded
    values, stored = np.array(unit.data[column.name]), unit.data.view(np.ndarray)[column.name]
    if stored.dtype.kind == "S":
        null = b"" if column.null is None else str(column.null).strip().encode()
        return _with_nan(values, np.isin(np.char.strip(stored), [b"", null]))
    return _with_nan(values, stored == column.null) if isinstance(column.null, int) else values


def _with_nan(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Integers keep their type unless a value is missing."""
    return np.where(missing, np.nan, values) if missing.any() else values


def _describe(units: Any, unit: Any, column: Any = None) -> Metadata:
    """An extension's header comes with the primary one, where the facts of the observation are."""
    header = unit.header.copy()
    native = {"header": header, "primary": None if unit is units[0] else units[0].header.copy()}
    if column is not None:
        return Metadata(name=column.name, unit=column.unit or "", native=native)
    levels = (each.get(key) for each in (header, units[0].header) for key in _SATURATION_KEYS)
    saturation = next((float(level) for level in levels if type(level) in (int, float) and level > 0), None)
    if saturation is None and header["BITPIX"] > 0:
        top = 255 if header["BITPIX"] == 8 else 2 ** (header["BITPIX"] - 1) - 1
        saturation = float(header.get("BZERO", 0) + top * header.get("BSCALE", 1))
    axes: list[Axis | None] = [None] * len(unit.shape)
    for place, length in enumerate(unit.shape):
        # Cards that cannot be understood cost their axis, and not the header. FITS counts its axes from the last.
        with suppress(ArithmeticError, StopIteration, TypeError, ValueError):
            axes[place] = _axis(header, len(axes) - place, length)
    native["shape"] = unit.shape
    return Metadata(axes=tuple(axes), unit=str(header.get("BUNIT", "")), saturation=saturation, native=native)


def _axis(header: Any, number: int, length: int) -> Axis | None:
    """On the sky, the offset from the reference pixel along the image's own axis, which may be rotated."""
    kind, unit = (str(header.get(f"{key}{number}", "")).strip() for key in ("CTYPE", "CUNIT"))
    pixels = np.arange(1, length + 1) - float(header.get(f"CRPIX{number}", 0.0))
    if kind.startswith(_CELESTIAL):
        sky = [n for n in range(1, header["NAXIS"] + 1) if str(header.get(f"CTYPE{n}", "")).startswith(_CELESTIAL)]
        arcseconds = next(size for start, size in _ARCSECONDS.items() if (unit.lower() or "deg").startswith(start))
        step = math.hypot(*(_slope(header, world, number) for world in sky)) * arcseconds
        return Axis(f"offset{number}", pixels * step, "arcsec") if step else None
    step, start, algorithm = _slope(header, number, number), float(header.get(f"CRVAL{number}", 0.0)), kind[4:]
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
    return float(header.get(f"CDELT{world}", rotation in header)) * float(header.get(rotation, world == pixel))
