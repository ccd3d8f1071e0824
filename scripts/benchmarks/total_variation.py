"""Total variation with a known blur, beside PyLops' split Bregman at the same error. See docs/performance.md."""

import functools

import numpy as np
import pylops
from pylops.optimization.cls_sparsity import SplitBregman
from scipy.ndimage import gaussian_filter
from skimage import data, transform

import parvarpro as pv
from scripts.benchmarks.measuring import in_turns, require
from tests.imaging.scenes import error

SIGMA, NOISE = 2.0, 0.01
# PyLops stops as soon as its error is within this factor of ours, which it can know only from the truth.
SLACK, MOST_STEPS = 1.01, 400
# For each scene and side: our λ, and the λ, threshold and LSQR iterations a step with which PyLops was quickest.
CASES = {
    ("phantom", 200): (0.004, (0.0065, 0.2, 20)),
    ("phantom", 512): (0.006, (0.008, 0.4, 20)),
    ("photograph", 200): (0.011, (0.011, 0.1, 10)),
    ("photograph", 512): (0.011, (0.011, 0.1, 10)),
}
MODES = {"reflect": "reflect", "zero": "constant"}


def _observed(name, side, boundary):
    if name == "phantom":
        truth = transform.resize(data.shepp_logan_phantom(), (side, side), order=0, anti_aliasing=False)
    else:
        truth = transform.resize(data.camera() / 255, (side, side))
    clean = gaussian_filter(truth, SIGMA, mode=MODES[boundary])
    return clean + NOISE * np.sqrt(np.mean(clean**2)) * np.random.default_rng(0).standard_normal(clean.shape), truth


def _ours(b, boundary, lam):
    result = pv.solve(pv.Problem(pv.BlurModel(boundary=boundary), b, "tv", lam), SIGMA, bounds=(SIGMA, SIGMA))
    require(result.success, result.message)
    return result.x


def _split_bregman(b, boundary, truth, goal, lam, threshold, iterations, relaxation=1.6):
    """From x = b, with a separable filter, which is quicker than Convolve2D, and an over-relaxed Bregman update."""

    def blur(v):
        return gaussian_filter(v.reshape(b.shape), SIGMA, mode=MODES[boundary]).ravel()

    solver = SplitBregman(pylops.FunctionOperator(blur, blur, b.size, b.size))
    slopes = [pylops.FirstDerivative(b.shape, axis=axis, kind="forward") for axis in (0, 1)]
    weights = {"mu": (threshold / lam) ** 2, "epsRL1s": [threshold] * 2, "tau": relaxation}
    x = solver.setup(b.ravel(), slopes, x0=b.flatten(), niter_inner=1, **weights)
    while error(x, truth.ravel()) > goal and solver.iiter < MOST_STEPS:
        x = solver.step(x, iter_lim=iterations, damp=0, atol=0, btol=0)
    return x.reshape(b.shape)


def beside_pylops(side):
    for name in ("phantom", "photograph"):
        lam, tuned = CASES[name, side]
        for boundary in MODES:
            b, truth = _observed(name, side, boundary)
            ours = functools.partial(_ours, b, boundary, lam)
            goal = SLACK * error(ours(), truth)
            tasks = {"ours": ours, "theirs": functools.partial(_split_bregman, b, boundary, truth, goal, *tuned)}
            seconds, found = in_turns(tasks, 3 if side < 512 else 1)
            errors = {who: error(x, truth) for who, x in found.items()}
            require(errors["theirs"] <= goal, f"PyLops has the error {errors['theirs']:.4f}, above {goal:.4f}")
            print(
                f"  {side}² {name}, {boundary}: {seconds['ours']:.2f} s, PyLops {seconds['theirs']:.2f} s, "
                f"{seconds['theirs'] / seconds['ours']:.1f} × as fast; errors {errors['ours']:.4f} and "
                f"{errors['theirs']:.4f}, the data's {error(b, truth):.4f}"
            )


PARTS = {f"tv-{side}": functools.partial(beside_pylops, side) for side in (200, 512)}
