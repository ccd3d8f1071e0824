"""Least squares with M bordered by a few more columns and rows, in one Krylov solve:

    min over (δx, t) of ‖[M  US; 0  BS] [δx; t] − [ρ; c]‖,    δy = St.

The diagonal S gives the border's columns one length, that of M's typical ones. The preconditioner is block diagonal:
M's own for δx, brought to the same scale, and none for t. Where the plan says so, it is the whole inverse from
`parvarpro.inner.elimination` instead. The first rank holds t and the rows of B.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from parvarpro.inner.backends.base import Backend
from parvarpro.inner.determinants import sparse_inverse_root
from parvarpro.inner.elimination import Elimination
from parvarpro.inner.methods.base import Method
from parvarpro.inner.ratio_test import RatioTest
from parvarpro.inner.solver import InnerSolver
from parvarpro.linalg.base import Operator
from parvarpro.linalg.slopes import is_operator
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply
from parvarpro.parallel.noise import probe

# Projecting out M's range shortens the border's columns, so they start this much longer than M's.
_BORDER_LENGTH = 5.0
# Recurrences that have brought the ratio this low have left the true residual.
_LEAST_RATIO = 1e-15


class Border(NamedTuple):
    """U, with this rank's rows of A; B, as its diagonal rows followed by sparse ones; and the lengths of their columns.

    A column of infinite length is left out.
    """

    U: Any
    diagonal: np.ndarray
    rows: Any
    lengths: np.ndarray

    def below(self, dy: np.ndarray) -> np.ndarray:
        """B δy."""
        if not self.rows.shape[0]:
            return self.diagonal * dy
        return np.concatenate([self.diagonal * dy, self.rows @ dy])

    def adjoint_below(self, u: np.ndarray) -> np.ndarray:
        if not self.rows.shape[0]:
            return self.diagonal * u
        return self.diagonal * u[: len(self.diagonal)] + self.rows.T @ u[len(self.diagonal) :]


class Correction(NamedTuple):
    """The solution, with this rank's part of δx."""

    dx: np.ndarray
    dy: np.ndarray
    iterations: int
    converged: bool


class _Bordered(Operator):
    def __init__(self, M: Operator, border: Border, scales: np.ndarray) -> None:
        self._M, self._border, self._transposed, self._scales = M, border, border.U.T, scales
        self.group, self._holds_border = M.group, M.group.rank == 0
        self.columns = M.columns + self._holds_border * len(scales)
        self.rows = M.rows + self._holds_border * (len(scales) + border.rows.shape[0])

    def step(self, z: np.ndarray) -> np.ndarray:
        """δy, on every rank."""
        return self.group.sum(self._scales * (z[self._M.columns :] if self._holds_border else 0.0))

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        M, border, dy = self._M, self._border, self.step(x)
        M.apply(x[: M.columns], out[: M.rows])
        out[: border.U.shape[0]] += border.U @ dy
        if self._holds_border:
            out[M.rows :] = border.below(dy)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        M, border = self._M, self._border
        M.apply_adjoint(u[: M.rows], out[: M.columns])
        slopes = self.group.sum(self._transposed @ u[: border.U.shape[0]])
        if self._holds_border:
            out[M.columns :] = self._scales * (slopes + border.adjoint_below(u[M.rows :]))


class BorderedSolver:
    """Works on the system that `inner` has loaded, with its matrix and its preconditioner, and counts its products."""

    def __init__(
        self, inner: InnerSolver, backend: Backend, method: Method, max_iterations: int, eliminates: bool = False
    ) -> None:
        self.eliminates = eliminates
        self._elimination: Elimination | None = None
        self._inner, self._backend, self._method, self._limit = inner, backend, method, max_iterations

    def image(self, border: Border, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """M δx + U δy."""
        M, system = self._inner.operator(), self._inner.system
        system.products += M is not system
        image = M @ dx
        image[: border.U.shape[0]] += border.U @ dy
        return image

    def solve(self, border: Border, residual: np.ndarray, below: np.ndarray, reduction: float) -> Correction:
        """Iterates from zero until the normal equations' residual has fallen by the factor `reduction`."""
        inner, M, group = self._inner, self._inner.operator(), self._inner.system.group
        length, precondition = inner.norm, self._whole_inverse(border)
        if precondition is None:
            length, precondition = self._typical_length(M, inner.preconditioner())
        operator = _Bordered(M, border, _BORDER_LENGTH * length / border.lengths)
        system, rhs = System(operator, None, 0.0), np.concatenate([residual, below if group.rank == 0 else []])
        size = group.norm(rhs)
        rhs /= size or 1.0
        first, floor = group.norm(system.adjoint_times(rhs)), _LEAST_RATIO * max(inner.norm, length)
        z, iterations, exhausted = np.zeros(system.columns), 0, 0
        if first > floor:
            self._backend.load(system, precondition)
            test = RatioTest(floor, small_gradient=reduction * first)
            z, iterations, exhausted = self._backend.minimize(self._method, rhs, test, self._limit)
        if M is not inner.system:
            inner.system.products += system.products + 1
        z *= size
        return Correction(z[: M.columns], operator.step(z), iterations, not exhausted)

    def _whole_inverse(self, border: Border) -> Apply | None:
        inner, known = self._inner, self._elimination
        if not (self.eliminates and inner.norm) or is_operator(border.U):
            return None
        if known is None or known.U is not border.U or known.system is not inner.system:
            if (root := sparse_inverse_root(inner)) is None:
                return None
            known = self._elimination = Elimination(inner.system, root, border.U)
        return known.inverse(border.diagonal, border.rows, border.lengths, _BORDER_LENGTH * inner.norm)

    @staticmethod
    def _typical_length(M: Operator, of_x: Apply | None) -> tuple[float, Apply | None]:
        """That of M's columns, and the block preconditioner under which they keep it."""
        group, v = M.group, probe(M.group, M.columns)
        z = v if of_x is None else of_x(v)
        image = group.norm(M @ z)
        if not 0 < image < math.inf:
            return 1.0, None
        length = image / (size := group.norm(z))
        if of_x is None:
            return length, None
        factor = group.dot(z, v) / size / size
        return length, lambda w: np.concatenate([factor * of_x(w[: M.columns]), w[M.columns :]])
