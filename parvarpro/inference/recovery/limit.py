"""Going to the end of a valley along which one parameter runs to infinity, while others make up for it.

A decay that is much faster than the instrument's response only delays that response, as a later time origin does. The
best fit then has an infinite rate. The valley is curved and ever flatter, and Gauss-Newton's steps crawl along it.

In u = 1/y_j the model is smooth up to u = 0, and the valley straight. With the step s, Gauss-Newton's minimum in u lies
at u (1 − s_j / y_j), which is at or beyond infinity once s_j ≥ y_j. u = 0 is then treated as an active bound: y_j leaps
to F y_j and is held, and the others move by

    d y_j (1 − 1/F),    where d minimizes ‖R(e_j + d)‖ with d_j = 0.

The leap must lower the criterion. When the rest has converged, y_j is released if the fit is better at half the u from
which it leapt. That shows any minimum beyond a quarter of that u.

Transtrum, Machta and Sethna (2011), "Geometry of nonlinear least squares with applications to sloppy
models and optimization", describe such limits as the edges of the model's manifold.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from parvarpro.inference.probing import PROBE_TOLERANCE, sizes_at
from parvarpro.inference.recovery.base import Recovery
from parvarpro.inference.verdicts import Verdict
from parvarpro.notices import Notice
from parvarpro.outer.local_model import FactoredModel
from parvarpro.outer.loop import Move
from parvarpro.outer.state import Point, State
from parvarpro.problem.model import tolerating_failure

# A parameter runs if it has grown in each of so many steps, and by this factor from its start.
_GROWING_STEPS, _GROWTH = 3, 10.0
# The s_j / y_j from which the minimum in u is not positive.
_LEAST_STEP = 1.0
# The parameter's standard error must be this many times its value, so that no larger value could be told from infinity.
_VAGUE = 3.0
# The factor F of a leap. What u still adds to the fit is then a hundredth of what was within the noise before.
_LEAP = 100.0
# A place within the valley is better if it gains this share of the variance.
_NOTABLE_GAIN = 1e-2
_LEAPT, _RELEASED = "leapt", "released"


class Limit(Recovery):
    """One parameter is held at most, and only once."""

    name = "limit"

    def is_due(self, state: State) -> bool:
        return self._leap(state) is not None

    def attempt(self, state: State, verdict: Verdict) -> Move | Notice | None:
        point = state.point
        if not self._has_steps_left(state):
            return None
        if point.held:
            return self._release(state) if verdict.status == "converged" else None
        if verdict.code != "max-iterations" or (leap := self._leap(state)) is None:
            return None
        j, y = leap
        found = self._below(point.value, y, state, (j,))
        return None if found is None else Move(found.y, point.lam, found.x, _LEAPT, (j,), (y - point.y).tolist())

    def _leap(self, state: State) -> tuple[int, np.ndarray] | None:
        """The parameter that runs along a valley, if any, and the y at its end."""
        # The loop asks for a leap at every step, and nearly always ends here.
        for now, first in zip(state.point.y.tolist(), state.rows[0], strict=False):
            if abs(now) > _GROWTH * abs(first):
                break
        else:
            return None
        reduced, problem, point = self._reduced, self._reduced.problem, state.point
        if len(state.rows) <= _GROWING_STEPS or self._jumps(state):
            return None
        y, y0 = point.y, np.abs(state.rows[0][: len(point.y)])
        path = np.abs([row[: len(y)] for row in state.rows[-1 - _GROWING_STEPS :]])
        runs = reduced.free & (np.abs(y) > _GROWTH * y0) & (y0 > 0) & np.all(path[1:] > path[:-1], axis=0)
        runs &= np.isinf(np.where(y > 0, reduced.box[1], reduced.box[0]))
        if problem.prior is not None:
            runs &= ~problem.prior._root(y).any(axis=0)
        if not runs.any():
            return None
        runs &= reduced.newton_step(point) * np.sign(y) >= _LEAST_STEP * np.abs(y)
        leaps = ((j, self._end_of_valley(point, j)) for j in np.flatnonzero(runs).tolist())
        leap = problem.group.broadcast(next(((j, end) for j, end in leaps if end is not None), None))
        return None if leap is None or self._has_crossed_a_pole(y, np.array(state.rows[0][: len(y)])) else leap

    def _has_crossed_a_pole(self, y: np.ndarray, y0: np.ndarray) -> bool:
        """Whether a parameter has gone far to change its sign. A valley there is a dead end, and wants a search."""
        has_turned = y * y0 < 0
        sizes = (sizes_at(self._reduced.problem, each) for each in (y, y0))
        return bool(has_turned.any()) and any(np.any(has_turned & (np.abs(y - y0) > each)) for each in sizes)

    def _end_of_valley(self, point: Point, j: int) -> np.ndarray | None:
        """None unless y_j has a clear effect by itself, and none once the others follow it."""
        model, reduced, y = point.model, self._reduced, point.y
        assert isinstance(model, FactoredModel)
        norms, noise = model.column_norms, math.sqrt(reduced.criterion.variance(point))
        others = (norms > 0) & (np.arange(len(y)) != j)
        if not others.any() or norms[j] * abs(y[j]) <= noise:
            return None
        direction, effect = model.valley(j)
        if _VAGUE * abs(y[j]) * effect > noise:
            return None
        end = y + direction * y[j] * (1 - 1 / _LEAP)
        end[j] = _LEAP * y[j]
        return np.clip(end, *reduced.box)

    def _release(self, state: State) -> Move | None:
        """Half the way back, if the fit there is better than at the limit."""
        reduced, point, (j,) = self._reduced, state.point, state.point.held
        y = np.clip(point.y - np.array(self._jumps(state)[-1].course) / 2, *reduced.box)
        y[j] = 2 * point.y[j] / _LEAP
        found = self._below(point.value - _NOTABLE_GAIN * reduced.criterion.variance(point), y, state, point.held)
        return None if found is None else Move(found.y, point.lam, found.x, _RELEASED)

    def _below(self, ceiling: float, y: np.ndarray, state: State, held: Sequence[int]) -> Point | None:
        """The point at y, or else one step from it in the parameters that are not held, if its value is lower."""
        reduced = self._reduced
        with tolerating_failure():
            fit = reduced.evaluator.fit(y, state.point.lam, PROBE_TOLERANCE, None)
            if (found := reduced.point(fit)).value >= ceiling:
                found = reduced.expanded(fit, found, state.point, state.control._replace(held=held))
                found = reduced.trial(found, reduced.newton_step(found), PROBE_TOLERANCE)[1]
            return found if found.value < ceiling else None
        return None

    def notices(self, state: State, verdict: Verdict) -> Iterator[Notice]:
        for j in state.point.held:
            name, value = self._reduced.problem.model.parameter_names[j], state.point.y[j]
            yield Notice(
                "at-infinity",
                f"the fit improves as |{name}| grows without limit, so its value {value:.3g} and its term's "
                "coefficients mean nothing, and the deviations of the parameters that make up for it are too small",
                f"Use profile_intervals, which also finds any lower bound on |{name}|. Or set bounds, or another y0.",
            )
