"""A small problem with a known answer, in which every rank needs entries from far away.

With S a cyclic shift by a third of the length, A(y) = [I; I + yS] and b = A(y*)x*. The misfit is zero at (x*, y*) and
nowhere else, so the answer owes nothing to our own code.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

import parvarpro as pv
from parvarpro.parallel.group import Group

#: A sound solve is off by about the solver's tolerances, and one with a lost or misplaced entry by about 1.
TOLERANCE = 1e-6
_TRUE_Y, _START_Y = 0.4, 0.1
_ROWS_A_RANK = 50
# Far more than it takes, and few enough that a broken solve ends in time.
_MOST_STEPS = 30


def error_of_known_solve(comm: Any, backend: str) -> float:
    """The largest error in y and in this rank's part of x. Collective on `comm`, which may be None."""
    size = _ROWS_A_RANK * Group(comm).size + 1
    rows = np.array(pv.local_rows(size, comm))
    far = (rows + size // 3) % size
    own, shifted = (
        sp.csr_array((np.ones(len(rows)), (np.arange(len(rows)), columns)), shape=(len(rows), size))
        for columns in (rows, far)
    )
    model = pv.DistributedModel(lambda y: sp.vstack([own, own + y[0] * shifted]))
    b = np.concatenate([np.sin(rows), np.sin(rows) + _TRUE_Y * np.sin(far)])
    settings = {"schedule": "tight", "max_iterations": _MOST_STEPS}
    result = pv.solve(pv.Problem(model, b), _START_Y, comm=comm, backend=backend, **settings)
    return float(np.abs(np.append(result.x - np.sin(rows), result.y[0] - _TRUE_Y)).max())
