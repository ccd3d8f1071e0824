"""Smooth values for missing pixels, since a spectrum needs whole data."""

import math

import numpy as np

from parvarpro.linalg.differences import Laplacian, difference_symbol
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.transform import Transform
from parvarpro.parallel.noise import draw_range

# A weighted mean of the known pixels serves where they make up this share of the weight.
_LEAST_COVER = 0.02
# Enough to settle gaps of some pixels, and to take the kink out of the rim of larger ones.
_SMOOTHING_STEPS = 30
# The gradient's fall from which further steps would be rounding.
_SETTLED = 1e-4
# Far from the seeds that users give their noise.
_SEED = 2**81


def filled(grid: Grid, values: np.ndarray, missing: np.ndarray, channels: int) -> np.ndarray:
    """The data, with gaps that bend as little as they can. Each channel must have a known pixel. Collective."""
    pairs = zip(np.split(values, channels), np.split(missing, channels), strict=True)
    return np.concatenate(
        [
            _smoothed(grid, _averaged(grid, each, gaps), gaps) if grid.group.any(bool(gaps.any())) else each
            for each, gaps in pairs
        ]
    )


def _averaged(grid: Grid, values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Gaussian means of the known pixels, over widths that double until they reach each gap."""
    transform, known, width = Transform(grid), np.where(missing, 0.0, values), 1.0
    squares, result, left = difference_symbol(*transform.frequencies), known.copy(), missing.copy()
    while grid.group.any(bool(left.any())):
        gains = np.exp(-0.5 * width**2 * squares)
        sums, cover = transform.filter(known, gains), transform.filter(1.0 - missing, gains)
        reached = left & (cover > _LEAST_COVER) if width < max(grid.shape) else left
        result[reached] = sums[reached] / cover[reached]
        left, width = left & ~reached, 2 * width
    return result


def _smoothed(grid: Grid, values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Steps of conjugate gradients towards the least ‖Δx‖, in which only the missing pixels move."""
    laplacian, group = Laplacian(grid), grid.group
    direction = residual = -(laplacian @ (laplacian @ values)) * missing
    first = size = group.dot(residual, residual)
    for _ in range(_SMOOTHING_STEPS):
        if not size > _SETTLED**2 * first:
            break
        image = (laplacian @ (laplacian @ direction)) * missing
        step = size / group.dot(direction, image)
        values, residual, before = values + step * direction, residual - step * image, size
        size = group.dot(residual, residual)
        direction = residual + size / before * direction
    return values


def refilled(grid: Grid, values: np.ndarray, missing: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """The data, with the prediction in their gaps, and white noise as large as its misfit elsewhere. Collective.

    Fitting and filling in turns is the stochastic EM algorithm of Celeux and Diebolt (1985).
    """
    group, misfit = grid.group, (values - prediction)[~missing]
    deviation = group.norm(misfit) / math.sqrt(group.sum(len(misfit)))

    def draw(generator: np.random.Generator, _: int, count: int) -> np.ndarray:
        return generator.standard_normal(count)

    channels = round(group.sum(len(values)) / grid.size)
    firsts = (grid.start * grid.width + channel * grid.size for channel in range(channels))
    noise = np.concatenate([draw_range(_SEED, first, first + grid.count, draw) for first in firsts])
    return np.where(missing, prediction + deviation * noise, values)
