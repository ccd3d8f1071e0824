"""A filter on a grid that is shared among ranks, as well as a preconditioner needs it, from each block and a halo.

The kernel of smooth gains decays exponentially. Cut at a radius R, it has a symbol near those gains.
The cut kernel is one symmetric positive definite convolution on the whole grid, whatever the blocks. Each rank applies
it by a transform of its block and R points around it, so the iterations are those of one rank.

Where R would dwarf the blocks, the transform of the whole grid is cheaper, although it sends all values four times.
"""

import math
from collections.abc import Callable

import numpy as np

from parvarpro.linalg.grid import Grid
from parvarpro.linalg.structure import Apply
from parvarpro.linalg.transform import Transform
from parvarpro.parallel.group import Group

#: Gives the gains at a `Transform`'s frequencies, given those and whether they are Fourier's. It may be collective.
Gains = Callable[[tuple[np.ndarray, ...], bool], np.ndarray]
#: Gives a filter on one rank, from its grid and its gains.
Whole = Callable[[Grid, np.ndarray], Apply]

# The radii that are tried grow by this factor from the first. Each is judged on a periodic grid of so many radii.
_FIRST_RADIUS, _GROWTH, _RADII_A_TRIAL = 2, 1.15, 4
# A trial has at least so many points a side, and the grid itself spans so many radii.
_LEAST_TRIAL, _RADII_A_GRID = 32, 3
# The cut kernel's symbol may be off by this share.
_TOLERANCE = 0.25
# A kernel that is faded out keeps this share of its radius as it is.
_UNFADED = 0.6
# A window may hold so many blocks, or this share of the grid but no more than so many.
_BLOCKS_A_WINDOW, _SHARE_OF_GRID, _MOST_BLOCKS = 3, 0.5, 16


def plain_filter(grid: Grid, gains: np.ndarray) -> Apply:
    transform = Transform(grid)
    return lambda v: transform.filter(v, gains)


def near_filter(
    grid: Grid, gains: Gains, room: int = 0, whole: Whole = plain_filter, tolerance: float = _TOLERANCE
) -> Apply:
    """With `room`, it takes Fourier waves on a grid that is not periodic, continued by so many zeros. Collective."""
    is_fourier, radius = grid.periodic or room > 0, _FIRST_RADIUS
    allowed = min(max(_BLOCKS_A_WINDOW, _SHARE_OF_GRID * grid.group.size), _MOST_BLOCKS)
    while grid.group.size > 1 and _RADII_A_GRID * radius <= max(grid.shape) and grid.blocks_a_window(radius) <= allowed:
        kernel = grid.group.broadcast(_cut_kernel(grid.ndim, radius, gains, is_fourier, tolerance))
        if kernel is not None and (found := _local(grid, kernel, room, whole)):
            return found
        radius = math.ceil(_GROWTH * radius)
    return whole_filter(grid, gains, room, whole)


def whole_filter(grid: Grid, gains: Gains, room: int = 0, whole: Whole = plain_filter) -> Apply:
    """The same by a transform of the whole grid."""
    if not room:
        return whole(grid, gains(Transform(grid).frequencies, grid.periodic))
    wider = grid.extended(0, [_quick(length + room) - length for length in grid.shape])
    wider = Grid(grid.group, wider.cuts, periodic=True)
    filtered, own = whole_filter(wider, gains, 0, whole), tuple(map(slice, grid.block_shape))

    def apply(v: np.ndarray) -> np.ndarray:
        padded = np.zeros(wider.block_shape)
        padded[own] = v.reshape(grid.block_shape)
        return filtered(padded.reshape(-1)).reshape(wider.block_shape)[own].reshape(-1)

    return apply


def _quick(length: int) -> int:
    from scipy.fft import next_fast_len

    return next_fast_len(length, real=True)


def _cut_kernel(ndim: int, radius: int, gains: Gains, is_fourier: bool, tolerance: float) -> np.ndarray | None:
    """The centred kernel of the gains, if that radius holds enough of it."""
    trial = Grid.in_slabs(Group(), (_quick(max(_RADII_A_TRIAL * radius, _LEAST_TRIAL)),) * ndim, periodic=True)
    transform = Transform(trial)
    wanted = np.broadcast_to(gains(transform.frequencies, is_fourier), transform.shape)
    places = np.ix_(*[np.arange(-radius, radius + 1)] * ndim)
    kernel = transform.backward(wanted.astype(complex)).reshape(trial.shape)[places] / math.sqrt(trial.size)
    fading = np.cos(np.pi / 2 * np.clip((np.abs(places[0].ravel()) / (radius + 1) - _UNFADED) / (1 - _UNFADED), 0, 1))
    # Fading out suits a kernel that oscillates, and a plain cut one that does not.
    faded = kernel * math.prod(np.ix_(*[fading**2] * ndim))
    errors = [np.abs(_symbol(transform, each) / wanted - 1).max() for each in (kernel, faded)]
    return (kernel, faded)[int(np.argmin(errors))] if min(errors) < tolerance else None


def _symbol(transform: Transform, kernel: np.ndarray) -> np.ndarray:
    return transform.along(0, transform.across(kernel[:, None] if kernel.ndim == 1 else kernel)).real


def _local(grid: Grid, kernel: np.ndarray, room: int, whole: Whole) -> Apply | None:
    """None if the symbol is not positive at all frequencies of the windows."""
    radius, spans, sides, filled, own = len(kernel) // 2, [], [], [], []
    for cuts, part in zip(grid.cuts, grid.box, strict=True):
        length, reach = int(cuts[-1]), radius if len(cuts) > 2 or room else 0
        # The cosine transform reflects at the grid's ends by itself.
        low, high = (-reach, length + reach) if grid.periodic or room else (0, length)
        spans.append((np.maximum(cuts[:-1] - reach, low), np.minimum(cuts[1:] + reach, high)))
        first, last = max(part.start - reach, low), min(part.stop + reach, high)
        # Zeros beyond the halo make the transform quick, and do not reach the block.
        is_open = first == part.start - radius, last == part.stop + radius
        sides.append(_quick(last - first) if any(is_open) else max(last - first, 1))
        before = 0 if is_open[1] else sides[-1] - (last - first)
        filled.append(slice(before, before + last - first))
        own.append(slice(before + part.start - first, before + part.stop - first))
    alone = Grid.in_slabs(Group(), tuple(sides), grid.periodic or room > 0)
    symbol = _symbol(Transform(alone), kernel)
    if grid.group.any(not symbol.min() > 0):
        return None
    window, filtered = grid.window(spans, "periodic" if grid.periodic else "zero"), whole(alone, symbol)
    padded = np.zeros(alone.block_shape)

    def apply(v: np.ndarray) -> np.ndarray:
        window.fill(v, padded[*filled])
        return filtered(padded.reshape(-1)).reshape(padded.shape)[*own].reshape(-1)

    return apply
