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

# With more entries, rows or columns, a short solve does not repay the kernel's copies. A dense array needs only one.
_MOST_SPARSE_ENTRIES, _MOST_DENSE_ENTRIES = 2**17, 2**19
# A dense array with a smaller share of nonzero entries is multiplied more quickly as a sparse one.
_DENSE_SHARE = 0.25


def compiled(system: System) -> "CompiledMatrix | None":
    """The kernel's copy of M, if there is a kernel and M is a small matrix on one rank."""
    is_small = min(system.shape) > 0 and max(system.shape) <= _MOST_SPARSE_ENTRIES
    if not (is_small and system.assembled and system.group.size == 1) or native() is None:
        return None
    A, L = system.A.dense(), system.L
    if A is not None and A.size > _MOST_DENSE_ENTRIES:
        return None
    if A is None or np.count_nonzero(A != 0) < _DENSE_SHARE * A.size:
        return CompiledMatrix(system.group, system.sparse()) if system.entry_count() <= _MOST_SPARSE_ENTRIES else None
    if L is None:
        return CompiledMatrix(system.group, None, A)
    if L.entry_count() > _MOST_SPARSE_ENTRIES:
        return None
    return CompiledMatrix(system.group, system.sparse_penalty(), A)


class CompiledMatrix(Operator):
    """A copy of a sparse matrix on one rank, of a dense one, or of the dense one above the sparse one."""

    def __init__(self, group: Group, sparse: sp.csr_array | None, dense: np.ndarray | None = None) -> None:
        pointers, indices, entries = ([0], [], []) if sparse is None else (sparse.indptr, sparse.indices, sparse.data)
        dense = np.empty((0, sparse.shape[1])) if dense is None and sparse is not None else _floats(dense)
        rows, count = len(pointers) - 1, pointers[-1]
        self.group, self.rows, self.columns = group, len(dense) + rows, dense.shape[1]
        arrays = (
            *(np.ascontiguousarray(each, np.intc) for each in (pointers, indices[:count])),
            _floats(entries[:count]),
        )
        self.handle = native().matrix(self.columns, len(dense), dense, rows, count, *arrays)
        self._product = native().product

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self._product(self.handle, _floats(x), out, False)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        self._product(self.handle, _floats(u), out, True)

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
        return Outcome(x, *method(self.handle, in_place, _floats(rhs), x, passes, limit, own_argument))


def _floats(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values, float)


def _in_place(precondition: Apply | None, size: int) -> tuple:
    """A function that sets z = P⁻¹v, with its v and z."""
    if precondition is None:
        return None, None, None
    v, z = np.empty(size), np.empty(size)

    def apply() -> None:
        z[:] = precondition(v)

    return apply, v, z
