"""Anderson's extrapolation of a fixed-point iteration s ← g(s), from its latest residuals f = g(s) − s.

With the differences ΔF of those residuals and ΔG of the images, the next iterate is

    g − ΔG γ,    where γ minimizes ‖f − ΔF γ‖.

On a linear problem this is GMRES: Walker and Ni (2011), "Anderson acceleration for fixed-point iterations".
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from parvarpro.parallel.group import Group

# The runs that are remembered, and the share below which their differences count as dependent.
_MEMORY, _DEPENDENT = 5, 1e-5
# An extrapolation is given up if the next run moves s by this many times the least move so far.
_TOLERATED_GROWTH = 2.0


def anderson_weights(group: Group, residuals: Sequence[np.ndarray], dependent: float) -> np.ndarray:
    """γ, from distributed residuals. Differences that are dependent to the share `dependent` are left out."""
    turns, last = np.empty((len(residuals) - 1, *residuals[-1].shape), residuals[-1].dtype), residuals[-1]
    for number, turn in enumerate(turns):
        np.subtract(residuals[number + 1], residuals[number], out=turn)
    unit = group.max_norm(last) or 1.0
    turns /= unit
    products = group.sum(np.column_stack([turns @ turns.T, turns @ last / unit]))
    lengths = np.sqrt(products.diagonal()) + (products.diagonal() == 0)
    gram, right = products[:, :-1] / np.outer(lengths, lengths), products[:, -1] / lengths
    return group.broadcast(np.linalg.lstsq(gram, right, rcond=dependent**2)[0] / lengths)


def extrapolated(images: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """g − ΔG γ."""
    point = images[-1].copy()
    for number, weight in enumerate(weights):
        point -= weight * (images[number + 1] - images[number])
    return point


def accelerated(group: Group, run: Callable[[np.ndarray], None], s: np.ndarray) -> Iterator[np.ndarray]:
    """g(s) after each run, without end, where `run` turns its argument s into g(s). Collective."""
    ends, moves = deque[np.ndarray](maxlen=_MEMORY + 1), deque[np.ndarray](maxlen=_MEMORY + 1)
    least = math.inf
    while True:
        run(end := s.copy())
        size = group.norm(move := end - s)
        if len(ends) > 1 and group.broadcast(size > _TOLERATED_GROWTH * least):
            s = ends[-1]
            ends.clear()
            moves.clear()
            continue
        yield end
        least = min(least, size) if ends else size
        ends.append(end)
        moves.append(move)
        s = extrapolated(ends, anderson_weights(group, moves, _DEPENDENT)) if len(ends) > 1 else end
