"""Everything about a study that can be checked before any work: its inputs, and settings that must fit together."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.inner.preconditioners.user import takes_comm
from parvarpro.keys import names_function
from parvarpro.notices import Notice
from parvarpro.outer.schedules import SCHEDULES
from parvarpro.outer.schedules.user import UserSchedule
from parvarpro.parallel.group import Group
from parvarpro.plan.choosing import refuse_if_unfit
from parvarpro.plan.unused import unused_petsc_options, unused_solver_keys
from parvarpro.problem.conditions import checked_bounds
from parvarpro.problem.likelihoods import LIKELIHOODS
from parvarpro.study.settings import FUNCTION_KEYS
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.inputs import InputWatch
from parvarpro.study.spec.library import Library
from parvarpro.study.spec.problems import Problems
from parvarpro.study.spec.sources.base import Source, make_prior
from parvarpro.user_code.modules import Module

_START_KEYS = ("y0", "bounds", "prior", "prior_mean", "prior_weight")
_DECIDING_SOLVER_KEYS = ("schedule", "criterion", "jacobian", "eps0", "outer_solver", "step")


def examine(study: Study, problems: Problems, loaded: list[Module]) -> tuple[InputWatch, list[str]]:
    """Checks a study whose functions are imported, and fills in its checksums and dependencies. Also gives remarks."""
    inputs = InputWatch(study, problems.library.function_files)
    remarks = check_study(study, problems)
    study.dependencies = inputs.parts() + inputs.modules(loaded)
    return inputs, remarks


def check_study(study: Study, problems: Problems) -> list[str]:
    """Raises InputError for what cannot run, fills in the checksums, and returns remarks on what can."""
    source, library = problems.source(study.case(0)), problems.library
    source.check(study)
    for key in FUNCTION_KEYS:
        for name in filter(names_function, study.values_of(key)):
            study.checksums[name] = library.function_checksum(key, name)
    _refuse_twins(study, library)
    if record := study.output.record:
        if not (function := library.function("record", record)).accepts(1):
            raise function.fault("cannot be called with one argument", "It must take the iterate.")
        study.checksums[record] = library.function_checksum("record", record)
    for name in filter(names_function, study.values_of("schedule")):
        UserSchedule(library.function("schedule", name), Group())
    for name in filter(names_function, study.values_of("preconditioner")):
        takes_comm(library.function("preconditioner", name))
    for case in study.variants((*source.start_keys, *_START_KEYS)):
        y0, prior = source.start(case).y0, make_prior(case.problem)
        if prior and y0 is not None:
            try:
                prior._expand(np.array(y0))
            except ModelError as error:
                raise InputError(f"[solver]: the start {error}. Every entry of y0 must be above 0.") from None
    for case in study.variants(("x_bounds", "likelihood", "criterion", "method")):
        likelihood, has_bounds = LIKELIHOODS[case.problem.likelihood], bool(checked_bounds(case.problem.x_bounds))
        refuse_if_unfit(case.solver, likelihood, has_bounds, study.output.diagnostics)
    notices = _keys_without_use(study, source)
    for case in study.variants(("schedule", "preconditioner")):
        notices += unused_petsc_options(case.solver, SCHEDULES.get(case.solver.schedule), None)
    doubts = [
        f"{doubt} So stored results are not reused, and this run's will not be." for doubt in library.doubts(study)
    ]
    return [*dict.fromkeys(map(str, notices)), *doubts]


def _refuse_twins(study: Study, library: Library) -> None:
    """Two objects that are the same function would give two cases one identity."""
    for key in ("factory", *FUNCTION_KEYS):
        firsts: dict[str, str] = {}
        for name in filter(library.given.__contains__, study.values_of(key)):
            if (first := firsts.setdefault(library.given[name].checksum, name)) != name:
                raise InputError(
                    f"[sweep]: {first} and {name} are the same {key}, with the same values. Functions that are made in "
                    "a loop share its variable: bind that with functools.partial."
                )


def _keys_without_use(study: Study, source: Source) -> list[Notice]:
    """Those that no case uses. Also fills in the ones that some case does, as a reference run need not mention them."""
    used: set[str] = set()
    notices: dict[str | None, Notice] = {}
    undecided: set[str] = set()
    for case in study.variants((*source.deciding_keys, "likelihood", *_DECIDING_SOLVER_KEYS), _kind):
        started = replace(case, solver=source.start(case)) if case.solver.y0 is None else case
        given = set(case.solver.given(*case.solver.model_fields_set))
        # Whether "auto" is exact shows only once the problem is built.
        possibly, surely = (list(_unused_by_solver(started, auto)) for auto in ("exact", "adaptive"))
        used |= source.used_keys(case) | (given - {notice.key for notice in possibly})
        undecided |= given - {notice.key for notice in surely}
        notices |= {notice.key: notice for notice in (*source.unused(case), *surely)}
    # An xtol that one case cannot follow is no less replaced there if another can.
    study.used_keys = frozenset(used - {"xtol"})
    return [notice for key, notice in notices.items() if key not in used | undecided]


def _unused_by_solver(case: Case, auto: str) -> Iterator[Notice]:
    word = case.solver.schedule
    return unused_solver_keys(case.solver, SCHEDULES.get(auto if word == "auto" else word))


def _kind(value: Any) -> Any:
    """Of a number, it only matters here whether it is zero."""
    return value if isinstance(value, str) else bool(value)
