"""The matrix of a few views: where each pixel falls on the detector, and what it gives to the bins there.

A pixel that lies u to the right of the axis of rotation and v above it falls at

    t = u cos θ + v sin θ + offset,

and gives K(i − t) to bin i. K is the convolution of three boxes of unit area, with the widths 1, a and b:

    K(s) = [(p − s)₊² − (p − a − s)₊²] / 2ab  for s ≥ ½,    p = (1 + a + b) / 2.

So K has a continuous slope, covers at most three bins, and conserves mass. Its transform is the product of three sincs.
A square grid, projected along one of its own directions, leaves ripples at 1, √2, 2, √5, … cycles a pixel, and
a = 1/√2 and b = 2/√5 put zeros on these four. K's variance, 0.19, is near the 1/6 of a square pixel in a bin.
Such a pixel is a blob in the sense of Lewitt (1992), "Alternatives to voxels for image representation in iterative
reconstruction algorithms".
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import index_type

_A, _B = 1 / math.sqrt(2), 2 / math.sqrt(5)
_REACH = (1 + _A + _B) / 2
#: The bins that a pixel covers. As many spare rows at each end of a view take what misses the detector.
TAPS = 3

#: What the matrix is differentiated by: the angle in radians, or the offset in pixels.
Variable = Literal["angle", "offset"]
#: How far the rows of a block lie below the axis, and its columns to the right of it.
Pixels = Sequence[np.ndarray]


def _tail(nearness: np.ndarray, is_slope: bool) -> np.ndarray:
    """K(1 − nearness), or its derivative in the nearness, for a nearness of at most ½."""
    outer, inner = nearness + (_REACH - 1), nearness + (_REACH - 1 - _A)
    for part in (outer, inner):
        np.maximum(part, 0.0, out=part)
        if not is_slope:
            part *= part
    outer -= inner
    outer *= (1 if is_slope else 0.5) / (_A * _B)
    return outer


def _along(pixels: Pixels, right: np.ndarray, up: np.ndarray, offsets: np.ndarray | float) -> np.ndarray:
    """u · right + v · up + offset, with a row for each pixel and a column for each view."""
    down, across = (each[:, None] for each in pixels)
    sums = np.tile(offsets - down * up, len(across))
    sums += (across * right).reshape(-1)
    return sums.reshape(-1, len(right))


def view_matrix(
    pixels: Pixels, bins: int, angles: np.ndarray, offsets: np.ndarray, by: Variable | None = None
) -> sp.csc_array:
    """The rows of these views, each with its spare ones, or their derivative.

    Every column has equally many entries, so the matrix is written down as it is stored, without any sorting.
    """
    cosines, sines, padded, is_slope = np.cos(angles), np.sin(angles), bins + 2 * TAPS, by is not None
    places = _along(pixels, cosines, sines, offsets)
    nearest = np.rint(places)
    places -= nearest
    entries = np.empty((*places.shape, TAPS))
    above, below = _tail(places, is_slope), _tail(np.negative(places, out=places), is_slope)
    if is_slope:
        below *= -1
    if by == "angle":
        levers = _along(pixels, -sines, cosines, 0.0)
        above *= levers
        below *= levers
    entries[..., 0], entries[..., 2] = below, above
    below += above
    np.subtract(0.0 if is_slope else 1.0, below, out=entries[..., 1])

    integers = index_type(max(entries.size, padded * len(angles)))
    first = np.clip(nearest, 1 - TAPS, bins + 1, out=nearest).astype(integers).reshape(len(pixels[0]), -1)
    first += np.tile(padded * np.arange(len(angles), dtype=integers) + (TAPS - 1), len(pixels[1]))
    rows = np.empty((*first.shape, TAPS), integers)
    for tap in range(TAPS):
        np.add(first, tap, out=rows[..., tap])
    pointers = np.arange(0, entries.size + 1, TAPS * len(angles), dtype=integers)
    return sp.csc_array((entries.reshape(-1), rows.reshape(-1), pointers), shape=(padded * len(angles), len(places)))
