"""The `numpy` backend: our own recurrences on one rank."""

import numpy as np

from parvarpro.inner.backends.base import Backend
from parvarpro.inner.kernel.matrix import CompiledMatrix, compiled
from parvarpro.inner.methods.base import Method, Outcome, Test
from parvarpro.inner.methods.cg import normal_cg
from parvarpro.inner.methods.lsqr import lsqr
from parvarpro.operators.base import Operator
from parvarpro.operators.matrices import Matrix
from parvarpro.operators.stack import System
from parvarpro.operators.structure import Apply


class NumpyBackend(Backend):
    """Stacks sparse blocks into one matrix, whose product takes one call. The kernel takes over a small one."""

    def load(self, system: System, precondition: Apply | None, for_normal: Apply | None = None) -> None:
        self._system, self._precondition, self._for_normal = system, precondition, for_normal or precondition
        self._operator: Operator = system
        if (small := compiled(system)) is not None:
            self._operator = small
        elif system.assembled and system.A.dense() is None:
            self._operator = Matrix(system.group, system.sparse())

    def operator(self) -> Operator:
        return self._operator

    def _counted(self, outcome: Outcome) -> Outcome:
        if self._operator is not self._system:
            self._system.products += 2 * outcome.iterations + 1
        return outcome

    def minimize(self, method: Method, rhs: np.ndarray, passes: Test, limit: int) -> Outcome:
        if method.run is lsqr and isinstance(self._operator, CompiledMatrix):
            return self._counted(self._operator.lsqr(self._precondition, rhs, passes, limit))
        return self._counted(method.run(self._operator, self._precondition, rhs, passes, limit))

    def normal_cg(self, rhs: np.ndarray, reduction: float, limit: int) -> Outcome:
        if isinstance(self._operator, CompiledMatrix):
            return self._counted(self._operator.normal_cg(self._for_normal, rhs, reduction, limit))
        return self._counted(normal_cg(self._operator, self._for_normal, rhs, reduction, limit))
