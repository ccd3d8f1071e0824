"""Overlapping Schwarz: each rank preconditions its own slab, widened by some rows of its neighbours.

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

# The overlap in rows of an image, a few widths of a blur; and in samples of a signal, where it costs next to nothing.
_IMAGE_OVERLAP, _SIGNAL_OVERLAP = 16, 2048


class Subdomain:
    """This rank's widened slab, as a grid of its own. A short scene is taken whole by every rank."""

    def __init__(self, scene: Grid) -> None:
        self._scene, length = scene, scene.shape[0]
        overlap = _SIGNAL_OVERLAP if scene.ndim == 1 else _IMAGE_OVERLAP
        self._is_whole = scene.group.size == 1 or length <= 4 * overlap
        first, last = (0, length) if self._is_whole else _window(scene, overlap)
        self.positions = np.arange(first, last)
        self.grid = Grid.split(Group(), (last - first, *scene.shape[1:]), scene.periodic)
        self._bands: tuple[Operator, np.ndarray] | None = None
        if scene.group.size == 1:
            return
        self._halo = scene.halo(first, last, "periodic")
        ramp = np.ones(last - first)
        for distance, is_cut in ((self.positions - first, first > 0), (last - 1 - self.positions, last < length)):
            if not self._is_whole and (is_cut or scene.periodic):
                ramp *= np.sin(np.pi / 2 * np.minimum((distance + 0.5) / (2 * overlap), 1))
        total = np.empty(scene.slab_shape)
        self._halo.fold(np.repeat(ramp[:, None] ** 2, scene.width, axis=1), total)
        self._weights = ramp[:, None] / np.sqrt(self._halo.read(total)[:, :1])

    def window(self, values: np.ndarray) -> np.ndarray:
        """Values on the scene, as far as the subdomain reaches."""
        return (
            values if self._scene.group.size == 1 else self._halo.read(values.reshape(self._scene.slab_shape)).ravel()
        )

    def spread(self, solve: Apply) -> Apply:
        """The preconditioner of the whole grid, from this rank's of its subdomain."""
        if self._scene.group.size == 1:
            return solve

        def precondition(v: np.ndarray) -> np.ndarray:
            window, out = self._halo.read(v.reshape(self._scene.slab_shape)), np.empty(self._scene.slab_shape)
            window *= self._weights
            window = solve(window.reshape(-1)).reshape(window.shape)
            window *= self._weights
            self._halo.fold(window, out)
            return out.reshape(-1)

        return precondition

    def penalty(self, regularizer: Operator) -> sp.csr_array:
        """LᵀL of a built-in regularizer, on the subdomain as if it stood alone."""
        if isinstance(regularizer, Identity):
            return Identity(Group(), self.grid.size).sparse()
        gradient = Gradient(self.grid)
        weights = np.ones(gradient.rows)
        if isinstance(regularizer, TotalVariation):
            for target, source in zip(
                gradient.by_axis(weights), regularizer.base.by_axis(regularizer.weights), strict=True
            ):
                padded = np.zeros(self._scene.slab_axes)
                padded[tuple(map(slice, source.shape))] = source
                target[:] = self.window(padded).reshape(self.grid.slab_axes)[tuple(map(slice, target.shape))]
        if self.grid.periodic and not self._is_whole:
            gradient.by_axis(weights)[0][-1] = 0.0
        rows = Weighted(gradient, weights).sparse()
        gram = sp.csr_array(rows.T @ rows)
        return gram @ gram if isinstance(regularizer, Laplacian) else gram

    def penalty_bands(self, regularizer: Operator) -> np.ndarray:
        if self._bands is None or self._bands[0] is not regularizer:
            self._bands = regularizer, lower_bands(self.penalty(regularizer), 2)
        return self._bands[1]


def _window(scene: Grid, overlap: int) -> tuple[int, int]:
    """At least `overlap` rows more on each side, and a length that the cosine transform likes where there is room."""
    from scipy.fft import next_fast_len

    first, last = scene.start - overlap, scene.stop + overlap
    if not scene.periodic:
        first, last = max(first, 0), min(last, scene.shape[0])
    spare = next_fast_len(last - first, real=True) - (last - first)
    if scene.periodic or last + spare <= scene.shape[0]:
        return first, last + spare
    return (first - spare, last) if first >= spare else (first, last)
