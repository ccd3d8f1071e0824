"""A file as the data of `deblur`: on a grid of equal steps, and with the settings that it declares."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from parvarpro.files import formats, open_array
from parvarpro.files.measurement import open_measurement
from parvarpro.imaging.deblur.known_errors import check_weights_shape, checked_weights
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.geometry import data_grid
from parvarpro.imaging.spacing import Spacing
from parvarpro.inference.result import Result
from parvarpro.notices import Notice, rendered
from parvarpro.parallel.group import Group

#: The arrays of a result that have the data's shape.
_LIKE_THE_DATA = ("x", "fitted", "residuals", "bad_pixels")


class DataFile:
    """A signal whose rows are out of order, or skip steps of its axis, is deblurred on the whole grid of that axis."""

    def __init__(self, source: str | os.PathLike, weights: str | None = None) -> None:
        """`weights` names a further file, which takes the place of any errors in the first."""
        stored = open_measurement(source)
        if weights is not None:
            taken = "; ".join(filter(None, [stored.taken, f"weights from {weights}"]))
            stored = dataclasses.replace(stored, errors=None, taken=taken)
        self.stored, self._weights = stored, None if weights is None else open_array(weights)
        if self._weights is not None:
            check_weights_shape(self._weights.shape, stored.shape)
        self.metadata, self.doubts = stored.metadata, list(stored.doubts)
        # By convention, a JPEG that names no curve is in sRGB. Other formats are also used for raw data.
        self._implies_curve = self.metadata.gamma is None and formats.format_of(stored.path) is formats.JPEG
        if self._implies_curve:
            self.metadata = dataclasses.replace(self.metadata, gamma="srgb")
        #: Of the rows on the grid, if the two differ.
        self.spacing: Spacing | None = None
        for axis in filter(None, self.metadata.axes):
            spacing = Spacing.of(axis)
            self.doubts += spacing.doubts(axis, is_followed=len(stored.shape) == 1)
            if len(stored.shape) == 1 and (spacing.gaps or not spacing.is_sorted):
                self.spacing = spacing
        self.shape = stored.shape if self.spacing is None else self.spacing.values.shape

    def rows(
        self, start: int, stop: int, mask: Callable[[int, int], np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Those of the grid, with NaN where missing or masked, and their weights. `mask` reads the file's rows."""
        rows = (start, stop) if self.spacing is None else (0, self.stored.shape[0])
        values, weights = self.stored.rows(*rows)
        if self._weights is not None:
            weights = checked_weights(self._weights.rows(*rows), values.shape)
            values[weights == 0] = np.nan
        if mask is not None:
            values = np.where(mask(*rows), np.nan, values)
        if self.spacing is None:
            return values, weights
        return self.on_grid(values, np.nan)[start:stop], None if weights is None else self.on_grid(weights, 0)[
            start:stop
        ]

    def on_grid(self, whole: np.ndarray, filling: float) -> np.ndarray:
        """From all the file's rows to the whole grid."""
        return whole if self.spacing is None else self.spacing.spread(whole, filling)

    def as_saved(self, rows: np.ndarray, group: Group) -> np.ndarray:
        """From this rank's rows of the grid to its rows of the file. Collective."""
        if self.spacing is None:
            return rows
        whole = np.concatenate(group.allgather(rows))[self.spacing.places]
        return data_grid(group, whole.shape).own(whole)

    def with_declared(self, settings: DeblurSettings) -> DeblurSettings:
        """The file's display curve and level of saturation, unless the user has given them."""
        are_counts = self._implies_curve and settings.likelihood == "poisson"
        declared: dict[str, Any] = {"gamma": None if are_counts else self.metadata.gamma}
        # In 8 bits, the largest value is as often the white of a drawing. The search tells the two apart.
        if settings.find_bad_pixels and self.stored.values.dtype.itemsize > 1:
            declared["saturation"] = self.metadata.saturation
        return settings.model_copy(update={key: v for key, v in declared.items() if getattr(settings, key) is None})

    @property
    def reading(self) -> str:
        """Which columns were taken, and what was done to the rows. Empty if there was no choice."""
        told = [self.stored.taken]
        if self.spacing is not None:
            told.append("the rows are sorted along the axis" * (not self.spacing.is_sorted))
            if gaps := self.spacing.gaps:
                told.append(f"the axis skips {gaps:,} of its steps, which count as missing data")
        return "; ".join(filter(None, told))

    def finish(self, result: Result, group: Group, *, with_reading: bool = True) -> None:
        """Puts the result's arrays into the file's rows, and adds what there is to say about the file. Collective."""
        for name in _LIKE_THE_DATA:
            if (rows := getattr(result, name)) is not None:
                setattr(result, name, self.as_saved(rows, group))
        notices = list(self.doubts)
        if with_reading and self.reading:
            remedy = "To take others, name them after the file, as in ':axis=time,signal=counts,error=none'."
            notices.insert(0, Notice("columns", f"{self.stored.path.name}: {self.reading}", remedy))
        result.message, result.warnings = rendered(result.message, notices), [*result.warnings, *notices]
