"""The Cholesky factor of the bands of MᵀM for a blurred signal, made without assembling A.

Under weights the bands of AᵀW²A are taken as those of D AᵀA D, where D² is the local mean of w².
"""

import numpy as np

from parvarpro.imaging.convolution import Convolution, unweighted
from parvarpro.imaging.geometry import Geometry
from parvarpro.imaging.preconditioners.subdomain import Subdomain
from parvarpro.imaging.preconditioners.weights import local_squares, mean_square
from parvarpro.inner.cholesky import factor_bands, lower_bands
from parvarpro.inner.preconditioners.banded import Banded
from parvarpro.linalg.base import Operator
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner
from parvarpro.parallel.group import Group

# Taps below this share of the largest would widen the band, and change nothing that a preconditioner needs.
_NEGLIGIBLE_TAP = 1e-9
# The overlap of the ranks in samples, which costs next to nothing.
_OVERLAP = 2048


class BandedBlur(Preconditioner):
    """On several ranks, each factors its own stretch with an overlap."""

    needs = Banded.needs

    def __init__(self) -> None:
        self._subdomain: Subdomain | None = None
        self._bands: tuple[Operator, np.ndarray] | None = None

    def _penalty_bands(self, subdomain: Subdomain, L: Operator) -> np.ndarray:
        if self._bands is None or self._bands[0] is not L:
            self._bands = L, lower_bands(subdomain.penalty(L), 2)
        return self._bands[1]

    def build(self, system: System, norm: float) -> Apply | None:
        blur, weights = unweighted(system.A)
        if blur.geometry.data.ndim > 1 or not system.has_entries:
            return None
        subdomain = self._subdomain = self._subdomain or Subdomain(blur.geometry.scene, _OVERLAP)
        penalty = None if system.L is None else system.lam**2 * self._penalty_bands(subdomain, system.L)
        scales = None
        if weights is not None:
            scales = np.sqrt(mean_square(blur, weights) * subdomain.read(local_squares(blur, weights)))

        def make_bands() -> np.ndarray:
            bands = _blur_bands(blur, subdomain.positions[0])
            if scales is not None:
                for distance, band in enumerate(bands[: len(scales)]):
                    band[: len(scales) - distance] *= scales[distance:] * scales[: len(scales) - distance]
            if penalty is not None:
                bands[: len(penalty)] += penalty
            return bands

        return subdomain.spread(factor_bands(make_bands))


def _blur_bands(blur: Convolution, positions: np.ndarray) -> np.ndarray:
    """The bands of AᵀA at the given columns: those of a short signal with the same ends, whose middle is repeated."""
    geometry = blur.geometry
    kernel = blur.kernel.cropped((max(blur.kernel.trimmed(_NEGLIGIBLE_TAP).radius[0], 1), 0))
    radius, length = kernel.radius[0], geometry.data.size
    short = 4 * radius + 4 if geometry.data.periodic else min(length, 4 * radius + 4 + 2 * geometry.margin)
    boundary = "zero" if geometry.data.periodic else geometry.boundary
    matrix = Convolution(Geometry(Grid.in_slabs(Group(), (short,)), boundary, geometry.margin), kernel).to_dense()
    size, count = matrix.shape[1], max(2 * radius + 1, 3)
    gram = np.zeros((size, size + count))
    gram[:, :size] = matrix.T @ matrix
    columns = np.take_along_axis(gram, np.arange(size)[:, None] + np.arange(count), axis=1)
    middle = radius + geometry.margin
    if geometry.data.periodic:
        return columns[np.full(len(positions), middle)].T
    return columns[np.minimum(positions, np.maximum(middle, positions - (length - short)))].T
