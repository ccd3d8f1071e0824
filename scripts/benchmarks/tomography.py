"""Tomography: unknown angles on one rank and on two, and the centre of a measured scan and of cut-off ones."""

import os
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import parvarpro as pv
from scripts.benchmarks.measuring import require, run_study
from tests.support import write_study
from tests.tomography.scans import chords

# λ is about the noise's deviation over that of the phantom's differences.
SCAN = {"model": "tomography", "truth": "phantom", "unknown": "angles", "angle_error": 1.0, "noise_level": 0.005}
SCAN |= {"size": 256, "angles": 180, "lam": 2.0}
TOOTH_CENTRE = 295.9
# The degrees that the views span, the bins, and the ranges of the centre and of the object's radius.
CUT_OFF = {
    "offset axis": (360, 40, (2, 8), (22, 30)),
    "wide object, full turn": (360, 40, (14, 19), (25, 60)),
    "wide object, half turn": (180, 40, (14, 19), (25, 60)),
}


def measured(problem, ranks, **solver):
    """The dataset and a rank's peak bytes."""
    with tempfile.TemporaryDirectory() as folder:
        study = write_study(Path(folder, "s.toml"), problem=problem, solver=solver)
        output, _, peak = run_study(study, ranks, "--ranks-per-case", ranks)
        return xr.load_dataset(output), peak


def unknown_angles():
    base = measured(SCAN | {"size": 32, "angles": 12}, 1, max_iterations=1, xtol=0, gtol=0)[1]
    (one, whole), (two, half) = (measured(SCAN, ranks) for ranks in (1, 2))
    require(float(abs(one.y_final - two.y_final).max()) < 1e-4, "one rank and two")
    first, last = np.sqrt(((one.y - one.y_true) ** 2).mean("parameter")).values[[0, -1]]
    print(f"  256², 180 angles: {one.status.item()}; rms error {first:.3f}° to {last:.3f}°, or {last / first:.1%}")
    for name, run in (("one rank", one), ("two ranks", two)):
        products = int(run.operator_products.sum())
        print(f"  {name}: {int(run.n_iterations)} steps, {products:,} products, {float(run.wall_seconds):.0f} s")
    print(f"  two ranks are {float(one.wall_seconds / two.wall_seconds):.2f} × as fast")
    for name, less in (("without the interpreter", base), ("with it", 0)):
        sizes = f"{(whole - less) / 1e6:.0f} MB on one rank, {(half - less) / 1e6:.0f} MB on each of two"
        print(f"  {name}, {sizes}: {(half - less) / (whole - less):.0%}")


def unknown_lam():
    for lam in (SCAN["lam"], "marginal"):
        run = measured(SCAN | {"lam": lam}, 1)[0]
        error, products = float(np.sqrt(((run.y_final - run.y_true) ** 2).mean())), int(run.operator_products.sum())
        print(f"  lam = {lam}: {run.status.item()}, an rms error of {error:.4f}°, {products:,} products")


def tooth():
    if not (folder := os.environ.get("PARVARPRO_REFERENCE_DATA")):
        print("  The tooth is left out: PARVARPRO_REFERENCE_DATA is not set.")
        return
    data, angles, weights = pv.read_sinogram(Path(folder, "measured", "tomopy_tooth.h5"))
    model = pv.TomographyModel(angles, centre=TOOTH_CENTRE + 10, binning=4)
    result = pv.solve(pv.Problem(model, data, "gradient", 20.0, weights=weights), None)
    print(
        f"  from 10 bins off: {result.status} at {result.y[0]:.2f}, {result.y[0] - TOOTH_CENTRE:+.2f} bins off, "
        f"after {result.n_iterations} steps and {result.wall_seconds:.0f} s"
    )


def cut_off():
    for name, (span, bins, centres, radii) in CUT_OFF.items():
        angles, errors, seconds = np.arange(60) * span / 60, [], []
        for seed in range(10):
            rng = np.random.default_rng(seed)
            centre, radius = rng.uniform(*centres), rng.uniform(*radii)
            centre = centre if seed % 2 else bins - 1 - centre
            data = chords(angles, bins, centre, radius, seed)
            result = pv.solve(pv.Problem(pv.TomographyModel(angles), data, "gradient", 1.0), None)
            errors.append(abs(result.y[0] - centre))
            seconds.append(result.wall_seconds)
        print(f"  {name}: at most {max(errors):.2f} bins off, in a median of {np.median(seconds):.1f} s")


PARTS = {"tomography": unknown_angles, "tomography-lam": unknown_lam, "tooth": tooth, "cut-off": cut_off}
