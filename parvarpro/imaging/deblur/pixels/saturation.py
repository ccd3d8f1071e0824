"""The level at which a detector has clipped the data, where nobody has declared it."""

import math

import numpy as np

from parvarpro.imaging.deblur.pixels.frames import Frames

# Clipping piles pixels up at the largest value: at least so many, and so many times more than at each of the next few.
_LEAST_PILE, _PILE_RATIO, _NEXT_VALUES = 3, 3.0, 4
# Data with fewer values are a drawing, whose brightest colour is no limit.
_LEAST_VALUES = 16
# A flat top of the scene is approached gently. Beside clipped pixels the data fall by more than this share of their
# range, and by more than so many of their steps.
_LEAST_DROP, _LEAST_STEPS = 2e-3, 1.5


def clipping_level(frames: Frames, values: np.ndarray, good: np.ndarray, quantum: float) -> float:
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

    windows, radius, drops, touching = frames.windows(values), frames.radius, [], 0
    for axis in range(frames.axes):
        for step in (-1, 1):
            place = tuple(radius + step * (other == axis) for other in range(frames.axes))
            below = top - windows[(..., *place)][at_top.reshape(frames.shape)]
            drops.append(below[below > 0])
            touching += frames.count(below == 0)
    falls = np.concatenate(drops)
    steep = frames.count(falls > max(_LEAST_DROP * (top - bottom), _LEAST_STEPS * quantum))
    return top if touching and 2 * steep > frames.count(falls) else math.inf
