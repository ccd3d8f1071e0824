"""A start for the centre of rotation, from the data.

Half a turn later a view shows the same rays, mirrored about the centre c:

    b(θ + π, 2c − t) = b(θ, t).

This holds on whatever bins both views have, so it needs no whole object. A full turn has such a pair for each view, and
a half turn nearly has one in its first and last. For each c on a lattice of half bins, the n pairs of readings p and q
that would show one ray have the likeness

    z = ½ log(variance of (p + q) / mean of (p − q)²).

That is Fisher's transform of their correlation, with the standard error 1 / √(n − 3). A short overlap can match by
chance, so the start is the c whose z has the highest lower bound. All sums over pairs are convolutions along t.

A whole object's centre of mass (u, v) shows c too, since that of each view lies at c + u cos θ + v sin θ. This refines
the lattice's c where the two agree, and takes its place on less than half a turn, where no views face each other.
"""

import math

import numpy as np

# Views face each other if they miss by at most this, in radians: features then move by an eighth of their radius each.
_WIDEST_MISS = math.radians(15)
# Further pairs cost time, and add nothing to a start.
_MOST_PAIRS = 128
# Standard errors between an estimate and its bound. They are many, since neighbouring readings are not independent.
_CAUTION = 6.0
# The bins by which the centre of opposite views may be off, from its lattice and from the views' miss.
_MIRROR_ERROR = 1.0
# So many readings at each end of their range are clipped, since one outlier could outweigh a whole overlap.
_SPIKES = 0.02
# Squares below this share of the data's squared range are the rounding of the transforms.
_ROUNDING = 1e-9


def mirror_centre(angles: np.ndarray, sinogram: np.ndarray, weights: np.ndarray | None) -> float | None:
    """In bins, for angles in radians. None if no views face each other, or none are alike about any centre."""
    weights = np.broadcast_to(1.0, sinogram.shape) if weights is None else weights
    read = np.flatnonzero(weights.any(axis=1))
    pairs = read[_facing(angles[read])]
    if not pairs.size:
        return None
    values, trust, length = sinogram[pairs], weights[pairs] / weights[pairs].max(), 2 * sinogram.shape[1]
    low, high = np.quantile(values[trust > 0], [_SPIKES, 1 - _SPIKES])
    if low == high:
        return None
    values = (values.clip(low, high) - (low + high) / 2) / (high - low)
    spectra = np.fft.rfft([trust, trust * values, trust * values**2, trust**2], length)

    def summed(left: int, right: int) -> np.ndarray:
        """For each 2c that leaves three bins of overlap, over the pairs in both orders."""
        return np.fft.irfft((spectra[left] * spectra[right, ::-1]).sum(axis=(0, 1)), length)[2:-3]

    total = np.maximum(summed(0, 0), _ROUNDING)
    mean, square, product = (summed(*powers) / total for powers in ((1, 0), (2, 0), (1, 1)))
    alike, unlike = np.maximum([square + product - 2 * mean**2, square - product], _ROUNDING)
    count = total**2 / np.maximum(summed(3, 3), _ROUNDING) / 2
    likeness, error = np.log(alike / unlike) / 2, 1 / np.sqrt(np.maximum(count - 3, _ROUNDING))
    if not (is_alike := likeness > error).any():
        return None
    # Rounded, so that ranks on different hardware break a tie alike.
    return 1 + int(np.where(is_alike, likeness - _CAUTION * error, -np.inf).round(6).argmax()) / 2


def mass_centre(
    angles: np.ndarray, sinogram: np.ndarray, weights: np.ndarray | None, mirrored: float | None = None
) -> float | None:
    """Like `mirror_centre`. None unless the fit refines the `mirrored` centre, or else tells one from the middle."""
    bins, is_read = np.arange(sinogram.shape[1]), np.ones(sinogram.shape, bool) if weights is None else weights > 0
    used = np.flatnonzero(is_read.any(axis=1))
    views = np.reshape([np.interp(bins, bins[is_read[j]], sinogram[j, is_read[j]]) for j in used], (-1, len(bins)))
    # Each equation is multiplied by its view's mass, so that an empty view has no say.
    design = views.sum(axis=1)[:, None] * np.transpose([np.ones(len(used)), np.cos(angles[used]), np.sin(angles[used])])
    fit, squares = np.linalg.lstsq(design, views @ bins, rcond=None)[:2]
    if not len(squares):
        return None
    error = math.sqrt(squares[0] / (len(used) - 3)) * np.linalg.norm(np.linalg.pinv(design)[0])
    if mirrored is None:
        is_told = _CAUTION * error < abs(fit[0] - bins.mean()) < bins.mean() - 1
    else:
        is_told = max(_CAUTION * error, abs(fit[0] - mirrored)) < _MIRROR_ERROR
    # Rounded, so that ranks on different hardware start alike.
    return round(float(fit[0]), 3) if is_told else None


def _facing(angles: np.ndarray) -> np.ndarray:
    """Two rows of views: those that come nearest to facing another, and those others."""
    if len(angles) < 2:
        return np.empty((2, 0), int)
    order = np.argsort(angles % math.tau)
    turned = angles[order] % math.tau
    after = np.searchsorted(turned, (turned + math.pi) % math.tau) % len(order)
    pairs = np.unique(np.sort([np.tile(order, 2), order[np.append(after - 1, after)]], axis=0), axis=1)
    misses = np.abs((angles[pairs[0]] - angles[pairs[1]]) % math.tau - math.pi)
    step = np.median(np.diff(np.unique(turned.round(9)), append=turned[0] + math.tau))
    pairs = pairs[:, misses <= min(misses.min() + step / 2, _WIDEST_MISS)]
    return pairs[:, :: pairs.shape[1] // _MOST_PAIRS + 1]
