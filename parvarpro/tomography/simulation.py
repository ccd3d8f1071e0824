"""Scanning a known object with a geometry that is a little off. The data never come from the A that is inverted."""

import numpy as np

from parvarpro.linalg.grid import Grid
from parvarpro.parallel.group import Group
from parvarpro.tomography import phantom
from parvarpro.tomography.gauge import rigid_shifts
from parvarpro.tomography.geometry import Geometry, Scan
from parvarpro.tomography.projector import Beams, Grids, Streamed

# Parts into which the side of a pixel is cut at the least, to scan an image.
_FINER = 3
#: Streams of random numbers that are apart from each other and from the noise.
TRUE_ERRORS, START_ERRORS = 1, 2


def disturbed(scan: Scan, angle_error: float, shift_error: float, seed: int, stream: int) -> Geometry:
    """The nominal geometry with uniform errors of up to those sizes, less their part that the gauge rules out.

    Every rank draws them all.
    """
    turns, shifts = np.random.default_rng([stream, seed]).uniform(-1, 1, (2, scan.views))
    rigid = rigid_shifts(scan, with_centre=True).T
    shifts -= rigid @ np.linalg.lstsq(rigid, shifts, rcond=None)[0]
    angles, _, centre = scan.nominal
    return Geometry(angles + angle_error * (turns - turns.mean()), shift_error * shifts, centre)


def scanned(scan: Scan, layout: Grids, geometry: Geometry, truth: np.ndarray | None) -> np.ndarray:
    """This rank's views of a whole image with flat pixels, or else of the phantom, before any binning."""
    own = layout.sinogram.own
    angles, offsets = own(scan.unit * geometry.angles), own(geometry.centre + geometry.shifts)
    if truth is None:
        sides = tuple(scan.binning * side for side in layout.image.shape)
        return phantom.line_integrals(sides, Beams(angles, offsets), scan.bins)
    parts = -(-_FINER // scan.binning)
    fine = truth.repeat(parts * scan.binning, axis=0).repeat(parts * scan.binning, axis=1)
    alone = Grids(
        Grid.in_slabs(Group(), fine.shape), Grid.in_slabs(Group(), (len(angles), parts * scan.bins)), 1 / parts
    )
    rays = Streamed(alone, Beams(angles, parts * offsets + (parts - 1) / 2), range(len(angles)), None)
    return (rays @ fine.reshape(-1)).reshape(len(angles), scan.bins, parts).mean(axis=2)
