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

# A centre from opposite views is seldom off by more than this many pixels, and this share of the detector.
_ROUGH_PIXELS, _ROUGH_SHARE = 2, 0.05


class ScanFamily(Model):
    """`rough_centre` is that which opposite views show, if it is unknown and they do."""

    guarantees = Guarantees(no_symmetries=True, tells_collapse=True, right_derivatives=True)
    has_derivatives, cannot_collapse = False, True

    def __init__(self, scan: Scan, layout: Grids, rough_centre: float | None) -> None:
        super().__init__(layout.image.group, scan.parameters)
        self._scan, self._layout, self._store, self._rough_centre = scan, layout, Store(), rough_centre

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
        entries = np.empty((grid.count, len(scan.unknown)))
        columns, views = np.empty(entries.shape, np.intc), np.arange(grid.start, grid.stop).repeat(grid.width)
        for number, (kind, place) in enumerate(scan.places.items()):
            is_known = kind == "centre" and "shifts" in scan.places
            entries[:, number] = entries[:, number - 1] if is_known else self._slope(beams, kind, range(scan.views)) @ x
            columns[:, number] = place.start + views * (kind != "centre")
        pointers = len(scan.unknown) * np.arange(grid.count + 1)
        return sp.csr_array((entries.reshape(-1), columns.reshape(-1), pointers), shape=(grid.count, len(y)))

    def degeneracy(self, y: np.ndarray) -> str | None:
        if "centre" in self._scan.places and not 0 < self._scan.geometry(y).centre < self._scan.bins - 1:
            return "the centre ran to the end of the detector"
        return None

    def doubts(self, y: np.ndarray) -> Iterator[Notice]:
        """From a far start, a cut-off object is fitted about a wrong centre. Unknown shifts blur the rough one."""
        scan, rough = self._scan, self._rough_centre
        if rough is None or "shifts" in scan.unknown:
            return
        if abs(scan.geometry(y).centre - rough) > max(_ROUGH_PIXELS * scan.binning, _ROUGH_SHARE * scan.bins):
            message = f"the views that face each other put the centre near {rough:g}"
            yield Notice("local-minimum", message, "Start there, as the solve does without y0 and `centre`.")
