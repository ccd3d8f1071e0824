"""`solve`: one problem, from Python."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.errors import ConvergenceWarning, InputError, ModelError, SettingWarning
from parvarpro.inference.deferred import OnAllRanks, OnOneRank
from parvarpro.inference.driver import Solve
from parvarpro.inference.result import Iterate, Result
from parvarpro.inference.uncertainty import Uncertainty
from parvarpro.inference.verdicts import Verdict, bad_start
from parvarpro.inner.backends import resolve_backend
from parvarpro.keys import Table, choice, flag
from parvarpro.outer.history import total
from parvarpro.outer.loop import OuterLoop
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.state import State
from parvarpro.parallel.group import Group
from parvarpro.parallel.launch import one_thread
from parvarpro.plan.binding import bind
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.problem import Problem

Callback = Callable[[Iterate], bool | None]


class _Options(Table):
    backend: str = choice("auto", "auto", "petsc", "numpy")
    diagnostics: bool = flag(False)


def solve(
    problem: Problem,
    y0: ArrayLike | None,
    *,
    comm: Any = None,
    backend: str = "auto",
    callback: Callback | None = None,
    diagnostics: bool = False,
    **settings: Any,
) -> Result:
    """Minimizes over x and y by variable projection.

    Parameters
    ----------
    problem : Problem
        The model, the data and the regularization.
    y0 : float or array_like
        The start, with a number for each parameter; `[]` for a model without any; None for a
        `TomographyModel`'s nominal geometry, with a centre from the data.
    comm : communicator of mpi4py or PETSc, optional
        Its ranks share the solve, and must all make this call. By default the solve stays on this process.
    backend : {"auto", "petsc", "numpy"}
        Where iterative solves run. "auto" is PETSc if it is installed.
    callback : callable, optional
        Receives each iterate, and stops the solve by returning True.
    diagnostics : bool, default False
        Whether the history also holds κ₂(M), the true errors of each inexact x, and the paper's bounds on them.

    Other Parameters
    ----------------
    {keys}

    Returns
    -------
    Result

    Raises
    ------
    InputError
        For bad input, and for a function of the user's that fails as a schedule, a preconditioner or a PSF.

    Warns
    -----
    ConvergenceWarning
        If the result is doubtful.
    SettingWarning
        For each setting that had no effect.

    Notes
    -----
    The iterate that `callback` receives has `iteration`, `y`, `x`, `objective`, `criterion_value`, `gradient_norm` and
    `lam`.

    Unless OMP_NUM_THREADS or the like is set, BLAS uses one thread during the solve, except under "exact" with 1,000
    unknowns or more. For a dense model on one rank with no parameter held fixed, given derivatives are compared with
    finite differences at the solution.

    Examples
    --------
    >>> t = np.linspace(0, 5, 100)
    >>> model = MatrixModel(lambda y: np.exp(-np.outer(t, y)))
    >>> solve(Problem(model, 2 * np.exp(-0.5 * t) + np.exp(-3 * t)), [0.2, 2.0]).y.round(6)
    array([0.5, 3. ])
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve takes a Problem(model, b), not a {type(problem).__name__}.")
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function of the iterate, not a {type(callback).__name__}.")
    options = _Options.checked_again({"backend": backend, "diagnostics": diagnostics}, "solve")
    if (is_default := y0 is None) and (y0 := problem.model._start(problem)) is None:
        raise InputError("solve needs a start y0, with a number for each parameter.")
    start = y0 if isinstance(y0, list | tuple | str) else np.asarray(y0)
    checked, group = SolverSettings.checked({"y0": start, **settings}, "solve"), Group(comm)
    if is_default:
        # A model's own start knows nothing of the user's bounds.
        checked = checked.model_copy(update={"y0": tuple(np.clip(start, *checked.box(len(start))).tolist())})
    if options.backend != "auto" or group.size > 1:
        resolve_backend(options.backend, group.size)
    fitted = None
    try:
        local = bind(problem, group, checked)
        solving = Solve(local, checked, options.backend, options.diagnostics)
        result = _run(solving, callback, problem)[0]
        if group.size > 1 and isinstance(result._uncertainty, Uncertainty):
            _prepare_uncertainty(result, result._uncertainty, problem, solving)
        result.x = local.layout.gathered(result.x)
        with suppress(ModelError):
            known = solving.loop.evaluator.fitted_without_x((point := solving.state.point).y, point.lam)
            fitted = problem._fitted(local, point.y, point.x) if known is None else problem._as_b(local, known)
        result.operator_products = _products(solving)
    except ModelError as error:
        verdict, y = bad_start(error), np.array(checked.y0)
        names = tuple(problem.model._names(len(y)))
        result = Result(np.empty(0), y, verdict.status, verdict.message, names, warnings=verdict.warnings)
    finally:
        group.release()
    result.fitted, result.residuals = problem._fit(fitted)
    result._weighted_residuals = problem._weighted(result.fitted, result.residuals)
    result._settings = {**settings, "backend": backend, "bounds": checked.bounds}
    emit_warnings(result, group)
    return result


SolverSettings.documents(solve, "y0")


def _products(solving: Solve) -> int:
    model = solving.problem.model
    return model.counted_products() or int(total(solving.state, "operator_products")) + model.slope_products


def _prepare_uncertainty(result: Result, ready: Uncertainty, problem: Problem, solving: Solve) -> None:
    """Computes the covariance now, or provides for later: it is collective, and after `solve` one rank may read it."""
    by, group = solving.plan.deviations_by, solving.problem.group
    if by == "at once":
        result.y_cov, result.degrees_of_freedom  # noqa: B018
    elif by == "all ranks":
        result._prints_deviations = result._pickles_deviations = False
    result._uncertainty = OnOneRank(ready, problem, solving) if by == "one rank" else OnAllRanks(ready, group)


def emit_warnings(result: Result, group: Group) -> None:
    """Raises the result's warnings in Python's way, on the first rank, for the caller's caller."""
    if group.rank == 0:
        if any(notice.is_doubt for notice in result.warnings):
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
        for notice in result.warnings:
            if not notice.is_doubt and notice.code != "recovered":
                warnings.warn(str(notice), SettingWarning, stacklevel=3)


def solve_local(
    local: LocalProblem,
    settings: SolverSettings,
    backend: str,
    callback: Callback | None = None,
) -> tuple[Result, Verdict]:
    """The result, with this rank's rows of x, and the verdict from which its message was made."""
    return _run(Solve(local, settings, backend), callback)


def solve_with_whole_x(solving: Solve, callback: Callback | None = None) -> tuple[Result, np.ndarray]:
    """The result, and this rank's x as the solve holds it: flat, and with the unknowns that users do not see."""
    return _run(solving, callback)[0], solving.state.point.x


def present_iterate(loop: OuterLoop, problem: Problem | None) -> Iterate:
    """The loop's last iterate as users see it, with copies of its vectors. Collective."""
    state, point, layout = loop.state, loop.state.point, loop.problem.layout
    x = layout.shaped(layout.visible(loop.present_x()).copy())
    values = point.objective, point.value, point.gradient_norm, point.lam, int(total(state, "operator_products"))
    return Iterate(len(state.rows) - 1, point.y.copy(), x, *values, problem)


def _run(solving: Solve, callback: Callback | None, problem: Problem | None = None) -> tuple[Result, Verdict]:
    loop, plan, group, layout = solving.loop, solving.plan, solving.problem.group, solving.problem.layout

    def watch(_: State) -> bool:
        if callback is None:
            return False
        iterate = present_iterate(loop, problem)
        with group.agreeing():
            stop = callback(iterate)
        return group.any(bool(stop))

    with nullcontext() if plan.uses_threads else one_thread():
        verdict = solving.run(watch=watch)
        (loop := solving.loop).finish_x()
    state, point, plan = loop.state, loop.state.point, solving.plan
    result = Result(
        x=layout.shaped(layout.visible(point.x)),
        y=point.y,
        status=verdict.status,
        message=verdict.message,
        parameter_names=tuple(solving.problem.model.parameter_names),
        objective=point.objective,
        lam=point.lam,
        noise_estimate=state.noise_estimate,
        n_iterations=len(state.rows) - 1,
        wall_seconds=state.seconds,
        schedule=plan.schedule.word,
        backend=plan.backend,
        huber_threshold=loop.evaluator.scale,
        plan=plan,
        operator_products=_products(solving),
        _rows=list(state.rows),
        _layout=layout,
        _uncertainty=None if verdict.status in ("failed", "degenerate") else solving.uncertainty(),
        warnings=verdict.warnings,
        _prints_deviations=plan.deviations == "printed",
        _pickles_deviations=plan.deviations != "never",
    )
    return result, verdict
