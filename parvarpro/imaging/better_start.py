"""A start in the right valley, for a blur whose spectrum has ripples.

A streak or a disc of a half or a third of the true size has some of the true zeros, so the likelihood has a minimum at
each of them.
"""

import numpy as np

from parvarpro.imaging.family import BlurFamily
from parvarpro.imaging.geometry import Geometry, data_grid
from parvarpro.imaging.spectrum_search import PHOTOGRAPH, SIGNAL, BinnedSpectrum, tapered
from parvarpro.imaging.symbols import Symbols
from parvarpro.problem.problem import Box

# The search's blur must gain more log-likelihood than its few parameters would by chance.
_LEAST_GAIN = 12.0
# Valleys are at least this wide, as a share of a length or in radians.
_VALLEY = 0.05


def better_start(family: BlurFamily, data: np.ndarray, channels: int, y0: np.ndarray, box: Box) -> np.ndarray | None:
    """The likeliest blur, if it lies in the box and is clearly likelier than y0. Collective."""
    geometry, group, psf = family.geometry, family.group, family.psf
    grid = data_grid(group, psf.shape, periodic=True)
    data = data if geometry.boundary == "periodic" else tapered(grid, data, channels)[0]
    symbols = Symbols(BlurFamily(Geometry(grid, "periodic"), psf), data, channels)
    spectrum = BinnedSpectrum(symbols, group, psf, True, channels, SIGNAL if grid.ndim == 1 else PHOTOGRAPH)
    best = spectrum.fit(None, is_spiky=False)
    periods = np.array([each.period or 0.0 for each in psf.parameters])
    y = best.y - periods * np.round((best.y - y0) / np.where(periods, periods, np.inf))
    is_apart = np.any(np.abs(y - y0) > _VALLEY * np.where(periods, 1.0, y0))
    is_inside = np.all((box[0] <= y) & (y <= box[1]))
    is_better = is_apart and is_inside and best.evidence > spectrum.moved_to(best, y0).evidence + _LEAST_GAIN
    return group.broadcast(y if is_better else None)
