"""Random scenes of many kinds, all drawn here: no photograph takes part in the calibration.

Most images are dead leaves, which share the statistics of photographs: Lee, Mumford and Huang (2001), "Occlusion models
for natural images".
"""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import fft, ndimage

SIDE = 320
# Shapes are drawn on a grid twice as fine, and averaged over each pixel.
FINE = 2 * SIDE


def spread(rng, low, high, size=None):
    """Uniform in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def field(rng, slope, knee=0.01, shape=(SIDE, SIDE), stretch=1.0):
    """A Gaussian field of unit variance whose power falls with this slope beyond the knee."""
    axes = np.ix_(*(np.pi * np.arange(n, dtype="f4") / n for n in shape))
    squares = sum(axis**2 * factor for axis, factor in zip(axes, (stretch, 1 / stretch), strict=False))
    values = fft.idctn(rng.standard_normal(shape, "f4") * (squares + np.float32(knee**2)) ** np.float32(-slope / 4))
    return (values - values.mean()) / values.std()


def shrunk(fine):
    return (fine[::2, ::2] + fine[1::2, ::2] + fine[::2, 1::2] + fine[1::2, 1::2]) / 4


def leaves(rng, count, least, most, exponent, elongation):
    """The number of the topmost leaf at each fine pixel, with each leaf's centre and radius."""
    ends = np.array([least, most]) ** (1.0 - exponent)
    radii = 2 * (ends[0] + rng.random(count + 1) * (ends[1] - ends[0])) ** (1 / (1 - exponent))
    if rng.random() < 0.5:
        radii = -np.sort(-radii * spread(rng, 0.9, 1.1, count + 1))
    centres = rng.uniform(0, FINE, (count + 1, 2))
    if rng.random() < 0.5:
        # Detail gathers in some places.
        hubs = rng.uniform(0, FINE, (rng.integers(2, 12), 2))
        near = hubs[rng.integers(len(hubs), size=count + 1)] + rng.normal(0, rng.uniform(30, 120), centres.shape)
        centres = np.where(radii[:, None] < 30, near, centres)
    corners = rng.choice([3, 4, 4, 6, 16, 24])
    turns = rng.uniform(0, np.pi) * rng.integers(2) + rng.normal(0, rng.choice([0.03, 0.4, 3, 3]), (count + 1, 1))
    angles, stretches = 2 * np.pi * (np.arange(corners) + 0.5) / corners, spread(rng, 1, elongation, (count + 1, 1))
    outline = np.cos(angles) * stretches**0.5 + 1j * np.sin(angles) / stretches**0.5
    outline *= np.exp(1j * turns) * radii[:, None] * (1 + rng.choice([0, 0.08]) * rng.standard_normal(outline.shape))
    points = np.stack([outline.real, outline.imag], axis=-1) + centres[:, None]
    draw = ImageDraw.Draw(canvas := Image.new("I", (FINE, FINE)))
    for number, polygon in enumerate(points.reshape(count + 1, -1).tolist()[1:], 1):
        draw.polygon(polygon, fill=number)
    return np.asarray(canvas), centres.astype("f4"), radii.astype("f4")


def painted(rng, labels, centres, radii):
    """Leaves with their own grey, shading, texture and rim."""
    count, labels_here = len(radii), labels[::2, ::2]
    greys = rng.random(count) if rng.random() < 0.5 else 0.5 + 0.15 * rng.laplace(size=count)
    greys = 0.5 + (greys - 0.5) * (radii / radii.max()) ** rng.uniform(-0.05, 0.3)
    image = shrunk(greys.astype("f4")[labels])
    contrast = image.std() + 1e-3
    rows, columns = np.ogrid[:FINE:2, :FINE:2]
    offsets = np.stack([columns - centres[labels_here, 0], rows - centres[labels_here, 1]]) / radii[labels_here]
    tilts = rng.normal(rng.normal(0, 1, (2, 1)), 1, (2, count)).astype("f4")[:, labels_here]
    image += contrast * spread(rng, 0.03, 0.7) * np.sum(np.tanh(offsets) * tilts, axis=0)
    if rng.random() < 0.3:
        rims = shrunk(((labels != np.roll(labels, 1, 0)) | (labels != np.roll(labels, 1, 1))).astype("f4"))
        rims = ndimage.gaussian_filter(rims, width := spread(rng, 0.4, 2.5)) * width
        image += contrast * rng.normal(-2, 3) * rims
    if rng.random() < 0.3:
        # Round things are lit or shaded towards their outlines, on the inside only.
        bulge = np.minimum(np.sum(offsets**2, axis=0), 1) ** spread(rng, 1, 5) * (labels_here > 0)
        image += contrast * rng.normal(0, 1.2) * bulge
    texture = field(rng, rng.uniform(1, 3.2), spread(rng, 0.03, 0.6), stretch=spread(rng, 0.4, 2.5))
    return image + contrast * spread(rng, 0.03, 0.6) * texture * rng.exponential(size=count)[labels_here]


def objects(rng):
    count, least = int(spread(rng, 60, 4000)), spread(rng, 1, 5)
    return painted(rng, *leaves(rng, count, least, spread(rng, 40, 200), rng.uniform(1.6, 3), spread(rng, 1.5, 30)))


def grains(rng):
    """Gravel, cells or grass: many leaves of about one size."""
    size = spread(rng, 1.5, 22)
    count = int(min(spread(rng, 0.1, 2) * (SIDE / size) ** 2 / 2, 7000))
    return painted(rng, *leaves(rng, count, size, size * spread(rng, 1.2, 4), 3, rng.choice([1.3, 2.5, 40])))


def writing(rng):
    draw = ImageDraw.Draw(canvas := Image.new("L", (FINE, FINE)))
    size = spread(rng, 16, 110)
    font, bold = ImageFont.load_default(size), int(rng.choice([0, 0, size / 30]))
    for top in np.arange(0, FINE, size * rng.uniform(1.1, 2.2)):
        letters = rng.choice(list(string.ascii_lowercase * 2 + string.ascii_uppercase + " " * 14), int(1300 / size))
        draw.text((rng.uniform(0, 60), top), "".join(letters), 255, font, stroke_width=bold)
    canvas = canvas.rotate(rng.choice([0, rng.uniform(0, 180)]), Image.Resampling.BILINEAR)
    ink = shrunk(np.asarray(canvas, "f4")) / 255 * (1 + 0.15 * field(rng, 3))
    return spread(rng, 0.01, 0.3) * field(rng, rng.uniform(2.2, 4)) - ink


def strokes(rng):
    """Vessels, wires, or the joints of a wall."""
    draw = ImageDraw.Draw(canvas := Image.new("F", (FINE, FINE)))
    width, bend, is_wall = spread(rng, 1, 10), spread(rng, 0.01, 0.4), rng.random() < 0.3
    turn, pitch = rng.normal(0, 0.2), spread(rng, 25, 90)
    for number in range(int(spread(rng, 10, 150))):
        start, heading = rng.uniform(0, FINE) + 1j * rng.uniform(0, FINE), rng.uniform(0, 2 * np.pi)
        headings = heading + np.cumsum(rng.normal(0, bend, rng.integers(5, 60)))
        if is_wall:
            start, headings = (
                (start, np.full(4, turn)) if number % 3 else (pitch * number / 3, np.full(80, turn + 1.57))
            )
        path = start + np.cumsum(10 * np.exp(1j * headings))
        own = 1 if is_wall else spread(rng, 0.4, 1.6)
        draw.line(np.c_[path.real, path.imag].ravel().tolist(), own * rng.uniform(0.6, 1), max(round(width * own), 1))
    return shrunk(np.asarray(canvas)) + spread(rng, 0.01, 0.3) * field(rng, rng.uniform(2, 3.6))


def stars(rng):
    """Points, and some extended sources."""
    image = np.zeros((SIDE, SIDE), "f4")
    for width in (0, *spread(rng, 0.8, 6, rng.integers(4))):
        count, layer = int(spread(rng, 20, 2000) / (1 + width) ** 1.5) + 1, np.zeros_like(image)
        fluxes = np.minimum(1 + rng.pareto(rng.uniform(0.8, 3), count), 60)
        layer[tuple(rng.integers(SIDE, size=(2, count)))] = fluxes * (1 + 4 * width**2)
        image += ndimage.gaussian_filter(layer, width * spread(rng, 0.7, 1.4, 2))
    if rng.random() < 0.4:
        image = np.tanh(image / np.quantile(image, rng.uniform(0.99, 0.9995)).clip(0.1))
    return image + image.std() * spread(rng, 0.01, 0.5) * field(rng, rng.uniform(2, 3.5))


def terrain(rng):
    """Clouds, tissue or a relief in slanting light."""
    image = field(rng, rng.uniform(1.8, 3.2), spread(rng, 0.005, 0.4), stretch=spread(rng, 0.6, 1.7))
    if rng.random() < 0.5:
        image = image * np.exp(rng.uniform(0, 0.7) * field(rng, 3.5))
    if rng.random() < 0.5:
        image = np.tanh(spread(rng, 0.5, 6) * (image + rng.normal())) + 0.2 * image
    if rng.random() < 0.4:
        pits = shrunk((leaves(rng, int(spread(rng, 20, 500)), 1.5, 30, 2.7, 1.5)[0] > 0).astype("f4"))
        relief = np.gradient(ndimage.gaussian_filter(pits, spread(rng, 0.6, 2.5)), axis=rng.integers(2))
        image = image + relief * image.std() / relief.std() * spread(rng, 0.2, 2)
    return image


def drawing(rng):
    """Flat regions whose edges are as sharp as pixels allow: blocks, phantoms and silhouettes."""
    kind = rng.random()
    if kind < 0.35:
        side = int(spread(rng, 5, 40))
        cells = rng.random((SIDE // side + 1,) * 2)
        return np.kron(cells.round() if rng.random() < 0.3 else cells, np.ones((side, side)))[:SIDE, :SIDE]
    if kind < 0.5:
        return 1.0 * (field(rng, rng.uniform(3.5, 6), spread(rng, 0.02, 0.15)) > rng.normal(0, 0.5))
    labels, _, radii = leaves(rng, int(spread(rng, 10, 300)), spread(rng, 2, 12), 100, 2, spread(rng, 1.2, 10))
    fine = rng.random(len(radii))[labels]
    return fine[::2, ::2] if rng.random() < 0.6 else shrunk(fine)


KINDS = {objects: 0.36, grains: 0.18, writing: 0.08, strokes: 0.1, stars: 0.1, terrain: 0.18}


def standardized(values):
    return (values - values.mean()) / (values.std() + 1e-9)


def image(rng):
    """A scene as a sharp camera would show it, with its own softness, depth of field and sharpening."""
    if rng.random() < 0.12:
        return standardized(drawing(rng))
    first, second = rng.choice(list(KINDS), 2, p=list(KINDS.values()))
    scene = standardized(first(rng))
    if rng.random() < 0.4:
        other = ndimage.gaussian_filter(standardized(second(rng)), rng.choice([0, spread(rng, 0.7, 5)]))
        is_behind = ndimage.gaussian_filter(1.0 * (field(rng, 4.5, 0.02) > rng.normal(0.2, 0.5)), 0.5)
        scene = scene + is_behind * (other * spread(rng, 0.3, 1.5) + rng.normal() - scene)
    if rng.random() < 0.3:
        share = 0.5 + 0.5 * np.tanh(2 * field(rng, 5, 0.015))
        scene = scene + share * (ndimage.gaussian_filter(scene, spread(rng, 0.8, 3)) - scene)
    if first is not stars or rng.random() < 0.5:
        scene = ndimage.gaussian_filter(scene, np.clip(rng.normal(0.52, 0.2), 0, 1.2))
    if rng.random() < 0.35:
        scene = scene + rng.uniform(0, 0.7) * (scene - ndimage.gaussian_filter(scene, spread(rng, 0.7, 3)))
    return standardized(scene + spread(rng, 0.03, 1) * field(rng, 4))


def signal(rng):
    """Steps, spectral lines, both, or a rough trace."""
    length, kind = int(spread(rng, 128, 3000)), rng.random()

    def events(gap):
        is_regular, places = rng.random() < 0.2, np.zeros(length)
        places[:: int(gap)] = is_regular
        places[rng.integers(length, size=3 if is_regular else max(int(length / gap), 3))] += not is_regular
        return places > 0

    levels = np.cumsum(events(spread(rng, 8, 120)))
    steps = [rng.random(length + 1), np.arange(length + 1) % 2, np.cumsum(rng.normal(size=length + 1))]
    steps = steps[rng.choice(3, p=[0.6, 0.2, 0.2])][levels]
    lines = events(spread(rng, 10, 150)) * np.exp(rng.uniform(0.2, 1.5) * rng.standard_normal(length))
    if kind < 0.35:
        scene = steps
    elif kind < 0.75:
        scene = lines
        if rng.random() < 0.3:
            broad = ndimage.gaussian_filter(events(150) * rng.exponential(size=length), width := spread(rng, 1, 15))
            scene = scene + width * broad
    elif kind < 0.87:
        bumps = np.abs(field(rng, 6, spread(rng, 0.02, 0.1), (length,))) * (levels % 3 == 0)
        scene = standardized(steps) + rng.uniform(0, 2) * bumps + rng.uniform(0, 0.7) * standardized(lines)
    else:
        scene = field(rng, rng.uniform(1.5, 2.5), 0.01, (length,)) + rng.uniform(0, 2) * standardized(steps)
    scene = standardized(scene)
    if rng.random() < 0.5:
        scene = scene + spread(rng, 0.02, 1) * field(rng, rng.uniform(3, 6), 0.005, (length,))
    return ndimage.gaussian_filter(scene, rng.uniform(0, 0.7) * (rng.random() < 0.3))


def blobs(rng, shape, width):
    """Bells of that width and more. Those of one width are left out, since nothing tells them from blurred stars."""
    places, scene = np.indices(shape, "f4"), np.zeros(shape, "f4")
    widest, is_signed, tail = width * spread(rng, 1.5, 5), rng.random() < 0.3, rng.choice([0, 0, 0, 0.3])
    count = np.clip(spread(rng, 0.01, 0.3) * scene.size / (width * widest) ** (len(shape) / 2), 4, 120)
    oval = rng.choice([1, 1, 1.5])
    for own in spread(rng, width, widest, int(count)):
        squares = sum(
            ((axis - rng.uniform(0, n)) / (own * spread(rng, 1, oval))) ** 2 / 2
            for axis, n in zip(places, shape, strict=True)
        )
        bell = (1 + tail * squares) ** (-1 / tail) if tail else np.exp(-np.minimum(squares, 30))
        scene += np.float32(rng.uniform(-1 if is_signed else 0.2, 1)) * bell
    return scene


def billows(rng, shape, width):
    """A random field without detail finer than that width: smoothed, cut off, or with a steeply falling spectrum."""
    radius = width * np.sqrt(sum(np.ix_(*((np.pi * np.arange(n) / n) ** 2 for n in shape))))
    envelopes = [
        np.exp(-(radius**2) / 2),
        np.exp(-(radius**2) / 2) * (radius**2 + spread(rng, 0.01, 1)) ** -rng.uniform(0, 1),
        (radius < 1.7) * (radius**2 + 0.1) ** -rng.choice([0, rng.uniform(0, 0.6)]),
        (radius**2 + spread(rng, 0.001, 1)) ** -spread(rng, 0.6 + len(shape) / 5, 2),
    ]
    envelope = envelopes[rng.choice(4, p=[0.25, 0.3, 0.15, 0.3])]
    scene = standardized(fft.idctn(rng.standard_normal(shape) * envelope))
    return np.exp(rng.uniform(0.1, 0.7) * scene) if rng.random() < 0.2 else scene


def waves(rng, shape, width):
    """A few plane waves."""
    places, numbers = np.indices(shape, "f4").T, rng.normal(0, 0.5 / width, (rng.integers(2, 12), len(shape)))
    return sum(rng.uniform(0.3, 1) * np.sin(places @ number + rng.uniform(0, 7)) for number in numbers)


def soft(rng, ndim):
    """A scene in which nothing is sharp, and about the σ of its finest detail."""
    shape, width = (SIDE, SIDE) if ndim == 2 else (int(spread(rng, 200, 3000)),), spread(rng, 1.5, 10)
    scene = standardized(rng.choice([blobs, billows, waves], p=[0.35, 0.57, 0.08])(rng, shape, width))
    return scene + (rng.random() < 0.3) * spread(rng, 0.03, 1) * field(rng, 6, 0.01, shape), width


def sharp(rng, ndim):
    """Any other scene. Bare points, such as beads, are drawn more often, since they come nearest to a soft one."""
    if ndim == 1 or rng.random() > 0.1:
        return (signal if ndim == 1 else image)(rng)
    scene, count = np.zeros((SIDE, SIDE)), int(spread(rng, 20, 800))
    scene[tuple(rng.integers(SIDE, size=(2, count)))] = rng.lognormal(0, rng.uniform(0.1, 1.2), count)
    return standardized(scene)
