"""Fits of a binned spectrum that assume little about the scene and the noise.

The power is a sum of parts, v = Σ exp(offset + Σ columns · θ), with a normal prior on each θ. A bin with the power p
has the deviance d = p/v − 1 − log(p/v) of Whittle's (1953) likelihood. Its weight w allows for a real scene's
roughness, and the loss ν log(1 + w d / ν) for lone peaks, as of a woven scene or JPEG's blocks. Fisher scoring
minimizes it, for many offsets at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from parvarpro.imaging.deblur.estimation.periodogram import Bins

# A scene's power strays from a smooth curve by this share, and by so many times the variance of a Gaussian field's.
_ROUGHNESS, _LUMPINESS = 0.08, 2.0
# ν above.
_TOLERANCE = 3.0
# The fit ends when no step gains this much log-likelihood. No step changes the log of a part by more than the last.
_MOST_STEPS, _LEAST_GAIN, _LONGEST_STEP = 40, 0.03, 3.0
# A deviation that leaves a coefficient free.
FREE = 100.0
# The slope of a typical scene's log power in log frequency, by its axes, and its doubt; the frequency where it holds.
_SLOPES, _SLOPE_DOUBT, _PIVOT = {1: 1.5, 2: 2.5, 3: 3.5}, {1: 1.0, 2: 0.5, 3: 0.7}, 0.5
# At every step in log frequency, the slope may change by about this much.
_BEND_STEP, _BEND = 0.5, 0.35
# The log power of coloured noise is a parabola in the frequency, whose curvature may change at these.
_NOISE_KNOTS = np.arange(1.0, 4.1, 0.5)
# Its first curvature, with the doubt about it, and the doubt about each change.
_NOISE_CURVATURE, _NOISE_BEND = (-0.2, 0.4), 1.5
#: The square of a sharp scene's own softness, with its doubt.
SOFTNESS = (0.4, 0.4)
# The doubt about the lower harmonics of a scene's log power in the direction.
_GRAIN = 0.6


class Term(NamedTuple):
    """A column, with the mean and the deviation of its coefficient. Parts that share a name share the coefficient."""

    name: str
    column: np.ndarray
    mean: float
    deviation: float


class Part(NamedTuple):
    """`offsets` has a row for each of the fits."""

    terms: Sequence[Term]
    offsets: np.ndarray | float = 0.0


class Fit(NamedTuple):
    """The negative log posterior, the coefficients by name, and the power of each part."""

    loss: float
    coefficients: dict[str, float]
    parts: np.ndarray


def scene_terms(radius: np.ndarray, ndim: int) -> list[Term]:
    """A power law that may bend."""
    place = np.log(radius / _PIVOT)
    terms = [Term("scene", np.ones_like(place), 0.0, FREE), Term("slope", -place, _SLOPES[ndim], _SLOPE_DOUBT[ndim])]
    for step in range(int(place.min() / _BEND_STEP), int(place.max() / _BEND_STEP) + 1):
        beyond = (place - step * _BEND_STEP) * (1 if step >= 0 else -1)
        terms.append(Term(f"bend {step}", np.maximum(beyond, 0), 0.0, _BEND))
    return terms


def grain_terms(angle: np.ndarray) -> list[Term]:
    """A scene's preferred directions, which are alike at all frequencies."""
    waves = [(f"{wave.__name__} {order}", wave(order * angle)) for order in (2, 4) for wave in (np.cos, np.sin)]
    return [Term(name, column, 0.0, _GRAIN) for name, column in waves]


def noise_terms(radius: np.ndarray, is_coloured: bool) -> list[Term]:
    """Coloured noise is white at the lowest frequencies, unlike a scene."""
    terms = [Term("noise", np.ones_like(radius), 0.0, FREE)]
    if is_coloured:
        terms.append(Term("colour", radius**2, *_NOISE_CURVATURE))
        terms += [Term(f"colour {knot}", np.maximum(radius - knot, 0) ** 2, 0.0, _NOISE_BEND) for knot in _NOISE_KNOTS]
    return terms


def weights_of(bins: Bins) -> np.ndarray:
    """One over the variance of the log power."""
    return 1 / (2 * _LUMPINESS / bins.counts + _ROUGHNESS**2)


def fitted(bins: Bins, parts: Sequence[Part], starts: Sequence[dict[str, float]]) -> list[Fit]:
    """One fit for each row of the offsets, or for each start. What a start does not name starts at its mean."""
    priors = {term.name: term for part in parts for term in part.terms}
    names, weights, log_power = list(priors), weights_of(bins), np.log(bins.power)
    means, precisions = np.array([(term.mean, term.deviation**-2) for term in priors.values()]).T
    count = max(len(starts), *(len(np.atleast_2d(part.offsets)) for part in parts))
    columns, offsets = np.zeros((len(parts), len(weights), len(names))), np.zeros((count, len(parts), len(weights)))
    for number, part in enumerate(parts):
        offsets[:, number] = part.offsets
        for term in part.terms:
            columns[number, :, names.index(term.name)] = term.column
    flat = columns.reshape(-1, len(names)).T

    def evaluated(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        logs = offsets[rows] + (points @ flat).reshape(len(rows), len(parts), -1)
        highest = logs.max(axis=1)
        shares = np.exp(logs - highest[:, None])
        total = shares.sum(axis=1)
        excess = np.minimum(log_power - highest - np.log(total), 50.0)
        spread = 1 + weights * (np.expm1(excess) - excess) / _TOLERANCE
        loss = _TOLERANCE * np.log(spread).sum(axis=1) + 0.5 * (points - means) ** 2 @ precisions
        return loss, shares / total[:, None], excess, spread

    points = np.array([[start.get(name, priors[name].mean) for name in names] for start in starts]) * np.ones(
        (count, 1)
    )
    active, lengths = np.arange(count), np.ones(count)
    state = evaluated(points, active)
    for _ in range(_MOST_STEPS):
        loss, shares, excess, spread = (each[active] for each in state)
        jacobian = (shares.transpose(2, 0, 1) @ columns.transpose(1, 0, 2)).transpose(1, 0, 2)
        # With the secant of e^x − 1 as the curvature, a step is of the right length however far off the bin is.
        curvature = weights / spread * exprel(excess)
        weighted = jacobian.transpose(0, 2, 1) * curvature[:, None]
        descent = weighted @ excess[..., None] - (precisions * (points[active] - means))[..., None]
        steps = np.linalg.solve(weighted @ jacobian + np.diag(precisions), descent)[..., 0]
        reach = np.abs((steps @ flat).reshape(shares.shape) * np.sqrt(shares)).max(axis=(1, 2))
        trials = points[active] + steps * (lengths[active] / np.maximum(reach / _LONGEST_STEP, 1))[:, None]
        tried = evaluated(trials, active)
        is_better = tried[0] < loss
        for old, new in zip((points, *state), (trials, *tried), strict=True):
            old[active[is_better]] = new[is_better]
        lengths[active] = np.where(is_better, np.minimum(2 * lengths[active], 1.5), lengths[active] / 4)
        active = active[np.where(is_better, loss - tried[0] > _LEAST_GAIN, lengths[active] > 0.02)]
        if not len(active):
            break
    powers = state[1] * np.exp(log_power - state[2])[:, None]
    return [
        Fit(*each)
        for each in zip(state[0], (dict(zip(names, row, strict=True)) for row in points), powers, strict=True)
    ]


def log_power(terms: Sequence[Term], coefficients: dict[str, float]) -> np.ndarray:
    return np.sum([term.column * coefficients[term.name] for term in terms], axis=0)
