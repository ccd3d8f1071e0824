"""The changes of geometry that the data cannot show, and the conditions that rule them out.

    Change of y                         is made up for by           Condition
    the same turn of every view         turning the object          Σ correction_j = 0
    shifts a cos θ_j + b sin θ_j        moving the object           Σ shift_j cos θ_j = Σ shift_j sin θ_j = 0
    the same shift of every view        moving the centre back      Σ shift_j = 0, if the centre is unknown too

See van Leeuwen, Maretzke and Batenburg (2018), "Automatic alignment for three-dimensional tomographic reconstruction".
"""

import numpy as np
import scipy.linalg

from parvarpro.tomography.geometry import Scan
from parvarpro.tomography.projector import Grids

# The conditions weigh this many times as much as the data do on a typical parameter. So they hold closely, while
# they hardly slow the solve for the step.
_STIFFNESS = 10.0


def rigid_shifts(scan: Scan, with_centre: bool) -> np.ndarray:
    """A row for each pattern of shifts that a move of the object, or of the centre, explains."""
    angles = scan.unit * scan.nominal.angles
    return np.array([np.cos(angles), np.sin(angles), *([np.ones(scan.views)] * with_centre)])


def gauge_matrix(scan: Scan, layout: Grids, data: np.ndarray, weights: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
    """G, whose rows are orthogonal. A change that moves a parameter which `is_fixed` by its bounds needs no row."""
    count, places, rows = len(scan.parameters), scan.places, []
    for kind, size in zip(("shifts", "angles"), _column_norms(scan, layout, data, weights), strict=True):
        if kind not in places:
            continue
        has_centre = kind == "shifts" and "centre" in places and not is_fixed[places["centre"]].any()
        patterns = rigid_shifts(scan, has_centre) if kind == "shifts" else np.ones((1, scan.views))
        if (held := is_fixed[places[kind]]).any():
            patterns = scipy.linalg.null_space(patterns[:, held].T).T @ patterns
        for pattern in scipy.linalg.orth(patterns.T).T if len(patterns) else ():
            rows.append(np.zeros(count))
            rows[-1][places[kind]] = _STIFFNESS * size * pattern
    return layout.image.group.broadcast(np.reshape(rows, (len(rows), count)))


def _column_norms(scan: Scan, layout: Grids, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Those of U for a shift and for an angle, roughly: the data's slope, and that times its distance from the axis."""
    grid = layout.sinogram
    data, weights = data.reshape(grid.table_shape), weights.reshape(grid.table_shape)
    squares = ((np.diff(data) * np.minimum(weights[:, 1:], weights[:, :-1])) ** 2).sum(axis=0)
    distances = np.arange(grid.width - 1) + 0.5 - scan.beams(scan.nominal).offsets.mean()
    sums = grid.group.sum(np.array([squares.sum() / scan.binning**2, squares @ distances**2 * scan.unit**2]))
    return np.sqrt(sums / scan.views)
