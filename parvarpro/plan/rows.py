"""Which of many small fits are stepped together: those whose plan would be a plain dense one with default settings."""

from parvarpro.outer.settings import SolverSettings
from parvarpro.problem.matrix_model import MatrixModel
from parvarpro.problem.problem import Problem

_FOLLOWED_KEYS = {"y0", "bounds", "max_iterations", "recovery"}
# With more unknowns or more entries of A, arithmetic outweighs Python's calls in a single solve.
_MOST_UNKNOWNS, _MOST_ENTRIES = 32, 50_000


def has_plain_settings(settings: SolverSettings) -> bool:
    return not settings.given(*settings.model_fields_set - _FOLLOWED_KEYS)


def may_step_together(problem: Problem, settings: SolverSettings) -> bool:
    """Before the model has been evaluated."""
    if type(problem) is not Problem or type(problem.model) is not MatrixModel or problem.model.invariances:
        return False
    others = problem.L, problem.prior, problem.truth, problem.x_shape, problem.x_coords, problem.huber_threshold
    is_bare = all(each is None for each in others) and not (problem.lam or problem._settings or problem.real_x)
    is_plain = problem.b.ndim == 1 and problem.b.dtype == float and problem.dm is None and problem.x_order is None
    return is_bare and is_plain and problem.likelihood in ("gaussian", "poisson") and has_plain_settings(settings)


def suits_stepping(shape: tuple[int, ...], data: int, parameters: int) -> bool:
    """For a model whose table has that shape."""
    columns, rows = shape
    return (
        rows == data and parameters > 0 and columns + parameters <= _MOST_UNKNOWNS and columns * rows <= _MOST_ENTRIES
    )
