"""Which pixels are left out, and why."""

import math
from collections.abc import Iterator

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.deblur.pixels.filling import filled
from parvarpro.imaging.deblur.pixels.frames import Frames
from parvarpro.imaging.deblur.pixels.saturation import clipping_level
from parvarpro.imaging.deblur.pixels.spikes import SpikeSearch
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.linalg.grid import Grid
from parvarpro.notices import BAD_PIXELS, Notice

# With a larger share left out, the result is more guess than data; and fewer pixels than this show no blur at all.
_DOUBTFUL_SHARE, _FEWEST_GOOD = 0.4, 8


class BadPixels:
    """Flags like the data, which are this rank's, with NaN where they are missing. Making one is collective."""

    def __init__(self, grid: Grid, data: np.ndarray, channels: int, settings: DeblurSettings, is_round: bool) -> None:
        self._frames, self._size = Frames(grid, channels), grid.size * channels
        self.missing, spikes = ~np.isfinite(data), np.zeros(len(data), bool)
        self._require_data(self.missing, channels)
        #: The data, with the missing ones filled in.
        self.whole = filled(grid, data, self.missing, channels)
        level = declared = math.inf if settings.saturation is None else settings.saturation
        if settings.find_bad_pixels:
            spikes = SpikeSearch(self._frames, self.whole, is_round).run(self.whole) & ~self.missing
            level = min(level, clipping_level(self._frames, self.whole, ~(self.missing | spikes)))
        self.saturated = (self.whole >= level) & ~(self.missing | spikes)
        self.all = self.missing | spikes | self.saturated
        self._require_data(self.all, channels)
        kinds = {"missing or masked": self.missing, "hot or dead": spikes, f"saturated at {level:g}": self.saturated}
        self._counts = {kind: self._frames.count(flags) for kind, flags in kinds.items()}
        self._were_found = bool(self._counts["hot or dead"]) or level < declared
        self.share = sum(self._counts.values()) / self._size

    def _require_data(self, bad: np.ndarray, channels: int) -> None:
        if min(self._frames.count(~each) for each in np.split(bad, channels)) < _FEWEST_GOOD:
            raise InputError(
                f"Nearly all the data{' of a channel' * (channels > 1)} are NaN, masked or saturated. Check the data, "
                "the level of saturation, and that mask is true for the pixels to leave out."
            )

    def notices(self) -> Iterator[Notice]:
        if not (total := sum(self._counts.values())):
            return
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in self._counts.items() if count)
        noun = "samples" if self._frames.axes == 1 else "pixels"
        message = f"{total:,} of {self._size:,} {noun} {'was' if total == 1 else 'were'} left out: {kinds}"
        remedy = " If those that were found are real, switch find_bad_pixels off." * self._were_found
        yield Notice(BAD_PIXELS, message, f"The result there follows from their neighbours.{remedy}")
        if self.share > _DOUBTFUL_SHARE:
            message = f"{self.share:.0%} of the data are left out, so the blur and the result are uncertain"
            yield Notice(
                "few-pixels", message, "Check that mask is true for the pixels to leave out, or crop the data."
            )
