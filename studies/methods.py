"""Three small fits, in which a change of x can make up for one of y nearly, partly, or hardly at all."""

import numpy as np

import parvarpro as pv

GRID = np.linspace(0, 20, 200)


def decays(y):
    return np.exp(-np.outer(GRID, y))


def peaks(y):
    """y holds the two centres, and then the two widths."""
    return np.exp(-0.5 * ((GRID[:, None] - y[:2]) / y[2:]) ** 2)


# The model, the true y and the start.
FITS = {
    "decays": (decays, [0.1, 0.2, 0.4], [0.05, 0.3, 0.6]),
    "near peaks": (peaks, [9.5, 10.5, 1.0, 1.2], [9.1, 10.9, 0.8, 1.5]),
    "far peaks": (peaks, [6.0, 14.0, 1.0, 1.2], [5.6, 14.4, 0.8, 1.5]),
}


def make(fit, seed):
    (matrix, true_y, y0), rng = FITS[fit], np.random.default_rng(seed)
    terms = matrix(np.array(true_y))
    b = terms @ rng.uniform(0.5, 2, terms.shape[1]) + rng.normal(0, 1e-5, len(GRID))
    return pv.Problem(pv.MatrixModel(matrix), b), y0
