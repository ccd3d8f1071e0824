"""Hot and dead pixels, alone or in lines.

Light has passed through the blur, so a star or a spectral line lifts its neighbours with it. A fault of the detector
does not. That is the idea of van Dokkum (2001), "Cosmic-ray rejection by Laplacian edge detection". Here a pixel is
compared with a polynomial through the rim of its window, which follows edges and ridges closely, and with the window's
median, which other bad pixels do not move.
"""

import itertools

import numpy as np

from parvarpro.imaging.deblur.pixels.frames import Frames

# A bad pixel stands out by so many deviations of the noise, and of the rim from its polynomial.
_LEAST_HEIGHT = 7.0
# Its neighbours rise by less than this share of its height. Those of a star with σ = 0.5 rise by 0.135.
_MOST_SPILL = 0.1
# The same for a cluster or a track, which looks more like a star; and the share from which a pixel belongs to one.
_MOST_CLUSTER_SPILL, _MEMBER = 0.01, 0.3
# A pixel is examined if it stands out from its two neighbours in a row by so many deviations.
_SCREEN = 4.0
# Each pass uncovers those that others have hidden. So many pixels are examined at a time, to bound the memory.
_MOST_PASSES, _CHUNK = 4, 1 << 15
# The noise is measured at so many levels of brightness, on at least so many pixels each.
_LEVELS, _PIXELS_A_LEVEL = 8, 200
# The median of |z| for a standard normal z; and the share of the data's range below which differences are rounding.
_MEDIAN_DEVIATION, _ROUNDING = 0.6745, 1e-6
# A line is judged at so many places. It must stand out at this share of them, or at the second if it is constant.
_LINE_PLACES, _LINE_SHARE, _STUCK_SHARE = 48, 0.6, 0.25
# It may be so wide if it is constant; and its spill may be larger than a pixel's, since the scene's slope adds to it.
_WIDEST_LINE, _MOST_LINE_SPILL = 4, 0.15


class _Window:
    """Which entries of a flattened window are which, and the polynomial through its rim."""

    def __init__(self, frames: Frames) -> None:
        offsets = np.array(list(itertools.product(range(-frames.radius, frames.radius + 1), repeat=frames.axes)))
        steps = np.abs(offsets).sum(axis=1)
        self.centre, self.adjacent, self.rim = len(offsets) // 2, steps == 1, steps > 1
        self.touching = np.abs(offsets).max(axis=1) == 1
        degree = frames.axes + 1
        powers = [each for each in itertools.product(range(degree + 1), repeat=frames.axes) if sum(each) <= degree]
        basis = np.prod(offsets[:, None, :] ** np.array(powers), axis=2)
        self._fit, self._freedom = basis @ np.linalg.pinv(basis[self.rim]), self.rim.sum() - len(powers)
        # In an image a bad pixel may have one bad neighbour. In a signal, two high samples are a narrow line.
        self._spill_rank = -frames.axes

    def residuals(self, windows: np.ndarray) -> np.ndarray:
        return windows - windows[:, self.rim] @ self._fit.T

    def scatter(self, residuals: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(residuals[:, self.rim] ** 2, axis=1) / self._freedom)

    def upright(self, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The excess with the sign that makes the centre's positive, that height, and how far its neighbours follow."""
        excess = excess * np.sign(excess[:, [self.centre]])
        return excess, excess[:, self.centre], np.sort(excess[:, self.adjacent], axis=1)[:, self._spill_rank]


class SpikeSearch:
    """Collective. Clusters and uneven lines are sought only if `is_round`, since a streak makes the like of a star."""

    def __init__(self, frames: Frames, values: np.ndarray, is_round: bool) -> None:
        self._frames, self._window, self._is_round = frames, _Window(frames), is_round
        sample = frames.gathered(frames.windows(values), frames.sample())
        columns = np.median(sample, axis=1), np.abs(self._window.residuals(sample)[:, self._window.centre])
        levels, sizes, centres = (frames.joined(each) for each in (*columns, sample[:, self._window.centre]))
        self._range = float(np.ptp(levels))
        # Where the data are clipped, they show no noise.
        is_clipped = (levels == centres.min()) | (levels == centres.max())
        if not is_clipped.all():
            levels, sizes = levels[~is_clipped], sizes[~is_clipped]
        steps = np.diff(np.unique(centres))
        # The step between the values that the data can take: one count, or nearly nothing.
        quantum = max(float(steps.min()) if len(steps) > 1 else 0.0, _ROUNDING * self._range)
        bins = np.array_split(np.lexsort((sizes, levels)), np.clip(len(levels) // _PIXELS_A_LEVEL, 1, _LEVELS))
        self._levels = [np.median(levels[each]) for each in bins]
        self._noises = np.hypot([np.median(sizes[each]) / _MEDIAN_DEVIATION for each in bins], quantum)

    def run(self, values: np.ndarray) -> np.ndarray:
        """Which pixels are bad."""
        frames, values = self._frames, values.copy()
        bad, radius = self._lines(values), frames.radius
        for _ in range(_MOST_PASSES):
            windows = frames.windows(values)
            row = windows[..., radius] if frames.axes == 2 else windows
            near, far = (row[..., radius] - (row[..., radius - k] + row[..., radius + k]) / 2 for k in (1, 2))
            # A parabola stands out four times as much from the next two, and a bad pixel no more than twice.
            suspects = np.flatnonzero(np.abs(near) > np.maximum(_SCREEN * self._noises.min(), np.abs(far) / 3))
            found = np.zeros(len(values), bool)
            for first in range(0, len(suspects), _CHUNK):
                pixels = suspects[first : first + _CHUNK]
                is_bad, medians = self._judged(frames.gathered(windows, pixels))
                found[pixels], values[pixels[is_bad]] = is_bad, medians[is_bad]
            if not frames.count(found & ~bad):
                break
            bad |= found
        return bad

    def _judged(self, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether the centre of each is bad, and its median."""
        window, ordered = self._window, np.sort(windows, axis=1)
        low, medians, high = (ordered[:, (windows.shape[1] - 1) * quarter // 4] for quarter in (1, 2, 3))
        least = _LEAST_HEIGHT * np.interp(medians, self._levels, self._noises)

        residuals, height, spill = window.upright(window.residuals(windows))
        is_bad = (height > np.maximum(least, _LEAST_HEIGHT * window.scatter(residuals))) & (
            spill < _MOST_SPILL * height
        )

        excess, height, spill = window.upright(windows - medians[:, None])
        members = excess > _MEMBER * height[:, None]
        is_small = ~members[:, window.touching].any(axis=1) | (members.sum(axis=1) <= 2)
        is_bad |= is_small & (height > least) & (np.maximum(spill, high - low) < _MOST_SPILL * height)
        if self._is_round and self._frames.axes == 2:
            spill = np.maximum(np.median(excess[:, window.touching], axis=1), np.minimum(high - medians, medians - low))
            is_bad |= (height > np.maximum(least, self._range)) & (spill < _MOST_CLUSTER_SPILL * height)
        return is_bad, medians

    def _lines(self, values: np.ndarray) -> np.ndarray:
        """The pixels of whole rows and columns that are bad."""
        frames, grid = self._frames, self._frames.grid
        if frames.axes == 1:
            return np.zeros(len(values), bool)
        stack, (height, width) = values.reshape(frames.shape), grid.shape[-2:]
        rows, columns = (np.unique(np.linspace(0, n - 1, _LINE_PLACES).astype(int)) for n in (height, width))
        own = slice(None)
        if grid.ndim == 3:
            across, down = stack[:, rows], stack[:, :, columns]
        else:
            own, rows = slice(grid.start, grid.stop), rows[(grid.start <= rows) & (rows < grid.stop)] - grid.start
            across, down = frames.joined(stack[:, rows], 1), frames.joined(stack[:, :, columns], 1)
        return (self._bad_columns(down.swapaxes(1, 2))[:, own, None] | self._bad_columns(across)[:, None]).reshape(-1)

    def _bad_columns(self, rows: np.ndarray) -> np.ndarray:
        """For each frame and column, from a few rows of each frame."""
        length, padded = rows.shape[2], np.pad(rows, [(0, 0), (0, 0), (2, 2)], "reflect")
        is_constant, bad = np.ptp(rows, axis=1) == 0, np.zeros((len(rows), length), bool)
        for width in range(1, _WIDEST_LINE + 1):
            count = length - width + 1
            far_left, left, first, right, far_right = (
                padded[..., start : start + count] for start in (0, 1, 2, width + 2, width + 3)
            )
            height = np.maximum(first - np.maximum(left, right), np.minimum(left, right) - first)
            spill = np.minimum(np.abs(left - far_left), np.abs(right - far_right))
            shares = np.mean((height > _SCREEN * self._noises.max()) & (spill < _MOST_LINE_SPILL * height), axis=1)
            is_stuck = np.all([is_constant[:, start : start + count] for start in range(width)], axis=0)
            found = (is_stuck & (shares > _STUCK_SHARE)) | ((width == 1 and self._is_round) & (shares > _LINE_SHARE))
            for start in range(width):
                bad[:, start : start + count] |= found
        return bad
