"""One slice of a measured scan in the Data Exchange layout of HDF5, as line integrals.

De Carlo and others (2014), "Scientific data exchange: a schema for HDF5-based storage of raw and analyzed data". With
the means of the dark and the flat frames, Beer's law gives

    b = −log((data − dark) / (flat − dark)).
"""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.formats import hdf5
from parvarpro.keys import Table, choice, integer, show

_GROUP = "exchange"
# The spellings of the attribute `units`, and how many of each make a half turn.
_HALF_TURNS = dict.fromkeys(("degrees", "degree", "deg", "°"), 180.0)
_HALF_TURNS |= dict.fromkeys(("radians", "radian", "rad"), math.pi)
# Angles without a unit that span no more than a turn's radians are radians.
_MOST_RADIANS = 2 * math.pi * 1.01
# With a larger share of unusable readings, it is the fields that are wrong and not some pixels.
_MOST_UNUSABLE = 0.5


class Sinogram(NamedTuple):
    """One slice of a scan.

    Attributes
    ----------
    data : numpy.ndarray
        The line integrals, with a row for each view and a column for each bin.
    angles : numpy.ndarray or None
        That of each view. None if the file has none.
    weights : numpy.ndarray or None
        0 where a reading is unusable, and `data` holds 0 too, and 1 elsewhere. None if all are usable.
    """

    data: np.ndarray
    angles: np.ndarray | None
    weights: np.ndarray | None


class _Options(Table):
    slice: int | None = integer(None, 0)
    angle_unit: str = choice("degrees", "degrees", "radians")


def is_data_exchange(path: Path) -> bool:
    """Whether the file is HDF5 with the group that this layout requires."""
    if not checks.read_bytes(path, len(hdf5.SIGNATURE)).startswith(hdf5.SIGNATURE):
        return False
    with checks.reporting_damage(path, "HDF5"), hdf5.open_file(path) as root:
        return _GROUP in list(root) and not hasattr(hdf5.child(root, _GROUP), "shape")


def read_sinogram(path: str | os.PathLike, slice: int | None = None, *, angle_unit: str = "degrees") -> Sinogram:
    """Read one slice of a scan from a Data Exchange HDF5 file, corrected by its dark and flat fields.

    Parameters
    ----------
    path : str or path
        A file with `exchange/data` and `exchange/data_white`, and optionally `data_dark` and `theta`.
    slice : int, optional
        The detector's row, counted from 0. By default the middle one. No other is loaded.
    angle_unit : {"degrees", "radians"}, default "degrees"
        That in which the angles are returned. The file's own is its attribute `units`, or else follows from their span.

    Returns
    -------
    Sinogram
        Its `data`, `angles` and `weights` are what `TomographyModel` and `Problem` take. A reading is unusable, and has
        the weight 0, if it or its flat field is not finite or not above the dark field.

    Raises
    ------
    InputError
        If the file is missing, damaged or of another layout, or its parts do not fit together.

    Examples
    --------
    >>> data, angles, weights = read_sinogram("tooth.h5", slice=0)
    """
    options = _Options.checked({"slice": slice, "angle_unit": angle_unit}, "read_sinogram")
    path = Path(path).expanduser()
    if not is_data_exchange(path):
        raise InputError(
            f"{path}: is not a Data Exchange file, which is HDF5 with a group '{_GROUP}'. Read other sinograms with "
            "read_array."
        )
    with checks.reporting_damage(path, "Data Exchange"), hdf5.open_file(path) as root:
        group = root[_GROUP]
        parts = {
            name: hdf5.child(group, name) for name in group if name in ("data", "data_white", "data_dark", "theta")
        }
        for name, meaning in (("data", "projections"), ("data_white", "flat field")):
            if name not in parts:
                raise InputError(
                    f"{path}: has no {_GROUP}/{name}, the {meaning}. If it holds line integrals already, save one "
                    "slice of them as .npy."
                )
        counts, detector = _frames(path, parts["data"], options.slice, None)
        flat = _frames(path, parts["data_white"], options.slice, detector)[0].mean(axis=0)
        dark = _frames(path, parts["data_dark"], options.slice, detector)[0].mean(axis=0) if "data_dark" in parts else 0
        angles = _angles(path, parts["theta"], len(counts), options.angle_unit) if "theta" in parts else None
    with np.errstate(all="ignore"):
        data = -np.log((counts - dark) / (flat - dark))
        is_usable = np.isfinite(data) & (flat > dark)
    if (share := 1 - is_usable.mean()) > _MOST_UNUSABLE:
        raise InputError(
            f"{path}: {share:.0%} of the readings or their flat fields are not above the dark field. Check that "
            "data_dark and data_white are not swapped, or take another slice."
        )
    return Sinogram(np.where(is_usable, data, 0.0), angles, None if is_usable.all() else is_usable.astype(float))


def _frames(
    path: Path, node: Any, row: int | None, detector: tuple[int, int] | None
) -> tuple[np.ndarray, tuple[int, int]]:
    """One row of each frame, and the detector's rows and bins. A field, which must fit `detector`, may be one frame."""
    label, axes = f"{path}: {node.name.lstrip('/')}", hdf5.text_of(node, "axes").lower().split(":")
    checks.check_real(label, node.dtype)
    if node.ndim not in ((3,) if detector is None else (2, 3)) or not node.size:
        raise InputError(f"{label} has shape {checks.describe_shape(node.shape)}. It must be frames × rows × bins.")
    is_labelled = len(axes) == node.ndim and {"y", "x"} <= set(axes)
    down, across = (axes.index("y"), axes.index("x")) if is_labelled else (node.ndim - 2, node.ndim - 1)
    rows, bins = own = node.shape[down], node.shape[across]
    if detector not in (None, own):
        raise InputError(
            f"{label} has frames of {checks.describe_shape(own)}, but the projections have "
            f"{checks.describe_shape(detector or ())}. They must be equal."
        )
    if (row := rows // 2 if row is None else row) >= rows:
        raise InputError(f"{path}: has no slice {row}. Its slices run from 0 to {rows - 1}.")
    checks.check_size(path, (node.size // rows,))
    values = hdf5.read(node, (np.s_[:],) * down + (row,)).astype(float)
    return np.moveaxis(values, across - (across > down), -1).reshape(-1, bins), own


def _angles(path: Path, node: Any, views: int, unit: str) -> np.ndarray:
    label, stored = f"{path}: {_GROUP}/theta", hdf5.text_of(node, "units").lower()
    checks.check_real(label, node.dtype)
    if node.size != views:
        raise InputError(f"{label} has {node.size} angles, but there are {views} projections. Each needs one.")
    angles = hdf5.read(node).astype(float).reshape(-1)
    checks.check_finite(label, angles)
    stored = stored or ("radians" if np.ptp(angles) <= _MOST_RADIANS else "degrees")
    if stored not in _HALF_TURNS:
        raise InputError(f"{label} is in units of {show(stored)}. Store it in degrees or radians.")
    return angles * (_HALF_TURNS[unit] / _HALF_TURNS[stored])
