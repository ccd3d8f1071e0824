"""Blurring a known scene, to simulate data."""

from collections.abc import Callable

import numpy as np

from parvarpro.imaging.convolution import Convolution
from parvarpro.imaging.family import BlurFamily
from parvarpro.imaging.geometry import Geometry
from parvarpro.linalg.grid import Grid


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
    fine = Grid(grid.group, tuple(factor * each for each in grid.cuts), grid.periodic)
    factors = (factor,) * grid.ndim + (1,) * (grid.ndim == 1)
    sharp = scene(fine) if scene else np.kron(truth.reshape(grid.block_shape), np.ones(factors))
    finer = family.psf.kernels(y, factor, derivatives=False)[0]
    image = (Convolution(Geometry(fine, boundary), finer) @ sharp.reshape(-1)) * (
        kernel.values.sum() / finer.values.sum()
    )
    cells = image.reshape(np.column_stack([grid.block_shape, factors]).reshape(-1))
    return cells.mean(axis=tuple(range(1, cells.ndim, 2))).reshape(-1)
