"""From a user's problem to this rank's part of it."""

import numpy as np

from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.parameters import default_names
from parvarpro.problem.problem import Problem


def bind(problem: Problem, group: Group, settings: SolverSettings) -> LocalProblem:
    """This rank's part of the problem. Collective."""
    y0 = np.array(settings.y0, dtype=float)
    return problem._bind(group, y0, settings.check_start(default_names(len(y0))))
