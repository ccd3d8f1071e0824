"""A rule for λ as the criterion for y: the marginal likelihood, or generalized cross-validation.

Neither is a sum of squares, so Newton's model comes from central differences of the value f, with steps h_i:

    h_i g_i = (f₊ᵢ − f₋ᵢ) / 2,    h_i² H_ii = f₊ᵢ − 2f + f₋ᵢ,    h_i h_j H_ij = f₊ᵢ₊ⱼ − f₊ᵢ − f₊ⱼ + f.

H is made positive by taking the absolute values of its eigenvalues: Nocedal and Wright (2006), "Numerical
Optimization", section 3.4. Where λ follows the same rule, log λ is one more parameter: the two are so strongly coupled
that taking turns would crawl.
"""

import itertools
import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.outer.criteria.base import Criterion, with_penalty
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.linearizations.base import Expansion
from parvarpro.outer.local_model import Box, FactoredModel
from parvarpro.outer.state import Point
from parvarpro.outer.tikhonov import Tikhonov
from parvarpro.problem.differencing import natural_sizes
from parvarpro.problem.lam_rules.base import PointwiseRule

# The step of the differences, relative to a parameter's size. Its square, the error, is near the finest xtol.
_RELATIVE_STEP = 2e-3
# A stencil keeps this many of its steps from the end of the domain, so that rounding cannot take it outside.
_CLEARANCE = 1.01
# The criteria are about as sensitive to this change of log λ as to doubling a width.
_LOG_LAM_SIZE = 4.0
# Changes of the value are rounding up to this, and this much more for each datum.
_RESOLUTION, _RESOLUTION_A_DATUM = 1e-7, 1e-12
# The least curvature over a parameter's size: a standard error of a thousand sizes.
_LEAST_CURVATURE = 1e-6
# Curvatures below this share of the largest are rounding.
_NUMERICAL_ZERO = 1e-15
# A y that moves by this share of its size with the criterion's own λ depends on λ.
_NOTABLE_SHIFT = 0.1


class Evidence(Criterion):
    """Its values come from solves of its own where the schedule's are too loose, so ε decides only how good x is."""

    rule: ClassVar[PointwiseRule]
    loosest_tolerance = 1e-9
    finest_xtol = 1e-5

    def __init__(self, evaluator: Evaluator, tikhonov: Tikhonov | None) -> None:
        assert tikhonov is not None
        super().__init__(evaluator, tikhonov)
        self._tikhonov, self.shares_solve = tikhonov, not evaluator.has_unbounded_evidence
        self.is_closed_form = tikhonov.is_diagonal()
        self.includes_lam = self.problem.lam == self.rule.name
        self._sizes = b"", np.empty(0)

    def value(self, fit: Fit) -> tuple[float, float]:
        if (fit.tolerance > self.loosest_tolerance or not self.shares_solve) and not self._tikhonov.is_diagonal(fit.y):
            solve = self.evaluator.solve_loaded if self.shares_solve else self.evaluator.unbounded_fit
            fit = solve(fit.y, fit.system, fit.data, min(self.loosest_tolerance, fit.tolerance), fit.solution.x)
        value = self.rule.value(self._tikhonov.of(fit, self.rule.needs))
        return value, _RESOLUTION + _RESOLUTION_A_DATUM * self.problem.observations

    def expand(self, point: Point, free: np.ndarray, linearize: Callable[[], Expansion]) -> Expansion:
        return Expansion(self._local_model(point, free, self.includes_lam))

    def _local_model(self, point: Point, free: np.ndarray, with_lam: bool) -> FactoredModel:
        model, y, count = self.problem.model, point.y, len(point.y)
        sizes = np.append(self._sizes_of_y(y), [_LOG_LAM_SIZE] * with_lam)
        steps, tolerance = _RELATIVE_STEP * sizes, min(point.tolerance, self.loosest_tolerance)
        moving = np.flatnonzero(np.append(free, [True] * with_lam))
        # At a bound the stencil moves inside, and its gradient is carried back along the Hessian.
        inside = np.clip(y, model.lower + _CLEARANCE * steps[:count], model.upper - _CLEARANCE * steps[:count])
        centre = np.append(np.where(free, inside, y) - y, [0.0] * with_lam)

        def value_at(*shifts: tuple[int, int]) -> float:
            offset = centre.copy()
            for index, sign in shifts:
                offset[moving[index]] += sign * steps[moving[index]]
            lam = point.lam * math.exp(offset[-1]) if with_lam else point.lam
            return self.rule.value(self._tikhonov.at(y + offset[:count], lam, self.rule.needs, tolerance, point.x))

        middle = value_at() if centre.any() else point.value - self.problem.penalty(y)
        up, down = (np.array([value_at((i, sign)) for i in range(len(moving))]) - middle for sign in (1, -1))
        hessian = np.diag(up + down)
        for i, j in itertools.combinations(range(len(moving)), 2):
            hessian[i, j] = hessian[j, i] = value_at((i, 1), (j, 1)) - middle - up[i] - up[j]
        gradient = (up - down) / 2 - hessian @ (centre / steps)[moving]
        curvatures, axes = np.linalg.eigh(hessian)
        # Where the criterion curves downwards, the trust region has to set the length of the step.
        roots = np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE * _RELATIVE_STEP**2))
        factor = np.zeros((len(moving), len(sizes)))
        factor[:, moving] = roots[:, None] * axes.T / steps[moving]
        group = self.problem.group
        R, c = group.broadcast((factor, axes.T @ gradient / roots))
        return FactoredModel(group, R, c, np.zeros(len(sizes), bool))

    def _sizes_of_y(self, y: np.ndarray) -> np.ndarray:
        if self._sizes[0] != y.tobytes():
            model, sizes = self.problem.model, super().sizes(y)
            if not model.has_size.all():
                # |y| says nothing of a position or a phase, whose origin is arbitrary.
                natural = natural_sizes(model, y, self.problem.group.max_norm(self.problem.data))
                largest = np.maximum(np.maximum(sizes, np.abs(self.evaluator.settings.y0 or 0.0)), 1.0)
                sizes = np.where(model.has_size, sizes, np.minimum(natural, largest))
            self._sizes = y.tobytes(), np.where(sizes > 0, sizes, 1.0)
        return self._sizes[1]

    def sizes(self, y: np.ndarray) -> np.ndarray:
        return np.append(self._sizes_of_y(y), [_LOG_LAM_SIZE] * self.includes_lam)

    def trust_region(self, point: Point, scales: np.ndarray) -> tuple[np.ndarray, float]:
        return 1 / self.sizes(point.y), 0.5

    def variance(self, point: Point) -> float:
        return 1.0

    def flat_parameters(self, point: Point) -> list[str]:
        assert isinstance(point.model, FactoredModel)
        model, relative = self.problem.model, point.model.R * self.sizes(point.y)
        variances = np.diag(np.linalg.pinv(relative.T @ relative, rcond=_NUMERICAL_ZERO, hermitian=True))
        # A periodic parameter cannot run away, and is harmless where it is free, as the angle of a round shape is.
        vague = self.problem.group.broadcast((variances[: len(point.y)] > 1.0) & ~model.is_periodic)
        return list(itertools.compress(model.parameter_names, vague))

    def depends_on_lam(self, point: Point, box: Box) -> bool:
        if self.includes_lam:
            return False
        try:
            model = self._local_model(point, box[0] < box[1], with_lam=True)
        except ModelError:
            return False
        step = with_penalty(model, self.problem, point.y).step(
            (np.append(box[0] - point.y, -np.inf), np.append(box[1] - point.y, np.inf))
        )
        return bool(np.any(np.abs(step[:-1]) > _NOTABLE_SHIFT * self.sizes(point.y)))


def evidence_of(judge: PointwiseRule) -> type[Evidence]:
    """The criterion that minimizes this rule's score."""

    class RuleEvidence(Evidence):
        rule = judge

    return RuleEvidence
