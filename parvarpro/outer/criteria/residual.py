"""What y minimizes. The paper's criterion is the objective itself; `evidence` has the others."""

import math
from abc import ABC, abstractmethod

import numpy as np

from parvarpro.operators.stack import ROUNDING
from parvarpro.outer.evaluator import Evaluator, Fit, triangle
from parvarpro.outer.local_model import LocalModel
from parvarpro.outer.state import Point


class Criterion(ABC):
    #: Whether log λ is minimized together with y, as a last parameter.
    includes_lam = False
    #: Whether its value owes nothing to the inner solve.
    is_exact = False
    #: The loosest inner tolerance, and the finest `xtol`, that make sense with it.
    loosest = math.inf
    finest_xtol = 0.0
    #: The length against which a change of the residual counts as small.
    data_norm = math.inf

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator

    @abstractmethod
    def value(self, fit: Fit) -> tuple[float, float]:
        """The value, and the least change in it that is not rounding."""

    @abstractmethod
    def expand(self, fit: Fit, point: Point, free: np.ndarray, starts: list[np.ndarray], tolerance: float) -> None:
        """Sets the point's local model. `tolerance` is that of the Jacobian's solves, and `starts` their starts."""

    @abstractmethod
    def trust_region(self, point: Point, scales: np.ndarray) -> tuple[np.ndarray, float]:
        """The scales of the parameters, given those so far, and the largest radius."""

    @abstractmethod
    def variance(self, point: Point) -> float:
        """Twice the change in the value that one standard error of y makes."""

    def sizes(self, y: np.ndarray) -> np.ndarray:
        """The size against which each entry of a step counts as small."""
        return self.evaluator.problem.model.typical_sizes(y)

    def flatness(self, point: Point) -> str | None:
        """Why the minimum is too shallow to mean anything, if so."""
        return None


class Residual(Criterion):
    """½‖g‖² with g = Mx − d, and Gauss-Newton's model of it.

    The gradient is Jᵀg with the whole Jacobian: its errors from an inexact x and an inexact z are then both of second
    order, where those of (A_j x)ᵀ(Ax − b) are of first order.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        self.data_norm = evaluator.problem.group.norm(evaluator.problem.data)

    def trust_region(self, point: Point, scales: np.ndarray) -> tuple[np.ndarray, float]:
        norms = point.model.column_norms
        return np.maximum(scales, norms) if len(scales) else norms, math.inf

    def variance(self, point: Point) -> float:
        return 2 * point.objective / max(self.evaluator.problem.observations, 1)

    def value(self, fit: Fit) -> tuple[float, float]:
        size = fit.solution.residual_norm
        noise = 4 * ROUNDING * max(self.data_norm, size)
        return 0.5 * size**2, noise * (size + noise)

    def expand(self, fit: Fit, point: Point, free: np.ndarray, starts: list[np.ndarray], tolerance: float) -> None:
        evaluator, count = self.evaluator, len(fit.y)
        columns, sizes = [], []
        point.z = [np.empty(0)] * count
        derivatives = evaluator.problem.model.derivatives(fit.y) if free.any() else []
        for j in np.flatnonzero(free):
            start = starts[j] if starts and len(starts[j]) == len(point.x) else None
            projection, size = evaluator.column(fit, derivatives[j], evaluator.settings.jacobian, start, tolerance)
            point.z[j] = projection.z
            columns.append(projection.column)
            sizes.append(size)
        factor = triangle(evaluator.problem.group, [*columns, fit.solution.residual])
        point.model = LocalModel(np.zeros((count, count)), np.zeros(count), np.zeros(count, bool))
        point.model.R[: len(columns), free], point.model.c[: len(columns)] = factor[:-1, :-1], -factor[:-1, -1]
        # A column is noise if the projection has cancelled it, or if doubling the parameter would not show in the data.
        norms, reach = point.model.column_norms[free], np.maximum(np.abs(fit.y[free]), 1.0)
        invisible = norms * reach <= 1e-17 * self.data_norm
        point.model.idle[free] = (norms <= 1e-10 * np.array(sizes)) | (invisible & (fit.y[free] != 0))
        point.model.R[:, point.model.idle] = 0.0
