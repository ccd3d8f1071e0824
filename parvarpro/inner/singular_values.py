"""Estimates of the largest and the smallest singular value of M.

The ratio test needs ‖M‖₂ from below, the safe side, and within 1%. Any ‖Mv‖/‖v‖ is such a lower bound, and so is the
largest singular value of Golub and Kahan's bidiagonal matrix. The search ends as soon as a cheap upper bound shows
that the estimate is close enough, or it has converged, and else after a number of steps that suffices for a random
start: Kuczyński and Woźniakowski (1992), "Estimating the largest eigenvalue by the power and Lanczos algorithms with
a random start".

The smallest is from above, by LOBPCG: Knyazev (2001), "Toward the optimal preconditioned eigensolver".
"""

import math
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from parvarpro.linalg.base import Operator
from parvarpro.linalg.lapack import two_norm
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, structure_of
from parvarpro.parallel.noise import probe

# The share of an upper bound that ends the search. The rest of the 1% is for the drift of a kept norm.
_CLOSE_ENOUGH = 0.994
# The same for the norm of L, which serves for every λ.
_CLOSE_ENOUGH_FOR_L = 0.998
# After k steps a random start misses by 1% with a chance of about √n exp(−0.28 k), which is to be 1 in 100.
_DECAY_A_STEP, _ODDS = 0.28, 100
# A Ritz vector with this relative residual is converged. A random start has far more of any larger singular vector.
_CONVERGED = 1e-6
# Up to this many columns, a singular value decomposition is quicker.
_FEW_COLUMNS = 32
# An entry of the bidiagonal below this share of its norm means that the Krylov space is exhausted.
_BREAKDOWN = 1e-14
# Directions whose Gram matrix has a smaller eigenvalue are dependent.
_DEPENDENT = 1e-10
# LOBPCG has settled when its value keeps this share over so many steps, with a preconditioner and without.
_SETTLED, _PATIENCE, _PATIENCE_UNPRECONDITIONED = 0.998, 3, 30
# Eigenvalues of MᵀM / ‖M‖² are rounding below the first of these, and are never taken to be below the second.
_ROUNDING_LEVEL, _LEAST_EIGENVALUE = 1e-15, 1e-16

_regularizer_norms: WeakKeyDictionary[Operator, float] = WeakKeyDictionary()


def largest_singular_value(system: System) -> float:
    """‖M‖₂, from below and within 1%. It is the same number on every rank."""
    with system.counting_parts():
        return float(np.max([_largest(part.system) for part in system.parts]))


def _largest(system: System) -> float:
    if system.columns <= _FEW_COLUMNS and (held := system.dense()) is not None:
        return two_norm(held)
    group, structure, L = system.group, structure_of(system.A), system.L
    bound = structure.norm_bound(system)
    enough, value = group.broadcast(_CLOSE_ENOUGH * (system.norm_bound() if bound is None else bound)), 0.0
    if L is not None and system.lam * (bound_of_l := group.broadcast(L.norm_bound())) >= enough:
        if L not in _regularizer_norms:
            _regularizer_norms[L] = _bidiagonalize(L, _CLOSE_ENOUGH_FOR_L * bound_of_l)
        value = system.lam * _regularizer_norms[L]
    elif (guess := structure.dominant_vector()) is not None:
        value = group.norm(system @ guess) / group.norm(guess)
    return value if value >= enough else max(_bidiagonalize(system, enough), value)


def _bidiagonalize(operator: Operator, enough: float) -> float:
    """The norm of the bidiagonal matrix, once it reaches `enough` or the steps are used up."""
    group = operator.group
    size = int(group.sum(operator.columns))
    v, u = probe(group, operator.columns), np.zeros(operator.rows)
    image, coimage = np.empty_like(u), np.empty_like(v)
    beta, value = 0.0, 0.0
    v /= group.norm(v)
    entries: list[float] = []
    for step in range(min(size, math.ceil(math.log(_ODDS * math.sqrt(size)) / _DECAY_A_STEP))):
        operator.apply(v, image)
        u *= -beta
        u += image
        alpha = group.norm(u)
        if not alpha > _BREAKDOWN * value:
            break
        u /= alpha
        operator.apply_adjoint(u, coimage)
        v *= -alpha
        v += coimage
        beta = group.norm(v)
        entries += [alpha, beta]
        if step % 3 == 0:
            value = group.broadcast(_bidiagonal_norm(entries))
        if step % 3 == 0 and step and group.broadcast(_has_converged(entries)):
            break
        if value >= enough or not beta > _BREAKDOWN * value:
            break
        v /= beta
    return group.broadcast(_bidiagonal_norm(entries)) if entries else 0.0


def _has_converged(entries: list[float]) -> bool:
    """Whether the largest Ritz value is an eigenvalue, as it soon is where a few stand out."""
    if not np.isfinite(entries).all():
        return False
    alphas, betas = np.reshape(entries, (-1, 2)).T / max(entries)
    diagonal, couplings = alphas**2 + np.append(0.0, betas[:-1] ** 2), alphas * betas
    values, vectors, _ = scipy.linalg.lapack.dstev(diagonal, couplings[:-1])
    return bool(couplings[-1] * abs(vectors[-1, -1]) < _CONVERGED * values[-1])


def _bidiagonal_norm(entries: list[float]) -> float:
    largest = max(entries)
    if not np.isfinite(entries).all():
        return math.nan
    scaled = np.array(entries) / largest
    return largest * float(scipy.linalg.lapack.dsterf(np.zeros(len(entries) + 1), scaled)[0][-1])


def smallest_singular_value(system: System, norm: float, precondition: Apply | None, steps: int) -> float:
    """An estimate from above, by LOBPCG on MᵀM with a single vector."""
    group = system.group
    # Rows: the vector, the preconditioned residual, and the previous step; and their products with MᵀM / ‖M‖².
    basis, images = np.zeros((3, system.columns)), np.zeros((3, system.columns))
    patience = _PATIENCE if precondition else _PATIENCE_UNPRECONDITIONED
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
        frame = axes[:, spread > _DEPENDENT] / np.sqrt(spread[spread > _DEPENDENT]) / lengths[:, None]
        eigenvalues, vectors = np.linalg.eigh(frame.T @ energy @ frame)
        value, weights = group.broadcast((eigenvalues[0], frame @ vectors[:, 0]))
        for rows in (basis, images):
            rows[2] = weights[1:] @ rows[1:]
            rows[0] = weights[0] * rows[0] + rows[2]
        values.append(value)
        if values[-1] < _ROUNDING_LEVEL or (len(values) > patience and values[-1] > _SETTLED * values[-1 - patience]):
            break
        direction = images[0] - values[-1] * basis[0]
    return norm * math.sqrt(max(values[-1], _LEAST_EIGENVALUE))
