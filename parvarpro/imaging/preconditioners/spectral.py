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
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner
from parvarpro.linalg.transform import Transform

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
    """On several ranks the transform is distributed."""

    needs = "a built-in blur and regularizer"

    def build(self, system: System, norm: float) -> Apply:
        blur, weights = unweighted(system.A)
        scene = grid = blur.geometry.scene
        if not (blur.kernel.is_mirror_symmetric or scene.periodic):
            # Cosines cannot tell a slant from its mirror image. Fourier waves can, given room not to wrap round.
            grid = _with_room(scene, _ROOM * max(blur.kernel.spreads))
        transform = Transform(grid)
        regions = [
            (mask, 1 / (symbol_of_gram(system, transform.frequencies, grid.periodic, level) + SYMBOL_FLOOR * norm**2))
            for level, mask in levels(blur, weights)
        ]

        def filtered(v: np.ndarray, gains: np.ndarray) -> np.ndarray:
            if grid is scene:
                return transform.filter(v, gains)
            padded, own = np.zeros(grid.slab_axes), tuple(map(slice, scene.slab_axes))
            padded[own] = v.reshape(scene.slab_axes)
            return transform.filter(padded, gains).reshape(grid.slab_axes)[own].reshape(-1)

        depths = [margin - spread for margin, spread in zip(blur.geometry.margins, blur.kernel.spreads, strict=True)]
        # In a volume, the band's term doubles the work of an iteration, and saves none.
        if system.L is not None and scene.ndim < 3 and system.group.broadcast(max(depths) >= _UNSEEN_DEPTH):
            # The data do not see the outer margin, so only L holds x there, down to waves as long as it is deep.
            band = np.sin(np.pi / 2 * scene.outer_band(np.arange(scene.start, scene.stop), depths))
            down, *across = transform.frequencies
            shortened = np.minimum(np.hypot(down, _LOWEST_WAVE / max(depths)), np.pi)
            regions.append((band, np.reciprocal(penalty_symbol(system, shortened, *across))))

        def precondition(v: np.ndarray) -> np.ndarray:
            terms = (
                filtered(v, gains) if mask is None else mask * filtered(mask * v, gains) for mask, gains in regions
            )
            return functools.reduce(np.add, terms)

        return precondition


def _with_room(scene: Grid, room: float) -> Grid:
    """A periodic grid that starts with the scene. The last rank takes the new rows."""
    from scipy.fft import next_fast_len

    shape = tuple(next_fast_len(length + max(math.ceil(room), _LEAST_ROOM), real=True) for length in scene.shape)
    return Grid(scene.group, shape, np.append(scene.row_offsets[:-1], shape[0]), periodic=True)
