"""What lies beyond the ends of a signal, by the evidence.

Under each boundary, the samples near both ends are normal, with the covariance A Σ Aᵀ + λ² I: A is the blur with that
boundary, and Σ the covariance of a scene with the fitted spectrum and a free mean. Their likelihoods are compared.
"""

import math

import numpy as np
from scipy import fft, linalg

from parvarpro.imaging.deblur.estimation.start import Start
from parvarpro.imaging.kernels import Kernel
from parvarpro.linalg.regularizers import power_law_symbol

# So many widths of each end are looked at, but at least so many samples; they are averaged in at most so many runs.
_WIDTHS, _LEAST_SAMPLES, _MOST_RUNS = 12, 24, 48
# The log-likelihood by which each boundary must beat the mirror, which costs least to solve with.
_HANDICAPS = {"reflect": 0.0, "unknown": 6.0, "zero": 4.0, "periodic": 6.0}
# Entries of a kernel below this share of the largest are left out.
_NEGLIGIBLE = 1e-5


def likeliest_boundary(signal: np.ndarray, fits: list[tuple[Kernel, Start]]) -> str:
    """`fits` are blurs with their scenes. A boundary that does not suit spoils a fit, so each may pick its own."""
    reach = max(math.ceil(_WIDTHS * min(start.width for _, start in fits)), _LEAST_SAMPLES)
    reach = min(reach, len(signal) // 2)
    run = math.ceil(reach / _MOST_RUNS)
    reach = reach // run * run
    ends = np.append(signal[:reach], signal[-reach:]).reshape(-1, run).mean(axis=1)
    ends /= np.abs(ends).max() or 1.0
    losses = {
        boundary: handicap + min(_loss(ends, run, len(signal), boundary, *fit) for fit in fits)
        for boundary, handicap in _HANDICAPS.items()
    }
    return min(losses, key=lambda boundary: losses[boundary])


def _loss(ends: np.ndarray, run: int, length: int, boundary: str, kernel: Kernel, start: Start) -> float:
    """The negative log-likelihood of the runs' means, with the noise and the scene's mean at their best."""
    taps, reach = kernel.trimmed(_NEGLIGIBLE).values[::-1, 0], len(ends) // 2 * run
    radius = len(taps) // 2
    # The middle of a long signal does not matter, and is left out.
    length = min(length, 4 * (reach + radius))
    firsts = np.append(np.arange(0, reach, run), np.arange(length - reach, length, run))
    taps = np.convolve(taps, np.ones(run) / run)
    places = firsts[:, None] + np.arange(len(taps)) - radius
    weights = np.broadcast_to(taps, places.shape)
    if boundary == "reflect":
        places = np.minimum(places % (2 * length), (-1 - places) % (2 * length))
    elif boundary == "periodic":
        places = places % length
    elif boundary == "zero":
        weights = weights * ((places >= 0) & (places < length))
    size = fft.next_fast_len(2 * (length + 2 * radius), real=True)
    blur = np.zeros((len(ends), size))
    np.add.at(blur, (np.arange(len(ends))[:, None], places + radius), weights)
    squares = 4 * np.sin(np.pi * fft.rfftfreq(size)) ** 2
    scene = np.append(0.0, 1 / power_law_symbol(squares[1:], start.slope, start.knee, start.softness)) / start.lam**2
    covariance = fft.irfft(fft.rfft(blur) * scene, size) @ blur.T
    values, vectors = linalg.eigh(covariance)
    values = np.maximum(values, 0) + 1 / run
    data, mean = (each @ vectors / np.sqrt(values) for each in (ends, blur.sum(axis=1)))
    misfit = np.sum((data - mean * (mean @ data) / (mean @ mean)) ** 2)
    return 0.5 * ((len(ends) - 1) * math.log(misfit + 1e-300) + np.log(values).sum() + math.log(mean @ mean))
