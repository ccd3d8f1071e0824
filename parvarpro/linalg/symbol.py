"""An operator that a transform Q diagonalizes, A = Qᴴ diag(a) Q, by its symbol a; and data in that basis.

Tables over all frequencies are worked on in tiles that stay in the cache, where a pass takes a third of the time.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parvarpro.linalg.differences import Regularizer
from parvarpro.linalg.transform import Transform

# A few arrays of this many entries fit the second-level cache.
_TILE_ENTRIES = 32_768
#: A tile has a multiple of this many rows, unless it is at the foot of the table.
TILE_ROWS = 16
# Those of a y and of its two neighbours in a difference.
_KEPT_SYMBOLS = 3


class Tile(NamedTuple):
    """A block of a transform's table."""

    rows: slice
    columns: slice
    #: For each of its entries, the number of coefficients that it stands for.
    counts: np.ndarray
    #: Their sum.
    size: float

    def of(self, table: np.ndarray) -> np.ndarray:
        return table[self.rows, self.columns]

    def total(self, values: np.ndarray) -> float:
        """The sum over all that these values stand for. They have the tile's columns, and at most its rows."""
        return np.vdot(values, self.counts[: len(values)])


class Spectrum:
    """Data with their coefficients: a table for each channel."""

    def __init__(self, basis: "Basis", data: np.ndarray, channels: int) -> None:
        self.data, self._tiles = data, basis.tiles
        self.coefficients = list(map(basis.transform.forward, data.reshape(channels, -1)))

    @cached_property
    @np.errstate(over="ignore")
    def powers(self) -> list[np.ndarray]:
        """For each tile, the squared moduli of all coefficients that an entry stands for, in all channels."""
        first, *others = self.coefficients
        powers = [squared_modulus(tile.of(first)) for tile in self._tiles]
        for tile, power in zip(self._tiles, powers, strict=True):
            for each in others:
                power += squared_modulus(tile.of(each))
            if tile.size > power.size:
                power *= tile.counts
        return powers

    @cached_property
    def totals(self) -> np.ndarray:
        """Their sum on each tile."""
        return np.array([each.sum() for each in self.powers])


class Penalty:
    """The symbol of LᵀL on each tile, and its least and largest values there."""

    def __init__(self, basis: "Basis", L: Regularizer) -> None:
        down, *across = basis.transform.frequencies
        self.L, self.tables = L, []
        # The first call may be collective, and a rank may have no tile.
        L.symbol(down[:1], *(each[:1] for each in across))
        for tile in basis.tiles:
            values = L.symbol(down[tile.rows], *(each[tile.columns] for each in across))
            self.tables.append(np.broadcast_to(values, tile.counts.shape))
        self.least, self.largest = (np.array([end(each) for each in self.tables]) for end in (np.min, np.max))


class Basis:
    """A transform, with the latest tables in its basis: those of the data, of L and of a few symbols."""

    def __init__(self, transform: Transform) -> None:
        self.transform, (rows, columns) = transform, transform.shape
        # A tile is a small copy of the table, so that it spans a short range of frequencies along each axis.
        height = math.sqrt(_TILE_ENTRIES * rows / max(columns, 1))
        height = max(int(min(height, _TILE_ENTRIES)) // TILE_ROWS, 1) * TILE_ROWS
        count = math.ceil(columns * min(height, rows) / _TILE_ENTRIES)
        width = math.ceil(columns / count) if columns else 1
        #: The first rows and the first columns of the tiles, which cover this rank's table row by row.
        self.tops, self.lefts = np.arange(0, rows, height), np.arange(0, columns, width)
        patterns = [transform.multiplicity[left : left + width] for left in self.lefts]
        counts = {each.tobytes(): np.tile(each, (min(height, rows), 1)) for each in patterns}
        self.tiles = []
        for top in self.tops.tolist():
            for left, pattern in zip(self.lefts.tolist(), patterns, strict=True):
                own = counts[pattern.tobytes()][: rows - top]
                self.tiles.append(
                    Tile(slice(top, top + height), slice(left, left + width), own, len(own) * pattern.sum())
                )
        self._spectrum: Spectrum | None = None
        self._penalty: Penalty | None = None
        self._factors: dict[Hashable, tuple[np.ndarray, ...]] = {}

    def spectrum(self, data: np.ndarray, channels: int) -> Spectrum:
        """Collective. The data must not change afterwards."""
        if self._spectrum is None or self._spectrum.data is not data:
            self._spectrum = Spectrum(self, data, channels)
        return self._spectrum

    def symbol(self, key: Hashable, factors: Callable[[Transform], tuple[np.ndarray, np.ndarray]]) -> "Symbol":
        """The one with this key. `factors` makes its left and right, unless they are among the latest."""
        known = self._factors.pop(key, None) or tuple(map(np.ascontiguousarray, factors(self.transform)))
        self._factors = dict([*self._factors.items(), (key, known)][-_KEPT_SYMBOLS:])
        return Symbol(self, known[0], known[1], key)

    def penalty(self, L: Regularizer) -> Penalty:
        if self._penalty is None or self._penalty.L is not L:
            self._penalty = Penalty(self, L)
        return self._penalty


@dataclass(frozen=True, eq=False)
class Symbol:
    """The table of a as the product `left @ right`, which is formed only tile by tile. `left` is real.

    For a separable kernel they are a column and a row. Symbols with the same `key` are equal, on all ranks.
    """

    basis: Basis
    left: np.ndarray
    right: np.ndarray
    key: Hashable

    def times(self, factor: float) -> "Symbol":
        return self if factor == 1 else replace(self, right=factor * self.right, key=(self.key, factor))

    def values(self, tile: Tile) -> np.ndarray:
        # A real matrix product gives the real and the imaginary parts in turns.
        return _product(self.left[tile.rows], self.right[:, tile.columns].view(float)).view(self.right.dtype)

    def power(self, tile: Tile) -> np.ndarray:
        """|a|², the symbol of AᵀA."""
        if len(self.right) == 1:
            return _product(self.left[tile.rows] ** 2, squared_modulus(self.right[:, tile.columns]))
        return squared_modulus(self.values(tile))

    def power_bounds(self) -> np.ndarray:
        """An upper bound of |a|² on each tile. It is attained if the symbol is separable."""
        if not self.basis.tiles:
            return np.empty(0)
        by_rows, by_columns = (
            np.maximum.reduceat(np.abs(lines), starts, axis=1)
            for lines, starts in ((self.left.T, self.basis.tops), (self.right, self.basis.lefts))
        )
        return (by_rows.T @ by_columns).reshape(-1) ** 2


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """BLAS makes an outer product in a third of the time that broadcasting takes, but not a multiple of a vector."""
    return left * right if right.size == 1 else np.dot(left, right)


def squared_modulus(values: np.ndarray) -> np.ndarray:
    squares = np.square(values.real)
    if values.dtype.kind == "c":
        squares += np.square(values.imag)
    return squares
