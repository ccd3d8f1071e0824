"""What criterion = "auto" stands for, and the problem on which y is found.

With λ > 0 the paper's objective rewards any y that makes x smaller. So unless the user has stated that objective in
full, y is found by the marginal likelihood at its own best λ, and x afterwards with the λ of the user's rule.
"""

from dataclasses import replace

import numpy as np

from parvarpro.inner.block_factor import small_blocks
from parvarpro.inner.costs import SMALL_COLUMNS, factors_quickly
from parvarpro.linalg.regularizers import TotalVariation
from parvarpro.linalg.stack import System
from parvarpro.outer.settings import SolverSettings
from parvarpro.problem.local import LocalProblem

#: Each parameter of up to so many is worth a further factor of M in each step.
FEW_PARAMETERS = 4
#: A linear operator with up to so many columns is worth making dense at each y.
FEW_OPERATOR_COLUMNS = 64


def is_oracle(problem: LocalProblem) -> bool:
    """Whether L was made from the truth."""
    return isinstance(problem.regularizer, TotalVariation)


def is_robust(problem: LocalProblem) -> bool:
    """Whether the loss resists outliers. Its marginal likelihood then has a gradient, but no values."""
    return problem.likelihood is not None and problem.likelihood.is_robust


def free_count(problem: LocalProblem, settings: SolverSettings) -> int:
    lower, upper = settings.box(len(problem.model.parameters))
    return int(np.count_nonzero(np.maximum(lower, problem.model.lower) < np.minimum(upper, problem.model.upper)))


def first_system(problem: LocalProblem, y: np.ndarray) -> System:
    return System(problem.model.at(y).operator, problem.regularizer, float(bool(problem.lam)), problem.channels)


def has_cheap_values(problem: LocalProblem, settings: SolverSettings) -> bool:
    """Whether the marginal likelihood is best differentiated by differences of its values."""
    if is_robust(problem):
        return False
    system = first_system(problem, y0 := np.array(settings.y0, dtype=float))
    if problem.diagonalization is not None:
        is_plain = not (problem.is_reweighted or problem.likelihood or problem.x_bounds or factors_quickly(system))
        return not (is_plain and free_count(problem, settings)) or problem.diagonalization().is_exact(system.L, y0)
    if free_count(problem, settings) > FEW_PARAMETERS or not factors_quickly(system):
        return False
    most = SMALL_COLUMNS if system.A.has_entries else FEW_OPERATOR_COLUMNS
    return all(each.shape[1] <= most or small_blocks(each) is not None for each, *_ in system.parts)


def estimation(problem: LocalProblem, settings: SolverSettings) -> tuple[LocalProblem, SolverSettings]:
    """The problem and the settings with which y is found. The problem is the given one unless x is to follow."""
    if (word := settings.criterion) == "auto":
        word = "marginal" if _wants_evidence(problem, settings) else "residual"
        settings = settings.model_copy(update={"criterion": word})
        if word == "marginal" and problem.lam != "marginal":
            problem = replace(problem, lam="marginal")
    # The evidence knows nothing of bounds on x, and its gradient needs the x without them.
    if word == "marginal" and problem.x_bounds and not problem.likelihood and not has_cheap_values(problem, settings):
        problem = replace(problem, x_bounds=None)
    return problem, settings


def _wants_evidence(problem: LocalProblem, settings: SolverSettings) -> bool:
    if not isinstance(problem.lam, str) or is_oracle(problem) or settings.method != "varpro":
        return False
    if free_count(problem, settings) and settings.max_iterations:
        return True
    # For λ alone, the gradient saves a large problem the scan.
    is_plain = problem.lam == "marginal" and not any(each.is_reweighted for each in problem.datasets)
    return is_plain and settings.max_iterations > 0 and not has_cheap_values(problem, settings)
