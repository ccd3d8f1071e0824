"""Grids that are split unevenly, and vectors on them."""

import numpy as np

from parvarpro.linalg.grid import Grid


def whole(group, local):
    return np.concatenate(group.allgather(local))


def own(grid, array):
    return array[grid.start : grid.stop].flatten()


def uneven_grid(group, shape, rng, periodic):
    cuts = np.sort(rng.integers(0, shape[0] + 1, group.size - 1))
    return Grid(group, shape, np.array([0, *cuts, shape[0]]), periodic)
