"""A search for a lower value of the criterion, which knows nothing of what the parameters mean.

It scans one parameter at a time, with x solved for at each value, and descends from the best dips of the scans in short
steps. A full step from a poor start can leap through zero or infinity, which is how most dead ends are reached.

The scans are spaced by each parameter's natural size, the change that alters a column of A by its own length. Where
that is far below the value, as for a position or a frequency, they step evenly; otherwise by ratios. Nothing is random.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parvarpro.inference.dead_ends import DeadEnds
from parvarpro.inference.fit_quality import FitQuality
from parvarpro.inference.probing import PROBE_TOLERANCE, probe_at, sizes_at
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.state import Point, State
from parvarpro.outer.steps.base import StepRule, Stop
from parvarpro.problem.model import tolerating_failure

#: A decrease of this many variances is no chance, even for the best of a scan: χ² falls by twice as much.
SIGNIFICANT = 5.0
# Decreases in variances: the least that is worth a jump, and one at which a descent has arrived.
_LEAST_DECREASE, _ARRIVED = 1e-2, 1e-4
# Changes within this many resolutions may be rounding inside the user's model.
_ROUNDING_SLACK = 1e3
# Among the ends of descents, each fault costs this many variances.
_HANDICAP = 2.0
# Ratios of a scan nearby, and of one that reaches starts in the wrong units.
_NEAR_RATIOS, _FAR_RATIOS = 10 ** np.linspace(-1.5, 1.5, 13), 10 ** np.linspace(-12, 12, 73)
# Offsets in natural sizes. A spectral line is six of them wide. The spacing grows, to reach a hundred.
_OFFSETS = np.cumsum(np.geomspace(1.0, 6.0, 36))
# A parameter acts by its ratios if its natural size is above this share of its value, and only so above this multiple.
_SCALE_LIKE, _SCALE_ONLY = 1 / 8, 2.0
# Between two bounds, a scan also takes this many even steps.
_BETWEEN_BOUNDS = 24
# The dips that are kept of each scan, and the descents of a thorough and of a quick round.
_DIPS, _DESCENTS, _QUICK_DESCENTS = 2, 6, 3
# Each round can put one more term in its place.
_MOST_ROUNDS = 4
# A descent's steps, and their length in sizes: short of 1, so that no sign changes at once.
_DESCENT_STEPS, _RADIUS = 30, 0.7
# A parameter may pass through zero once it has shrunk to this share of its value at the descent's start.
_LEAST_SIZE = 0.02


class _Found(NamedTuple):
    point: Point
    is_minimum: bool


class Search:
    """One search from the state's point, at its λ. Every method is collective, and decides alike on every rank."""

    def __init__(self, reduced: ReducedProblem, step_rule: StepRule, state: State) -> None:
        self._reduced, self._step_rule, self._state = reduced, step_rule, state
        self._group, self._free = reduced.problem.group, np.flatnonzero(reduced.free).tolist()
        self._y0 = np.array(state.rows[0][: len(state.point.y)])
        self._tried: dict[bytes, float] = {}
        self._descended: set[bytes] = set()

    def quick(self) -> Point | None:
        """A lower point that scans through the present one lead to."""
        point = self._state.point
        found = self._lowest(self._dips_around(self._mended(point), far=False)[:_QUICK_DESCENTS], point)
        return None if found is None else found.point

    def thorough(self) -> Point | None:
        """A lower point, from rounds that go on until one is a minimum with a good fit."""
        best, far = _Found(self._state.point, False), False
        starts = [self._y0, self._swept(self._y0, far)]
        for _ in range(_MOST_ROUNDS):
            starts += self._dips_around(self._mended(best.point), far)[:_DESCENTS]
            found, starts = self._lowest(starts, best.point), []
            # From a minimum, only a significant gain is worth the longer way from the user's start.
            if found is not None and (not best.is_minimum or self._is_below(found.point, best.point, SIGNIFICANT)):
                best = found
                if best.is_minimum and not FitQuality(self._reduced, best.point).is_poor():
                    break
            elif far or best.is_minimum:
                break
            else:
                far, starts = True, [self._swept(self._y0, True), *self._rescaled()]
        return None if best.point is self._state.point else best.point

    def _is_below(self, point: Point, other: Point, variances: float) -> bool:
        margin = variances * self._reduced.noise_variance(point) + _ROUNDING_SLACK * other.resolution
        return self._group.broadcast(point.value < other.value - margin)

    def _lowest(self, starts: list[np.ndarray], rival: Point) -> _Found | None:
        """The best end of the descents that beats the rival. Of equal ones, such as aliases, the nearest to y0."""
        ends = [end for end in map(self._descent, starts) if end is not None]
        ends = [
            end
            for end in ends
            if self._is_below(end.point, rival, SIGNIFICANT if self._faults(end) else _LEAST_DECREASE)
        ]
        if not ends:
            return None
        variance = min(self._reduced.noise_variance(end.point) for end in ends) + rival.resolution
        scores = np.array([end.point.value / variance + _HANDICAP * self._faults(end) for end in ends])
        ways = [math.hypot(*((end.point.y - self._y0) / np.where(self._y0, self._y0, 1.0))) for end in ends]
        return ends[self._group.broadcast(np.argmin(np.where(scores <= scores.min() + _LEAST_DECREASE, ways, np.inf)))]

    def _faults(self, end: _Found) -> int:
        """A sign that the start did not have counts as one, and so does being no minimum."""
        return int(np.any(end.point.y * self._y0 < 0)) + (not end.is_minimum)

    def _mended(self, point: Point) -> np.ndarray:
        """The point's y, with the start's values for the parameters that have gone astray."""
        return np.where(DeadEnds(self._reduced, self._state._replace(point=point)).astray(), self._y0, point.y)

    def _value(self, y: np.ndarray) -> float:
        if (key := y.tobytes()) not in self._tried:
            point = probe_at(self._reduced, y, self._state.point.lam)
            self._tried[key] = math.inf if point is None else point.value
        return self._tried[key]

    def _line(self, y: np.ndarray, j: int, size: float, far: bool) -> np.ndarray:
        """The values of parameter j that a scan tries, in order."""
        value, lower, upper = y[j], self._reduced.box[0][j], self._reduced.box[1][j]
        values = [np.array([value])]
        if far or size > _SCALE_LIKE * abs(value):
            values.append((value or size) * (_FAR_RATIOS if far else _NEAR_RATIOS))
        if size < _SCALE_ONLY * abs(value) or not value or far:
            # One long step can take a frequency or a position out of reach of the region that the user meant.
            centres = [value, self._y0[j]] if abs(value - self._y0[j]) > _OFFSETS[-1] / 4 * size else [value]
            values += [centre + sign * size * _OFFSETS for centre in centres for sign in (-1, 1)]
        if math.isfinite(upper - lower):
            values.append(np.linspace(lower, upper, _BETWEEN_BOUNDS))
        return np.unique(np.clip(np.concatenate(values), lower, upper))

    def _dips(self, ys: np.ndarray) -> list[np.ndarray]:
        """The lowest local minima along a scan. A plateau or an open end has none, since it leads nowhere."""
        ys = self._group.broadcast(ys)
        values, slack = np.array([self._value(y) for y in ys]), _ROUNDING_SLACK * self._state.point.resolution
        middle, sides = values[1:-1], np.minimum(values[:-2], values[2:])
        dips = 1 + np.flatnonzero(middle < sides - slack)
        return list(ys[dips[np.argsort(values[dips], kind="stable")][:_DIPS]])

    def _dips_along(self, y: np.ndarray, j: int, size: float, far: bool) -> list[np.ndarray]:
        return self._dips(np.where(np.arange(len(y)) == j, self._line(y, j, size, far)[:, None], y))

    def _dips_around(self, y: np.ndarray, far: bool) -> list[np.ndarray]:
        """The dips of the scans through y, lowest first. Those right beside it would only lead back."""
        sizes, found = sizes_at(self._reduced.problem, y), []
        for j in self._free:
            found += [each for each in self._dips_along(y, j, sizes[j], far) if each[j] != y[j]]
        is_new = not np.array_equal(y, self._state.point.y)
        return sorted(found + [y] * is_new, key=self._value)

    def _swept(self, y: np.ndarray, far: bool) -> np.ndarray:
        """y with one parameter after the other moved to its lowest dip."""
        sizes = sizes_at(self._reduced.problem, y)
        for j in self._free:
            y = min([y, *self._dips_along(y, j, sizes[j], far)], key=self._value)
        return y

    def _rescaled(self) -> Iterator[np.ndarray]:
        """The start in other units."""
        yield from self._dips(np.clip(np.outer(_FAR_RATIOS, self._y0), *self._reduced.box))

    def _descent(self, y: np.ndarray) -> _Found | None:
        """Where the loop's own steps lead from y, within a region of about each parameter's size."""
        if y.tobytes() in self._descended:
            return None
        self._descended.add(y.tobytes())
        reduced, found, natural = self._reduced, None, sizes_at(self._reduced.problem, y)
        control = self._state.control.afresh()
        with tolerating_failure():
            fit = reduced.evaluator.fit(y, self._state.point.lam, PROBE_TOLERANCE, None)
            point = reduced.point(fit)
            for _ in range(_DESCENT_STEPS):
                point = reduced.expanded(fit, point, point, control)
                enough = _ARRIVED * reduced.noise_variance(point) + _ROUNDING_SLACK * point.resolution
                has_arrived = reduced.remaining_decrease(point) <= enough
                has_stopped = found is not None and found.point.value - point.value <= enough
                found = _Found(point, has_arrived and not point.model.idle.any())
                if has_arrived or has_stopped:
                    break
                scales = 1 / _reach(point.y, y, natural)
                control = control._replace(scales=scales, radius=min(control.radius, _RADIUS), past=())
                step = self._step_rule.take(State(point, control), PROBE_TOLERANCE)
                if isinstance(step, Stop):
                    break
                fit, point, control = step.fit, step.point, step.control
        return found


def _reach(y: np.ndarray, start: np.ndarray, natural: np.ndarray) -> np.ndarray:
    """The size of each parameter during a descent: its own value, or the start's natural size where that is less."""
    growth = np.divide(y, start, out=np.ones(len(y)), where=start != 0)
    own = np.where(start != 0, np.maximum(np.abs(y), _LEAST_SIZE * np.abs(start)), np.inf)
    return np.minimum(own, natural * np.maximum(np.abs(growth), 1.0))
