"""Anderson's extrapolation of a fixed-point iteration s ← g(s), from its latest residuals f = g(s) − s.

With the differences ΔF of those residuals and ΔG of the images, the next iterate is

    g − ΔG γ,    where γ minimizes ‖f − ΔF γ‖.

On a linear problem this is GMRES: Walker and Ni (2011), "Anderson acceleration for fixed-point iterations".
"""

from collections.abc import Sequence

import numpy as np

from parvarpro.parallel.group import Group


def anderson_weights(group: Group, residuals: Sequence[np.ndarray], dependent: float) -> np.ndarray:
    """γ, from distributed residuals. Differences that are dependent to the share `dependent` are left out."""
    turns, last = np.diff(np.array(residuals), axis=0), residuals[-1]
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
