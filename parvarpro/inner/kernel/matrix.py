"""M in the kernel's keeping, and the methods that the kernel runs on it."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from parvarpro.inner.kernel import native
from parvarpro.inner.methods.base import Outcome, Test
from parvarpro.inner.methods.cg import kept_residuals
from parvarpro.operators.base import Operator
from parvarpro.operators.stack import System
from parvarpro.operators.structure import Apply
from parvarpro.parallel.group import Group

# The kernel holds a matrix up to seven times over, which is harmless up to this many entries, rows or columns.
_MOST_ENTRIES = 2**19


def suits_the_kernel(system: System) -> bool:
    """Whether there is a kernel, and the system is a small matrix on one rank."""
    if not (system.assembled and system.group.size == 1 and min(system.shape) > 0):
        return False
    return max(system.entry_count(), *system.shape) <= _MOST_ENTRIES and native() is not None


class CompiledMatrix(Operator):
    """A copy of a sparse matrix on one rank."""

    def __init__(self, group: Group, values: sp.csr_array) -> None:
        self.group, (self.rows, self.columns) = group, values.shape
        self._product, count = native().product, values.nnz
        pointers, indices = (np.ascontiguousarray(each, np.intc) for each in (values.indptr, values.indices[:count]))
        self.handle = native().matrix(values.shape, count, pointers, indices, _vector(values.data[:count]))

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self._product(self.handle, _vector(x), out, False)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        self._product(self.handle, _vector(u), out, True)

    def lsqr(self, precondition: Apply | None, rhs: np.ndarray, passes: Test, limit: int) -> Outcome:
        """As `methods.lsqr`."""
        return self._solve(native().lsqr, precondition, rhs, passes, limit, self.group.norm(rhs))

    def normal_cg(self, precondition: Apply | None, rhs: np.ndarray, reduction: float, limit: int) -> Outcome:
        """As `methods.cg`."""

        def passes(first_length: float, length: float) -> bool:
            return length <= reduction * first_length

        return self._solve(native().normal_cg, precondition, rhs, passes, limit, kept_residuals(self, precondition))

    def _solve(
        self, method: Any, precondition: Apply | None, rhs: np.ndarray, passes: Test, limit: int, own_argument: float
    ) -> Outcome:
        x, in_place = np.zeros(self.columns), _in_place(precondition, self.columns)
        limit = min(limit, sys.maxsize - 1)
        return Outcome(x, *method(self.handle, in_place, _vector(rhs), x, passes, limit, own_argument))


def _vector(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, float)


def _in_place(precondition: Apply | None, size: int) -> tuple:
    """A function that sets z = P⁻¹v, with its v and z."""
    if precondition is None:
        return None, None, None
    v, z = np.empty(size), np.empty(size)

    def apply() -> None:
        z[:] = precondition(v)

    return apply, v, z
