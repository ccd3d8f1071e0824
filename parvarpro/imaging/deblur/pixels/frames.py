"""Data as the detector took them: a signal, the channels of an image, or the planes of a volume."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parvarpro.linalg.grid import Grid

# About so many pixels stand for all in a statistic.
_SAMPLE_SIZE = 8000


class Frames:
    """Views of this rank's part of flat data, one channel after the other. Its methods are collective."""

    def __init__(self, grid: Grid, channels: int) -> None:
        self.grid, self.group, self._channels = grid, grid.group, channels
        rows = grid.stop - grid.start
        #: The number of frames, and then the axes of one. A fault of the detector repeats in each plane of a volume.
        self.shape = (rows, *grid.shape[1:]) if grid.ndim == 3 else (channels, rows, *grid.shape[1:])
        self.axes = len(self.shape) - 1
        #: How far a pixel's window reaches: far enough to fit a polynomial to its rim.
        self.radius = 4 if self.axes == 1 else 2
        # The edge itself is not repeated, or a bad pixel there would have a twin.
        self._halo = grid.window(grid.spans([self.radius, 0, 0]), "mirror")

    def windows(self, values: np.ndarray) -> np.ndarray:
        """A view with the frames' axes, followed by those of the window round each pixel."""
        radius, frames = self.radius, values.reshape(self.shape)
        pads = [(0, 0)] + [(radius, radius)] * self.axes
        if self.grid.ndim < 3:
            slabs = [self._halo.read(frame) for frame in frames]
            frames, pads[1] = np.reshape(slabs, (len(slabs), self._halo.shape[0], *self.shape[2:])), (0, 0)
        sides, axes = (2 * radius + 1,) * self.axes, tuple(range(1, self.axes + 1))
        if not values.size:
            return np.empty((*self.shape, *sides))
        return sliding_window_view(np.pad(frames, pads, "reflect"), sides, axes)  # type: ignore[call-overload]

    def gathered(self, windows: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """A row with the window of each of those pixels."""
        return windows[np.unravel_index(pixels, self.shape)].reshape(len(pixels), (2 * self.radius + 1) ** self.axes)

    def sample(self) -> np.ndarray:
        """This rank's share of pixels that are spread over the data, and the same on any number of ranks."""
        grid, stride = self.grid, max(self._channels * self.grid.size // _SAMPLE_SIZE, 1)
        while math.gcd(stride, grid.width) > 1:
            stride += 1
        own = np.arange(-grid.start * grid.width % stride, grid.count, stride)
        return (own + grid.count * np.arange(self._channels)[:, None]).reshape(-1)

    def joined(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Those of all ranks."""
        return np.concatenate(self.group.allgather(values), axis)

    def count(self, flags: np.ndarray) -> int:
        return int(self.group.sum(np.count_nonzero(flags)))
