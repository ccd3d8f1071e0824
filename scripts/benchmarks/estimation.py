"""How well `deblur` finds the blur in what instruments deliver, and whether its intervals and warnings are honest."""

import os
from pathlib import Path

import numpy as np
import scipy.ndimage
from PIL import Image

import parvarpro as pv
from tests.imaging import instruments as made
from tests.imaging.scenes import SOFT_SCENES, observed, photograph, soft_scene, steps

# None of these had a part in the design of the fits of noise and zeros.
SCENES = ["coffee", "stereo_motorcycle", "small_retina", "grass"]
# Debian's package mate-backgrounds puts twelve photographs here. They had no part in any choice that
# changes an estimate or its interval.
HELD_OUT = Path(os.environ.get("PARVARPRO_PHOTOGRAPHS", "/usr/share/backgrounds/mate/nature"))
# A result is good up to the first error, and must have a warning beyond the second.
GOOD, BAD = 0.15, 0.25
# A large λ has no effect on the blur that is found, and makes restoring one with zeros quick.
QUICK = {"lam": 3.0}


class Tally:
    """Of the first parameter."""

    def __init__(self):
        self.rows = []

    def add(self, result, truth):
        """Returns the error, marked with ! if there is a warning and with ? if the interval misses."""
        off, (low, high) = result.y[0] / truth - 1, result.y_interval[0]
        is_warned = any(notice.is_doubt for notice in result.warnings)
        self.rows.append((abs(off), low <= truth <= high, (high - low) / 2 / result.y[0], is_warned))
        return f"{off:+4.0%}{' !'[is_warned]}{'? '[bool(low <= truth <= high)]}"

    def __str__(self):
        off, holds, half_widths, is_warned = np.transpose(self.rows)
        return (
            f"{len(off)} cases, off by a median of {np.median(off):.1%}, at worst {off.max():.1%}; "
            f"{holds.sum():.0f} intervals hold the truth, median half-width {np.nanmedian(half_widths):.1%}; "
            f"warned: {is_warned[off > BAD].sum():.0f} of {np.sum(off > BAD)} bad, "
            f"{is_warned[off <= GOOD].sum():.0f} of {np.sum(off <= GOOD)} good"
        )


def scenes():
    return [made.middle(photograph(name)) for name in SCENES]


def table(rows, psf="gaussian", **options):
    """`rows` has, by label, pairs of data and the truth."""
    tally = Tally()
    for label, cases in rows.items():
        print(
            f"  {label:22}", *(tally.add(pv.deblur(data, psf, **options), truth) for data, truth in cases), flush=True
        )
    print(tally)


def coloured_noise():
    noises = {
        "JPEG 80": lambda clean: made.jpeg(clean, 80),
        "JPEG 95": lambda clean: made.jpeg(clean, 95),
        "correlated": made.correlated,
        "demosaiced": made.demosaiced,
        "resampled": made.resampled,
    }
    clean = [(made.gaussian(scene, sigma), sigma) for sigma in (2, 3.5) for scene in scenes()]
    table({name: [(noisy(each), sigma) for each, sigma in clean] for name, noisy in noises.items()})


def signals():
    def ends(mode):
        clean = [
            (scipy.ndimage.gaussian_filter(10 + steps(300, k), 2 + k % 4, mode=mode), 2 + k % 4) for k in range(10)
        ]
        return [(made.white(each, 0.01), sigma) for each, sigma in clean]

    rows = {f"steps, {mode}": ends(mode) for mode in ("constant", "reflect", "wrap")}
    table(rows | {"Poisson lines": [(made.lines(600, 1.5 + k % 3, k), 1.5 + k % 3) for k in range(10)]})


def defocus():
    def discs(gamma):
        pairs = ((made.convolved(scene, made.disc(r), gamma), r) for r in (3, 6.5, 12) for scene in scenes())
        return [(made.white(clean, 0.5).round(), radius) for clean, radius in pairs]

    rows = {"discs": discs(1.0), "gamma 2.2 left in": discs(2.2)}
    if folder := os.environ.get("PARVARPRO_REFERENCE_DATA"):
        radii = {5: 3.5, 8: 6.0}
        rows["lenses"] = [(pv.read_array(Path(folder, f"measured/hdc2021_step{k}.png")), r) for k, r in radii.items()]
    table(rows, "defocus", **QUICK)


def motion():
    def streaks(length):
        kernels = (made.streak(length, angle) for angle in (0, 0.5, 1.3, 2.4))
        return [(made.white(made.convolved(*pair)), length) for pair in zip(scenes(), kernels, strict=True)]

    table({f"length {length}": streaks(length) for length in (6, 14, 30)}, "motion", **QUICK)


def families():
    """What "auto" chooses, and whether "gaussian" is said not to fit."""
    blurs = {
        "gaussian": lambda scene, k: made.gaussian(scene, 2.5),
        "anisotropic-gaussian": lambda scene, k: made.gaussian(scene, (4, 2)),
        "defocus": lambda scene, k: made.convolved(scene, made.disc(5)),
        "motion": lambda scene, k: made.convolved(scene, made.streak(14, k)),
        "shake": lambda scene, k: made.convolved(scene, made.shake(10 + 4 * k, 10 + k)),
    }
    for name, blurred in blurs.items():
        data = [made.white(blurred(scene, k)) for k, scene in enumerate(scenes())]
        misfits = sum(any(notice.code == "psf-misfit" for notice in pv.deblur(b, **QUICK).warnings) for b in data)
        print(
            f"  {name:22} misfits of gaussian: {misfits}; auto:",
            *(pv.deblur(b, "auto", **QUICK).psf for b in data),
            flush=True,
        )


def held_out():
    """Each photograph is shrunk to about 400 pixels a side, which makes its parts in focus sharp."""
    if not (files := sorted(HELD_OUT.glob("*.jpg"))):
        print("  Install mate-backgrounds, or set PARVARPRO_PHOTOGRAPHS to a folder of photographs.")
        return
    rows = {}
    for file in files:
        image = Image.open(file).convert("F")
        scene = np.asarray(image.reduce(max(max(image.size) // 400, 1)), float)
        rows[file.stem] = [(observed(scene, s, level)[0], s) for s in (1.5, 3) for level in (0.01, 0.05)]
    table(rows)


def soft_scenes():
    """Signals, and then images, in which nothing is sharp."""
    blurs = [(sigma, level) for sigma in (1.5, 3) for level in (0.003, 0.01, 0.05)]

    def cases(name, shape):
        return [(observed(soft_scene(name, shape, 100 + k), *blur, k)[0], blur[0]) for k, blur in enumerate(blurs)]

    for shape in ((1000,), (224, 224)):
        table({name: cases(name, shape) for name in SOFT_SCENES}, **QUICK)


PARTS = {
    "coloured-noise": coloured_noise,
    "signals": signals,
    "defocus": defocus,
    "motion": motion,
    "families": families,
    "held-out": held_out,
    "soft-scenes": soft_scenes,
}
