"""What a file says about its numbers."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parvarpro.files.tables.words import heading


@dataclass(frozen=True, eq=False)
class Axis:
    """The place of each sample along one axis of the data."""

    #: Empty for a column without a heading.
    name: str
    values: np.ndarray
    unit: str = ""
    #: The values as the file spells them, where they are dates or times.
    labels: Any = None
    #: What xarray needs to read the values as the file meant them.
    attributes: dict[str, str] = field(default_factory=dict)

    def as_numbers(self) -> "Axis | None":
        """With float64 values. None if they are texts, or not all finite."""
        is_numeric = self.values.dtype.kind in "iuf" and np.isfinite(self.values).all()
        return replace(self, values=self.values.astype(float, copy=False)) if is_numeric else None

    @property
    def step(self) -> float:
        """The mean distance between samples, which is positive on a descending axis too."""
        return abs(float(self.values[-1] - self.values[0])) / max(len(self.values) - 1, 1)

    @property
    def heading(self) -> str:
        return heading(self.name or "axis", self.unit)


@dataclass(frozen=True, eq=False, kw_only=True)
class Metadata:
    """Whatever the file does not declare is None or empty."""

    #: One for each axis of the data, or none at all.
    axes: tuple[Axis | None, ...] = ()
    #: The names of the axes, where the format has them.
    dimensions: tuple[str, ...] = ()
    #: Those of the values.
    name: str = ""
    unit: str = ""
    #: The display curve: "srgb", or γ where light = (value / white)^γ.
    gamma: float | str | None = None
    #: The value that the display curve takes for full light.
    white: float | None = None
    #: Values at this level or above are clipped.
    saturation: float | None = None
    #: The 4 × 4 map from voxels to space, by rows.
    affine: list[float] | None = None
    #: Why the header could not be understood, if so. That does not make the numbers unreadable.
    fault: str = ""
    #: What only a file of the same format can carry on: a FITS header, an ICC profile, a resolution.
    native: dict[str, Any] = field(default_factory=dict)

    def axis(self, number: int) -> Axis | None:
        return self.axes[number] if number < len(self.axes) else None
