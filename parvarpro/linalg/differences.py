"""Finite differences on a grid. They wrap round on a periodic grid, and stop at the edge of any other."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Operator, index_type
from parvarpro.linalg.grid import Grid, boundary_sources
from parvarpro.parallel.pieces import Piece
from parvarpro.parallel.windows import Window


class Regularizer(Operator):
    """An L that offers the symbol of LᵀL: its eigenvalues at the frequencies of a `Transform`."""

    #: Whether the symbol is exact. If not, it is that of L's typical size.
    is_shift_invariant = True

    @abstractmethod
    def symbol(self, *frequencies: np.ndarray) -> np.ndarray | float: ...

    def symbol_bound(self, *frequencies: np.ndarray) -> np.ndarray | float:
        """The symbol of an operator that is at least as large as LᵀL."""
        return self.symbol(*frequencies)

    def nullity(self) -> int:
        """One, for the constants."""
        return 1


def difference_symbol(down: np.ndarray, *across: np.ndarray) -> np.ndarray:
    """The eigenvalues of DᵀD, Σ 4 sin²(ω/2) over the axes, as a table of frequencies down and across."""
    return (2 * np.sin(down / 2))[:, None] ** 2 + sum((2 * np.sin(each / 2)) ** 2 for each in across)


class Gradient(Regularizer):
    """D: the forward differences x[i + 1] − x[i]. Each rank holds those along the first axis, and then the others'."""

    assembled = has_entries = True

    def __init__(self, grid: Grid) -> None:
        self.grid, self.group, self.columns = grid, grid.group, grid.count
        #: For each axis, the grid of the differences along it.
        self._grids = [_shortened(grid, axis) for axis in range(grid.ndim)]
        self._ends = np.cumsum([0, *(each.count for each in self._grids)]).tolist()
        self.rows = self._ends[-1]

    @cached_property
    def _faces(self) -> list[Window | None]:
        """For each axis, the points that follow the block, unless it is the only one and nothing does."""
        grid, faces = self.grid, list[Window | None]()
        for axis, (cuts, shorter) in enumerate(zip(grid.cuts, self._grids, strict=True)):
            spans, follows = grid.spans(), (np.diff(cuts) > 0) & (shorter.cuts[axis][1:] == cuts[1:])
            spans[axis] = cuts[1:], cuts[1:] + follows
            faces.append(grid.window(spans, "periodic") if follows.any() else None)
        return faces

    def by_axis(self, differences: np.ndarray) -> list[np.ndarray]:
        """Views of the differences along each axis. Each lies at the start of the block, and may be one shorter."""
        spans = zip(self._ends, self._ends[1:], self._grids, strict=False)
        return [differences[start:stop].reshape(grid.block_shape) for start, stop, grid in spans]

    def sum_by_point(self, values: np.ndarray, channels: int = 1) -> np.ndarray:
        """At each point of the block, the sum of the values of its differences, as a mean over the channels."""
        sums = np.zeros(self.grid.block_shape)
        for channel in values.reshape(channels, -1):
            for part in self.by_axis(channel):
                sums[tuple(map(slice, part.shape))] += part
        return sums if channels == 1 else sums / channels

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        block = x.reshape(self.grid.block_shape)
        for axis, (part, face) in enumerate(zip(self.by_axis(out), self._faces, strict=True)):
            points, differences = block.swapaxes(0, axis), part.swapaxes(0, axis)
            np.subtract(points[1:], points[:-1], out=differences[: len(points) - 1])
            if face is not None and (following := face.read(block)).size:
                differences[-1] = following.swapaxes(0, axis)[0] - points[-1]

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        block = out.reshape(self.grid.block_shape)
        for axis, (part, face) in enumerate(zip(self.by_axis(u), self._faces, strict=True)):
            points, differences = block.swapaxes(0, axis), part.swapaxes(0, axis)
            if axis:
                points[: len(differences)] -= differences
                points[1:] += differences[: len(points) - 1]
            else:
                np.negative(differences[:1], out=points[: min(len(differences), 1)])
                np.subtract(differences[:-1], differences[1:], out=points[1 : len(differences)])
                points[len(differences) :] = differences[-1] if len(differences) else 0.0
            if face is not None:
                face.fold(differences[max(len(points) - 1, 0) :].swapaxes(0, axis), block, adds=True)

    def sparse(self) -> sp.csr_array:
        grid = self.grid
        integers = index_type(2 * grid.ndim * grid.size)
        pairs = np.empty((self.rows, 2), integers)
        for axis, (start, stop, shorter) in enumerate(zip(self._ends, self._ends[1:], self._grids, strict=False)):
            for step in (0, 1):
                pairs[start:stop, step] = _neighbours(grid, shorter.positions, axis, step)
        entries = (np.tile([-1.0, 1.0], self.rows), pairs.reshape(-1), np.arange(0, pairs.size + 1, 2, dtype=integers))
        matrix = sp.csr_array(entries, shape=(self.rows, grid.size))
        if grid.periodic:
            matrix.sum_duplicates()
        return matrix

    def row_pieces(self) -> list[Piece]:
        return [each.piece for each in self._grids]

    def entry_count(self) -> int:
        return 2 * self.rows

    def norm_bound(self) -> float:
        return math.sqrt(4 * self.grid.ndim)

    def symbol(self, *frequencies: np.ndarray) -> np.ndarray:
        return difference_symbol(*frequencies)


def _shortened(grid: Grid, axis: int) -> Grid:
    """Without the last point along that axis, unless the grid is periodic."""
    cuts = list(grid.cuts)
    cuts[axis] = np.minimum(cuts[axis], grid.shape[axis] - (not grid.periodic))
    return Grid(grid.group, tuple(cuts))


def _neighbours(grid: Grid, positions: list[np.ndarray], axis: int, step: int) -> np.ndarray:
    """The numbers of the points that lie a step along the axis from those positions."""
    moved = boundary_sources(positions[axis] + step, grid.shape[axis], "periodic" if grid.periodic else "reflect")
    return grid.numbers([*positions[:axis], moved, *positions[axis + 1 :]]).reshape(-1)


class Laplacian(Regularizer):
    """DᵀD: the Laplacian of three points along each axis, with its sign reversed."""

    assembled = has_entries = True

    def __init__(self, grid: Grid) -> None:
        self.grid, self.group = grid, grid.group
        self.rows = self.columns = grid.count
        self._gradient = Gradient(grid)

    @cached_property
    def _differences(self) -> np.ndarray:
        return np.empty(self._gradient.rows)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self._gradient.apply(x, self._differences)
        self._gradient.apply_adjoint(self._differences, out)

    apply_adjoint = apply  # type: ignore[assignment]

    def sparse(self) -> sp.csr_array:
        grid = self.grid
        moves = [(0, 0), *((axis, step) for axis in range(grid.ndim) for step in (-1, 1))]
        columns = [_neighbours(grid, grid.positions, *move) for move in moves]
        entries = np.tile([2.0 * grid.ndim] + [-1.0] * (2 * grid.ndim), self.rows)
        pointers = np.arange(self.rows + 1) * len(columns)
        matrix = sp.csr_array((entries, np.column_stack(columns).reshape(-1), pointers), shape=(self.rows, grid.size))
        matrix.sum_duplicates()
        return matrix

    def row_pieces(self) -> list[Piece]:
        return [self.grid.piece]

    def entry_count(self) -> int:
        return (2 * max(self.grid.ndim, 2) + 1) * self.rows

    def norm_bound(self) -> float:
        return 4.0 * self.grid.ndim

    def symbol(self, *frequencies: np.ndarray) -> np.ndarray:
        return difference_symbol(*frequencies) ** 2
