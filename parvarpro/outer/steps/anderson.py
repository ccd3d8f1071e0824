"""Anderson's acceleration of the fixed-point iteration y ← y + s(y), where s is the Gauss-Newton step.

With a large residual that iteration converges only linearly. `parvarpro.linalg.anderson` has the extrapolation. The
same mix of the guesses at x starts the inner solve.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from parvarpro.linalg.anderson import anderson_weights, extrapolated
from parvarpro.outer.local_model import length_of
from parvarpro.outer.state import Sample
from parvarpro.parallel.group import Group

# Iterates that are remembered. After a joint solve each takes a vector as long as x.
_MEMORY = 10
# Differences that are dependent to this share are left out, since the steps themselves are inexact.
_DEPENDENT = 1e-4
# An iteration crawls when so many steps in a row have each kept this share of their length, without growing.
_CRAWLING_STEPS, _CRAWLING_RATE = 5, 0.6


def remembered(past: Sequence[Sample], sample: Sample) -> tuple[Sample, ...]:
    """The memory with one more iterate, or with a better solve of its last."""
    y, has_x = sample.y.tolist(), sample.x is not None
    return (*[each for each in past[1 - _MEMORY :] if (each.x is not None) == has_x and each.y.tolist() != y], sample)


def crawls(past: Sequence[Sample], scales: np.ndarray) -> bool:
    """Whether the latest steps shrink too slowly."""
    if len(past) <= _CRAWLING_STEPS:
        return False
    lengths = (length_of(each.step, scales) for each in past[-1 - _CRAWLING_STEPS :])
    return all(_CRAWLING_RATE * earlier < later < earlier for earlier, later in pairwise(lengths))


def accelerated(past: Sequence[Sample], scales: np.ndarray, group: Group) -> tuple[np.ndarray, np.ndarray | None]:
    """The step from the last iterate, and a guess at its x if the plain steps had any."""
    weights = group.broadcast(anderson_weights(Group(), [scales * each.step for each in past], _DEPENDENT))
    step = extrapolated([each.y - past[-1].y + each.step for each in past], weights)
    return step, None if past[-1].x is None else extrapolated([np.asarray(each.x) for each in past], weights)
