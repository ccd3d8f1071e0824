"""A scan's nominal geometry, and how y changes it.

y holds, of those that are unknown and in this order: a correction to each angle, a shift of each view, and the centre.
View j is then taken at θ_j + correction_j, and the axis of rotation falls on the bin centre + shift_j.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parvarpro.errors import InputError
from parvarpro.problem.parameters import Parameter
from parvarpro.tomography.projector import Beams
from parvarpro.tomography.settings import ScanSettings

_RADIANS = {"degrees": math.pi / 180, "radians": 1.0}
# No scan spans only as many degrees as a turn has radians, or more radians than two turns have.
_FEWEST_DEGREES, _MOST_RADIANS = 2 * math.pi * 1.01, 4 * math.pi * 1.01
# Two views fit some object wherever they lie, so geometry shows only from three directions on.
_FEWEST_DIRECTIONS = 3
# Digits of a half turn to which directions are told apart.
_DIRECTION_DIGITS = 9


class Geometry(NamedTuple):
    """That of a scan.

    Attributes
    ----------
    angles : numpy.ndarray
        The angle of each view, with its correction, in the model's unit.
    shifts : numpy.ndarray
        How far each view's centre lies from the common one, in bins.
    centre : float
        The bin on which the axis of rotation falls, counted from 0.
    """

    angles: np.ndarray
    shifts: np.ndarray
    centre: float


def nominal_angles(settings: ScanSettings) -> np.ndarray:
    """Those of the settings, in their unit, once they are known to make a scan."""
    given, unit = settings.angles, settings.angle_unit
    if given is None:
        raise InputError("Tomography needs `angles`: that of each view, or the number of views in a half turn.")
    half_turn = math.pi / _RADIANS[unit]
    angles = half_turn * np.arange(given) / given if isinstance(given, int) else np.array(given, dtype=float)
    directions = len(np.unique((angles / half_turn).round(_DIRECTION_DIGITS) % 1))
    if directions < (fewest := _FEWEST_DIRECTIONS if settings.unknown else 2):
        raise InputError(
            f"The {len(angles)} angles hold {directions} different directions, and this needs {fewest} at the least. "
            "Give the angle of each view."
        )
    span = float(np.ptp(angles))
    if unit == "degrees" and span <= _FEWEST_DEGREES:
        raise InputError(
            f'The angles span only {span:.3g} degrees, so they are likely radians. Give angle_unit = "radians".'
        )
    if unit == "radians" and span > _MOST_RADIANS:
        raise InputError(
            f'The angles span {span:.4g} radians, so they are likely degrees. Give angle_unit = "degrees", or reduce '
            "them to one turn."
        )
    return angles


@dataclass(frozen=True, eq=False)
class Scan:
    """What is known before the solve. Lengths are in the bins of the data as they were given."""

    nominal: Geometry
    #: Radians in the unit of the angles.
    unit: float
    unknown: tuple[str, ...]
    bins: int
    binning: int

    @classmethod
    def of(cls, settings: ScanSettings, sinogram: tuple[int, ...]) -> "Scan":
        """The scan that gave a sinogram of this shape."""
        angles = nominal_angles(settings)
        if len(sinogram) != 2 or sinogram[0] != len(angles):
            is_turned = len(sinogram) == 2 and sinogram[1] == len(angles)
            raise InputError(
                f"The sinogram has shape {sinogram}, but there are {len(angles)} angles. It needs a row for each view "
                f"and a column for each bin{': transpose it' if is_turned else ''}."
            )
        bins = sinogram[1]
        if bins < 2 * settings.binning:
            raise InputError(f"The sinogram has {bins} bins, and binning = {settings.binning} leaves fewer than two.")
        centre = (bins - 1) / 2 if settings.centre is None else settings.centre
        scan = cls(
            Geometry(angles, np.zeros(len(angles)), centre),
            _RADIANS[settings.angle_unit],
            settings.unknown,
            bins,
            settings.binning,
        )
        scan.check_centre("centre", centre)
        return scan

    def check_centre(self, name: str, centre: float) -> None:
        if not 0 <= centre <= self.bins - 1:
            raise InputError(f"{name} = {centre:g} lies off the detector, whose bins run from 0 to {self.bins - 1}.")

    @property
    def views(self) -> int:
        return len(self.nominal.angles)

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where y holds each kind that is unknown."""
        ends = np.cumsum([0, *(1 if kind == "centre" else self.views for kind in self.unknown)]).tolist()
        return {kind: slice(*ends[number : number + 2]) for number, kind in enumerate(self.unknown)}

    @cached_property
    def parameters(self) -> list[Parameter]:
        """A radian and half the detector are large changes: each moves the object's edge by about its radius."""
        views, radius = range(self.views), self.bins / 2
        by_kind = {
            "angles": [Parameter(f"angle_{j}", size=1 / self.unit) for j in views],
            "shifts": [Parameter(f"shift_{j}", size=radius) for j in views],
            "centre": [Parameter("centre", 0.0, self.bins - 1.0, size=radius)],
        }
        return [parameter for kind in self.unknown for parameter in by_kind[kind]]

    def about(self, centre: float | None) -> Geometry:
        """The nominal geometry, with this centre if there is one."""
        return self.nominal if centre is None else self.nominal._replace(centre=centre)

    def y_of(self, geometry: Geometry) -> np.ndarray:
        """The y that stands for what is unknown of a geometry."""
        parts = {"angles": geometry.angles - self.nominal.angles, "shifts": geometry.shifts, "centre": geometry.centre}
        return np.hstack([np.empty(0), *(np.asarray(parts[kind]) for kind in self.unknown)])

    def geometry(self, y: np.ndarray) -> Geometry:
        return changed(self.nominal, {kind: y[place] for kind, place in self.places.items()})

    def beams(self, geometry: Geometry) -> Beams:
        """In radians, and in the bins that are left after binning."""
        offsets = (geometry.centre + geometry.shifts - (self.binning - 1) / 2) / self.binning
        return Beams(self.unit * geometry.angles, offsets)


def changed(nominal: Geometry, parts: dict[str, np.ndarray]) -> Geometry:
    """The geometry under the parts of a y, by kind."""
    centre = float(parts["centre"][0]) if "centre" in parts else nominal.centre
    return Geometry(nominal.angles + parts.get("angles", 0.0), nominal.shifts + parts.get("shifts", 0.0), centre)
