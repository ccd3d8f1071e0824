"""How well `deblur` finds the blur and restores, with one set of defaults."""

import warnings
from functools import partial

import numpy as np
import scipy.fft
import scipy.ndimage
from skimage import data, restoration

import parvarpro as pv
from scripts.benchmarks.estimation import Tally
from scripts.benchmarks.measuring import in_turns
from tests.imaging.scenes import CROP, error, gaussian_psf, observed, photograph

PHOTOGRAPHS = ["camera", "moon", "coins", "text", "brick", "astronaut"]
# Looked at while the defaults were chosen, beside the six above.
DEVELOPMENT = ["chelsea", "gravel", "rocket", "immunohistochemistry"]
# These had a part in two constants only: the shares of the spectrum beside the edges. See also `held-out`.
UNSEEN = [
    "coffee",
    "grass",
    "page",
    "hubble_deep_field",
    "stereo_motorcycle",
    "small_cell",
    "small_retina",
    "small_grass",
]


def best_tikhonov_error(b, truth, sigma):
    """With the true σ, a gradient penalty, the reflecting boundary, and the λ that the truth picks."""
    down, across = (np.pi * np.arange(n) / n for n in b.shape)
    blur = np.outer(*(np.exp(-0.5 * (sigma * w) ** 2) for w in (down, across)))
    penalty = np.add.outer(*(4 * np.sin(w / 2) ** 2 for w in (down, across)))
    known, wanted = (scipy.fft.dctn(each, norm="ortho") for each in (b, truth))
    return min(error(known * blur / (blur**2 + lam**2 * penalty), wanted) for lam in np.geomspace(1e-3, 10, 60))


def photographs(names):
    rows, tally = [], Tally()
    for name in names:
        for sigma, level in ((1.5, 0.01), (1.5, 0.05), (3, 0.01), (3, 0.05)):
            b, truth = observed(photograph(name), sigma, level)
            result = pv.deblur(b)
            tally.add(result, sigma)
            found = error(result.x, truth)
            rows.append(
                (result.y[0] / sigma - 1, found / error(b, truth), found / best_tikhonov_error(b, truth, sigma))
            )
        print(
            f"  {name:22} σ off by",
            *(f"{row[0]:+4.0%}" for row in rows[-4:]),
            " error / data's",
            *(f"{row[1]:.2f}" for row in rows[-4:]),
        )
    off, against_data, against_best = np.abs(rows).T
    print(
        f"σ off by a median of {np.median(off):.1%}, at worst {off.max():.1%}; "
        f"{np.sum(against_data < 1)} of {len(rows)} closer to the truth than their data; "
        f"median error {np.median(against_best):.3f} × the best Tikhonov result"
    )
    print(tally)


def piecewise_constant():
    images = {"shepp-logan": data.shepp_logan_phantom()[::2, ::2], "horse": np.pad(~data.horse()[::2, ::2], 20) * 1.0}
    for name, image in images.items():
        for level in (0.01, 0.05):
            b, truth = observed(np.pad(image, CROP), 2.0, level)
            tv, gradient = (error(pv.deblur(b, regularizer=each).x, truth) for each in ("tv", "gradient"))
            wiener = error(restoration.unsupervised_wiener(b, gaussian_psf(2.0), clip=False, rng=0)[0], truth)
            print(
                f"  {name:12} {level:.0%} noise: tv {tv:.3f}, gradient {gradient:.3f}, unsupervised_wiener {wiener:.3f}"
            )


def anisotropic():
    b, _ = observed(photograph("camera"), (3, 5), 0.01)
    for y0 in (None, [1, 1.5, 0.3], [9, 7, 1.0], [8, 1.5, -0.5]):
        print(f"  from {y0}: {pv.deblur(b, 'anisotropic-gaussian', y0=y0).y.round(3)}")


def speed():
    b = scipy.ndimage.gaussian_filter(photograph("camera"), 3) + 0.006 * np.random.default_rng(0).standard_normal(
        (512, 512)
    )
    tasks = {
        "ours": partial(pv.deblur, b),
        "theirs": partial(restoration.unsupervised_wiener, b, gaussian_psf(3), rng=0),
    }
    ours, theirs = in_turns(tasks, 5)[0].values()
    print(f"  512 × 512: deblur {ours:.2f} s, unsupervised_wiener {theirs:.2f} s, ratio {ours / theirs:.1f}")


PARTS = {
    "photographs": partial(photographs, PHOTOGRAPHS),
    "development": partial(photographs, DEVELOPMENT),
    "unseen": partial(photographs, UNSEEN),
    "piecewise-constant": piecewise_constant,
    "anisotropic": anisotropic,
    "deblur-speed": speed,
}
warnings.simplefilter("ignore", pv.ConvergenceWarning)
warnings.simplefilter("ignore", pv.SettingWarning)
