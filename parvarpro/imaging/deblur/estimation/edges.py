"""The σ of a Gaussian blur, from the evidence of edges.

A Gaussian's spectrum has no zeros, so the power alone cannot tell it from a soft scene. The shapes of the steepest
edges, lines and points can. The spectrum's σ is the first guess, and the network corrects it until it is content.
"""

import math
from typing import NamedTuple

import numpy as np

from parvarpro.imaging.deblur.estimation.flexible import SOFTNESS
from parvarpro.imaging.deblur.estimation.network import UNIT, forward, stored_weights
from parvarpro.imaging.deblur.estimation.noise import Noise
from parvarpro.imaging.deblur.estimation.profiles import profiles
from parvarpro.imaging.deblur.estimation.window import Window

#: The network has seen no narrower blur.
NARROWEST = 0.7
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
    grey, usable = window.channels.mean(axis=0), window.usable
    share = _noise_share(window.channels)
    if not is_mirrored:
        cuts = (min(math.ceil(_TRIM * guess), int(_LARGEST_TRIM * side)) for side in grey.shape)
        inner = tuple(slice(cut, side - cut) for cut, side in zip(cuts, grey.shape, strict=True))
        grey, usable = grey[inner], None if usable is None else usable[inner]
    first, doubt = guess, None
    for _ in range(_MOST_ROUNDS):
        level = noise.power(np.array([min(_NOISE_FREQUENCY / guess, _HIGHEST_FREQUENCY)]))[0]
        if (found := profiles(grey, guess, share * level, usable)) is None:
            break
        said = forward(stored_weights(grey.ndim), found.edges[None], np.array([len(found.edges)]), found.context[None])
        correction, doubt = UNIT * said.centre[0], UNIT * _LAPLACE_DEVIATION * math.exp(said.log_scale[0])
        guess *= math.exp(correction)
        if abs(correction) < _CONTENT or guess < NARROWEST:
            break
    if doubt is None:
        return None
    if grey.ndim == 1:
        return Reading(guess, math.hypot(doubt, _UNFORESEEN))
    gap = 0.5 * math.log(max(noise.width**2 - SOFTNESS[0], SOFTNESS[0] / 4)) - math.log(guess)
    pull = _TYPICAL_SHARE * math.log(first / guess) + _FREE_SHARE * np.clip(gap, -_FREE_REACH, _FREE_REACH)
    return Reading(guess * math.exp(pull), math.hypot(doubt, _UNFORESEEN, _DISAGREEMENT * gap))


def _noise_share(channels: np.ndarray) -> float:
    """The noise's variance in the mean of the channels, over that in one. Their noise may be shared."""
    if len(channels) == 1:
        return 1.0
    fine = np.diff(channels, 3, axis=1)
    return float(np.clip(np.mean(fine.mean(axis=0) ** 2) / (np.mean(fine**2) or 1.0), 1 / len(channels), 1.0))
