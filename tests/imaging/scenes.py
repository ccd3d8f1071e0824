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
