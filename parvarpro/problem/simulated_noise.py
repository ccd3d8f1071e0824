"""Noise for simulated data on a grid, the same on any number of ranks."""

import numpy as np

from parvarpro.errors import InputError
from parvarpro.linalg.grid import Grid
from parvarpro.parallel.noise import BLOCK, draw_range

# Negative values within this share of the largest are rounding.
_ROUNDING = 1e-12
# Rounding leaves specks below this many counts around zero, which differ with the blocks and would shift the stream.
_LEAST_COUNT = 1e-6
# Channels' seeds lie this far apart, beyond any that a study can give.
_CHANNEL_STRIDE = 2**64


def with_noise(grid: Grid, clean: np.ndarray, kind: str, level: float | None, seed: int) -> np.ndarray:
    """Flat data with ‖noise‖ = level ‖clean‖. `clean` has a row for each channel, with this rank's block."""
    if not level:
        return clean.reshape(-1)
    if not grid.is_in_slabs:
        noisy = with_noise(grid.slabs, np.array([*map(grid.to_range, clean)]), kind, level, seed)
        return np.concatenate([*map(grid.from_range, np.split(noisy, len(clean)))])
    size = level * grid.group.norm(clean)
    if kind == "poisson":
        return _counted(grid, clean, size, seed)
    method = "laplace" if kind == "laplace" else "standard_normal"

    def draw(generator: np.random.Generator, _: int, count: int) -> np.ndarray:
        return getattr(generator, method)(size=count)

    firsts = grid.start * grid.width + grid.size * np.arange(len(clean))
    noise = np.concatenate([draw_range(seed, first, first + grid.count, draw) for first in firsts.tolist()])
    return clean.reshape(-1) + size / grid.group.norm(noise) * noise


def _counted(grid: Grid, clean: np.ndarray, noise_norm: float, seed: int) -> np.ndarray:
    """Photon counts, at the exposure that gives the noise this norm on average."""
    group = grid.group
    if group.any(clean.min(initial=0.0) < -_ROUNDING * group.max_norm(clean)):
        raise InputError('noise = "poisson" needs a truth that is not negative. Use "gaussian" or "laplace".')
    if not noise_norm:
        return clean.reshape(-1)
    exposure = group.sum(clean.sum()) / noise_norm**2
    # A draw uses up a number of random bits that depends on its mean, so each rank needs its first block whole.
    start, stop = grid.start * grid.width, grid.stop * grid.width
    spans, starts = grid.spans(), grid.cuts[0][:-1] * grid.width
    spans[0] = (starts - starts % BLOCK) // grid.width, spans[0][1]
    halo, origin = grid.window(spans), int(spans[0][0][group.rank]) * grid.width
    counts = []
    for number, channel in enumerate(clean):
        means = exposure * halo.read(channel).reshape(-1)
        means[means < _LEAST_COUNT] = 0.0

        def draw(rng: np.random.Generator, first: int, count: int, means: np.ndarray = means) -> np.ndarray:
            return rng.poisson(means[first - origin : first - origin + count])

        counts.append(draw_range(seed + number * _CHANNEL_STRIDE, start, stop, draw))
    return np.concatenate(counts) / exposure
