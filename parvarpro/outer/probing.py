"""Solves at points to which no step has led. What goes wrong there says nothing about the result."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import numpy as np

from parvarpro.outer.evaluator import Evaluator
from parvarpro.outer.state import Point
from parvarpro.problem.differencing import natural_sizes
from parvarpro.problem.local import LocalProblem

if TYPE_CHECKING:
    from parvarpro.outer.reduced import ReducedProblem

#: The ratio to which they are solved. The objective's error goes as its square.
PROBE_TOLERANCE = 1e-9


@contextmanager
def tolerating_failure() -> Iterator[None]:
    """A user's function was not written for the values that a probe tries, and may raise anything at them.

    Its exceptions reach all ranks together.
    """
    with suppress(Exception), np.errstate(all="ignore"):
        yield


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


def probe_at(reduced: "ReducedProblem", y: np.ndarray, lam: float) -> Point | None:
    """The point at y, if the model can be evaluated there."""
    with aside(reduced.evaluator), tolerating_failure():
        return reduced.point(reduced.evaluator.fit(y, lam, PROBE_TOLERANCE, None))
    return None
