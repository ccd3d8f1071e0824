"""The solves with a tiny dense M on one rank, where a call to NumPy costs more than its arithmetic.

So all columns of the Jacobian are taken at once, and the compiled kernel does the work where it is built. With the
derivatives A_j and c_j, u = A_j x + c_j and w = A_jᵀ(b − Ax), column j is u − Mz for MᵀM z = Mᵀu − w.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parvarpro.inner import kernel, lapack
from parvarpro.inner.dense_factor import SUSPECT_INVERSE, DenseFactor
from parvarpro.inner.solver import Solution
from parvarpro.operators.stack import System


class Triangle(NamedTuple):
    """The Jacobian J = QR at an iterate, and its residual g, as R and c = Qᵀg."""

    R: np.ndarray
    c: np.ndarray
    #: The length of each u.
    sizes: list[float]


class TinySystem:
    """A system of one channel, with its matrix, which has few columns and full rank. `norm` is ‖M‖₂."""

    def __init__(self, system: System, matrix: np.ndarray, norm: float) -> None:
        self.system, self.matrix, self.norm = system, matrix, norm

    @staticmethod
    def of(system: System, matrix: np.ndarray) -> "TinySystem | None":
        """None for a matrix of any other kind."""
        if not lapack.is_narrow(matrix):
            return None
        if (native := kernel.native()) is not None:
            compiled, inverse_norm, norm = native.dense_factor(matrix.shape, np.ascontiguousarray(matrix))
            if inverse_norm < SUSPECT_INVERSE:
                return _Compiled(system, matrix, norm, native, compiled)
        if (factor := DenseFactor(matrix)).rank < system.columns:
            return None
        tiny = TinySystem(system, matrix, factor.norm())
        tiny.factor = factor
        return tiny

    @cached_property
    def factor(self) -> DenseFactor:
        return DenseFactor(self.matrix)

    def _project(self, u: np.ndarray, w: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """z and [u; 0] − Mz, for vectors or for columns."""
        if missing := len(self.matrix) - len(u):
            u = np.concatenate([u, np.zeros((missing, *u.shape[1:]))])
        z = self.factor.solve(u, w)
        return z, u - self.matrix.dot(z)

    def solve(self, data: np.ndarray) -> Solution:
        """The minimizer of ‖Mx − [data; 0]‖."""
        (x, residual), group = self._project(data, None), self.system.group
        self.system.products += 2
        if not 0 < (size := group.norm(residual)) < math.inf:
            return Solution(x, residual, size, 0.0)
        return Solution(x, residual, size, group.norm((residual / size).dot(self.matrix)) / self.norm)

    def jacobian(self, tables: np.ndarray, solution: Solution, is_full: bool) -> Triangle | None:
        """From a model's `stacked_derivatives`, and with w = 0 unless `is_full`. None if it is not finite."""
        x, residual, count = solution.x, solution.residual, len(tables)
        has_offset = tables.shape[1] > len(x)
        matrices = tables[:, :-1] if has_offset else tables
        u = x @ matrices + tables[:, -1] if has_offset else x @ matrices
        w = (matrices @ residual[: u.shape[1]]).T if is_full else None
        self.system.products += count
        rows = np.concatenate([self._project(u.T, w)[1].T, residual[None]])
        factor = lapack.qr_triangle(rows.T)
        if np.count_nonzero(np.isfinite(factor)) < factor.size:
            return None
        return Triangle(factor[:-1, :-1].copy(), -factor[:-1, -1], [self.system.group.norm(each) for each in u])


class _Compiled(TinySystem):
    """The kernel declines what comes near overflow or underflow."""

    def __init__(self, system: System, matrix: np.ndarray, norm: float, native: Any, compiled: object) -> None:
        super().__init__(system, matrix, norm)
        self._native, self._compiled = native, compiled

    def solve(self, data: np.ndarray) -> Solution:
        x, residual = np.empty(self.system.columns), np.empty(self.system.rows)
        size, slope = self._native.dense_solve(self._compiled, len(data), np.ascontiguousarray(data), x, residual)
        if math.isnan(size):
            return super().solve(data)
        self.system.products += 2
        return Solution(x, residual, size, slope / self.norm)

    def jacobian(self, tables: np.ndarray, solution: Solution, is_full: bool) -> Triangle | None:
        count = len(tables)
        R, c, sizes = np.empty((count, count)), np.empty(count), np.empty(count)
        given = tables.shape, np.ascontiguousarray(tables), solution.x, solution.residual, is_full
        if not self._native.dense_jacobian(self._compiled, *given, R, c, sizes):
            return super().jacobian(tables, solution, is_full)
        self.system.products += count
        return Triangle(R, c, sizes.tolist())


def full_step(R: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The lengths of R's columns, −R⁻¹c, and the Frobenius norm of R⁻¹ with unit columns: inf if there is none."""
    rows, count = R.shape
    if rows == count > 0 and (native := kernel.native()) is not None:
        lengths, step = np.empty(count), np.empty(count)
        inverse_norm = native.dense_step(count, np.ascontiguousarray(R), np.ascontiguousarray(c), lengths, step)
        if inverse_norm < math.inf:
            return lengths, step, inverse_norm
    lengths = np.hypot.reduce(R, axis=0, initial=0.0)
    if not 0 < count == rows == np.count_nonzero(lengths):
        return lengths, np.empty(0), math.inf
    scaled, inverse_norm = lapack.solve_square(R / lengths, c)
    return lengths, scaled / -lengths if inverse_norm < SUSPECT_INVERSE else np.empty(0), inverse_norm
