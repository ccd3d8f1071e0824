"""The inverse of the symbol of MᵀM, applied by a transform. It is exact where the transform diagonalizes M.

    P⁻¹ = Qᵀ diag(1 / (w̄² |k̂|² + λ² l)) Q,

where Q is the cosine or Fourier transform, l the symbol of LᵀL, and w̄² the mean square of the data's weights. See Chan
and Ng (1996), "Conjugate gradient methods for Toeplitz systems". Where the weights differ widely from one region to
another, it is Σ D_j P_j⁻¹ D_j over a few levels of w², with masks whose squares sum to one.
"""

import functools
import math

import numpy as np

from parvarpro.imaging.convolution import unweighted
from parvarpro.imaging.preconditioners.weights import levels, mean_square
from parvarpro.linalg.differences import Regularizer
from parvarpro.linalg.filters import near_filter, whole_filter
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner

#: Added to a symbol, as a share of ‖M‖², so that its zeros have an inverse.
SYMBOL_FLOOR = 1e-14
# Room round the scene, in spreads of the kernel and at least in pixels, beyond which wrapping round does not show.
_ROOM, _LEAST_ROOM = 8, 16
# A margin that lies deeper than this beyond the kernel's spread has pixels that the data do not see.
_UNSEEN_DEPTH = 1.5
# The lowest frequency that such a margin holds, times its depth: a little over a quarter wave.
_LOWEST_WAVE = 2.2


def penalty_symbol(system: System, *frequencies: np.ndarray) -> np.ndarray | float:
    """That of λ²LᵀL."""
    return system.lam**2 * system.L.symbol(*frequencies) if isinstance(system.L, Regularizer) else 0.0


def symbol_of_gram(
    system: System, frequencies: tuple[np.ndarray, ...], periodic: bool, level: float = 1.0
) -> np.ndarray:
    """That of MᵀM, with `level` times the mean square of any weights."""
    blur, weights = unweighted(system.A)
    power = blur.kernel.mean_power(frequencies, periodic)
    return level * mean_square(blur, weights) * power + penalty_symbol(system, *frequencies)


class SpectralBlur(Preconditioner):
    """On several ranks each filters its own block, unless the transform of the whole grid is the exact inverse."""

    needs = "a built-in blur and regularizer"

    def build(self, system: System, norm: float) -> Apply:
        blur, weights = unweighted(system.A)
        geometry, scene, room = blur.geometry, blur.geometry.scene, 0
        if not (blur.kernel.is_mirror_symmetric or scene.periodic):
            # Cosines cannot tell a slant from its mirror image. Fourier waves can, given room not to wrap round.
            room = max(math.ceil(_ROOM * max(blur.kernel.spreads)), _LEAST_ROOM)
        is_even = getattr(system.L, "is_shift_invariant", True) and geometry.even_weight(weights)
        make = whole_filter if is_even and geometry.is_diagonalized(not room) else near_filter

        def inverse(level: float, frequencies: tuple[np.ndarray, ...], periodic: bool) -> np.ndarray:
            return 1 / (symbol_of_gram(system, frequencies, periodic, level) + SYMBOL_FLOOR * norm**2)

        def in_margin(frequencies: tuple[np.ndarray, ...], _: bool) -> np.ndarray:
            shortened = np.minimum(np.hypot(frequencies[0], _LOWEST_WAVE / max(depths)), np.pi)
            return np.reciprocal(penalty_symbol(system, shortened, *frequencies[1:]))

        regions = [
            (mask, make(scene, functools.partial(inverse, level), room)) for level, mask in levels(blur, weights)
        ]
        depths = [margin - spread for margin, spread in zip(geometry.margins, blur.kernel.spreads, strict=True)]
        # In a volume, the band's term doubles the work of an iteration, and saves none.
        if system.L is not None and scene.ndim < 3 and system.group.broadcast(max(depths) >= _UNSEEN_DEPTH):
            # The data do not see the outer margin, so only L holds x there, down to waves as long as it is deep.
            regions.append((np.sin(np.pi / 2 * scene.outer_band(depths)), make(scene, in_margin, room)))

        def precondition(v: np.ndarray) -> np.ndarray:
            terms = (filtered(v) if mask is None else mask * filtered(mask * v) for mask, filtered in regions)
            return functools.reduce(np.add, terms)

        return precondition
