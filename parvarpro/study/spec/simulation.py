"""Simulated data: a blurred truth with noise that is the same on any number of ranks."""

import math

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.blur import Blur, BlurFamily, Geometry
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.scenes import SCENES
from parvarpro.operators.grid import Grid
from parvarpro.parallel.noise import BLOCK, draw_range
from parvarpro.study.settings import ProblemSettings


def simulate(family: BlurFamily, settings: ProblemSettings, truth: np.ndarray, channels: int) -> np.ndarray:
    clean = np.array([_blurred(family, settings, channel) for channel in truth.reshape(channels, -1)])
    if not settings.noise_level:
        return clean.reshape(-1)
    grid, group = family.geometry.data, family.group
    size = settings.noise_level * group.norm(clean)
    if settings.noise == "poisson":
        return _counted(grid, clean, size, settings.seed)
    method = "laplace" if settings.noise == "laplace" else "standard_normal"
    noise = np.concatenate(
        [
            draw_range(settings.seed, first, first + grid.slab_size, lambda rng, _, n: getattr(rng, method)(size=n))
            for first in range(grid.start * grid.width, channels * grid.size + grid.start * grid.width, grid.size)
        ]
    )
    return clean.reshape(-1) + size / group.norm(noise) * noise


def _blurred(family: BlurFamily, settings: ProblemSettings, truth: np.ndarray) -> np.ndarray:
    """With oversampling, the blur acts on a finer grid whose pixels are then averaged: not the model's own A."""
    grid, factor, y = family.geometry.data, settings.oversampling, np.array(settings.true_y)
    boundary = "reflect" if settings.boundary == "unknown" else settings.boundary
    kernel = family.psf.kernels(y)[0]
    if factor == 1:
        return Blur(Geometry(grid, boundary), kernel) @ truth
    fine = Grid(grid.group, tuple(factor * length for length in grid.shape), factor * grid.row_offsets, grid.periodic)
    across = factor if grid.ndim == 2 else 1
    if settings.truth in SCENES:
        scene = SCENES[str(settings.truth)](fine, settings.repeats)
    else:
        scene = truth.reshape(grid.slab_shape).repeat(factor, axis=0).repeat(across, axis=1).reshape(-1)
    finer: Kernel = family.psf.kernels(y, factor)[0]
    blurred = (Blur(Geometry(fine, boundary), finer) @ scene) * (kernel.values.sum() / finer.values.sum())
    return blurred.reshape(grid.slab_shape[0], factor, grid.width, across).mean(axis=(1, 3)).reshape(-1)


def _counted(grid: Grid, clean: np.ndarray, noise_norm: float, seed: int) -> np.ndarray:
    """Photon counts, at the exposure that gives the noise this norm on average."""
    group = grid.group
    if group.any(clean.min(initial=0.0) < -1e-12 * group.max_norm(clean)):
        raise InputError('noise = "poisson" needs a truth that is not negative. Use "gaussian" or "laplace".')
    if not noise_norm:
        return clean.reshape(-1)
    exposure = group.sum(clean.sum()) / noise_norm**2
    # A draw uses up a number of random bits that depends on its mean, so each rank needs its first block whole.
    start, stop = grid.start * grid.width, grid.stop * grid.width
    first_row = math.floor((start - start % BLOCK) / grid.width)
    halo, origin = grid.halo(first_row, grid.stop, "zero"), first_row * grid.width
    counts = []
    for number, channel in enumerate(clean):
        means = exposure * halo.read(channel.reshape(grid.slab_shape)).reshape(-1)
        # Rounding leaves specks around zero, which differ with the slabs and would shift the stream.
        means[means < 1e-6] = 0.0

        def draw(rng: np.random.Generator, first: int, count: int, means: np.ndarray = means) -> np.ndarray:
            return rng.poisson(means[first - origin : first - origin + count])

        counts.append(draw_range(seed + (number << 64), start, stop, draw))
    return np.concatenate(counts) / exposure
