"""Data whose errors are known, and differ.

The estimate of the blur takes the noise to have one level, so a few poor data would drown what the good ones show.
After a weighted fit f, each datum b whose error σ exceeds the typical one, s, is therefore replaced by
f + (b − f) s/σ, and the blur is estimated again. Where the data are bright, s grows with their square root, as the
noise of counts does: peaks show the blur best, and f is too smooth to stand in for them. The restoration then weighs
the data as they were given.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.deblur.estimation import Estimate, Observation
from parvarpro.parallel.group import Group

#: Weights within this factor of each other change nothing that could be seen.
_EVEN = 1.05
#: A datum counts as at least this share of the largest, lest a zero make all others bright.
_DARK = 1e-6
#: The estimate is repeated until the blur's width changes by less than this share, but at most so often.
_SETTLED, _MOST_ROUNDS = 0.02, 4


def check_weights_shape(given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """Unlike a mask, they are never broadcast."""
    if given != shape:
        raise InputError(f"weights has shape {given}, but the data have {shape}. They must match.")


def checked_weights(weights: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A user's own."""
    check_weights_shape(weights.shape, shape)
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise InputError("weights must be finite and not negative. Give 1/σ, and 0 for data to leave out.")
    return weights


def are_uneven(weights: np.ndarray, group: Group) -> bool:
    """Of those that are not zero."""
    return group.max_norm(weights) > -_EVEN * group.max((-weights[weights > 0]).max(initial=-math.inf))


def weighted(
    observation: Observation,
    estimate: Estimate,
    weights: np.ndarray,
    predict: Callable[[Observation, Estimate], np.ndarray],
    estimate_again: Callable[[Observation], Estimate],
) -> tuple[Observation, Estimate]:
    """The observation with these weights, scaled to suit the λ of the new estimate. Collective."""
    group, data, is_used, noise_level = observation.group, observation.data, weights > 0, estimate.noise_level
    count = group.sum(np.count_nonzero(is_used))
    weights = weights / math.exp(group.sum(np.log(weights[is_used]).sum()) / count)
    sizes = np.maximum(np.abs(data), _DARK * group.max_norm(data))
    brightness = sizes / math.exp(group.sum(np.log(sizes[is_used]).sum()) / count)
    shrinking = np.where(is_used, np.minimum(weights * np.sqrt(np.maximum(brightness, 1)), 1), 1)
    for _ in range(_MOST_ROUNDS):
        fit = predict(dataclasses.replace(observation, weights=weights), estimate)
        before, evened = estimate.psf.width(estimate.y), (data - fit) * shrinking
        estimate = estimate_again(dataclasses.replace(observation, data=fit + evened))
        # That λ is for the noise that is left, so the weighted noise must have its level.
        weights = weights * (group.norm(evened[is_used]) / (group.norm((data - fit) * weights) or 1) or 1)
        if not estimate.is_identified or abs(estimate.psf.width(estimate.y) / before - 1) < _SETTLED:
            break
    return dataclasses.replace(observation, weights=weights), dataclasses.replace(estimate, noise_level=noise_level)
