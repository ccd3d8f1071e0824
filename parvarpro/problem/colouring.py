"""Which columns of A each parameter moves, so that parameters without a column in common are differenced together.

In a sum of peaks, one evaluation then serves all positions, and another all widths. See Curtis, Powell and Reid (1974),
"On the estimation of sparse Jacobian matrices". The pattern is seen at one y, and may not hold at another. So each set
of derivatives must also predict the change of A under a small shift of all parameters at once.
"""

from typing import NamedTuple

import numpy as np

#: The shift of each parameter that shows its columns, as a share of its size.
TELLING_SHIFT = 1e-4
#: A predicted change may be off by this share of a column's change, which is well above its curvature.
TOLERATED_ERROR = 2e-3
_GOLDEN = (5**0.5 - 1) / 2


class Colouring(NamedTuple):
    """Parameters of one colour move no column in common."""

    #: Whether parameter j moves column i. An offset counts as a last column.
    moves: np.ndarray
    colours: list[int]
    #: The columns of each parameter, followed by others so that all have as many.
    columns: np.ndarray

    @classmethod
    def of(cls, moves: np.ndarray) -> "Colouring":
        """Each parameter gets the first colour whose columns are all free."""
        taken, colours = np.zeros_like(moves), []
        for own in moves:
            colours.append(colour := int(np.argmin((taken & own).any(axis=1))))
            taken[colour] |= own
        width = max(int(moves.sum(axis=1).max()), 1)
        return cls(moves, colours, np.argsort(~moves, axis=1, kind="stable")[:, :width])

    @property
    def colour_count(self) -> int:
        return max(self.colours) + 1


def telling_shifts(y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A shift of each parameter that stays within the bounds."""
    shifts = np.minimum(TELLING_SHIFT * np.where(y == 0, 1.0, np.abs(y)), (upper - lower) / 2)
    return np.where(y + shifts > upper, -shifts, shifts)


def unequal_shares(count: int) -> np.ndarray:
    """Of the steps, for the shift of all parameters. Neighbours get very different ones."""
    return 0.25 + 0.75 * (np.arange(count) * _GOLDEN % 1)
