"""Preparing the data, having their blur estimated, and removing it."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.deblur.curve import DisplayCurve
from parvarpro.imaging.deblur.estimation import (
    AUTO_FOR_VOLUMES,
    Estimate,
    Observation,
    estimate_blur,
    stand_in_for_auto,
)
from parvarpro.imaging.deblur.estimation.checks import doubts_of_background
from parvarpro.imaging.deblur.estimation.volume import estimate_volume_blur
from parvarpro.imaging.deblur.known_errors import are_uneven, weighted
from parvarpro.imaging.deblur.pixels.census import BadPixels
from parvarpro.imaging.deblur.pixels.filling import filled, refilled
from parvarpro.imaging.deblur.pixels.saturation import known_floors
from parvarpro.imaging.deblur.restoration import Restoration
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.family import blur_family, check_kernel
from parvarpro.imaging.geometry import MOST_COLOURS, channel_count, data_grid
from parvarpro.imaging.psf.held import HeldPsf
from parvarpro.imaging.psf.measured import MeasuredPsf
from parvarpro.imaging.settings import BlurSettings, PsfSettings
from parvarpro.inference.result import Iterate, Result
from parvarpro.notices import Notice, unused
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group

# Fewer samples a side, in a signal or an image and in a volume, give no spectrum to fit.
_SHORTEST_SIDE, _SHORTEST_VOLUME_SIDE = 16, 8
# The share of the data's range by which a sound restoration may exceed them on both sides.
_LARGEST_OVERSHOOT = 0.6
# Data are truly negative where this share of them lies so many deviations of the noise below zero.
_NEGATIVE_SHARE, _BELOW_NOISE = 0.01, 3.5
# A smaller share of filled pixels leaves no mark on the spectrum.
_HARMLESS_SHARE = 2e-3
# Gaps are filled again until the blur's width changes by less than this share, but at most so often.
_SETTLED, _MOST_REFILLS = 0.02, 3
# These blurs spread a point alike in all directions of a frame.
_ROUND_PSFS = ("gaussian", "moffat", "defocus", "axial-gaussian")

_LEFT_ALONE = "The blur cannot be identified, so the data are left as they are."


@dataclass
class Deblurring:
    """`data` are this rank's rows of an array of `shape`, one channel after the other. NaN is left out."""

    data: np.ndarray
    shape: tuple[int, ...]
    settings: DeblurSettings
    group: Group
    #: Is told the stage, and each iterate in it.
    progress: Callable[[str, Iterate], object] = lambda stage, iterate: None
    #: The value of full light on the display curve, if it is known.
    white: float | None = None
    #: Like `data`: in proportion to 1/σ, where the errors are known.
    weights: np.ndarray | None = None

    def __post_init__(self) -> None:
        given = self.settings
        given.refuse_conflicts()
        chosen = given.model_fields_set & set(PsfSettings.model_fields)
        blur = BlurSettings().model_copy(update={name: getattr(given, name) for name in chosen})
        if given.psf == "auto":
            blur = blur.model_copy(update={"psf": stand_in_for_auto(self.shape, given)})
        start = SolverSettings(y0=given.fixed if given.y0 is None and isinstance(given.fixed, tuple) else given.y0)
        self._check_shape(len(self.shape) == 3 and self.shape[2] > MOST_COLOURS)
        family = blur_family(self.group, self.shape, blur, None if start.y0 is None else start.box(len(start.y0)))
        self._check_shape(family.geometry.data.ndim == 3)
        self._grid, self._channels = data_grid(self.group, self.shape), channel_count(self.shape)
        self._psf = family.psf if given.fixed is None else HeldPsf(family.psf, given.fixed)
        if start.y0 is not None:
            start.check_start(family.parameter_names, family.lower, family.upper)
            check_kernel(family, np.array(start.y0))
        if isinstance(self._psf, HeldPsf) and given.y0 is not None:
            given = given.model_copy(update={"y0": tuple(np.array(given.y0)[self._psf.is_free].tolist())})
        self._estimating = given

    def _check_shape(self, is_volume: bool) -> None:
        if is_volume:
            fits = min(self.shape) >= _SHORTEST_VOLUME_SIDE
        else:
            fits = min(self.shape[:2], default=0) >= _SHORTEST_SIDE and math.prod(self.shape[2:]) <= MOST_COLOURS
        if not fits or len(self.shape) > 3:
            raise InputError(
                f"The data have shape {self.shape}. Deblurring needs a signal, or an image of at most {MOST_COLOURS} "
                f"channels (the last axis), with at least {_SHORTEST_SIDE} samples a side; or a volume with at least "
                f'{_SHORTEST_VOLUME_SIDE}, its planes along the first axis, and psf = "axial-gaussian".'
            )

    def run(self) -> Result:
        """The result, with this rank's rows of x."""
        settings = self.settings
        bad = BadPixels(self._grid, self.data, self._channels, settings, settings.psf in _ROUND_PSFS)
        if settings.likelihood == "poisson" and (least := -self.group.max(-bad.whole[~bad.all].min(initial=0))) < 0:
            raise InputError(
                f'likelihood = "poisson" needs counts, but the data go down to {least:.3g}. Give the raw counts, with '
                'their background left in, or use likelihood = "gaussian".'
            )
        curve = DisplayCurve.of(settings.gamma, self.white, bad.whole[~bad.all], self.group)
        light = curve.light(bad.whole)
        is_filled = curve.gamma == 1 and not self.group.any(bool(np.any(bad.all != bad.missing)))
        smooth = light if is_filled else filled(self._grid, light, bad.all, self._channels)
        floors = known_floors(light, smooth, bad.saturated, self.group)
        observation, estimate = self._estimated(np.maximum(smooth, floors), floors, bad)
        if self.weights is not None and settings.likelihood != "poisson":
            observation, estimate = self._weighted(observation, estimate, self.weights * ~bad.all, curve, bad.whole)
        #: The family whose parameters the result has.
        self.family = estimate.psf.family if isinstance(estimate.psf, HeldPsf) else estimate.psf
        found, verdict, y = estimate.refinement, estimate.verdict, estimate.y
        unchanged = self._shaped(bad.whole)
        result = dataclasses.replace(found, y=y, x=unchanged, noise_estimate=estimate.noise_level, _uncertainty=None)
        result.y_cov, result.bad_pixels = estimate.covariance, self._shaped(bad.all)
        result.y_interval, result.psf = estimate.interval, estimate.family
        if estimate.is_identified:
            restored, fitted = Restoration(observation, estimate, settings, self.progress).run(floors)
            result.x, result.lam, result.objective = curve.values(restored.x), restored.lam, restored.objective
            result.fitted = self._shaped(curve.values(fitted))
            result.residuals = self._shaped(self.data) - result.fitted
            result._rows = [*found._rows, [*y, *restored._rows[-1][len(y) :]]]
            result.n_iterations = len(result._rows) - 1
            result.wall_seconds += restored.wall_seconds
            result.schedule, result.backend = found.schedule or restored.schedule, restored.backend
            doubts = self._doubts(estimate, restored, observation.data)
            verdict = verdict._replace(notices=(*verdict.notices, *doubts))
        elif isinstance(cause := verdict.outcome, Notice):
            verdict = verdict._replace(
                outcome=dataclasses.replace(cause, remedy=f"{cause.remedy} {_LEFT_ALONE}".strip())
            )
        verdict = verdict._replace(notices=(*verdict.notices, *bad.notices(), *self._unused()))
        result.status, result.message, result.warnings = verdict.status, verdict.message, verdict.warnings
        if isinstance(estimate.psf, HeldPsf):
            _add_held_parameters(result, estimate.psf)
        return result

    def _unused(self) -> Iterator[Notice]:
        yield from self.settings.unused()
        if self.weights is not None and self.settings.likelihood == "poisson":
            reason = 'under likelihood = "poisson", except to leave data out, since counts are their own variance'
            yield unused("weights", reason, "Remove them; for a table, add ':error=none' to its name.")

    def _shaped(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(self._channels, -1).T.reshape(-1, *self.shape[1:])

    def _estimate(self, observation: Observation) -> Estimate:
        if self._grid.ndim == 3:
            estimate = estimate_volume_blur(observation, self._psf, self._estimating)
            notices = (*estimate.verdict.notices, *[AUTO_FOR_VOLUMES] * (self.settings.psf == "auto"))
            return dataclasses.replace(estimate, verdict=estimate.verdict._replace(notices=notices))
        return estimate_blur(observation, self._psf, self._estimating, self.progress)

    def _estimated(self, light: np.ndarray, floors: np.ndarray, bad: BadPixels) -> tuple[Observation, Estimate]:
        """Smooth gaps would pass for blur. So they are filled from the fit, noise and all, and it is made again."""
        observation = Observation(light, self.shape, self.group, 1.0 - bad.all if bad.share else None)
        estimate = self._estimate(observation)
        for _ in range(_MOST_REFILLS if bad.share > _HARMLESS_SHARE else 0):
            if not estimate.is_identified:
                break
            prediction = Restoration(observation, estimate, self.settings, self.progress).prediction()
            whole = refilled(self._grid, light, bad.all, np.maximum(prediction, floors))
            observation, before = dataclasses.replace(observation, data=whole), estimate.psf.width(estimate.y)
            estimate = self._estimate(observation)
            if abs(estimate.psf.width(estimate.y) / before - 1) < _SETTLED:
                break
        return observation, estimate

    def _weighted(
        self, observation: Observation, estimate: Estimate, weights: np.ndarray, curve: DisplayCurve, values: np.ndarray
    ) -> tuple[Observation, Estimate]:
        """The errors are those of the values, and the display curve stretches them."""
        errors = 1 / np.where(weights > 0, weights, 1)
        if curve.gamma != 1:
            weights = 2 * (weights > 0) / (curve.light(values + errors) - curve.light(values - errors))
        if not are_uneven(weights, self.group) or not estimate.is_identified:
            return observation, estimate

        def predict(observation: Observation, estimate: Estimate) -> np.ndarray:
            return Restoration(observation, estimate, self.settings, self.progress).prediction()

        return weighted(observation, estimate, weights, predict, self._estimate)

    def _overshoot(self, x: np.ndarray, data: np.ndarray) -> float:
        """Relative to the data's range, and on the lesser side, since sharpened peaks rightly rise on one."""
        ours, theirs = (
            np.array([self.group.max((sign * values).max(initial=-math.inf)) for sign in (1, -1)])
            for values in (x, data)
        )
        return float((ours - theirs).min() / theirs.sum())

    def _doubts(self, estimate: Estimate, restored: Result, data: np.ndarray) -> Iterator[Notice]:
        for notice in restored.warnings:
            if notice not in estimate.verdict.warnings:
                yield dataclasses.replace(notice, message=f"in restoring, {notice.message}")
        if isinstance(estimate.psf, MeasuredPsf):
            yield from doubts_of_background(estimate.psf.kernels(estimate.y)[0])
        if self._overshoot(restored.x, data) > _LARGEST_OVERSHOOT:
            message = "the result overshoots the data far on both sides, so the blur may be too wide"
            yield Notice("overshoot", message, "Try a larger lam.")
        size = math.prod(self.shape)
        # Ringing that is deeper than the mean of the data stands out only beside lines and stars.
        is_deep = self.group.any(bool(np.any(restored.x < -self.group.sum(float(data.sum())) / size)))
        if is_deep and not self.group.any(bool(np.any(data < 0))):
            message = "the result rings far below zero, although no datum is negative"
            yield Notice("below-zero", message, 'For lines and stars, use nonnegative, and for counts also "poisson".')
        noise = self.group.norm(data) / math.sqrt(size) * math.sin(math.atan(estimate.noise_level))
        is_negative = self.group.sum(np.count_nonzero(data < -_BELOW_NOISE * noise)) > _NEGATIVE_SHARE * size
        if self.settings.nonnegative and is_negative:
            message = "the data lie below zero by more than their noise, which no nonnegative result can explain"
            yield Notice("negative-data", message, "Add back the background that was taken off, or drop nonnegative.")


def _add_held_parameters(result: Result, psf: HeldPsf) -> None:
    """Puts them in their places in y, with no uncertainty."""
    count, covariance = len(result.y), np.zeros((len(psf.is_free),) * 2)
    covariance[np.ix_(psf.is_free, psf.is_free)] = result.y_cov
    result.y_interval = np.transpose([psf.whole(ends) for ends in result.y_interval.T])
    result.y, result.y_cov, result.parameter_names = psf.whole(result.y), covariance, tuple(psf.family.names)
    result._rows = [[*psf.whole(np.array(row[:count])), *row[count:]] for row in result._rows]
