"""Estimates of the largest and the smallest singular value of M.

The ratio test needs ‖M‖₂ from below, the safe side, and within 1%. Any ‖Mv‖/‖v‖ is such a lower bound, and so is the
largest singular value of Golub and Kahan's bidiagonal matrix. The search ends as soon as a cheap upper bound shows
that the estimate is close enough, and else after a number of steps that suffices for a random start (Kuczyński and
Woźniakowski, "Estimating the largest eigenvalue by the power and Lanczos algorithms with a random start").
"""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from parvarpro.imaging.blur import Blur
from parvarpro.operators.base import Operator
from parvarpro.operators.composite import Weighted
from parvarpro.operators.regularizers import TotalVariation, is_built_in, regularizer_symbol
from parvarpro.operators.stack import System
from parvarpro.parallel.noise import probe

_CLOSE_ENOUGH = 0.994
_regularizer_norms: WeakKeyDictionary[Operator, float] = WeakKeyDictionary()


def largest_singular_value(system: System) -> float:
    single = system.channel
    before = single.products
    value = _largest(single)
    if single is not system:
        system.products += math.ceil((single.products - before) / system.channels)
    return value


def _largest(system: System) -> float:
    if system.columns <= 32 and (held := system.dense()) is not None:
        return float(np.linalg.norm(held, 2))
    ceiling, value = _ceiling(system), 0.0
    if system.L is not None and system.lam * system.L.norm_ceiling() >= _CLOSE_ENOUGH * ceiling:
        if system.L not in _regularizer_norms:
            _regularizer_norms[system.L] = _bidiagonalize(system.L, 0.998 * system.L.norm_ceiling())
        value = system.lam * _regularizer_norms[system.L]
    elif isinstance(system.A, Blur):
        smooth = _smoothest_scene(system.A)
        value = system.group.norm(system @ smooth) / system.group.norm(smooth)
    return value if value >= _CLOSE_ENOUGH * ceiling else max(value, _bidiagonalize(system, _CLOSE_ENOUGH * ceiling))


def _ceiling(system: System) -> float:
    A, L = system.A, system.L
    if not isinstance(A, Blur) or L is None or not is_built_in(L):
        return system.norm_ceiling()
    # A blur and a derivative peak at opposite ends of the spectrum, so their norms do not add up.
    down = np.linspace(-np.pi * A.geometry.data.periodic, np.pi, 65)
    across = np.linspace(0, np.pi, 33) if A.geometry.data.ndim == 2 else np.zeros(1)
    power = A.power(down, across)
    power *= A.norm_ceiling() ** 2 / power.max()
    unweighted = L.base if isinstance(L, TotalVariation) else L
    weight = L.norm_ceiling() / unweighted.norm_ceiling() if isinstance(L, Weighted) else 1.0
    return math.sqrt((power + (system.lam * weight) ** 2 * regularizer_symbol(unweighted, down, across)).max())


def _smoothest_scene(blur: Blur) -> np.ndarray:
    geometry, scene = blur.geometry, blur.geometry.scene
    if geometry.boundary in ("periodic", "reflect"):
        return np.ones(scene.slab_size)
    down = (np.arange(scene.start, scene.stop) + 1 - geometry.margins[0]) / (geometry.data.shape[0] + 1)
    across = (np.arange(scene.width) + 1 - geometry.margins[1]) / (geometry.data.width + 1)
    return np.outer(np.sin(np.pi * down.clip(0, 1)), np.sin(np.pi * across.clip(0, 1))).reshape(-1)


def _bidiagonalize(operator: Operator, enough: float) -> float:
    group = operator.group
    size = int(group.sum(operator.columns))
    v, u = probe(group, operator.columns), np.zeros(operator.rows)
    image, coimage = np.empty_like(u), np.empty_like(v)
    beta, value = 0.0, 0.0
    v /= group.norm(v)
    entries: list[float] = []
    for step in range(min(size, math.ceil(math.log(100 * math.sqrt(size)) / 0.28))):
        operator.apply(v, image)
        u *= -beta
        u += image
        alpha = group.norm(u)
        if not alpha > 1e-14 * value:
            break
        u /= alpha
        operator.apply_adjoint(u, coimage)
        v *= -alpha
        v += coimage
        beta = group.norm(v)
        entries += [alpha, beta]
        if step % 3 == 0:
            value = _bidiagonal_norm(entries)
        if value >= enough or not beta > 1e-14 * value:
            break
        v /= beta
    return _bidiagonal_norm(entries) if entries else 0.0


def _bidiagonal_norm(entries: list[float]) -> float:
    largest = max(entries)
    if not np.isfinite(entries).all():
        return math.nan
    scaled = np.array(entries) / largest
    return largest * float(scipy.linalg.lapack.dsterf(np.zeros(len(entries) + 1), scaled)[0][-1])


def smallest_singular_value(
    system: System, norm: float, precondition: Callable[[np.ndarray], np.ndarray] | None, steps: int
) -> float:
    """An estimate from above, by LOBPCG on MᵀM with a single vector."""
    group = system.group
    # Rows: the vector, the preconditioned residual, and the previous step; and their products with MᵀM / ‖M‖².
    basis, images = np.zeros((3, system.columns)), np.zeros((3, system.columns))
    patience = 3 if precondition else 30
    values: list[float] = []
    direction = probe(group, system.columns)
    for _ in range(steps):
        direction = precondition(direction) if precondition else direction
        if not (length := group.norm(direction)) > 0:
            break
        basis[1] = direction / length
        images[1] = system.adjoint_times(system @ (basis[1] / norm)) / norm
        gram, energy = group.sum(np.array([basis @ basis.T, basis @ images.T]))
        lengths = np.sqrt(np.diag(gram)) + (np.diag(gram) == 0)
        spread, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        frame = axes[:, spread > 1e-10] / np.sqrt(spread[spread > 1e-10]) / lengths[:, None]
        eigenvalues, vectors = np.linalg.eigh(frame.T @ energy @ frame)
        weights = frame @ vectors[:, 0]
        for rows in (basis, images):
            rows[2] = weights[1:] @ rows[1:]
            rows[0] = weights[0] * rows[0] + rows[2]
        values.append(eigenvalues[0])
        if values[-1] < 1e-15 or (len(values) > patience and values[-1] > 0.998 * values[-1 - patience]):
            break
        direction = images[0] - values[-1] * basis[0]
    return norm * math.sqrt(max(values[-1], 1e-16))
