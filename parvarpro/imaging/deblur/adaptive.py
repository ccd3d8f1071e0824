"""The regularizer "adaptive", for lines and stars on a background.

One λ cannot serve both: one that lets a line rise turns the noise beside it into a comb. Here each difference of x has
a variance of its own, which is learnt from the latest x in a few passes:

    L = s diag(v)^(−1/2) D,    v = c ⟨(Dx)²⟩ + noise² / (k σ)²,

where ⟨·⟩ is a mean over neighbouring differences, and s is the noise over that which the likelihood assumes, so that λ
is 1. Peaks grow free, and the background is smoothed over k widths σ of the blur. A penalty on differences leaves the
total flux alone. The reweighting follows Gorodnitsky and Rao (1997), "Sparse signal reconstruction from limited data
using FOCUSS".
"""

import math

import numpy as np

from parvarpro.imaging.deblur.estimation import Observation
from parvarpro.imaging.deblur.pixels.frames import Frames
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.geometry import Geometry, channel_count
from parvarpro.linalg.differences import Gradient, Laplacian, difference_symbol
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.regularizers import TotalVariation
from parvarpro.linalg.transform import Transform

# c: above one, a peak's slopes can grow from pass to pass. k: noise within so many widths of the blur is averaged.
_GROWTH, _STIFFNESS = 2.0, 4.0
# Further passes sharpen little, and would begin to split broad peaks.
_PASSES = 6
# The first x is the data, smoothed by this share of the blur's width, so that their noise frees no differences.
_FIRST_SMOOTHING = 0.7
# The scene is steeper than that x, and close peaks must part before their gap stiffens. So the first variances are
# smoothed too, and raised by this factor. Both fade over so many passes.
_FIRST_GROWTH, _LOOSE_PASSES = 30.0, 4
# Slopes whose squares are under so many times the least variance may be noise, which must not grow into peaks.
_NOISY_SLOPES = 30.0
# The noise's square is averaged over this many pixels, before its median is taken.
_NOISE_WINDOW = 3.0
# No mean is taken to be below this share of a count, and no noise below this share of the largest value.
_LEAST_MEAN, _LEAST_NOISE = 0.5, 1e-5
# In data that are no whole numbers, one count is at least this share of the largest.
_LEAST_COUNT = 1e-6


class AdaptiveWeights:
    """Makes L from an x, as `Reweighting` does for "tv". Collective."""

    def __init__(self, geometry: Geometry, observation: Observation, width: float, settings: DeblurSettings) -> None:
        grid, group, data = geometry.data, observation.group, observation.data
        self._gradient, self._transform = Gradient(geometry.scene), Transform(grid)
        self._channels, self._passes, self._width = channel_count(observation.shape), 0, width
        rows = np.split(data, self._channels)
        smooth = np.array([_smoothed(self._transform, row, _FIRST_SMOOTHING * width) for row in rows])
        self._first = np.concatenate([geometry.around.continued(row) for row in smooth])
        # The noise's variance is a dispersion times this shape, which the likelihood assumes.
        shape, least = np.ones(grid.count), (_LEAST_NOISE * group.max_norm(data)) ** 2
        if settings.likelihood == "poisson":
            known = data if observation.weights is None else data[observation.weights > 0]
            count = _LEAST_COUNT * group.max_norm(data) if group.any(bool(np.any(known % 1))) else 1.0
            shape, least = np.maximum(smooth.mean(axis=0), _LEAST_MEAN * count), count
        if settings.noise_level:
            dispersion = (settings.noise_level * group.norm(data)) ** 2 / (self._channels * group.sum(shape.sum()))
        else:
            dispersion = self._dispersion(grid, rows, shape)
        self._deviation = math.sqrt(max(dispersion, least))
        self._floor = geometry.around.continued(self._deviation**2 * shape) / (_STIFFNESS * width) ** 2

    def _dispersion(self, grid: Grid, rows: list[np.ndarray], shape: np.ndarray) -> float:
        """A median, which passes over the peaks. The Laplacian of white noise has 2n (2n + 1) times its variance."""
        squares, frames = np.mean([(Laplacian(grid) @ row) ** 2 for row in rows], axis=0), Frames(grid, 1)
        above, below = (_smoothed(self._transform, each, _NOISE_WINDOW) for each in (squares, shape))
        return float(np.median(frames.joined((above / below)[frames.sample()]))) / (2 * grid.ndim * (2 * grid.ndim + 1))

    def regularizer(self, x: np.ndarray | None, earlier: np.ndarray | None = None) -> TotalVariation:
        gradient, grid = self._gradient, self._gradient.grid
        self._passes += 1
        squares = np.zeros(grid.count)
        for channel in (self._first if x is None else x).reshape(self._channels, -1):
            # At each point, the sum of the squares of the differences to its neighbours.
            slopes = gradient @ channel
            squares += 2 * channel * gradient.adjoint_times(slopes) - gradient.adjoint_times(gradient @ channel**2)
        squares = np.maximum(squares, 0.0) / (2 * grid.ndim * self._channels)
        if (youth := 1 - (self._passes - 1) / _LOOSE_PASSES) > 0:
            squares = np.maximum(_smoothed(Transform(grid), squares, _FIRST_SMOOTHING * youth * self._width), 0.0)
            squares *= _FIRST_GROWTH ** (youth * (squares / np.hypot(squares, _NOISY_SLOPES * self._floor)) ** 2)
        at_points = _GROWTH * squares + self._floor
        # A difference gets the mean of its two ends.
        variances = gradient @ at_points / 2
        for part in gradient.by_axis(variances):
            part += at_points.reshape(grid.block_shape)[tuple(map(slice, part.shape))]
        return TotalVariation(gradient, self._deviation / np.sqrt(variances))

    def has_moved(self, x: np.ndarray, weights_from: np.ndarray | None, earlier: np.ndarray | None) -> bool:
        return self._passes < _PASSES


def _smoothed(transform: Transform, values: np.ndarray, width: float) -> np.ndarray:
    return transform.filter(values, np.exp(-0.5 * width**2 * difference_symbol(*transform.frequencies)))
