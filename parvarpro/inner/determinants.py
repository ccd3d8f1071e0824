"""log det MᵀM and the trace of A(MᵀM)⁻¹Aᵀ from QR, and the determinant of a large system from probes.

For a symmetric R with R² ≈ MᵀM and S = R⁻¹MᵀMR⁻¹,

    log det MᵀM = log det R² + trace log S,    trace log S ≈ the mean of vᵀ(log S)v over vectors v of random signs.

Lanczos' tridiagonal T for the start v gives vᵀ(log S)v ≈ ‖v‖² (log T)₁₁: Ubaru, Chen and Saad (2017), "Fast estimation
of tr(f(A)) via stochastic Lanczos quadrature". We take (log T)₁₁ = ∫ 1/(1 + t) − ((T + t)⁻¹)₁₁ dt, which each step
updates through the pivots of T + t, so that T is never stored.

The probes are fixed, so the estimate is smooth in y and λ. With k of them, the minimizer of a likelihood moves by about
1/√k of its standard error at most, and by far less with a good R: Stein, Chen and Anitescu (2013), "Stochastic
approximation of score functions for Gaussian processes".
"""

import math
from typing import NamedTuple

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inner.direct import DirectSolver
from parvarpro.inner.factorizations import Orthogonal
from parvarpro.inner.preconditioners.jacobi import gram_diagonal
from parvarpro.inner.solver import InnerSolver
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, GramRoot, structure_of
from parvarpro.parallel.noise import probe

# A dense factor within these takes seconds at most.
_DENSE_COLUMNS, _DENSE_ENTRIES = 4096, 1e8
# With an application's own R, the probes have about this many entries in all. Without, there are always the most.
_PROBED_ENTRIES, _MOST_PROBES = 2**14, 16
# The quadrature may lack this much of the logarithm, and this much more for each unknown. The first is a millionth of
# what one standard error of y makes, and the second is rounding.
_TOLERANCE, _TOLERANCE_AN_UNKNOWN = 1e-6, 1e-12
# What is still to come is judged by the last steps: at least so many, and this share of all.
_LEAST_WINDOW, _WINDOW_SHARE = 3, 0.1
# The trapezoidal rule in log t is exact to rounding with this step, over this range around T₁₁.
_LOG_STEP = 0.5
_SHIFTS = np.exp(np.arange(-44, 20, _LOG_STEP))

_SINGULAR = "A and L share a null vector, so x is not determined"


class Determinant(NamedTuple):
    """log det MᵀM, and whether every quadrature met its tolerance."""

    logarithm: float
    converged: bool = True


def _factors(system: System, solver: InnerSolver | None = None) -> list[tuple[Orthogonal, int]]:
    """QR of each part, and how often the part is repeated. Those that the solver holds are not made again."""
    held = solver.shares if isinstance(solver, DirectSolver) and solver.system is system else []
    found = [(each, part.times) for each, part, _ in held if isinstance(each, Orthogonal)]
    if len(found) < len(system.parts):
        found = [(Orthogonal(part.system), part.times) for part in system.parts]
    if system.group.any(any(each.factor.rank < each.matrix.shape[1] for each, _ in found)):
        raise ModelError(_SINGULAR)
    return found


def factored_trace(system: System, solver: InnerSolver) -> float:
    """trace A(MᵀM)⁻¹Aᵀ of a system that factors quickly."""
    return sum(times * each.trace() for each, times in _factors(system, solver))


def factored_log_determinant(system: System, solver: InnerSolver | None = None) -> float:
    """log det MᵀM = 2 Σ log |R_ii|, where M = QR."""
    return sum(times * each.factor.log_determinant() for each, times in _factors(system, solver))


def log_determinant(system: System, most_steps: int) -> Determinant:
    """That of a system of any size. Its products are added to the system's count."""
    with system.counting_parts():
        found = [(_of_part(part.system, most_steps), part.times) for part in system.parts]
    return Determinant(sum(times * each.logarithm for each, times in found), all(each.converged for each, _ in found))


def _of_part(part: System, most_steps: int) -> Determinant:
    rows, columns = part.shape
    if (root := structure_of(part.A).gram_root(part)) is not None:
        return _estimate(part, root, min(math.ceil(_PROBED_ENTRIES / columns), _MOST_PROBES), most_steps)
    if columns <= _DENSE_COLUMNS and rows * columns <= _DENSE_ENTRIES:
        return Determinant(factored_log_determinant(part))
    return _estimate(part, _diagonal_root(part), _MOST_PROBES, most_steps)


def _diagonal_root(system: System) -> GramRoot:
    if not system.has_entries or system.A.is_compact:
        return GramRoot(np.copy, 0.0)
    diagonal = gram_diagonal(system)
    if system.group.any(not np.all(diagonal > 0)):
        raise ModelError(_SINGULAR)
    gains = 1 / np.sqrt(diagonal)
    return GramRoot(lambda v: gains * v, system.group.sum(float(np.log(diagonal).sum())))


def _estimate(system: System, root: GramRoot, probes: int, most_steps: int) -> Determinant:
    size = system.shape[1]

    def whitened(v: np.ndarray) -> np.ndarray:
        return root.apply_inverse(system.adjoint_times(system @ root.apply_inverse(v)))

    starts = (np.sign(probe(system.group, system.columns, seed)) / math.sqrt(size) for seed in range(1, probes + 1))
    tolerance = _TOLERANCE / size + _TOLERANCE_AN_UNKNOWN
    values, converged = zip(*(_quadrature(system, whitened, v, tolerance, most_steps) for v in starts), strict=True)
    return Determinant(root.log_determinant + size * float(np.mean(values)), all(converged))


def _quadrature(system: System, multiply: Apply, v: np.ndarray, tolerance: float, most_steps: int) -> Determinant:
    """vᵀ(log S)v for a unit vector v, from above."""
    group, image = system.group, multiply(v)
    alpha = group.dot(v, image)
    if not 0 < alpha < math.inf:
        raise ModelError(_SINGULAR)
    shifts, values = alpha * _SHIFTS, [math.log(alpha)]
    pivots, squares = alpha + shifts, np.ones(len(shifts))
    for step in range(1, most_steps + 1):
        image -= alpha * v
        beta = group.norm(image)
        if not beta > tolerance * alpha:
            return Determinant(values[-1])
        previous, v = v, image / beta
        image = multiply(v) - beta * previous
        alpha = group.dot(v, image)
        squares *= (beta / pivots) ** 2
        pivots = alpha + shifts - beta**2 / pivots
        if not pivots[0] > 0:
            raise ModelError(_SINGULAR)
        values.append(values[-1] - _LOG_STEP * math.fsum(shifts * squares / pivots))
        window = max(_LEAST_WINDOW, int(_WINDOW_SHARE * step))
        if step >= window and group.broadcast(values[-1 - window] - values[-1] < tolerance):
            return Determinant(values[-1])
    return Determinant(values[-1], converged=False)
