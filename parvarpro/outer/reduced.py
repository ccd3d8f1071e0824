"""The reduced problem: the criterion and the prior as a function of y alone, at any point that a part cares to try.

It holds nothing of the iteration. Steps have an entry for each parameter, and a last one for log λ where the criterion
includes it.
"""

import math

import numpy as np

from parvarpro.outer.criteria.base import Criterion, Request, with_penalty
from parvarpro.outer.evaluator import Fit
from parvarpro.outer.lam_search import LamSearch
from parvarpro.outer.linearizations.base import Linearization
from parvarpro.outer.local_model import Box, clipped
from parvarpro.outer.methods import OUTER_METHODS, Method
from parvarpro.outer.schedules.base import Schedule
from parvarpro.outer.state import Control, Point

# The relative residual at which the Jacobian's solves no longer show in the iterates, and the loosest that is of use.
_TIGHT_JACOBIAN, _LOOSE_JACOBIAN = 1e-10, 1e-4
# One that gives a step to a few percent, which does for a solve that ends at a negligible step.
_ROUGH_JACOBIAN = 1e-2
# The relative rounding of the prior's value.
_PRIOR_ROUNDING = 1e-15
# A solve may end this share short of a bound, since the rest of the way is below xtol.
_AT_BOUND = 1e-10


class ReducedProblem:
    """`user_box` holds the user's bounds on y, and `box` also the model's domain.

    `lam_search` is None where neither a rule nor the criterion needs the data's statistics. `is_static` says that the
    function of y is the same at every step.
    """

    def __init__(
        self,
        criterion: Criterion,
        schedule: Schedule,
        linearization: Linearization,
        lam_search: LamSearch | None,
        user_box: Box,
        is_static: bool,
    ) -> None:
        self.criterion, self.schedule, self.linearization = criterion, schedule, linearization
        self.lam_search, self.user_box, self.is_static = lam_search, user_box, is_static
        self.evaluator, self.problem = criterion.evaluator, criterion.problem
        self.settings, model = self.evaluator.settings, self.problem.model
        self.method = OUTER_METHODS[self.settings.method]
        self.box = np.maximum(user_box[0], model.lower), np.minimum(user_box[1], model.upper)
        self.free = self.box[0] < self.box[1]
        self._is_open = not np.count_nonzero(np.isfinite(self.box))
        #: Whether λ follows a rule of its own between the steps.
        self.lam_follows = isinstance(self.problem.lam, str) and not criterion.includes_lam

    def point(self, fit: Fit, origin: Point | None = None) -> Point:
        """`fit` must be the latest. `origin` is the point from which a step has led to it."""
        solution, (value, resolution, score, probes) = fit.solution, self.criterion.value(fit, origin)
        penalty = self.problem.penalty(fit.y)
        value, resolution = self.problem.group.broadcast((value + penalty, resolution + _PRIOR_ROUNDING * abs(penalty)))
        measured = (fit.tolerance, solution.ratio, fit.operator_norm, solution.status)
        stand_in = solution.stand_in
        x = solution.x if stand_in is None else stand_in
        found = fit.y, fit.system.lam, x, fit.objective, value, resolution
        return Point(*found, *measured, has_x=stand_in is None, score=score, probes=probes)

    def expanded(self, fit: Fit, point: Point, previous: Point, control: Control) -> Point:
        """The point with its local model, whose solves start from those of `previous`. `fit` must be the latest."""
        if point.expansion is not None:
            return point
        way = self.linearization if control.max_tolerance == math.inf else self.linearization.thorough(self.free)
        tolerance = self._jacobian_tolerance(way, fit.tolerance, control)
        if point.held or control.held:
            point = point._replace(held=control.held)
        return self._expanded(fit, point, Request(self.moving(point), previous, way, tolerance))

    def moving(self, point: Point) -> np.ndarray:
        """The parameters that are free, and not held at a limit."""
        return self.free & ~np.isin(np.arange(len(self.free)), point.held) if point.held else self.free

    def restored(self, point: Point, tolerance: float) -> Point:
        """A checkpoint's point, whose local model was too large to store, with that model."""
        fit = self.evaluator.restored(point.y, point.lam, point.x, point.tolerance)
        return self._expanded(fit, point, Request(self.free, point._replace(z=()), self.linearization, tolerance))

    def _expanded(self, fit: Fit, point: Point, request: Request) -> Point:
        bare: Point | None = self.criterion.expand(fit, point, request)
        while bare is not None:
            is_plain = (model := with_penalty(bare.model, self.problem, point.y)) is bare.model
            point = bare if is_plain else bare._replace(expansion=model)
            # The step may take a solve. Find it now, while its system is loaded, so that it counts for this iterate.
            self.newton_step(point)
            bare = (point.probes and self.criterion.sharpened(fit, point, self.remaining_decrease(point))) or None
        return point

    def is_thorough(self, control: Control) -> bool:
        """Whether the local models are as good as the inner solves allow."""
        return self.linearization.is_thorough(control.max_tolerance < math.inf)

    def _jacobian_tolerance(self, way: Linearization, tolerance: float, control: Control) -> float:
        settings = self.settings
        if not isinstance(settings.jacobian_tolerance, str):
            return settings.jacobian_tolerance
        if not settings.warm_start and settings.preconditioner == "none":
            return _TIGHT_JACOBIAN
        if self.schedule.is_adaptive and (sufficient := way.sufficient_tolerance):
            return sufficient if control.max_tolerance == math.inf else _LOOSE_JACOBIAN
        if self.problem.negligible_step:
            return _ROUGH_JACOBIAN
        if self.schedule.is_adaptive and self.problem.model.guarantees.mild_cancellation:
            tolerance = control.eps0
        return max(min(_LOOSE_JACOBIAN, tolerance), _TIGHT_JACOBIAN)

    def trial(
        self, point: Point, step: np.ndarray, tolerance: float, box: Box | None = None, start: np.ndarray | None = None
    ) -> tuple[Fit, Point]:
        """Where the method's step leads. `start` is a guess at its x, if there is a better one than the model's."""
        return self._at(point, step, tolerance, box, start, self.method)

    def value_after(self, point: Point, step: np.ndarray, tolerance: float) -> float:
        """The criterion at the end of the step, with x solved for there whatever the method."""
        return self._at(point, step, tolerance, None, None, Method())[1].value

    def _at(
        self, point: Point, step: np.ndarray, tolerance: float, box: Box | None, start: np.ndarray | None, by: Method
    ) -> tuple[Fit, Point]:
        lam = point.lam * math.exp(step[-1]) if self.criterion.includes_lam else point.lam
        y = point.y + step[: len(point.y)]
        if box or not self._is_open:
            y = clipped(y, box or self.box)
        start = point.model.start(step) if start is None else start
        fit = by.fit(self.evaluator, y, lam, tolerance, point.x if start is None else start)
        return fit, self.point(fit, point)

    def refitted(self, point: Point, control: Control, tolerance: float) -> tuple[Fit, Point]:
        """The same y, solved again and expanded."""
        fit = self.evaluator.fit(point.y, point.lam, tolerance, point.x)
        return fit, self.expanded(fit, self.point(fit, point), point, control)

    def with_kappa(self, point: Point, control: Control) -> Control:
        """The control with κ₂(M), which is estimated at this point if it is not known yet."""
        if not math.isnan(control.kappa):
            return control
        self.evaluator.load(point.y, point.lam)
        return control._replace(kappa=self.evaluator.inner.condition(), kappa_lam=point.lam)

    def inward(self, y: np.ndarray) -> np.ndarray:
        """1 for a free parameter at its lower bound, −1 at its upper one, and else 0."""
        if self._is_open:
            return np.zeros(len(y))
        lower, upper = ((np.abs(y - side) <= _AT_BOUND * np.abs(side)) & np.isfinite(side) for side in self.box)
        return self.free * (lower.astype(float) - upper)

    def noise_variance(self, point: Point) -> float:
        """The criterion's variance, without what outliers add to it under a robust likelihood."""
        variance, scale = self.criterion.variance(point), self.evaluator.scale
        return variance if math.isnan(scale) else min(variance, scale**2)

    def relative_noise(self, point: Point) -> float:
        """An estimate of ‖noise‖ / ‖clean data‖, where λ or y is chosen from the data's statistics."""
        if self.lam_search is None:
            return math.nan
        if self.criterion.includes_lam and not math.isnan(variance := self.criterion.residual_variance(point)):
            return self.problem.relative_noise(variance * self.evaluator.noise_squares())
        return self.lam_search.relative_noise(point.y)

    def position(self, point: Point) -> np.ndarray:
        """What a step is added to."""
        return np.append(point.y, math.log(point.lam)) if self.criterion.includes_lam else point.y

    def sizes(self, point: Point) -> np.ndarray:
        return self.criterion.sizes(point.y)

    def room(self, point: Point, box: Box) -> Box:
        """How far each entry of a step may go, down and up."""
        lower, upper = box if self._is_open and box is self.box else (box[0] - point.y, box[1] - point.y)
        if not self.criterion.includes_lam or self.lam_search is None:
            return lower, upper
        ends = self.problem.group.broadcast(np.log(self.lam_search.range / point.lam))
        return np.append(lower, min(ends[0], 0.0)), np.append(upper, max(ends[1], 0.0))

    def newton_step(self, point: Point) -> np.ndarray:
        """The best step within the bounds. The tests, the schedule and the step rule all ask for it."""
        if (model := point.model).newton_step is None:
            model.newton_step = model.step(self.room(point, self.box))
        return model.newton_step

    def remaining_decrease(self, point: Point) -> float:
        return point.model.decrease(self.newton_step(point))

    def cosine(self, point: Point) -> float:
        """The cosine between the residual and the Jacobian's range: a gradient norm free of scales."""
        image, variance = point.model.image_norm(self.newton_step(point)), self.criterion.variance(point)
        if not variance:
            return float(image > 0)
        return min(image / math.sqrt(variance * self.problem.observations), 1.0)
