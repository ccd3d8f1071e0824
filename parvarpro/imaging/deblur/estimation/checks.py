"""The doubts about a blur that has been found."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from parvarpro.imaging.deblur.estimation.noise import Noise
from parvarpro.imaging.deblur.estimation.start import Start
from parvarpro.imaging.deblur.estimation.survey import Survey, Zeros
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.psf.base import Psf
from parvarpro.notices import DISPLAY_CURVE, Notice

# Narrower blurs than this σ, in a signal and in an image, are within the softness of sharp data.
_NARROWEST_CERTAIN = {1: 0.6, 2: 0.8}
# A length whose interval reaches farther from it than this share is poorly determined.
_VAGUE_SHARE = 0.2
# The misfit of the log power that a scene alone seldom reaches. It is larger beside zeros, which are never exact.
_MISFIT, _MISFIT_WITH_ZEROS = 0.38, 0.5
# Less will do where the blur is poorly determined too, since a wrong family also does that.
_MISFIT_IF_VAGUE = 0.28
# The zeros of a model are filled with this share of its power within so many frequencies.
_FILLING, _FILLED_FROM = 0.03, 15
# JPEG's noise seldom has a higher kurtosis.
_HIGHEST_KURTOSIS = 7.0
# A scene's power falls with the frequency, or stays level. It seldom rises by this factor.
_HIGHEST_RISE = 10.0
# Where filled pixels hold this share of the variance, as clipped stars do, their rims pass for zeros and fine detail.
_CLIPPED_SHARE = 0.1
# A measured PSF shows its background from this side on: a rim whose corners keep this share of its level, and which is
# below this share of the peak, unlike a box's. Up to the last share of the PSF's sum, that does little harm.
_SHORTEST_WITH_A_RIM, _LEVEL_RIM, _HIGHEST_BACKGROUND, _HARMLESS_BACKGROUND = 13, 0.8, 0.3, 0.15
_OTHER_FAMILY = 'Try psf = "auto", or give a measured PSF.'


def doubts_of_size(psf: Psf, y: np.ndarray, interval: np.ndarray, start: Start, is_soft: bool) -> Iterator[Notice]:
    if start.hides_noise:
        message = "the blur leaves no frequency to the noise alone, so lam and the noise level are uncertain"
        yield Notice("noise-hidden", message, "Give noise_level if you know it.")
    lengths = np.array([each.is_scale for each in psf.parameters], dtype=bool)
    if len(y) and min(start.width, psf.width(y)) < _NARROWEST_CERTAIN[len(psf.shape)]:
        message = "the blur is too narrow to tell from the scene's own softness; the data may be sharp already"
        yield Notice("narrow-blur", message, "Compare the result with the data before you use it.")
    elif is_soft:
        message = "nothing in the scene seems sharp, so the blur may be much narrower than the one that was removed"
        yield Notice("vague-blur", message, "Measure the PSF, or give the parameters that you know as fixed.")
    elif np.any(np.ptp(interval[lengths], axis=1) / 2 > _VAGUE_SHARE * y[lengths]):
        message = "the blur can hardly be told from the scene, so it is poorly determined"
        yield Notice("vague-blur", message, "Use more data, a PSF with fewer parameters, or a measured one.")


def doubts_of_zeros(family: str, zeros: Zeros) -> Iterator[Notice]:
    if not zeros.are_seen:
        message = f"the spectrum does not show the zeros of {family}: noise hides them, or the blur is of another kind"
        yield Notice("no-zeros", message, _OTHER_FAMILY)
    elif zeros.needs_gamma:
        message = "the spectrum's zeros are deeper with a display curve undone, so the blur was found that way"
        yield Notice(DISPLAY_CURVE, message, "Give gamma = 2.2, so that the restoration is made that way too.")


def doubts_of_background(kernel: Kernel) -> Iterator[Notice]:
    """For a measured PSF. A blur's own tails fall towards the corners, while a background is as high there."""
    values = kernel.values.squeeze()
    if min(values.shape, default=0) < _SHORTEST_WITH_A_RIM:
        return
    # The outermost layer may be padding.
    values = values[(slice(1, -1),) * values.ndim]
    rim, corners = np.ones(values.shape, bool), values[np.ix_(*[[0, -1]] * values.ndim)]
    rim[(slice(2, -2),) * values.ndim] = False
    level = float(np.median(values[rim]))
    share = level * values.size / values.sum()
    is_level = corners.mean() > _LEVEL_RIM * level and level < _HIGHEST_BACKGROUND * values.max()
    if is_level and share > _HARMLESS_BACKGROUND:
        message = f"the PSF stands on a level background, which makes about {min(share, 1):.0%} of its sum"
        yield Notice("psf-misfit", message, "Take it off, since it is removed from the data as if it were blur.")


def misfit(survey: Survey, noise: Noise, psf: Psf, kernel: Kernel, is_vague: bool) -> Notice | None:
    """Where the data's spectrum has something that neither this blur nor a scene explains."""
    sign = _sign_of_misfit(survey, noise, psf, kernel, is_vague)
    message = f"this PSF does not fit the data: {sign}. Its parameters and their intervals mean little then"
    return Notice("psf-misfit", message, _OTHER_FAMILY) if sign else None


def misfit_of_known(survey: Survey, kernel: Kernel) -> Notice | None:
    """A known blur that is too narrow leaves a soft scene, which cannot be told. One that is too wide can."""
    if survey.window.filled_share >= _CLIPPED_SHARE or survey.rise_under(kernel) < _HIGHEST_RISE:
        return None
    message = "the blur that was given does not fit the data: they have finer detail than it lets through"
    remedy = "Check its size, which is in pixels, or let it be found. Strong coloured noise can look like this too."
    return Notice("psf-misfit", message, remedy)


def _sign_of_misfit(survey: Survey, noise: Noise, psf: Psf, kernel: Kernel, is_vague: bool) -> str | None:
    family = "defocus" if survey.ndim == 2 else "motion"
    is_whole = survey.window.filled_share < _CLIPPED_SHARE
    if is_whole and psf.is_smooth and psf.of_width(1.0) is not None and survey.has_zeros(family):
        return f"their spectrum has the zeros of {family}"
    if survey.ndim == 1:
        return None
    is_round = kernel.is_mirror_symmetric and math.isclose(*kernel.spreads, rel_tol=1e-6)
    if is_round and psf.is_smooth and survey.is_elongated:
        return f"their blur is about {survey.ellipse.longer / survey.ellipse.shorter:.1f} times as long as it is wide"
    passed = None
    if not is_round:
        passed = survey.passed(kernel) + 1e-30
        if not psf.is_smooth:
            passed += _FILLING * ndimage.uniform_filter(passed, _FILLED_FROM, mode=("wrap", "nearest")).clip(0)
    limit = (_MISFIT_IF_VAGUE if is_vague else _MISFIT) if psf.is_smooth else _MISFIT_WITH_ZEROS
    if survey.directions.misfit(passed) > limit:
        return "their spectrum has dips in directions of its own, as after camera shake"
    if is_whole and noise.kurtosis > _HIGHEST_KURTOSIS:
        return "they have finer detail at their edges than it lets through, as after camera shake or harsh compression"
    return None
