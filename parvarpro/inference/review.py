"""A look at the last iterate, so that a meaningless y is never called converged and a doubtful one has its warning."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import compress

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inference.dead_ends import DeadEnds
from parvarpro.inference.probing import PROBE_TOLERANCE, aside, sizes_at, wrong_derivatives
from parvarpro.inference.verdicts import Verdict
from parvarpro.inner.solver import ROUNDING
from parvarpro.linalg import lapack
from parvarpro.notices import Notice
from parvarpro.outer.criteria.base import with_penalty
from parvarpro.outer.linearizations.columns import Columns
from parvarpro.outer.local_model import INVOLVED, FactoredModel, is_within
from parvarpro.outer.loop import OuterLoop
from parvarpro.parallel.noise import probe
from parvarpro.plan.record import Plan
from parvarpro.problem.parameters import format_names, format_vector

# Parameters that are probed for a maximum, at two solves each, where nothing may cost a solve for each.
_MOST_PROBED = 3
# A parameter has not moved, and the criterion has not fallen, by less than this share of the probing step or variance.
_UNMOVED = 1e-3
# Changes of the criterion within this many resolutions may be rounding inside the user's model.
_ROUNDING_SLACK = 1e3
# A smaller change of the fit, as a share of the data, is rounding.
_ROUNDED_FIT = 1e-13

# Each degree of freedom leaves a residual of about 1 of standard normal data. Less than this shows that there is none.
_NO_FREEDOM = 1e-4

_OTHER_START = "The data do not determine y there: try another y0, bounds or a prior, or fewer parameters."


class Review:
    """Gives the verdict on the loop's present iterate. Every method is collective."""

    def __init__(self, loop: OuterLoop, plan: Plan) -> None:
        reduced, state, self._checks = loop.reduced, loop.state, plan.checks
        #: Whether the whole Jacobian is at hand, so that a look in any direction of y costs no further solve.
        self._has_jacobian = isinstance(state.point.model, FactoredModel)
        self._reduced, self._problem, self._state, self._point = reduced, reduced.problem, state, state.point
        self._moves = reduced.settings.max_iterations > 0 and any(reduced.free.tolist())
        self._inside = reduced.moving(state.point) & (reduced.inward(state.point.y) == 0)

    def _names(self, marks: np.ndarray) -> list[str]:
        return list(compress(self._problem.model.parameter_names, marks.tolist()))

    def of(self, verdict: Verdict) -> Verdict:
        status, outcome = verdict.status, verdict.outcome
        if degeneracy := self.degeneracy(verdict):
            status, outcome = "degenerate", degeneracy
        elif status == "converged" and "short steps" in self._checks and self._moves and self._has_stopped_short():
            message = f"the steps with x held have become too short to leave y = {format_vector(self._point.y)}"
            remedy = 'That is no minimum. Use method = "varpro" with its default Jacobian.'
            status, outcome = "failed", Notice("stalled", message, remedy)
        elif status == "converged" and (resting := self._names(self._reduced.moving(self._point) != self._inside)):
            outcome = f"{outcome}; at a bound: {format_names(resting)}"
        return Verdict(status, outcome, (*self._doubts_of_y(status), *self._doubts_of_solves(status)))

    def degeneracy(self, verdict: Verdict) -> Notice | None:
        """Why the last y means nothing, if so."""
        problem, point, status = self._problem, self._point, verdict.status
        if self._moves and (reason := problem.group.broadcast(problem.model.degeneracy(point.y))):
            return Notice("degenerate-model", reason, self._remedy_for_collapse())
        if self._has_lam_run_out():
            message = f'lam = "{problem.lam}" ran to the end of its range, {point.lam:.2g}'
            return Notice(
                "lam-at-limit", message, "The data may have no noise, or nothing else: give lam, or another rule."
            )
        if self._moves and self._fits_any_data():
            message = "x alone can fit any data, so every y fits them equally well"
            return Notice("unidentified", message, "Give a regularizer L, or use fewer unknowns.")
        if self._moves and (reason := self._unidentified()):
            return Notice("unidentified", f"{reason} at y = {format_vector(point.y)}", _OTHER_START)
        if (
            self._moves
            and (status == "converged" or verdict.code == "stalled")
            and (dead_end := self._dead_end(status))
        ):
            return dead_end
        if self._moves and status == "converged" and (peaks := self._unmoved_maxima()):
            message = f"y = {format_vector(point.y)} is a maximum in {format_names(peaks)}, not a minimum"
            return Notice("maximum", message, "The start lies on a symmetry of the data: move it a little to one side.")
        return None

    def _has_stopped_short(self) -> bool:
        """Whether the minimum is still far. Where x can nearly make up for y, steps with x held vanish long before."""
        reduced, point = self._reduced, self._point
        with aside(reduced.evaluator), suppress(ModelError):
            fit = reduced.evaluator.fit(point.y, point.lam, PROBE_TOLERANCE, point.x)
            bare = Columns(reduced.evaluator, "kaufman").expand(fit, reduced.moving(point), (), PROBE_TOLERANCE).model
            model = with_penalty(bare, self._problem, point.y)
            step = model.step(reduced.room(point, reduced.box))
            is_near = is_within(step, math.sqrt(max(reduced.settings.xtol, ROUNDING)), reduced.sizes(point))
            return not is_near and model.decrease(step) > _UNMOVED * reduced.criterion.variance(point)
        return False

    def _dead_end(self, status: str) -> Notice | None:
        if not self._reduced.criterion.is_objective or self._problem.model.guarantees.no_symmetries:
            return None
        dead_ends, y = DeadEnds(self._reduced, self._state), self._point.y
        if reason := dead_ends.runaway():
            remedy = "The best fit lies at infinity: set bounds, or put that limit of the term into the model."
            return Notice("unidentified", f"{reason}, at y = {format_vector(y)}", remedy)
        if reason := dead_ends.merger(has_converged=status == "converged"):
            remedy = "The data hold fewer terms, or one like t·exp(−kt) that is the limit of two. Change the model."
            return Notice("unidentified", f"{reason} at y = {format_vector(y)}", remedy)
        return None

    def _remedy_for_collapse(self) -> str:
        if (collapse := self._problem.collapse) is None:
            return _OTHER_START
        return collapse.remedy if self._reduced.criterion.is_objective else collapse.unbiased_remedy

    def _unidentified(self) -> str | None:
        point, count = self._point, len(self._point.y)
        if self._problem.observations and self._reduced.evaluator.noise_squares() == 0 and self._problem.prior is None:
            return "there are no counts to fit"
        if flat := self._reduced.criterion.flat_parameters(point):
            return f"the criterion is flat in {format_names(flat)}{', or in a mix of them' * (len(flat) > 1)}"
        if idle := self._names(point.model.idle[:count] | self._below_rounding()):
            return f"the fit does not depend on {format_names(idle)}"
        judged = self._inside & (point.model.column_norms[:count] > 0)
        dependent = self._names(point.model.dependent(judged, self._problem.model.invariances))
        if len(dependent) == 1:
            return f"the fit does not depend on {dependent[0]}"
        return f"the fit cannot tell {format_names(dependent).replace(', ', ' from ')}" if len(dependent) else None

    def _fits_any_data(self) -> bool:
        """Whether A has full row rank, and nothing else holds x or y."""
        problem, point, evaluator = self._problem, self._point, self._reduced.evaluator
        if point.lam or problem.prior or problem.x_bounds or problem.observations > problem.layout.size:
            return False
        with aside(evaluator), suppress(ModelError):
            system = evaluator.load(point.y, point.lam)[0]
            # Rows of weight 0 stay empty.
            data = system.probe(0) * (system @ probe(problem.group, system.columns) != 0)
            left = evaluator.inner.solve(data, None, PROBE_TOLERANCE).residual_norm
            return problem.group.broadcast(left < _NO_FREEDOM)
        return False

    def _below_rounding(self) -> np.ndarray:
        """Parameters of a term whose amplitude is rounding, as a term too many has in data without noise."""
        reduced, point = self._reduced, self._point
        if not reduced.criterion.is_objective:
            return np.zeros(len(point.y), bool)
        norms, least = point.model.column_norms, _ROUNDED_FIT * reduced.criterion.data_norm
        if self._problem.group.broadcast(min(norms.tolist()) >= least):
            return np.zeros(len(point.y), bool)
        faint = self._inside & (norms * np.maximum(np.abs(point.y), 1.0) < least)
        if self._problem.group.broadcast(faint.any()):
            faint &= norms * sizes_at(self._problem, point.y) < least
        return self._problem.group.broadcast(faint)

    def _unmoved_maxima(self) -> list[str]:
        """Parameters, or mixes of them, that never left a start at which the criterion falls on both sides."""
        reduced, point, found = self._reduced, self._point, np.zeros(len(self._point.y), bool)
        if self._problem.model.guarantees.no_symmetries or not reduced.is_static or reduced.criterion.is_relative:
            return []
        variance, norms = reduced.criterion.variance(point), point.model.column_norms
        judged = (reduced.free & (norms[: len(point.y)] > 0)).nonzero()[0]
        # A third of a standard error, over which a minimum rises by a twentieth of the variance.
        lengths = math.sqrt(variance) / 3 / norms[judged]
        for direction in self._unmoved(judged, lengths) if variance else ():
            step = np.zeros(len(norms))
            step[judged] = lengths * direction
            if self._has_jacobian:
                # A mix may be far less well determined than its parameters one by one.
                step *= math.sqrt(variance) / 3 / (point.model.image_norm(step) or math.inf)
            with suppress(ModelError):
                values = [reduced.value_after(point, sign * step, point.tolerance) for sign in (1, -1)]
                if max(values) < point.value - _UNMOVED * variance - _ROUNDING_SLACK * point.resolution:
                    found[judged] |= np.abs(direction) > INVOLVED
        return self._names(found)

    def _unmoved(self, judged: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
        """Unit vectors along which no iterate has moved. A symmetry of the start confines them all to a plane."""
        y = self._point.y
        moves = (np.array([row[: len(y)] for row in self._state.rows]) - y).take(judged, axis=1) / lengths
        if self._problem.group.broadcast(self._has_jacobian and _spans_all(moves)):
            return []
        still = np.abs(moves[0]) < _UNMOVED
        directions = [
            1.0 * (np.arange(len(judged)) == j)
            for j in np.flatnonzero(still)[: None if self._has_jacobian else _MOST_PROBED]
        ]
        if self._has_jacobian and (count := np.count_nonzero(~still)) > 1:
            _, spreads, axes = np.linalg.svd(
                np.vstack([moves[:, ~still], np.zeros((count, count))]), full_matrices=False
            )
            mixes = np.zeros((count, len(judged)))
            mixes[:, ~still] = axes
            directions += list(mixes[spreads < _UNMOVED][:_MOST_PROBED])
        return self._problem.group.broadcast(directions)

    def _doubts_of_y(self, status: str) -> Iterator[Notice]:
        reduced, problem, point, collapse = self._reduced, self._problem, self._point, self._problem.collapse
        if status != "degenerate":
            yield from problem.doubts(point.y, point.x)
        with suppress(ModelError):
            is_best = status == "converged" and not point.lam and all(reduced.free.tolist())
            yield from reduced.evaluator.doubts(point.y, point.x, is_best)
        if status in ("converged", "completed") and self._fits_noise():
            message = f'lam = "{problem.lam}" has chosen {point.lam:.2g}, at which x probably fits the noise'
            yield Notice("small-lam", message, 'That happens with few data or correlated noise. Use lam = "marginal".')
        if not self._moves:
            return
        if collapse and "likely collapse" in self._checks and status != "degenerate":
            yield Notice("biased-criterion", collapse.bias, collapse.remedy)
        if status in ("converged", "completed") and reduced.criterion.depends_on_lam(point, reduced.box):
            message = "y is the best for this lam only, and far from the best for the criterion's own"
            yield Notice("depends-on-lam", message, f'To find y, use lam = "{reduced.settings.criterion}".')
        if status == "converged" and (wrong := wrong_derivatives(reduced, point)):
            message = f"the derivatives in {format_names(wrong)} disagree with finite differences"
            yield Notice(
                "wrong-derivatives", f"{message}, so y may not be the minimizer", "Test them with check_model."
            )

    def _fits_noise(self) -> bool:
        search = self._reduced.lam_search
        with aside(self._reduced.evaluator), suppress(ModelError):
            return search is not None and search.is_scanned and search.fits_noise(self._point)
        return False

    def _has_lam_run_out(self) -> bool:
        search, criterion = self._reduced.lam_search, self._reduced.criterion
        known = criterion.measures(self._point) if criterion.includes_lam else None
        with aside(self._reduced.evaluator), suppress(ModelError):
            return search is not None and search.has_run_out(self._point, known)
        return False

    def _doubts_of_solves(self, status: str) -> Iterator[Notice]:
        reduced, state, product = self._reduced, self._state, self._point.ratio * self._state.control.kappa
        # Convergence vouches for the last solve only where the criterion is made from it, and y had to be found.
        is_vouched_for = status == "converged" and reduced.criterion.is_objective and self._moves
        if self._point.inner_status == "converged" and product >= 1 and not is_vouched_for:
            subject = "x or y" if reduced.criterion.is_objective else "x"
            message = f"the last inner solve was too loose to trust {subject} (its ratio times κ is {product:.2g})"
            yield Notice("loose-solve", message, "Lower eps0 or eps0_kappa.")
        if state.unfinished_solves:
            limit = f"inner_max_iterations = {reduced.settings.inner_max_iterations}"
            message = f"{state.unfinished_solves} inner solves missed their tolerance, through {limit} or a breakdown"
            yield Notice("unfinished-solves", message, "Raise that limit, use a preconditioner, or raise lam.")


def _spans_all(moves: np.ndarray) -> bool:
    """Whether each parameter has left its start, and the iterates have moved in every direction, as is the rule."""
    if not (lapack.is_narrow(moves) and min(map(abs, moves[0].tolist())) >= _UNMOVED):
        return False
    return lapack.singular_values(moves)[-1] >= _UNMOVED
