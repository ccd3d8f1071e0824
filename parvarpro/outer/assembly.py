"""From settings to the parts that they stand for, and the settings that those parts then have no use for."""

from collections.abc import Iterator

import numpy as np

from parvarpro.files.functions import as_function
from parvarpro.inner.backends import make_backend
from parvarpro.inner.direct import DirectSolver, is_small
from parvarpro.inner.iterative import IterativeSolver
from parvarpro.inner.preconditioners.user import UserPreconditioner
from parvarpro.inner.solver import InnerSolver
from parvarpro.keys import show
from parvarpro.notices import Notice, unused
from parvarpro.operators.stack import System
from parvarpro.outer.criteria import CRITERIA
from parvarpro.outer.schedules import SCHEDULES
from parvarpro.outer.schedules.base import Schedule
from parvarpro.outer.schedules.user import UserSchedule
from parvarpro.outer.settings import SolverSettings
from parvarpro.problem.local import LocalProblem

_SCHEDULE_KEYS = tuple(dict.fromkeys(key for schedule in SCHEDULES.values() for key in schedule.keys))
_JACOBIAN_KEYS = ("jacobian", "jacobian_tolerance")


def make_schedule(problem: LocalProblem, settings: SolverSettings, y0: np.ndarray) -> Schedule:
    """The user's choice, or what "auto" stands for on this problem."""
    if function := as_function("schedule", settings.schedule):
        return UserSchedule(function, problem.group)
    if settings.schedule != "auto":
        return SCHEDULES[settings.schedule]
    A = problem.model.at(y0).operator
    if is_small(System(A, problem.regularizer, 1.0 if problem.lam else 0.0, problem.channels)):
        return SCHEDULES["exact"]
    # Reweighting takes dozens of steps, over which any falling tolerance would reach rounding for nothing.
    return SCHEDULES["fixed" if problem.is_reweighted else "adaptive"]


def make_inner_solver(problem: LocalProblem, settings: SolverSettings, schedule: Schedule, backend: str) -> InnerSolver:
    """The solver for x, and for the Jacobian's columns."""
    if schedule.is_direct:
        return DirectSolver()
    preconditioner = settings.preconditioner
    if function := as_function("preconditioner", preconditioner):
        preconditioner = UserPreconditioner(function, problem.is_whole)
    engine = make_backend(backend, problem.group)
    return IterativeSolver(engine, settings.inner_solver, preconditioner, settings.inner_max_iterations)


def unused_solver_keys(settings: SolverSettings, schedule: Schedule | None) -> Iterator[Notice]:
    """A notice for each key that the user gave in vain. None stands for any schedule of the user's own."""
    told = set()
    for notice in (*_unused_by_schedule(settings, schedule), *_unused_otherwise(settings)):
        if notice.key not in told:
            told.add(notice.key)
            yield notice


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
    if settings.given("eps0_kappa") and settings.given("eps0"):
        yield unused("eps0_kappa", "beside a number for eps0", "Give one of the two.")
    if not criterion.uses_jacobian:
        yield from (unused(key, f"{under}, which needs no Jacobian") for key in settings.given(*_JACOBIAN_KEYS))
    if settings.jacobian == "ruano" and settings.given("jacobian_tolerance"):
        yield unused("jacobian_tolerance", 'with jacobian = "ruano", which needs no solve')
    if settings.given("xtol") and 0 < settings.xtol < criterion.finest_xtol:
        reason = f"below {criterion.finest_xtol:g} {under}, whose finite differences resolve y no further"
        yield unused("xtol", reason, f"The solve stops at {criterion.finest_xtol:g}; give that or more, or remove it.")
