"""The paper's criterion: the reduced functional f(y) = ½‖g‖² with g = M(y)x(y) − d, and Gauss-Newton's model of it,

    f(y + s) ≈ ½‖g + Js‖².

Español and Jeronimo (2024), section 2. The gradient is Jᵀg with the whole Jacobian: its errors from an inexact x and an
inexact z are then both of second order, where those of (A_j x)ᵀ(Ax − b) are of first order.
"""

import math

import numpy as np

from parvarpro.inner.solver import ROUNDING
from parvarpro.outer.criteria.base import Criterion, Expansion
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.jacobian import jacobian_column, triangle
from parvarpro.outer.local_model import LocalModel
from parvarpro.outer.state import Point
from parvarpro.outer.tikhonov import Tikhonov

# A column of J is noise if the projection has cancelled all but this share of it.
_CANCELLED = 1e-10
# It is also noise if doubling its parameter would change the data by less than this share, well below rounding.
_INVISIBLE = 1e-17


class Residual(Criterion):
    """The objective itself, with x eliminated."""

    uses_jacobian = is_objective = True

    def __init__(self, evaluator: Evaluator, tikhonov: Tikhonov | None) -> None:
        super().__init__(evaluator, tikhonov)
        self.data_norm = self.problem.group.norm(self.problem.data)

    def trust_region(self, point: Point, scales: np.ndarray) -> tuple[np.ndarray, float]:
        norms = point.model.column_norms
        return np.maximum(scales, norms) if len(scales) else norms, math.inf

    def variance(self, point: Point) -> float:
        return 2 * point.objective / max(self.problem.observations, 1)

    def value(self, fit: Fit) -> tuple[float, float]:
        size = fit.solution.residual_norm
        noise = 4 * ROUNDING * max(self.data_norm, size)
        return 0.5 * size**2, noise * (size + noise)

    def expand(
        self, fit: Fit, point: Point, free: np.ndarray, starts: tuple[np.ndarray, ...], tolerance: float
    ) -> Expansion:
        group, count = self.problem.group, len(fit.y)
        columns, sizes, z = [], [], [np.empty(0)] * count
        derivatives = self.problem.model.derivatives(fit.y) if free.any() else []
        for j in np.flatnonzero(free):
            start = starts[j] if starts and len(starts[j]) == len(point.x) else None
            projection, size = jacobian_column(self.evaluator, fit, derivatives[j], start, tolerance)
            z[j] = projection.z
            columns.append(projection.column)
            sizes.append(size)
        factor = triangle(group, [*columns, fit.solution.residual])
        R, c, idle = np.zeros((count, count)), np.zeros(count), np.zeros(count, bool)
        R[: len(columns), free], c[: len(columns)] = factor[:-1, :-1], -factor[:-1, -1]
        norms, values = np.hypot.reduce(R[:, free], axis=0, initial=0.0), fit.y[free]
        invisible = norms * np.maximum(np.abs(values), 1.0) <= _INVISIBLE * self.data_norm
        idle[free] = (norms <= _CANCELLED * np.array(sizes)) | (invisible & (values != 0))
        R[:, idle] = 0.0
        return Expansion(LocalModel(group, R, c, idle), tuple(z))
