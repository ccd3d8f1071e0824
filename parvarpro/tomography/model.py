"""`TomographyModel`, and the problem that a scan makes with its data."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.errors import InputError
from parvarpro.linalg.base import Operator
from parvarpro.linalg.differences import Gradient, Regularizer
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.layout import Layout
from parvarpro.linalg.margin import Margin
from parvarpro.linalg.matrices import real_array
from parvarpro.linalg.regularizers import TotalVariation, built_in_regularizer
from parvarpro.notices import Notice
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem, Scale
from parvarpro.problem.model import FittedModel
from parvarpro.problem.parameters import format_names
from parvarpro.problem.priors import Prior
from parvarpro.problem.problem import Box, ForwardModel, Problem
from parvarpro.problem.settings import FitSettings, PenaltySettings
from parvarpro.tomography.family import ScanFamily
from parvarpro.tomography.gauge import gauge_matrix
from parvarpro.tomography.geometry import Geometry, Scan, nominal_angles
from parvarpro.tomography.margin import needed_margin
from parvarpro.tomography.memory import refuse_if_too_large
from parvarpro.tomography.projector import Grids
from parvarpro.tomography.settings import ModelSettings
from parvarpro.tomography.start import mass_centre, mirror_centre

# τ of the paper's regularizer.
_ORACLE_TV_SMOOTHING = 1e-6
# A rule for λ starts where the penalty overtakes the data at this frequency, in radians a pixel: on the smooth side. A
# scan at the start would take the geometry's misfit for signal, and choose a λ at which x makes up for any geometry.
_FIRST_CROSSOVER = math.pi / 2
# The grid of pixels alone moves the centre by about this share of a pixel, so further digits would mean nothing.
_NEGLIGIBLE_PIXELS = 0.01
_NO_MARGIN = Notice(
    "object-cut-off",
    "the object reaches the image's edge, so x and y may be biased",
    "Use a built-in regularizer with lam above 0, under which the solve adds pixels, or give a larger size.",
)
_NO_OPPOSITES = Notice(
    "object-cut-off",
    "the object reaches the image's edge and no two views show the same rays, so the centre may be bins off",
    "Scan half a turn at the least, or give the centre and take it out of `unknown`.",
)


class TomographyModel(ForwardModel):
    """Parallel beams through one slice, with unknown angles, shifts or centre of rotation.

    The data b are line integrals, with a row for each view and a column for each bin. x is the image, in attenuation
    for the length of one bin. y holds those of the following that are `unknown`, in this order: a correction to each
    angle, a shift of each view in bins, and the centre. Solve from `y0=None` to start at the nominal geometry,
    with a centre from the data unless `centre` is given.

    Parameters
    ----------
    {keys}

    Notes
    -----
    The axis of rotation passes through the middle of the image. A pixel u to the right of it and v above it falls on
    the bin u cos θ + v sin θ + centre + shift, as in scikit-image's `radon`. The object may be wider than the image and
    the detector: the solve then has further pixels around the image, which the result leaves out.

    The data cannot show a common rotation or a move of the object. So the corrections sum to zero, and the shifts are
    orthogonal to cos θ and sin θ, and sum to zero if the centre is unknown too.

    Examples
    --------
    >>> scan = read_sinogram("tooth.h5", slice=0)
    >>> model = TomographyModel(scan.angles, "centre", binning=4)
    >>> result = solve(Problem(model, scan.data, "gradient", 20.0, weights=scan.weights), None)
    """

    def __init__(self, angles: ArrayLike, unknown: str | list[str] = "centre", **settings: Any) -> None:
        self._settings = ModelSettings.checked({"angles": angles, "unknown": unknown, **settings}, "TomographyModel")
        nominal_angles(self._settings)

    def geometry(self, y: ArrayLike, bins: int) -> Geometry:
        """The geometry that a y stands for.

        Parameters
        ----------
        y : array_like
            Such as a result's.
        bins : int
            The number of columns of the data.

        Returns
        -------
        Geometry
            With the corrected `angles`, the `shifts` and the `centre`.
        """
        scan, values = Scan.of(self._settings, (len(nominal_angles(self._settings)), bins)), real_array(y, "y").ravel()
        _check_length(scan, values, "y")
        return scan.geometry(values)

    def _start(self, problem: Problem) -> np.ndarray:
        scan = Scan.of(self._settings, problem.b.shape)
        centre = surveyed(scan, problem.b, _weights(problem)).start if self._settings.centre is None else None
        return scan.y_of(scan.about(centre))

    def _stated_names(self, problem: Problem) -> list[str] | None:
        return [each.name for each in Scan.of(self._settings, problem.b.shape).parameters]

    def _like_b(self, values: np.ndarray, shape: tuple[int, ...], channels: int) -> np.ndarray:
        """Each bin has the fit of its run of bins, and those that binning leaves at the end have none."""
        binning = self._settings.binning
        rows = values.reshape(-1, shape[1] // binning).repeat(binning, axis=1)
        return np.pad(rows, ((0, 0), (0, shape[1] % binning)), constant_values=np.nan)

    def _bind(self, problem: Problem, group: Group, y0: np.ndarray, box: Box) -> LocalProblem:
        scan, truth, weights = Scan.of(self._settings, problem.b.shape), problem.truth, _weights(problem)
        _check_length(scan, y0, "y0")
        check_binning(scan, problem._fit_settings(), weights is not None)
        # A user's L numbers its columns by rows.
        has_own_l = not isinstance(problem.L, str | None)
        layout = scan_layout(group, scan, self._settings.size, None if truth is None else truth.shape, has_own_l)
        image, rows = layout.image, layout.sinogram.own
        return scan_problem(
            scan,
            layout,
            surveyed(scan, problem.b, weights, layout),
            problem._penalty(),
            box,
            rows(problem.b),
            None if weights is None else rows(weights),
            None if truth is None else image.own(truth).reshape(-1),
            problem.prior,
            problem._given_regularizer(group, image.count, image.size),
        )


ModelSettings.documents(TomographyModel)


def _weights(problem: Problem) -> np.ndarray | None:
    """One for each reading."""
    return None if problem.weights is None else np.broadcast_to(problem.weights.T, problem.b.shape[::-1]).T


def _check_length(scan: Scan, y: np.ndarray, name: str) -> None:
    if len(y) != len(scan.parameters):
        names = format_names(each.name for each in scan.parameters) or "none"
        raise InputError(f"{name} has {len(y)} values, but the parameters are {names}. Give one for each.")


def check_binning(scan: Scan, fit: FitSettings, has_weights: bool) -> None:
    """A mean of bins has less noise than one bin, and only weights carry that."""
    if scan.binning > 1 and fit.likelihood == "poisson" and (fit.absolute_weights or has_weights):
        raise InputError(
            'binning takes means, which are no counts, so with likelihood = "poisson" it allows neither weights nor '
            "absolute_weights. Add up the bins yourself, or set binning = 1."
        )
    if scan.binning > 1 and fit.absolute_weights and not has_weights:
        raise InputError("With binning, absolute_weights needs weights. Give 1/σ for each bin, even if it is 1.")


def scan_layout(
    group: Group, scan: Scan, size: tuple[int, ...] | None, truth: tuple[int, ...] | None, in_slabs: bool = False
) -> Grids:
    """`size` is the image's as the user gave it, and `truth` the shape of the true one."""
    bins = scan.bins // scan.binning
    shape = (size or truth or (bins,)) * (1 if len(size or truth or ()) == 2 else 2)
    if truth is not None and (truth != shape or min(truth) < 2):
        wanted = f"have the shape {shape} of `size`" if size else "be an image without channels"
        raise InputError(f"truth has shape {truth}. It must {wanted}.")
    return Grids(
        (Grid.in_slabs if in_slabs else Grid.in_blocks)(group, shape),
        Grid.in_slabs(group, (scan.views, bins)),
        scan.binning,
    )


class Survey(NamedTuple):
    """What the whole sinogram shows before any solve, whatever y0 is."""

    #: An unknown centre, roughly, if it shows.
    centre: float | None = None
    #: Whether views that face each other gave it, which they do for a cut-off object too.
    is_mirrored: bool = False
    #: The further pixels that the object needs on each side of the image.
    margin: int = 0
    #: Whether the solve may add them.
    may_extend: bool = True
    #: The start of an unknown centre, which is finer than `centre` if the object is whole.
    start: float | None = None


def surveyed(scan: Scan, sinogram: np.ndarray, weights: np.ndarray | None, layout: Grids | None = None) -> Survey:
    """Without any collective call, and without a margin unless `layout` is given."""
    survey, angles = Survey(), scan.unit * scan.nominal.angles
    if "centre" in scan.unknown:
        centre = mirror_centre(angles, sinogram, weights)
        by_mass = mass_centre(angles, sinogram, weights, centre)
        start = centre if by_mass is None else by_mass
        survey = Survey(start if centre is None else centre, centre is not None, start=start)
    if layout is None:
        return survey
    data, weights = _binned(scan.binning, sinogram, weights)
    beams, is_read = (
        scan.beams(scan.about(survey.centre)),
        np.ones(data.shape, bool) if weights is None else weights > 0,
    )
    return survey._replace(margin=needed_margin(layout.image.shape, beams, data, is_read))


def scan_problem(
    scan: Scan,
    layout: Grids,
    survey: Survey,
    penalty: PenaltySettings,
    box: Box,
    sinogram: np.ndarray,
    weights: np.ndarray | None = None,
    truth: np.ndarray | None = None,
    prior: Prior | None = None,
    own_regularizer: Operator | None = None,
) -> LocalProblem:
    """`sinogram` and `weights` are this rank's views, before binning. `truth` is its block, flattened."""
    visible, group, notices = layout.image, layout.image.group, []
    centre, is_mirrored, margin, may_extend, _ = group.broadcast(survey)
    # Few views see the margin, so it takes a penalty to settle it.
    if margin and (not may_extend or own_regularizer is not None or penalty.regularizer == "none" or not penalty.lam):
        margin, notices = 0, [_NO_MARGIN]
    elif margin and not is_mirrored and "centre" in scan.unknown:
        notices = [_NO_OPPOSITES]
    layout, around = layout.extended(margin), Margin(visible, margin) if margin else None
    image = layout.image
    refuse_if_too_large(layout)
    data, weights = _binned(scan.binning, sinogram, weights)
    data, weights = data.reshape(-1), None if weights is None else weights.reshape(-1)
    trust = np.ones(len(data)) if weights is None else weights
    counted, seen = np.reshape([trust > 0, (trust > 0) * data], (2, *layout.sinogram.table_shape))
    counts, sums = group.sum(np.array([counted.sum(axis=0), seen.sum(axis=0)]))
    if not sums.any():
        raise InputError("The sinogram is zero wherever it has a weight, so it shows no object.")
    regularizer = own_regularizer or _regularizer(image, penalty, truth, around)
    lam, observations = 0.0 if regularizer is None else penalty.lam or 0.0, int(counts.sum())
    if not lam and scan.unknown and observations <= image.size:
        raise InputError(
            f"Without regularization, {image.size:,} pixels fit {observations:,} data at any geometry. Give a "
            'regularizer such as "gradient", and lam above 0 or a rule for it.'
        )
    profile = sums / np.maximum(counts, 1)
    family = ScanFamily(scan, layout, centre if is_mirrored else None)
    gauge = gauge_matrix(scan, layout, data, trust, box[0] == box[1])
    scale, first_lam = _scale(profile / layout.pixel, image), None
    if scan.unknown and isinstance(regularizer, Regularizer):
        power = 2 * layout.pixel**2 * group.dot(trust, trust) / layout.sinogram.width / _FIRST_CROSSOVER
        symbol = np.max(regularizer.symbol(np.array([_FIRST_CROSSOVER]), np.zeros(1)))
        # "tv" divides the squared slopes by the slopes, which are at most about the size of x.
        first_lam = math.sqrt(power / symbol * (scale.size if penalty.regularizer == "tv" else 1.0))
    return LocalProblem(
        model=family if weights is None else FittedModel(family, 1, weights),
        data=trust * data,
        regularizer=regularizer,
        lam=lam,
        layout=Layout.of_grid(visible, dict(zip(("row", "column"), visible.shape, strict=True)), around),
        observations=observations,
        truth=truth,
        prior=prior,
        noise_level=penalty.noise_level,
        is_reweighted=penalty.regularizer == "tv",
        tv_smoothing=penalty.tv_smoothing,
        first_lam=first_lam,
        notices=notices,
        x_scale=lambda: scale,
        gauge=gauge if len(gauge) else None,
        negligible_step=_NEGLIGIBLE_PIXELS * scan.binning if scan.unknown == ("centre",) else 0.0,
    )


def _binned(binning: int, sinogram: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The means of each run of bins, and the reciprocals of their deviations. Bins left at the end go."""
    views, bins = len(sinogram), sinogram.shape[1] // binning

    def runs(values: np.ndarray) -> np.ndarray:
        return values[:, : bins * binning].reshape(views, bins, binning)

    if weights is None:
        return runs(sinogram).mean(axis=2), None
    with np.errstate(divide="ignore"):
        return runs(sinogram).mean(axis=2), binning / np.hypot.reduce(1 / runs(weights), axis=2)


def _scale(profile: np.ndarray, image: Grid) -> Scale:
    """That of a uniform disc with the mass and the peak of the mean view: 2Rμ at its peak, and πR²μ in all."""
    peak, mass = np.abs(profile).max(), np.abs(profile).sum()
    radius = 2 * mass / (math.pi * peak)
    size = peak / (2 * radius) * math.sqrt(min(math.pi * radius**2 / image.size, 1.0))
    return Scale(size, size)


def _regularizer(
    image: Grid, penalty: PenaltySettings, truth: np.ndarray | None, margin: Margin | None
) -> Operator | None:
    if penalty.regularizer != "oracle-tv":
        return built_in_regularizer(penalty.regularizer, image, penalty.power_law)
    if truth is None:
        raise InputError('regularizer = "oracle-tv" is built from the truth. Give `truth`, or use "tv".')
    scene = truth if margin is None else margin.continued(truth)
    return TotalVariation.around(Gradient(image), scene, penalty.tv_smoothing or _ORACLE_TV_SMOOTHING)
