"""`deblur` with a measured PSF, a bound, a mask or counts beside scikit-image; and the report beside plain savefig."""

import io
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.signal
from skimage import color, data, restoration

import parvarpro as pv
from parvarpro.analysis.report import rendering
from scripts.benchmarks.measuring import require, run_study
from tests.imaging import detectors
from tests.imaging.scenes import error

_NOISE, _FULL_COUNT, _REPEATS = 0.005, 3000, 3


def _timed(tasks):
    """Each task's least CPU seconds over some turns, and its result."""
    seconds, results = np.full(len(tasks), np.inf), []
    for _ in range(_REPEATS):
        results = []
        for number, task in enumerate(tasks):
            start = time.process_time()
            results.append(task())
            seconds[number] = min(seconds[number], time.process_time() - start)
    return seconds, results


def _peer(method, b, kernel, mask=None):
    """It is told the blur, and gets mirrored data so that it has no dark rim to fight."""
    wide = np.pad(b if mask is None else restoration.inpaint_biharmonic(b, mask), 32, "symmetric")
    if method == "wiener":
        return restoration.unsupervised_wiener(wide, kernel, clip=False, rng=0)[0][32:-32, 32:-32]
    return restoration.richardson_lucy(wide.clip(1e-9), kernel, 30, clip=False)[32:-32, 32:-32]


def _cases(scene):
    """For each: the data, their unit, the kernel, our options and the peer's method."""
    rng, streak, bell = np.random.default_rng(0), detectors.shaken_kernel(), scipy.signal.windows.gaussian(17, 1.8)
    bell = np.outer(bell, bell) / bell.sum() ** 2
    shaken, soft = (scipy.signal.convolve(scene, kernel, "valid").clip(0) for kernel in (streak, bell))
    noise, counts = _NOISE * rng.standard_normal(soft.shape), rng.poisson(_FULL_COUNT * soft).astype(float)
    mask = rng.random(soft.shape) < 0.02
    mask[100:110, 60:75] = True
    return {
        "measured PSF": (shaken + noise, 1, streak, {"psf": streak}, "wiener"),
        "measured PSF, x ≥ 0": (shaken + noise, 1, streak, {"psf": streak, "nonnegative": True}, "lucy"),
        "mask": (soft + noise, 1, bell, {"mask": mask}, "wiener"),
        "counts": (counts, _FULL_COUNT, bell, {"likelihood": "poisson"}, "lucy"),
        "counts, x ≥ 0": (counts, _FULL_COUNT, bell, {"likelihood": "poisson", "nonnegative": True}, "lucy"),
    }


def deblur_options():
    photograph = np.pad(color.rgb2gray(data.astronaut()), 8, "symmetric")
    for side in (256, 512):
        scene = photograph[: side + 16, -side - 16 :]
        for name, (b, unit, kernel, options, method) in _cases(scene).items():
            tasks = partial(pv.deblur, b, **options), partial(_peer, method, b, kernel, options.get("mask"))
            with warnings.catch_warnings(action="ignore"):
                seconds, (result, theirs) = _timed(tasks)
            errors = [error(x / unit, scene[8:-8, 8:-8]) for x in (result.x, theirs)]
            # The peer is told the Gaussian, which deblur has to find.
            require(errors[0] < errors[1] * (1 if "psf" in options else 1.1), f"{name} has the errors {errors}")
            print(
                f"  {side}² {name:20} {seconds[0]:.2f} s, {seconds[0] / seconds[1]:.1f} × {method}; "
                f"the errors are {errors[0]:.4f} and {errors[1]:.4f}"
            )


def _plainly_saved(_, figure):
    files = {suffix: io.BytesIO() for suffix in ("png", "pdf")}
    for suffix, content in files.items():
        figure.savefig(content, format=suffix, dpi=rendering.DOTS_PER_INCH)
    return {suffix: content.getvalue() for suffix, content in files.items()}


def report_speed():
    with tempfile.TemporaryDirectory() as name:
        (study := Path(name) / "paper.toml").write_text((Path(__file__).parents[2] / "studies/paper.toml").read_text())
        write = partial(pv.analysis.write_report, run_study(study)[0])

        def plainly():
            with mock.patch.object(rendering.Renderer, "files", _plainly_saved):
                return write(Path(name) / "plain")

        seconds, pages = _timed([partial(write, Path(name) / "ours"), plainly])
        ours, theirs = ({path.name for path in page.parent.iterdir()} for page in pages)
        require(ours == theirs, "the files of the two reports")
        print(f"  {seconds[0]:.1f} s for {len(ours)} files, {seconds[0] / seconds[1]:.2f} × that with plain savefig")


PARTS = {"deblur-options": deblur_options, "report-speed": report_speed}
