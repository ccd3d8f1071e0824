"""A multigrid cycle between two filters, for a blur with the strongly varying weights of total variation.

    P⁻¹ = F K⁻¹ F,    K = λ²LᵀL + cI,    F = the filter with the gains √((λ² l + c) / (λ² l + |k̂|²)).

The cycle copes with L's weights, and F, made with their typical size, puts the blur's symbol in the place of c. It
resembles the product preconditioner of Vogel and Oman (1998), "Fast, robust total variation-based reconstruction of
noisy, blurred images". c is the blur's power at the frequency where the typical penalty overtakes it. Then F is near
the identity wherever L is stiff, and its kernel is always short. Under weights on the data, c follows their squares.
"""

import functools
import math

import numpy as np
import scipy.sparse as sp

from parvarpro.imaging.convolution import Convolution, unweighted
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.preconditioners.spectral import SYMBOL_FLOOR, penalty_symbol
from parvarpro.imaging.preconditioners.subdomain import Subdomain
from parvarpro.imaging.preconditioners.weights import local_squares, mean_square
from parvarpro.inner.backends.petsc_pc import PetscPreconditioner
from parvarpro.inner.preconditioners.multigrid import Multigrid, VCycle
from parvarpro.linalg.base import Operator
from parvarpro.linalg.composite import Weighted
from parvarpro.linalg.filters import near_filter, plain_filter
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.regularizers import Identity
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner

# λ is rounded to a power of this, so that one hierarchy serves the nearby values that a rule for λ tries.
_LAM_GRID = 1.3
# c is rounded to one of these, so that one hierarchy serves nearby y. It is sought at so many frequencies.
_SHIFTS, _FREQUENCIES = 3.0 ** -np.arange(4), np.geomspace(1e-4, np.pi, 200)
# c where the data do not see the scene, as a share of its value elsewhere: just enough to keep K regular.
_UNSEEN_SHARE = 1e-6
# The data's weights are averaged with these taps along each axis. The blur's own would tie the hierarchy to y.
_SMOOTHING = np.array([1, 4, 6, 4, 1]) / 16
# Beyond this λ‖L‖, the rounding of single precision costs more iterations than its speed saves.
_STIFFEST_IN_SINGLE = 20.0
# So it does with gains beyond this factor of one.
_WIDEST_GAIN = 1e2
# Blocks overlap by so many lengths of decay, and at least so many points, unless a subdomain then outgrows its block.
_DECAY_LENGTHS, _LEAST_OVERLAP, _BLOCKS_A_SUBDOMAIN = 2, 8, 1.3
# Symmetric Gauss-Seidel within each block makes PETSc's cycle as strong as the classical one of a single rank.
_SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "pc_gamg_threshold_scale": 0.6}
# The filter acts twice, so its cut kernel must be this close.
_FILTER_TOLERANCE = 0.12
# Gains this close to one are left out.
_NEGLIGIBLE_GAIN = 0.02


class FilteredMultigrid(Preconditioner):
    """Keeps its hierarchy for as long as L, λ and c stay."""

    needs = Multigrid.needs

    def __init__(self) -> None:
        self._cycle: tuple[object, tuple[float, float], Apply] | None = None
        self._shared: PetscPreconditioner | None = None

    def build(self, system: System, norm: float) -> Apply | None:
        if (L := system.L) is None or not L.has_entries:
            return None
        # On first use, since a start that passes the ratio test as it is needs none.
        built = functools.cache(lambda: self._built(system, L, norm))
        return lambda v: built()(v)

    def _built(self, system: System, L: Operator, norm: float) -> Apply:
        blur, weights = unweighted(system.A)
        level = mean_square(blur, weights)
        scene = blur.geometry.scene
        lam = system.group.broadcast(_LAM_GRID ** round(math.log(system.lam / math.sqrt(level), _LAM_GRID)))
        line = _FREQUENCIES, *[np.zeros(1)] * max(scene.ndim - 1, 1)
        crossing = np.maximum(blur.power(*line), penalty_symbol(system, *line) / level).min()
        shift = system.group.broadcast(_SHIFTS[np.argmin(np.abs(np.log(_SHIFTS / (crossing or 1.0))))])
        if self._cycle is None or self._cycle[0] is not L or self._cycle[1] != (lam, shift):
            self._cycle = None
            self._cycle = L, (lam, shift), self._inverse(L, lam, shift * _shares(blur, weights), scene)

        def gains(frequencies: tuple[np.ndarray, ...], _: bool) -> np.ndarray:
            penalty, power = penalty_symbol(system, *frequencies), level * blur.power(*frequencies)
            return np.sqrt((penalty + level * shift) / (penalty + power + SYMBOL_FLOOR * norm**2))

        stiffness = system.lam * L.norm_bound() / math.sqrt(level)
        dtype = np.float32 if not blur.geometry.margin and stiffness < _STIFFEST_IN_SINGLE else np.float64
        cycle, filtered = (
            self._cycle[2],
            near_filter(scene, gains, 0, functools.partial(_rough_filter, dtype=dtype), _FILTER_TOLERANCE),
        )
        return lambda v: filtered(cycle(filtered(v)))

    def _inverse(self, L: Operator, lam: float, shift: np.ndarray | float, scene: Grid) -> Apply:
        """A cycle for K. K⁻¹ decays over about λw / √c points for L's largest weight w.

        Where an overlap covers that, each rank has a cycle of its own. Otherwise PETSc's coarse levels join them.
        """
        group, overlap = scene.group, _LEAST_OVERLAP
        if group.size > 1:
            least = -group.max(-np.min(shift, initial=np.inf))
            overlap = max(math.ceil(_DECAY_LENGTHS * lam * L.norm_bound() / math.sqrt(4 * scene.ndim * least)), overlap)
        if scene.blocks_a_window(overlap) <= _BLOCKS_A_SUBDOMAIN:
            subdomain = Subdomain(scene, overlap)
            shift = subdomain.read(shift) if isinstance(shift, np.ndarray) else shift
            return subdomain.spread(VCycle(lam**2 * subdomain.penalty(L), shift))
        rows = lam * L.sparse()
        diagonal = Weighted(Identity(group, scene.count), np.sqrt(np.broadcast_to(shift, scene.count))).sparse()
        root, self._shared = (
            sp.csr_array(sp.vstack([rows, diagonal])),
            self._shared or PetscPreconditioner(group, None, _SMOOTHER),
        )
        return self._shared.invert(System(Matrix(group, root, group.offsets(scene.count)), None, 0.0), root)


def _shares(blur: Convolution, weights: np.ndarray | None) -> np.ndarray | float:
    """The share of c at each pixel."""
    geometry = blur.geometry
    shift: np.ndarray | float = 1.0
    if geometry.margin:
        shift *= np.where(geometry.scene.outer_band([geometry.margin - 2] * geometry.data.ndim), _UNSEEN_SHARE, 1)
    if weights is not None:
        smoothing = Kernel(terms=[(_SMOOTHING,) * geometry.data.ndim + (np.ones(1),) * (geometry.data.ndim == 1)])
        shift *= local_squares(Convolution(geometry, smoothing), weights) + _UNSEEN_SHARE
    return shift


def _rough_filter(grid: Grid, gains: np.ndarray, dtype: type) -> Apply:
    """The filter, as well as a preconditioner needs it.

    Only the change is transformed: in `dtype`, and without the columns whose gains are all near one.
    """
    from scipy import fft

    is_plain = grid.ndim == 2 and grid.group.size == 1 and not grid.periodic
    if not (is_plain and 1 / _WIDEST_GAIN < gains.min() <= gains.max() < _WIDEST_GAIN):
        return plain_filter(grid, gains)
    kept = 1 + np.flatnonzero(np.abs(gains - 1).max(axis=0) > _NEGLIGIBLE_GAIN).max(initial=0)
    if np.abs(gains - 1).max() <= _NEGLIGIBLE_GAIN:
        return np.asarray
    excess = (gains[:, :kept] - 1).astype(dtype)
    in_place = {"norm": "ortho", "overwrite_x": True}

    def filtered(v: np.ndarray) -> np.ndarray:
        rows = fft.dct(v.reshape(grid.shape).astype(dtype), axis=1, **in_place)
        low = fft.dct(np.ascontiguousarray(rows[:, :kept]), axis=0, **in_place)
        low *= excess
        rows[:, :kept], rows[:, kept:] = fft.idct(low, axis=0, **in_place), 0.0
        return v + fft.idct(rows, axis=1, **in_place).reshape(-1)

    return filtered
