"""From settings to the parts that they stand for, and the settings that those parts then have no use for."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parvarpro.inner.backends import make_backend, petsc_options, resolve_backend
from parvarpro.inner.bounds.solver import bounded
from parvarpro.inner.direct import DirectSolver, factors_quickly
from parvarpro.inner.iterative import IterativeSolver
from parvarpro.inner.preconditioners.user import UserPreconditioner
from parvarpro.inner.solver import InnerSolver
from parvarpro.inner.transform_solver import TransformSolver
from parvarpro.keys import show
from parvarpro.notices import UNUSED_SETTING, Notice, unused
from parvarpro.operators.stack import System
from parvarpro.outer.criteria import CRITERIA
from parvarpro.outer.direct_path import TransformEvaluator, is_diagonalized
from parvarpro.outer.evaluator import Evaluator
from parvarpro.outer.linearizations import OUTER_SOLVERS
from parvarpro.outer.linearizations.base import Linearization
from parvarpro.outer.linearizations.joint import MANY_PARAMETERS
from parvarpro.outer.linearizations.symbolic import SymbolicColumns
from parvarpro.outer.schedules import SCHEDULES
from parvarpro.outer.schedules.base import Schedule
from parvarpro.outer.schedules.built_in import ExactByTransform
from parvarpro.outer.schedules.user import UserSchedule
from parvarpro.outer.scoring import ScoringEvaluator
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.steps import STEP_RULES
from parvarpro.problem.local import LocalProblem
from parvarpro.user_code.functions import as_function

_SCHEDULE_KEYS = tuple(dict.fromkeys(key for schedule in SCHEDULES.values() for key in schedule.keys))
_JACOBIAN_KEYS = ("jacobian", "jacobian_tolerance", "outer_solver", "acceleration")
_PETSC_SOLVER_OPTION = re.compile(r"(^|\s)-(jacobian_)?(ksp|pc)_")
# With M factored, a column costs two triangular solves, and up to this many are quicker than one joint solve.
_MOST_DIRECT_COLUMNS = 200


def make_schedule(problem: LocalProblem, settings: SolverSettings, y0: np.ndarray) -> Schedule:
    """The user's choice, or what "auto" stands for on this problem."""
    if function := as_function("schedule", settings.schedule):
        return UserSchedule(function, problem.group)
    if settings.schedule != "auto":
        return SCHEDULES[settings.schedule]
    if takes_transform(problem, settings):
        return ExactByTransform()
    A = problem.model.at(y0).operator
    system = System(A, problem.regularizer, 1.0 if problem.lam else 0.0, problem.channels)
    most = _MOST_DIRECT_COLUMNS if settings.outer_solver == "auto" else 0
    if factors_quickly(system) and _joint_parameters(problem, settings) <= most:
        return SCHEDULES["exact"]
    # Reweighting takes dozens of steps, over which any falling tolerance would reach rounding for nothing.
    return SCHEDULES["fixed" if problem.is_reweighted else "adaptive"]


def takes_transform(problem: LocalProblem, settings: SolverSettings) -> bool:
    """Whether "auto" solves by a transform. Whoever sets up the iteration gets the iterates that follow from that."""
    if not problem.lam or settings.chooses_iterates or settings.given(*_SCHEDULE_KEYS):
        return False
    has_options = _PETSC_SOLVER_OPTION.search(os.environ.get("PETSC_OPTIONS", "")) is not None
    return not problem.group.any(has_options) and is_diagonalized(problem, settings)


def make_linearization(evaluator: Evaluator, schedule: Schedule, backend: str) -> Linearization:
    """The user's `outer_solver`, or what "auto" stands for on this problem."""
    problem, settings, word = evaluator.problem, evaluator.settings, evaluator.settings.outer_solver
    if isinstance(schedule, ExactByTransform):
        return SymbolicColumns(evaluator, backend)
    if word == "auto":
        least = _MOST_DIRECT_COLUMNS + 1 if schedule.is_direct else MANY_PARAMETERS
        word = "joint" if _joint_parameters(problem, settings) >= least else "columns"
    return OUTER_SOLVERS[word](evaluator, backend)


def _joint_parameters(problem: LocalProblem, settings: SolverSettings) -> int:
    """How many parameters a joint solve would serve; none where the settings rule one out."""
    if settings.outer_solver == "auto":
        keeps_iterates = settings.chooses_iterates and problem.model.has_derivatives
        is_allowed = not (keeps_iterates or settings.jacobian == "ruano")
    else:
        is_allowed = not OUTER_SOLVERS[settings.outer_solver].solves_each_column
    if not (is_allowed and CRITERIA[settings.criterion].uses_jacobian):
        return 0
    count = len(problem.model.parameters)
    return int(np.count_nonzero(np.less(*settings.box(count)))) if settings.bounds else count


def make_evaluator(problem: LocalProblem, settings: SolverSettings, schedule: Schedule, backend: str) -> Evaluator:
    """The solver for x and for the Jacobian's columns, within any bounds and under any likelihood."""
    if isinstance(schedule, ExactByTransform):
        solver = TransformSolver(lambda: IterativeSolver(make_backend(backend, problem.group)))
        return TransformEvaluator(problem, settings, solver)
    inner = _make_inner_solver(problem, settings, schedule, backend)
    limit, may_split = settings.inner_max_iterations, not settings.given("inner_solver", "preconditioner")
    inner = bounded(inner, problem.x_bounds, problem.group, backend, settings.inner_solver, limit, may_split)
    return (Evaluator if problem.likelihood is None else ScoringEvaluator)(problem, settings, inner)


def _make_inner_solver(
    problem: LocalProblem, settings: SolverSettings, schedule: Schedule, backend: str
) -> InnerSolver:
    if schedule.is_direct:
        return DirectSolver()
    preconditioner = settings.preconditioner
    if function := as_function("preconditioner", preconditioner):
        pieces = problem.pieces if len(problem.datasets) > 1 else None
        preconditioner = UserPreconditioner(function, problem.is_whole, problem.has_complex_x, pieces)
    engine = make_backend(backend, problem.group)
    return IterativeSolver(engine, settings.inner_solver, preconditioner, settings.inner_max_iterations)


def unused_solver_keys(settings: SolverSettings, schedule: Schedule | None) -> Iterator[Notice]:
    """A notice for each key that the user gave in vain. None stands for any schedule of the user's own."""
    if settings.model_fields_set <= {"y0"}:
        return
    told = set()
    for notice in (
        *_unused_by_schedule(settings, schedule),
        *_unused_otherwise(settings),
        *_overruled_tolerances(settings, schedule),
    ):
        if notice.key not in told:
            told.add(notice.key)
            yield notice


def unused_by_model(settings: SolverSettings, problem: LocalProblem) -> Iterator[Notice]:
    """The same for what depends on the model."""
    if problem.prior is not None and not problem.model.parameters:
        yield replace(unused("prior", "on x, and this model has no y"), key=None)
    if settings.given("jacobian") and settings.jacobian == "full" and not problem.model.has_derivatives:
        message = 'jacobian = "full" needs `derivatives`, and with a sensitivity alone the Jacobian is Kaufman\'s'
        yield Notice(UNUSED_SETTING, message, "Remove it, or give the model its derivatives.")


def unused_petsc_options(settings: SolverSettings, schedule: Schedule | None, backend: str | None) -> Iterator[Notice]:
    """The same for -pc_type, and for a `preconditioner` that it replaces. `backend` is None before a case runs."""
    is_direct = schedule is not None and schedule.is_direct
    is_numpy = not is_direct and backend is not None and resolve_backend(backend) == "numpy"
    for prefix in petsc_options.PREFIXES:
        if not (option := petsc_options.pc_option(prefix, started=not (is_direct or is_numpy or backend is None))):
            continue
        if is_direct:
            cause, remedy = "has no effect on a direct solve", 'Remove it, or set schedule = "adaptive".'
        elif is_numpy:
            cause, remedy = "has no effect on the numpy backend", "Remove it, or use the petsc backend."
        elif not prefix and settings.preconditioner != "auto":
            cause, remedy = "takes the place of the given preconditioner on the petsc backend", "Give one of the two."
        else:
            continue
        yield Notice(UNUSED_SETTING, f"{option} {cause}", remedy, f"-{prefix}pc_type")


def _unused_by_schedule(settings: SolverSettings, schedule: Schedule | None) -> Iterator[Notice]:
    keys = Schedule.keys if schedule is None else schedule.keys
    reason = "under a schedule of your own" if schedule is None else f"under the schedule {show(schedule.name)}"
    if schedule is not None and settings.schedule == "auto":
        reason += ', which schedule = "auto" has chosen for this problem'
    for key in settings.given(*_SCHEDULE_KEYS):
        if key not in keys:
            yield unused(key, reason, 'Remove it, or set schedule = "halving", which uses it.')


def _unused_otherwise(settings: SolverSettings) -> Iterator[Notice]:
    criterion, under = CRITERIA[settings.criterion], f"under criterion = {show(settings.criterion)}"
    if settings.y0 == ():
        idle = settings.given(*_JACOBIAN_KEYS) + ["bounds"] * any(settings.bounds or ())
        yield from (unused(key, "on x, and this model has no y") for key in idle)
    if settings.given("eps0_kappa") and settings.given("eps0"):
        yield unused("eps0_kappa", "beside a number for eps0", "Give one of the two.")
    if not criterion.uses_jacobian:
        yield from (unused(key, f"{under}, which needs no Jacobian") for key in settings.given(*_JACOBIAN_KEYS))
    is_joint = settings.outer_solver != "auto" and not OUTER_SOLVERS[settings.outer_solver].solves_each_column
    if is_joint and settings.given("jacobian") and settings.jacobian != "kaufman":
        yield unused("jacobian", f"with outer_solver = {show(settings.outer_solver)}, whose step is Kaufman's")
    if settings.acceleration == "anderson" and not STEP_RULES[settings.step].may_tighten:
        yield unused("acceleration", f"with step = {show(settings.step)}, which has no safeguard")
    if settings.given("recovery") and settings.recovery:
        if not STEP_RULES[settings.step].may_tighten:
            yield unused("recovery", f"with step = {show(settings.step)}, which keeps its iterates")
        elif not criterion.is_objective:
            yield unused("recovery", under)
    if settings.jacobian == "ruano" and not is_joint and settings.given("jacobian_tolerance"):
        yield unused("jacobian_tolerance", 'with jacobian = "ruano", which needs no solve')
    if settings.given("xtol") and 0 < settings.xtol < criterion.finest_xtol:
        reason = f"below {criterion.finest_xtol:g} {under}, whose finite differences resolve y no further"
        yield unused("xtol", reason, f"The solve stops at {criterion.finest_xtol:g}; give that or more, or remove it.")


def _overruled_tolerances(settings: SolverSettings, schedule: Schedule | None) -> Iterator[Notice]:
    """Left at their defaults, tolerances are capped by the criterion's, also where the user has named a schedule."""
    cap = CRITERIA[settings.criterion].loosest_tolerance
    if schedule is None or schedule.is_users or "eps0" not in schedule.keys or settings.chooses_tolerances or cap >= 1:
        return
    keys = [key for key in settings.given("eps0_kappa", "eps_factor") if key in schedule.keys]
    if not (keys or schedule.is_adaptive):
        keys = settings.given("schedule")
    reason = f"on tolerances above {cap:g} under criterion = {show(settings.criterion)}, while they have their defaults"
    # Without a key, so that a study tells it even if other cases follow that setting.
    yield from (
        replace(unused(key, reason, "To have them followed, give a number for eps0."), key=None) for key in keys
    )
