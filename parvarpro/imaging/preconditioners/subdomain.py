"""Overlapping Schwarz: each rank preconditions its own block, widened by some points of its neighbours.

The pieces are added as Σ RᵀD K⁻¹ DR, with smooth weights D whose squares sum to one. That is symmetric, counts the
overlap only once, and needs no message beyond the neighbours. See Toselli and Widlund (2005), "Domain Decomposition
Methods", chapter 3. Without a coarse level, it suits a K⁻¹ that decays within the overlap.
"""

import functools

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Operator
from parvarpro.linalg.composite import Weighted
from parvarpro.linalg.differences import Gradient, Laplacian
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.regularizers import Identity, TotalVariation
from parvarpro.linalg.structure import Apply
from parvarpro.parallel.group import Group

# An axis of up to so many overlaps is taken whole by every rank.
_SHORT_AXIS = 4


class Subdomain:
    """This rank's widened block, as a grid of its own."""

    def __init__(self, scene: Grid, overlap: int) -> None:
        self._scene, spans, ramps = scene, [], []
        #: The positions along each axis, and the axes along which a periodic scene is cut open.
        self.positions, self._opened = list[np.ndarray](), list[int]()
        for axis, (cuts, part) in enumerate(zip(scene.cuts, scene.box, strict=True)):
            length, is_whole = int(cuts[-1]), len(cuts) == 2 or cuts[-1] <= _SHORT_AXIS * overlap
            wraps, reach = scene.periodic and not is_whole, length if is_whole else overlap
            low, high = (-overlap, length + overlap) if wraps else (0, length)
            spans.append((np.maximum(cuts[:-1] - reach, low), np.minimum(cuts[1:] + reach, high)))
            first, last = max(part.start - reach, low), min(part.stop + reach, high)
            self.positions.append(places := np.arange(first, last))
            ramps.append(np.ones(len(places)))
            for distance, is_cut in ((places - first, first > 0), (last - 1 - places, last < length)):
                if is_cut or wraps:
                    ramps[-1] *= np.sin(np.pi / 2 * np.minimum((distance + 0.5) / (2 * overlap), 1))
            self._opened += [axis] * wraps
        self._grid = Grid.in_slabs(Group(), tuple(map(len, self.positions)), scene.periodic)
        if scene.group.size > 1:
            self._window, total = scene.window(spans, "periodic"), np.empty(scene.count)
            ramp = functools.reduce(np.multiply.outer, ramps).reshape(self._grid.block_shape)
            self._window.fold(ramp**2, total)
            self._weights = ramp.reshape(-1) / np.sqrt(self.read(total))

    def read(self, values: np.ndarray) -> np.ndarray:
        """Values on the scene, as far as the subdomain reaches."""
        return values if self._scene.group.size == 1 else self._window.read(values).ravel()

    def spread(self, solve: Apply) -> Apply:
        """The preconditioner of the whole grid, from this rank's of its subdomain."""
        if self._scene.group.size == 1:
            return solve

        def precondition(v: np.ndarray) -> np.ndarray:
            window, out = self.read(v), np.empty(len(v))
            window *= self._weights
            window = solve(window)
            window *= self._weights
            self._window.fold(window.reshape(self._grid.block_shape), out)
            return out

        return precondition

    def penalty(self, regularizer: Operator) -> sp.csr_array:
        """LᵀL of a built-in regularizer, on the subdomain as if it stood alone."""
        if isinstance(regularizer, Identity):
            return Identity(Group(), self._grid.size).sparse()
        gradient = Gradient(self._grid)
        by_axis = gradient.by_axis(weights := np.ones(gradient.rows))
        if isinstance(regularizer, TotalVariation):
            for target, source in zip(by_axis, regularizer.base.by_axis(regularizer.weights), strict=True):
                padded = np.zeros(self._scene.block_shape)
                padded[tuple(map(slice, source.shape))] = source
                target[:] = self.read(padded).reshape(self._grid.block_shape)[tuple(map(slice, target.shape))]
        for axis in self._opened:
            by_axis[axis].swapaxes(0, axis)[-1] = 0.0
        rows = Weighted(gradient, weights).sparse()
        gram = sp.csr_array(rows.T @ rows)
        return gram @ gram if isinstance(regularizer, Laplacian) else gram
