"""The paper's criterion: the reduced functional f(y) = ½‖g‖² with g = M(y)x(y) − d, and Gauss-Newton's model of it,

    f(y + s) ≈ ½‖g + Js‖².

Español and Jeronimo (2024), section 2. The gradient is Jᵀg with the whole Jacobian: its errors from an inexact x and an
inexact z are then both of second order, where those of (A_j x)ᵀ(Ax − b) are of first order.
"""

import math

import numpy as np

from parvarpro.inner.solver import ROUNDING
from parvarpro.outer.criteria.base import Criterion, Request, Valued
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.state import Point
from parvarpro.outer.tikhonov import Tikhonov

# A noisy model cannot give y to many digits, and is solved to a hundredth of a standard error.
_NOISY_MODELS_DECREASE = 5e-5


class Residual(Criterion):
    """The objective itself, with x eliminated."""

    uses_jacobian = is_objective = True

    def __init__(self, evaluator: Evaluator, tikhonov: Tikhonov | None) -> None:
        super().__init__(evaluator, tikhonov)
        self.data_norm = evaluator.data_norm
        if self.problem.model.precision > ROUNDING:
            self.sufficient_decrease = _NOISY_MODELS_DECREASE

    def trust_region(self, point: Point, scales: np.ndarray) -> tuple[np.ndarray, float]:
        norms = point.model.column_norms
        return np.maximum(scales, norms) if len(scales) else norms, math.inf

    def variance(self, point: Point) -> float:
        return 2 * point.objective / max(self.problem.observations, 1)

    def value(self, fit: Fit, origin: Point | None) -> Valued:
        size = fit.solution.residual_norm
        noise = 4 * self.problem.model.precision * max(self.data_norm, size)
        return Valued(fit.objective, noise * (size + noise))

    def expand(self, fit: Fit, point: Point, request: Request) -> Point:
        model, z = request.way.expand(fit, request.free, request.previous.z, request.tolerance)
        return point._replace(expansion=model, z=z)
