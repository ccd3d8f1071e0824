"""From users' problems to the rows that are stepped together."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from parvarpro.outer.settings import SolverSettings
from parvarpro.plan.rows import may_step_together, suits_stepping
from parvarpro.problem.conditions import checked_bounds
from parvarpro.problem.matrix_model import MatrixModel
from parvarpro.problem.problem import Problem
from parvarpro.rows.losses import RowLoss, RowPoisson
from parvarpro.rows.models import RowModels, table_at
from parvarpro.rows.stepping import RowFits, Stepping

#: The message of a row that the stepping vouches for.
MESSAGE = "the step is below xtol"


class PlainRow(NamedTuple):
    """A problem that can be stepped with others, with its start and its model's table there."""

    problem: Problem
    model: MatrixModel
    y0: np.ndarray
    table: np.ndarray

    @property
    def kind(self) -> Hashable:
        """Equal for those that can be stepped together."""
        problem, model = self.problem, self.model
        parts = model.offset is None, model.vectorized, problem.weights is None, problem.absolute_weights
        bounds = (side.tobytes() for side in checked_bounds(problem.x_bounds) or ())
        return self.table.shape, len(self.y0), tuple(model.names or ()), problem.likelihood, *parts, *bounds

    @np.errstate(all="ignore")
    def is_unchanged(self) -> bool:
        return (table := table_at(self.model, self.y0)) is not None and np.array_equal(table, self.table)


def plain_row(problem: Problem, y0: np.ndarray, settings: SolverSettings) -> PlainRow | None:
    """None if the problem has to be solved alone. The caller silences overflow."""
    if not (isinstance(model := problem.model, MatrixModel) and may_step_together(problem, settings)):
        return None
    table, is_named = table_at(model, y0), model.names is None or len(model.names) == len(y0)
    is_fit = table is not None and is_named and suits_stepping(table.shape, len(problem.b), len(y0))
    return PlainRow(problem, model, y0, table) if is_fit and table is not None else None


def stepped(
    rows: Sequence[PlainRow], data: np.ndarray, weights: np.ndarray | None, y0: np.ndarray, settings: SolverSettings
) -> RowFits:
    """The fits of these data, with one of the `rows` for all, or one of the same kind for each.

    A model that no longer gives its table is left out: it reads something that the making of a later row has changed.
    """
    example, model, _, table = rows[0]
    loss = (RowPoisson if example.likelihood == "poisson" else RowLoss)(data, weights, example.absolute_weights)
    unknowns = len(table) - (model.offset is not None)
    lower, upper = (np.asarray(side) for side in checked_bounds(example.x_bounds) or (-np.inf, np.inf))
    if not {lower.shape, upper.shape} <= {(), (unknowns,)}:
        return RowFits.empty(y0, unknowns)
    models = RowModels([each.model for each in rows], table.shape)
    expected = np.array([each.table for each in rows]) if len(rows) == len(data) else None
    return Stepping(models, loss, y0, settings, table.shape, (lower, upper)).run(expected)
