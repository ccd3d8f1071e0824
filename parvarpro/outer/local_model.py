"""The quadratic model of the criterion around an iterate, and the steps that it proposes."""

import math
from dataclasses import dataclass

import numpy as np

Box = tuple[np.ndarray, np.ndarray]


@dataclass
class LocalModel:
    """The criterion changes by about ½‖Rs + c‖² − ½‖c‖² with a step s.

    Keeping the factor R, rather than RᵀR, spares the condition number of the Jacobian from being squared.
    """

    R: np.ndarray
    c: np.ndarray
    #: Parameters on which the criterion does not depend here. Their columns of R are zero.
    idle: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        return self.R.T @ self.c

    @property
    def column_norms(self) -> np.ndarray:
        return np.hypot.reduce(self.R, axis=0, initial=0.0)

    def decrease(self, step: np.ndarray) -> float:
        image = self.R @ step
        return float(-image @ (self.c + image / 2))

    def with_diagonal(self, gradient: np.ndarray, curvature: np.ndarray) -> "LocalModel":
        root = np.sqrt(curvature)
        rows = np.eye(len(root), self.R.shape[1]) * root[:, None]
        extra = np.divide(gradient, root, out=np.zeros_like(root), where=root > 0)
        return LocalModel(np.vstack([self.R, rows]), np.concatenate([self.c, extra]), self.idle & ~rows.any(axis=0))

    def step(self, room: Box, radius: float = math.inf, scales: np.ndarray | None = None) -> np.ndarray:
        """The best step within `room` with ‖scales · s‖ ≤ radius, or nearly so: Levenberg and Marquardt's."""
        scales = self.column_norms if scales is None else scales
        step, free = np.zeros(len(scales)), (scales > 0) & (room[0] < room[1])
        if not free.any():
            return step
        matrix, lower, upper = self.R[:, free] / scales[free], *(side[free] * scales[free] for side in room)
        scaled, damping = _damped(matrix, self.c, radius)
        if np.any((scaled < lower) | (scaled > upper)):
            scaled = _bounded(matrix, self.c, damping, (lower, upper))
            while np.linalg.norm(scaled) > 1.2 * radius:
                damping = max(4 * damping, 1e-12)
                scaled = _bounded(matrix, self.c, damping, (lower, upper))
        step[free] = scaled / scales[free]
        return np.clip(step, *room)


def _damped(matrix: np.ndarray, c: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > 1e-13 * values[0]
    values, slopes, right = values[kept], -(values * (left.T @ c))[kept], right[kept]
    damping = 0.0
    while True:
        parts = slopes / (values**2 + damping)
        length = math.hypot(*parts)
        if length <= 1.05 * radius:
            return parts @ right, damping
        # Newton's method on 1/length, which approaches the radius from outside (Moré, 1978).
        damping += (length / radius - 1) / np.sum((parts / length) ** 2 / (values**2 + damping))


def _bounded(matrix: np.ndarray, c: np.ndarray, damping: float, box: Box) -> np.ndarray:
    count = matrix.shape[1]
    if count == 1:
        return np.clip(-(matrix.T @ c) / (np.sum(matrix**2) + damping), *box)
    from scipy.optimize import lsq_linear

    size = math.hypot(*c)
    stacked, target = np.vstack([matrix, math.sqrt(damping) * np.eye(count)]), np.concatenate([-c, np.zeros(count)])
    return size * lsq_linear(stacked, target / size, (box[0] / size, box[1] / size), method="bvls", tol=1e-15).x
