"""Builds the parts that a plan names, and joins them into a loop."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from parvarpro.inner.backends import make_backend
from parvarpro.inner.backends.embedded import NumpyBackend
from parvarpro.inner.bordered import BorderedSolver
from parvarpro.inner.bounds.faces import DirectFace, IterativeFace
from parvarpro.inner.bounds.solver import ActiveSetFirst, BoundedSolver, SplittingFirst
from parvarpro.inner.costs import factors_quickly
from parvarpro.inner.direct import DirectSolver
from parvarpro.inner.iterative import AMPLE_ITERATIONS, IterativeSolver
from parvarpro.inner.methods import METHODS
from parvarpro.inner.preconditioners.user import Kept, UserPreconditioner
from parvarpro.inner.solver import ROUNDING, InnerSolver
from parvarpro.inner.transform_solver import TransformSolver
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import NearInverse
from parvarpro.outer.adaptation import Adaptation
from parvarpro.outer.convergence import Convergence
from parvarpro.outer.criteria import CRITERIA
from parvarpro.outer.criteria.base import Criterion
from parvarpro.outer.criteria.marginal import JointMarginal, Marginal
from parvarpro.outer.criteria.volume import FactoredVolume, ProbedVolume, SparseVolume, SurrogateVolume
from parvarpro.outer.diagnostics import Diagnostics
from parvarpro.outer.evaluator import Evaluator
from parvarpro.outer.head_start import split_start
from parvarpro.outer.history import Recorder
from parvarpro.outer.lam_search import LamSearch
from parvarpro.outer.linearizations.base import Linearization
from parvarpro.outer.linearizations.columns import Columns
from parvarpro.outer.linearizations.joint import MANY_PARAMETERS, FullSpace, Joint
from parvarpro.outer.linearizations.symbolic import SymbolicColumns
from parvarpro.outer.loop import OuterLoop
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.reweighting import JointReweighting, Reweighting
from parvarpro.outer.schedules import SCHEDULES
from parvarpro.outer.schedules.user import UserSchedule
from parvarpro.outer.scoring import ScoringEvaluator
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.steps import STEP_RULES
from parvarpro.outer.tikhonov import Tikhonov
from parvarpro.outer.tolerances import RoughUntilLast, Tolerances
from parvarpro.outer.transform_evaluator import TransformEvaluator
from parvarpro.parallel import petsc
from parvarpro.plan.choosing import TOLERANCE_KEYS, make_plan, reweighted_datasets
from parvarpro.plan.criterion import estimation
from parvarpro.plan.record import Plan
from parvarpro.problem.joint_local import JointLocal
from parvarpro.problem.local import LocalProblem, WeightRule
from parvarpro.user_code.functions import as_function

# With this few unknowns in all, a joint solve to rounding costs next to nothing, and copes with any conditioning.
_FEW_UNKNOWNS, _TO_ROUNDING = 64, 1e-14
# A joint solve with the whole inverse mostly reaches this in one iteration. Near rounding it would drift along any
# invariance.
_ELIMINATED = 1e-6
# The deviations solve for about so many, as a step counts them.
_SPARE_RIGHT_SIDES = 10
_ONE_SOLVE = {"joint": Joint, "eliminated": Joint, "full space": FullSpace}
_VOLUMES: dict[str, type[FactoredVolume | ProbedVolume]] = {
    "factor": FactoredVolume,
    "sparse factor": SparseVolume,
    "symbols": SurrogateVolume,
    "probes": ProbedVolume,
}


def planned_loop(
    problem: LocalProblem,
    settings: SolverSettings,
    backend: str,
    diagnostics: bool = False,
    inner: InnerSolver | None = None,
) -> tuple[Plan, OuterLoop]:
    """The plan, and the loop that it describes. An `inner` solver of the same kind is used again. Collective."""
    started, y0 = time.perf_counter(), np.array(settings.y0, dtype=float)
    plan = make_plan(problem, settings, backend)
    problem, settings = estimation(problem, settings)
    if problem.negligible_step and plan.stop is None:
        problem = replace(problem, negligible_step=0.0)
    evaluator, weights = _evaluator(plan, problem, settings, backend, inner), _weight_rule(problem, y0)
    if weights is not None:
        evaluator.regularizer = weights.regularizer(None)
    reduced, step_rule = _reduced_problem(plan, evaluator, y0), STEP_RULES[plan.step.word]
    has_many = plan.jacobian.word in _ONE_SOLVE and bool(np.count_nonzero(reduced.free) >= MANY_PARAMETERS)
    convergence = Convergence(reduced, step_rule.may_tighten or reduced.schedule.is_adaptive, has_many)
    recorder = Recorder(
        evaluator, Diagnostics(evaluator, backend) if diagnostics else None, started, not reduced.criterion.is_relative
    )
    parts = _tolerances(plan, reduced), _adaptation(plan, reduced, weights), convergence
    return plan, OuterLoop(*parts, step_rule(reduced, convergence, plan.acceleration.word), recorder)


def _evaluator(
    plan: Plan, problem: LocalProblem, settings: SolverSettings, backend: str, used: InnerSolver | None
) -> Evaluator:
    """The inner solver, wrapped for any bounds on x and then for any likelihood."""
    if plan.inner.word == "transform":
        return TransformEvaluator(problem, settings, TransformSolver(partial(_general_solver, backend)))
    inner: InnerSolver = used if plan.inner.word == "direct" and type(used) is DirectSolver else DirectSolver()
    method, limit = settings.inner_solver, settings.inner_max_iterations
    if plan.inner.word == "iterative" and used is not None and isinstance(used.unbounded, IterativeSolver):
        inner = used.unbounded
    elif plan.inner.word == "iterative":
        given = settings.preconditioner
        function = as_function("preconditioner", (lambda y, lam: given) if petsc.is_solver(given) else given)
        preconditioner = UserPreconditioner(function, problem.layout) if function else settings.preconditioner
        keeps_setup = plan.weights is None and plan.likelihood is None
        inner = IterativeSolver(
            make_backend(backend, problem.group), method, preconditioner, limit, keeps_setup, _precision(problem)
        )
    if plan.bounds is not None:
        inner = _bounded(inner, problem, backend, plan.bounds.word == "splitting", method, limit)
    if problem.likelihood is None:
        return Evaluator(problem, settings, inner)
    return ScoringEvaluator(problem, settings, inner, problem.likelihood)


def _precision(problem: LocalProblem) -> float:
    """That of a product. Entries in single precision are multiplied in double."""
    return problem.model.precision if problem.model.counted_products() else ROUNDING


def _general_solver(backend: str, system: System) -> InnerSolver:
    return DirectSolver() if factors_quickly(system) else IterativeSolver(make_backend(backend, system.group))


def _bounded(
    inner: InnerSolver,
    problem: LocalProblem,
    backend: str,
    splits: bool = False,
    method: str = "lsqr",
    limit: int = AMPLE_ITERATIONS,
) -> InnerSolver:
    if problem.x_bounds is None:
        return inner
    if isinstance(inner, DirectSolver):
        return ActiveSetFirst(inner, DirectFace(), problem.x_bounds, limit)
    face = IterativeFace(make_backend(backend, problem.group), method, "none", limit)
    return (SplittingFirst if splits else BoundedSolver)(inner, face, problem.x_bounds, limit)


def spare_solver(plan: Plan, evaluator: Evaluator, backend: str) -> Callable[[System], InnerSolver]:
    """Makes a solver for the deviations, which leaves the loop's own as it is. On one rank it has no PETSc object."""
    problem, used = evaluator.problem, evaluator.inner.unbounded
    backend = "numpy" if problem.group.size == 1 else backend
    space = used.preconditioner() if problem.group.size == 1 and isinstance(used, IterativeSolver) else None

    def make(system: System) -> InnerSolver:
        if plan.inner.word == "transform":
            return TransformSolver(partial(_general_solver, backend))
        is_explicit = len(problem.datasets) > 1 or system.channel.A.assembled
        if plan.inner.word == "direct" or (is_explicit and factors_quickly(system)):
            return _bounded(DirectSolver(), problem, backend)
        kept = space.at(system.lam) if isinstance(space, NearInverse) else None
        choice = Kept(kept) if kept and not kept.is_outworn(system, _SPARE_RIGHT_SIDES) else "auto"
        iterative = IterativeSolver(make_backend(backend, system.group), "lsqr", choice, precision=_precision(problem))
        return _bounded(iterative, problem, backend)

    return make


def _weight_rule(problem: LocalProblem, y0: np.ndarray) -> WeightRule | None:
    if not (numbers := reweighted_datasets(problem)):
        return None
    if not isinstance(problem, JointLocal):
        return problem.reweighting or Reweighting(problem, y0)
    members = {number: problem.members[number] for number in numbers}
    return JointReweighting(problem, {k: Reweighting(each.local, y0[each.own]) for k, each in members.items()})


def _reduced_problem(plan: Plan, evaluator: Evaluator, y0: np.ndarray) -> ReducedProblem:
    problem, settings, kind = evaluator.problem, evaluator.settings, CRITERIA[plan.criterion.word]
    tikhonov = lam_search = None
    if plan.lam.word != "fixed" or kind.rule is not None:
        tikhonov = Tikhonov(evaluator)
        for_rules = Tikhonov(evaluator, is_gaussian=True) if plan.likelihood else tikhonov
        probes = plan.determinant is not None and plan.determinant.word == "probes"
        lam_search = LamSearch(for_rules, y0, plan.weights is not None, plan.determinant is not None, probes)
    function = as_function("schedule", settings.schedule)
    schedule = UserSchedule(function, problem.group) if function else SCHEDULES[plan.schedule.word]
    is_rescaled = problem.likelihood is not None and problem.likelihood.is_rescaled
    is_static = not (plan.lam.word == "rule" or plan.weights or is_rescaled)
    linearization, box = _linearization(plan, evaluator), settings.box(len(y0))
    criterion: Criterion
    if plan.determinant is None or tikhonov is None:
        criterion = kind(evaluator, tikhonov)
    else:
        scored = JointMarginal if plan.jacobian.word == "joint" else Marginal
        criterion = scored(evaluator, tikhonov, _VOLUMES[plan.determinant.word])
    return ReducedProblem(criterion, schedule, linearization, lam_search, box, is_static)


def _linearization(plan: Plan, evaluator: Evaluator) -> Linearization:
    if plan.jacobian.word == "fixed x":
        return Columns(evaluator, "ruano")
    if plan.jacobian.word not in _ONE_SOLVE:
        return (SymbolicColumns if plan.jacobian.word == "symbols" else Columns)(evaluator)
    problem, settings, is_direct = evaluator.problem, evaluator.settings, plan.inner.word == "direct"
    engine = NumpyBackend() if is_direct else make_backend(plan.backend, problem.group)
    method, eliminates = METHODS[settings.inner_solver], plan.jacobian.word == "eliminated"
    solver = BorderedSolver(evaluator.inner, engine, method, settings.inner_max_iterations, eliminates)
    if eliminates:
        return Joint(evaluator, solver, _ELIMINATED)
    is_small = problem.group.sum(problem.layout.columns) + len(problem.model.parameters) <= _FEW_UNKNOWNS
    return _ONE_SOLVE[plan.jacobian.word](evaluator, solver, _TO_ROUNDING if is_direct or is_small else math.inf)


def _tolerances(plan: Plan, reduced: ReducedProblem) -> Tolerances:
    criterion, schedule = reduced.criterion, reduced.schedule
    is_first_order = plan.jacobian.word in _ONE_SOLVE or plan.determinant is not None
    if reduced.settings.given(*TOLERANCE_KEYS) or isinstance(schedule, UserSchedule):
        return Tolerances(reduced, is_first_order=is_first_order)
    needs_x = (criterion.shares_solve and reduced.free.any()) or plan.weights is not None
    if schedule.is_adaptive and reduced.evaluator.has_unbounded_evidence and not needs_x:
        return RoughUntilLast(reduced)
    # Left to us, x is solved as tightly as the criterion needs it, which saves the criterion a solve of its own.
    is_shared = criterion.shares_solve or not schedule.is_adaptive
    return Tolerances(reduced, criterion.loosest_tolerance if is_shared else math.inf, is_first_order)


def _adaptation(plan: Plan, reduced: ReducedProblem, weights: WeightRule | None) -> Adaptation:
    tightens = plan.inner.word == "iterative" and reduced.problem.reweighting is None
    if plan.weights and plan.weights.word == "splitting" and isinstance(weights, Reweighting):
        return Adaptation(reduced, weights, partial(split_start, reduced, weights), tightens)
    return Adaptation(reduced, weights, tightens=tightens)
