"""The quadratic model of the criterion around an iterate, and the steps that it proposes.

Within a trust region ‖Ds‖ ≤ Δ the best step solves (RᵀR + μD²)s = −Rᵀc, for the damping μ ≥ 0 that brings it to the
edge: Moré (1978), "The Levenberg-Marquardt algorithm: implementation and theory".
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parvarpro.parallel.group import Group

Box = tuple[np.ndarray, np.ndarray]

# A step may overshoot the radius by these factors, without bounds and with them: the radius is itself a guess.
_OVERSHOOT, _BOUNDED_OVERSHOOT = 1.05, 1.2
# With columns of at most unit length, this is the least damping that has any effect.
_LEAST_DAMPING = 1e-12
# Singular values below this share of the largest are rounding.
_NUMERICAL_ZERO = 1e-13
# The bounded problem is solved to rounding, since its step decides convergence.
_BOUNDED_TOLERANCE = 1e-15


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The criterion changes by about ½‖Rs + c‖² − ½‖c‖² with a step s.

    Keeping the factor R, rather than RᵀR, spares the condition number of the Jacobian from being squared. Whatever a
    decision rests on is the first rank's, since other processors may round differently; so the methods are collective.
    """

    group: Group
    R: np.ndarray
    c: np.ndarray
    #: Parameters on which the criterion does not depend here. Their columns of R are zero.
    idle: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        return self.R.T @ self.c

    @cached_property
    def column_norms(self) -> np.ndarray:
        return np.hypot.reduce(self.R, axis=0, initial=0.0)

    def image_norm(self, step: np.ndarray) -> float:
        """‖Rs‖: by how much the step changes the residual."""
        return self.group.broadcast(math.hypot(*(self.R @ step)))

    def decrease(self, step: np.ndarray) -> float:
        image = self.R @ step
        return self.group.broadcast(float(-image @ (self.c + image / 2)))

    def with_diagonal(self, gradient: np.ndarray, curvature: np.ndarray) -> "LocalModel":
        """The model with a further term, whose Hessian is diagonal."""
        root = np.sqrt(curvature)
        rows = np.eye(len(root), self.R.shape[1]) * root[:, None]
        extra = np.divide(gradient, root, out=np.zeros_like(root), where=root > 0)
        idle = self.idle & ~rows.any(axis=0)
        return replace(self, R=np.vstack([self.R, rows]), c=np.concatenate([self.c, extra]), idle=idle)

    def step(self, room: Box, radius: float = math.inf, scales: np.ndarray | None = None) -> np.ndarray:
        """The best step within `room` with ‖scales · s‖ ≤ radius, or nearly so."""
        scales = self.column_norms if scales is None else scales
        step, free = np.zeros(len(scales)), (scales > 0) & (room[0] < room[1])
        if not free.any():
            return step
        matrix, lower, upper = self.R[:, free] / scales[free], *(side[free] * scales[free] for side in room)
        scaled, damping = _damped(matrix, self.c, radius)
        if np.any((scaled < lower) | (scaled > upper)):
            scaled = _bounded(matrix, self.c, damping, (lower, upper))
            while np.linalg.norm(scaled) > _BOUNDED_OVERSHOOT * radius:
                damping = max(4 * damping, _LEAST_DAMPING)
                scaled = _bounded(matrix, self.c, damping, (lower, upper))
        step[free] = scaled / scales[free]
        return self.group.broadcast(np.clip(step, *room))


def _damped(matrix: np.ndarray, c: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """The step of at most that length, and its damping."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > _NUMERICAL_ZERO * values[0]
    values, slopes, right = values[kept], -(values * (left.T @ c))[kept], right[kept]
    damping = 0.0
    while True:
        parts = slopes / (values**2 + damping)
        length = math.hypot(*parts)
        if length <= _OVERSHOOT * radius:
            return parts @ right, damping
        # Newton's method on 1/length, which approaches the radius from outside.
        damping += (length / radius - 1) / np.sum((parts / length) ** 2 / (values**2 + damping))


def _bounded(matrix: np.ndarray, c: np.ndarray, damping: float, box: Box) -> np.ndarray:
    """The damped step within a box."""
    count = matrix.shape[1]
    if count == 1:
        return np.clip(-(matrix.T @ c) / (np.sum(matrix**2) + damping), *box)
    from scipy.optimize import lsq_linear

    size = math.hypot(*c)
    stacked, target = np.vstack([matrix, math.sqrt(damping) * np.eye(count)]), np.concatenate([-c, np.zeros(count)])
    ends = box[0] / size, box[1] / size
    return size * lsq_linear(stacked, target / size, ends, method="bvls", tol=_BOUNDED_TOLERANCE).x
