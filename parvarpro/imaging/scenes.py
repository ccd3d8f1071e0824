"""The built-in truths, as functions on the unit interval and the unit square, sampled at the centres of the pixels."""

import numpy as np

from parvarpro.linalg.grid import Grid

# Where each piece lies; the triangle's apex and half base; the bump's height, start and width.
_SPANS = ((0.08, 0.2), (0.28, 0.34), (0.42, 0.62), (0.7, 0.92))
_TRIANGLE, _BUMP = (0.52, 0.1), (0.8, 0.7, 0.22)
# Centre (down, across), half axes, turn in radians, and value. Later shapes cover earlier ones.
_ELLIPSES = (
    (0.50, 0.50, 0.43, 0.38, 0.0, 0.35),
    (0.33, 0.36, 0.14, 0.09, 0.5, 1.0),
    (0.38, 0.66, 0.08, 0.13, -0.3, 0.0),
    (0.38, 0.66, 0.03, 0.03, 0.0, 0.8),
    (0.56, 0.50, 0.025, 0.025, 0.0, 0.9),
    (0.20, 0.55, 0.015, 0.05, 0.2, 0.7),
)
_RECTANGLES = (
    (0.70, 0.36, 0.08, 0.08, 0.3, 0.75),
    (0.70, 0.56, 0.09, 0.012, 0.0, 1.0),
    (0.70, 0.62, 0.09, 0.012, 0.0, 1.0),
    (0.70, 0.69, 0.07, 0.02, 0.0, 0.1),
)


def _positions(start: int, stop: int, length: int, repeats: int) -> np.ndarray:
    return (np.arange(start, stop) + 0.5) * repeats / length % 1.0


def pieces(grid: Grid, repeats: int = 1) -> np.ndarray:
    """Two boxes, a triangle and a smooth bump."""
    t = _positions(grid.start, grid.stop, grid.shape[0], repeats)
    (apex, half_base), (height, start, width) = _TRIANGLE, _BUMP
    values = (1.0, 0.5, 1 - np.abs(t - apex) / half_base, height * np.sin(np.pi * (t - start) / width) ** 2)
    return np.select([(low < t) & (t < high) for low, high in _SPANS], values)


def phantom(grid: Grid, repeats: int = 1) -> np.ndarray:
    """Ellipses, bars and a square of constant values between 0 and 1."""
    down = _positions(grid.start, grid.stop, grid.shape[0], repeats)[:, None]
    across = _positions(grid.box[1].start, grid.box[1].stop, grid.shape[1], repeats)
    image = np.zeros(grid.table_shape)
    for shapes, distance in ((_ELLIPSES, np.hypot), (_RECTANGLES, np.maximum)):
        for row, column, height, width, turn, value in shapes:
            rows = np.flatnonzero(np.abs(down[:, 0] - row) < np.hypot(height, width))
            offsets, cosine, sine = (down[rows] - row, across - column), np.cos(turn), np.sin(turn)
            along, beside = cosine * offsets[0] + sine * offsets[1], cosine * offsets[1] - sine * offsets[0]
            image[rows] = np.where(distance(np.abs(along) / height, np.abs(beside) / width) < 1, value, image[rows])
    return image.reshape(-1)


SCENES = {"pieces": pieces, "phantom": phantom}
