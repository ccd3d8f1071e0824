"""The comparison of a user's derivatives with finite differences, at the solution of a fit on one rank."""

import numpy as np

from parvarpro.linalg.slopes import column_lengths
from parvarpro.parallel.group import Group
from parvarpro.parallel.noise import probe
from parvarpro.problem.model import Model

#: Up to this many parameters, each given derivative is compared with differences. Beyond, one random mix of them is.
MOST_COMPARED = 32
# Given derivatives may differ from finite differences by this share, as those of a noisy model do.
_TOLERATED_DISAGREEMENT = 0.02
# The shares of the fit by which that mix changes it: one for a model that rounds, and one for a sharply curved one.
_MIX_SHARES = (1e-3, 1e-6)


def disagrees(given: np.ndarray, estimate: np.ndarray) -> bool:
    """For the slope of the fit in one parameter. An estimate of zero says nothing."""
    return bool(np.linalg.norm(given - estimate) > _TOLERATED_DISAGREEMENT * np.linalg.norm(estimate) > 0)


def mix_agrees(model: Model, y: np.ndarray, x: np.ndarray, of_each: bool = False) -> bool:
    """Whether the sensitivity predicts a central difference in a random direction, so well `of_each` that none errs."""

    def fitted(point: np.ndarray) -> np.ndarray:
        value = model.at(point)
        return value.operator @ x + (0.0 if value.offset is None else np.atleast_2d(value.offset)[0])

    U, size = model.sensitivity(y, x), np.linalg.norm(fitted(y))
    lengths = column_lengths(Group(), U)
    reach = np.divide(size, lengths * np.sqrt(len(y)), out=np.full(len(y), np.inf), where=lengths > 0)
    tolerance = _TOLERATED_DISAGREEMENT / (len(y) if of_each else 1)
    for share in _MIX_SHARES:
        step = share * np.minimum(reach, np.maximum(np.abs(y), 1.0))
        step = np.minimum(step, np.minimum(y - model.lower, model.upper - y) / 2) * np.sign(probe(Group(), len(y)))
        estimate = (fitted(y + step) - fitted(y - step)) / 2
        if np.linalg.norm(U @ step - estimate) <= tolerance * np.linalg.norm(estimate):
            return True
    return False
