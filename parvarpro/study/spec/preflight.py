"""Everything about a study that can be checked before any work: its inputs, and settings that must fit together."""

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.files import split_source
from parvarpro.files.checksums import checksum
from parvarpro.imaging.scenes import SCENES
from parvarpro.outer.reduced import check_start
from parvarpro.parallel.group import Group
from parvarpro.problem.local import blur_family
from parvarpro.study.settings import ARGUMENT_PREFIX, FACTORY_KEYS, table_of
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.problems import DEFAULT_LENGTH, Problems, make_prior, resolved_lam, with_start

SHAPE_KEYS = ("factory", "data", "truth", "size", "psf")
_ROWS_A_READ = 1 << 22


def check_study(study: Study, problems: Problems) -> list[str]:
    """Raises InputError for what cannot run, fills in the checksums, and returns remarks on what can."""
    if "factory" in study.keys:
        _check_factory(study, problems)
    else:
        _check_built_in(study, problems)
    for case in study.variants((*SHAPE_KEYS, "y0", "bounds", "prior", "prior_mean", "prior_weight")):
        _check_start(case, problems)
    if "data" in study.keys:
        idle = [key for key in ("seed", "true_y", "noise", "oversampling") if len(study.values_of(key)) > 1]
        return [f"Nothing is simulated when `data` is given, so every {key} gives the same result." for key in idle]
    return []


def _check_factory(study: Study, problems: Problems) -> None:
    for key in study.keys:
        if table_of(key) == "problem" and key not in FACTORY_KEYS and not key.startswith(ARGUMENT_PREFIX):
            raise InputError(
                f"[problem]: {key} describes a built-in problem, and would have no effect beside a factory. "
                "Remove it, or pass it to the factory in [problem.args]."
            )
    for case in study.variants(["factory"]):
        factory = problems.factory(str(case.problem.factory))
        factory.check_arguments(case)
        study.checksums[factory.name] = f"{checksum(*factory.sources)}:{factory.name.rpartition(':')[2]}"
    every = [problems.factory(name).defaults for name in study.values_of("factory")]
    study.implied = {key: value if all(d.get(key) == value for d in every) else None for key, value in every[0].items()}
    for name in {name for names in study.values_of("inputs") for name in names}:
        study.checksums[name] = checksum(study.folder / name)


def _check_built_in(study: Study, problems: Problems) -> None:
    if extra := [key for key in study.keys if key == "inputs" or key.startswith(ARGUMENT_PREFIX)]:
        raise InputError(f'[problem]: {extra[0]} is for a factory. Add factory = "model.py:make", or remove it.')
    if "data" not in study.keys and "truth" not in study.keys:
        raise InputError(
            '[problem] needs `truth` to simulate data ("pieces", "phantom" or a file), `data`, or `factory`.'
        )
    study.implied = {"size": (DEFAULT_LENGTH,)}
    for name in {*study.values_of("data"), *study.values_of("truth")} - set(SCENES):
        path, picked = split_source(study.folder / name)
        if not path.exists() and name in study.values_of("truth"):
            raise InputError(
                f'[problem]: truth = "{name}" is neither "pieces", "phantom", nor a file: there is no {path}. '
                "Paths are relative to the study file."
            )
        source = problems.file(name)
        step = max(_ROWS_A_READ // int(np.prod(source.shape[1:])), 1)
        for start in range(0, source.shape[0], step):
            source.rows(start, min(start + step, source.shape[0]))
        study.checksums[name] = checksum(path) + (f":{picked}" if picked else "")
    for case in study.variants((*SHAPE_KEYS, "true_y")):
        _check_simulation(case, problems)
    for case in study.variants((*SHAPE_KEYS, "regularizer", "lam", "criterion", "preconditioner", "operator")):
        _check_regularization(case, len(problems.shape(case.problem)))


def _check_simulation(case: Case, problems: Problems) -> None:
    settings = case.problem
    family = blur_family(Group(), problems.shape(settings), settings)
    if settings.data is not None:
        return
    names = family.parameter_names
    if settings.true_y is None or len(settings.true_y) != len(names):
        raise InputError(
            f'[problem]: to simulate data with psf = "{settings.psf}", true_y must give {", ".join(names)}.'
        )
    for name, value, lower, upper in zip(names, settings.true_y, family.lower, family.upper, strict=True):
        if not lower <= value <= upper:
            raise InputError(f"[problem]: true_y has {name} = {value:g}. It must be between {lower:g} and {upper:g}.")


def _check_regularization(case: Case, dimensions: int) -> None:
    regularizer, solver = case.problem.regularizer, case.solver
    is_regularized = regularizer != "none" and resolved_lam(case) != 0
    if regularizer == "oracle-tv" and case.problem.truth is None:
        raise InputError('[problem]: regularizer = "oracle-tv" is built from the truth. Give `truth`, or use "tv".')
    if solver.criterion != "residual" and not is_regularized:
        raise InputError(f'[solver]: criterion = "{solver.criterion}" needs a regularizer, and lam above 0 or a rule.')
    if regularizer == "power-law" and case.problem.operator == "sparse":
        raise InputError('[problem]: regularizer = "power-law" has no sparse form. Use operator = "auto".')
    fits = {
        "banded": dimensions == 1 and regularizer != "power-law",
        "multigrid": is_regularized and regularizer != "power-law",
        "jacobi": regularizer != "power-law",
    }
    if not fits.get(solver.preconditioner, True):
        kind = "a signal" if dimensions == 1 else "an image"
        raise InputError(
            f'[solver]: preconditioner = "{solver.preconditioner}" does not suit {kind} with regularizer = '
            f'"{regularizer if is_regularized else "none"}". Use "auto", "spectral" or "none".'
        )


def _check_start(case: Case, problems: Problems) -> None:
    solver = case.solver
    if case.problem.factory is None:
        family = blur_family(Group(), problems.shape(case.problem), case.problem)
        solver, names, lower, upper = with_start(solver, family), family.parameter_names, family.lower, family.upper
    elif solver.y0 is None:
        raise InputError("[solver] needs y0, the start, with a number for each of the factory's parameters.")
    else:
        names, upper = [f"y{j + 1}" for j in range(len(solver.y0))], np.full(len(solver.y0), np.inf)
        lower = -upper
    check_start(solver, names, lower, upper)
    if prior := make_prior(case.problem):
        try:
            prior._expand(np.array(solver.y0))
        except ModelError as error:
            raise InputError(f"[solver]: the start {error}. Every entry of y0 must be above 0.") from None
