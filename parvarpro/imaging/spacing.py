"""Where the rows of a table lie on a grid of equal steps, which a convolution needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parvarpro.files.metadata import Axis
from parvarpro.notices import Notice

#: A step this near to a whole number of its neighbours' is that many steps, of which the others were not saved.
_WHOLE = 0.25
#: The steps whose median is taken for the local step, and over which rounding of the printed places averages out.
_WINDOW = 11
#: With more gaps than data, the rows are no sample of a grid.
_MOST_FILLED = 2
#: Places that were rounded to less than a step stay this near to a straight line, in steps. One gap does too, so
#: rounding must also show in more than this share of the steps.
_ROUNDING, _ROUNDED_SHARE = 0.6, 0.1
#: A width in samples is one width on the axis if the step varies by less than this factor. Estimates err by more.
_EVEN = 1.2


@dataclass(frozen=True)
class Spacing:
    """`places` has the index on the grid for each row, and `values` the axis at each point of the grid."""

    places: np.ndarray
    values: np.ndarray
    #: The least and the greatest step, without the rounding.
    least: float
    greatest: float

    @classmethod
    def of(cls, axis: Axis) -> Spacing:
        """Rows out of order are sorted, and a descending axis stays so. Repeated places are left as they are."""
        values, steps = axis.values, np.diff(axis.values)
        order = np.arange(len(values))
        if np.any(steps > 0) and np.any(steps < 0) and len(np.unique(values)) == len(values):
            order = np.argsort(values if np.median(steps) > 0 else -values)
        places = np.concatenate([[0], np.cumsum(_multiples(values[order]))])
        grid = np.interp(np.arange(places[-1] + 1), places, values[order])
        return cls(places[np.argsort(order)], grid, *_range_of_steps(grid))

    @property
    def gaps(self) -> int:
        """The points of the grid that no row lies on."""
        return len(self.values) - len(self.places)

    @property
    def is_sorted(self) -> bool:
        return bool(np.all(np.diff(self.places) > 0))

    @property
    def is_even(self) -> bool:
        return 0 < self.greatest <= _EVEN * self.least

    def doubts(self, axis: Axis, *, is_followed: bool) -> list[Notice]:
        """For a blur of the rows as they are saved or, if the spacing `is_followed`, of the grid."""
        if not self.is_even:
            cause = f"the steps of '{axis.heading}' range from {self.least:.3g} to {self.greatest:.3g}"
            remedy = "If the blur has one width along that axis instead, resample the data to equal steps."
        elif not is_followed and self.gaps:
            cause = f"'{axis.heading}' skips {self.gaps:,} of its steps"
            remedy = "Add the missing rows, with NaN as their signal."
        elif not is_followed and not self.is_sorted:
            cause, remedy = f"'{axis.heading}' is out of order", "Sort the rows."
        else:
            return []
        return [Notice("uneven-axis", f"{cause}, but the blur is taken to span the same number of rows", remedy)]

    def spread(self, rows: np.ndarray, filling: float) -> np.ndarray:
        """The rows' values on the grid."""
        values = np.full((len(self.values), *rows.shape[1:]), filling, dtype=rows.dtype)
        values[self.places] = rows
        return values


def _is_rounded(values: np.ndarray) -> bool:
    """Whether the places are those of an even axis that was printed with too few digits."""
    steps, rows = np.abs(np.diff(values)), np.arange(len(values))
    line = np.polynomial.Polynomial.fit(rows, values, 1)(rows)
    step = abs(line[1] - line[0])
    is_widespread = np.mean(np.abs(steps - np.median(steps)) > _WHOLE * step) > _ROUNDED_SHARE
    return bool(is_widespread and np.abs(values - line).max() <= _ROUNDING * step)


def _multiples(values: np.ndarray) -> np.ndarray:
    """For each step, how many steps of the grid it is."""
    steps, ones = np.abs(np.diff(values)), np.ones(len(values) - 1, dtype=int)
    if len(steps) < _WINDOW or not steps.all() or _is_rounded(values):
        return ones
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(steps, _WINDOW // 2, "reflect"), _WINDOW)
    # Gaps only lengthen steps. The median of all the steps holds where gaps crowd, and the local one where steps drift.
    for step in (np.median(steps), np.median(windows, axis=1)):
        multiples = np.rint(steps / step)
        # The error of the step adds up over a long gap.
        is_whole = np.abs(steps / step - multiples) <= _WHOLE * np.sqrt(multiples)
        if is_whole.all() and multiples.sum() <= _MOST_FILLED * len(steps):
            return multiples.astype(int)
    return ones


def _range_of_steps(values: np.ndarray) -> tuple[float, float]:
    """Single steps count where they stray too far for rounding. One that runs backwards counts as none."""
    if len(values) < 2:
        return 0.0, 0.0
    steps = np.maximum(np.diff(values) * (1 if values[-1] >= values[0] else -1), 0)
    width = min(_WINDOW, len(steps))
    smooth = np.convolve(steps, np.ones(width) / width, "valid")
    if _is_rounded(values) or (steps.min() > smooth.min() / 2 and steps.max() < smooth.max() * (1 + 2 * _WHOLE)):
        steps = smooth
    return float(steps.min()), float(steps.max())
