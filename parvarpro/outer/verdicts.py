"""How a solve ended, in words that name the cause and the remedy."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.outer.local_model import Box
from parvarpro.outer.reduced import Search
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.state import State
from parvarpro.problem.user_model import UserModel, format_vector

_WIDEST_UNSCALED_SPREAD = 1e7


class Verdict(NamedTuple):
    status: str
    message: str


def model_failure(error: Exception, step: str, iteration: int) -> str:
    remedy = 'Use step = "safeguarded", a closer y0, or bounds.' if step == "full" else "Set bounds on y."
    return f"step {iteration} failed: {error}. The result is the last good iterate. {remedy}"


def stalled(y: str) -> str:
    return (
        f"no step from y = {y} lowers the criterion, although its gradient is not zero. "
        "Test the derivatives with check_model; the model may also be noisy, not smooth, or undefined nearby."
    )


def out_of_iterations(state: State, settings: SolverSettings) -> str:
    message = f"not converged after {settings.max_iterations} steps"
    if state.doubted_at < math.inf:
        return (
            f"{message}: y has settled at the inner tolerance {state.point.tolerance:.1e}, but a tighter solve moves "
            'it. Lower eps0, or use schedule = "halving" or "adaptive".'
        )
    return f"{message}. Raise max_iterations, or start from this y."


def reviewed(verdict: Verdict, search: Search) -> Verdict:
    """The verdict after a look at the last iterate: a meaningless y is never called converged."""
    status, message = verdict
    state, problem, settings, box = search.state, search.problem, search.settings, search.box
    point, names = state.point, np.array(problem.model.parameter_names, dtype=str)
    moves = settings.max_iterations > 0 and search.free.any()
    if moves and (reason := problem.model.degeneracy(point.y)):
        status, message = "degenerate", f"{reason}. {_alternatives(settings) if problem.lacks_truth else _OTHER_START}"
    elif reason := search.adaptation.trouble(point.lam):
        status, message = (
            "degenerate",
            f"{reason}. The data may have no noise, or nothing else: give lam, or another rule.",
        )
    elif moves and (reason := search.criterion.flatness(point) or _unidentified(state, names, box)):
        status, message = "degenerate", f"{reason} at y = {format_vector(point.y)}. {_OTHER_START}"
    elif moves and status == "converged" and (peaks := [names[j] for j in search.unmoved_maxima()]):
        status, message = (
            "degenerate",
            f"y = {format_vector(point.y)} is a maximum in {', '.join(peaks)}, not a minimum. "
            "The start lies on a symmetry of the data: move it a little to one side.",
        )
    resting = names[((point.y <= box[0]) | (point.y >= box[1])) & (box[0] < box[1])]
    if len(resting) and status == "converged":
        message += f"; at a bound: {', '.join(resting)}"
    for doubt in _doubts(status, search, bool(moves)):
        message = f"{message.rstrip('.')}. Warning: {doubt}"
    return Verdict(status, message)


def _doubts(status: str, search: Search, moves: bool) -> Iterator[str]:
    state, problem, settings, point = search.state, search.problem, search.settings, search.state.point
    is_blind = problem.blur is not None and problem.lacks_truth and settings.criterion == "residual"
    if is_blind and moves and problem.prior is None and status != "degenerate":
        yield f"y may be far from the true blur. {_alternatives(settings)}"
    if moves and status in ("converged", "completed") and search.depends_on_lam():
        yield (
            "y is the best for this lam only, and far from the best for the criterion's own. "
            f'To find the blur, use lam = "{settings.criterion}".'
        )
    if point.inner_status == "converged" and point.ratio * state.kappa >= 1 and status != "converged":
        yield (
            "the last inner solve was too loose to trust x or y "
            f"(its ratio times κ is {point.ratio * state.kappa:.2g}). Lower eps0 or eps0_kappa."
        )
    if moves and status == "converged" and (doubted := _doubted_derivatives(search)):
        yield (
            f"the derivatives in {', '.join(doubted)} disagree with finite differences, so y may not be "
            "the minimizer. Test them with check_model."
        )
    if problem.blur is None and (spread := search.evaluator.unscaled_spread()) > _WIDEST_UNSCALED_SPREAD:
        yield (
            f"the columns of A differ in length by about {spread:.0e}, and solves "
            "without a preconditioner may miss the short ones. Scale them, or precondition a matrix."
        )
    if state.unfinished_solves:
        yield (
            f"{state.unfinished_solves} inner solves missed their tolerance, through "
            f"inner_max_iterations = {settings.inner_max_iterations} or a breakdown. "
            "Raise that limit, use a preconditioner, or raise lam."
        )


_OTHER_START = "The data do not determine y there: try another y0, bounds or a prior, or fewer parameters."


def _alternatives(settings: SolverSettings) -> str:
    if settings.criterion == "residual":
        return (
            'Without the true signal, criterion = "residual" favours no blur. '
            'Use criterion = "marginal" or "gcv", or a prior on y.'
        )
    return "The data show no such blur: they may be sharp already, or mostly noise."


def _doubted_derivatives(search: Search) -> list[str]:
    model, point = getattr(search.problem.model, "base", search.problem.model), search.state.point
    with suppress(ModelError):
        if isinstance(model, UserModel) and search.free.all() and model.group.size == 1:
            return model.doubted_derivatives(point.y, point.x)
    return []


def _unidentified(state: State, names: np.ndarray, box: Box) -> str | None:
    point, count = state.point, len(names)
    if point.model.idle[:count].any():
        return f"the fit does not depend on {', '.join(names[point.model.idle[:count]])}"
    norms = point.model.column_norms[:count]
    inside = (point.y > box[0]) & (point.y < box[1]) & (norms > 0)
    if np.count_nonzero(inside) > 1:
        _, values, directions = np.linalg.svd(point.model.R[:, :count][:, inside] / norms[inside])
        if values[-1] < 1e-8 * values[0]:
            return f"the fit cannot tell {' from '.join(names[inside][np.abs(directions[-1]) > 0.1])}"
    return None
