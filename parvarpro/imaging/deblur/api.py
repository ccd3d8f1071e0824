"""`deblur`, from Python."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.imaging.deblur.pipeline import Deblurring, DeblurSettings
from parvarpro.inner.backends import resolve_backend
from parvarpro.operators.grid import Grid
from parvarpro.operators.matrices import real_array
from parvarpro.outer.api import warn_if_doubtful
from parvarpro.outer.result import Result
from parvarpro.parallel.group import Group
from parvarpro.parallel.launch import one_thread
from parvarpro.problem.local import flattened
from parvarpro.problem.problem import BlurModel, Problem, finite


def deblur(data: ArrayLike, psf: str = "gaussian", *, comm: Any = None, **options: Any) -> Result:
    """Finds the blur of a signal, a grey image or a colour image (channels last) from the data alone, and removes it.

    The result's `x` is the restoration, in the data's units, `y` the PSF's parameters, and `lam` and `noise_estimate`
    what was found for them. Further keywords are `y0`, `criterion`, `regularizer`, `lam`, `noise_level`, `boundary`,
    `psf_radius` and `backend`, as for `parvarpro deblur`. Where the blur cannot be identified, there is a
    `ConvergenceWarning`, the status is "degenerate", and `x` is the data.
    """
    settings = DeblurSettings.checked({"psf": psf, **options}, "deblur")
    array = finite(real_array(data, "data"), "data", " Fill it in, from its neighbours say.")
    array, group = Problem(BlurModel(), array).b, Group(comm)
    resolve_backend(settings.backend, group.size)
    grid, channels = Grid.split(group, array.shape[:2]), array.shape[2] if array.ndim == 3 else 1
    try:
        with one_thread():
            result = Deblurring(flattened(array[grid.start : grid.stop], channels), array.shape, settings, group).run()
    finally:
        group.release()
    result.x = np.concatenate(group.allgather(result.x))
    warn_if_doubtful(result, group)
    return result
