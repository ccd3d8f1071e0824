"""The σ of a Gaussian blur, from the evidence of edges.

A Gaussian's spectrum has no zeros, so the power alone cannot tell it from a soft scene. The shapes of the steepest
edges, lines and points can. The spectrum's σ is the first guess, and the network corrects it until it is content.
That takes some of them to be sharp in the scene, which a second network checks.

The networks were fitted to drawn scenes, and to no photograph. Photographs did guide which scenes are drawn, and the
spectrum's shares in the final σ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parvarpro.imaging.deblur.estimation.flexible import SOFTNESS
from parvarpro.imaging.deblur.estimation.network import UNIT, Activations, Weights, forward, stored_weights
from parvarpro.imaging.deblur.estimation.noise import Noise
from parvarpro.imaging.deblur.estimation.profiles import Profiles, profiles
from parvarpro.imaging.deblur.estimation.window import Window

#: The network has seen no narrower blur.
NARROWEST = 0.7
#: A 90% interval must allow for a soft scene from the odds of one to nine on. This is their log.
SOFT_FROM = -math.log(9)
# It is asked again while it corrects log σ by more than this, but at most so often.
_CONTENT, _MOST_ROUNDS = 0.08, 3
# The noise that matters is that near |ω|σ = 3, or as near as the pixels reach.
_NOISE_FREQUENCY, _HIGHEST_FREQUENCY = 3.0, 2.7
# So many σ are cut from a border beyond which the scene is not mirrored, but at most this share of a side.
_TRIM, _LARGEST_TRIM = 3.0, 0.1
# The deviation of a normal variable whose 90% interval is that of a Laplace variable of scale one.
_LAPLACE_DEVIATION = math.log(10) / 1.645
# Real scenes are more varied than the drawn ones: this much is added to the deviation of log σ, in squares.
_UNFORESEEN = 0.03
# In an image, the errors of the two fits of the spectrum partly cancel the network's. These are the shares of the one
# with a typical scene and of the one with a free scene, and the most that the latter may differ, in log σ.
_TYPICAL_SHARE, _FREE_SHARE, _FREE_REACH = 0.15, 0.2, 0.15
# Where the free fit and the edges disagree, the scene is unusual: this share of the gap adds to the deviation.
_DISAGREEMENT = 0.55


class Reading(NamedTuple):
    """σ, and the deviation of its log."""

    sigma: float
    doubt: float


def read_edges(window: Window, noise: Noise, guess: float, is_mirrored: bool) -> Reading | None:
    """None where there is no edge to read."""
    grey, usable = _grey(window, guess, is_mirrored)
    first, (guess, doubt) = guess, corrected(grey, guess, _noise_power(window, noise), usable)
    if math.isnan(doubt):
        return None
    if grey.ndim == 1:
        return Reading(guess, math.hypot(doubt, _UNFORESEEN))
    gap = 0.5 * math.log(max(noise.width**2 - SOFTNESS[0], SOFTNESS[0] / 4)) - math.log(guess)
    pull = _TYPICAL_SHARE * math.log(first / guess) + _FREE_SHARE * np.clip(gap, -_FREE_REACH, _FREE_REACH)
    return Reading(guess * math.exp(pull), math.hypot(doubt, _UNFORESEEN, _DISAGREEMENT * gap))


def corrected(
    grey: np.ndarray, guess: float, noise_power: Callable[[float], float], usable: np.ndarray | None = None
) -> Reading:
    """What the network alone makes of the guess. Without an edge, the doubt is NaN."""
    doubt = math.nan
    for _ in range(_MOST_ROUNDS):
        if (found := profiles(grey, guess, noise_power(guess), usable)) is None:
            break
        said = _said(stored_weights(grey.ndim), found)
        correction, doubt = UNIT * said.centre[0], UNIT * _LAPLACE_DEVIATION * math.exp(said.log_scale[0])
        guess *= math.exp(correction)
        if abs(correction) < _CONTENT or guess < NARROWEST:
            break
    return Reading(guess, doubt)


def may_be_soft(window: Window, noise: Noise, sigma: float, is_mirrored: bool) -> bool:
    """Whether nothing in the scene shows itself to be sharp, so that this σ may include the scene's own width."""
    if sigma < NARROWEST:
        return False
    grey, usable = _grey(window, sigma, is_mirrored)
    found = profiles(grey, sigma, _noise_power(window, noise)(sigma), usable)
    return found is None or bool(_said(stored_weights(grey.ndim, tells_softness=True), found).centre[0] > SOFT_FROM)


def _said(weights: Weights, found: Profiles) -> Activations:
    return forward(weights, found.edges[None], np.array([len(found.edges)]), found.context[None])


def _grey(window: Window, sigma: float, is_mirrored: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """The mean of the channels and its usable pixels, without a border that would mislead."""
    grey, usable = window.channels.mean(axis=0), window.usable
    cuts = (0 if is_mirrored else min(math.ceil(_TRIM * sigma), int(_LARGEST_TRIM * side)) for side in grey.shape)
    inner = tuple(slice(cut, side - cut) for cut, side in zip(cuts, grey.shape, strict=True))
    return grey[inner], None if usable is None else usable[inner]


def _noise_power(window: Window, noise: Noise) -> Callable[[float], float]:
    """That which matters in the mean of the channels, by σ."""
    share = _noise_share(window.channels)
    return lambda sigma: share * noise.power(np.array([min(_NOISE_FREQUENCY / sigma, _HIGHEST_FREQUENCY)]))[0]


def _noise_share(channels: np.ndarray) -> float:
    """The noise's variance in the mean of the channels, over that in one. Their noise may be shared."""
    if len(channels) == 1:
        return 1.0
    fine = np.diff(channels, 3, axis=1)
    return float(np.clip(np.mean(fine.mean(axis=0) ** 2) / (np.mean(fine**2) or 1.0), 1 / len(channels), 1.0))
