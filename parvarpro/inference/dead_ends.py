"""The ways in which a fit of several terms goes wrong without an error: told from the iterate, and put into words."""

import itertools
import math

import numpy as np

from parvarpro.inference.probing import PROBE_TOLERANCE, probe_at
from parvarpro.outer.local_model import FactoredModel, is_within
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.state import State
from parvarpro.problem.parameters import format_names

# A parameter has gone far if it has grown or shrunk by this factor, and runs away if as much again costs nothing.
_FAR = 30.0
# A rise of the criterion by less than this share of the variance is none, and a change by this multiple is clear.
_NO_RISE, _CLEAR_CHANGE = 1e-2, 2.0
# Terms have merged if they are this many times larger than their sum, and two parameters agree to this share.
_CANCELLATION, _AGREEMENT = 100.0, 1e-2
# Parameters that the data leave open need only agree to this share: their terms may have shrunk to one datum.
_NEARNESS = 0.3
# Parameters that are probed, at a solve each, and that are compared in pairs.
_MOST_PROBED, _MOST_PAIRED = 3, 64


class DeadEnds:
    """Of the state's point. Every method is collective."""

    def __init__(self, reduced: ReducedProblem, state: State) -> None:
        self._reduced, self._point, self._group = reduced, state.point, reduced.problem.group
        self._y0 = np.array(state.rows[0][: len(state.point.y)])
        # An inexact x raises the objective by at most (εκ)² of itself, and the objective holds m/2 variances.
        sufficient = math.sqrt(_NO_RISE / max(reduced.problem.observations, 1)) / state.control.kappa
        self._tolerance = sufficient if sufficient > PROBE_TOLERANCE else PROBE_TOLERANCE

    @property
    def _names(self) -> np.ndarray:
        return np.array(self._reduced.problem.model.parameter_names, dtype=str)

    def reason(self) -> str | None:
        """What has gone wrong, if it is of a known kind."""
        if (idle := self._point.model.idle[: len(self._y0)]).any():
            return f"the fit did not depend on {format_names(self._names[idle])}"
        return self.runaway() or self.merger()

    def _vague(self) -> np.ndarray:
        """Parameters that could double within the noise."""
        point = self._point
        effects = point.model.column_norms[: len(point.y)] * np.abs(point.y)
        return self._reduced.moving(point) & (effects <= math.sqrt(self._reduced.noise_variance(point)))

    def astray(self) -> np.ndarray:
        """Parameters whose values are no guide to where a minimum lies."""
        y, y0 = self._point.y, self._y0
        is_far = (y0 != 0) & ((np.abs(y) > _FAR * np.abs(y0)) | (_FAR * np.abs(y) < np.abs(y0)))
        return self._group.broadcast(self._vague() | is_far | (y * y0 < 0))

    def started_merged(self, better: np.ndarray) -> bool:
        """Whether terms that are apart at a better y coincided at y0, which so lay in no valley. A is small."""
        systems = (self._reduced.evaluator.system(y, self._point.lam)[0] for y in (self._y0, better))
        first, last = (_independence(system.channel.A.to_dense()) for system in systems)
        return self._group.broadcast(_FAR * first < last)

    def stopped_runaway(self) -> str | None:
        """Parameters that rest at a bound, while they or others have gone astray."""
        stopped = self._reduced.inward(self._point.y) != 0
        has_run_into = any(stopped.tolist()) and self.astray().any()
        return f"{format_names(self._names[stopped])} ran into a bound" if has_run_into else None

    def runaway(self) -> str | None:
        """Parameters for which the best fit lies at infinity."""
        if self._group.broadcast(is_within(self._point.y, _FAR, np.abs(self._y0))):
            return None
        suspects = self._group.broadcast(self._vague() & (np.abs(self._point.y) > _FAR * np.abs(self._y0)))
        found = [self._names[j] for j in np.flatnonzero(suspects)[:_MOST_PROBED].tolist() if self._has_run_away(j)]
        return f"{format_names(found)} ran away" if found else None

    def _has_run_away(self, j: int) -> bool:
        reduced, point, variance = self._reduced, self._point, self._reduced.noise_variance(self._point)

        def rise(value: float) -> float:
            is_allowed = reduced.box[0][j] <= value <= reduced.box[1][j]
            y = np.where(np.arange(len(point.y)) == j, value, point.y)
            probe = probe_at(reduced, y, point.lam, self._tolerance, point.x) if is_allowed else None
            return math.inf if probe is None else probe.value - point.value

        if rise(_FAR * point.y[j]) <= _NO_RISE * variance:
            # From a start at zero, any value counts as far, even one that is too small to show.
            return bool(self._y0[j]) or abs(rise(0.0)) > _NO_RISE * variance
        # Farther out the term may drown in rounding. Then the way back is level, although the start is not, as it
        # would be for a parameter that is merely small beside its error.
        # The slope shows that too, where terms cancel so nearly that no iterative probe does.
        is_flat = self._group.broadcast((_FAR * point.model.column_norms[j] * point.y[j]) ** 2 <= _NO_RISE * variance)
        is_level = bool(self._y0[j]) and (is_flat or abs(rise(point.y[j] / _FAR)) <= variance)
        return is_level and not reduced.inward(point.y)[j] and abs(rise(self._y0[j])) > _CLEAR_CHANGE * variance

    def merger(self, has_converged: bool = False) -> str | None:
        """Two parameters that have met, so that their terms cancel with huge coefficients.

        Precise data can have a true minimum there. So after convergence it counts only if they leave both open.
        """
        point, free = self._point, self._reduced.free.nonzero()[0].tolist()
        if not 1 < len(free) <= _MOST_PAIRED:
            return None
        sizes = [abs(value) for value in point.y.tolist()]
        gap, i, j = min(
            (abs(sizes[i] - sizes[j]) / (sizes[i] or 1.0), i, j) for i, j in itertools.combinations(free, 2)
        )
        if not self._group.broadcast(gap < _NEARNESS and self._are_open(i, j) if has_converged else gap < _AGREEMENT):
            return None
        A = self._reduced.problem.model.at(point.y).operator
        if not self._group.norm(A @ np.abs(point.x)) > _CANCELLATION * self._group.norm(A @ point.x):
            return None
        return f"the terms of {self._names[i]} and {self._names[j]} merged"

    def _are_open(self, *places: int) -> bool:
        """Whether each could double within the noise, if the other parameters follow it."""
        model, y = self._point.model, self._point.y
        if not isinstance(model, FactoredModel):
            return False
        noise = math.sqrt(self._reduced.noise_variance(self._point))
        return all(abs(y[j]) * model.valley(j)[1] <= noise for j in places)


def _independence(matrix: np.ndarray) -> float:
    """The least singular value, with columns of length 1."""
    largest = np.abs(matrix).max(axis=0)
    columns = matrix / np.where(largest > 0, largest, 1.0)
    return float(np.linalg.svd(columns / np.maximum(np.linalg.norm(columns, axis=0), 1.0), compute_uv=False)[-1])
