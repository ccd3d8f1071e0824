"""What the projector offers to the solvers: a spectral preconditioner, and its norm.

For V views spread over a half turn, AᵀA is close to a convolution with V / (π |r|), whose symbol is 2V / |ω|: Natterer
(1986), "The Mathematics of Computerized Tomography", chapter II. With the cosine transform Q, the symbol l of LᵀL and
the mean square w̄² of the data's weights,

    P⁻¹ = Qᵀ diag(1 / (2V w̄² / √(|ω|² + ω₀²) + λ² l)) Q.

This is the ramp filter of filtered backprojection, used as in Clinthorne and others (1993), "Preconditioning methods
for improved convergence rates in iterative reconstructions". ω₀ stands for the image's finite size.
"""

import math
from collections.abc import Mapping

import numpy as np

from parvarpro.linalg.differences import Regularizer
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, FactorSize, Preconditioner, Structure
from parvarpro.linalg.transform import Transform
from parvarpro.tomography.projector import Grids, Projector

# ω₀ times the image's side N. The symbol's peak is then VN, which is about ‖A‖².
_LOWEST_WAVE = 2.0
# The power method ends at this relative residual, which gives ‖M‖ to half of it, or gives up after so many steps.
_RESIDUAL, _MOST_POWER_STEPS = 0.01, 8
# While λ‖L‖ is below this share of ‖A‖, the first singular vector of M is as smooth as that of A.
_MILD_PENALTY = 0.5


class Scanner(Projector):
    """A(y) of a `ScanFamily`."""

    def offers(self) -> Structure:
        return ScanStructure(self.layout)


class ScanStructure(Structure):
    """All of it but the norm serves under weights too. The symbol needs a built-in L."""

    def __init__(self, layout: Grids, weights: np.ndarray | None = None) -> None:
        self._layout, self._weights = layout, weights
        self._dominant: np.ndarray | None = None

    def weighted(self, weights: np.ndarray) -> Structure | None:
        return ScanStructure(self._layout, weights) if self._weights is None else None

    def symbol(self, system: System, transform: Transform) -> np.ndarray:
        """That of MᵀM."""
        (image, sinogram, pixel), (down, across) = self._layout, transform.frequencies
        squares = sinogram.size if self._weights is None else image.group.dot(self._weights, self._weights)
        lengths = np.sqrt(down[:, None] ** 2 + across**2 + _LOWEST_WAVE**2 / image.size)
        penalty = system.lam**2 * system.L.symbol(down, across) if isinstance(system.L, Regularizer) else 0.0
        return 2 * pixel**2 * (squares or 1.0) / sinogram.width / lengths + penalty

    def filter(self, system: System) -> Apply:
        """The inverse of the symbol."""
        transform = Transform(self._layout.image)
        gains = 1 / self.symbol(system, transform)
        return lambda v: transform.filter(v, gains)

    def norm_bound(self, system: System) -> float | None:
        """By the power method from a flat image, which is near the first singular vector since A has no negative entry.

        A unit v within 45° of that vector, with μ = ‖Mv‖², has ‖M‖² ≤ μ + ‖MᵀMv − μv‖.
        """
        group, image = system.group, self._layout.image
        penalty = 0.0 if system.L is None else system.lam * system.L.norm_bound()
        if self._weights is not None or not isinstance(system.L, Regularizer | None):
            return None
        v = np.full(image.count, 1 / math.sqrt(image.size))
        for _ in range(_MOST_POWER_STEPS):
            product = system.adjoint_times(system @ v)
            value = group.dot(v, product)
            residual = group.norm(product - value * v)
            if group.broadcast(not penalty**2 < _MILD_PENALTY**2 * value):
                break
            if group.broadcast(residual < _RESIDUAL * value):
                self._dominant = product
                return math.sqrt(value + residual)
            v = product / group.norm(product)
        return None

    def dominant_vector(self) -> np.ndarray | None:
        """The one that `norm_bound` has found."""
        return self._dominant

    def factor_size(self) -> FactorSize:
        """Nearly any two pixels share a ray."""
        return FactorSize(self._layout.image.size, self._layout.image.size)

    def preconditioners(self, system: System) -> Mapping[str, type[Preconditioner]]:
        return {"spectral": RampFilter} if isinstance(system.L, Regularizer | None) else {}

    def default_preconditioner(self, system: System) -> str | None:
        return "spectral" if isinstance(system.L, Regularizer | None) else None


class RampFilter(Preconditioner):
    """On several ranks the transform is distributed."""

    needs = "a built-in projector and regularizer"

    def build(self, system: System, norm: float) -> Apply | None:
        structure = system.A.offers()
        return structure.filter(system) if isinstance(structure, ScanStructure) else None
