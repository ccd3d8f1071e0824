"""The inner problem where one transform diagonalizes both A and LᵀL.

With the symbols a of A and l of LᵀL, that of MᵀM is g = |a|² + λ²l, and x has the coefficients ā b̂ / g. With the data's
power p = |b̂|² and f = λ²l / g, sums over all frequencies give

    ‖ρ‖² = Σ f p,    ‖b − Ax‖² = Σ f² p,    log det MᵀM = Σ log g,    trace A(MᵀM)⁻¹Aᵀ = Σ (1 − f).

See Hansen, Nagy and O'Leary (2006), "Deblurring Images: Matrices, Spectra, and Filtering", chapter 6.

The code works with a/λ and g/λ², so that the table of l serves for every λ. Where |a|² is lost in the rounding of λ²l,
as it is over most of the table under a smooth blur, f = 1 and g = λ²l, and a tile's sums are known beforehand.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from parvarpro.inner.solver import ROUNDING
from parvarpro.linalg.differences import Regularizer
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import structure_of
from parvarpro.linalg.symbol import TILE_ROWS, Penalty, Spectrum, Symbol, Tile, squared_modulus

# A smaller λ counts as this one, so that (a/λ)² does not overflow.
_LEAST_LAM = 1e-100
# Sums that are kept. The criterion asks for those that the solver has just taken, and stencils share points.
_MOST_KEPT = 8


class Sums(NamedTuple):
    """Those over all frequencies, channels and ranks."""

    #: ‖ρ‖² and ‖b − Ax‖².
    squared_residual: float
    squared_misfit: float
    log_determinant: float
    trace: float
    #: ‖M‖₂
    norm: float


_kept_sums: WeakKeyDictionary[Spectrum, WeakKeyDictionary[Penalty, dict[Hashable, Sums]]] = WeakKeyDictionary()
_kept_logs: WeakKeyDictionary[Penalty, np.ndarray] = WeakKeyDictionary()


def symbol_of(system: System) -> Symbol | None:
    """That of its A for one channel, if A offers one. Collective."""
    return structure_of(system.channel.A).eigenvalues()


class DiagonalSystem:
    """M = [A; λL] of one channel, by its symbols. Its public methods are collective."""

    def __init__(self, symbol: Symbol, L: Regularizer, lam: float) -> None:
        self._symbol, self._L, self._lam = symbol, L, max(lam, _LEAST_LAM)
        self.basis, self._group = symbol.basis, symbol.basis.transform.group

    @classmethod
    def of(cls, system: System) -> "DiagonalSystem | None":
        """None unless A offers a symbol, and that of L is exact."""
        if not (isinstance(L := system.L, Regularizer) and L.is_shift_invariant):
            return None
        return None if (symbol := symbol_of(system)) is None else cls(symbol, L, system.lam)

    @cached_property
    def _scaled(self) -> Symbol:
        return self._symbol.times(1 / self._lam)

    @cached_property
    def _penalty(self) -> Penalty:
        return self.basis.penalty(self._L)

    @cached_property
    def _bounds(self) -> np.ndarray:
        return self._scaled.power_bounds()

    @cached_property
    def _is_seen(self) -> np.ndarray:
        """For each tile, whether |a|² shows in g."""
        return ~(self._bounds < ROUNDING / 4 * self._penalty.least)

    def _grams(self) -> Iterator[tuple[int, Tile, np.ndarray, np.ndarray]]:
        """Those tiles with their numbers, l and g/λ²."""
        for number in np.flatnonzero(self._is_seen).tolist():
            tile, penalty = self.basis.tiles[number], self._penalty.tables[number]
            gram = self._scaled.power(tile)
            gram += penalty
            yield number, tile, penalty, gram

    def sums(self, spectrum: Spectrum) -> Sums:
        kept = _kept_sums.setdefault(spectrum, WeakKeyDictionary()).setdefault(self._penalty, {})
        if (key := (self._symbol.key, self._lam)) not in kept:
            if len(kept) >= _MOST_KEPT:
                del kept[next(iter(kept))]
            kept[key] = self._sums(spectrum)
        return kept[key]

    def _sums(self, spectrum: Spectrum) -> Sums:
        terms, largest = np.zeros((len(self.basis.tiles), 4)), self._penalty.largest.max(initial=0.0)
        terms[:, 0] = terms[:, 1] = spectrum.totals
        if not self._is_seen.all():
            terms[:, 2] = self._penalty_logs()
        for number, tile, penalty, gram in self._grams():
            if not self._bounds[number] + self._penalty.largest[number] <= largest:
                largest = max(largest, gram.max())
            logarithm, power = _log_total(tile, gram), spectrum.powers[number]
            unexplained = np.divide(penalty, gram, out=gram)
            residual, trace = np.vdot(unexplained, power), tile.size - tile.total(unexplained)
            terms[number] = residual, np.vdot(np.square(unexplained, out=unexplained), power), logarithm, trace
        residual, misfit, logarithm, trace = self._group.sum(terms.sum(axis=0)).tolist()
        logarithm += 2 * math.log(self._lam) * self.basis.transform.size
        channels, norm = len(spectrum.coefficients), self._lam * math.sqrt(self._group.max(largest))
        return Sums(residual, misfit, channels * logarithm, channels * trace, norm)

    def _penalty_logs(self) -> np.ndarray:
        """Σ log l on each tile."""
        if (penalty := self._penalty) not in _kept_logs:
            with np.errstate(divide="ignore"):
                _kept_logs[penalty] = np.array(list(map(_log_total, self.basis.tiles, penalty.tables)))
        return _kept_logs[penalty]

    def norms(self) -> tuple[float, float]:
        """‖A‖₂ and ‖L‖₂."""
        power = max((self._symbol.power(tile).max() for tile in self.basis.tiles), default=0.0)
        return math.sqrt(self._group.max(power)), math.sqrt(self._group.max_norm(self._penalty.largest))

    def trace(self) -> float:
        """That of A(MᵀM)⁻¹Aᵀ, which needs no data."""
        return self._group.sum(math.fsum(tile.total(1 - penalty / gram) for _, tile, penalty, gram in self._grams()))

    def solved(self, u: Sequence[np.ndarray], w: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """z with MᵀM z = Aᵀu − w, from the coefficients of u and of w for each channel."""
        transform, inverse_square = self.basis.transform, self._lam**-2
        tables, numerator = [transform.empty_table() for _ in u], self._symbol.times(inverse_square)
        for tile, penalty in zip(self.basis.tiles, self._penalty.tables, strict=True):
            gram, gains = self._scaled.power(tile), numerator.values(tile).conj()
            gram += penalty
            gains /= gram
            for channel, table in enumerate(map(tile.of, tables)):
                np.multiply(tile.of(u[channel]), gains, out=table)
                if w is not None:
                    table -= inverse_square * tile.of(w[channel]) / gram
        return self._backward(tables)

    def fitted(self, spectrum: Spectrum) -> np.ndarray:
        """Ax, whose coefficients are (1 − f) b̂."""
        tables = [self.basis.transform.empty_table() for _ in spectrum.coefficients]
        for tile, penalty, is_seen in zip(self.basis.tiles, self._penalty.tables, self._is_seen, strict=True):
            gains = (power := self._scaled.power(tile)) / (power + penalty) if is_seen else 0.0
            for table, coefficients in zip(tables, spectrum.coefficients, strict=True):
                np.multiply(tile.of(coefficients), gains, out=tile.of(table))
        return self._backward(tables)

    def _backward(self, tables: list[np.ndarray]) -> np.ndarray:
        parts = list(map(self.basis.transform.backward, tables))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def weighted_symbols(self, others: Sequence[Symbol], spectrum: Spectrum) -> Iterator[np.ndarray]:
        """A block for each tile, with a real row for each of these symbols and a last for a, times √(λ²l p) / g."""
        for tile, penalty, power in zip(self.basis.tiles, self._penalty.tables, spectrum.powers, strict=True):
            rows = np.array([each.values(tile) for each in (*others, self._symbol)])
            rows *= np.sqrt(penalty * power) / (squared_modulus(rows[-1]) / self._lam + self._lam * penalty)
            yield rows.reshape(len(rows), -1).view(float)


def _log_total(tile: Tile, values: np.ndarray) -> float:
    """Σ log. A logarithm costs some twenty products, so it is taken of the products of many rows."""
    if len(values) % TILE_ROWS == 0:
        with suppress(FloatingPointError), np.errstate(over="raise", under="raise"):
            values = values.reshape(TILE_ROWS, -1, values.shape[1]).prod(axis=0)
    return tile.total(np.log(values))
