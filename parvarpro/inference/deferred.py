"""The uncertainty of a result that several ranks have solved, for when one or all of them ask for it later."""

import copy
from functools import cached_property

import numpy as np

from parvarpro.errors import InputError
from parvarpro.inference.driver import Solve
from parvarpro.inference.uncertainty import Statistics, Uncertainty
from parvarpro.linalg.blocks import spans
from parvarpro.parallel.group import Group, wait_for
from parvarpro.problem.problem import Problem

# How long a rank waits for the others to ask too.
_PATIENCE_SECONDS = 60.0


class Deferred:
    """Stands in for an `Uncertainty`. The uncertainty of x is not on offer."""

    _source: Uncertainty

    def _enter(self) -> None: ...

    def _leave(self) -> None: ...

    @cached_property
    def statistics(self) -> Statistics:
        self._enter()
        try:
            return self._source.statistics
        finally:
            self._leave()

    @cached_property
    def degrees_of_freedom(self) -> float:
        if "statistics" in vars(self):
            return self._source.degrees_of_freedom
        self._enter()
        try:
            return self._source.degrees_of_freedom
        finally:
            self._leave()

    def x_variances(self) -> None:
        return None

    x_covariance = x_variances


class OnOneRank(Deferred):
    """Every rank has the whole problem, so whichever asks sets it up again by itself."""

    def __init__(self, problem: Problem, solve: Solve) -> None:
        point, local = solve.state.point, solve.problem
        by_rank = local.group.allgather([point.x[span] for span in spans(local.layout.pieces)])
        x = np.concatenate([part for run in zip(*by_rank, strict=True) for part in run])
        self._problem, self._settings, self._backend = copy.copy(problem), solve.settings, solve.backend
        self._point, self._scale = point._replace(x=x, expansion=None), solve.state.likelihood_scale

    @cached_property
    def _source(self) -> Uncertainty:  # type: ignore[override]
        settings, y0 = self._settings, np.array(self._settings.y0)
        solve = Solve(self._problem._bind(Group(), y0, settings.box(len(y0))), settings, self._backend)
        solve.loop.adaptation.reweight(self._point.x)
        solve.loop.evaluator.rescale(self._scale)
        return Uncertainty(solve, self._point)


class OnAllRanks(Deferred):
    """Each rank has only its own rows, so all must ask."""

    def __init__(self, uncertainty: Uncertainty, group: Group) -> None:
        self._source, self._group = uncertainty, group

    def _enter(self) -> None:
        if not wait_for(self._group.comm.Ibarrier(), _PATIENCE_SECONDS):
            raise InputError(
                "The uncertainty of this distributed model takes solves by all ranks, but not all have asked for it. "
                "Read result.y_cov on every rank before you use it on one."
            )

    def _leave(self) -> None:
        self._group.release()
