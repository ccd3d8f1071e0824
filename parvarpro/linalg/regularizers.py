"""The built-in choices of L."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.composite import Weighted
from parvarpro.linalg.differences import Gradient, Laplacian, Regularizer, difference_symbol
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.transform import Transform
from parvarpro.parallel.group import Group
from parvarpro.parallel.pieces import Piece, own_counts

# ‖WDx‖² is about ‖Dx‖₁ where W is the squared slope to this power.
_TV_EXPONENT = -0.25


class Identity(Regularizer):
    """I, whose penalty is the size of x itself."""

    assembled = has_entries = True

    def __init__(self, group: Group, piece: Piece) -> None:
        self.group, self._piece, (self.rows,) = group, piece, own_counts([piece])
        self.columns, self._offsets = self.rows, group.offsets(self.rows)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = x

    apply_adjoint = apply  # type: ignore[assignment]

    def sparse(self) -> sp.csr_array:
        pointers = np.arange(self.rows + 1)
        entries = (np.ones(self.rows), pointers[:-1] + self._offsets[self.group.rank], pointers)
        return sp.csr_array(entries, shape=(self.rows, self._offsets[-1]))

    def row_pieces(self) -> list[Piece]:
        return [self._piece]

    def norm_bound(self) -> float:
        return 1.0

    def symbol(self, *frequencies: np.ndarray) -> float:
        return 1.0

    def nullity(self) -> int:
        return 0


class TotalVariation(Weighted, Regularizer):
    """WD with W = diag((Dx)² + τ²)^(−1/4), so that ‖Lx‖² ≈ ‖Dx‖₁. Channels share the weights of their mean square."""

    base: Gradient
    is_shift_invariant = False

    @classmethod
    def around(cls, gradient: Gradient, x: np.ndarray, smoothing: float, channels: int = 1) -> "TotalVariation":
        """With a weight for each difference, as in Español and Jeronimo (2024), section 4."""
        squares = sum((gradient @ channel) ** 2 for channel in x.reshape(channels, -1)) / channels
        return cls(gradient, np.asarray(squares + smoothing**2) ** _TV_EXPONENT)

    @classmethod
    def isotropic(cls, gradient: Gradient, x: np.ndarray, smoothing: float, channels: int = 1) -> "TotalVariation":
        """With one weight for all differences of a point, which does not turn slanted edges into stairs."""
        weights, lengths = np.zeros(gradient.rows), np.full(gradient.grid.block_shape, smoothing**2)
        for channel in x.reshape(channels, -1):
            for differences in gradient.by_axis(gradient @ channel):
                lengths[tuple(map(slice, differences.shape))] += differences**2 / channels
        for part in gradient.by_axis(weights):
            part[:] = lengths[tuple(map(slice, part.shape))] ** _TV_EXPONENT
        return cls(gradient, weights)

    @cached_property
    def _typical_square_weight(self) -> float:
        """The geometric mean of W², which the few weights at edges hardly move."""
        total, count = self.group.sum([np.log(self.weights).sum(), len(self.weights)])
        return math.exp(2 * total / max(count, 1))

    def symbol(self, *frequencies: np.ndarray) -> np.ndarray:
        return self._typical_square_weight * difference_symbol(*frequencies)

    def symbol_bound(self, *frequencies: np.ndarray) -> np.ndarray:
        return self.group.max_norm(self.weights) ** 2 * difference_symbol(*frequencies)


def power_law_symbol(squares: np.ndarray, slope: float, knee: float, softness: float) -> np.ndarray:
    """The reciprocal of a scene's power, from the `difference_symbol` s ≈ |ω|²: (s + knee²)^(slope/2) exp(softness² s).

    The power is flat below the frequency `knee`, falls as |ω|^(−slope) above it, and rolls off like a Gaussian blur of
    σ = `softness`. The mean is free.
    """
    return (squares > 0) * (squares + knee**2) ** (slope / 2) * np.exp(softness**2 * squares)


class PowerLaw(Regularizer):
    """The symmetric L whose LᵀL has the `power_law_symbol` of the given slope, knee and softness."""

    def __init__(self, grid: Grid, power_law: tuple[float, float, float]) -> None:
        self.grid, self.group, self._power_law = grid, grid.group, power_law
        self.rows = self.columns = grid.count

    def symbol(self, *frequencies: np.ndarray) -> np.ndarray:
        return power_law_symbol(difference_symbol(*frequencies), *self._power_law)

    @cached_property
    def _filter(self) -> Callable[[np.ndarray], np.ndarray]:
        transform = Transform(self.grid)
        return partial(transform.filter, gains=np.sqrt(self.symbol(*transform.frequencies)))

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._filter(x)

    apply_adjoint = apply  # type: ignore[assignment]

    def row_pieces(self) -> list[Piece]:
        return [self.grid.piece]

    def norm_bound(self) -> float:
        return math.sqrt(self.symbol(*[np.array([np.pi])] * self.grid.ndim).item())


def built_in_regularizer(name: str, grid: Grid, power_law: tuple[float, float, float]) -> Regularizer | None:
    """The regularizer of that name; for those with weights, the D in them."""
    if name == "power-law":
        return PowerLaw(grid, power_law)
    if name == "none":
        return None
    if name == "identity":
        return Identity(grid.group, grid.piece)
    return Laplacian(grid) if name == "laplacian" else Gradient(grid)
