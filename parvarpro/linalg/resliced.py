"""Regularizers of a grid for an x whose shares end in the middle of its rows."""

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.differences import Gradient, Regularizer
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.layout import Layout
from parvarpro.parallel.exchange import RowGather
from parvarpro.parallel.pieces import Piece


class Resliced(Regularizer):
    """Each product first fetches the slab of `grid` on which `base` works."""

    def __init__(self, base: Regularizer, grid: Grid, layout: Layout) -> None:
        self.base, self.grid, self.group = base, grid, grid.group
        self.rows, self.columns = base.rows, layout.count
        self.assembled, self.has_entries = base.assembled, base.has_entries
        self._slab = RowGather(
            self.group, layout.offsets, 1, np.arange(grid.start * grid.width, grid.stop * grid.width)
        )

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self.base.apply(self._slab.fetch(x[:, None])[:, 0], out)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0.0
        self._slab.add_back(self.base.adjoint_times(u), out)

    def sparse(self) -> sp.csr_array:
        return self.base.sparse()

    def row_pieces(self) -> list[Piece]:
        return self.base.row_pieces()

    def entry_count(self) -> int:
        return self.base.entry_count()

    def norm_bound(self) -> float:
        return self.base.norm_bound()

    def nullity(self) -> int:
        return self.base.nullity()

    def symbol(self, *frequencies: np.ndarray) -> np.ndarray | float:
        return self.base.symbol(*frequencies)


class ReslicedGradient(Resliced, Gradient):  # type: ignore[misc]
    """D, from which total variation can make its weights."""

    base: Gradient

    def by_axis(self, differences: np.ndarray) -> list[np.ndarray]:
        return self.base.by_axis(differences)


def resliced(base: Regularizer, grid: Grid, layout: Layout) -> Regularizer:
    """The regularizer of that grid, for an x in this layout."""
    return (ReslicedGradient if isinstance(base, Gradient) else Resliced)(base, grid, layout)
