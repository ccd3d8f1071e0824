"""Blurred, noisy scenes as the networks read them, and what each network should say."""

import io

import numpy as np
from PIL import Image
from scipy import fft, ndimage

from parvarpro.imaging.deblur.estimation.edges import corrected
from parvarpro.imaging.deblur.estimation.profiles import MOST_EDGES, profiles
from scripts.calibration import scenes
from scripts.calibration.scenes import spread

# The mean error in log σ of the guess, which is that of the spectrum on unusual scenes.
GUESS_ERROR = 0.14
VIEWS_OF_A_SCENE = {1: 2, 2: 8}
# A soft scene misleads where the blur is read this many times too wide.
MISLEADING = 1.15


def blurred(rng, scene, sigma):
    if scene.ndim == 1:
        cut = rng.choice([0, int(2 * sigma)])
        return ndimage.gaussian_filter(scene, sigma)[cut : len(scene) - cut]
    sides = np.maximum(rng.choice([96, 128, 192, 256, 288, 288], 2), min(int(2 * sigma) * 16, 288))
    corner = [rng.integers(8, scenes.SIDE - side - 7) for side in sides]
    whole = ndimage.gaussian_filter(scene, sigma)
    return whole[tuple(slice(start, start + side) for start, side in zip(corner, sides, strict=True))]


def noisy(rng, clean):
    """With white, coloured, photon or JPEG noise."""
    noise, kind = rng.standard_normal(clean.shape, "f4"), rng.random()
    if kind < 0.12:
        noise = ndimage.gaussian_filter(noise, rng.uniform(0.4, 0.9))
    elif kind < (0.45 if clean.ndim == 1 else 0.27):
        light = clean - clean.min() + spread(rng, 0.02, 2) * clean.std()
        noise *= np.sqrt(light / light.mean())
    if kind < 0.88 or clean.ndim == 1:
        return (
            clean + clean.std() * (spread(rng, 0.01, 0.8) if rng.random() < 0.8 else spread(rng, 0.001, 0.02)) * noise
        )
    unit = np.ptp(clean) / rng.uniform(80, 240)
    levels = ((clean - clean.min()) / unit + 8 + spread(rng, 0.3, 4) * noise).round().clip(0, 255)
    Image.fromarray(levels.astype("u1")).save(file := io.BytesIO(), "JPEG", quality=int(rng.integers(70, 98)))
    return (np.asarray(Image.open(file), "f4") - 8) * unit + clean.min()


def noise_power(noise, sigma):
    """Near |ω|σ = 3, or as near as the pixels reach."""
    radius = np.sqrt(sum(np.ix_(*((np.pi * np.arange(n) / n) ** 2 for n in noise.shape))))
    return np.mean(fft.dctn(noise, norm="ortho")[np.abs(radius / min(3 / sigma, 2.7) - 1) < 0.3] ** 2)


def views(rng, scene):
    """σ, the error of a guess at its log, and the data without noise and with it."""
    for _ in range(VIEWS_OF_A_SCENE[scene.ndim]):
        sigma = spread(rng, 1.2, 4.5) if rng.random() < 0.65 else spread(rng, 0.7, min(len(scene) / 20, 9))
        clean, error = blurred(rng, scene, sigma), np.clip(rng.laplace(0, GUESS_ERROR), -0.7, 0.7)
        if clean.std() >= 0.02:
            yield sigma, error, clean, noisy(rng, clean)


def row(rng, clean, data, guess, answer):
    """The edges, padded to one number; how many there are; the context; and the answer. Nothing without an edge."""
    found = profiles(data, guess, noise_power(data - clean, guess) * np.exp(rng.normal(0, 0.1)))
    if found is not None:
        padded = np.pad(found.edges, [(0, MOST_EDGES[data.ndim] - len(found.edges)), (0, 0)]).astype("f2")
        yield padded, len(found.edges), found.context.astype("f4"), np.float32(answer)


def columns(rows):
    return [np.array(column) for column in zip(*rows, strict=True)]


def examples(ndim, seeds):
    """Read with a wrong guess at σ. The answer is log(σ / guess)."""
    rows = []
    for seed in seeds:
        rng = np.random.default_rng([ndim, seed])
        scene = (scenes.signal if ndim == 1 else scenes.image)(rng).astype("f4")
        for sigma, error, clean, data in views(rng, scene):
            rows += row(rng, clean, data, sigma * np.exp(-error), error)
    return columns(rows)


def soft_examples(ndim, seeds):
    """Read with about the σ that the edges give. The answer is 1 for a soft scene, as every third one is."""
    rows = []
    for seed in seeds:
        rng, is_soft = np.random.default_rng([ndim, seed, 1]), seed % 3 == 0
        scene, width = scenes.soft(rng, ndim) if is_soft else (scenes.sharp(rng, ndim), 0)
        for sigma, error, clean, data in views(rng, scene.astype("f4")):
            guess = np.hypot(sigma, width)
            level = noise_power(data - clean, guess)
            guess = corrected(data, guess, lambda _, level=level: level).sigma
            if not is_soft or guess > MISLEADING * sigma:
                rows += row(rng, clean, data, guess * np.exp(error / 2), is_soft)
    return columns(rows)
