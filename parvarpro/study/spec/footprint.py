"""An estimate of the memory that a case of a built-in problem needs on each rank."""

import math

import numpy as np

from parvarpro.imaging.blur import Blur
from parvarpro.inner import direct
from parvarpro.inner.preconditioners.selection import choose
from parvarpro.operators.regularizers import TotalVariation, smooth_regularizer
from parvarpro.operators.stack import System
from parvarpro.parallel.group import Group
from parvarpro.problem.local import blur_family
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.preflight import SHAPE_KEYS
from parvarpro.study.spec.problems import Problems, resolved_lam, with_start

INTERPRETER_BYTES = 150e6
_KEYS = (*SHAPE_KEYS, "boundary", "margin", "operator", "regularizer", "oversampling", "schedule", "preconditioner")


def largest_footprint(study: Study, problems: Problems, ranks: int) -> tuple[float, str] | None:
    """Bytes on a rank for the largest case, and how to need fewer. None for a factory, of which nothing is known."""
    if "factory" in study.keys:
        return None
    return max(_footprint(study, case, problems.shape(case.problem), ranks) for case in study.variants(_KEYS))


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
    needed = INTERPRETER_BYTES + windows + max(vectors, simulation) / ranks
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
