"""A blur as the solvers see it: a convolution that offers its norm, its preconditioners and its determinant."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from parvarpro.imaging.convolution import Convolution
from parvarpro.imaging.preconditioners.banded import BandedBlur
from parvarpro.imaging.preconditioners.multigrid import FilteredMultigrid
from parvarpro.imaging.preconditioners.spectral import SpectralBlur, symbol_of_gram
from parvarpro.inner.preconditioners.banded import WIDEST_BAND
from parvarpro.linalg.differences import Regularizer
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import FactorSize, Preconditioner, Resolvent, Structure
from parvarpro.linalg.symbol import Symbol
from parvarpro.linalg.transform import Transform

# Frequencies from 0 to π, down and across, among which the peak of a symbol is sought.
_SAMPLES = (65, 33)
_PRECONDITIONERS = {"spectral": SpectralBlur, "multigrid": FilteredMultigrid, "banded": BandedBlur}


class Blur(Convolution):
    """A(y) of a `BlurFamily`."""

    def offers(self) -> Structure:
        return BlurStructure(self)


class BlurStructure(Structure):
    """All of it serves under weights too. Most needs a built-in L, which has a symbol."""

    def __init__(self, blur: Convolution, weights: np.ndarray | None = None) -> None:
        self._blur, self._geometry, self._weights = blur, blur.geometry, weights

    def weighted(self, weights: np.ndarray) -> Structure | None:
        return BlurStructure(self._blur, weights) if self._weights is None else None

    def norm_bound(self, system: System) -> float | None:
        """A blur and a derivative peak at opposite ends of the spectrum, so their norms do not add up."""
        grid, kernel = self._geometry.data, self._blur.kernel
        is_low_pass = bool(kernel.terms) or (grid.ndim < 3 and kernel.is_centrosymmetric and kernel.values.min() >= 0)
        if not (isinstance(system.L, Regularizer) and is_low_pass):
            return None
        down = np.linspace(-np.pi * grid.periodic, np.pi, _SAMPLES[0])
        lines = [np.linspace(0, np.pi, _SAMPLES[1])] * (grid.ndim - 1) or [np.zeros(1)]
        across = [each.reshape(-1) for each in np.meshgrid(*lines)]
        power = self._blur.power(down, *across)
        power *= system.A.norm_bound() ** 2 / power.max()
        return math.sqrt((power + system.lam**2 * system.L.symbol_bound(down, *across)).max())

    def dominant_vector(self) -> np.ndarray:
        """The smoothest scene that the boundary allows."""
        geometry, scene = self._geometry, self._geometry.scene
        if geometry.boundary in ("periodic", "reflect"):
            return np.ones(scene.count)
        axes = zip(scene.positions, geometry.margins, geometry.data.shape, strict=False)
        arches = (np.sin(np.pi * ((place + 1 - margin) / (length + 1)).clip(0, 1)) for place, margin, length in axes)
        return functools.reduce(np.multiply.outer, arches).reshape(-1)

    def factor_size(self) -> FactorSize:
        scene, sides = self._geometry.scene, self._blur.kernel.shape
        band = 1 + sum((side - 1) * math.prod(scene.shape[axis + 1 :]) for axis, side in enumerate(sides))
        # Wrapping round doubles the band that a good ordering can reach, and fills as much again.
        band *= 3 if scene.periodic else 1
        return FactorSize(min(math.prod(2 * side - 1 for side in sides), scene.size), min(band, scene.size))

    def preconditioners(self, system: System) -> Mapping[str, type[Preconditioner]]:
        return _PRECONDITIONERS if _has_symbol(system) else {}

    def default_preconditioner(self, system: System) -> str | None:
        if not _has_symbol(system):
            return None
        is_even = not isinstance(system.L, Regularizer) or system.L.is_shift_invariant
        if self._geometry.data.ndim == 1 and system.has_entries and self._blur.kernel.shape[0] <= WIDEST_BAND:
            is_diagonal = self._geometry.is_diagonalized(self._blur.kernel.is_mirror_symmetric)
            # A signal's transform is gathered on one rank.
            if not (is_diagonal and is_even and self._weights is None and system.group.size == 1):
                return "banded"
        return "spectral" if is_even else "multigrid"

    def eigenvalues(self) -> Symbol | None:
        """None also for whoever has asked for solves with the sparse matrix."""
        geometry, kernel = self._geometry, self._blur.kernel
        if self._blur.form == "sparse" or not geometry.is_diagonalized(kernel.of_unit_size().is_mirror_symmetric):
            return None
        weight = geometry.even_weight(self._weights)
        return kernel.symbol(geometry.basis).times(weight) if weight else None

    def resolvent(self, system: System) -> Resolvent | None:
        geometry, group, L = self._geometry, system.group, system.L
        is_even = L is None or (isinstance(L, Regularizer) and L.is_shift_invariant)
        if not (is_even and geometry.is_diagonalized(self._blur.kernel.is_mirror_symmetric)):
            return None
        if self._weights is not None and group.any(bool(np.any(self._weights != group.max_norm(self._weights)))):
            return None
        transform = Transform(geometry.scene)
        symbol = symbol_of_gram(system, transform.frequencies, geometry.scene.periodic)
        return Resolvent(
            lambda shift, factor: functools.partial(transform.filter, gains=factor / (symbol + shift)),
            -group.max(-symbol.min(initial=math.inf)),
            group.max_norm(symbol),
        )


def _has_symbol(system: System) -> bool:
    return isinstance(system.L, Regularizer | None)
