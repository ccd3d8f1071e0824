"""What the maps of `solve_rows` and of a study over rows have in common."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from parvarpro.variables import MAP_NAMES

#: The axes of maps whose data do not name them, by their number.
_PLAIN_NAMES = {1: ("row",), 2: ("row", "column")}


def has_signal(values: np.ndarray) -> np.ndarray:
    """For signals along the last axis. A dead or saturated pixel is flat, which a constant fits exactly at any y."""
    finite = np.isfinite(values)
    first = np.take_along_axis(values, finite.argmax(axis=-1)[..., None], -1)
    return np.asarray((finite & (values != first)).any(axis=-1))


def map_axes(given: Sequence[str], numbers: Sequence[int], taken: Collection[str]) -> list[str]:
    """Names for the axes with those numbers in the data, which may have `given` some. They avoid the `taken`."""
    names: list[str] = []
    for name in map(str, given or _PLAIN_NAMES.get(len(numbers), [f"axis{number}" for number in numbers])):
        while name in (*taken, *MAP_NAMES, *names) or re.search("_(char|value|entry)$", name):
            name += "_axis"
        names.append(name)
    return names
