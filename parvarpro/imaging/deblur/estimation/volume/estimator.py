"""The blur of a volume, from fits of its spectrum under several scenes, and the doubts about it."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from parvarpro.imaging.deblur.estimation.interface import Estimate, Observation
from parvarpro.imaging.deblur.estimation.views import on_first_rank
from parvarpro.imaging.deblur.estimation.volume.fit import BOXES, ISOTROPIC, ROUND, Fit
from parvarpro.imaging.deblur.estimation.volume.shape import misfit
from parvarpro.imaging.deblur.estimation.volume.spectrum import Spectrum, fine_kurtosis
from parvarpro.imaging.deblur.estimation.window import block_of
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.psf.base import Psf
from parvarpro.inference.result import Result
from parvarpro.inference.verdicts import Verdict
from parvarpro.notices import Notice, unused
from parvarpro.problem.lam_rules.base import TINY

# First guesses of σ.
_WIDTHS = (0.7, 1.0, 1.5, 2.2, 3.3, 5.0)
# The log-likelihood that a scene must gain over pure noise, kinks over a mirrored scene, and colour over white noise.
_LEAST_EVIDENCE, _LEAST_KINK_EVIDENCE, _LEAST_COLOUR_EVIDENCE = 20.0, 50.0, 200.0
# Fine detail with a higher kurtosis gathers at edges, so it is no coloured noise.
_EVEN_KURTOSIS = 4.5
# No scene is quite round or quite made of boxes. One that is less likely by this much keeps 1/e of the other's say.
_DECISIVE = 100.0
# The fits with and without a taper disagree where few bodies carry the spectrum. This share of the gap is a deviation.
_DISAGREEMENT = 0.5
# So many standard deviations either way hold nine in ten of a normal variable.
_NINETY_PERCENT = 1.645
# A length whose interval reaches further is poorly determined, and a narrower σ is within the softness of sharp data.
_VAGUE_SHARE, _NARROWEST_CERTAIN = 0.25, 0.7


def estimate_volume_blur(observation: Observation, psf: Psf, settings: DeblurSettings) -> Estimate:
    """Collective. Of the settings, it reads y0 and boundary."""
    spectrum, tapered = Spectrum(observation, False), Spectrum(observation, True)
    is_even, block = fine_kurtosis(observation) < _EVEN_KURTOSIS, block_of(observation)
    found = on_first_rank(observation.group, lambda: _findings(spectrum, tapered, is_even, block, psf, settings))
    y, covariance, boundary, scene, lam, noise_level, verdict = found
    interval = y[:, None] + _NINETY_PERCENT * np.outer(np.sqrt(np.diag(covariance)), [-1, 1])
    interval = np.clip(interval.T, psf.lower, psf.upper).T
    start = Result(np.empty(0), y, verdict.status, verdict.message, tuple(psf.names), lam=lam)
    return Estimate(psf, y, covariance, interval, boundary, scene, lam, noise_level, verdict, start)


def _findings(
    spectrum: Spectrum, tapered: Spectrum, is_even: bool, block: np.ndarray, psf: Psf, settings: DeblurSettings
) -> tuple:
    starts = [psf.of_width(width) for width in _WIDTHS] if settings.y0 is None else [np.array(settings.y0)]
    guesses = [np.clip(y, psf.lower, psf.upper) for y in starts if y is not None]

    def fits_of(data: Spectrum) -> list[Fit]:
        """The likeliest first."""
        fits = (Fit(data, psf, scene, guesses, holds_y=False) for scene in (ROUND, BOXES))
        return sorted(fits, key=lambda each: each.loss)

    fits, rival, is_coloured = fits_of(spectrum), None, False
    if (colour := tapered.noise_colour()) is not None:
        others = fits_of(spectrum.coloured(colour))
        is_likelier = others[0].loss < fits[0].loss - _LEAST_COLOUR_EVIDENCE
        if is_likelier and is_even:
            spectrum, tapered, fits, is_coloured = spectrum.coloured(colour), tapered.coloured(colour), others, True
        elif is_likelier:
            # What passes for noise may be the scene's finest detail, so that reading only widens the interval.
            rival = _averaged(others, psf)[0]
    fit, (y, covariance), boundary = fits[0], _averaged(fits, psf), settings.boundary
    is_cut = fit.kink_evidence > _LEAST_KINK_EVIDENCE
    colour_gap = np.zeros_like(y) if rival is None else y - rival
    if is_cut and len(y):
        untapered, (y, covariance) = y, _averaged(fits_of(tapered), psf)
        covariance += _DISAGREEMENT**2 * np.outer(y - untapered, y - untapered)
    covariance += np.outer(colour_gap, colour_gap)
    kernel = psf.kernels(y, derivatives=False)[0]
    if boundary == "auto":
        boundary = "unknown" if is_cut or not kernel.is_mirror_symmetric else "reflect"

    prior = Fit(spectrum, psf, ISOTROPIC, [y], holds_y=True)
    scene = {"regularizer": "power-law", "slope": prior.point[3], "knee": math.exp(prior.point[2]), "softness": 0.0}
    noise = np.vdot(spectrum.counts, spectrum.colour) * fit.noise_variance(fit.variances(fit.point))
    noise_level = math.sqrt(noise / max(spectrum.squares - noise, TINY))

    logs = np.vdot(spectrum.counts, np.log(spectrum.colour))
    evidence = 0.5 * (spectrum.total * math.log(fit.noise_variance(spectrum.colour)) + logs) - fit.loss
    is_constant = spectrum.power.sum() <= np.finfo(float).eps ** 2 * spectrum.total * spectrum.squares
    verdict = Verdict("converged", "the likelihood of the spectrum is at its maximum")
    if evidence < _LEAST_EVIDENCE or is_constant:
        cause = Notice("no-signal", "the data are constant, or cannot be told from pure noise", "")
        verdict = Verdict("degenerate", cause)
    elif psf.is_collapsed(y):
        cause = Notice("degenerate-model", "the blur collapsed to no blur", "The data may be sharp already.")
        verdict = Verdict("degenerate", cause)
    else:
        doubts = *psf.doubts(y), *_doubts(psf, y, covariance, settings), *misfit(block, psf, kernel, is_coloured)
        verdict = verdict._replace(notices=doubts)
    return y, covariance, boundary, scene, prior.lam(), noise_level, verdict


def _averaged(fits: list[Fit], psf: Psf) -> tuple[np.ndarray, np.ndarray]:
    """y and its covariance, over the scenes. Only lengths have a meaningful mean."""
    best, ys = fits[0], np.array([fit.y(fit.point) for fit in fits])
    shares = softmax([-fit.loss / _DECISIVE for fit in fits])
    y = shares @ ys if all(each.is_scale for each in psf.parameters) else ys[0]
    return y, best.covariance() + (ys - y).T * shares @ (ys - y)


def _doubts(psf: Psf, y: np.ndarray, covariance: np.ndarray, settings: DeblurSettings) -> Iterator[Notice]:
    lengths = np.array([each.is_scale for each in psf.parameters], dtype=bool)
    if np.any(y[lengths] < _NARROWEST_CERTAIN):
        message = "a width is too narrow to tell from the scene's own softness; the data may be sharp along that axis"
        yield Notice("narrow-blur", message, "Compare the result with the data before you use it.")
    elif np.any(_NINETY_PERCENT * np.sqrt(np.diag(covariance))[lengths] > _VAGUE_SHARE * y[lengths]):
        message = "the blur can hardly be told from the scene, so it is poorly determined"
        yield Notice("vague-blur", message, "Use a larger stack, or measure the PSF on beads.")
    if settings.criterion != "marginal":
        yield unused("criterion", "on a volume")
