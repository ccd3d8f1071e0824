"""Where each pixel falls on the detector and what it gives to the bins there, as a matrix or as a sweep without one.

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
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import index_type

_A, _B = 1 / math.sqrt(2), 2 / math.sqrt(5)
_REACH = (1 + _A + _B) / 2
#: The bins that a pixel covers. As many spare rows at each end of a view take what misses the detector.
TAPS = 3

#: What the matrix is differentiated by: the angle in radians, or the offset in pixels.
Variable = Literal["angle", "offset"]
#: The numbers of vectors that a sweep can take at once.
LANES = (1, 2, 4)
# Weights that are worked out at a time, by a sweep and by NumPy, so that they stay in the cache.
_CHUNK, _NUMPY_CHUNK = 512, 2**13


def tail(nearness: Any, is_slope: bool) -> Any:
    """K(1 − nearness), or its derivative in the nearness, for a nearness of at most ½."""
    outer, inner = np.maximum(nearness + (_REACH - 1), 0.0), np.maximum(nearness + (_REACH - 1 - _A), 0.0)
    return (outer - inner) * (1 / (_A * _B) if is_slope else (outer + inner) * (0.5 / (_A * _B)))


def footprint(u: Any, v: Any, cosine: Any, sine: Any, offset: Any, bins: int, is_slope: bool, by_angle: bool) -> Any:
    """A pixel's first bin among the view's own and spare ones, and its three weights. For numbers or for arrays."""
    place = u * cosine + v * sine + offset
    nearest = np.rint(place)
    below, above = tail(nearest - place, is_slope), tail(place - nearest, is_slope)
    if is_slope:
        lever = v * cosine - u * sine if by_angle else 1.0
        below, above = -lever * below, lever * above
    first = np.fmin(np.fmax(nearest + (TAPS - 1), 0.0), bins + float(TAPS))
    return first, below, (0.0 if is_slope else 1.0) - below - above, above


def view_matrix(
    u: np.ndarray, v: np.ndarray, bins: int, angles: np.ndarray, offsets: np.ndarray, by: Variable | None = None
) -> sp.csc_array:
    """The rows of these views, each with its spare ones, or their derivative.

    Every column has equally many entries, so the matrix is written down as it is stored, without any sorting.
    """
    cosines, sines, offsets = (each[:, None] for each in (np.cos(angles), np.sin(angles), offsets))
    padded = bins + 2 * TAPS
    entries, step = np.empty((len(u), len(angles), TAPS)), _NUMPY_CHUNK // len(angles) + 1
    integers = index_type(max(entries.size, padded * len(angles)))
    rows, first_rows = np.empty(entries.shape, integers), padded * np.arange(len(angles), dtype=integers)[:, None]
    for part in (slice(start, start + step) for start in range(0, len(u), step)):
        first, *weights = footprint(u[part], v[part], cosines, sines, offsets, bins, by is not None, by == "angle")
        first = first.astype(integers) + first_rows
        for tap, weight in enumerate(weights):
            entries[part, :, tap], rows[part, :, tap] = weight.T, (first + tap).T
    pointers = np.arange(0, entries.size + 1, TAPS * len(angles), dtype=integers)
    return sp.csc_array((entries.reshape(-1), rows.reshape(-1), pointers), shape=(padded * len(angles), len(u)))


def add_rows(target: np.ndarray, i: Any, factors: tuple, source: np.ndarray, j: Any, lanes: tuple) -> None:
    """Adds a sum of the rows from j on to row i. `lanes` is as long as a row, which tells the compiler that length."""
    target[i] += np.dot(factors, source[j : j + len(factors)])


def sweep(
    image: np.ndarray,
    views: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    angles: np.ndarray,
    offsets: np.ndarray,
    is_slope: bool,
    by_angle: bool,
    is_adjoint: bool,
    lanes: tuple,
) -> None:
    """Adds the product of `view_matrix` with `image` to `views`, or that of its transpose with `views` to `image`.

    The last axis of both runs over the vectors of a block, which share the weights. These loops are for numba.
    """
    cosines, sines, bins = np.cos(angles), np.sin(angles), views.shape[1] - 2 * TAPS
    firsts, below, middle, above = np.empty(_CHUNK, np.int32), np.empty(_CHUNK), np.empty(_CHUNK), np.empty(_CHUNK)
    for start in range(0, len(u), _CHUNK):
        pixels, right, up = image[start : start + _CHUNK], u[start : start + _CHUNK], v[start : start + _CHUNK]
        for j in range(len(angles)):
            view, cosine, sine, offset = views[j], cosines[j], sines[j], offsets[j]
            for k in range(len(right)):
                firsts[k], below[k], middle[k], above[k] = footprint(
                    right[k], up[k], cosine, sine, offset, bins, is_slope, by_angle
                )
            for k in range(len(right)):
                first, weights = firsts[k], (below[k], middle[k], above[k])
                if is_adjoint:
                    add_rows(pixels, k, weights, view, first, lanes)
                else:
                    for tap in range(TAPS):
                        add_rows(view, first + tap, (weights[tap],), pixels, k, lanes)
