"""`BlurModel`, and the problem that a blur makes with its data."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.better_start import better_start
from parvarpro.imaging.family import BlurFamily, blur_family, check_kernel, with_psf_loaded
from parvarpro.imaging.geometry import axis_names, channel_count
from parvarpro.imaging.psf.families import PSFS
from parvarpro.imaging.settings import BlurSettings, is_function
from parvarpro.imaging.symbols import Symbols
from parvarpro.linalg.base import Operator
from parvarpro.linalg.differences import Gradient
from parvarpro.linalg.layout import Layout, Margin, flattened
from parvarpro.linalg.regularizers import TotalVariation, built_in_regularizer
from parvarpro.notices import unused
from parvarpro.parallel.group import Group
from parvarpro.problem.local import Collapse, LocalProblem, scale_of
from parvarpro.problem.model import FittedModel
from parvarpro.problem.priors import Prior
from parvarpro.problem.problem import Box, ForwardModel, Problem
from parvarpro.problem.settings import PenaltySettings

# τ of the paper's regularizer.
_ORACLE_TV_SMOOTHING = 1e-6
# With an L that knows nothing of the true scene, a sharp blur of a blurred scene fits best.
_COLLAPSE = Collapse(
    bias="y may be far from the true blur",
    remedy='Without the true signal, criterion = "residual" favours no blur. '
    'Use criterion = "marginal" or "gcv", or a prior on y.',
    unbiased_remedy="The data show no such blur: they may be sharp already, or mostly noise.",
)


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

    def _bind(self, problem: Problem, group: Group, y0: np.ndarray, box: Box) -> LocalProblem:
        shape = problem.b.shape
        if problem.truth is not None and problem.truth.shape != shape:
            raise InputError(f"truth has shape {problem.truth.shape}, but b has {shape}. They must be equal.")
        if self._channels and len(shape) < 3:
            raise InputError(
                f"b has shape {shape}, but channels=True needs an image with its channels on a third axis."
            )
        family = blur_family(group, shape, self._settings, box, self._channels)
        channels = channel_count(shape, family.geometry.data.ndim)
        check_kernel(family, y0)
        scene, penalty = family.geometry.scene, problem._penalty()

        def own(array: np.ndarray | None) -> np.ndarray | None:
            if array is None:
                return None
            return flattened(family.geometry.data.own(np.broadcast_to(array.T, shape[::-1]).T), channels)

        data, L = np.asarray(own(problem.b)), problem._given_regularizer(group, scene.slab_size, scene.size)
        local = blur_problem(family, shape, penalty, data, own(problem.truth), problem.prior, own(problem.weights), L)
        local.notices += self._settings.unused_in_blur()
        if (
            self._settings.operator == "sparse"
            and local.lam
            and not (local.regularizer and local.regularizer.assembled)
        ):
            local.notices.append(unused("operator", "beside an L that has no sparse form"))
        return local


BlurSettings.documents(BlurModel)


def blur_problem(
    family: BlurFamily,
    shape: tuple[int, ...],
    penalty: PenaltySettings,
    data: np.ndarray,
    truth: np.ndarray | None = None,
    prior: Prior | None = None,
    weights: np.ndarray | None = None,
    own_regularizer: Operator | None = None,
) -> LocalProblem:
    """`shape` is that of the whole data; `data`, `truth` and `weights` are this rank's part, flattened."""
    geometry, group, channels = family.geometry, family.group, channel_count(shape, family.geometry.data.ndim)
    regularizer = own_regularizer or _regularizer(family, penalty, truth, channels)
    margin = Margin(geometry.scene.slab_size, geometry.visible, geometry.continued) if geometry.margin else None
    local = LocalProblem(
        model=family if channels == 1 else FittedModel(family, channels, None),
        data=data,
        regularizer=regularizer,
        lam=0.0 if regularizer is None else penalty.lam or 0.0,
        layout=Layout.of_grid(geometry.data, axis_names(shape, geometry.data.ndim), margin),
        observations=geometry.data.size * channels,
        truth=truth,
        prior=prior,
        noise_level=penalty.noise_level,
        is_reweighted=penalty.regularizer == "tv",
        tv_smoothing=penalty.tv_smoothing,
        data_like_x=data if weights is None else None,
        x_scale=lambda: scale_of(group, data if weights is None else data[weights > 0]),
        collapse=_COLLAPSE if own_regularizer is None and penalty.regularizer != "oracle-tv" else None,
    )
    if weights is not None:
        by_channel = weights.reshape(channels, -1)
        is_shared = not group.any(bool(np.any(by_channel != by_channel[0])))
        local.model = FittedModel(family, channels, by_channel[0] if is_shared else by_channel)
        local.data, local.observations = weights * data, int(group.sum(np.count_nonzero(weights)))
    # Uneven weights are no convolution, so no transform comes near to diagonalizing them.
    if own_regularizer is None and (even_weight := geometry.even_weight(weights)):
        local.diagonalization = partial(Symbols, family, local.data, channels, even_weight)
        if not family.psf.is_smooth and family.psf.of_width(1.0) is not None and family.psf.names:
            local.better_start = partial(better_start, family, local.data, channels)
    return local


def _regularizer(
    family: BlurFamily, penalty: PenaltySettings, truth: np.ndarray | None, channels: int
) -> Operator | None:
    geometry = family.geometry
    if penalty.regularizer != "oracle-tv":
        return built_in_regularizer(penalty.regularizer, geometry.scene, penalty.power_law)
    if truth is None:
        raise InputError('regularizer = "oracle-tv" is built from the truth. Give `truth`, or use "tv".')
    scene = np.concatenate([geometry.continued(channel) for channel in truth.reshape(channels, -1)])
    return TotalVariation.around(
        Gradient(geometry.scene), scene, penalty.tv_smoothing or _ORACLE_TV_SMOOTHING, channels
    )
