"""What follows x between the steps, and so changes the function of y: the weights of L, a likelihood's scale, and λ."""

import math

import numpy as np

from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.head_start import HeadStart, head_start
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.reweighting import make_reweighting
from parvarpro.outer.schedules.base import FLOOR
from parvarpro.outer.state import Point, State
from parvarpro.outer.steps.base import Step

# Times that a likelihood's scale follows x before the first step. That of least squares is inflated by the outliers.
_FIRST_RESCALINGS = 3
# New weights are followed by a solve that lowers the ratio by this factor at least.
_REWEIGHTED_REDUCTION = 0.1


class Adaptation:
    """Renews the evaluator's regularizer and likelihood. The state keeps what they were made from."""

    def __init__(self, evaluator: Evaluator, y0: np.ndarray) -> None:
        self._evaluator, problem = evaluator, evaluator.problem
        self._reweighting = make_reweighting(problem, y0) if problem.is_reweighted and problem.lam else None
        self.reweight(None)

    def reweight(self, x: np.ndarray | None) -> None:
        """Makes the weights of "tv" from x, if the problem has them."""
        if self._reweighting is not None:
            self._evaluator.regularizer = self._reweighting.regularizer(x)

    def has_moved(self, x: np.ndarray, weights_from: np.ndarray | None) -> bool:
        """Whether there are weights, and x has left the one that they were made from."""
        return self._reweighting is not None and self._reweighting.has_moved(x, weights_from)

    def head_start(self, reduced: ReducedProblem, y: np.ndarray, lam: float) -> HeadStart:
        """Where the first solve starts, with the weights made from there."""
        head = head_start(reduced, self._reweighting, y, lam)
        if head.x is not None:
            self.reweight(head.x)
        return head

    def rescale(self, scale: float) -> None:
        """Gives the likelihood this scale, if it has one that follows the residual."""
        if self._evaluator.likelihood is not None and not math.isnan(scale):
            self._evaluator.likelihood = self._evaluator.likelihood.with_scale(scale)

    def _rescaled(self, fit: Fit, steps: int) -> float | None:
        """Lets that scale follow this fit, and returns it unless it has come to rest."""
        likelihood = self._evaluator.likelihood
        if scale := None if likelihood is None else likelihood.next_scale(fit.mean, steps):
            self.rescale(scale)
        return scale

    def at_start(self, fit: Fit) -> tuple[Fit, float]:
        """The fit at y0 under the scale that follows from it, and that scale; NaN if there is none."""
        scale = math.nan
        for _ in range(_FIRST_RESCALINGS):
            if rescaled := self._rescaled(fit, 0):
                scale, fit = rescaled, self._evaluator.fit(fit.y, fit.system.lam, fit.tolerance, fit.solution.x)
        return fit, scale

    def _after_reweighting(self, point: Point, lam: float, reduced: ReducedProblem) -> float:
        """An x that passed the ratio test under new weights as it is would seem to have come to rest."""
        if reduced.schedule.is_direct:
            return point.tolerance
        ratio = self._evaluator.restored(point.y, lam, point.x, point.tolerance).solution.ratio
        return min(point.tolerance, max(_REWEIGHTED_REDUCTION * ratio, FLOOR))

    def after(self, step: Step, state: State, reduced: ReducedProblem) -> tuple[State, Step]:
        """The step's iterate, solved again with the weights of "tv", the scale and the λ that follow from it."""
        evaluator, point, control = self._evaluator, step.point, step.control
        moved = self.has_moved(point.x, state.weights_from)
        if moved:
            self.reweight(point.x)
        lam, scale = point.lam, self._rescaled(step.fit, len(state.rows))
        if reduced.lam_follows and reduced.lam_search is not None:
            evaluator.approximate_at(point.y, point.x)
            column, first = state.column("lam_used"), state.jumps[-1].step if state.jumps else 0
            lam = reduced.lam_search.following(step.fit, [row[column] for row in state.rows[first:]], moved)
        settled = lam == point.lam and not moved and not scale
        state = state._replace(
            settled=settled,
            likelihood_scale=scale or state.likelihood_scale,
            weights_from=point.x if moved else state.weights_from,
        )
        if not settled:
            # The minimizer has moved, and a region that had shrunk around the old one must reach it.
            control = control._replace(radius=2 * control.radius)
        tolerance = point.tolerance
        if moved and reduced.settings.schedule == "auto" and not reduced.settings.chooses_tolerances:
            tolerance = self._after_reweighting(point, lam, reduced)
        fit = evaluator.fit(point.y, lam, tolerance, point.x)
        return state, Step(fit, reduced.point(fit), step.previous, control)
