"""Lines, stars, stacks and a lopsided blur with known answers, made without the package."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

VOLUMES = ("blocks", "boxes", "balls", "shells", "beads", "filaments")


class Spectrum(NamedTuple):
    """The last line lies 3σ beyond the one before it."""

    counts: np.ndarray
    baseline: np.ndarray
    places: np.ndarray
    fluxes: np.ndarray
    sigma: float

    def flux_errors(self, x):
        """Relative, of each single line and of the pair."""
        t, reach = np.arange(len(x)), 3 * self.sigma
        ends, fluxes = np.delete(self.places, -2), np.append(self.fluxes[:-2], self.fluxes[-2:].sum())
        windows = (t > self.places[:-1, None] - reach) & (t < ends[:, None] + reach)
        return windows @ (x - self.baseline) / fluxes - 1

    def dip(self, x):
        """The least value between the pair, over the lower of its peaks."""
        t, (first, second) = np.arange(len(x)), self.places[-2:]
        peaks = [x[np.abs(t - place) <= max(self.sigma / 2, 1)].max() for place in (first, second)]
        return x[(first < t) & (t < second)].min() / min(peaks)

    def roughness(self, x):
        """The largest error away from the lines, in deviations of the counts."""
        is_far = np.abs(np.arange(len(x))[:, None] - self.places).min(axis=1) > 5 * self.sigma
        return np.abs((x - self.baseline) / np.sqrt(self.baseline))[is_far].max()


def spectrum(sigma, level, flux, seed, count=6):
    """Counts of lines with a fifth to all of that flux, between the samples, on a wavy baseline."""
    rng, t = np.random.default_rng(seed), np.arange(80 * count)
    places = 80 * (np.arange(count) + rng.uniform(0.35, 0.6, count))
    places, fluxes = np.append(places, places[-1] + 3 * sigma), flux * 5 ** rng.uniform(-1, 0, count + 1)
    baseline = level * (1 + 0.3 * np.sin(4 * t / len(t) + seed))
    lines = np.exp(-0.5 * ((t[:, None] - places) / sigma) ** 2) @ fluxes / (sigma * np.sqrt(2 * np.pi))
    return Spectrum(rng.poisson(baseline + lines), baseline, places, fluxes, sigma)


def star_field(side, sigma, seed=0, sky=50.0):
    """Counts of a star in each square of 16 pixels, and the flux in each square."""
    rng, count = np.random.default_rng(seed), side // 16
    scene, fluxes = np.zeros((side, side)), 10 ** rng.uniform(3.7, 5, (count, count))
    scene[tuple(16 * np.indices(fluxes.shape) + rng.integers(5, 11, (2, count, count)))] = fluxes
    return rng.poisson(sky + scipy.ndimage.gaussian_filter(scene, sigma)), fluxes


def fluxes_by_square(x, sky=50.0):
    return (x - sky).reshape(len(x) // 16, 16, -1, 16).sum(axis=(1, 3))


def shaken_kernel():
    """A bent streak that is brighter at one end."""
    t, kernel = np.linspace(0, 1, 200), np.zeros((17, 17))
    np.add.at(kernel, (np.round(3 + 10 * t).astype(int), np.round(5 + 7 * t**2 + np.sin(7 * t)).astype(int)), 1.5 - t)
    kernel = scipy.ndimage.gaussian_filter(kernel, 0.5)
    return kernel / kernel.sum()


def volume(kind, shape, seed=0):
    rng, scene, size = np.random.default_rng(seed), np.zeros(shape), np.prod(shape)
    if kind == "blocks":
        return np.kron(rng.random([length // 8 for length in shape]), np.ones((8, 8, 8)))
    if kind == "beads":
        scene[tuple(rng.integers(0, shape, (size // 2000, 3)).T)] = rng.uniform(0.3, 1, size // 2000)
        return scene
    for _ in range(size // 12000):
        centre, value = rng.integers(0, shape), rng.uniform(0.3, 1)
        if kind == "boxes":
            scene[tuple(map(slice, centre, centre + rng.integers(5, 25, 3)))] += value
        elif kind == "filaments":
            steps = scipy.ndimage.gaussian_filter1d(rng.standard_normal((300, 3)), 30, axis=0)
            path = centre + np.cumsum(0.5 * steps / np.linalg.norm(steps, axis=1)[:, None], axis=0)
            scene[tuple((path.astype(int) % shape).T)] = value
        else:
            squares = sum((line - at) ** 2 for line, at in zip(np.ogrid[tuple(map(slice, shape))], centre, strict=True))
            depth = rng.uniform(4, 11) - np.sqrt(squares)
            scene[np.abs(depth) < 0.6 if kind == "shells" else depth > 0] = value
    return scene


def stack(kind, shape, widths, noise_level, seed=0):
    """The data and the truth, cut out of a larger blurred volume."""
    scene, inner = volume(kind, tuple(length + 16 for length in shape), seed), (slice(8, -8),) * 3
    clean = scipy.ndimage.gaussian_filter(scene, (*widths, widths[1]))[inner]
    noise = noise_level * np.sqrt(np.mean(clean**2)) * np.random.default_rng(seed).standard_normal(shape)
    return clean + noise, scene[inner]
