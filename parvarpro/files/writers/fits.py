"""FITS in float64, with the input's header."""

import re
import unicodedata
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from parvarpro.files.formats.fits import astropy_fits
from parvarpro.files.metadata import Axis, Metadata

#: Cards on how the old values were stored, or on those values themselves.
_OUTDATED = re.compile(r"BSCALE|BZERO|BLANK|DATAM(IN|AX)|CHECKSUM|DATASUM|SATURAT[EN]|SATLEVEL|T[A-Z]{3,4}\d+|THEAP")


def write_fits(file: BinaryIO, path: Path, array: np.ndarray, metadata: Metadata, history: str) -> None:
    """An extension stays one, below its primary header. A signal with an axis of its own becomes a table."""
    fits = astropy_fits(path)
    old, primary = (metadata.native.get(key) for key in ("header", "primary"))
    header, axis = _carried(fits, old), metadata.axis(0)
    was_image = old is not None and "TFIELDS" not in old
    if array.ndim == 1 and axis is not None and (not was_image or metadata.native.get("has_own_axis")):
        columns = [(axis.name or "axis", axis.unit, axis.values), (metadata.name or "signal", metadata.unit, array)]
        made = [fits.Column(_ascii(name), "D", _ascii(unit), array=values) for name, unit, values in columns]
        units = [fits.PrimaryHDU(header=_carried(fits, primary)), fits.BinTableHDU.from_columns(made, header)]
    else:
        if old is None:
            _describe_axes(header, metadata.axes, array.ndim)
        elif was_image and np.prod(metadata.native["shape"]) == array.size:
            array = array.reshape(metadata.native["shape"])  # the header also counts the axes of length one
        if metadata.unit:
            header.setdefault("BUNIT", _ascii(metadata.unit))
        units = [fits.PrimaryHDU(array, header)]
        if primary is not None:
            units = [fits.PrimaryHDU(header=_carried(fits, primary)), fits.ImageHDU(array, header)]
    for line in history.splitlines():
        units[-1].header.add_history(_ascii(line))
    fits.HDUList(units).writeto(file, output_verify="silentfix+ignore")


def _carried(fits: Any, old: Any) -> Any:
    """The cards that stay true of a restoration."""
    if old is None:
        return fits.Header()
    header = old.copy(strip=True)
    is_table = "TFIELDS" in old
    for key in set(header):
        if _OUTDATED.fullmatch(key) and (is_table or not key.startswith("T")):
            header.remove(key, remove_all=True)
    return header


def _describe_axes(header: Any, axes: tuple[Axis | None, ...], count: int) -> None:
    """Linear world coordinates. FITS counts its axes from the last."""
    for number, axis in zip(range(count, 0, -1), axes, strict=False):
        if axis is not None and len(axis.values) > 1:
            step = float(axis.values[-1] - axis.values[0]) / (len(axis.values) - 1)
            if np.abs(axis.values - axis.values[0] - step * np.arange(len(axis.values))).max() > abs(step) / 2:
                continue  # the cards would put a sample in another's place
            cards = {"CTYPE": _ascii(axis.name), "CUNIT": _ascii(axis.unit), "CRPIX": 1.0, "CDELT": step}
            header.update({f"{key}{number}": value for key, value in (cards | {"CRVAL": axis.values[0]}).items()})


def _ascii(text: str) -> str:
    """A header holds printable ASCII only."""
    text = text.replace("µ", "u").replace("μ", "u").replace("Å", "Angstrom").replace("⁻", "-")
    return re.sub(r"[^ -~]", "", unicodedata.normalize("NFKD", text))
