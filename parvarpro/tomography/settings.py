"""The keys that describe a scan."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from parvarpro.keys import Table, as_integer, as_vector, as_word, choice, integer, key, listed, number
from parvarpro.notices import Notice, unused

#: What may be unknown, in the order of y.
KINDS = ("angles", "shifts", "centre")
# No detector or scan is longer, and the arrays of one that claimed to be would fill the memory before any check.
_LONGEST = 2**20


def _as_angles(value: Any) -> int | tuple[float, ...]:
    if isinstance(value, list | tuple | range) or np.ndim(value):
        return as_vector(list(value))
    if not 1 <= as_integer(value) <= _LONGEST:
        raise ValueError("not a number of views")
    return int(value)


def _as_kinds(value: Any) -> tuple[str, ...]:
    words = {as_word(word, (*KINDS, "center")) for word in (value if isinstance(value, list | tuple) else [value])}
    return tuple(kind for kind in KINDS if kind in words or (kind == "centre" and "center" in words))


def _as_sides(value: Any) -> tuple[int, ...]:
    sides = tuple(map(as_integer, value if isinstance(value, list | tuple) else [value]))
    if not 1 <= len(sides) <= 2 or not all(2 <= side <= _LONGEST for side in sides):
        raise ValueError("not a size")
    return sides


class ScanSettings(Table):
    """The keywords of `TomographyModel` that are also keys of `[problem]`."""

    angles: int | tuple[float, ...] | None = key(
        None,
        _as_angles,
        "a list of finite numbers, or the number of views that are spread evenly over a half turn",
        meaning="The nominal angle of each view.",
    )
    unknown: tuple[str, ...] = key(
        ("centre",), _as_kinds, f"one of {listed(KINDS)}, or a list of any of them", meaning="What y holds."
    )
    angle_unit: str = choice("degrees", "degrees", "radians", meaning="That of the angles, in y too.")
    centre: float | None = number(
        None,
        meaning="The bin on which the axis of rotation falls, counted from 0; its start, if it is unknown. "
        "By default the detector's middle, or a start from the data.",
    )
    binning: int = integer(
        1, 1, _LONGEST, meaning="The bins that are averaged into one, and the width of a pixel. y stays in whole bins."
    )


class ModelSettings(ScanSettings):
    """All keywords of `TomographyModel`."""

    size: tuple[int, ...] | None = key(
        None,
        _as_sides,
        "a whole number of at least 2, or [rows, columns]",
        meaning="That of the image, in pixels. By default that of the truth, or else as wide as the detector.",
    )


class ScanStudySettings(ScanSettings):
    """With the further keys that a study has for reading a scan, simulating one, and starting."""

    slice: int | None = integer(None, 0)
    bins: int | None = integer(None, 2, _LONGEST)
    angle_error: float = number(0.0)
    shift_error: float = number(0.0)
    true_centre: float | None = number(None)
    start_spread: float = number(0.0)

    def unused_in_start(self, has_y0: bool) -> Iterator[Notice]:
        if has_y0:
            starting = ("start_spread", "centre") if "centre" in self.unknown else ("start_spread",)
            yield from (unused(name, "beside y0", "Give one of the two.") for name in self.given(*starting))
        elif self.given("start_spread") and not {"angles", "shifts"} & set(self.unknown):
            yield unused("start_spread", "unless the angles or the shifts are unknown")
