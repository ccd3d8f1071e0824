"""A blur problem in the basis that diagonalizes it, or nearly does. `parvarpro.inner.diagonal` has the sums."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from parvarpro.imaging.family import BlurFamily
from parvarpro.inner.diagonal import DiagonalSystem, Sums
from parvarpro.linalg.base import Operator
from parvarpro.linalg.differences import Regularizer, difference_symbol
from parvarpro.linalg.symbol import Symbol, Tile, squared_modulus
from parvarpro.problem.lam_rules.base import Statistic
from parvarpro.problem.local import Diagonalization

# A scene of steps has the power 1 / (roughness + this), which keeps that of its mean finite.
_LEAST_ROUGHNESS = 1e-12
# Where the blur leaves less of that power than this, there is only noise.
_NO_SIGNAL = 1e-6
# Below this share of that level, a frequency has the full weight, to rounding.
_UNSEEN = 1e-8
# The highest frequencies are those with more roughness than this along each axis, on average. The most is 4.
_HIGH_ROUGHNESS = 3


class Symbols(Diagonalization):
    """At this rank's frequencies of the data's grid. `data` already carry `weight`, which is the same for all."""

    def __init__(self, family: BlurFamily, data: np.ndarray, channels: int, weight: float = 1.0) -> None:
        self._family, self._channels, self._weight, self._basis = family, channels, weight, family.geometry.basis
        self.transform, self._spectrum = self._basis.transform, self._basis.spectrum(data, channels)
        self._blur: tuple[bytes | None, list[Symbol]] = None, []

    @cached_property
    def power(self) -> np.ndarray:
        """That of the data."""
        first, *others = map(squared_modulus, self._spectrum.coefficients)
        return sum(others, first)

    def is_exact(self, regularizer: Operator | None, y: np.ndarray | None = None) -> bool:
        family = self._family
        is_symmetric = family.psf.is_mirror_symmetric
        if y is not None and not (is_symmetric or family.is_periodic.any()):
            is_symmetric = family.kernel(y).is_mirror_symmetric
        is_even = not isinstance(regularizer, Regularizer) or regularizer.is_shift_invariant
        return is_even and family.geometry.is_diagonalized(is_symmetric)

    def _blur_symbols(self, y: np.ndarray) -> list[Symbol]:
        """One, or more where a cosine stands for waves of several slants, which the blur treats differently."""
        if self._blur[0] != y.tobytes():
            kernel = self._family.kernel(y)
            kernels = [kernel] if self._family.geometry.data.periodic else kernel.mirror_images()
            self._blur = y.tobytes(), [each.symbol(self._basis) for each in kernels]
        return self._blur[1]

    def measures(
        self, y: np.ndarray, regularizer: Operator | None, lam: float, wanted: Statistic | None
    ) -> tuple[float, float, float]:
        assert isinstance(regularizer, Regularizer)
        systems = (DiagonalSystem(each.times(self._weight), regularizer, lam) for each in self._blur_symbols(y))
        sums = Sums(*np.mean([each.sums(self._spectrum) for each in systems], axis=0).tolist())
        statistic = {Statistic.LOG_DETERMINANT: sums.log_determinant, Statistic.TRACE: sums.trace, None: math.nan}
        return sums.squared_misfit, max(sums.squared_residual - sums.squared_misfit, 0.0), statistic[wanted]

    def noise_variance(self, y: np.ndarray) -> float:
        """The mean power where a blurred scene has none to speak of, or where it has least."""
        symbols, tiles, (down, *across) = self._blur_symbols(y), self._basis.tiles, self.transform.frequencies
        by_row, by_column = difference_symbol(down), difference_symbol(np.zeros(1), *across)[0] + _LEAST_ROUGHNESS
        high, group = _HIGH_ROUGHNESS * self._family.geometry.data.ndim + _LEAST_ROUGHNESS, self.transform.group

        def roughness(tile: Tile, pick: Callable[[np.ndarray], Any] = np.asarray) -> np.ndarray:
            return pick(by_row[tile.rows]) + pick(by_column[tile.columns])

        def scene(tile: Tile) -> np.ndarray:
            first, *others = (each.power(tile) for each in symbols)
            return sum(others, first) / roughness(tile)

        sums, bounds = np.zeros(2), np.sum([each.power_bounds() for each in symbols], axis=0)
        for tile in tiles:
            if roughness(tile, np.max) > high:
                is_high = roughness(tile) > high
                sums += tile.total(scene(tile) * is_high), tile.total(is_high)
        total, count = group.sum(sums)
        floor, sums = len(symbols) * _NO_SIGNAL + total / (count or 1), np.zeros(2)
        for tile, power, whole, bound in zip(tiles, self._spectrum.powers, self._spectrum.totals, bounds, strict=True):
            if bound < _UNSEEN * floor * roughness(tile, np.min):
                sums += whole, tile.size
            else:
                weights = floor**2 / (floor**2 + scene(tile) ** 2)
                sums += np.vdot(weights, power), tile.total(weights)
        total, count = group.sum(sums)
        return float(total / (self._channels * count))
