"""The built-in choices of L. Differences wrap round on a periodic grid, and stop at the edge of any other."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from parvarpro.operators.base import Operator
from parvarpro.operators.composite import Identity, Weighted
from parvarpro.operators.grid import Grid
from parvarpro.operators.transform import Transform
from parvarpro.parallel.exchange import RowGather


def difference_symbol(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The eigenvalues of DᵀD at a grid of frequencies."""
    return (2 * np.sin(down / 2))[:, None] ** 2 + (2 * np.sin(across / 2)) ** 2


class Gradient(Operator):
    """D: forward differences down the rows, followed on each rank by those across the columns."""

    assembled = has_entries = True

    def __init__(self, grid: Grid) -> None:
        self.grid, self.group, self.columns = grid, grid.group, grid.slab_size
        rows, width = grid.slab_shape
        continues = rows > 0 and (grid.periodic or grid.stop < grid.shape[0])
        self._next_row = RowGather(
            grid.group, grid.row_offsets, width, np.array([grid.stop % grid.shape[0]] * continues, dtype=int)
        )
        self._inner = max(rows - 1, 0)
        self._wraps_across = grid.periodic and grid.ndim == 2
        self._shapes = (self._inner + continues, width), (rows, width - 1 + self._wraps_across)
        self.rows = sum(map(math.prod, self._shapes))

    def by_axis(self, differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = math.prod(self._shapes[0])
        return differences[:count].reshape(self._shapes[0]), differences[count:].reshape(self._shapes[1])

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        slab, (down, across), width = x.reshape(self.grid.slab_shape), self.by_axis(out), self.grid.width
        np.subtract(slab[1:], slab[:-1], out=down[: self._inner])
        following = self._next_row.fetch(slab)
        if len(following):
            down[-1] = following[0] - slab[-1]
        if across.size:
            np.subtract(slab[:, 1:], slab[:, :-1], out=across[:, : width - 1])
            if self._wraps_across:
                across[:, -1] = slab[:, 0] - slab[:, -1]

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        slab, (down, across), width = out.reshape(self.grid.slab_shape), self.by_axis(u), self.grid.width
        if len(down):
            slab[0] = -down[0]
            np.subtract(down[:-1], down[1:], out=slab[1 : len(down)])
        if len(down) < len(slab):
            slab[-1] = down[-1] if len(down) else 0.0
        if across.size:
            slab[:, : across.shape[1]] -= across
            slab[:, 1:] += across[:, : width - 1]
            if self._wraps_across:
                slab[:, 0] += across[:, -1]
        self._next_row.add_back(down[self._inner :], slab)

    def sparse(self) -> sp.csr_array:
        grid = self.grid
        index_type = np.int32 if 4 * grid.size < 2**31 else np.int64
        numbers = np.arange(grid.start * grid.width, grid.stop * grid.width, dtype=index_type).reshape(grid.slab_shape)
        down, across = numbers[: self._shapes[0][0]], slice(self._shapes[1][1])
        pairs = np.empty((self.rows, 2), index_type)
        pairs[:, 0] = np.concatenate([down, numbers[:, across]], axis=None)
        pairs[:, 1] = np.concatenate([(down + grid.width) % grid.size, np.roll(numbers, -1, 1)[:, across]], axis=None)
        pointers = np.arange(0, pairs.size + 1, 2, dtype=index_type)
        entries = (np.tile([-1.0, 1.0], self.rows), pairs.reshape(-1), pointers)
        matrix = sp.csr_array(entries, shape=(self.rows, grid.size))
        if grid.periodic:
            matrix.sum_duplicates()
        return matrix

    def entry_count(self) -> int:
        return 2 * self.rows

    def norm_ceiling(self) -> float:
        return math.sqrt(4 * self.grid.ndim)


class Laplacian(Operator):
    """DᵀD: the three- or five-point Laplacian, with its sign reversed."""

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
        return 5 * self.rows

    def norm_ceiling(self) -> float:
        return 4.0 * self.grid.ndim


class TotalVariation(Weighted):
    """WD with W = diag((Dx)² + τ²)^(−1/4), so that ‖Lx‖² ≈ ‖Dx‖₁. Channels share the weights of their mean square."""

    base: Gradient

    @classmethod
    def around(cls, gradient: Gradient, x: np.ndarray, smoothing: float, channels: int = 1) -> "TotalVariation":
        squares = sum((gradient @ channel) ** 2 for channel in x.reshape(channels, -1)) / channels
        return cls(gradient, np.asarray(squares + smoothing**2) ** -0.25)

    @classmethod
    def isotropic(cls, gradient: Gradient, x: np.ndarray, smoothing: float, channels: int = 1) -> "TotalVariation":
        """With one weight for both differences of a pixel, which does not turn slanted edges into stairs."""
        weights, lengths = np.zeros(gradient.rows), np.full(gradient.grid.slab_shape, smoothing**2)
        for channel in x.reshape(channels, -1):
            for differences in gradient.by_axis(gradient @ channel):
                lengths[: differences.shape[0], : differences.shape[1]] += differences**2 / channels
        for part in gradient.by_axis(weights):
            part[:] = lengths[: part.shape[0], : part.shape[1]] ** -0.25
        return cls(gradient, weights)

    @cached_property
    def typical_square_weight(self) -> float:
        """The geometric mean of W², which the few weights at edges hardly move."""
        total, count = self.group.sum([np.log(self.weights).sum(), len(self.weights)])
        return math.exp(2 * total / max(count, 1))


def power_law_symbol(down: np.ndarray, across: np.ndarray, slope: float, knee: float, softness: float) -> np.ndarray:
    """The reciprocal of a scene's power: flat below the frequency `knee`, falling as frequency^(−slope) above it, and
    rolling off like a Gaussian blur of σ = `softness`. The mean is free."""
    squares = difference_symbol(down, across)
    return (squares > 0) * (squares + knee**2) ** (slope / 2) * np.exp(softness**2 * squares)


class PowerLaw(Operator):
    """The L whose LᵀL has the `power_law_symbol` of `spectrum`."""

    def __init__(self, grid: Grid, spectrum: tuple[float, float, float]) -> None:
        self.grid, self.group, self._spectrum = grid, grid.group, spectrum
        self.rows = self.columns = grid.slab_size

    def symbol(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        return power_law_symbol(down, across, *self._spectrum)

    @cached_property
    def _filter(self) -> Callable[[np.ndarray], np.ndarray]:
        transform = Transform(self.grid)
        return partial(transform.filter, gains=np.sqrt(self.symbol(transform.down, transform.across)))

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._filter(x)

    apply_adjoint = apply  # type: ignore[assignment]

    def norm_ceiling(self) -> float:
        return math.sqrt(self.symbol(np.array([np.pi]), np.array([np.pi * (self.grid.ndim - 1)])).item())


def smooth_regularizer(name: str, grid: Grid, spectrum: tuple[float, float, float]) -> Operator | None:
    """The regularizer of that name; for those with weights, the D in them."""
    if name == "power-law":
        return PowerLaw(grid, spectrum)
    if name == "none":
        return None
    if name == "identity":
        return Identity(grid.group, grid.slab_size)
    return Laplacian(grid) if name == "laplacian" else Gradient(grid)


def regularizer_symbol(regularizer: Operator | None, down: np.ndarray, across: np.ndarray) -> np.ndarray | float:
    """The symbol of LᵀL for a built-in L; with weights, that of their typical size."""
    if regularizer is None or isinstance(regularizer, Identity):
        return float(regularizer is not None)
    if isinstance(regularizer, PowerLaw):
        return regularizer.symbol(down, across)
    symbol = difference_symbol(down, across)
    if isinstance(regularizer, TotalVariation):
        return regularizer.typical_square_weight * symbol
    return symbol**2 if isinstance(regularizer, Laplacian) else symbol


def is_built_in(regularizer: Operator | None) -> bool:
    return regularizer is None or isinstance(regularizer, Identity | Gradient | Laplacian | PowerLaw | TotalVariation)


def nullity(regularizer: Operator) -> int:
    """The dimension of the null space of L. For a user's L that is too large to factor, the least possible."""
    if is_built_in(regularizer):
        return int(not isinstance(regularizer, Identity))
    rows, columns = map(int, regularizer.group.sum([regularizer.rows, regularizer.columns]))
    if rows >= columns and rows * columns <= 250_000:
        return columns - int(np.linalg.matrix_rank(regularizer.to_dense()))
    return max(columns - rows, 0)
