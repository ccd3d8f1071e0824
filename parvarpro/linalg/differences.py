"""Finite differences on a grid. They wrap round on a periodic grid, and stop at the edge of any other."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Operator, index_type
from parvarpro.linalg.grid import Grid
from parvarpro.parallel.exchange import RowGather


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
        self.grid, self.group, self.columns = grid, grid.group, grid.slab_size
        rows, *lengths = grid.slab_axes
        continues = rows > 0 and (grid.periodic or grid.stop < grid.shape[0])
        following = np.array([grid.stop % grid.shape[0]] * continues, dtype=int)
        self._next_row = RowGather(grid.group, grid.row_offsets, grid.width, following)
        self._inner = max(rows - 1, 0)
        self._wraps_across = grid.periodic and grid.ndim > 1
        self._shapes = [(self._inner + continues, *lengths)]
        for axis, length in enumerate(lengths):
            self._shapes.append((rows, *lengths[:axis], length - 1 + self._wraps_across, *lengths[axis + 1 :]))
        self._ends = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        self.rows = self._ends[-1]

    def by_axis(self, differences: np.ndarray) -> list[np.ndarray]:
        """Views of the differences along each axis. Each lies at the start of the slab, and may be one shorter."""
        spans = zip(self._ends, self._ends[1:], self._shapes, strict=False)
        return [differences[start:stop].reshape(shape) for start, stop, shape in spans]

    def sum_by_point(self, values: np.ndarray, channels: int = 1) -> np.ndarray:
        """At each point of the slab, the sum of the values of its differences, as a mean over the channels."""
        sums = np.zeros(self.grid.slab_axes)
        for channel in values.reshape(channels, -1):
            for part in self.by_axis(channel):
                sums[tuple(map(slice, part.shape))] += part
        return sums if channels == 1 else sums / channels

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        slab, (down, *others) = x.reshape(self.grid.slab_axes), self.by_axis(out)
        np.subtract(slab[1:], slab[:-1], out=down[: self._inner])
        following = self._next_row.fetch(x.reshape(self.grid.slab_shape))
        if len(following):
            down[-1] = following.reshape(slab.shape[1:]) - slab[-1]
        for axis, part in enumerate(others, start=1):
            if part.size:
                points, differences = slab.swapaxes(1, axis), part.swapaxes(1, axis)
                np.subtract(points[:, 1:], points[:, :-1], out=differences[:, : slab.shape[axis] - 1])
                if self._wraps_across:
                    differences[:, -1] = points[:, 0] - points[:, -1]

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        slab, (down, *others) = out.reshape(self.grid.slab_axes), self.by_axis(u)
        if len(down):
            slab[0] = -down[0]
            np.subtract(down[:-1], down[1:], out=slab[1 : len(down)])
        if len(down) < len(slab):
            slab[-1] = down[-1] if len(down) else 0.0
        for axis, part in enumerate(others, start=1):
            if part.size:
                points, differences = slab.swapaxes(1, axis), part.swapaxes(1, axis)
                points[:, : part.shape[axis]] -= differences
                points[:, 1:] += differences[:, : slab.shape[axis] - 1]
                if self._wraps_across:
                    points[:, 0] += differences[:, -1]
        self._next_row.add_back(down[self._inner :].reshape(-1, self.grid.width), out.reshape(self.grid.slab_shape))

    def sparse(self) -> sp.csr_array:
        grid = self.grid
        integers = index_type(2 * grid.ndim * grid.size)
        numbers = np.arange(grid.start * grid.width, grid.stop * grid.width, dtype=integers)
        numbers = numbers.reshape(grid.slab_axes)
        following = [(numbers + grid.width) % grid.size, *(np.roll(numbers, -1, a) for a in range(1, numbers.ndim))]
        kept = [tuple(map(slice, shape)) for shape in self._shapes]
        pairs = np.empty((self.rows, 2), integers)
        pairs[:, 0] = np.concatenate([numbers[part] for part in kept], axis=None)
        pairs[:, 1] = np.concatenate([each[part] for each, part in zip(following, kept, strict=True)], axis=None)
        entries = (np.tile([-1.0, 1.0], self.rows), pairs.reshape(-1), np.arange(0, pairs.size + 1, 2, dtype=integers))
        matrix = sp.csr_array(entries, shape=(self.rows, grid.size))
        if grid.periodic:
            matrix.sum_duplicates()
        return matrix

    def row_pieces(self) -> list[int]:
        return np.diff(self._ends).tolist()

    def entry_count(self) -> int:
        return 2 * self.rows

    def norm_bound(self) -> float:
        return math.sqrt(4 * self.grid.ndim)

    def symbol(self, *frequencies: np.ndarray) -> np.ndarray:
        return difference_symbol(*frequencies)


class Laplacian(Regularizer):
    """DᵀD: the Laplacian of three points along each axis, with its sign reversed."""

    assembled = has_entries = True

    def __init__(self, grid: Grid) -> None:
        self.grid, self.group = grid, grid.group
        self.rows = self.columns = grid.slab_size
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
        own = np.arange(grid.start * grid.width, grid.stop * grid.width)
        position = np.unravel_index(own, grid.shape)
        mode = "wrap" if grid.periodic else "clip"
        columns = [own] + [
            np.ravel_multi_index([p + step * (a == axis) for a, p in enumerate(position)], grid.shape, mode=mode)  # type: ignore[call-overload]
            for axis in range(grid.ndim)
            for step in (-1, 1)
        ]
        entries = np.tile([2.0 * grid.ndim] + [-1.0] * (2 * grid.ndim), self.rows)
        pointers = np.arange(self.rows + 1) * len(columns)
        matrix = sp.csr_array((entries, np.column_stack(columns).reshape(-1), pointers), shape=(self.rows, grid.size))
        matrix.sum_duplicates()
        return matrix

    def entry_count(self) -> int:
        return (2 * max(self.grid.ndim, 2) + 1) * self.rows

    def norm_bound(self) -> float:
        return 4.0 * self.grid.ndim

    def symbol(self, *frequencies: np.ndarray) -> np.ndarray:
        return difference_symbol(*frequencies) ** 2
