"""A rule's score as the criterion, with Newton's model from differences of its value f, with steps h_i:

    h_i g_i = (f₊ᵢ − f₋ᵢ) / 2,    h_i² H_ii = f₊ᵢ − 2f + f₋ᵢ,    h_i h_j H_ij = f₊ᵢ₊ⱼ − f₊ᵢ − f₊ⱼ + f.

That serves GCV, and the marginal likelihood of a few parameters where a transform or a small factor makes f cheap.
"""

import itertools
import math

import numpy as np

from parvarpro.outer.criteria.base import Request, Valued
from parvarpro.outer.criteria.evidence import Evidence, positive_model
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.local_model import FactoredModel
from parvarpro.outer.state import Point
from parvarpro.outer.tikhonov import Tikhonov
from parvarpro.problem.lam_rules.base import PointwiseRule

# The step of the differences, relative to a parameter's size. Its square, the error, is near the finest xtol.
_RELATIVE_STEP = 2e-3
# In a narrow valley it is at most so many standard errors at the iterate before, but no less than this share of itself.
_ERRORS_A_STEP, _LEAST_SHARE = 0.5, 1e-2
# A stencil keeps this many of its steps from the end of the domain, so that rounding cannot take it outside.
_CLEARANCE = 1.01


class Differenced(Evidence):
    """Its values come from solves of its own where the schedule's are too loose, so ε decides only how good x is."""

    loosest_tolerance = 1e-9

    def __init__(self, evaluator: Evaluator, tikhonov: Tikhonov | None) -> None:
        super().__init__(evaluator, tikhonov)
        self.shares_solve, self.is_closed_form = not evaluator.has_unbounded_evidence, self._tikhonov.is_diagonal()

    def value(self, fit: Fit, origin: Point | None) -> Valued:
        if (fit.tolerance > self.loosest_tolerance or not self.shares_solve) and not self._tikhonov.is_diagonal(fit.y):
            solve = self.evaluator.solve_loaded if self.shares_solve else self.evaluator.unbounded_fit
            fit = solve(fit.y, fit.system, fit.data, min(self.loosest_tolerance, fit.tolerance), fit.solution.x)
        return Valued(self.rule.value(self._tikhonov.of(fit, self.rule.needs)), self.resolution)

    def expand(self, fit: Fit, point: Point, request: Request) -> Point:
        return point._replace(expansion=self._local_model(point, request.free, self.includes_lam, request.previous))

    def _with_lam(self, point: Point, free: np.ndarray) -> FactoredModel:
        return self._local_model(point, free, True, point)

    def _local_model(self, point: Point, free: np.ndarray, with_lam: bool, previous: Point) -> FactoredModel:
        model, y, count = self.problem.model, point.y, len(point.y)
        sizes, is_moving = self.sizes_with_lam(y)[: count + with_lam], np.append(free, [True] * with_lam) > 0
        lengths, moving = _RELATIVE_STEP * sizes, np.flatnonzero(is_moving)
        if previous.expansion is not None:
            errors = lengths[:count] * previous.model.column_norms[:count]
            lengths[:count] /= np.clip(errors / _ERRORS_A_STEP, 1.0, 1 / _LEAST_SHARE)
        steps, tolerance = np.diag(lengths), min(point.tolerance, self.loosest_tolerance)
        # At a bound the stencil moves inside, and its gradient is carried back along the Hessian.
        inside = np.clip(y, model.lower + _CLEARANCE * lengths[:count], model.upper - _CLEARANCE * lengths[:count])
        centre = np.append(np.where(free, inside, y) - y, [0.0] * with_lam)

        def value_at(offset: np.ndarray) -> float:
            lam = point.lam * math.exp(offset[-1]) if with_lam else point.lam
            return self.rule.value(self._tikhonov.at(y + offset[:count], lam, self.rule.needs, tolerance, point.x))

        middle = value_at(centre) if centre.any() else point.value - self.problem.penalty(y)
        up, down = np.zeros((2, len(sizes)))
        for changes, sign in ((up, 1), (down, -1)):
            changes[moving] = [value_at(centre + sign * steps[i]) - middle for i in moving]
        hessian = np.diag(up + down)
        for i, j in itertools.combinations(moving, 2):
            hessian[i, j] = hessian[j, i] = value_at(centre + steps[i] + steps[j]) - middle - up[i] - up[j]
        hessian /= np.outer(lengths, lengths)
        gradient = (up - down) / 2 / lengths - hessian @ centre
        return positive_model(self.problem.group, gradient, hessian, sizes, is_moving)


def differenced(judge: PointwiseRule) -> type[Differenced]:
    """The criterion that minimizes this rule's score."""

    class OfRule(Differenced):
        rule = judge

    return OfRule
