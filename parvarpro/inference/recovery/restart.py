"""Going on from a better y, where the iteration has run into a dead end.

Sums of like terms have such ends: two terms merge, a rate runs away, or a term's amplitude vanishes and takes the
gradient in its parameters with it. See Golub and Pereyra (2003), "Separable nonlinear least squares: the variable
projection method and its applications".

A solve that has converged from a proper start keeps its y. If its fit is poor and a much better one is found, the user
is told so.
"""

from collections.abc import Iterator

import numpy as np

from parvarpro.inference.dead_ends import DeadEnds
from parvarpro.inference.fit_quality import FitQuality
from parvarpro.inference.probing import wrong_derivatives
from parvarpro.inference.recovery.base import Recovery
from parvarpro.inference.recovery.search import SIGNIFICANT, Search
from parvarpro.inference.verdicts import Verdict
from parvarpro.notices import Notice
from parvarpro.outer.loop import Move
from parvarpro.outer.state import Point, State
from parvarpro.problem.parameters import format_vector

_DEAD_ENDS = {
    "stalled": "no step helped",
    "unidentified": "the data left y open",
    "model-failure": "the model could not be evaluated",
    "max-iterations": "the steps were running out",
}
_MOST_JUMPS = 3
# A converged fit is only looked at where that takes about a second: up to this many data · unknowns · parameters.
_MOST_WORK_FOR_A_LOOK = 3e5
# With λ > 0 and more unknowns than these shares of the data, there is no search from a minimum, and none at all.
_FEW_UNKNOWNS, _MANY_UNKNOWNS = 0.1, 0.5
# A run with at least this many steps looks for a better point while it has the last so many left.
_LONG_RUN, _RESERVE = 100, 25


class Restart(Recovery):
    """For users' models under the safeguarded step."""

    name = "restart"

    def is_due(self, state: State) -> bool:
        settings = self._reduced.settings
        if settings.max_iterations < _LONG_RUN or len(state.rows) != settings.max_iterations - _RESERVE:
            return False
        # Steps of the user's choice may be slow on purpose.
        return not self._plan.keeps_iterates or bool(DeadEnds(self._reduced, state).reason())

    def attempt(self, state: State, verdict: Verdict) -> Move | Notice | None:
        reduced, point, jumps = self._reduced, state.point, self._jumps(state)
        # An A that is zero throughout gives no hint of where to look.
        if not point.operator_norm or self._is_flexible(point, _MANY_UNKNOWNS):
            return None
        may_move = len(jumps) < _MOST_JUMPS and self._has_steps_left(state)
        if verdict.status == "converged":
            return self._beyond_a_minimum(state, may_move)
        if verdict.code not in _DEAD_ENDS or not may_move:
            return None
        if verdict.code == "stalled" and wrong_derivatives(reduced, point):
            return None
        if (found := Search(reduced, self._step_rule, state).thorough()) is None:
            return None
        return Move(found.y, found.lam, found.x, DeadEnds(reduced, state).reason() or _DEAD_ENDS[verdict.code])

    def _beyond_a_minimum(self, state: State, may_move: bool) -> Move | Notice | None:
        reduced, problem, point = self._reduced, self._reduced.problem, state.point
        unknowns = problem.group.sum(len(point.x)) / problem.channels
        is_cheap = problem.observations * unknowns * np.count_nonzero(reduced.free) <= _MOST_WORK_FOR_A_LOOK
        if not is_cheap or self._is_flexible(point, _FEW_UNKNOWNS):
            return None
        dead_ends = DeadEnds(reduced, state)
        runaway, y0 = dead_ends.stopped_runaway(), np.array(state.rows[0][: len(point.y)])
        if not (runaway or point.held or FitQuality(reduced, point).may_be_bettered(y0)):
            return None
        found = Search(reduced, self._step_rule, state).quick()
        if found is None or not self._is_much_better(found, point):
            return None
        if may_move and (runaway or point.held or self._jumps(state) or dead_ends.started_merged(found.y)):
            return Move(found.y, found.lam, found.x, runaway or "y was at a poor local minimum")
        message = (
            f"this is a local minimum: y = {format_vector(found.y)} fits much better, "
            f"with an objective of {found.objective:.4g} against {point.objective:.4g}"
        )
        return Notice("local-minimum", message, "Start from there, or exclude it by bounds.")

    def _is_flexible(self, point: Point, share: float) -> bool:
        """Where the penalty shapes many unknowns, a lower objective may be a collapse rather than a better fit.

        Without a penalty or bounds, as many unknowns as data leave nothing to better.
        """
        problem = self._reduced.problem
        unknowns = problem.group.sum(len(point.x)) / problem.observations
        return unknowns > share if point.lam else unknowns >= 1 and not problem.x_bounds

    def _is_much_better(self, found: Point, point: Point) -> bool:
        return found.value < point.value - SIGNIFICANT * self._reduced.noise_variance(found)

    def notices(self, state: State, verdict: Verdict) -> Iterator[Notice]:
        if not (jumps := self._jumps(state)):
            return
        events = "; ".join(f"before step {jump.step}, {jump.reason}" for jump in jumps)
        message = f"the solve went on from a better y that it searched for ({events})"
        yield Notice(
            "recovered", message, "Like terms may have changed places. A better y0, or bounds, save the search."
        )
        reduced, first = self._reduced, jumps[0].step
        gain = state.rows[first - 1][state.column("criterion_value")] - state.point.value
        was_stuck = first != reduced.settings.max_iterations - _RESERVE
        is_weak = reduced.is_static and was_stuck and gain < SIGNIFICANT * reduced.noise_variance(state.point)
        if is_weak and verdict.status == "converged":
            message = f"the fit is not significantly better than where {jumps[0].reason}, so a term may fit only noise"
            yield Notice("weak-term", message, "Compare it with a fit of fewer terms.")
