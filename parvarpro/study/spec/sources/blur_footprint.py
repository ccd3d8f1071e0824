"""An estimate of the memory that a case of the built-in blur needs on each rank, from counts of its arrays."""

import math
from collections.abc import Sequence

import numpy as np

from parvarpro.imaging.family import BlurFamily
from parvarpro.inner import costs
from parvarpro.inner.backends.petsc_matrix import refuse_shape
from parvarpro.inner.preconditioners.selection import choose
from parvarpro.linalg.grid import block_counts
from parvarpro.linalg.regularizers import TotalVariation, built_in_regularizer
from parvarpro.linalg.stack import System
from parvarpro.parallel import petsc
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.sources.base import resolved_lam

FOOTPRINT_KEYS = ("boundary", "margin", "operator", "regularizer", "oversampling", "schedule", "preconditioner")

_DOUBLE = 8.0
# A larger kernel is not even made, since that takes so many bytes a tap.
_MOST_TAPS, _BYTES_A_TAP = 1e8, 80.0
# Vectors at the peak of a step, as long as x and as long as the residual: so many, and so many for each parameter.
_SHORT_VECTORS, _LONG_VECTORS = (19, 3), (7, 1)
# Copies of the finer grid while data are simulated.
_SIMULATION_COPIES = 8
# Padded blocks of a separable kernel, and of another besides one for each parameter.
_SEPARABLE_WINDOWS, _FOURIER_WINDOWS = 3, 6
# Bands for each pixel of the kernel's reach, and besides.
_BANDS = (1.6, 12)
# Bytes of a multigrid hierarchy for each unknown; of Jacobi's set-up and of an assembled M for each entry.
_MULTIGRID_BYTES, _JACOBI_BYTES, _ASSEMBLED_BYTES = 480.0, 36.0, 38.0
# For each entry of A: the rows from which MᵀM is formed, and its up to four times as many entries, held twice.
_GAMG_BYTES = 130.0


def blur_footprint(
    study: Study, case: Case, family: BlurFamily, y0: Sequence[float] | None, channels: int, ranks: int
) -> tuple[float, str]:
    """Bytes on a rank, and how to need fewer."""
    settings, scene, psf = case.problem, family.geometry.scene, family.psf
    guesses = [y0, *study.values_of("y0"), *study.values_of("true_y")]
    widest = max((np.array(y) for y in guesses if y is not None and len(y) == len(psf.names)), key=psf.reach)
    reach = math.ceil(psf.reach(widest))
    taps = (2 * reach + 1) ** scene.ndim
    if taps > _MOST_TAPS and not (psf.separable and scene.ndim == 3):
        return _BYTES_A_TAP * taps, "The PSF is too wide: use a smaller y0 or psf_radius."
    regularizer = built_in_regularizer(settings.regularizer, scene, settings.power_law) if resolved_lam(case) else None
    if regularizer is not None and settings.regularizer.endswith("tv"):
        regularizer = TotalVariation(regularizer, np.ones(1))
    system, count = System(family.at(np.clip(widest, psf.lower, psf.upper)).operator, regularizer, 1.0), len(psf.names)
    if ranks > 1 and petsc.missing_reason() is None:
        refuse_shape(channels * system.rows, channels * system.columns)

    short, long = (fixed + each * count for fixed, each in (_SHORT_VECTORS, _LONG_VECTORS))
    vectors = channels * (short * system.columns + long * system.rows) * (2 if study.output.diagnostics else 1)
    simulation = _SIMULATION_COPIES * scene.size * settings.oversampling**scene.ndim
    block = np.ceil(np.divide(scene.shape, block_counts(scene.shape, ranks)))
    padding = np.prod(block + 2 * reach) - np.prod(block)
    windows = (_SEPARABLE_WINDOWS if psf.separable else _FOURIER_WINDOWS + count) * padding
    needed = _DOUBLE * (windows + max(vectors, simulation) / ranks)
    if case.solver.schedule == "exact":
        return needed + costs.memory_needed(system), 'Use schedule = "tight" in place of "exact", which factors M.'
    word = choose(system) if case.solver.preconditioner == "auto" else case.solver.preconditioner
    bands = _DOUBLE * (_BANDS[0] * reach + _BANDS[1])
    per_unknown = {"banded": bands, "multigrid": _MULTIGRID_BYTES, "jacobi": _JACOBI_BYTES * taps}.get(word, 0.0)
    if word == "gamg":
        per_unknown = _MULTIGRID_BYTES + _GAMG_BYTES * taps
    needed += per_unknown * scene.size / ranks
    if system.assembled:
        remedy = 'Use operator = "matrix-free", or more nodes for each case.'
        return needed + _ASSEMBLED_BYTES * system.entry_count() / ranks, remedy
    return needed, "Spread each case over more nodes with --ranks-per-case, or run fewer cases at once."
