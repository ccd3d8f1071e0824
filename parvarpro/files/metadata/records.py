"""What a file says about its numbers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parvarpro.files.columns.words import heading


@dataclass(frozen=True, eq=False)
class Axis:
    """The place of each sample along one axis of the data."""

    #: Empty for a column without a heading.
    name: str
    values: np.ndarray
    unit: str = ""
    #: The values as the file spells them, where they are dates or times.
    labels: tuple[str, ...] | None = None

    @property
    def step(self) -> float:
        """The mean distance between samples, which is positive on a descending axis too."""
        return abs(float(self.values[-1] - self.values[0])) / max(len(self.values) - 1, 1)

    @property
    def heading(self) -> str:
        return heading(self.name or "axis", self.unit)


@dataclass(frozen=True, eq=False)
class Metadata:
    """Whatever the file does not declare is None or empty."""

    #: One for each axis of the data, or none at all.
    axes: tuple[Axis | None, ...] = ()
    #: Those of the values.
    name: str = ""
    unit: str = ""
    #: The display curve: "srgb", or γ where light = (value / white)^γ.
    gamma: float | str | None = None
    #: The value that the display curve takes for full light.
    white: float | None = None
    #: Values at this level or above are clipped.
    saturation: float | None = None
    #: What only a file of the same format can carry on: a FITS header, an ICC profile, PNG's chunks.
    native: dict[str, Any] = field(default_factory=dict)

    def axis(self, number: int) -> Axis | None:
        return self.axes[number] if number < len(self.axes) else None


def even_axis(name: str, length: int, step: float | None, unit: str) -> Axis | None:
    """One that starts at zero; None unless the step is a positive number."""
    return Axis(name, np.arange(length) * step, unit) if step and 0 < step < np.inf else None
