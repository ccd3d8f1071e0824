"""From users' problems to the rows that are stepped together."""

from collections.abc import Hashable, Sequence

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


def first_table(problem: Problem, y0: np.ndarray, settings: SolverSettings) -> np.ndarray | None:
    """The model's table at the start, if the problem can be stepped with others. The caller silences overflow."""
    if not may_step_together(problem, settings):
        return None
    assert isinstance(problem.model, MatrixModel)
    table, names = table_at(problem.model, y0), problem.model.names
    is_named = names is None or len(names) == len(y0)
    return table if table is not None and is_named and suits_stepping(table.shape, len(problem.b), len(y0)) else None


def kind_of(problem: Problem, table: np.ndarray, y0: np.ndarray) -> Hashable:
    """Equal for problems that can be stepped together."""
    assert isinstance(problem.model, MatrixModel)
    model, sides = problem.model, checked_bounds(problem.x_bounds) or ()
    parts = model.offset is None, model.vectorized, problem.weights is None, problem.absolute_weights
    bounds = (side.tobytes() for side in sides)
    return table.shape, len(y0), tuple(model.names or ()), problem.likelihood, *parts, *bounds


def stepped(
    example: Problem,
    models: Sequence[MatrixModel],
    data: np.ndarray,
    weights: np.ndarray | None,
    y0: np.ndarray,
    settings: SolverSettings,
    tables: np.ndarray,
) -> RowFits:
    """The fits of rows of the example's kind, with one model for all or one for each.

    `tables` holds the `first_table` of one row, or of each. A model that no longer gives it is left out: it reads
    something that the making of a later row has changed.
    """
    shape, is_counts = tables.shape[1:], example._fit_settings().likelihood == "poisson"
    loss, box = (RowPoisson if is_counts else RowLoss)(data, weights, example.absolute_weights), (-np.inf, np.inf)
    unknowns = shape[0] - (models[0].offset is not None)
    lower, upper = (np.asarray(side, float) for side in checked_bounds(example.x_bounds) or box)
    if not {lower.shape, upper.shape} <= {(), (unknowns,)}:
        return RowFits.empty(*y0.shape, unknowns)
    stepping = Stepping(RowModels(models, shape), loss, y0, settings, shape, (lower, upper))
    return stepping.run(tables if len(tables) == len(data) else None)
