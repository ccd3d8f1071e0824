"""FITS images and table columns, through Astropy."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks


def astropy_fits(path: Path) -> Any:
    """Astropy's module, which is optional."""
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(f"{path}: FITS needs Astropy. Install it: pip install 'parvarpro[fits]'") from None
    return fits


@contextmanager
def opened_part(path: Path, name: str | None) -> Iterator[tuple[Any, Any, Any, checks.Shape]]:
    """All units of the file, and the unit, table column and shape of the part that `load_fits` reads."""
    # Astropy would scale 16-bit images in single precision, and overlook BLANK in unsigned ones.
    with path.open("rb") as file, astropy_fits(path).open(file, memmap=False, do_not_scale_image_data=True) as units:
        parts = _list_parts(units)
        if name is None and "PRIMARY" in parts:
            name = "PRIMARY"
        elif name is not None and name.casefold() not in map(str.casefold, parts):
            columns = [key for key in parts if key.casefold().endswith(f".{name.casefold()}")]
            name = columns[0] if len(columns) == 1 else name
        shapes = {key: shape for key, (_, _, shape) in parts.items()}
        yield units, *parts[checks.pick(path, name, shapes, "image or column")]


def load_fits(path: Path, name: str | None) -> np.ndarray:
    """The named image or column; by default the primary image, or else the only array."""
    with opened_part(path, name) as (_, unit, column, shape):
        if column is None:
            checks.check_size(path, shape)
            return _physical_values(unit)
        checks.check_size(path, (shape[0], unit.header["NAXIS1"] // checks.VALUE_BYTES))  # the whole table is loaded
        values = np.array(unit.data[column.name])
        if isinstance(column.null, int):
            return _with_nan(values, values == column.null * (column.bscale or 1) + (column.bzero or 0))
        return values


def _list_parts(units: Any) -> dict[str, tuple[Any, Any, checks.Shape]]:
    """The unit, table column and shape of everything numeric, by name."""
    parts: dict[str, tuple[Any, Any, checks.Shape]] = {}
    uses = Counter(unit.name for unit in units)
    for number, unit in enumerate(units):
        key = unit.name if unit.name and uses[unit.name] == 1 else f"{unit.name or 'HDU'}{number}"
        if unit.is_image and unit.shape:
            parts[key] = (unit, None, unit.shape)
        for column in getattr(unit, "columns", ()):
            if "A" not in column.format:
                parts[f"{key}.{column.name}"] = (unit, column, (unit.header["NAXIS2"], *column.dtype.shape))
    return parts


def _physical_values(unit: Any) -> np.ndarray:
    """BZERO + BSCALE × the stored values, with NaN for BLANK."""
    scale, zero, blank = unit.header.get("BSCALE", 1), unit.header.get("BZERO", 0), unit.header.get("BLANK")
    stored = np.asarray(unit.data)
    values = stored if (scale, zero) == (1, 0) else checks.as_double(stored) * scale + zero
    if stored.dtype.kind == "i" and scale == 1 and zero == -np.iinfo(stored.dtype).min:
        # This is how FITS stores unsigned integers. Adding the offset flips the sign bit.
        unsigned = np.dtype(f"u{stored.itemsize}")
        values = stored.astype(unsigned) ^ unsigned.type(zero)
    return _with_nan(values, stored == blank) if blank is not None and stored.dtype.kind in "iu" else values


def _with_nan(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Integers keep their type unless a value is missing."""
    return np.where(missing, np.nan, values) if missing.any() else values
