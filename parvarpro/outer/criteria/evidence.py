"""The marginal likelihood and generalized cross-validation as criteria for y.

Neither is a sum of squares, so the local model comes from central differences of the value. Where λ follows the same
rule, log λ is one more parameter: the two are so strongly coupled that taking turns would crawl.
"""

import itertools
import math

import numpy as np

from parvarpro.operators.differencing import natural_sizes
from parvarpro.outer.criteria.residual import Criterion
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.local_model import LocalModel
from parvarpro.outer.state import Point
from parvarpro.outer.tikhonov import Tikhonov

_RELATIVE_STEP = 2e-3
# The criteria are about as sensitive to this change of log λ as to doubling a width.
_LOG_LAM_SIZE = 4.0


class Evidence(Criterion):
    loosest = 1e-9
    finest_xtol = 1e-5

    def __init__(self, evaluator: Evaluator, tikhonov: Tikhonov, name: str, includes_lam: bool) -> None:
        super().__init__(evaluator)
        self._name, self._tikhonov = name, tikhonov
        self.is_exact = tikhonov.is_diagonal and evaluator.problem.tv_smoothing is None
        self.includes_lam = includes_lam
        self._sizes = b"", np.empty(0)

    def value(self, fit: Fit) -> tuple[float, float]:
        return self._tikhonov.of(fit, self._name).value, 1e-7 + 1e-12 * self.evaluator.problem.observations

    def expand(self, fit: Fit, point: Point, free: np.ndarray, starts: list[np.ndarray], tolerance: float) -> None:
        point.model = self.local_model(point, free)

    def local_model(self, point: Point, free: np.ndarray) -> LocalModel:
        model, y, count = self.evaluator.problem.model, point.y, len(point.y)
        sizes = self.sizes(y)
        steps = _RELATIVE_STEP * sizes
        moving = np.flatnonzero(np.append(free, [True] * self.includes_lam))
        # At a bound the stencil moves inside, and its gradient is carried back along the Hessian.
        inside = np.clip(y, model.lower + 1.01 * steps[:count], model.upper - 1.01 * steps[:count])
        centre = np.append(np.where(free, inside, y) - y, [0.0] * self.includes_lam)

        def value_at(*shifts: tuple[int, int]) -> float:
            offset = centre.copy()
            for index, sign in shifts:
                offset[moving[index]] += sign * steps[moving[index]]
            lam = point.lam * math.exp(offset[-1]) if self.includes_lam else point.lam
            return self._tikhonov.at(y + offset[:count], lam, self._name, point.tolerance, point.x).value

        prior = self.evaluator.problem.prior
        middle = value_at() if centre.any() else point.value - (prior._expand(y)[0] if prior else 0.0)
        up, down = (np.array([value_at((i, sign)) for i in range(len(moving))]) - middle for sign in (1, -1))
        hessian = np.diag(up + down)
        for i, j in itertools.combinations(range(len(moving)), 2):
            hessian[i, j] = hessian[j, i] = value_at((i, 1), (j, 1)) - middle - up[i] - up[j]
        gradient = (up - down) / 2 - hessian @ (centre / steps)[moving]
        curvatures, axes = np.linalg.eigh(hessian)
        # Where the criterion curves downwards, the trust region has to set the length of the step.
        roots = np.sqrt(np.maximum(np.abs(curvatures), 1e-6 * _RELATIVE_STEP**2))
        factor = np.zeros((len(moving), len(sizes)))
        factor[:, moving] = roots[:, None] * axes.T / steps[moving]
        return LocalModel(factor, axes.T @ gradient / roots, np.zeros(len(sizes), bool))

    def sizes(self, y: np.ndarray) -> np.ndarray:
        if self._sizes[0] != y.tobytes():
            problem, sizes = self.evaluator.problem, super().sizes(y)
            if problem.blur is None:
                # |y| says nothing of a position or a phase, whose origin is arbitrary.
                data_size = problem.group.max_norm(problem.data)
                ceiling = np.maximum(np.maximum(sizes, np.abs(self.evaluator.settings.y0 or 0.0)), 1.0)
                sizes = np.minimum(natural_sizes(problem.model, y, data_size), ceiling)
            self._sizes = y.tobytes(), np.where(sizes > 0, sizes, 1.0)
        return np.append(self._sizes[1], [_LOG_LAM_SIZE] * self.includes_lam)

    def trust_region(self, point: Point, scales: np.ndarray) -> tuple[np.ndarray, float]:
        return 1 / self.sizes(point.y), 0.5

    def variance(self, point: Point) -> float:
        return 1.0

    def flatness(self, point: Point) -> str | None:
        names = np.array(self.evaluator.problem.model.parameter_names, dtype=str)
        relative = point.model.R * self.sizes(point.y)
        variances = np.diag(np.linalg.pinv(relative.T @ relative, rcond=1e-15, hermitian=True))
        # The angle of a round blur is free, and harmless.
        vague = (variances[: len(names)] > 1.0) & (names != "angle")
        return f"the criterion is flat in {', '.join(names[vague])}" if vague.any() else None
