"""The built-in object: elliptic grains, whose line integrals are known in closed form.

They fill the image up to its corners, since it is matter near the image's edge that shows smooth errors in the angles.

Seen from the angle θ, an ellipse with the half axes a and b and the turn φ has the half width
w = √(a² cos²(θ − φ) + b² sin²(θ − φ)). The chord at the distance sw from its middle has the length (2ab / w) √(1 − s²):
Kak and Slaney (1988), "Principles of Computerized Tomographic Imaging", chapter 3. The area up to there is
ab (s √(1 − s²) + arcsin s), and a bin's mean is the difference of two such areas.
"""

import math

import numpy as np

from parvarpro.linalg.grid import Grid
from parvarpro.tomography.projector import Beams

# Grains along each side of the lattice, and the distance of the outer ones from the axis, in half sides of the image.
_GRAINS_A_SIDE, _OUTERMOST = 6, 0.8
# The ranges of a grain's offsets to the right and up, of its half axes, of its turn in radians, and of its value.
_RANGES = ((-0.05, 0.05), (-0.05, 0.05), (0.06, 0.14), (0.05, 0.1), (0.0, math.pi), (0.4, 1.0))
# Multiples of their roots, modulo one, fill those ranges evenly and independently.
_PRIMES = (5, 2, 3, 7, 11, 13)
# Points along each side of a pixel, over which its value is averaged.
_SAMPLES = 4


def _ellipses(shape: tuple[int, ...]) -> np.ndarray:
    """A row for each: right, up and the half axes in pixels, the turn, and the value."""
    (low, high), lattice = np.transpose(_RANGES), np.linspace(-_OUTERMOST, _OUTERMOST, _GRAINS_A_SIDE)
    ellipses = low + (high - low) * (np.outer(np.arange(_GRAINS_A_SIDE**2), np.sqrt(_PRIMES)) % 1)
    ellipses[:, :2] += np.reshape(np.meshgrid(lattice, lattice), (2, -1)).T
    ellipses[:, :4] *= min(shape) / 2
    return ellipses


def image(grid: Grid) -> np.ndarray:
    """This rank's block, flat."""
    slab, inside = np.zeros(grid.table_shape), (np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5
    rights = (grid.positions[1][:, None] + inside - (grid.shape[1] - 1) / 2).reshape(-1)
    ups = (grid.shape[0] - 1) / 2 - np.arange(grid.start, grid.stop)[:, None]
    for right, up, a, b, turn, value in _ellipses(grid.shape):
        for step in inside:
            u, v, cosine, sine = rights - right, ups + step - up, math.cos(turn), math.sin(turn)
            covered = ((u * cosine + v * sine) / a) ** 2 + ((v * cosine - u * sine) / b) ** 2 < 1
            slab += value / _SAMPLES**2 * covered.reshape(*slab.shape, _SAMPLES).sum(axis=2)
    return slab.reshape(-1)


def line_integrals(shape: tuple[int, ...], beams: Beams, bins: int) -> np.ndarray:
    """Their mean over each bin, with a row for each view. A bin is as wide as a pixel of an image of that shape."""
    angles, edges = beams.angles[:, None], np.arange(bins + 1) - 0.5 - beams.offsets[:, None]
    areas = np.zeros(edges.shape)
    for right, up, a, b, turn, value in _ellipses(shape):
        half_widths = np.hypot(a * np.cos(angles - turn), b * np.sin(angles - turn))
        s = np.clip((edges - right * np.cos(angles) - up * np.sin(angles)) / half_widths, -1, 1)
        areas += value * a * b * (s * np.sqrt(1 - s**2) + np.arcsin(s))
    return np.diff(areas)
