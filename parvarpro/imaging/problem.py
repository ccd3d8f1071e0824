"""The problem that a blur makes with its data."""

from functools import partial

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.family import BlurFamily
from parvarpro.imaging.geometry import axis_names, channel_count
from parvarpro.imaging.symbols import Symbols
from parvarpro.linalg.base import Operator
from parvarpro.linalg.differences import Gradient
from parvarpro.linalg.layout import Layout
from parvarpro.linalg.regularizers import TotalVariation, built_in_regularizer
from parvarpro.problem.local import Collapse, LocalProblem, scale_of
from parvarpro.problem.model import FittedModel
from parvarpro.problem.priors import Prior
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
    margin = geometry.around if geometry.margin else None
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
    return local


def _regularizer(
    family: BlurFamily, penalty: PenaltySettings, truth: np.ndarray | None, channels: int
) -> Operator | None:
    geometry = family.geometry
    if penalty.regularizer != "oracle-tv":
        return built_in_regularizer(penalty.regularizer, geometry.scene, penalty.power_law)
    if truth is None:
        raise InputError('regularizer = "oracle-tv" is built from the truth. Give `truth`, or use "tv".')
    scene = np.concatenate([geometry.around.continued(channel) for channel in truth.reshape(channels, -1)])
    return TotalVariation.around(
        Gradient(geometry.scene), scene, penalty.tv_smoothing or _ORACLE_TV_SMOOTHING, channels
    )
