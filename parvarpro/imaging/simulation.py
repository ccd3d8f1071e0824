"""Blurring a known scene, to simulate data."""

from collections.abc import Callable

import numpy as np

from parvarpro.imaging.convolution import Convolution
from parvarpro.imaging.family import BlurFamily
from parvarpro.imaging.geometry import Geometry
from parvarpro.operators.grid import Grid


def blurred(
    family: BlurFamily, y: np.ndarray, truth: np.ndarray, factor: int, scene: Callable[[Grid], np.ndarray] | None
) -> np.ndarray:
    """One channel. With a `factor` above 1, a finer grid is blurred and then averaged: not the model's own A.

    `scene` samples the truth on any grid. Without it, each pixel is taken to be flat.
    """
    grid, kernel = family.geometry.data, family.kernel(y)
    boundary = "reflect" if family.geometry.boundary == "unknown" else family.geometry.boundary
    if factor == 1:
        return Convolution(Geometry(grid, boundary), kernel) @ truth
    fine = Grid(grid.group, tuple(factor * length for length in grid.shape), factor * grid.row_offsets, grid.periodic)
    across = factor if grid.ndim == 2 else 1
    sharp = scene(fine) if scene else truth.reshape(grid.slab_shape).repeat(factor, axis=0).repeat(across, axis=1)
    finer = family.psf.kernels(y, factor, derivatives=False)[0]
    image = (Convolution(Geometry(fine, boundary), finer) @ sharp.reshape(-1)) * (
        kernel.values.sum() / finer.values.sum()
    )
    return image.reshape(grid.slab_shape[0], factor, grid.width, across).mean(axis=(1, 3)).reshape(-1)
