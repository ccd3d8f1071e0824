"""What real instruments do to a scene with values from 0 to 255, made with SciPy and Pillow alone."""

import io

import numpy as np
import scipy.ndimage
import scipy.signal
from PIL import Image

from tests.imaging.scenes import CROP


def middle(scene, side=288):
    """That of a scene with values from 0 to 1."""
    return 255 * scene[tuple(slice(start := max((n - side) // 2, 0), start + side) for n in scene.shape)]


def gaussian(scene, sigma):
    return scipy.ndimage.gaussian_filter(scene, sigma)[(slice(CROP, -CROP),) * scene.ndim]


def convolved(scene, kernel, gamma=1.0):
    """In the light, if the scene's values have a display curve."""
    light = scipy.signal.fftconvolve((scene / 255) ** gamma, kernel / kernel.sum(), "valid")
    return 255 * np.abs(light) ** (1 / gamma)


def disc(radius):
    offsets = np.arange(-int(radius) - 1, int(radius) + 2)
    return np.clip(radius + 0.5 - np.hypot.outer(offsets, offsets), 0, 1)


def trail(points):
    """The kernel of a point that moves through these places."""
    reach = int(np.abs(points).max()) + 2
    shares = np.maximum(1 - np.abs(points.T[..., None] - np.arange(-reach, reach + 1)), 0)
    return shares[0].T @ shares[1]


def streak(length, angle):
    return trail(np.outer(np.linspace(-length / 2, length / 2, 400), [np.cos(angle), np.sin(angle)]))


def shake(size, seed=0):
    speeds = scipy.ndimage.gaussian_filter1d(np.random.default_rng(seed).standard_normal((400, 2)), 40, axis=0)
    points = np.cumsum(speeds, axis=0)
    return trail((points - points.mean(axis=0)) * size / np.ptp(points, axis=0).max())


def white(clean, deviation=1.0, seed=0):
    return clean + deviation * np.random.default_rng(seed).standard_normal(clean.shape)


def jpeg(clean, quality, deviation=1.0):
    levels = white(clean, deviation).round().clip(0, 255).astype("u1")
    Image.fromarray(levels).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(file), float)


def correlated(clean, deviation=4.0, width=0.7):
    return clean + scipy.ndimage.gaussian_filter(white(0 * clean, deviation), width)


def demosaiced(clean):
    """The green channel of a Bayer sensor, interpolated linearly."""
    is_green = np.add.outer(*map(np.arange, clean.shape)) % 2
    return scipy.ndimage.convolve(
        white(clean, 2.0) * is_green, [[0, 0.25, 0], [0.25, 1, 0.25], [0, 0.25, 0]], mode="mirror"
    )


def resampled(clean):
    """Turned by some degrees, with linear interpolation."""
    return scipy.ndimage.rotate(white(clean, 2.0), 3, reshape=False, order=1)[8:-8, 8:-8]


def lines(length, sigma, seed=0):
    """Counts of spectral lines on a baseline."""
    rng, scene = np.random.default_rng(seed), np.full(length, 30.0)
    scene[rng.integers(20, length - 20, length // 60)] += 10 ** rng.uniform(3, 4.3, length // 60)
    return rng.poisson(scipy.ndimage.gaussian_filter(scene, sigma)).astype(float)
