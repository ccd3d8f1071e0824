"""What follows x between the steps, and so changes the function of y: the weights of L, a likelihood's scale, and λ."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parvarpro.outer.evaluator import Fit
from parvarpro.outer.head_start import HeadStart
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.schedules.base import FLOOR
from parvarpro.outer.state import State
from parvarpro.outer.steps.base import Step
from parvarpro.problem.local import WeightRule

# Times that a likelihood's scale follows x before the first step. That of least squares is inflated by the outliers.
_FIRST_RESCALINGS = 3
# New weights are followed by a solve that lowers the ratio by this factor at least.
_REWEIGHTED_REDUCTION = 0.1


@dataclass(frozen=True)
class Adaptation:
    """Renews the evaluator's regularizer and likelihood. The state keeps what they were made from."""

    reduced: ReducedProblem
    #: What makes L from x, if anything does.
    weights: WeightRule | None = None
    #: Takes y0 and the first λ, and gives the start of the first solve.
    head_start: Callable[[np.ndarray, float], HeadStart] = lambda y, lam: HeadStart(lam)
    #: Whether a solve under new weights must lower the ratio. An x that passed as it is would seem to be at rest.
    tightens: bool = False

    def reweight(self, x: np.ndarray | None, earlier: np.ndarray | None = None) -> None:
        """Makes the weights of L from x, if L has any."""
        if self.weights is not None:
            self.reduced.evaluator.regularizer = self.weights.regularizer(x, earlier)

    def has_moved(self, x: np.ndarray, weights_from: np.ndarray | None, earlier: np.ndarray | None = None) -> bool:
        """Whether there are weights, and x has left the one that they were made from."""
        return self.weights is not None and self.weights.has_moved(x, weights_from, earlier)

    def _rescaled(self, fit: Fit, steps: int) -> float | None:
        """Lets the likelihood's scale follow this fit, and returns the scale unless it has come to rest."""
        if scale := self.reduced.evaluator.next_scale(fit, steps, self.reduced.criterion.absorbed_variance(fit)):
            self.reduced.evaluator.rescale(scale)
        return scale

    def at_start(self, fit: Fit) -> tuple[Fit, float]:
        """The fit at y0 under the scale that follows from it, and that scale; NaN if there is none."""
        scale = math.nan
        for _ in range(_FIRST_RESCALINGS):
            if rescaled := self._rescaled(fit, 0):
                scale, fit = rescaled, self.reduced.evaluator.fit(fit.y, fit.system.lam, fit.tolerance, fit.solution.x)
        return fit, scale

    def after(self, step: Step, state: State) -> tuple[State, Step]:
        """The step's iterate, solved again with the weights, the scale and the λ that follow from it."""
        reduced, evaluator, point, control = self.reduced, self.reduced.evaluator, step.point, step.control
        moved = self.has_moved(point.x, state.weights_from, state.earlier_x)
        if moved:
            self.reweight(point.x, state.weights_from)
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
            earlier_x=state.weights_from if moved else state.earlier_x,
        )
        if not settled:
            # The minimizer has moved, and a region that had shrunk around the old one must reach it.
            control = control._replace(radius=2 * control.radius)
        tolerance = point.tolerance
        if moved and self.tightens:
            ratio = evaluator.restored(point.y, lam, point.x, tolerance).solution.ratio
            tolerance = min(tolerance, max(_REWEIGHTED_REDUCTION * ratio, FLOOR))
            control = control._replace(max_tolerance=tolerance)
        fit = evaluator.fit(point.y, lam, tolerance, point.x)
        return state, Step(fit, reduced.point(fit, point), step.previous, control)
