"""A look at the last iterate, so that a meaningless y is never called converged and a doubtful one has its warning."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.notices import Notice
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.state import State
from parvarpro.outer.verdicts import Verdict
from parvarpro.problem.parameters import format_names, format_vector

# Where columns differ in length by more, the ratio test can pass before the short ones have had their say.
_WIDEST_COLUMN_SPREAD = 1e7
# Parameters that are probed for a maximum, at two solves each, where nothing may cost a solve for each.
_MOST_PROBED = 3
# A parameter has not moved, and the criterion has not fallen, by less than this share of the probing step or variance.
_UNMOVED = 1e-3
# Changes of the criterion within this many resolutions may be rounding inside the user's model.
_ROUNDING_SLACK = 1e3
# One step shows only part of the penalty's pull on y: at this share of y − y0, the error has grown by about a third.
_LARGEST_PULL = 0.05
# The ratio that suffices to measure it.
_PULL_TOLERANCE = 1e-6

_OTHER_START = "The data do not determine y there: try another y0, bounds or a prior, or fewer parameters."


class Review:
    """Every method is collective."""

    def __init__(self, reduced: ReducedProblem, state: State) -> None:
        self._reduced, self._problem, self._state, self._point = reduced, reduced.problem, state, state.point
        self._names = np.array(reduced.problem.model.parameter_names, dtype=str)
        self._moves = bool(reduced.settings.max_iterations > 0 and reduced.free.any())
        self._inside = (state.point.y > reduced.box[0]) & (state.point.y < reduced.box[1])

    def of(self, verdict: Verdict) -> Verdict:
        status, outcome = verdict.status, verdict.outcome
        if degeneracy := self._degeneracy(status):
            status, outcome = "degenerate", degeneracy
        elif status == "converged" and len(resting := self._names[self._reduced.free & ~self._inside]):
            outcome = f"{outcome}; at a bound: {format_names(resting)}"
        return Verdict(status, outcome, (*self._doubts_of_y(status), *self._doubts_of_solves(status)))

    def _degeneracy(self, status: str) -> Notice | None:
        reduced, problem, point = self._reduced, self._problem, self._point
        if self._moves and (reason := problem.group.broadcast(problem.model.degeneracy(point.y))):
            return Notice("degenerate-model", reason, self._remedy_for_collapse())
        if reduced.lam_search is not None and reduced.lam_search.has_run_out(point.lam):
            message = f'lam = "{problem.lam}" ran to the end of its range, {point.lam:.2g}'
            return Notice(
                "lam-at-limit", message, "The data may have no noise, or nothing else: give lam, or another rule."
            )
        if self._moves and (reason := self._unidentified()):
            return Notice("unidentified", f"{reason} at y = {format_vector(point.y)}", _OTHER_START)
        if self._moves and status == "converged" and (peaks := self._unmoved_maxima()):
            message = f"y = {format_vector(point.y)} is a maximum in {format_names(peaks)}, not a minimum"
            return Notice("maximum", message, "The start lies on a symmetry of the data: move it a little to one side.")
        return None

    def _remedy_for_collapse(self) -> str:
        if (collapse := self._problem.collapse) is None:
            return _OTHER_START
        return collapse.remedy if self._reduced.criterion.is_objective else collapse.unbiased_remedy

    def _unidentified(self) -> str | None:
        point, names = self._point, self._names
        if flat := self._reduced.criterion.flat_parameters(point):
            return f"the criterion is flat in {format_names(flat)}"
        if (idle := point.model.idle[: len(names)]).any():
            return f"the fit does not depend on {format_names(names[idle])}"
        dependent = names[point.model.dependent(self._inside & (point.model.column_norms[: len(names)] > 0))]
        if len(dependent) == 1:
            return f"the fit does not depend on {dependent[0]}"
        return f"the fit cannot tell {format_names(dependent).replace(', ', ' from ')}" if len(dependent) else None

    def _unmoved_maxima(self) -> list[str]:
        """Parameters that never left a start at which the criterion falls on both sides, as by a symmetry."""
        reduced, point, found = self._reduced, self._point, []
        if self._problem.model.guarantees.no_symmetries or not reduced.is_static:
            return []
        variance, norms = reduced.criterion.variance(point), point.model.column_norms
        judged = np.flatnonzero(reduced.free & (norms[: len(point.y)] > 0))
        # A third of a standard error, over which a minimum rises by a twentieth of the variance.
        lengths = math.sqrt(variance) / norms[judged] / 3
        unmoved = np.abs(point.y[judged] - np.take(self._state.rows[0], judged)) < _UNMOVED * lengths
        for j, length in list(zip(judged[unmoved], lengths[unmoved], strict=True))[
            : _MOST_PROBED if reduced.is_joint else None
        ]:
            step = length * (np.arange(len(norms)) == j)
            with suppress(ModelError):
                values = [reduced.trial(point, sign * step, point.tolerance)[1].value for sign in (1, -1)]
                if max(values) < point.value - _UNMOVED * variance - _ROUNDING_SLACK * point.resolution:
                    found.append(str(self._names[j]))
        return found

    def _doubts_of_y(self, status: str) -> Iterator[Notice]:
        reduced, problem, point, collapse = self._reduced, self._problem, self._point, self._problem.collapse
        if status != "degenerate":
            yield from problem.doubts(point.y, point.x)
        if not self._moves:
            return
        if collapse and reduced.criterion.is_objective and problem.prior is None and status != "degenerate":
            yield Notice("biased-criterion", collapse.bias, collapse.remedy)
        if status in ("converged", "completed") and reduced.criterion.depends_on_lam(point, reduced.box):
            message = "y is the best for this lam only, and far from the best for the criterion's own"
            yield Notice("depends-on-lam", message, f'To find y, use lam = "{reduced.settings.criterion}".')
        if status in ("converged", "completed") and (share := self._pull_of_lam()) > _LARGEST_PULL:
            message = f"the penalty biases y: with half this lam, one step moves it by {share:.0%} of its way from y0"
            yield Notice("depends-on-lam", message, "Lower lam until y stays put.")
        if status == "converged" and (wrong := self._wrong_derivatives()):
            message = f"the derivatives in {format_names(wrong)} disagree with finite differences"
            yield Notice(
                "wrong-derivatives", f"{message}, so y may not be the minimizer", "Test them with check_model."
            )

    def _pull_of_lam(self) -> float:
        """How much halving λ changes the Gauss-Newton step, as a share of y − y0; 0 where noise would explain it."""
        reduced, point, control = self._reduced, self._point, self._state.control
        if not (self._problem.model.may_follow_lam and point.lam and reduced.criterion.is_objective):
            return 0.0
        _, weaker = reduced.refitted(point._replace(lam=point.lam / 2), control, max(point.tolerance, _PULL_TOLERANCE))
        step, norms = reduced.newton_step(weaker), weaker.model.column_norms
        pull = math.hypot(*(norms * (step - reduced.newton_step(point))))
        way = math.hypot(*(norms * (point.y - self._state.rows[0][: len(point.y)])))
        is_noise = weaker.model.image_norm(step) ** 2 < reduced.criterion.variance(weaker)
        return 0.0 if is_noise or not way else self._problem.group.broadcast(pull / way)

    def _wrong_derivatives(self) -> list[str]:
        with suppress(ModelError):
            if self._reduced.free.all() and self._problem.group.size == 1:
                return self._problem.model.wrong_derivatives(self._point.y, self._point.x)
        return []

    def _doubts_of_solves(self, status: str) -> Iterator[Notice]:
        reduced, state, product = self._reduced, self._state, self._point.ratio * self._state.control.kappa
        # Convergence vouches for the last solve only where the criterion is made from it, and y had to be found.
        is_vouched_for = status == "converged" and reduced.criterion.is_objective and self._moves
        if self._point.inner_status == "converged" and product >= 1 and not is_vouched_for:
            subject = "x or y" if reduced.criterion.is_objective else "x"
            message = f"the last inner solve was too loose to trust {subject} (its ratio times κ is {product:.2g})"
            yield Notice("loose-solve", message, "Lower eps0 or eps0_kappa.")
        is_balanced = self._problem.model.guarantees.balanced_columns
        if not is_balanced and (spread := reduced.evaluator.inner.column_spread()) > _WIDEST_COLUMN_SPREAD:
            message = f"the columns of A differ in length by about {spread:.0e}, and solves without a preconditioner"
            yield Notice(
                "unscaled-columns", f"{message} may miss the short ones", "Scale them, or precondition a matrix."
            )
        if state.unfinished_solves:
            limit = f"inner_max_iterations = {reduced.settings.inner_max_iterations}"
            message = f"{state.unfinished_solves} inner solves missed their tolerance, through {limit} or a breakdown"
            yield Notice("unfinished-solves", message, "Raise that limit, use a preconditioner, or raise lam.")
