"""The record of a solve: a row of `HISTORY` for each iterate, with the work and the time that went into it."""

import math
import time

from parvarpro.outer.diagnostics import Diagnostics
from parvarpro.outer.evaluator import Evaluator, Fit, Work
from parvarpro.outer.state import Point, State
from parvarpro.variables import HISTORY, INNER_STATUSES


class Recorder:
    """Holds the clock, which read `started` when the solve began. The rows themselves are in the state."""

    def __init__(self, evaluator: Evaluator, diagnostics: Diagnostics | None, started: float, has_values: bool) -> None:
        """Unless it `has_values`, the criterion cannot be compared between solves, and is left out."""
        self._has_values = has_values
        self._evaluator, self.diagnostics, self._clock = evaluator, diagnostics, started

    def lap(self) -> float:
        """The seconds since the last call."""
        started, self._clock = self._clock, time.perf_counter()
        return self._clock - started

    def row(self, fit: Fit, point: Point) -> tuple[list[float], float]:
        """The row of an iterate with its local model, and the seconds in it. Diagnostics take none of them."""
        problem = self._evaluator.problem
        values = {
            "objective": point.objective,
            "criterion_value": point.value if self._has_values else math.nan,
            "lam_used": point.lam,
            "gradient_norm": point.gradient_norm,
            "rre": problem.relative_error(point.x if problem.truth is None else fit.solution.x),
            "tolerance": point.tolerance,
            "ratio": point.ratio,
            "operator_norm": point.operator_norm,
            "inner_status": INNER_STATUSES.index(point.inner_status),
            "seconds": self.lap(),
            **vars(self._evaluator.take_work()),
        }
        row = [*point.y.tolist(), *map(values.__getitem__, HISTORY)]
        if self.diagnostics is not None:
            row += self.diagnostics.measure(fit)
            self.lap()
        return row, values["seconds"]


def charged(state: State, spent: dict[str, float]) -> State:
    """The state with this work added to its last row."""
    if not any(spent.values()):
        return state
    row = list(state.rows[-1])
    for name, amount in spent.items():
        row[state.column(name)] += amount
    return state._replace(rows=(*state.rows[:-1], row))


def total(state: State, name: str) -> float:
    """The sum of a column."""
    return sum(row[state.column(name)] for row in state.rows)


def continued(state: State, last: State, is_new: bool, keeps_criterion: bool) -> State:
    """The state of a loop that has solved for x at the end of another, with that one's rows before its last.

    Unless it `is_new`, the last row takes the place of the other loop's. It has the work of all that it stands for.
    """
    row = list(last.rows[-1])
    for name, before in spent_on_last(state).items():
        row[state.column(name)] = total(last, name) + (0.0 if is_new else before)
    for name in ("criterion_value", "gradient_norm") if keeps_criterion else ():
        row[state.column(name)] = state.rows[-1][state.column(name)]
    rows = (*(state.rows if is_new else state.rows[:-1]), row)
    return last._replace(rows=rows, seconds=state.seconds + last.seconds, jumps=state.jumps)


def spent_on_last(state: State) -> dict[str, float]:
    """The work and the seconds in its last row."""
    return {name: state.rows[-1][state.column(name)] for name in (*vars(Work()), "seconds")}
