"""The profiles across the steepest edges of a signal or an image, in units of a guess σ at its Gaussian blur.

The data are resampled so that σ is a fixed number of pixels, and sharpened by the Wiener filter for that σ. If σ is too
small, the steepest edges stay soft; if it is too large, they ring. That the steepest edges bound the blur is the idea
of Delbracio and others (2021), "Polyblur: removing mild blur by polynomial reblurring".

Nothing here depends on the data's scale, offset or sign. After any change, run `python -m scripts.calibration`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from parvarpro.problem.lam_rules.base import TINY

# So many edges are read in a signal and in an image.
MOST_EDGES = {1: 24, 2: 128}
# σ in resampled pixels: they hold all that the blur lets through.
_PIXELS = 1.6
# In units of σ: the places across an edge, the distances along it, and the distance kept from the border.
_ACROSS, _ALONG, _BORDER = np.linspace(-4, 4, 13), (1.3, 2.8), 3.0
# The smooth view reaches this much farther, to show an edge's surroundings.
_SURROUNDINGS = 1.6
# The limits of the bands of |ω|σ in which the power is measured, and the two bands that set the scene's level.
_BANDS, _LEVEL_BANDS = np.array([0.1, 0.3, 0.5, 0.75, 1.0, 1.3, 1.6, 1.9, 2.2, 2.5, 2.8, 3.2, 3.6, 4.2]), slice(3, 5)
# The slope of a typical scene's spectrum.
_SLOPES = {1: 2.0, 2: 2.5}
# The noise-to-signal ratio at |ω|σ = 1 is kept within this range, where the filter is well behaved.
_RATIO_RANGE = (1e-5, 10.0)
# The sharp view trusts the data this much more than Wiener would, since edges stand out; the smooth one this much less.
_BOLD, _TIMID = 0.5, 30.0
# Both keep this share of σ, against ringing.
_KEPT = 0.3
# Beyond this σ, the pixels and the scene's own softness no longer matter.
_WIDE = 8.0


class Profiles(NamedTuple):
    """A row of numbers for each edge, steepest first, and numbers that describe the data as a whole."""

    edges: np.ndarray
    context: np.ndarray


def profiles(data: np.ndarray, sigma: float, noise: float, usable: np.ndarray | None = None) -> Profiles | None:
    """`noise` is the variance of white noise with the data's noise power near |ω|σ = 3. None if there is no edge."""
    shape = tuple(fft.next_fast_len(max(round(n * _PIXELS / sigma), 2), real=True) for n in data.shape)
    kept = tuple(slice(min(pair)) for pair in zip(shape, data.shape, strict=True))
    coefficients = fft.dctn((data - data.mean()) / math.sqrt(noise), norm="ortho")[kept]
    radius = np.sqrt(
        sum(np.ix_(*((np.pi * sigma * np.arange(k.stop) / n) ** 2 for k, n in zip(kept, data.shape, strict=True))))
    )
    ratio, spectrum = _spectrum(coefficients, radius)
    sharp, smooth = (_view(coefficients, radius, ratio * trust, shape) for trust in (_BOLD, _TIMID))
    # One σ along each axis, in resampled pixels.
    unit = sigma * np.array(shape) / data.shape
    places, normals = _steepest(sharp + smooth, unit, usable)
    if not len(places):
        return None

    def across(view: np.ndarray, along: float = 0.0, reach: float = 1.0) -> np.ndarray:
        offsets = reach * _ACROSS[:, None] * normals[:, None]
        if along:
            offsets = offsets + along * (normals[:, None, ::-1] * [1, -1])
        at = np.moveaxis(places[:, None] + offsets * unit, -1, 0)
        return ndimage.map_coordinates(view, at, mode="reflect", prefilter=False)

    middle = across(sharp)
    level = middle.mean(axis=1, keepdims=True)
    height = np.maximum(middle.std(axis=1, keepdims=True), TINY)
    rows, bends = [middle, across(smooth, reach=_SURROUNDINGS)], []
    for distance in _ALONG if data.ndim == 2 else ():
        left, right = across(sharp, distance), across(sharp, -distance)
        rows.append((left + right) / 2)
        bends.append(np.log(0.05 + (left - right).std(axis=1, keepdims=True) / height))
    shapes = np.clip((np.stack(rows, axis=1) - level[:, None]) / height[:, None], -5, 5)
    # A dark line is read as a bright one, from its other side.
    is_dark = shapes[:, 0, len(_ACROSS) // 3 : -(len(_ACROSS) // 3)].sum(axis=1) < 0
    shapes[is_dark] = -shapes[is_dark, :, ::-1]
    contrasts = np.log(height / max(sharp.std(), TINY)), np.log(height / height.max())
    scales = [math.log(ratio) / 4 + 1.5, 2 / min(sigma, _WIDE) - 1]
    edges = np.hstack([shapes.reshape(len(places), -1), *bends, *contrasts, np.tile(scales, (len(places), 1))])
    extent = min(math.log(data.size / sigma**data.ndim), 11.0) / 2 - 2 * data.ndim
    return Profiles(edges, np.array([*scales, extent, *spectrum]))


def _spectrum(coefficients: np.ndarray, radius: np.ndarray) -> tuple[float, np.ndarray]:
    """The noise-to-signal ratio at |ω|σ = 1, and the log of each band's power over that of a typical scene."""
    bands = np.searchsorted(_BANDS, radius).ravel()

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(bands, values.ravel(), len(_BANDS) + 1)[1:-1]

    floored = np.maximum(radius, _BANDS[0])
    typical = sums(np.exp(-(floored**2)) * floored ** -_SLOPES[radius.ndim])
    power, counts = sums(coefficients**2), sums(np.ones(radius.shape))
    level = max((power - counts)[_LEVEL_BANDS].sum() / max(typical[_LEVEL_BANDS].sum(), TINY), 1 / _RATIO_RANGE[1])
    excess = np.log((power + TINY) / (level * typical + counts + TINY))
    return max(1 / level, _RATIO_RANGE[0]), np.clip(excess, -3, 3)


def _view(coefficients: np.ndarray, radius: np.ndarray, ratio: float, shape: tuple[int, ...]) -> np.ndarray:
    """The sharpened data, resampled, as the coefficients of a cubic spline."""
    blur = np.exp(-0.5 * radius**2)
    gains = blur ** (1 + _KEPT**2) / (blur**2 + ratio * radius ** _SLOPES[radius.ndim])
    for spline in np.ix_(
        *((2 + np.cos(np.pi * np.arange(k) / n)) / 3 for k, n in zip(radius.shape, shape, strict=True))
    ):
        gains /= spline
    return fft.idctn(coefficients * gains, s=shape, norm="ortho")


def _steepest(view: np.ndarray, unit: np.ndarray, usable: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The places of the highest peaks of the gradient, between the pixels, and its direction there."""
    slopes = np.reshape(np.gradient(view), (view.ndim, *view.shape))
    steepness = np.sqrt(np.sum(slopes**2, axis=0))
    is_peak = (steepness == ndimage.maximum_filter(steepness, 5)) & (steepness > 0)
    places = np.argwhere(is_peak)
    places = places[np.all((places >= _BORDER * unit) & (places <= np.array(view.shape) - 1 - _BORDER * unit), axis=1)]
    if usable is not None:
        scale = np.array(usable.shape) / view.shape
        is_clear = ndimage.minimum_filter(usable, 2 * np.ceil(_BORDER * unit * scale).astype(int) + 1)
        clear = places[is_clear[tuple(((places + 0.5) * scale).astype(int).T)]]
        # Where bad pixels are strewn all over, they are single, and were filled in well.
        places = clear if 2 * len(clear) > len(places) else places
    places = places[np.argsort(-steepness[tuple(places.T)], kind="stable")[: MOST_EDGES[view.ndim]]]
    peaks = steepness[tuple(places.T)]
    normals = slopes[(slice(None), *places.T)].T / peaks[:, None]
    before, after = (ndimage.map_coordinates(steepness, (places + side * normals).T, order=1) for side in (-1, 1))
    shifts = (after - before) / np.maximum(2 * (2 * peaks - before - after), TINY)
    return places + np.clip(shifts, -0.7, 0.7)[:, None] * normals, normals
