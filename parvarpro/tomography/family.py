"""The family y ↦ A(y) of a scan, with its derivatives.

A view's angle and shift move its own rows only, and the centre moves all. So U = ∂(Ax)/∂y has at most three entries in
a row, and comes from one product with each of ∂A/∂θ and ∂A/∂offset, however many views there are.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from parvarpro.notices import Notice
from parvarpro.problem.model import Affine, Guarantees, Model
from parvarpro.tomography.geometry import Scan
from parvarpro.tomography.projector import Beams, Grids, Store, Streamed
from parvarpro.tomography.structure import Scanner

# More than noise or a drift of the flat field explains: the mean view at an end of the detector, as a share of its
# peak; and the sum of the data whose rays miss the image, as a share of all.
_AT_THE_ENDS, _OUTSIDE = 0.1, 0.01


class ScanFamily(Model):
    """This rank's views of the data, and the mean of all views, tell the family whether the object is cut off."""

    guarantees = Guarantees(balanced_columns=True, no_symmetries=True, tells_collapse=True)
    has_derivatives = False
    may_follow_lam = True

    def __init__(self, scan: Scan, layout: Grids, sinogram: np.ndarray, profile: np.ndarray) -> None:
        super().__init__(layout.image.group, scan.parameters)
        self._scan, self._layout, self._store = scan, layout, Store()
        self._sinogram, self._profile = sinogram, profile

    def _beams(self, y: np.ndarray) -> Beams:
        return self._scan.beams(self._scan.geometry(y))

    def at(self, y: np.ndarray) -> Affine:
        return Affine(Scanner(self._layout, self._beams(y), self._store))

    def _slope(self, beams: Beams, kind: str, views: range) -> Streamed:
        if kind == "angles":
            return Streamed(self._layout, beams, views, "angle", self._scan.unit)
        return Streamed(self._layout, beams, views, "offset", 1 / self._scan.binning)

    def derivatives(self, y: np.ndarray) -> list[Affine]:
        beams, every = self._beams(y), range(self._scan.views)
        return [
            Affine(self._slope(beams, kind, views))
            for kind in self._scan.unknown
            for views in ([every] if kind == "centre" else (every[j : j + 1] for j in every))
        ]

    def sensitivity(self, y: np.ndarray, x: np.ndarray, channel: int = 0) -> sp.csr_array:
        scan, grid, beams = self._scan, self._layout.sinogram, self._beams(y)
        entries = np.empty((grid.slab_size, len(scan.unknown)))
        columns, views = np.empty(entries.shape, np.intc), np.arange(grid.start, grid.stop).repeat(grid.width)
        for number, (kind, place) in enumerate(scan.places.items()):
            is_known = kind == "centre" and "shifts" in scan.places
            entries[:, number] = entries[:, number - 1] if is_known else self._slope(beams, kind, range(scan.views)) @ x
            columns[:, number] = place.start + views * (kind != "centre")
        pointers = len(scan.unknown) * np.arange(grid.slab_size + 1)
        return sp.csr_array((entries.reshape(-1), columns.reshape(-1), pointers), shape=(grid.slab_size, len(y)))

    def degeneracy(self, y: np.ndarray) -> str | None:
        if "centre" in self._scan.places and not 0 < self._scan.geometry(y).centre < self._scan.bins - 1:
            return "the centre ran to the end of the detector"
        return None

    def doubts(self, y: np.ndarray) -> Iterator[Notice]:
        """An object that reaches beyond the detector or the image is fitted by a wrong geometry."""
        (image, grid, _), sizes = self._layout, np.abs(self._profile)
        angles, offsets = (grid.own(each)[:, None] for each in self._beams(y))
        shadows = (image.shape[0] * np.abs(np.sin(angles)) + image.width * np.abs(np.cos(angles))) / 2
        misses = np.abs(np.arange(grid.width) - offsets) > shadows + 1
        outside, total = self.group.sum([self._sinogram[misses].sum(), np.abs(self._sinogram).sum()])
        if max(sizes[0], sizes[-1]) > _AT_THE_ENDS * sizes.max():
            message = "the data do not fall to zero at the ends of the detector, so x and y may be biased"
            remedy = "Give line integrals, −log of the transmission, of an object that every view sees whole."
            yield Notice("object-cut-off", message, remedy)
        elif abs(outside) > _OUTSIDE * total:
            message = f"{abs(outside) / total:.0%} of the data are on rays past the image, so x and y may be biased"
            yield Notice("object-cut-off", message, "Give a larger size, or check the centre.")
