"""`profile_intervals`, from Python."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from parvarpro.errors import ConvergenceWarning, InputError, ModelError
from parvarpro.inference.profiles.intervals import Intervals, find_intervals, has_minimum
from parvarpro.inference.profiles.surface import Sample, Surface
from parvarpro.inference.result import Result
from parvarpro.inner.backends import resolve_backend
from parvarpro.keys import suggestion
from parvarpro.notices import joined_codes
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.parallel.launch import one_thread
from parvarpro.plan.binding import bind
from parvarpro.problem.problem import Problem

if TYPE_CHECKING:
    import xarray as xr

# The objective at the result's y may differ by this share, and by this share of the data's squared norm.
_AGREEMENT, _ROUNDING = 1e-3, 1e-14
# A result with one of these warnings has a biased y, and an interval around it is no better.
_BIAS_CODES = ("depends-on-lam",)
_ANOTHER = (
    "The result does not belong to this problem: {}. Give the problem that was solved, and a distributed one's comm."
)


def profile_intervals(
    problem: Problem,
    result: Result,
    level: float = 0.95,
    *,
    parameters: str | Sequence[str] | None = None,
    comm: Any = None,
) -> "xr.Dataset":
    """Confidence intervals for y that follow the criterion itself, and so need not be symmetric.

    Each parameter is moved away from the result, with x and the other parameters fitted again, until the criterion has
    risen by what the level allows. The bounds, the criterion and the solver's settings are those of the result.

    Parameters
    ----------
    problem : Problem
        The one that was solved.
    result : Result
        What `solve` returned for it.
    level : float, default 0.95
        The probability with which each interval is to cover the truth.
    parameters : str or sequence of str, optional
        The names of those to profile. By default all, at about twenty short solves each.
    comm : mpi4py communicator, optional
        Its ranks share the solves, and must all make this call. A `DistributedModel` needs it.

    Returns
    -------
    xarray.Dataset
        By `parameter`: `estimate`, `lower` and `upper`. `lower_status` and `upper_status` say whether each end was
        "found", is a "bound" of y, is "open" and so infinite, or is "fixed", "linear", "cut", "unsettled" or "failed".
        Under the residual with λ > 0, the ends include the penalty's bias. By
        `parameter` and `point`: the profile, as the parameter's `value` and the `statistic` there, which reaches the
        attribute `threshold` at an end; and with `other`, the `path` of all of y.

    Raises
    ------
    InputError
        If the result is not this problem's; under criterion = "gcv", which is no likelihood; and with L = "tv".

    Warns
    -----
    ConvergenceWarning
        If a lower minimum or a second one is found, an end cannot be, or the result was warned of as biased. After a
        failed solve the ends are NaN.

    Notes
    -----
    The solves always run to a minimum, whatever the result's tolerances and step rule were. λ is held at the result's
    value, unless "marginal" found it with y; then it is chosen anew at each point. After a "degenerate" solve the ends
    are NaN, unless the data merely leave a parameter undetermined.

    The dataset's further attributes are `level`, `degrees_of_freedom`, `lam`, and the codes and text of its doubts in
    `warnings` and `message`.

    Examples
    --------
    >>> t = np.linspace(0, 5, 50)
    >>> problem = Problem(MatrixModel(lambda y: np.exp(-np.outer(t, y))), np.exp(-t) + 0.05 * np.cos(9 * t))
    >>> intervals = profile_intervals(problem, solve(problem, 0.5))
    >>> bool(intervals.lower < 1 < intervals.upper)
    True
    """
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        given = f"a {type(problem).__name__} and a {type(result).__name__}"
        raise InputError(f"profile_intervals takes a Problem and the Result of its solve, not {given}.")
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"level = {level!r} is not valid. It must be a probability between 0 and 1, such as 0.95.")
    if result._settings is None:
        raise InputError(
            "This result does not hold the settings of its solve: it comes from deblur, or from an earlier release. "
            "Call solve(problem, result.y, …), and give its result."
        )
    chosen, group = _positions(result.parameter_names, parameters), Group(comm)
    if has_minimum(result.status, result.warnings):
        try:
            with one_thread():
                found = _profiled(problem, result, chosen, float(level), group)
        finally:
            group.release()
    else:
        found = Intervals.failed(result.y, chosen, f'the solve ended as "{result.status}"', "See result.message.")
    found.notices += [notice for notice in result.warnings if notice.code in _BIAS_CODES]
    message = " ".join(f"{str(notice)[0].upper()}{str(notice)[1:]}" for notice in found.notices)
    if message and group.rank == 0:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    facts = {"level": float(level), "lam": result.lam, "warnings": joined_codes(found.notices), "message": message}
    return _dataset(found, result.parameter_names).assign_attrs(facts)


def _positions(names: Sequence[str], wanted: Any) -> list[int]:
    if not names:
        raise InputError("This model has no parameters y to profile. For x, see result.x_std.")
    wanted = names if wanted is None else [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else wanted
    for name in (wanted := list(wanted)):
        if name not in names:
            raise InputError(f"parameters: the model has none named {name!r}. {suggestion(str(name), names)}")
    if not wanted:
        raise InputError("parameters is empty. Name some, or leave it out to profile all.")
    return [names.index(name) for name in dict.fromkeys(wanted)]


def _profiled(problem: Problem, result: Result, chosen: list[int], level: float, group: Group) -> Intervals:
    given, y = dict(result._settings or {}), np.array(result.y, dtype=float)
    backend, settings = given.pop("backend"), SolverSettings.checked({**given, "y0": y}, "solve")
    if backend != "auto" or group.size > 1:
        resolve_backend(backend, group.size)
    if group.any(not _has_its_data(problem, result)):
        raise InputError(_ANOTHER.format("it was found from other data"))
    try:
        local = bind(problem, group, settings)
        if tuple(local.model.parameter_names) != tuple(result.parameter_names):
            raise InputError(_ANOTHER.format("its parameters have other names"))
        # Results of earlier releases have no plan, and their default was the residual.
        word = result.plan.criterion.word if result.plan else given.get("criterion", "residual")
        surface = Surface(local, settings, backend, result.lam, result.huber_threshold, word)
        held = replace(local.with_scale_held(result.huber_threshold), lam=result.lam)
        point = Surface(held, settings, backend, result.lam, math.nan, "residual").solved(y, (y, y))[0].state.point
        value = point.value if word == "residual" else surface.solved(y, (y, y))[0].state.point.value
    except ModelError as error:
        raise InputError(_ANOTHER.format(error)) from None
    excess = point.objective - result.objective
    # The result's x may have been solved for loosely, which can only raise its objective.
    is_tight = result.status == "converged" and result.schedule in ("exact", "adaptive", "tight")
    slack = _AGREEMENT * abs(point.objective) + _ROUNDING * group.norm(local.data) ** 2
    if group.any(excess > slack or (is_tight and excess < -slack)):
        values = f"its objective is {result.objective:.6g}, but this problem's is {point.objective:.6g} at the same y"
        raise InputError(_ANOTHER.format(values))
    return find_intervals(surface, Sample(y, value), chosen, level)


def _has_its_data(problem: Problem, result: Result) -> bool:
    data, fitted = ([each] if isinstance(each, np.ndarray) else each for each in (problem.b, result.fitted))
    if [each.shape for each in data] != [each.shape for each in fitted]:
        return False
    ours, theirs = (
        each if isinstance(each, list) else [each] for each in (problem._fit(result.fitted)[1], result.residuals)
    )
    return all(np.array_equal(*pair, equal_nan=True) for pair in zip(ours, theirs, strict=True))


def _dataset(found: Intervals, names: Sequence[str]) -> "xr.Dataset":
    import xarray as xr

    chosen, pairs = list(found.ends), list(found.ends.values())
    length = max(len(lower.stations) + 1 + len(upper.stations) for lower, upper in pairs)
    statistic, path = np.full((len(chosen), length), math.nan), np.full((len(chosen), length, len(names)), math.nan)
    for row, (lower, upper) in enumerate(pairs if math.isfinite(found.threshold) else ()):
        left, right = ([(each.statistic, each.sample.y) for each in end.stations] for end in (lower, upper))
        for column, station in enumerate([*reversed(left), (0.0, found.y), *right]):
            statistic[row, column], path[row, column] = station
    by_parameter = {"estimate": (found.y[chosen], "the parameter at the minimum")}
    for side, ends in zip(("lower", "upper"), zip(*pairs, strict=True), strict=True):
        by_parameter[side] = np.array([end.value for end in ends]), f"{side} end of the interval"
        by_parameter[f"{side}_status"] = np.array([end.status for end in ends], object), f"what the {side} end is"
    profiles = {
        "value": (path[np.arange(len(chosen)), :, chosen], "value at which the parameter is held"),
        "statistic": (statistic, "rise of the criterion, as a squared number of standard errors"),
        "path": (path, "y along the profile"),
    }
    variables = {
        name: (("parameter", "point", "other")[: values.ndim], values, {"long_name": long_name})
        for name, (values, long_name) in (by_parameter | profiles).items()
    }
    attributes = {"threshold": found.threshold, "degrees_of_freedom": float(found.scale.freedom)}
    return xr.Dataset(variables, {"parameter": [names[index] for index in chosen], "other": list(names)}, attributes)
