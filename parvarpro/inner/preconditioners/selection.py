"""Approximations of (MᵀM)⁻¹ = (AᵀA + λ²LᵀL)⁻¹, and the choice among them."""

import math

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import InputError
from parvarpro.imaging.blur import Blur, Geometry
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.preconditioners.spectral import rough_filter, spectral_preconditioner
from parvarpro.imaging.preconditioners.subdomain import Subdomain
from parvarpro.inner.factors import bandwidth_of_gram, factor_bands, lower_bands
from parvarpro.inner.methods.lsqr import Preconditioner
from parvarpro.inner.preconditioners.multigrid import VCycle
from parvarpro.operators.grid import Grid
from parvarpro.operators.matrices import Matrix
from parvarpro.operators.regularizers import TotalVariation, is_built_in, regularizer_symbol
from parvarpro.operators.stack import System
from parvarpro.operators.transform import Transform
from parvarpro.parallel.group import Group

# Multigrid replaces AᵀA by this multiple of ‖A‖² I.
_DATA_SHIFT = 0.05
_WIDEST_BAND = 512
_STIFFEST_IN_SINGLE = 20.0

_NEEDS = {
    "spectral": "a built-in blur and regularizer",
    "banded": f"a built-in blur of a signal, or on one rank a sparse M with a band of at most {_WIDEST_BAND}",
    "multigrid": "λ > 0, and a built-in blur and regularizer, or on one rank a sparse L",
    "jacobi": "the entries of A and L, not linear operators",
}


def _built_in_blur(system: System) -> Blur | None:
    return system.A if isinstance(system.A, Blur) and is_built_in(system.L) else None


def choose(system: System) -> str:
    if blur := _built_in_blur(system):
        weighted, geometry = isinstance(system.L, TotalVariation), blur.geometry
        if geometry.data.ndim == 2 or not system.has_entries:
            return "multigrid" if weighted else "spectral"
        diagonal = geometry.boundary in ("periodic", "reflect") and not weighted and system.group.size == 1
        if not diagonal and blur.kernel.shape[0] <= _WIDEST_BAND:
            return "banded"
        return "multigrid" if weighted else "spectral"
    if not system.has_entries or isinstance(system.A, Blur):
        return "none"
    if system.group.size == 1 and system.A.dense() is None:
        rows = system.sparse()
        bandwidth = bandwidth_of_gram(rows)
        if bandwidth <= min(_WIDEST_BAND, 4 * rows.nnz / system.columns, system.columns / 2):
            return "banded"
    return "jacobi"


class Preconditioners:
    """Builds the preconditioners of one solve, and keeps the parts that do not depend on y."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._subdomains: dict[int, Subdomain] = {}
        self._cycle: tuple[object, float, VCycle] | None = None

    def build(self, whole: System, norm: float) -> Preconditioner | None:
        system = whole.channel
        name = choose(system) if self._name == "auto" else self._name
        if name == "none" or norm == 0:
            return None
        precondition = getattr(self, f"_{name}")(system, norm)
        if precondition is None:
            raise InputError(f'preconditioner = "{name}" needs {_NEEDS[name]}. Use "auto" or "none".')
        if system is whole:
            return precondition
        return lambda v: np.concatenate([precondition(part) for part in v.reshape(whole.channels, -1)])

    def _subdomain(self, scene: Grid, overlap: int) -> Subdomain:
        if overlap not in self._subdomains:
            self._subdomains[overlap] = Subdomain(scene, overlap)
        return self._subdomains[overlap]

    def _spectral(self, system: System, norm: float) -> Preconditioner | None:
        if not (blur := _built_in_blur(system)):
            return None
        return spectral_preconditioner(blur, system.L, system.lam, norm)

    def _multigrid(self, system: System, norm: float) -> Preconditioner | None:
        """F K⁻¹ F, where a V-cycle inverts K = λ²LᵀL + cI, and a filter F turns c into the blur's symbol."""
        if system.L is None or not system.L.has_entries:
            return None
        if not (blur := _built_in_blur(system)):
            if system.group.size > 1 or system.channels > 1:
                return None
            rows = system.lam * system.L.sparse()
            return VCycle(rows.T @ rows, _DATA_SHIFT * min(norm, system.A.norm_ceiling()) ** 2)
        subdomain = self._subdomain(blur.geometry.scene, 16 if blur.geometry.data.ndim == 2 else 2048)
        # Rounded, so that one hierarchy serves the nearby values that a rule for λ tries.
        lam = 1.3 ** round(math.log(system.lam, 1.3))
        if self._cycle is None or self._cycle[0] is not system.L or self._cycle[1] != lam:
            self._cycle = None
            shift: np.ndarray | float = _DATA_SHIFT
            if margin := blur.geometry.margin:
                shift *= np.where(blur.geometry.scene.outer_band(subdomain.positions, [margin - 2] * 2), 1e-6, 1)
            self._cycle = system.L, lam, VCycle(lam**2 * subdomain.penalty(system.L), shift)
        cycle, transform = self._cycle[2], Transform(subdomain.grid)
        penalty = system.lam**2 * regularizer_symbol(system.L, transform.down, transform.across)
        power = blur.power(transform.down, transform.across) + 1e-14 * norm**2
        gains = np.sqrt((penalty + _DATA_SHIFT) / (penalty + power))
        # In stiffer problems, the rounding of single precision costs more iterations than its speed saves.
        is_mild = not blur.geometry.margin and system.lam * system.L.norm_ceiling() < _STIFFEST_IN_SINGLE
        filtered = rough_filter(transform, subdomain.grid, gains, np.float32 if is_mild else np.float64)
        return subdomain.spread(lambda v: filtered(cycle(filtered(v))))

    def _banded(self, system: System, norm: float) -> Preconditioner | None:
        blur = _built_in_blur(system)
        if blur is None:
            if system.group.size > 1 or not system.has_entries:
                return None
            rows = system.sparse()
            bandwidth = bandwidth_of_gram(rows)
            return factor_bands(lambda: lower_bands(rows.T @ rows, bandwidth)) if bandwidth <= _WIDEST_BAND else None
        if blur.geometry.data.ndim == 2 or not system.has_entries:
            return None
        subdomain = self._subdomain(blur.geometry.scene, 2048)
        penalty = None if system.L is None else system.lam**2 * subdomain.penalty_bands(system.L)

        def make_bands() -> np.ndarray:
            bands = _blur_bands(blur, subdomain.positions)
            if penalty is not None:
                bands[: len(penalty)] += penalty
            return bands

        return subdomain.spread(factor_bands(make_bands))

    def _jacobi(self, system: System, norm: float) -> Preconditioner | None:
        if not system.has_entries:
            return None
        rows = system.sparse()
        squares = sp.csr_array(((rows.data / norm) ** 2, rows.indices, rows.indptr), shape=rows.shape)
        diagonal = Matrix(system.group, squares, system.group.offsets(system.columns)).adjoint_times(
            np.ones(system.rows)
        )
        gains = 1 / np.where(diagonal > 0, diagonal, 1.0)
        return lambda v: gains * v


def _blur_bands(blur: Blur, positions: np.ndarray) -> np.ndarray:
    """The bands of AᵀA at the given columns: those of a short signal with the same ends, whose middle is repeated."""
    geometry, taps = blur.geometry, blur.kernel.values
    kernel = Kernel(taps).cropped((max(int(np.sum(taps > 1e-9 * taps.max())) // 2, 1), 0))
    radius, length = kernel.radius[0], geometry.data.size
    short = 4 * radius + 4 if geometry.data.periodic else min(length, 4 * radius + 4 + 2 * geometry.margin)
    boundary = "zero" if geometry.data.periodic else geometry.boundary
    matrix = Blur(Geometry(Grid.split(Group(), (short,)), boundary, geometry.margin), kernel).to_dense()
    size, count = matrix.shape[1], max(2 * radius + 1, 3)
    gram = np.zeros((size, size + count))
    gram[:, :size] = matrix.T @ matrix
    columns = np.take_along_axis(gram, np.arange(size)[:, None] + np.arange(count), axis=1)
    middle = radius + geometry.margin
    if geometry.data.periodic:
        return columns[np.full(len(positions), middle)].T
    return columns[np.minimum(positions, np.maximum(middle, positions - (length - short)))].T
