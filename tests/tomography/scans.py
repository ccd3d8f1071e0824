"""Scans of Gaussian bumps and of discs, whose line integrals owe nothing to the package."""

import numpy as np

import parvarpro as pv
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.plan.binding import bind

#: Right, up and σ in half sides of the image, and the height.
BUMPS = [(-0.6, 0.55, 0.1, 1.0), (0.62, 0.6, 0.09, 0.7), (0.1, -0.65, 0.11, 0.9), (-0.55, -0.3, 0.09, 0.5)]


def bumps(shape, blur=0.0):
    """The image. With `blur`, that which a kernel of this variance turns into the bumps."""
    half, (down, across) = min(shape) / 2, (np.arange(n) - (n - 1) / 2 for n in shape)
    image = np.zeros(shape)
    for right, up, sigma, height in BUMPS:
        variance, squares = (half * sigma) ** 2 - blur, (down[:, None] + half * up) ** 2 + (across - half * right) ** 2
        image += height * (half * sigma) ** 2 / variance * np.exp(-squares / (2 * variance))
    return image


def sinogram(side, degrees, offsets, bins):
    angles, half = np.deg2rad(degrees)[:, None], side / 2
    places, data = np.arange(bins) - np.reshape(offsets, (-1, 1)), 0.0
    for right, up, sigma, height in BUMPS:
        distances = places / half - right * np.cos(angles) - up * np.sin(angles)
        data = data + height * half * sigma * np.sqrt(2 * np.pi) * np.exp(-((distances / sigma) ** 2) / 2)
    return data


def chords(degrees, bins, centre, radius, seed=0):
    """Of a disc with grains in it, with 1% of noise."""
    rng, theta, t = np.random.default_rng(seed), np.deg2rad(degrees)[:, None], np.arange(bins) - centre
    grains = rng.uniform([-0.55, -0.55, 0.08, 0.3], [0.55, 0.55, 0.2, 1], (12, 4)) * [radius, radius, radius, 1]
    data = sum(
        2 * value * np.sqrt(np.maximum(r**2 - (t - right * np.cos(theta) - up * np.sin(theta)) ** 2, 0))
        for right, up, r, value in [(0, 0, radius, 0.3), *grains]
    )
    return data + 0.01 * data.std() * rng.standard_normal(data.shape)


def half_turn(views):
    return 180 * np.arange(views) / views


def bound(problem, comm=None, **settings):
    """This rank's part of the problem, and its default start."""
    y0 = problem.model._start(problem)
    return bind(problem, Group(comm), SolverSettings(y0=y0, **settings)), y0


def blank(model, shape, **more):
    """Its data lie in one bin, so they ask for no pixels beyond the image."""
    return pv.Problem(
        model, np.broadcast_to(np.arange(shape[1]) == shape[1] // 2, shape).astype(float), "gradient", 1.0, **more
    )
