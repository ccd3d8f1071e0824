"""Restoring with a transform where gaps, weights, counts or a bound keep it from diagonalizing the problem.

The scene lies on a grid on which the blur K and LᵀL are diagonal, and whose margin holds data of weight 0: Almeida and
Figueiredo (2013), "Deconvolving images with unknown boundaries using the alternating direction method of multipliers".
In min f(Kx) + ½λ²‖Lx‖² for x ≥ 0, the loss f and the bound act on single points. A sweep of Douglas and Rachford's
splitting, with the states s for Kx and t for x, is

    v = argmin f(v) + ½μ‖v − s‖²,    z = max(t, 0),
    x = (μKᵀK + λ²LᵀL + νI)⁻¹ (μKᵀ(2v − s) + ν(2z − t)),
    s ← s + ω(Kx − v),    t ← t + ω(x − z).

It costs one pair of transforms, and another for the bound. With the typical curvature of f as the unit, μ is the
geometric mean of the extreme eigenvalues of KᵀK + λ²LᵀL, as in `parvarpro.inner.bounds.splitting`. The sweeps end when
the visible x moves by far less than the deviation that the noise gives it. Inside a large masked region, x is
an extrapolation that is not iterated to its end.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from parvarpro.imaging.geometry import Geometry
from parvarpro.imaging.kernels import Kernel
from parvarpro.linalg.anderson import accelerated
from parvarpro.linalg.differences import Regularizer
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.symbol import Basis, squared_modulus
from parvarpro.linalg.transform import Transform

# The sweeps between two extrapolations, and ω.
_SWEEPS, _RELAXATION = 4, 1.8
# ν over the least eigenvalue; and the least that this is taken to be, where a tiny λ meets a zero of the blur.
_BOUND_WEIGHT, _LEAST_EIGENVALUE = 4.0, 1e-10
# x has settled when it has moved by less than these shares of the noise's deviation in it, on average and at any point.
_MEAN_MOVE, _LARGEST_MOVE = 0.1, 3.0
# x is looked at whenever the runs have grown by this factor. Its move over so many looks spans half of all runs.
_GROWTH, _SPAN = 1.2, 3
_MOST_RUNS = 1000
# Smaller gains count as zero, since their products would be subnormal numbers, which are slow.
_NEGLIGIBLE = 1e-12
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps)
# Fourier waves join opposite edges, so the scene needs this many margins on each side to get from one to the other.
_WRAPPED_MARGINS = 2


class Split(NamedTuple):
    """What the sweeps have found. The vectors lie on the data's grid."""

    x: np.ndarray
    fitted: np.ndarray
    #: λ²‖Lx‖²
    penalty: float
    sweeps: int
    has_settled: bool


def can_split(geometry: Geometry, kernel: Kernel) -> bool:
    """Whether a transform diagonalizes the blur, given room."""
    return geometry.boundary == "unknown" or geometry.is_diagonalized(kernel.is_mirror_symmetric)


class Splitting:
    """Its methods are collective. `noise` is the root mean square of the data's noise."""

    def __init__(self, geometry: Geometry, kernel: Kernel, L: Regularizer, lam: float, noise: float) -> None:
        data, self._group = geometry.data, geometry.data.group
        is_periodic = data.periodic or not kernel.is_mirror_symmetric
        margin = geometry.margin * (_WRAPPED_MARGINS if is_periodic else 1)
        after = [next_fast_len(n + 2 * margin, real=True) - n - margin if margin else 0 for n in data.shape]
        self._grid = grid = Grid(data.group, data.extended(margin, after).cuts, is_periodic)
        self._data, self._window = data, data.window(grid.spans(shift=-margin), "reflect")
        pairs = zip(data.box, grid.box, strict=True)
        self._visible = tuple(slice(a.start + margin - b.start, a.stop + margin - b.start) for a, b in pairs)
        self._transform = Transform(grid)
        symbol = kernel.symbol(Basis(self._transform))
        self._blur, self._noise = symbol.left @ symbol.right, noise
        self._power, self._penalty = squared_modulus(self._blur), lam**2 * L.symbol(*self._transform.frequencies)

    def solve(self, data: np.ndarray, weights: np.ndarray | None, are_counts: bool, nonnegative: bool) -> Split:
        """`data` have all channels, and plausible values where their weight is 0."""
        group, squares = self._group, np.ones(len(data)) if weights is None else weights**2
        used = group.sum(np.count_nonzero(squares))
        if are_counts:
            curvature, noise = used / (group.dot(squares, data) or 1.0), self._noise
        else:
            curvature = math.exp(group.sum(np.log(squares[squares > 0]).sum()) / used)
            # A few poor data may hold most of the noise, so take that of a datum with the typical weight.
            noise = self._noise / math.sqrt(curvature * group.sum(np.sum(1 / squares[squares > 0])) / used)
        channels = round(group.sum(len(data)) / self._data.size)
        pairs = zip(np.split(data, channels), np.split(squares, channels), strict=True)
        x, fitted, penalties, sweeps, settled = zip(
            *(self._of_channel(*pair, curvature, noise, are_counts, nonnegative) for pair in pairs), strict=True
        )
        return Split(np.concatenate(x), np.concatenate(fitted), sum(penalties), sum(sweeps), all(settled))

    def _seen(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._grid.block_shape)[self._visible]

    def _of_channel(
        self, data: np.ndarray, squares: np.ndarray, curvature: float, noise: float, are_counts: bool, nonnegative: bool
    ) -> Split:
        group, transform, penalty = self._group, self._transform, self._penalty / curvature
        gram = np.maximum(self._power + penalty, _LEAST_EIGENVALUE)
        least = -group.max(-gram.min(initial=math.inf))
        deviation = noise * math.sqrt(transform.total(self._power / gram**2) / transform.size)
        mu, nu = math.sqrt(least), _BOUND_WEIGHT * least * nonnegative
        inverse = 1 / (mu * gram + (1 - mu) * penalty + nu)
        # Single precision halves time and memory, and serves where its amplified rounding stays below the noise.
        scale = group.max_norm(data) or 1.0
        real = np.float32 if group.broadcast(_SINGLE_ROUNDING * scale < least * deviation) else np.float64
        data, placed = self._window.read(data / scale).reshape(-1), np.zeros(self._grid.count)
        self._seen(placed)[:] = squares.reshape(self._data.block_shape) / (curvature * mu)
        pull = _pull_of_counts(data, placed / scale, real) if are_counts else _pull_of_squares(data, placed, real)
        # t is held in the unit in which it counts as much as s does, for the extrapolation.
        unit, count, latest = math.sqrt(mu / nu) if nu else 1.0, len(data), [np.empty(0)]
        from_data, from_bound, to_data = (
            np.where(np.abs(table) > _NEGLIGIBLE, table, 0).astype(
                np.promote_types(real, np.complex64) if np.iscomplexobj(table) else real
            )
            for table in (mu * inverse * self._blur.conj(), nu * unit * inverse, _RELAXATION * self._blur)
        )

        def run(state: np.ndarray) -> None:
            s, t = state[:count], state[count:]
            for _ in range(_SWEEPS):
                v = s + (step := pull(s))
                x = transform.forward(np.add(v, step, out=step))
                x *= from_data
                if nonnegative:
                    x += from_bound * transform.forward(np.abs(t))
                    t -= _RELAXATION * np.maximum(t, 0.0)
                    t += transform.backward(x * (_RELAXATION / unit))
                s -= np.multiply(v, _RELAXATION, out=v)
                s += transform.backward(x * to_data)
            latest[0] = x

        start = [data, transform.filter(data, self._blur.conj() / (unit * gram))] if nonnegative else [data]
        earlier, has_settled, looked_at = deque[np.ndarray](maxlen=_SPAN), False, 0
        for runs, state in enumerate(accelerated(group, run, np.concatenate(start, dtype=real)), 1):
            if runs < _GROWTH * looked_at:
                continue
            looked_at = runs
            x = unit * np.maximum(state[count:], 0.0) if nonnegative else transform.backward(latest[0])
            if len(earlier) == _SPAN:
                move = self._seen(x - earlier[0]).reshape(-1)
                mean, largest = group.norm(move) / math.sqrt(self._data.size), group.max_norm(move)
                has_settled = group.broadcast(max(mean / _MEAN_MOVE, largest / _LARGEST_MOVE) <= deviation / scale)
            if has_settled or runs >= _MOST_RUNS:
                break
            earlier.append(x)
        x = scale * x.astype(float)
        coefficients = transform.forward(x)
        roughness = transform.total(self._penalty * squared_modulus(coefficients))
        fitted = transform.backward(coefficients * self._blur)
        return Split(self._seen(x).reshape(-1), self._seen(fitted).reshape(-1), roughness, runs * _SWEEPS, has_settled)


def _pull_of_squares(data: np.ndarray, weights: np.ndarray, real: type) -> Callable[[np.ndarray], np.ndarray]:
    """v − s as a function of s, where f/μ = ½ Σ w (v − b)²."""
    shares, data = (weights / (1 + weights)).astype(real), data.astype(real)
    return lambda s: shares * (data - s)


def _pull_of_counts(data: np.ndarray, weights: np.ndarray, real: type) -> Callable[[np.ndarray], np.ndarray]:
    """The same where f/μ = Σ w (v − b log v), so that v is the positive root of v² − (s − w) v − wb."""
    products, weights, is_used = (weights * data).astype(real), weights.astype(real), weights > 0

    def pull(s: np.ndarray) -> np.ndarray:
        half = (s - weights) / 2
        return (half + np.sqrt(half**2 + products) - s) * is_used

    return pull
