"""The `numpy` backend: our own recurrences."""

import numpy as np

from parvarpro.inner.backends.base import Backend
from parvarpro.inner.compiled import Diagonals, compiled, small_matrix
from parvarpro.inner.methods.base import Method, Outcome
from parvarpro.inner.methods.cg import normal_cg
from parvarpro.inner.methods.lsqr import lsqr
from parvarpro.inner.ratio_test import RatioTest
from parvarpro.linalg.base import Operator
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply


class NumpyBackend(Backend):
    """Stacks sparse blocks into one matrix, whose product takes one call."""

    def load(self, system: System, precondition: Apply | None, for_normal: Apply | None = None) -> None:
        self._system, self._precondition, self._for_normal = system, precondition, for_normal or precondition
        self._operator: Operator = system
        if system.assembled and system.A.dense() is None:
            self._operator = Matrix(system.group, system.sparse())
        # A preconditioner is Python code, and leaves too few iterations to repay compiled ones.
        self._small: Diagonals | None = None if self._for_normal else small_matrix(system)

    def operator(self) -> Operator:
        return self._operator

    def _counted(self, outcome: Outcome, operator: object, solves: int = 1) -> Outcome:
        if operator is not self._system:
            self._system.products += 2 * outcome.iterations + solves
        return outcome

    def minimize(self, method: Method, rhs: np.ndarray, test: RatioTest, limit: int) -> Outcome:
        if self._small and method.run is lsqr:
            return self._counted(compiled().lsqr(self._small, None, rhs, RatioTest(*map(float, test)), limit), None)
        return self._counted(method.run(self._operator, self._precondition, rhs, test, limit), self._operator)

    def normal_cg(self, rhs: np.ndarray, reductions: np.ndarray, limit: int) -> Outcome:
        if self._small:
            return self._counted(compiled().normal_cg(self._small, None, rhs, reductions, limit, None), None, len(rhs))
        outcome = normal_cg(self._operator, self._for_normal, rhs, reductions, limit)
        return self._counted(outcome, self._operator, len(rhs))
