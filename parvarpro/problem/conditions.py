"""What any problem may carry besides its model: bounds on x, a likelihood, and weights that are absolute."""

from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.linalg.layout import Layout
from parvarpro.linalg.matrices import real_array
from parvarpro.notices import unused
from parvarpro.problem.likelihoods import LIKELIHOODS
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.settings import FitSettings

Bounds = tuple[np.ndarray, np.ndarray]

_CROSSED = "x_bounds has a lower bound above its upper one, or at inf. Give it as (lower, upper)."


def checked_bounds(given: Any) -> Bounds | None:
    """A user's `x_bounds` as two arrays, or None if they bound nothing."""
    if given is None:
        return None
    pair = (given.lb, given.ub) if hasattr(given, "lb") else given
    if not (isinstance(pair, list | tuple) or np.ndim(pair)) or len(pair) != 2:
        raise InputError(
            "x_bounds must be a pair (lower, upper), such as (0, inf). Each is a number or an array like x."
        )
    lower, upper = (
        real_array(absent if side is None else side, "x_bounds")
        for side, absent in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise InputError("x_bounds contains NaN. Use -inf or inf where an entry has no bound.")
    if np.isposinf(lower).any() or np.isneginf(upper).any() or _cross(lower, upper):
        raise InputError(_CROSSED)
    return lower, upper


def _cross(lower: np.ndarray, upper: np.ndarray) -> bool:
    return (lower.shape == upper.shape or 1 in (lower.size, upper.size)) and bool(np.any(lower > upper))


def impose(problem: LocalProblem, settings: FitSettings, x_bounds: Bounds | None) -> None:
    """Gives the problem these conditions. Collective."""
    if x_bounds is not None and problem.layout.is_complex:
        if problem.group.any(any(np.isfinite(side).any() for side in x_bounds)):
            raise InputError("x is complex, and has no order for x_bounds to bound. Set real_x=True, or remove them.")
    elif x_bounds is not None:
        lower, upper = (_own_part(problem.layout, side) for side in x_bounds)
        if problem.group.any(_cross(lower, upper)):
            raise InputError(_CROSSED)
        if problem.group.any(bool(np.isfinite(lower).any() or np.isfinite(upper).any())):
            problem.x_bounds = lower, upper
    problem.absolute_weights = settings.absolute_weights
    if (kind := LIKELIHOODS[settings.likelihood]) is None:
        return
    with problem.group.agreeing():
        kind.check(problem.as_data(problem.data), problem.model.data_weights)
    problem.likelihood = likelihood = kind.of(problem, settings)
    problem.absolute_weights |= likelihood.knows_variance
    problem.notices += likelihood.doubts()
    if problem.noise_level is not None and likelihood.noise_squares() is not None:
        problem.noise_level = None
        if problem.lam == "discrepancy":
            problem.notices.append(unused("noise_level", "on lam under this likelihood, which estimates the noise"))
    # Its weights follow the fit, so no transform diagonalizes them, and λ has another scale.
    problem.diagonalization = problem.first_lam = None


def _own_part(layout: Layout, side: np.ndarray) -> np.ndarray:
    """This rank's entries, laid out like the solver's x."""
    if not layout.group.any(side.size != 1):
        return np.broadcast_to(side.reshape(()), layout.columns)
    own = layout.own(np.broadcast_to(side.reshape(()), layout.shape) if side.size == 1 else side)
    if layout.group.any(own is None) or own is None:
        raise InputError(
            f"x_bounds must be numbers, or arrays with the shape {layout.shape} of x"
            + (f", or with the shape {layout.grid_shape} of one of its channels." if layout.channels > 1 else ".")
        )
    return layout.continued(own)
