"""TIFF in float32, the widest type that viewers commonly read, with the input's pixel size."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.checks import is_volume
from parvarpro.files.metadata import Axis, Metadata


def write_tiff(file: BinaryIO, path: Path, array: np.ndarray, metadata: Metadata) -> None:
    """The pixel size goes where the input had it: in OME's record, in the plain tags, or else in ImageJ's record."""
    import tifffile

    largest, single = float(np.abs(array[np.isfinite(array)]).max(initial=0)), np.finfo(np.float32)
    if largest > float(single.max) or 0 < largest < float(single.tiny):
        raise InputError(f"{path}: values of size {largest:.3g} are outside the range of a float32 TIFF. Use .npy.")
    stacked, has_channels = is_volume(array.shape), array.ndim == 3 and not is_volume(array.shape)
    first = metadata.axis(0)
    letters = ("T" if first is not None and first.name == "t" else "Z") * stacked + "YX"
    axes = {letter: axis for letter, axis in zip(letters, metadata.axes, strict=False) if axis is not None}
    options: dict[str, Any] = {"photometric": "minisblack"}
    if metadata.native.get("is_ome") or (axes and metadata.native.get("is_calibrated", True)):
        if has_channels:
            array, letters = np.moveaxis(array, -1, 0), f"C{letters}"
        options |= _ome(letters, axes) if metadata.native.get("is_ome") else _imagej(letters, axes)
    else:
        if has_channels:
            options = {"photometric": "rgb" if array.shape[2] == 3 else "minisblack", "planarconfig": "contig"}
        if "resolution" in metadata.native:
            dots, unit = metadata.native["resolution"]
            options |= {"resolution": dots, "resolutionunit": unit}
    tifffile.imwrite(file, array.astype(np.float32), **options)


def _ome(letters: str, axes: dict[str, Axis]) -> dict[str, Any]:
    record: dict[str, Any] = {"axes": letters}
    for letter, axis in axes.items():
        key = "TimeIncrement" if letter == "T" else f"PhysicalSize{letter}"
        record |= {key: axis.step, f"{key}Unit": axis.unit}
    return {"ome": True, "metadata": record}


def _imagej(letters: str, axes: dict[str, Axis]) -> dict[str, Any]:
    """Its record is ASCII."""
    record: dict[str, Any] = {"axes": letters}
    for letter, axis in axes.items():
        unit = "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in axis.unit.replace("µm", "um"))
        if letter == "X" or "X" not in axes or axis.unit != axes["X"].unit:
            record["unit" if letter == "X" else f"{letter.lower()}unit"] = unit
        if letter in "ZT":
            record["spacing" if letter == "Z" else "finterval"] = axis.step
    resolution = tuple(1 / (axes[letter].step or 1) if letter in axes else 1 for letter in "XY")
    return {"imagej": True, "metadata": record, "resolution": resolution}
