"""Grids that are cut unevenly, and vectors on them."""

import numpy as np

from parvarpro.linalg.grid import Grid


def whole(group, local):
    return np.concatenate(group.allgather(local))


def own(grid, array):
    return grid.own(array).flatten()


def assembled(grid, local):
    """The flat array of which each rank has its block."""
    array = np.empty(grid.shape)
    for box, values in grid.group.allgather((grid.box, local)):
        array[box] = values.reshape(array[box].shape)
    return array.ravel()


def uneven_grid(group, shape, rng, periodic):
    """With any numbers of blocks along the axes. Those along the first may be empty."""
    cuts, left = [], group.size
    for length in shape[:0:-1]:
        count = rng.choice([each for each in range(1, min(left, length) + 1) if left % each == 0])
        cuts.insert(0, np.r_[0, np.sort(rng.permutation(length - 1)[: count - 1]) + 1, length])
        left //= count
    return Grid(group, (np.r_[0, np.sort(rng.integers(0, shape[0] + 1, left - 1)), shape[0]], *cuts), periodic)
