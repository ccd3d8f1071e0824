"""Solves at points to which no step has led. What goes wrong there says nothing about the result."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.outer.evaluator import Evaluator
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.state import Point
from parvarpro.problem.differencing import natural_sizes
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.model import tolerating_failure

#: The ratio to which probes are solved. The objective's error goes as its square.
PROBE_TOLERANCE = 1e-9


@contextmanager
def aside(evaluator: Evaluator) -> Iterator[None]:
    """Solves in the block that miss their tolerance are not held against the result."""
    unfinished = evaluator.unfinished_solves
    try:
        yield
    finally:
        evaluator.unfinished_solves = unfinished


def sizes_at(problem: LocalProblem, y: np.ndarray) -> np.ndarray:
    """The parameters' natural sizes where the model shows them, and else their values."""
    sizes = np.full(len(y), np.inf)
    with tolerating_failure():
        sizes = natural_sizes(problem.model, y, problem.group.max_norm(problem.data))
    return problem.group.broadcast(np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.where(y, np.abs(y), 1.0)))


def wrong_derivatives(reduced: ReducedProblem, point: Point) -> list[str]:
    """The parameters whose given derivatives disagree with differences, where that is cheap to tell."""
    with suppress(ModelError):
        if reduced.free.all() and reduced.problem.group.size == 1:
            return reduced.problem.model.wrong_derivatives(point.y, point.x)
    return []


def probe_at(
    reduced: ReducedProblem, y: np.ndarray, lam: float, tolerance: float = PROBE_TOLERANCE, x: np.ndarray | None = None
) -> Point | None:
    """The point at y, if the model can be evaluated there. Its solve starts from `x`."""
    with aside(reduced.evaluator), tolerating_failure():
        return reduced.point(reduced.evaluator.fit(y, lam, tolerance, x))
    return None
