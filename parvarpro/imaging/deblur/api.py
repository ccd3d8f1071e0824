"""`deblur`, from Python."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.imaging.deblur.pipeline import Deblurring
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.geometry import channel_count, data_grid
from parvarpro.imaging.model import BlurModel
from parvarpro.inner.backends import resolve_backend
from parvarpro.operators.matrices import real_array
from parvarpro.outer.api import emit_warnings
from parvarpro.outer.result import Result
from parvarpro.parallel.group import Group
from parvarpro.parallel.launch import one_thread
from parvarpro.problem.local import flattened
from parvarpro.problem.problem import Problem, finite


def deblur(data: ArrayLike, psf: Any = "gaussian", *, comm: Any = None, **options: Any) -> Result:
    """Finds the blur of a signal or an image from the data alone, and removes it.

    Parameters
    ----------
    data : array_like
        A signal, a grey image, or a colour image with its channels last.
    comm : mpi4py communicator, optional
        Its ranks share the work, and must all make this call.
    {keys}

    Returns
    -------
    Result
        Its `x` is the restoration, in the data's units, `y` the PSF's parameters, and `lam` and `noise_estimate` what
        was found for them. Where the blur cannot be identified, the status is "degenerate", and `x` is the data.

    Warns
    -----
    ConvergenceWarning
        If the blur or the restoration is doubtful.
    """
    settings = DeblurSettings.checked({"psf": psf, **options}, "deblur")
    array = finite(real_array(data, "data"), "data", " Fill it in, from its neighbours say.")
    array, group = Problem(BlurModel(), array).b, Group(comm)
    resolve_backend(settings.backend, group.size)
    own = flattened(data_grid(group, array.shape).own(array), channel_count(array.shape))
    try:
        with one_thread():
            result = Deblurring(own, array.shape, settings, group).run()
    finally:
        group.release()
    result.x = np.concatenate(group.allgather(result.x))
    emit_warnings(result, group)
    return result


DeblurSettings.documents(deblur)
