"""A problem as one rank of a group holds it."""

import math
from dataclasses import dataclass

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.blur import BlurFamily, Geometry
from parvarpro.imaging.psf.families import make_psf
from parvarpro.operators.base import Model, Operator
from parvarpro.operators.composite import FittedModel
from parvarpro.operators.grid import Grid
from parvarpro.operators.regularizers import Gradient, TotalVariation, smooth_regularizer
from parvarpro.outer.settings import BlurSettings, PenaltySettings
from parvarpro.parallel.group import Group
from parvarpro.problem.priors import Prior

ORACLE_TV_SMOOTHING = 1e-6
# For "tv", relative to the spread of the data, so that the result does not depend on their units.
_TV_SMOOTHING_SHARE = 3e-3


@dataclass
class LocalProblem:
    """Vectors are flat, one channel after the other. `data` is already weighted."""

    model: Model
    data: np.ndarray
    #: L for one channel. With `tv_smoothing`, this is D, and the solve supplies the weights.
    regularizer: Operator | None
    lam: float | str
    #: The names and lengths of the axes of x as users see it. The first is shared among the ranks.
    x_axes: dict[str, int]
    #: The number of data that count: those with a weight.
    observations: int
    channels: int = 1
    truth: np.ndarray | None = None
    prior: Prior | None = None
    noise_level: float | None = None
    tv_smoothing: float | None = None
    blur: BlurFamily | None = None
    is_weighted: bool = False
    #: Whether L is a built-in one that knows nothing of the true x.
    lacks_truth: bool = False
    #: Where a rule for λ starts, if that is known better than by a scan.
    first_lam: float | None = None

    @property
    def group(self) -> Group:
        return self.model.group

    def shaped(self, flat: np.ndarray) -> np.ndarray:
        """This rank's rows of a vector like the truth, with the channels last."""
        return flat.reshape(self.channels, -1).T.reshape(-1, *list(self.x_axes.values())[1:])

    def visible(self, x: np.ndarray) -> np.ndarray:
        return x if self.blur is None or not self.blur.geometry.margin else self.blur.geometry.visible(x)

    def relative_noise(self, variance: float) -> float:
        """‖noise‖ / ‖clean data‖ for noise of that variance."""
        noise = self.observations * variance
        clean = self.group.norm(self.data) ** 2 - noise
        return math.sqrt(noise / clean) if clean > 0 else math.inf if noise else 0.0

    def relative_error(self, x: np.ndarray) -> float:
        if self.truth is None or not (size := self.group.norm(self.truth)):
            return np.nan
        return self.group.norm(self.visible(x) - self.truth) / size


def flattened(rows: np.ndarray, channels: int) -> np.ndarray:
    """The inverse of `LocalProblem.shaped`."""
    return rows.reshape(-1, channels).T.reshape(-1)


def blur_family(group: Group, shape: tuple[int, ...], settings: BlurSettings) -> BlurFamily:
    grid = Grid.split(group, shape[:2], settings.boundary == "periodic")
    psf = make_psf(settings.psf, grid.shape, settings.normalization, settings.psf_radius)
    return BlurFamily(Geometry(grid, settings.boundary, settings.margin), psf, settings.operator)


def blur_problem(
    family: BlurFamily,
    shape: tuple[int, ...],
    penalty: PenaltySettings,
    data: np.ndarray,
    truth: np.ndarray | None,
    prior: Prior | None,
) -> LocalProblem:
    """`shape` is that of the whole data; `data` and `truth` are this rank's part, flattened."""
    geometry, group, channels = family.geometry, family.group, shape[2] if len(shape) == 3 else 1
    regularizer = smooth_regularizer(penalty.regularizer, geometry.scene, penalty.spectrum)
    smoothing = None
    if penalty.regularizer == "oracle-tv":
        if truth is None:
            raise InputError('regularizer = "oracle-tv" is built from the truth. Give `truth`, or use "tv".')
        scene = np.concatenate([geometry.continued(channel) for channel in truth.reshape(channels, -1)])
        tau = penalty.tv_smoothing or ORACLE_TV_SMOOTHING
        regularizer = TotalVariation.around(Gradient(geometry.scene), scene, tau, channels)
    elif penalty.regularizer == "tv":
        count = geometry.data.size * channels
        spread = group.norm(data - group.sum(data.sum()) / count) / np.sqrt(count)
        smoothing = penalty.tv_smoothing or _TV_SMOOTHING_SHARE * spread or 1.0
    return LocalProblem(
        model=family if channels == 1 else FittedModel(family, channels, None),
        data=data,
        regularizer=regularizer,
        lam=0.0 if regularizer is None else penalty.lam or 0.0,
        x_axes=dict(zip(("index",) if len(shape) == 1 else ("row", "column", "channel"), shape, strict=False)),
        observations=geometry.data.size * channels,
        channels=channels,
        truth=truth,
        prior=prior,
        noise_level=penalty.noise_level,
        tv_smoothing=smoothing,
        blur=family,
        lacks_truth=penalty.regularizer != "oracle-tv",
    )
