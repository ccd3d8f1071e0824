"""Overlapping Schwarz for a signal: each rank preconditions its own stretch, widened by some of its neighbours'.

The pieces are added as Σ RᵀD K⁻¹ DR, with smooth weights D whose squares sum to one. That is symmetric, counts the
overlap only once, and needs no message beyond the neighbours. See Toselli and Widlund (2005), "Domain Decomposition
Methods", chapter 3.
"""

import numpy as np
import scipy.sparse as sp

from parvarpro.inner.cholesky import lower_bands
from parvarpro.linalg.base import Operator
from parvarpro.linalg.composite import Weighted
from parvarpro.linalg.differences import Gradient, Laplacian
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.regularizers import Identity, TotalVariation
from parvarpro.linalg.structure import Apply
from parvarpro.parallel.group import Group

# The overlap in samples, which costs next to nothing.
_OVERLAP = 2048


class Stretch:
    """This rank's widened share of a signal, as a grid of its own. A short one is taken whole by every rank."""

    def __init__(self, scene: Grid) -> None:
        self._scene, length = scene, scene.size
        self._is_whole = scene.group.size == 1 or length <= 4 * _OVERLAP
        ((firsts, lasts),) = scene.spans(length if self._is_whole else _OVERLAP)
        if self._is_whole or not scene.periodic:
            firsts, lasts = firsts.clip(0), lasts.clip(max=length)
        first, last = firsts[scene.group.rank], lasts[scene.group.rank]
        self.positions, self._grid = np.arange(first, last), Grid.in_slabs(Group(), (last - first,), scene.periodic)
        self._bands: tuple[Operator, np.ndarray] | None = None
        if scene.group.size == 1:
            return
        self._window, ramp, total = (
            scene.window([(firsts, lasts)], "periodic"),
            np.ones(last - first),
            np.empty(scene.count),
        )
        for distance, is_cut in ((self.positions - first, first > 0), (last - 1 - self.positions, last < length)):
            if not self._is_whole and (is_cut or scene.periodic):
                ramp *= np.sin(np.pi / 2 * np.minimum((distance + 0.5) / (2 * _OVERLAP), 1))
        self._window.fold(ramp[:, None] ** 2, total)
        self._weights = ramp / np.sqrt(self.read(total))

    def read(self, values: np.ndarray) -> np.ndarray:
        """Values on the scene, as far as the stretch reaches."""
        return values if self._scene.group.size == 1 else self._window.read(values).ravel()

    def spread(self, solve: Apply) -> Apply:
        """The preconditioner of the whole signal, from this rank's of its stretch."""
        if self._scene.group.size == 1:
            return solve

        def precondition(v: np.ndarray) -> np.ndarray:
            self._window.fold((self._weights * solve(self._weights * self.read(v)))[:, None], out := np.empty(len(v)))
            return out

        return precondition

    def _penalty(self, regularizer: Operator) -> sp.csr_array:
        """LᵀL of a built-in regularizer, on the stretch as if it stood alone."""
        if isinstance(regularizer, Identity):
            return Identity(Group(), self._grid.size).sparse()
        gradient = Gradient(self._grid)
        weights = np.ones(gradient.rows)
        if isinstance(regularizer, TotalVariation):
            weights[:] = self.read(np.pad(regularizer.weights, (0, self._scene.count - regularizer.rows)))[
                : len(weights)
            ]
        if self._grid.periodic and not self._is_whole:
            weights[-1] = 0.0
        rows = Weighted(gradient, weights).sparse()
        gram = sp.csr_array(rows.T @ rows)
        return gram @ gram if isinstance(regularizer, Laplacian) else gram

    def penalty_bands(self, regularizer: Operator) -> np.ndarray:
        if self._bands is None or self._bands[0] is not regularizer:
            self._bands = regularizer, lower_bands(self._penalty(regularizer), 2)
        return self._bands[1]
