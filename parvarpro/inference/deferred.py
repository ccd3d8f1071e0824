"""The uncertainty of a result that several ranks have solved, for when one or all of them ask for it later."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from parvarpro.errors import InputError
from parvarpro.inference.driver import Solve
from parvarpro.inference.uncertainty import Uncertainty
from parvarpro.parallel.group import Group, wait_for
from parvarpro.parallel.pieces import to_ranges
from parvarpro.problem.problem import Problem

T = TypeVar("T")

# How long a rank waits for the others to ask too.
_PATIENCE_SECONDS = 60.0


class OnAllRanks:
    """Stands in for an `Uncertainty` whose solves need all ranks. What it knows already, any one rank may read."""

    is_exact = False

    def __init__(self, uncertainty: Uncertainty, group: Group) -> None:
        self._shared, self._group = uncertainty, group

    def _together(self, ask: Callable[[], T]) -> T:
        if not wait_for(self._group.comm.Ibarrier(), _PATIENCE_SECONDS):
            raise InputError(
                "The uncertainty of this result takes solves by all ranks, but not all have asked for it. "
                "Read result.y_cov, result.x_std or result.samples on every rank before you use it on one."
            )
        try:
            return ask()
        finally:
            self._group.release()

    def _known(self, name: str) -> object:
        ask = partial(getattr, self._shared, name)
        return ask() if name in vars(self._shared) else self._together(ask)

    @property
    def y_cov(self) -> np.ndarray:
        return np.asarray(self._known("y_cov"))

    @property
    def degrees_of_freedom(self) -> float:
        return float(np.asarray(self._known("degrees_of_freedom")))

    def x_variances(self) -> np.ndarray:
        return self._together(self._shared.x_variances)

    def x_covariance(self) -> None:
        return None

    def samples(self, count: int, seed: int) -> np.ndarray:
        return self._together(lambda: self._shared.samples(count, seed))


class OnOneRank(OnAllRanks):
    """Every rank has the whole problem, so whichever asks for the covariance of y sets it up again by itself."""

    def __init__(self, uncertainty: Uncertainty, problem: Problem, solve: Solve) -> None:
        point, local = solve.state.point, solve.problem
        super().__init__(uncertainty, local.group)
        by_rank = local.group.allgather([*to_ranges(local.layout.pieces, point.x)])
        x = np.concatenate([part for run in zip(*by_rank, strict=True) for part in run])
        self._problem, self._settings, self._backend = copy.copy(problem), solve.settings, solve.backend
        self._point, self._scale = point._replace(x=x, expansion=None), solve.state.likelihood_scale

    @cached_property
    def _own(self) -> Uncertainty:
        settings, y0 = self._settings, np.array(self._settings.y0)
        solve = Solve(self._problem._bind(Group(), y0, settings.box(len(y0))), settings, self._backend)
        solve.loop.adaptation.reweight(self._point.x)
        solve.loop.evaluator.rescale(self._scale)
        return solve.uncertainty(self._point)

    def _known(self, name: str) -> object:
        return getattr(self._own, name)
