"""Whether a fit is so poor that another minimum may be far better.

A pattern in the residual alone does not say so, since measured lines never have quite the model's shape. A better
minimum puts some term to better use. Without column j, and with the others fitted again, the squares of the misfit
rise by x_j² / (AᵀA)⁻¹_jj. So where each term explains more than the whole residual holds, none gains by moving.
"""

import numpy as np

from parvarpro.inner.dense_factor import DenseFactor
from parvarpro.linalg.lapack import dots
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.state import Point

# A fit is poor if it leaves this share of the data's variation unexplained. So is one that leaves the smaller share, in
# a residual whose neighbouring entries are this strongly correlated.
_POOR_SHARE, _NOTABLE_SHARE, _CORRELATED = 0.5, 5e-4, 0.3


def _unexplained(data: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """The share of the data's variation that is left in the misfit. The last two axes are the channels and the data."""
    centred = data - np.add.reduce(data, axis=-1, keepdims=True) / data.shape[-1]
    variation = dots(centred, centred).sum(axis=-1)
    return dots(misfit, misfit).sum(axis=-1) / np.where(variation == 0, np.inf, variation)


def _has_pattern(misfit: np.ndarray) -> np.ndarray:
    return dots(misfit[..., 1:], misfit[..., :-1]).sum(axis=-1) > _CORRELATED * dots(misfit, misfit).sum(axis=-1)


def may_be_bettered(data: np.ndarray, misfit: np.ndarray, least_gain: np.ndarray) -> np.ndarray:
    """`FitQuality.may_be_bettered` for many least-squares fits, with a row for each."""
    share, is_weak = _unexplained(data[:, None], misfit[:, None]), least_gain < dots(misfit, misfit)
    return (share > _POOR_SHARE) | (_has_pattern(misfit[:, None]) & (share > _NOTABLE_SHARE) & is_weak)


class FitQuality:
    """Of a point whose data fit on one rank. Every method is collective."""

    def __init__(self, reduced: ReducedProblem, point: Point) -> None:
        self._reduced, self._problem, self._group, self._point = reduced, reduced.problem, reduced.problem.group, point
        self._mean = self._problem.model.at(point.y)(point.x)
        self._misfit = self._whole(self._problem.data - self._mean)
        self._squares = float(np.vdot(self._misfit, self._misfit))

    def _whole(self, entries: np.ndarray) -> np.ndarray:
        """With a row for each channel, so that the number of ranks does not show."""
        return np.concatenate(self._group.allgather(entries.reshape(self._problem.channels, -1)), axis=1)

    def _share(self, data: np.ndarray) -> float:
        """That of the variation of these data which the fit leaves unexplained."""
        return self._group.broadcast(float(_unexplained(self._whole(data), self._whole(data - self._mean))))

    def is_poor(self) -> bool:
        """Whether the residual holds much of the data, or a plain pattern. Lone outliers count as the loss has them."""
        if self._group.broadcast(bool(_has_pattern(self._misfit))):
            return self._share(self._problem.data) > _NOTABLE_SHARE
        return self._share(self._reduced.evaluator.tamed_data(self._mean)) > _POOR_SHARE

    def may_be_bettered(self, y0: np.ndarray) -> bool:
        """Whether the fit is poor, in a way that a term could mend by moving. The terms came from y0."""
        if not self.is_poor():
            return False
        return self._share(self._problem.data) > _POOR_SHARE or self._least_gain(y0) < self._squares

    def _least_gain(self, y0: np.ndarray) -> float:
        """The least that a column which depends on y explains, over all channels. 0 where y acts in another way."""
        systems = (self._reduced.evaluator.system(y, self._point.lam)[0] for y in (self._point.y, y0))
        here, there = (system.channel.to_dense() for system in systems)
        if not (has_moved := (here != there).any(axis=0)).any():
            return 0.0
        variances = np.sum(DenseFactor(here).inverse_root() ** 2, axis=1)
        x = self._whole(self._point.x).reshape(-1, len(variances))
        gains = np.divide(np.sum(x**2, axis=0), variances, out=np.zeros(len(variances)), where=variances > 0)
        return self._group.broadcast(float(gains[has_moved].min()))
