"""Where the data and the scene lie.

Under the boundary "unknown", x lives on a grid with a margin around the data, and is reflected beyond that margin.
"""

import numpy as np

from parvarpro.operators.grid import Grid, boundary_sources
from parvarpro.parallel.exchange import Halo
from parvarpro.parallel.group import Group


def data_grid(group: Group, shape: tuple[int, ...], periodic: bool = False) -> Grid:
    """That of a signal, an image, or an image with its channels last."""
    return Grid.split(group, shape[:2], periodic)


def channel_count(shape: tuple[int, ...]) -> int:
    return shape[2] if len(shape) == 3 else 1


def axis_names(shape: tuple[int, ...]) -> dict[str, int]:
    """The axes of such data, as a dataset names them."""
    return dict(zip(("index",) if len(shape) == 1 else ("row", "column", "channel"), shape, strict=False))


class Geometry:
    """The grids of the data and of x, and the work space shared by all kernels that act between them."""

    def __init__(self, data: Grid, boundary: str, margin: int = 0) -> None:
        self.data, self.boundary = data, boundary
        self.margin = margin if boundary == "unknown" else 0
        self.margins = (self.margin, self.margin if data.ndim == 2 else 0)
        self.scene = data.extended(self.margin)
        self._halos: dict[int, Halo] = {}
        self._buffers = [np.empty(0), np.empty(0)]

    def is_diagonalized(self, is_mirror_symmetric: bool) -> bool:
        """Whether the grid's transform diagonalizes the convolution with such a kernel."""
        return self.boundary == "periodic" or (self.boundary == "reflect" and is_mirror_symmetric)

    def halo(self, radius: int) -> Halo:
        if radius not in self._halos:
            first, last = self.data.start + self.margin - radius, self.data.stop + self.margin + radius
            self._halos[radius] = self.scene.halo(first, last, self.boundary)
        return self._halos[radius]

    def buffer(self, number: int, shape: tuple[int, int]) -> np.ndarray:
        size = shape[0] * shape[1]
        if self._buffers[number].size < size:
            self._buffers[number] = np.empty(size)
        return self._buffers[number][:size].reshape(shape)

    def visible(self, x: np.ndarray) -> np.ndarray:
        """The part of this rank's x, or of each of its channels, that lies under the data."""
        top, left = self.data.start + self.margin - self.scene.start, self.margins[1]
        rows, columns = self.data.slab_shape
        channels = x.reshape(-1, *self.scene.slab_shape) if x.size else x.reshape(1, 0, self.scene.width)
        return channels[:, top : top + rows, left : left + columns].reshape(-1)

    def continued(self, values: np.ndarray) -> np.ndarray:
        """Values on the data's grid, reflected into the margin."""
        if not self.margin:
            return values
        halo = self.data.halo(self.scene.start - self.margin, self.scene.stop - self.margin, "reflect")
        columns = boundary_sources(np.arange(self.scene.width) - self.margins[1], self.data.width, "reflect")
        return halo.read(values.reshape(self.data.slab_shape))[:, columns].reshape(-1)
