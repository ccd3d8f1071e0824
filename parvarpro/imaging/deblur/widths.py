"""The lengths of a blur in the units of the file's axes."""

import math
from typing import NamedTuple

import numpy as np

from parvarpro.files.metadata import Axis, Metadata
from parvarpro.imaging.psf.base import Psf
from parvarpro.imaging.spacing import Spacing

#: Steps that agree within this share are printed as one.
_SAME_STEP = 0.02


class Width(NamedTuple):
    """`value` is NaN, and `unit` empty, where the width depends on the direction."""

    value: float
    unit: str
    text: str


def physical_widths(psf: Psf, y: np.ndarray, metadata: Metadata) -> dict[str, Width]:
    """By name, for the parameters that are lengths along axes whose steps are known."""
    widths = {}
    for name, pixels in zip(psf.names, y, strict=True):
        axes = [axis for number in psf.axes_of_lengths.get(name, ()) if (axis := metadata.axis(number))]
        if not axes:
            continue
        each = [_along(axis, pixels) for axis in axes]
        first, is_complete = each[0], len(axes) == len(psf.axes_of_lengths[name])
        if is_complete and all(
            w.unit == first.unit and math.isclose(w.value, first.value, rel_tol=_SAME_STEP) for w in each
        ):
            widths[name] = first
        else:
            # A blur that can be turned lies along neither axis.
            joint, word = (", ", "along") if psf.is_mirror_symmetric else (" or ", "if along")
            texts = (f"{width.text} {word} {axis.name}" for width, axis in zip(each, axes, strict=True))
            widths[name] = Width(math.nan, "", joint.join(texts))
    return widths


def _along(axis: Axis, pixels: float) -> Width:
    spacing = Spacing.of(axis)
    value = pixels * float(np.ptp(spacing.values)) / max(len(spacing.values) - 1, 1)
    text = f"{value:.4g} {axis.unit}".strip()
    if spacing.greatest > (1 + _SAME_STEP) * spacing.least:
        text += f" (from {pixels * spacing.least:.3g} to {pixels * spacing.greatest:.3g}, as the step varies)"
    return Width(value, axis.unit, text)
