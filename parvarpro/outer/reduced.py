"""The criterion as a function of y: its value and its local model at any point that a step rule cares to try."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.outer.criteria.evidence import Evidence
from parvarpro.outer.criteria.residual import Criterion, Residual
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.lam_rules.selection import Adaptation
from parvarpro.outer.local_model import Box
from parvarpro.outer.schedules import built_in as schedules
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.state import Point, State


def check_start(settings: SolverSettings, names: Sequence[str], lower: np.ndarray, upper: np.ndarray) -> Box:
    """The user's bounds, once y0 is known to fit them and the model."""
    y0 = settings.y0 or ()
    if len(y0) != len(names):
        raise InputError(f"y0 has {len(y0)} values, but the parameters are {', '.join(names)}. Give one for each.")
    box = settings.box(len(y0))
    for name, value, least, most in zip(names, y0, np.maximum(box[0], lower), np.minimum(box[1], upper), strict=True):
        if not least <= value <= most:
            raise InputError(f"y0 has {name} = {value:g}, outside its bounds. Start between {least:g} and {most:g}.")
    return box


class Search:
    """Steps have an entry for each parameter, and a last one for log λ where the criterion includes it."""

    state: State

    def __init__(self, evaluator: Evaluator, user_box: Box) -> None:
        self.evaluator, self.problem, self.settings = evaluator, evaluator.problem, evaluator.settings
        self.user_box, model = user_box, self.problem.model
        self.box = np.maximum(user_box[0], model.lower), np.minimum(user_box[1], model.upper)
        self.free = self.box[0] < self.box[1]
        self.adaptation = Adaptation(evaluator)
        self.criterion: Criterion = Residual(evaluator)
        if (name := self.settings.criterion) != "residual":
            self.criterion = Evidence(evaluator, self.adaptation.tikhonov, name, self.problem.lam == name)

    def point(self, fit: Fit) -> Point:
        solution, (value, resolution) = fit.solution, self.criterion.value(fit)
        if self.problem.prior is not None:
            penalty = self.problem.prior._expand(fit.y)[0]
            value, resolution = value + penalty, resolution + 1e-15 * abs(penalty)
        measured = (fit.tolerance, solution.ratio, fit.operator_norm, solution.status)
        return Point(fit.y, fit.system.lam, solution.x, solution.residual_norm**2 / 2, value, resolution, *measured)

    def expanded(self, fit: Fit, point: Point) -> Point:
        """The point with its local model. `fit` must be the latest."""
        if point.is_expanded:
            return point
        self.criterion.expand(fit, point, self.free, self.state.point.z, self._jacobian_tolerance(fit.tolerance))
        if self.problem.prior is not None:
            point.model = point.model.with_diagonal(*self.problem.prior._expand(fit.y)[1:])
        point.is_expanded = True
        return point

    def _jacobian_tolerance(self, tolerance: float) -> float:
        settings = self.settings
        if not isinstance(settings.jacobian_tolerance, str):
            return settings.jacobian_tolerance
        if not settings.warm_start and settings.preconditioner == "none":
            return schedules.TIGHT_JACOBIAN
        # A blur's Jacobian suffers little cancellation, so a loose solve hardly slows the outer loop.
        is_loose = self.state.schedule == "adaptive" and self.problem.blur is not None
        return max(min(1e-4, self.state.eps0 if is_loose else tolerance), schedules.TIGHT_JACOBIAN)

    def trial(self, step: np.ndarray, tolerance: float, box: Box | None = None) -> tuple[Fit, Point]:
        point = self.state.point
        lam = point.lam * math.exp(step[-1]) if self.criterion.includes_lam else point.lam
        y = np.clip(point.y + step[: len(point.y)], *(box or self.box))
        fit = self.evaluator.fit(y, lam, tolerance, point.x)
        return fit, self.point(fit)

    def refitted(self, tolerance: float) -> tuple[Fit, Point]:
        """The present iterate, solved again."""
        point = self.state.point
        fit = self.evaluator.fit(point.y, point.lam, tolerance, point.x)
        return fit, self.expanded(fit, self.point(fit))

    def sizes(self, point: Point) -> np.ndarray:
        return self.criterion.sizes(point.y)

    def room(self, point: Point, box: Box) -> Box:
        """How far each entry of a step may go, down and up."""
        lower, upper = box[0] - point.y, box[1] - point.y
        if not self.criterion.includes_lam:
            return lower, upper
        ends = np.log(self.adaptation.lam_range() / point.lam)
        return np.append(lower, min(ends[0], 0.0)), np.append(upper, max(ends[1], 0.0))

    def newton_step(self, point: Point) -> np.ndarray:
        return point.model.step(self.room(point, self.box))

    def remaining_decrease(self, point: Point) -> float:
        return point.model.decrease(self.newton_step(point))

    def cosine(self, point: Point) -> float:
        """That of the angle between the residual and the range of the Jacobian: a gradient norm free of scales."""
        image, scale = math.hypot(*(point.model.R @ self.newton_step(point))), self.criterion.variance(point)
        return min(image / math.sqrt(scale * self.problem.observations), 1.0) if scale else float(image > 0)

    def depends_on_lam(self) -> bool:
        """Whether y would move by over a tenth if the criterion were free to choose λ too."""
        if not isinstance(self.criterion, Evidence) or self.criterion.includes_lam:
            return False
        point, prior = self.state.point, self.problem.prior
        joint = Evidence(self.evaluator, self.adaptation.tikhonov, self.settings.criterion, includes_lam=True)
        try:
            model = joint.local_model(point, self.free)
        except ModelError:
            return False
        model = model if prior is None else model.with_diagonal(*prior._expand(point.y)[1:])
        step = model.step((np.append(self.box[0] - point.y, -np.inf), np.append(self.box[1] - point.y, np.inf)))
        return bool(np.any(np.abs(step[:-1]) > 0.1 * self.sizes(point)))

    def unmoved_maxima(self) -> list[int]:
        """Parameters that never left a start at which the criterion falls on both sides, as by a symmetry."""
        if self.problem.blur is not None or not self.adaptation.is_static:
            return []
        point, found = self.state.point, []
        variance, norms = self.criterion.variance(point), point.model.column_norms
        for j in np.flatnonzero(self.free & (norms[: len(point.y)] > 0)):
            # A third of a standard error, over which a minimum rises by a twentieth of the variance.
            step = math.sqrt(variance) / norms[j] / 3 * (np.arange(len(norms)) == j)
            if abs(point.y[j] - self.state.rows[0][j]) < 1e-3 * step[j]:
                with suppress(ModelError):
                    values = [self.trial(sign * step, point.tolerance)[1].value for sign in (1, -1)]
                    if max(values) < point.value - 1e-3 * variance - 1e3 * point.resolution:
                        found.append(int(j))
        return found

    def kappa(self) -> float:
        """κ₂(M), estimated once."""
        if math.isnan(self.state.kappa):
            self.evaluator.load(self.state.point.y, self.state.point.lam)
            self.state.kappa = self.evaluator.condition()
        return self.state.kappa
