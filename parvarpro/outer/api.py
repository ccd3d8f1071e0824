"""`solve`: one problem, from Python."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.errors import ConvergenceWarning, InputError, ModelError
from parvarpro.inner.backends import resolve_backend
from parvarpro.keys import Table, choice, flag
from parvarpro.outer.loop import OuterLoop
from parvarpro.outer.reduced import check_start
from parvarpro.outer.result import Iterate, Result
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.state import State
from parvarpro.outer.uncertainty import Uncertainty
from parvarpro.parallel.group import Group
from parvarpro.parallel.launch import one_thread
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.problem import Problem

# Unknowns from which a factorization gains from BLAS threads.
_THREADED_FROM = 1000


class _Options(Table):
    backend: str = choice("auto", "auto", "petsc", "numpy")
    diagnostics: bool = flag(False)


def solve(
    problem: Problem,
    y0: ArrayLike,
    *,
    comm: Any = None,
    backend: str = "auto",
    callback: Callable[[Iterate], bool | None] | None = None,
    diagnostics: bool = False,
    **settings: Any,
) -> Result:
    """Minimizes over x and y by variable projection, from `y0`.

    Further keywords are the `[solver]` keys of a study file. With an mpi4py communicator `comm`, all of its ranks must
    call this together, and share the solve; without one it stays on this process. `callback` receives each iterate,
    and stops the solve by returning True. Doubtful results come with a `ConvergenceWarning`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve takes a Problem(model, b), not a {type(problem).__name__}.")
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function of the iterate, not a {type(callback).__name__}.")
    options = _Options.checked({"backend": backend, "diagnostics": diagnostics}, "solve")
    start = y0 if isinstance(y0, list | tuple | str) else np.asarray(y0)
    checked = SolverSettings.checked({"y0": start, **settings}, "solve")
    if checked.y0 is None:
        raise InputError("solve needs a start y0, with a number for each parameter.")
    group = Group(comm)
    if options.backend != "auto" or group.size > 1:
        resolve_backend(options.backend, group.size)
    try:
        local = bind(problem, group, checked)
        result = solve_local(local, checked, options.backend, callback, options.diagnostics)
        if group.size > 1:
            # Now, while all ranks are here: later only one may ask.
            result.y_cov  # noqa: B018
        if problem._whole:
            result.x = np.concatenate(group.allgather(result.x))
    except ModelError as error:
        names = getattr(problem.model, "names", None) or [f"y{j + 1}" for j in range(len(checked.y0))]
        result = Result(np.empty(0), np.array(checked.y0), "failed", failure_at_start(error), tuple(names))
    finally:
        group.release()
    warn_if_doubtful(result, group)
    return result


def warn_if_doubtful(result: Result, group: Group) -> None:
    if group.rank == 0 and (
        result.status in ("failed", "degenerate", "max_iterations") or "Warning:" in result.message
    ):
        warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)


def failure_at_start(error: ModelError) -> str:
    return f"the start cannot be evaluated: {error}. Choose another y0, or check the model."


def bind(problem: Problem, group: Group, settings: SolverSettings) -> LocalProblem:
    y0 = np.array(settings.y0, dtype=float)
    unbounded = np.full(len(y0), np.inf)
    names = [f"y{j + 1}" for j in range(len(y0))]
    return problem._bind(group, y0, check_start(settings, names, -unbounded, unbounded))


def solve_local(
    local: LocalProblem,
    settings: SolverSettings,
    backend: str,
    callback: Callable[[Iterate], bool | None] | None = None,
    diagnostics: bool = False,
) -> Result:
    """The result, with this rank's rows of x."""
    group = local.group

    def watch(state: State) -> bool:
        if callback is None:
            return False
        point = state.point
        slope = point.gradient_norm
        x = local.shaped(local.visible(point.x)).copy()
        with group.agreeing():
            stop = callback(
                Iterate(len(state.rows) - 1, point.y.copy(), x, point.objective, point.value, slope, point.lam)
            )
        return group.any(bool(stop))

    loop = OuterLoop(local, settings, backend, diagnostics)
    threads_pay = loop.schedule == "exact" and math.prod(local.x_axes.values()) >= _THREADED_FROM * local.channels
    with nullcontext() if threads_pay and group.size == 1 else one_thread():
        verdict = loop.run(watch=watch)
    state, point = loop.state, loop.state.point
    return Result(
        x=local.shaped(local.visible(point.x)),
        y=point.y,
        status=verdict.status,
        message=verdict.message,
        parameter_names=tuple(local.model.parameter_names),
        objective=point.objective,
        lam=point.lam,
        noise_estimate=state.noise_estimate,
        n_iterations=len(state.rows) - 1,
        wall_seconds=state.seconds,
        schedule=loop.schedule,
        backend="numpy" if loop.schedule == "exact" and backend == "auto" else resolve_backend(backend),
        _rows=state.rows,
        _problem=local,
        _uncertainty=None if verdict.status in ("failed", "degenerate") else Uncertainty(loop, backend),
    )
