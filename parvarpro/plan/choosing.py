"""The one place that chooses how a problem is solved. It goes by the settings' values, and by `parvarpro.inner.costs`.

A rival method, a named schedule and the paper's full step are objects of study, so they get plain steps, from the whole
Jacobian where they use one. Elsewhere only the answer matters, and the quickest way to it is taken.
"""

import os
import re
from functools import cached_property

import numpy as np

from parvarpro.errors import InputError
from parvarpro.inner.backends import resolve_backend
from parvarpro.inner.backends.petsc_options import pc_option
from parvarpro.inner.costs import (
    SMALL_COLUMNS,
    elimination_pays,
    factors_quickly,
    has_quick_sparse_factor,
    is_small,
    shares_factor,
)
from parvarpro.inner.diagonal import DiagonalSystem
from parvarpro.inner.factorizations import factorization_for
from parvarpro.inner.preconditioners.selection import evident_choice
from parvarpro.linalg.differences import Regularizer
from parvarpro.linalg.stack import System
from parvarpro.outer.criteria import CRITERIA
from parvarpro.outer.head_start import FOLLOWED_RULES
from parvarpro.outer.linearizations.joint import MANY_PARAMETERS
from parvarpro.outer.methods import OUTER_METHODS
from parvarpro.outer.schedules import SCHEDULE_KEYS
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.steps import STEP_RULES
from parvarpro.plan.criterion import (
    FEW_OPERATOR_COLUMNS,
    FEW_PARAMETERS,
    estimation,
    first_system,
    has_cheap_values,
    is_oracle,
    is_robust,
)
from parvarpro.plan.record import Choice, Plan
from parvarpro.problem.likelihoods.base import Likelihood
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.model import tolerating_failure
from parvarpro.user_code.functions import as_function

#: The keys with which a user says how large the tolerances are to be.
TOLERANCE_KEYS = ("eps0", "eps0_kappa", "eps_factor")
_PETSC_SOLVER_OPTION = re.compile(r"(^|\s)-(jacobian_)?(ksp|pc)_")
# With M factored, a column costs two triangular solves, and up to this many are quicker than one joint solve.
_MOST_DIRECT_COLUMNS = 200
# With λ below this share of ‖A‖, M may be singular but for rounding, and dividing by its symbol would give noise.
_LEAST_LAM = 1e-12
# The second y at which a transform is tested lies about this share of each parameter away from the start.
_NEARBY = 0.02
# A search takes some hundred solves for each parameter.
_MOST_SEARCHED = 24
# Operations for the exact traces of one step, a second or so.
_MOST_EXACT_WORK = 4e10
# Unknowns from which a factorization gains from BLAS threads.
_THREADED_FROM = 1000
# After a joint solve, printing and pickling work out the standard deviations of at most so many parameters unasked.
_PRINTED_PARAMETERS, _PICKLED_PARAMETERS = 4, 100
# The squares of smaller data underflow.
_SMALLEST_DATA = 1e-140

_CRITERIA = {"residual": "the objective", "marginal": "minus the log marginal likelihood", "gcv": "the score of GCV"}
_STEPS = {"safeguarded": "the full step where it helps, and else a trust region", "full": "the paper's full step"}


def refuse_if_unfit(
    settings: SolverSettings, likelihood: Likelihood | type[Likelihood] | None, has_x_bounds: bool, diagnostics: bool
) -> None:
    """Raises InputError for settings that cannot run together."""
    criterion, method = settings.criterion, OUTER_METHODS[settings.method]
    if method.is_rival and criterion not in ("auto", "residual"):
        raise InputError(
            f'method = "{settings.method}" minimizes the objective in x and y, and criterion = "{criterion}" has no x. '
            'Compare the methods under criterion = "residual", with a number for lam.'
        )
    if likelihood is not None and likelihood.is_robust and criterion == "gcv":
        raise InputError(
            'criterion = "gcv" is made for Gaussian noise or counts, and outliers would rule it. '
            'Use criterion = "marginal" with this likelihood, or give the outliers the weight 0.'
        )
    if diagnostics and (has_x_bounds or likelihood is not None):
        raise InputError(
            "diagnostics compares each solve with the paper's bounds, which hold for plain least squares only. "
            "Turn it off, or remove x_bounds and likelihood."
        )


def reweighted_datasets(problem: LocalProblem) -> list[int]:
    """The numbers of the datasets whose L follows x."""
    return [number for number, each in enumerate(problem.datasets) if each.is_reweighted and each.lam]


def why_no_profile(problem: LocalProblem, settings: SolverSettings) -> str | None:
    """Why the criterion's rise says nothing of y's uncertainty, if so."""
    rule = CRITERIA[estimation(problem, settings)[1].criterion].rule
    if rule is not None and not rule.is_likelihood:
        return f'criterion = "{settings.criterion}" is no likelihood, so no rise of it has a known probability'
    if reweighted_datasets(problem):
        return 'the weights of "tv" follow x, so the criterion is not one function of y'
    return None


def make_plan(problem: LocalProblem, settings: SolverSettings, backend: str) -> Plan:
    """Collective. Raises InputError for what cannot be solved, and ModelError if y0 cannot be evaluated."""
    if 0 < (largest := problem.group.max_norm(problem.data)) < _SMALLEST_DATA:
        raise InputError(f"The data are at most {largest:.0e}, and their squares underflow. Rescale them.")
    return _Planner(problem, settings).plan(backend)


class _Planner:
    """Each method makes one choice, from the facts that `__init__` gathers and the choices before it."""

    def __init__(self, problem: LocalProblem, settings: SolverSettings) -> None:
        self._given, self._is_auto = problem, settings.criterion == "auto"
        problem, settings = estimation(problem, settings)
        self._problem, self._settings, model = problem, settings, problem.model
        self._y0, self._criterion = np.array(settings.y0, dtype=float), CRITERIA[settings.criterion]
        lower, upper = settings.check_start(model.parameter_names, model.lower, model.upper)
        self._box = np.maximum(lower, model.lower), np.minimum(upper, model.upper)
        self._free = int(np.count_nonzero(self._box[0] < self._box[1]))
        self._method = OUTER_METHODS[settings.method]
        self._is_reweighted = bool(reweighted_datasets(problem))
        self._keeps_iterates = bool(settings.given("method", "schedule", "step"))
        self._has_safeguard = STEP_RULES[settings.step].may_tighten
        #: Whether the steps may be given up for a better point.
        self._may_search = self._has_safeguard and (settings.xtol > 0 or settings.gtol > 0)
        #: Whether the marginal likelihood is minimized by its gradient, and whether the steps need a Jacobian.
        self._is_scored = (
            settings.criterion == "marginal" and bool(problem.lam) and not has_cheap_values(problem, settings)
        )
        self._uses_jacobian = self._is_scored or self._criterion.uses_jacobian

    @cached_property
    def _system(self) -> System:
        return first_system(self._problem, self._y0)

    def plan(self, backend: str) -> Plan:
        problem, settings, count = self._problem, self._settings, len(self._y0)
        way, reason = self._way_to_x()
        backend = "numpy" if way != "iterative" and backend == "auto" else resolve_backend(backend)
        jacobian, weights, stop = self._jacobian(way), self._weights(way), self._stop(way)
        is_joint = jacobian.word in ("joint", "eliminated")
        is_joint |= jacobian.word == "full space" and self._free >= MANY_PARAMETERS
        is_large = problem.layout.size >= _THREADED_FROM * problem.channels
        deviations = "printed" if not is_joint or count <= _PRINTED_PARAMETERS else "pickled"
        # Solves with a user's own large operator may each take hours.
        is_dear = way == "iterative" and not (self._system.A.has_entries or self._system.A.offers() or self._is_scored)
        # A model that has derivatives could be solved by columns, and its user may count on what that gives.
        could_be_columns = settings.outer_solver == "auto" and problem.model.has_derivatives
        later = "one rank" if problem.layout.is_whole else "at once" if could_be_columns else "all ranks"
        return Plan(
            method=Choice(settings.method, self._method.phrase),
            criterion=Choice(settings.criterion, _CRITERIA[settings.criterion]),
            lam=self._lam(),
            determinant=self._determinant(way),
            bias=self._bias(),
            afterwards=self._afterwards(),
            inner=Choice(way, f"{self._solver(way, backend)}, since {reason}"),
            schedule=self._schedule(way),
            bounds=self._bounds(way),
            likelihood=None if problem.likelihood is None else Choice("scoring", "reweighted least squares at each y"),
            weights=weights,
            jacobian=jacobian,
            step=Choice(settings.step, _STEPS[settings.step]),
            acceleration=self._acceleration(is_joint and jacobian.word != "eliminated", stop is not None),
            stop=stop,
            recoveries=self._recoveries(is_joint),
            backend=backend,
            checks=self._checks(),
            keeps_iterates=self._keeps_iterates,
            uses_threads=way == "direct" and is_large and problem.group.size == 1,
            deviations="never" if is_dear or (is_joint and count > _PICKLED_PARAMETERS) else deviations,
            deviations_by=later if is_joint else "at once",
        )

    def _lam(self) -> Choice:
        lam, rule = self._problem.lam, self._criterion.rule
        if not isinstance(lam, str):
            return Choice("fixed", f"{lam:.4g}, as given" if lam else "0, so there is no penalty")
        if rule is not None and rule.name == lam:
            return Choice("with y", "minimized together with y")
        return Choice("rule", f'the rule "{lam}", applied after each step')

    def _determinant(self, way: str) -> Choice | None:
        if not self._is_scored:
            return None
        system, model = self._system, self._problem.model
        if self._problem.diagonalization is not None and not is_robust(self._problem):
            return Choice("symbols", "that of a nearby problem, which a transform diagonalizes")
        # A likelihood's weights follow y, which the slopes of a determinant leave out and its values would not.
        if way == "direct" and self._problem.likelihood is None:
            columns = max(part.system.shape[1] for part in system.parts)
            is_quick = model.has_derivatives and self._free * system.shape[0] * columns**2 <= _MOST_EXACT_WORK
            if all(is_small(part.system) for part in system.parts) and (is_quick or columns <= FEW_OPERATOR_COLUMNS):
                return Choice("factor", "exact, from the factor of M")
            if self._free <= FEW_PARAMETERS:
                return Choice("sparse factor", "exact, from a further factor for each parameter")
        return Choice("probes", "estimated from a few more right-hand sides of the inner solve")

    def _bias(self) -> Choice | None:
        problem, settings = self._problem, self._settings
        is_biased = self._criterion.is_objective and problem.lam and self._free and settings.max_iterations
        if not is_biased or problem.model.invariances:
            return None
        may_switch = self._is_auto and self._may_search and not self._method.is_rival
        if problem.model.guarantees.tells_collapse and (is_oracle(problem) or self._keeps_iterates):
            if may_switch:
                return Choice("repair", "in its deviations; after a collapse, the marginal likelihood takes over")
            return Choice("deviations", "in its deviations")
        if problem.model.cannot_collapse:
            return Choice("doubt", "judged by the marginal likelihood")
        if may_switch:
            return Choice("switch", "judged by the marginal likelihood, which takes over after a collapse")
        return Choice("tell", "judged by the marginal likelihood")

    def _afterwards(self) -> Choice | None:
        if (given := self._given) is self._problem:
            return None
        if given.lam != self._problem.lam:
            return Choice("rule", f'x at that y, with the λ of the rule "{given.lam}"')
        return Choice("bounds", "x at that y, within its bounds")

    def _way_to_x(self) -> tuple[str, str]:
        """The word for the inner solver, and the reason for it."""
        settings = self._settings
        if settings.schedule != "auto":
            return "direct" if settings.schedule == "exact" else "iterative", "the schedule asks for it"
        if self._problem.lam and not (self._asks_for_iteration() or self._method.steps_x) and self._is_diagonalized():
            return "transform", "that diagonalizes M"
        most = _MOST_DIRECT_COLUMNS if settings.outer_solver == "auto" else 0
        if self._is_scored and not self._system.A.has_entries and self._system.channel.shape[1] > FEW_OPERATOR_COLUMNS:
            return "iterative", "a factor would take a product for each unknown"
        if not factors_quickly(self._system):
            is_plain = self._free <= FEW_PARAMETERS and not (self._problem.likelihood or self._asks_for_iteration())
            if (
                self._is_scored
                and is_plain
                and not self._problem.diagonalization
                and has_quick_sparse_factor(self._system)
            ):
                return "direct", "M has a narrow band, and its factor gives the determinant"
            if self._shares_factor():
                return "direct", "one banded factor serves all right-hand sides"
            return "iterative", "M is too large to factor quickly"
        if self._joint_parameters() > most and not self._eliminates:
            return "iterative", "the joint step iterates anyway"
        return "direct", "M is small, or falls into small blocks"

    def _shares_factor(self) -> bool:
        """Whether the right-hand sides have one M, and factoring it is quicker than iterating on each."""
        problem = self._problem
        is_plain = not (problem.likelihood or problem.x_bounds or self._is_reweighted or problem.diagonalization)
        is_free = not (
            self._asks_for_iteration() or self._joint_parameters() >= MANY_PARAMETERS or self._method.is_rival
        )
        return is_plain and is_free and bool(problem.lam) and problem.group.size == 1 and shares_factor(self._system)

    @cached_property
    def _eliminates(self) -> bool:
        """Whether the joint step is best found from the Gram matrix of the Jacobian."""
        problem, system, count = self._problem, self._system, self._joint_parameters()
        is_free = not (self._asks_for_iteration() or self._method.is_rival or self._is_scored)
        if not is_free or count <= _MOST_SEARCHED or problem.x_bounds or problem.group.size > 1:
            return False
        return elimination_pays(system, len(self._y0))

    def _asks_for_iteration(self) -> bool:
        """Whether a setting or an option of PETSc's concerns iterative solves alone."""
        has_options = _PETSC_SOLVER_OPTION.search(os.environ.get("PETSC_OPTIONS", "")) is not None
        is_set_up = self._settings.outer_solver == "joint" or bool(self._settings.given(*SCHEDULE_KEYS))
        return is_set_up or self._problem.group.any(has_options)

    def _is_diagonalized(self) -> bool:
        """Whether the problem is plain least squares, and diagonal at y0 and around it."""
        problem = self._problem
        is_plain = problem.x_bounds is None and problem.likelihood is None and not self._is_reweighted
        if not (is_plain and isinstance(problem.regularizer, Regularizer)) or DiagonalSystem.of(self._system) is None:
            return False
        if not isinstance(problem.lam, str) and problem.group.any(
            problem.lam < _LEAST_LAM * self._system.A.norm_bound()
        ):
            return False
        # A start is often more symmetric than the kernels around it, as with an angle of 0. So every free parameter
        # moves, each by another share.
        y0, (lower, upper) = self._y0, self._box
        step = _NEARBY * np.sqrt(np.linspace(1, 2, len(y0))) * np.where(y0 != 0, problem.model.typical_sizes(y0), 1.0)
        with tolerating_failure():
            nearby = np.clip(y0 + np.where(upper - y0 >= y0 - lower, step, -step), lower, upper)
            return DiagonalSystem.of(first_system(problem, nearby)) is not None
        return False

    def _solver(self, way: str, backend: str) -> str:
        """The inner solver in words."""
        settings, first = self._settings, self._system.parts[0].system
        if way != "iterative":
            return "a fast transform" if way == "transform" else factorization_for(first).title
        if not isinstance(word := settings.preconditioner, str) or as_function("preconditioner", word):
            preconditioner = "your preconditioner"
        elif word := word if word != "auto" else None if self._is_reweighted else evident_choice(first):
            preconditioner = "no preconditioner" if word == "none" else f'the preconditioner "{word}"'
        elif not first.has_entries:
            preconditioner = 'the preconditioner "prior" if it pays' if first.L else "no preconditioner"
        else:
            preconditioner = "a preconditioner that suits the entries of M"
        return f"{settings.inner_solver.upper()} on the {backend} backend with {preconditioner}"

    def _schedule(self, way: str) -> Choice:
        given = self._settings.schedule
        if function := as_function("schedule", given):
            return Choice(function.name, f"your schedule {function.name}")
        if given != "auto" or way != "iterative":
            return Choice(word := "exact" if given == "auto" else given, f'"{word}"')
        if self._is_reweighted:
            return Choice("fixed", '"fixed", since a falling one would reach rounding in the many reweightings')
        return Choice("adaptive", '"adaptive", which tightens as y converges')

    def _bounds(self, way: str) -> Choice | None:
        if self._problem.x_bounds is None:
            return None
        if way == "direct":
            return Choice("active set", "an active-set method, and then Newton's steps on the faces")
        if self._settings.given("inner_solver", "preconditioner"):
            return Choice("faces", "Newton's steps on the faces, with the given solver")
        return Choice("splitting", "a splitting where a transform inverts M, and then Newton's steps on the faces")

    def _weights(self, way: str) -> Choice | None:
        problem, settings = self._problem, self._settings
        if not self._is_reweighted:
            return None
        follows = problem.lam in FOLLOWED_RULES and problem.diagonalization is not None and problem.x_bounds is None
        is_tv = problem.reweighting is None and len(problem.datasets) == 1 and problem.likelihood is None
        is_only_x = not self._free and (not isinstance(problem.lam, str) or (follows and self._lam().word == "rule"))
        is_large = way == "iterative" and problem.layout.size > SMALL_COLUMNS * problem.channels
        own_keys = settings.given("schedule", "step", "inner_solver", "preconditioner", "warm_start", *TOLERANCE_KEYS)
        may_split = is_tv and is_only_x and is_large and not own_keys and settings.max_iterations > 0
        if may_split and not problem.group.any(bool(pc_option("", started=False))):
            return Choice("splitting", "from the x of a splitting, since y is fixed; then anew after each step")
        return Choice("reweighting", "made anew from x after each step")

    def _joint_parameters(self) -> int:
        """How many parameters a joint solve would serve; none where the settings rule one out."""
        settings = self._settings
        if self._method.is_rival:
            return self._free if self._method.steps_x else 0
        wants_columns = (self._keeps_iterates and self._problem.model.has_derivatives) or settings.jacobian == "ruano"
        is_allowed = not wants_columns if settings.outer_solver == "auto" else settings.outer_solver == "joint"
        return self._free if is_allowed and self._uses_jacobian else 0

    def _jacobian(self, way: str) -> Choice:
        settings, count = self._settings, self._joint_parameters()
        if not self._uses_jacobian:
            return Choice("differences", "finite differences of the criterion")
        if not self._free and not self._is_scored:
            return Choice("none", "none, since no parameter is free")
        if self._method.steps_x:
            return Choice("full space", "one solve for the steps in x and y")
        if self._method.holds_x:
            return Choice("fixed x", "the derivatives with x held, which need no solve")
        if way == "transform" and settings.jacobian == "full":
            return Choice("symbols", "Golub and Pereyra's Jacobian, from the symbols without a solve")
        if way == "direct" and self._eliminates:
            return Choice("eliminated", f"Kaufman's step from its normal equations in the {count:,} parameters")
        if count and settings.outer_solver == "joint":
            return Choice("joint", "Kaufman's step from one solve, as given")
        if way != "transform" and count >= (_MOST_DIRECT_COLUMNS + 1 if way == "direct" else MANY_PARAMETERS):
            return Choice("joint", f"Kaufman's step from one solve, since there are {count:,} parameters")
        if self._is_scored:
            return Choice("columns", "Fisher's information, from the solves for Kaufman's Jacobian")
        kind = settings.jacobian if self._problem.model.has_derivatives or settings.jacobian == "ruano" else "kaufman"
        if kind == "ruano":
            return Choice("columns", "Ruano's Jacobian, which needs no solve")
        name = "Kaufman's" if kind == "kaufman" else "Golub and Pereyra's"
        return Choice("columns", f"{name} Jacobian, from a block of {self._free} right-hand side(s)")

    def _stop(self, way: str) -> Choice | None:
        """Further digits cost little after a factorization, and a prior may hold y more tightly."""
        problem, given = self._problem, self._settings.given("xtol", "gtol", "jacobian_tolerance", *TOLERANCE_KEYS)
        is_ours = way == "iterative" and self._free and not (given or self._keeps_iterates or problem.prior)
        length = problem.negligible_step
        return Choice("negligible", f"once a step is below {length:g}") if length and is_ours else None

    def _acceleration(self, is_joint: bool, stops_early: bool) -> Choice:
        word = self._settings.acceleration
        if word == "none" or not (self._uses_jacobian and self._has_safeguard and self._free):
            return Choice("never", "")
        if self._method.is_rival and word == "auto":
            return Choice("at a limit", "")
        if word == "anderson" or is_joint:
            return Choice("always", "Anderson's, at every step")
        if stops_early and not self._is_scored:
            return Choice("secant", "Anderson's, from the second step on")
        if self._keeps_iterates and self._problem.model.has_derivatives:
            return Choice("at a limit", "")
        return Choice("crawling", "Anderson's, if the steps crawl")

    def _recoveries(self, is_joint: bool) -> tuple[str, ...]:
        problem, settings = self._problem, self._settings
        is_wanted = settings.recovery and self._may_search
        is_possible = is_wanted and self._criterion.is_objective and self._free > 0
        # A model without symmetries has no terms that could merge. Where the residual favours a collapsed y, that is
        # all that a search would find.
        is_promising = not problem.model.guarantees.no_symmetries and problem.collapse is None
        may_guess = problem.better_start is not None and not problem.prior and self._free == len(problem.model.lower)
        chosen = {
            "guess": is_wanted and may_guess and not self._criterion.is_objective,
            "restart": is_possible and is_promising and self._free <= _MOST_SEARCHED,
            "limit": is_possible and not is_joint and problem.gauge is None,
            "lam": isinstance(problem.lam, str),
        }
        return tuple(name for name, is_chosen in chosen.items() if is_chosen)

    def _checks(self) -> tuple[str, ...]:
        is_unjudged = (bias := self._bias()) is not None and bias.word in ("deviations", "repair")
        chosen = {
            "likely collapse": is_unjudged and not self._problem.prior,
            "short steps": self._method.holds_x or self._settings.jacobian == "ruano",
        }
        return tuple(name for name, is_chosen in chosen.items() if is_chosen)
