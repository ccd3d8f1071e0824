"""The Jacobian of the reduced residual g(y) = M(y)x(y) − d, column by column, and its triangular factor.

With A_j = ∂A/∂y_j, u = [A_j x; 0] and w = A_jᵀ(b − Ax), column j is

    P⊥u + (M†)ᵀw = u − Mz,    where MᵀM z = Mᵀu − w.

That is the formula of Golub and Pereyra (1973), "The differentiation of pseudo-inverses and nonlinear least squares
problems whose variables separate". Kaufman (1975), "A variable projection method for solving separable nonlinear least
squares problems", drops w. Ruano, Jones and Fleming (1991), "A new formulation of the learning problem of a neural
network controller", take u alone.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from parvarpro.errors import ModelError
from parvarpro.inner import lapack
from parvarpro.inner.solver import Projection
from parvarpro.inner.tiny import Triangle
from parvarpro.outer.evaluator import Fit
from parvarpro.outer.linearizations.base import Expansion, Linearization
from parvarpro.outer.local_model import FactoredModel
from parvarpro.parallel.group import Group
from parvarpro.problem.parameters import format_vector

#: Longer columns have overflowed, or would in their first product.
LONGEST_COLUMN = 1e300
# A column of J is noise if the projection has cancelled all but this share of it.
_CANCELLED = 1e-10
# Rows that are factored at a time, so that the columns are never copied whole.
_BLOCK = 1 << 15
# A tiny system is factored, and so has no use for them.
_NO_STARTS: tuple[np.ndarray, ...] = ()


class Columns(Linearization):
    """One solve for each column. A model that offers only its sensitivity has no w."""

    def _terms(self, fit: Fit, free: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """u and w for each free parameter."""
        model, x = self.problem.model, fit.solution.x
        if not model.has_derivatives:
            yield from ((fit.weighted(u), None) for u in columns_of(model.sensitivity(fit.y, x), np.flatnonzero(free)))
            return
        derivatives, is_full = model.derivatives(fit.y), self.evaluator.settings.jacobian == "full"
        for j in free.nonzero()[0].tolist():
            w = derivatives[j].operator.adjoint_times(fit.weighted(fit.misfit)) if is_full else None
            yield fit.weighted(derivatives[j](x)), w

    def expand(self, fit: Fit, free: np.ndarray, starts: tuple[np.ndarray, ...], tolerance: float) -> Expansion:
        group, z, is_all = self.problem.group, _NO_STARTS, all(free.tolist())
        if (found := self._at_once(fit, None if is_all else free)) is None:
            found, z = self._one_by_one(fit, free, starts, tolerance)
        R, c, sizes = found
        idle = np.zeros(len(c), bool)
        model, y = FactoredModel(group, R, c, idle), fit.y if is_all else fit.y[free]
        for j, (norm, size, value) in enumerate(zip(model.column_norms.tolist(), sizes, y.tolist(), strict=True)):
            if norm <= _CANCELLED * size or self.is_invisible(norm, value):
                R[:, j], idle[j], is_all = 0.0, True, False
        return Expansion(model if is_all else FactoredModel(group, *_spread(free, R, c, idle)), z)

    def _at_once(self, fit: Fit, free: np.ndarray | None) -> Triangle | None:
        """That of a tiny system and a small model, if nothing is amiss. None for `free` stands for all parameters."""
        tiny, kind = self.evaluator.inner.tiny, self.evaluator.settings.jacobian
        if tiny is None or kind == "ruano" or (tables := self.problem.model.stacked_derivatives(fit.y)) is None:
            return None
        tables = tables if free is None else tables[free]
        if not 0 < len(tables) < fit.system.rows - fit.system.columns:
            return None
        found = tiny.jacobian(tables if fit.weights is None else tables * fit.weights, fit.solution, kind == "full")
        return found if found and max(found.sizes) < LONGEST_COLUMN else None

    def _one_by_one(
        self, fit: Fit, free: np.ndarray, starts: tuple[np.ndarray, ...], tolerance: float
    ) -> tuple[Triangle, tuple[np.ndarray, ...]]:
        """That of the free columns, and each z."""
        group, columns, sizes, z = self.problem.group, [], [], [np.empty(0)] * len(fit.y)
        for j, (u, w) in zip(free.nonzero()[0].tolist(), self._terms(fit, free), strict=False):
            sizes.append(group.norm(u))
            if not sizes[-1] < LONGEST_COLUMN:
                raise ModelError(f"the derivatives at y = {format_vector(fit.y)} give inf or NaN")
            if self.evaluator.settings.jacobian == "ruano":
                projection = Projection(np.empty(0), fit.system.padded(u))
            else:
                start = starts[j] if starts and len(starts[j]) == fit.system.columns else None
                projection = self.evaluator.project(u, w, start, tolerance)
            z[j] = projection.z
            columns.append(projection.column)
        factor = triangle(group, [*columns, fit.solution.residual])
        return Triangle(factor[:-1, :-1].copy(), -factor[:-1, -1], sizes), tuple(z)


def _spread(free: np.ndarray, R: np.ndarray, c: np.ndarray, idle: np.ndarray) -> tuple[np.ndarray, ...]:
    """R, c and the idle marks of the free parameters as those of all."""
    count = len(free)
    wide, long, marks = np.zeros((count, count)), np.zeros(count), np.zeros(count, bool)
    wide[: len(c), free], long[: len(c)], marks[free] = R, c, idle
    return wide, long, marks


def columns_of(matrix: np.ndarray | sp.csr_array, numbers: np.ndarray) -> Iterator[np.ndarray]:
    """Those columns as dense vectors, one at a time."""
    if isinstance(matrix, np.ndarray):
        return (np.ascontiguousarray(matrix[:, j]) for j in numbers)
    by_columns = sp.csc_array(matrix)
    return (by_columns[:, [j]].toarray().reshape(-1) for j in numbers)


def triangle(group: Group, columns: list[np.ndarray]) -> np.ndarray:
    """R of the QR factorization of distributed columns, from the factors of blocks of rows."""
    count = len(columns)
    factors = [np.zeros((count, count))]
    for start in range(0, len(columns[0]), _BLOCK):
        rows = np.array([column[start : start + _BLOCK] for column in columns]).T
        factors.append(lapack.upper(scipy.linalg.lapack.dgeqrf(rows, overwrite_a=True)[0][:count]))
    stacked = np.concatenate(group.allgather(lapack.qr_triangle(np.concatenate(factors))))
    if not np.isfinite(stacked).all():
        raise ModelError("the Jacobian contains inf or NaN")
    return stacked if len(stacked) == count else group.broadcast(np.linalg.qr(stacked, mode="r"))
