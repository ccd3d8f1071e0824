"""Blurred data made by scipy.ndimage, which shares nothing with the package's own blur."""

import numpy as np
import scipy.ndimage
from skimage import color, data, transform, util

CROP = 16


def photograph(name):
    """One of scikit-image's images in grey; "small_" in front shrinks it, which makes its texture sharp and fine."""
    image = getattr(data, name.removeprefix("small_"))()
    image = util.img_as_float(image[0] if isinstance(image, tuple) else image)
    image = color.rgb2gray(image[..., :3]) if image.ndim == 3 else image
    factor = {"small_cell": 3, "small_retina": 4}.get(name, 2 if name.startswith("small_") else 1)
    rows, columns = (length // factor * factor for length in image.shape)
    return transform.downscale_local_mean(image[:rows, :columns], factor)


def observed(scene, sigma, noise_level, seed=0):
    """The data and the truth, cropped after blurring."""
    inner = (slice(CROP, -CROP),) * min(scene.ndim, 2)
    clean = scipy.ndimage.gaussian_filter(scene, sigma)[inner]
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    return clean + noise_level * np.linalg.norm(clean) / np.linalg.norm(noise) * noise, scene[inner]


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def gaussian_psf(sigma):
    taps = np.exp(-0.5 * (np.arange(-12, 13) / sigma) ** 2)
    return np.outer(taps, taps) / taps.sum() ** 2


def steps(length, seed=0):
    """A signal of flat pieces, about 25 samples long."""
    rng = np.random.default_rng(seed)
    return rng.random(length)[np.cumsum(rng.random(length) < 0.04)]


def _bells(rng, shape, widths, count):
    def bell(width):
        squares = sum((axis - rng.uniform(0, n)) ** 2 for axis, n in zip(np.indices(shape), shape, strict=True))
        return rng.uniform(0.3, 1) * np.exp(-squares / (2 * width**2))

    return sum(map(bell, rng.uniform(*widths, count)))


def _filtered(rng, shape, gain):
    frequency = np.sqrt(sum(np.ix_(*(np.fft.fftfreq(n) ** 2 for n in shape))))
    return np.fft.ifftn(np.fft.fftn(rng.normal(size=shape)) * gain(frequency)).real


def _smoothed(rng, shape, *widths):
    return sum(width**1.5 * scipy.ndimage.gaussian_filter(rng.normal(size=shape), width) for width in widths)


SOFT_SCENES = {
    "blobs": lambda rng, shape: _bells(rng, shape, (4, 12), 25),
    "wide blobs": lambda rng, shape: _bells(rng, shape, (8, 20), 12),
    "smoothed noise": lambda rng, shape: _smoothed(rng, shape, 4),
    "clouds": lambda rng, shape: _smoothed(rng, shape, 3, 6, 12),
    "band-limited": lambda rng, shape: _filtered(rng, shape, lambda frequency: frequency < 0.07),
    "steep spectrum": lambda rng, shape: _filtered(rng, shape, lambda frequency: (frequency + 0.004) ** -2),
    "spline": lambda rng, shape: scipy.ndimage.zoom(rng.random([n // 12 for n in shape]), 12),
    "equal blobs": lambda rng, shape: _bells(rng, shape, (5, 5), 25),
}


def soft_scene(name, shape, seed=0):
    """One in which nothing is sharp, with values from 0 to 1."""
    scene = SOFT_SCENES[name](np.random.default_rng(seed), shape)
    return (scene - scene.min()) / np.ptp(scene)
