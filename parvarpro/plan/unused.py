"""The notices for settings that the parts of a plan have no use for."""

from collections.abc import Iterator
from dataclasses import replace

from parvarpro.inner.backends import petsc_options
from parvarpro.keys import show
from parvarpro.notices import UNUSED_SETTING, Notice, unused
from parvarpro.outer.criteria import CRITERIA
from parvarpro.outer.criteria.base import Criterion
from parvarpro.outer.criteria.marginal import Marginal
from parvarpro.outer.criteria.residual import Residual
from parvarpro.outer.methods import OUTER_METHODS
from parvarpro.outer.schedules import SCHEDULE_KEYS, SCHEDULES
from parvarpro.outer.schedules.base import Schedule
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.steps import STEP_RULES
from parvarpro.plan.choosing import TOLERANCE_KEYS
from parvarpro.plan.record import Plan
from parvarpro.problem.local import LocalProblem

_JACOBIAN_KEYS = ("jacobian", "jacobian_tolerance", "outer_solver", "acceleration")


def unused_settings(plan: Plan, settings: SolverSettings, problem: LocalProblem) -> Iterator[Notice]:
    """All those of one solve."""
    schedule = SCHEDULES.get(plan.schedule.word)
    yield from unused_solver_keys(settings, schedule, is_scored=plan.determinant is not None)
    if problem.prior is not None and not problem.model.parameters:
        yield replace(unused("prior", "on x, and this model has no y"), key=None)
    yield from unused_petsc_options(settings, schedule, plan.backend)


def unused_solver_keys(settings: SolverSettings, schedule: Schedule | None, is_scored: bool = True) -> Iterator[Notice]:
    """A notice for each key that the user gave in vain. None stands for any schedule of the user's own.

    `is_scored` says that the marginal likelihood is, or may be, minimized by its gradient.
    """
    if settings.model_fields_set <= {"y0"}:
        return
    criterion = (
        Marginal if is_scored and settings.criterion == "marginal" else CRITERIA.get(settings.criterion, Residual)
    )
    told = set()
    for notice in (
        *_unused_by_schedule(settings, schedule),
        *_unused_otherwise(settings, criterion),
        *_overruled_tolerances(settings, schedule, criterion.loosest_tolerance),
    ):
        if notice.key not in told:
            told.add(notice.key)
            yield notice


def unused_petsc_options(settings: SolverSettings, schedule: Schedule | None, backend: str | None) -> Iterator[Notice]:
    """The same for -pc_type, and for a `preconditioner` that it replaces. `backend` is None before a case runs."""
    is_direct = schedule is SCHEDULES["exact"]
    is_numpy = not is_direct and backend == "numpy"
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
    for key in settings.given(*SCHEDULE_KEYS):
        if key not in keys:
            yield unused(key, reason, 'Remove it, or set schedule = "halving", which uses it.')


def _unused_otherwise(settings: SolverSettings, criterion: type[Criterion]) -> Iterator[Notice]:
    under = f"under criterion = {show(settings.criterion)}"
    if settings.y0 == ():
        idle = settings.given(*_JACOBIAN_KEYS) + ["bounds"] * any(settings.bounds or ())
        yield from (unused(key, "on x, and this model has no y") for key in idle)
    for key in settings.given(*OUTER_METHODS[settings.method].ignored_keys):
        yield unused(key, f"with method = {show(settings.method)}")
    if settings.given("eps0_kappa") and settings.given("eps0"):
        yield unused("eps0_kappa", "beside a number for eps0", "Give one of the two.")
    if criterion is Marginal:
        yield from (unused(key, f"{under}, which takes Kaufman's") for key in settings.given("jacobian"))
    elif not criterion.uses_jacobian:
        yield from (unused(key, f"{under}, which needs no Jacobian") for key in settings.given(*_JACOBIAN_KEYS))
    is_joint = settings.outer_solver == "joint"
    if is_joint and settings.given("jacobian") and settings.jacobian != "kaufman":
        yield unused("jacobian", f"with outer_solver = {show(settings.outer_solver)}, whose step is Kaufman's")
    if settings.acceleration == "anderson" and not STEP_RULES[settings.step].may_tighten:
        yield unused("acceleration", f"with step = {show(settings.step)}, which has no safeguard")
    if settings.jacobian == "ruano" and not is_joint and settings.given("jacobian_tolerance"):
        yield unused("jacobian_tolerance", 'with jacobian = "ruano", which needs no solve')
    if settings.given("xtol") and 0 < settings.xtol < criterion.finest_xtol:
        reason = f"below {criterion.finest_xtol:g} {under}, which resolves y no further"
        yield unused("xtol", reason, f"The solve stops at {criterion.finest_xtol:g}; give that or more, or remove it.")


def _overruled_tolerances(settings: SolverSettings, schedule: Schedule | None, cap: float) -> Iterator[Notice]:
    """Left at their defaults, tolerances are capped by the criterion's, also where the user has named a schedule."""
    if schedule is None or "eps0" not in schedule.keys or settings.given(*TOLERANCE_KEYS) or cap >= 1:
        return
    keys = [] if schedule.is_adaptive else settings.given("schedule")
    reason = f"on tolerances above {cap:g} under criterion = {show(settings.criterion)}, while they have their defaults"
    # Without a key, so that a study tells it even if other cases follow that setting.
    yield from (
        replace(unused(key, reason, "To have them followed, give a number for eps0."), key=None) for key in keys
    )
