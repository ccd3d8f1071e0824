"""The inverse of the symbol of MᵀM, applied by a transform. It is exact where the transform diagonalizes M."""

import math

import numpy as np

from parvarpro.imaging.blur import Blur
from parvarpro.inner.methods.lsqr import Preconditioner
from parvarpro.operators.base import Operator
from parvarpro.operators.grid import Grid
from parvarpro.operators.regularizers import regularizer_symbol
from parvarpro.operators.transform import Transform


def spectral_preconditioner(blur: Blur, regularizer: Operator | None, lam: float, norm: float) -> Preconditioner:
    scene = blur.geometry.scene
    # Cosines cannot tell a slant from its mirror image. Fourier waves can, given room not to wrap round.
    grid = _with_room(scene, 8 * max(blur.kernel.spreads)) if blur.kernel.is_slanted and not scene.periodic else scene
    transform = Transform(grid)
    even, odd = blur.kernel.response(transform.down, transform.across)
    penalty = lam**2 * regularizer_symbol(regularizer, transform.down, transform.across)
    gains = 1 / ((even - odd) ** 2 + penalty + 1e-14 * norm**2)

    def filtered(v: np.ndarray, gains: np.ndarray) -> np.ndarray:
        if grid is scene:
            return transform.filter(v, gains)
        padded, own = np.zeros(grid.slab_shape), tuple(map(slice, scene.slab_shape))
        padded[own] = v.reshape(scene.slab_shape)
        return transform.filter(padded, gains).reshape(grid.slab_shape)[own].reshape(-1)

    depths = [margin - spread for margin, spread in zip(blur.geometry.margins, blur.kernel.spreads, strict=True)]
    depth = max(depths)
    if depth < 1.5 or regularizer is None:
        return lambda v: filtered(v, gains)
    # The data do not see the outer margin, so only L holds x there, down to waves as long as the margin is deep.
    mask = np.sin(np.pi / 2 * scene.outer_band(np.arange(scene.start, scene.stop), depths))
    shortened = np.minimum(np.hypot(transform.down, 2.2 / depth), np.pi)
    unseen = np.reciprocal(lam**2 * regularizer_symbol(regularizer, shortened, transform.across))
    return lambda v: filtered(v, gains) + mask * filtered(mask * v, unseen)


def rough_filter(transform: Transform, grid: Grid, gains: np.ndarray, dtype: type) -> Preconditioner:
    """`transform.filter` on one rank, as well as a preconditioner needs it.

    Only the change is transformed: in `dtype`, and without the columns whose gains are all near one.
    """
    from scipy import fft

    if grid.periodic or grid.ndim == 1 or not 1e-2 < gains.min() <= gains.max() < 1e2:
        return lambda v: transform.filter(v, gains)
    kept = 1 + np.flatnonzero(np.abs(gains - 1).max(axis=0) > 0.02).max(initial=0)
    excess = (gains[:, :kept] - 1).astype(dtype)
    in_place = {"norm": "ortho", "overwrite_x": True}

    def filtered(v: np.ndarray) -> np.ndarray:
        rows = fft.dct(v.reshape(grid.shape).astype(dtype), axis=1, **in_place)
        low = fft.dct(np.ascontiguousarray(rows[:, :kept]), axis=0, **in_place)
        low *= excess
        rows[:, :kept], rows[:, kept:] = fft.idct(low, axis=0, **in_place), 0.0
        return v + fft.idct(rows, axis=1, **in_place).reshape(-1)

    return filtered


def _with_room(scene: Grid, room: float) -> Grid:
    from scipy.fft import next_fast_len

    shape = tuple(next_fast_len(length + max(math.ceil(room), 16), real=True) for length in scene.shape)
    return Grid(scene.group, shape, np.append(scene.row_offsets[:-1], shape[0]), periodic=True)
