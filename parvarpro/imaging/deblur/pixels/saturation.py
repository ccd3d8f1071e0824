"""The level at which a detector has clipped the data, where nobody has declared it."""

import math

import numpy as np

from parvarpro.imaging.deblur.pixels.frames import Frames
from parvarpro.parallel.group import Group

# Clipping piles pixels up at the largest value: at least so many, and so many times more than at each of the next few.
_LEAST_PILE, _PILE_RATIO, _NEXT_VALUES = 3, 3.0, 4
# Data with fewer values are a drawing, whose brightest colour is no limit.
_LEAST_VALUES = 16
# A flat top of the scene is approached gently. Beside clipped pixels the data mostly fall by more than this share of
# their range; or noise frays the rim, so that after this share of the falls they are back at the top at once.
_LEAST_DROP, _LEAST_FRAYING = 0.015, 0.15
# A clipped pixel is reached by its neighbours' trend to within this share of the range. Any other is stuck there.
_LARGEST_SHORTFALL = 0.25


def clipping_level(frames: Frames, values: np.ndarray, good: np.ndarray) -> float:
    """Infinite if the good pixels show none. Collective."""
    group, kept = frames.group, values[good]
    top, bottom = group.max(kept.max(initial=-math.inf)), -group.max(-kept.min(initial=math.inf))
    at_top = good & (values == top)
    if (pile := frames.count(at_top)) < _LEAST_PILE:
        return math.inf
    levels, counts = (frames.joined(each[-_LEAST_VALUES:]) for each in np.unique(kept, return_counts=True))
    totals = np.bincount(np.unique(levels, return_inverse=True)[1], counts)
    if len(totals) < _LEAST_VALUES or pile < _PILE_RATIO * totals[-1 - _NEXT_VALUES : -1].mean():
        return math.inf

    windows = frames.gathered(frames.windows(values), np.flatnonzero(at_top))
    strides = np.outer((2 * frames.radius + 1) ** np.arange(frames.axes), [-1, 1]).reshape(-1)
    near, far = (top - windows[:, windows.shape[1] // 2 + steps * strides] for steps in (1, 2))
    falls, steep, frayed = map(frames.count, (near > 0, near > _LEAST_DROP * (top - bottom), (near > 0) & (far == 0)))
    is_clipped = 2 * steep > falls or frayed > _LEAST_FRAYING * falls
    return top if is_clipped and frames.count(near == 0) else math.inf


def known_floors(values: np.ndarray, smooth: np.ndarray, saturated: np.ndarray, group: Group) -> np.ndarray:
    """What the light is known to exceed: the value of a clipped pixel, else -inf. `smooth` has them filled in."""
    bottom = -group.max(-smooth.min(initial=math.inf))
    return np.where(saturated & (values - smooth < _LARGEST_SHORTFALL * (values - bottom)), values, -np.inf)
