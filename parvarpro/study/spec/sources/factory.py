"""A user's own problem: `factory = "model.py:make"`."""

import contextlib
import copy
import inspect
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.checksums import checksum
from parvarpro.keys import suggestion
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.plan.binding import bind
from parvarpro.problem.lam_rules import LAM_RULES
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.parameters import default_names
from parvarpro.problem.problem import Problem
from parvarpro.study.settings import ARGUMENT_PREFIX, CONDITION_KEYS, as_argument, table_of
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.library import Library
from parvarpro.study.spec.sources.base import Source, make_prior
from parvarpro.user_code.functions import UserFunction

# What a study may set beside a factory. The rest describes the built-in problems.
_KEYS = (
    "factory",
    "inputs",
    "seed",
    "true_y",
    "lam",
    "noise_level",
    "prior",
    "prior_mean",
    "prior_weight",
    *CONDITION_KEYS,
)


class Factory:
    """A function that returns a `Problem`, and perhaps a start for it."""

    def __init__(self, loaded: UserFunction) -> None:
        self.name, self.function, self._signature = loaded.name, loaded.function, inspect.signature(loaded.function)

    def takes(self, parameter: str) -> bool:
        return parameter in self._signature.parameters

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """What leaving a key out amounts to. Even prior = "none" is a choice: it replaces the factory's own prior."""
        defaults: dict[str, Any] = {"prior": None, "seed": 0, **dict.fromkeys(CONDITION_KEYS)}
        for name, parameter in self._signature.parameters.items():
            if parameter.default is not None and parameter.default is not inspect.Parameter.empty:
                defaults |= {"seed": parameter.default} if name == "seed" else {}
                with contextlib.suppress(ValueError, TypeError):
                    defaults[ARGUMENT_PREFIX + name] = as_argument(parameter.default)
        return defaults

    def _arguments(self, case: Case, comm: Any) -> dict[str, Any]:
        seed = case.problem.seed if "seed" in case.problem.model_fields_set else self.defaults["seed"]
        offered = {"seed": seed, "comm": comm}
        offered |= {} if case.problem.true_y is None else {"true_y": np.array(case.problem.true_y)}
        return {name: value for name, value in offered.items() if self.takes(name)} | copy.deepcopy(case.arguments)

    def check_arguments(self, case: Case) -> None:
        if "seed" in case.problem.model_fields_set and (not self.takes("seed") or "seed" in case.arguments):
            raise InputError(
                f"seed would have no effect: {self.name} must take an argument `seed`, "
                "which [problem.args] must not set."
            )
        if case.problem.true_y is not None and "true_y" in case.arguments:
            raise InputError(
                "true_y is in [problem] and in [problem.args]. Keep the first, which the factory gets too."
            )
        try:
            self._signature.bind(**self._arguments(case, None))
        except TypeError as error:
            unknown = [name for name in case.arguments if not self.takes(name)]
            hint = ""
            if unknown and self._signature.parameters:
                hint = f" {suggestion(unknown[0], self._signature.parameters)}"
            raise InputError(f"[problem.args] does not fit {self.name}{self._signature}: {error}.{hint}") from None

    def make(self, case: Case, group: Group) -> tuple[Problem, Any]:
        """The problem, and the start that came with it, if any."""
        with group.agreeing(), contextlib.chdir(case.folder):
            return self._checked(self.function(**self._arguments(case, group.comm)))

    def _checked(self, made: Any) -> tuple[Problem, Any]:
        problem, y0 = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
        if not isinstance(problem, Problem):
            raise InputError(
                f"{self.name} returned a {type(problem).__name__}; "
                "it must return a parvarpro.Problem, or `problem, y0`."
            )
        return problem, y0

    def started(self, case: Case, y0: Any, group: Group) -> Case:
        """The case with the start that the first rank's factory gave, unless the study has one."""
        if case.solver.y0 is not None:
            return case
        if (y0 := group.broadcast(y0)) is None:
            raise self.no_start()
        start = y0 if isinstance(y0, list | tuple | str) else np.asarray(y0)
        y0 = SolverSettings.checked({"y0": start}, f"The start that {self.name} returned").y0
        if (truth := case.problem.true_y) is not None and len(truth) != len(y0):
            raise InputError(f"[problem]: true_y must have a number for each parameter, as the y0 of {self.name} has.")
        return replace(case, solver=case.solver.model_copy(update={"y0": y0}))

    def no_start(self) -> InputError:
        return InputError(f"[solver] needs y0, the start; or {self.name} must return one, as in `return problem, y0`.")


class FactorySource(Source):
    """Nothing is known of its problems until they are built."""

    start_keys = ()
    deciding_keys = ("lam", "prior")
    _keys: tuple[str, ...] = _KEYS

    def __init__(self, library: Library) -> None:
        super().__init__(library)
        self._factories: dict[str, Factory] = {}

    def _factory(self, name: str | None) -> Factory:
        if (name := str(name)) not in self._factories:
            self._factories[name] = Factory(self.library.function("factory", name))
        return self._factories[name]

    def check(self, study: Study) -> None:
        for key in study.keys:
            if table_of(key) == "problem" and key not in self._keys and not key.startswith(ARGUMENT_PREFIX):
                raise InputError(
                    f"[problem]: {key} describes a built-in problem, and would have no effect beside a factory. "
                    "Remove it, or pass it to the factory in [problem.args]."
                    + " To fit each signal in a file, name the file as `rows`."
                    * (key == "data")
                )
        for case in study.variants(["factory"]):
            factory = self._factory(case.problem.factory)
            factory.check_arguments(case)
            if len(set(study.values_of("true_y"))) > 1 and not factory.takes("true_y"):
                raise InputError(
                    f"To sweep true_y, {factory.name} must take an argument `true_y`, and simulate with it."
                )
            study.checksums[factory.name] = self.library.function_checksum("factory", factory.name)
        for case in study.variants(["true_y", "y0"], kind=lambda value: len(value or ())):
            if None not in (truth := case.problem.true_y, y0 := case.solver.y0) and len(truth or ()) != len(y0 or ()):
                raise InputError("[problem]: true_y must have a number for each parameter, as y0 has.")
        first, *others = (self._factory(name).defaults for name in study.values_of("factory"))
        study.implied = {key: v if all(other.get(key) == v for other in others) else None for key, v in first.items()}
        for name in {name for names in study.values_of("inputs") for name in names}:
            study.checksums[name] = checksum(study.folder / name)

    def start(self, case: Case) -> SolverSettings:
        if case.solver.y0 is not None:
            case.solver.check_start(default_names(len(case.solver.y0)))
        return case.solver

    def build(self, case: Case, group: Group) -> tuple[LocalProblem, SolverSettings]:
        factory = self._factory(case.problem.factory)
        problem, y0 = factory.make(case, group)
        return self._bound(problem, factory.started(case, y0, group), group)

    def _with_keys(self, made: Problem, case: Case) -> Problem:
        """What the factory made, with the study's keys in the place of its own."""
        settings, problem = case.problem, copy.copy(made)
        if settings.lam is not None:
            problem.lam = settings.lam
        elif case.has_former_defaults:
            problem = problem._without_default_rule()
        if settings.noise_level is not None:
            problem._settings = {**problem._settings, "noise_level": settings.noise_level}
        if "prior" in settings.model_fields_set:
            problem.prior = make_prior(settings)
        for name in settings.given(*CONDITION_KEYS):
            setattr(problem, name, getattr(settings, name))
        return problem

    def _bound(self, made: Problem, case: Case, group: Group) -> tuple[LocalProblem, SolverSettings]:
        local, true_y = bind(self._with_keys(made, case), group, case.solver), case.problem.true_y
        local.notices += self.unused(case)
        local.source, local.true_y = made, None if true_y is None else np.array(true_y)
        return local, case.solver

    def used_keys(self, case: Case) -> set[str]:
        used, lam = super().used_keys(case) - {"lam", "noise_level", "huber_threshold"}, case.problem.lam
        if isinstance(lam, str) and LAM_RULES[lam].uses_noise_level:
            used.add("noise_level")
        if case.problem.likelihood == "huber":
            used.add("huber_threshold")
        return used | {"L"} if lam else used
