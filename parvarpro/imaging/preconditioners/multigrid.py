"""A multigrid cycle between two filters, for a blur with the strongly varying weights of total variation.

    P⁻¹ = F K⁻¹ F,    K = λ²LᵀL + cI,    F = the filter with the gains √((λ² l + c) / (λ² l + |k̂|²)).

The cycle copes with L's weights, and F, made with their typical size, puts the blur's symbol in the place of c. It
resembles the product preconditioner of Vogel and Oman (1998), "Fast, robust total variation-based reconstruction of
noisy, blurred images". Under weights on the data, c follows their squares.
"""

import functools
import math

import numpy as np

from parvarpro.imaging.convolution import Convolution, unweighted
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.preconditioners.spectral import SYMBOL_FLOOR, penalty_symbol
from parvarpro.imaging.preconditioners.subdomain import Subdomain
from parvarpro.imaging.preconditioners.weights import local_squares, mean_square
from parvarpro.inner.preconditioners.multigrid import DATA_SHIFT, Multigrid, VCycle
from parvarpro.linalg.base import Operator
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner
from parvarpro.linalg.transform import Transform

# λ is rounded to a power of this, so that one hierarchy serves the nearby values that a rule for λ tries.
_LAM_GRID = 1.3
# c where the data do not see the scene, as a share of its value elsewhere: just enough to keep K regular.
_UNSEEN_SHARE = 1e-6
# The data's weights are averaged with these taps along each axis. The blur's own would tie the hierarchy to y.
_SMOOTHING = np.array([1, 4, 6, 4, 1]) / 16
# Beyond this λ‖L‖, the rounding of single precision costs more iterations than its speed saves.
_STIFFEST_IN_SINGLE = 20.0
# So it does with gains beyond this factor of one.
_WIDEST_GAIN = 1e2
# Gains this close to one are left out.
_NEGLIGIBLE_GAIN = 0.02


class FilteredMultigrid(Preconditioner):
    """Keeps its hierarchy for as long as L and λ stay, since that does not depend on y."""

    needs = Multigrid.needs

    def __init__(self) -> None:
        self._subdomain: Subdomain | None = None
        self._cycle: tuple[object, float, VCycle] | None = None

    def build(self, system: System, norm: float) -> Apply | None:
        if (L := system.L) is None or not L.has_entries:
            return None
        # On first use, since a start that passes the ratio test as it is needs none.
        built = functools.cache(lambda: self._built(system, L, norm))
        return lambda v: built()(v)

    def _built(self, system: System, L: Operator, norm: float) -> Apply:
        blur, weights = unweighted(system.A)
        level = mean_square(blur, weights)
        subdomain = self._subdomain = self._subdomain or Subdomain(blur.geometry.scene)
        lam = system.group.broadcast(_LAM_GRID ** round(math.log(system.lam / math.sqrt(level), _LAM_GRID)))
        if self._cycle is None or self._cycle[0] is not L or self._cycle[1] != lam:
            self._cycle = None
            self._cycle = L, lam, VCycle(lam**2 * subdomain.penalty(L), _shift(blur, weights, subdomain))
        cycle, transform = self._cycle[2], Transform(subdomain.grid)
        penalty = penalty_symbol(system, *transform.frequencies)
        power = level * blur.power(*transform.frequencies) + SYMBOL_FLOOR * norm**2
        gains = np.sqrt((penalty + level * DATA_SHIFT) / (penalty + power))
        stiffness = system.lam * L.norm_bound() / math.sqrt(level)
        is_mild = not blur.geometry.margin and stiffness < _STIFFEST_IN_SINGLE
        filtered = _rough_filter(transform, subdomain.grid, gains, np.float32 if is_mild else np.float64)
        return subdomain.spread(lambda v: filtered(cycle(filtered(v))))


def _shift(blur: Convolution, weights: np.ndarray | None, subdomain: Subdomain) -> np.ndarray | float:
    """c at each pixel of the subdomain."""
    geometry = blur.geometry
    shift: np.ndarray | float = DATA_SHIFT
    if geometry.margin:
        depths = [geometry.margin - 2] * geometry.data.ndim
        shift *= np.where(geometry.scene.outer_band(subdomain.positions, depths), _UNSEEN_SHARE, 1)
    if weights is not None:
        smoothing = Kernel(terms=[(_SMOOTHING,) * geometry.data.ndim + (np.ones(1),) * (geometry.data.ndim == 1)])
        shift *= subdomain.window(local_squares(Convolution(geometry, smoothing), weights)) + _UNSEEN_SHARE
    return shift


def _rough_filter(transform: Transform, grid: Grid, gains: np.ndarray, dtype: type) -> Apply:
    """`transform.filter` on one rank, as well as a preconditioner needs it.

    Only the change is transformed: in `dtype`, and without the columns whose gains are all near one.
    """
    from scipy import fft

    if grid.periodic or grid.ndim != 2 or not 1 / _WIDEST_GAIN < gains.min() <= gains.max() < _WIDEST_GAIN:
        return lambda v: transform.filter(v, gains)
    kept = 1 + np.flatnonzero(np.abs(gains - 1).max(axis=0) > _NEGLIGIBLE_GAIN).max(initial=0)
    excess = (gains[:, :kept] - 1).astype(dtype)
    in_place = {"norm": "ortho", "overwrite_x": True}

    def filtered(v: np.ndarray) -> np.ndarray:
        rows = fft.dct(v.reshape(grid.shape).astype(dtype), axis=1, **in_place)
        low = fft.dct(np.ascontiguousarray(rows[:, :kept]), axis=0, **in_place)
        low *= excess
        rows[:, :kept], rows[:, kept:] = fft.idct(low, axis=0, **in_place), 0.0
        return v + fft.idct(rows, axis=1, **in_place).reshape(-1)

    return filtered
