"""What a study asks of a kind of problem."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator

from parvarpro.errors import InputError
from parvarpro.migrations import FORMER_CRITERION, FORMER_RULE
from parvarpro.notices import Notice, unused
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.problem.conditions import checked_bounds, impose
from parvarpro.problem.lam_rules import LAM_RULES
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.priors import LogBarrierPrior, Prior, QuadraticPrior
from parvarpro.study.settings import ARGUMENT_PREFIX, ProblemSettings
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.library import Library


class Source(ABC):
    """Turns the keys of `[problem]` into problems."""

    #: The keys on which `start` depends, besides those of the solver.
    start_keys: tuple[str, ...]
    #: The keys on which it depends whether others have a use.
    deciding_keys: tuple[str, ...]

    def __init__(self, library: Library) -> None:
        self.library = library

    @abstractmethod
    def check(self, study: Study) -> None:
        """Raises InputError for what cannot run, and fills in the study's checksums and implied values."""

    @abstractmethod
    def start(self, case: Case) -> SolverSettings:
        """The solver's settings with a y0 that is known to fit, or with none if only `build` can tell it."""

    @abstractmethod
    def build(self, case: Case, group: Group) -> tuple[LocalProblem, SolverSettings]:
        """Collective. The settings have their y0."""

    def prepare(self, study: Study) -> None:  # noqa: B027
        """Reads what all cases need. Every rank does so once, after the study was checked and before its first case."""

    def unused(self, case: Case) -> Iterator[Notice]:
        """The keys of `[problem]` that are given in vain, as far as that shows without building the problem."""
        settings = case.problem
        if settings.given("prior_mean") and settings.prior != "quadratic":
            yield unused("prior_mean", 'unless prior = "quadratic"')
        if settings.given("prior_weight") and settings.prior == "none":
            yield unused("prior_weight", "without a prior")
        if settings.factory is None:
            yield from settings.unused_in_fit()

    def used_keys(self, case: Case) -> set[str]:
        """Those of `[problem]` that the case is sure to have a use for."""
        return set(case.problem.given(*case.problem.model_fields_set)) - {notice.key for notice in self.unused(case)}

    def footprint(self, study: Study, ranks: int) -> tuple[float, str] | None:
        """Bytes on a rank for the largest case, and how to need fewer; None if that is not known."""
        return None


def refuse_foreign_keys(study: Study, other_model: str, its_keys: Collection[str]) -> None:
    """For a built-in problem, beside which the keys of a factory and of the other model would have no effect."""
    if len(set(study.values_of("model"))) > 1:
        raise InputError("[sweep]: model cannot be swept, since each has keys of its own. Write a study for each.")
    if study.output.fit:
        raise InputError("[output]: fit is for a factory. Remove it; solution = true stores a built-in problem's x.")
    for key in study.keys:
        if key == "inputs" or key.startswith(ARGUMENT_PREFIX):
            raise InputError(f'[problem]: {key} is for a factory. Add factory = "model.py:make", or remove it.')
        if key in its_keys:
            raise InputError(f'[problem]: {key} is for model = "{other_model}". Set that, or remove it.')


def make_prior(settings: ProblemSettings) -> Prior | None:
    """The one that the keys describe."""
    if settings.prior == "quadratic":
        if settings.prior_mean is None:
            raise InputError('[problem]: prior = "quadratic" needs prior_mean.')
        return QuadraticPrior(settings.prior_mean, settings.prior_weight)
    return LogBarrierPrior(settings.prior_weight) if settings.prior == "log-barrier" else None


def impose_conditions(problem: LocalProblem, settings: ProblemSettings) -> None:
    """Gives a built-in problem the study's bounds on x and its likelihood."""
    impose(problem, settings, checked_bounds(settings.x_bounds))
    if settings.data is None and settings.noise == "poisson":
        # Simulated counts are divided by the exposure, so the misfit is the right scale.
        problem.notices = [each for each in problem.notices if each.code != "not-counts"]


def resolved_lam(case: Case) -> float | str:
    """λ of a built-in problem: as given, or by the criterion's own rule, or by the marginal likelihood."""
    if case.problem.lam is not None:
        return case.problem.lam
    if case.has_former_defaults and case.solver.criterion == FORMER_CRITERION:
        return FORMER_RULE
    return case.solver.criterion if case.solver.criterion in LAM_RULES else "marginal"
