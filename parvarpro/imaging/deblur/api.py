"""`deblur`, from Python."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.errors import InputError
from parvarpro.imaging.deblur.known_errors import checked_weights
from parvarpro.imaging.deblur.pipeline import Deblurring
from parvarpro.imaging.deblur.pixels.masks import checked_mask
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.deblur.source import DataFile
from parvarpro.imaging.geometry import channel_count, data_grid
from parvarpro.inference.result import Result
from parvarpro.inner.backends import resolve_backend
from parvarpro.linalg.layout import flattened
from parvarpro.linalg.matrices import real_array
from parvarpro.parallel.group import Group
from parvarpro.parallel.launch import one_thread
from parvarpro.solving import emit_warnings


def deblur(
    data: ArrayLike | os.PathLike,
    psf: Any = "gaussian",
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    comm: Any = None,
    **options: Any,
) -> Result:
    """Finds the blur of a signal, an image or a volume from the data alone, and removes it.

    Parameters
    ----------
    data : array_like, str or path
        A signal, a grey image, a colour image with its channels last, or a volume with its planes first. NaN and inf
        are left out, and so is what a masked array masks. A file is read as by `read_data`, and what it declares
        counts: its errors, the steps of its axis, its display curve and its level of saturation.
    mask : array_like of bool, optional
        True for further data to leave out. It has their shape, or that of one channel or of one plane.
    weights : array_like, optional
        In the data's shape and in proportion to 1/σ, with 0 for data to leave out. They replace a file's errors.
    comm : mpi4py communicator, optional
        Its ranks share the work, and must all make this call.
    {keys}

    Returns
    -------
    Result
        Its `x` is the restoration, in the data's units, `y` the PSF's parameters, and `lam` and `noise_estimate` what
        was found for them. Where the blur cannot be identified, the status is "degenerate", and `x` is the data.
        `bad_pixels` is true for the data that were left out.

    Warns
    -----
    ConvergenceWarning
        If the blur or the restoration is doubtful.
    SettingWarning
        With the count of the pixels that were left out, and for each setting that had no effect.

    Notes
    -----
    Under `boundary="auto"`, an image gets "reflect", or "unknown" if the blur is slanted or the noise is too weak to
    hide the border. A signal gets the likeliest of all four. Clusters of bad pixels are searched for only under PSFs
    that draw no star into a streak. A volume is not checked for a soft scene.
    """
    settings = DeblurSettings.checked({"psf": psf, **options}, "deblur")
    group, file = Group(comm), DataFile(data) if isinstance(data, str | os.PathLike) else None
    if file is None:
        array, inverse, stored = _with_gaps(data), None, getattr(data, "dtype", None)
        white = float(np.iinfo(stored).max) if stored in (np.uint8, np.uint16) else None
    else:
        array, inverse = file.stored.rows(0, file.stored.shape[0])
        settings, white = file.with_declared(settings), file.metadata.white
    if mask is not None:
        array[np.broadcast_to(checked_mask(real_array(mask, "mask"), array.shape), array.shape)] = np.nan
    if weights is not None:
        inverse = checked_weights(real_array(weights, "weights"), array.shape)
        array[inverse == 0] = np.nan
    if file is not None:
        array, inverse = file.on_grid(array, np.nan), None if inverse is None else file.on_grid(inverse, 0)
    resolve_backend(settings.backend, group.size)
    grid, channels = data_grid(group, array.shape), channel_count(array.shape)
    own, inverse = (
        flattened(grid.own(array), channels),
        None if inverse is None else flattened(grid.own(inverse), channels),
    )
    try:
        with one_thread():
            result = Deblurring(own, array.shape, settings, group, white=white, weights=inverse).run()
    finally:
        group.release()
    if file is not None:
        file.finish(result, group)
    for name in ("x", "fitted", "residuals", "bad_pixels"):
        if (rows := getattr(result, name)) is not None:
            setattr(result, name, np.concatenate(group.allgather(rows)))
    emit_warnings(result, group)
    return result


def _with_gaps(data: Any) -> np.ndarray:
    """A new array, with NaN for whatever is masked."""
    array = real_array(np.ma.getdata(data) if np.ma.isMaskedArray(data) else data, "data")
    if not (1 <= array.ndim <= 3 and array.size):
        raise InputError(f"The data have shape {array.shape}. They must be a signal, an image or a volume.")
    if np.ma.isMaskedArray(data):
        array[np.ma.getmaskarray(data)] = np.nan
    return array


DeblurSettings.documents(deblur)
