"""Anderson's acceleration of the fixed-point iteration y ← y + s(y), where s is the Gauss-Newton step.

With a large residual that iteration converges only linearly. From the differences ΔY and ΔS of the latest iterates and
of their steps, the accelerated step is

    s − (ΔY + ΔS)γ,    where γ minimizes ‖D(s − ΔS γ)‖.

On a linear problem this is GMRES: Walker and Ni (2011), "Anderson acceleration for fixed-point iterations".
"""

import numpy as np

# Iterates that are remembered. Each costs two vectors as long as y, and no solve.
_MEMORY = 12
# Differences that are dependent to this share are left out, since the steps themselves are inexact.
_DEPENDENT = 1e-4
# An iteration crawls when so many steps in a row have each kept this share of their length, without growing.
_CRAWLING_STEPS, _CRAWLING_RATE = 5, 0.6


def remembered(past: np.ndarray, y: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The memory with one more iterate, or with a better step from its last."""
    earlier = [pair for pair in past[-_MEMORY:] if not np.array_equal(pair[0], y)]
    return np.array([*earlier, (y, step)])


def crawls(past: np.ndarray, scales: np.ndarray) -> bool:
    """Whether the plain steps that are remembered shrink too slowly, or have been extrapolated before."""
    if len(past) <= _CRAWLING_STEPS:
        return False
    lengths = np.hypot.reduce(past[:, 1] * scales, axis=1)
    is_slow = (lengths[1:] > _CRAWLING_RATE * lengths[:-1]) & (lengths[1:] < lengths[:-1])
    strays = np.hypot.reduce((past[1:, 0] - past[:-1, 0] - past[:-1, 1]) * scales, axis=1) > _DEPENDENT * lengths[:-1]
    return bool(is_slow[-_CRAWLING_STEPS:].all() or strays.any())


def extrapolated(past: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The accelerated step from the last iterate."""
    moves, turns = np.diff(past, axis=0).transpose(1, 2, 0)
    lengths = np.hypot.reduce(scales[:, None] * turns, axis=0)
    lengths[lengths == 0] = 1.0
    weights = np.linalg.lstsq(scales[:, None] * turns / lengths, scales * past[-1, 1], rcond=_DEPENDENT)[0] / lengths
    return past[-1, 1] - (moves + turns) @ weights
