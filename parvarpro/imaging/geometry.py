"""Where the data and the scene lie.

Under the boundary "unknown", x lives on a grid with a margin around the data, and is reflected beyond that margin.
"""

import math
from functools import cached_property

import numpy as np

from parvarpro.linalg.grid import Grid
from parvarpro.linalg.margin import Margin
from parvarpro.linalg.symbol import Basis
from parvarpro.linalg.transform import Transform
from parvarpro.parallel.group import Group
from parvarpro.parallel.windows import Window

#: A last axis of up to this length holds colours. A longer one is the third axis of a volume.
MOST_COLOURS = 4
_AXES = {1: ("index",), 2: ("row", "column", "channel"), 3: ("plane", "row", "column")}


def blurred_axes(shape: tuple[int, ...]) -> int:
    """1 for a signal, 2 for an image with or without colours, and 3 for a volume."""
    return 2 if len(shape) == 3 and shape[2] <= MOST_COLOURS else len(shape)


def data_grid(group: Group, shape: tuple[int, ...], periodic: bool = False) -> Grid:
    """The slabs of a signal, an image, an image with its colours last, or a volume."""
    return Grid.in_slabs(group, shape[: blurred_axes(shape)], periodic)


def channel_count(shape: tuple[int, ...], axes: int | None = None) -> int:
    """`axes` is the number of blurred axes, if the shape does not tell it."""
    return math.prod(shape[axes or blurred_axes(shape) :])


def axis_names(shape: tuple[int, ...], axes: int | None = None) -> dict[str, int]:
    """The axes of such data, as a dataset names them."""
    return dict(zip(_AXES[axes or blurred_axes(shape)], shape, strict=False))


class Geometry:
    """The grids of the data and of x, and the work space shared by all kernels that act between them."""

    def __init__(self, data: Grid, boundary: str, margin: int = 0) -> None:
        self.data, self.boundary = data, boundary
        self.margin = margin if boundary == "unknown" else 0
        self.margins = (self.margin,) * data.ndim + (0,) * (data.ndim == 1)
        self.around = Margin(data, self.margin)
        self.scene = self.around.scene
        self._halos: dict[tuple[int, ...], Window] = {}
        self._buffers = [np.empty(0), np.empty(0)]
        #: The shape of the latest small kernel whose sparse matrix was formed, followed by that matrix's pattern.
        self.latest_pattern: tuple = (None,)
        self._even_weight: tuple[np.ndarray | None, float] = None, 1.0

    @cached_property
    def basis(self) -> Basis:
        """That of the data's grid."""
        return Basis(Transform(self.data))

    def even_weight(self, weights: np.ndarray | None) -> float:
        """The weight that all data share, or 0 if they differ. Collective."""
        if weights is None:
            return 1.0
        if weights is not self._even_weight[0]:
            largest = self.data.group.max_norm(weights)
            self._even_weight = weights, 0.0 if self.data.group.any(bool(np.any(weights != largest))) else largest
        return self._even_weight[1]

    def is_diagonalized(self, is_mirror_symmetric: bool) -> bool:
        """Whether the grid's transform diagonalizes the convolution with such a kernel."""
        return self.boundary == "periodic" or (self.boundary == "reflect" and is_mirror_symmetric)

    def halo(self, radius: tuple[int, ...]) -> Window:
        """The window on the scene that this rank's data see through a kernel of that radius."""
        if radius not in self._halos:
            boundary = "reflect" if self.boundary == "unknown" else self.boundary
            self._halos[radius] = self.scene.window(self.data.spans(radius, self.margin), boundary)
        return self._halos[radius]

    def buffer(self, number: int, shape: tuple[int, ...]) -> np.ndarray:
        size = math.prod(shape)
        if self._buffers[number].size < size:
            self._buffers[number] = np.empty(size)
        return self._buffers[number][:size].reshape(shape)
