"""An estimate of the memory that a case of a built-in problem needs on each rank."""

import math

import numpy as np

from parvarpro.errors import InputError
from parvarpro.linear import direct
from parvarpro.linear.preconditioners import choose
from parvarpro.linear.system import System
from parvarpro.operators.blur import Blur
from parvarpro.operators.regularizers import TotalVariation, smooth_regularizer
from parvarpro.parallel.group import Group
from parvarpro.parallel.memory import format_bytes
from parvarpro.study.definition import Case, Study
from parvarpro.study.preflight import SHAPE_KEYS
from parvarpro.study.problems import Problems, resolved_lam, with_start
from parvarpro.varpro.local import blur_family

_INTERPRETER = 150e6
_KEYS = (*SHAPE_KEYS, "boundary", "margin", "operator", "regularizer", "oversampling", "schedule", "preconditioner")


def largest_footprint(study: Study, problems: Problems, ranks: int) -> tuple[float, str] | None:
    """Bytes on a rank for the largest case, and how to need fewer. None for a factory, of which nothing is known."""
    if "factory" in study.keys:
        return None
    return max(_footprint(study, case, problems.shape(case.problem), ranks) for case in study.variants(_KEYS))


def refuse_if_too_large(footprint: tuple[float, str] | None, ranks_a_node: int, available: float) -> None:
    if footprint is not None and (footprint[0] - _INTERPRETER) * ranks_a_node > available:
        raise InputError(
            f"The largest case needs about {format_bytes(footprint[0])} of memory a rank, with {ranks_a_node} at work "
            f"on a node that has {format_bytes(available)} available. {footprint[1]}"
        )


def _footprint(study: Study, case: Case, shape: tuple[int, ...], ranks: int) -> tuple[float, str]:
    settings, channels = case.problem, shape[2] if len(shape) == 3 else 1
    family = blur_family(Group(), shape, settings)
    scene, psf = family.geometry.scene, family.psf
    guesses = [with_start(case.solver, family).y0, *study.values_of("y0"), *study.values_of("true_y")]
    widest = max((np.array(y) for y in guesses if y and len(y) == len(psf.names)), key=psf.reach)
    reach = math.ceil(psf.reach(widest))
    taps = (2 * reach + 1) ** scene.ndim
    if taps > 1e8:
        return 80.0 * taps, "The PSF is too wide: use a smaller y0 or psf_radius."
    blur = family.at(np.clip(widest, psf.lower, psf.upper)).operator
    assert isinstance(blur, Blur)
    regularizer = smooth_regularizer(settings.regularizer, scene, settings.spectrum) if resolved_lam(case) else None
    if regularizer is not None and settings.regularizer.endswith("tv"):
        regularizer = TotalVariation(regularizer, np.ones(1))
    system = System(blur, regularizer, 1.0)
    columns, rows, count = channels * system.columns, channels * system.rows, len(psf.names)

    vectors = 8.0 * ((19 + 3 * count) * columns + (7 + count) * rows)
    if study.output.diagnostics:
        vectors *= 2
    simulation = 8.0 * 8 * scene.size * settings.oversampling**scene.ndim
    windows = 8.0 * (3 if psf.separable else 6 + count) * 2 * reach * (scene.width + 2 * reach * (scene.ndim - 1))
    needed = _INTERPRETER + windows + max(vectors, simulation) / ranks
    if case.solver.schedule == "exact":
        return needed + direct.memory_needed(system), 'Use schedule = "tight" in place of "exact", which factors M.'
    name = choose(system) if case.solver.preconditioner == "auto" else case.solver.preconditioner
    per_unknown = {"banded": 8.0 * (1.6 * reach + 12), "multigrid": 480.0, "jacobi": 36.0 * taps}.get(name, 0.0)
    needed += per_unknown * scene.size / ranks
    if system.assembled:
        return (
            needed + 38.0 * system.entry_count() / ranks,
            'Use operator = "matrix-free", or more nodes for each case.',
        )
    return needed, "Spread each case over more nodes with --ranks-per-case, or run fewer cases at once."
