"""`BlurModel`."""

from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.better_start import better_start
from parvarpro.imaging.family import blur_family, check_kernel, with_psf_loaded
from parvarpro.imaging.geometry import channel_count
from parvarpro.imaging.problem import blur_problem
from parvarpro.imaging.psf.families import PSFS
from parvarpro.imaging.settings import BlurSettings, is_function
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.layout import flattened
from parvarpro.notices import unused
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.problem import Box, ForwardModel, Problem


class BlurModel(ForwardModel):
    """Convolution of a signal, an image or a volume with a point-spread function, whose parameters are y.

    Parameters
    ----------
    channels : bool, optional
        Whether the last of three axes holds channels, which share a blur, or belongs to a volume. By default it holds
        channels if it is at most 4 long; or at most half as long as both others, unless the PSF is one for volumes.
    {keys}

    Notes
    -----
    A function gets `offsets`, whose entry `offsets[axis]` holds each pixel's distance from the centre along that axis,
    and returns the kernel there, on any scale. A measured kernel has its centre at [rows // 2, columns // 2], and
    leaves no y: solve from `y0=[]`.

    Examples
    --------
    >>> seeing = BlurModel("moffat", boundary="unknown")
    >>> own = BlurModel(lambda offsets, y: np.exp(-np.abs(offsets).sum(axis=0) / y[0]))
    """

    _data_axes = 3

    def __init__(self, psf: Any = "gaussian", *, channels: bool | None = None, **settings: Any) -> None:
        if not isinstance(channels, bool | np.bool_ | None):
            raise InputError(f"BlurModel: channels = {channels!r} is not valid. It must be True or False.")
        self._channels = channels
        self._settings = BlurSettings.checked({"psf": psf, **settings}, "BlurModel")
        self._has_parameters = is_function(psf) or self._settings.psf in PSFS
        # Now, since a name is relative to the folder in which the model is made.
        self._settings = with_psf_loaded(self._settings, Path.cwd())

    def _stated_names(self, problem: Problem) -> list[str] | None:
        if is_function(self._settings.psf):
            return None if self._settings.psf_names is None else list(self._settings.psf_names)
        return blur_family(Group(), problem.b.shape, self._settings, channels=self._channels).parameter_names

    def _in_rows(self, local: LocalProblem, flat: np.ndarray) -> np.ndarray:
        return local.layout.in_order(flat)

    def _bind(self, problem: Problem, group: Group, y0: np.ndarray, box: Box) -> LocalProblem:
        shape = problem.b.shape
        if problem.truth is not None and problem.truth.shape != shape:
            raise InputError(f"truth has shape {problem.truth.shape}, but b has {shape}. They must be equal.")
        if self._channels and len(shape) < 3:
            raise InputError(
                f"b has shape {shape}, but channels=True needs an image with its channels on a third axis."
            )
        # A user's L numbers its columns by rows.
        cut = Grid.in_blocks if isinstance(problem.L, str | None) else Grid.in_slabs
        family = blur_family(group, shape, self._settings, box, self._channels, cut)
        channels = channel_count(shape, family.geometry.data.ndim)
        check_kernel(family, y0)
        scene, penalty = family.geometry.scene, problem._penalty()

        def own(array: np.ndarray | None) -> np.ndarray | None:
            if array is None:
                return None
            return flattened(family.geometry.data.own(np.broadcast_to(array.T, shape[::-1]).T), channels)

        data, L = np.asarray(own(problem.b)), problem._given_regularizer(group, scene.count, scene.size)
        local = blur_problem(family, shape, penalty, data, own(problem.truth), problem.prior, own(problem.weights), L)
        local.better_start = better_start(family, shape, local)
        local.notices += self._settings.unused_in_blur()
        if (
            self._settings.operator == "sparse"
            and local.lam
            and not (local.regularizer and local.regularizer.assembled)
        ):
            local.notices.append(unused("operator", "beside an L that has no sparse form"))
        return local


BlurSettings.documents(BlurModel)
