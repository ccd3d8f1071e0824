"""Large problems: ranks, memory, growth and products."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import parvarpro as pv
from scripts.benchmarks.measuring import require, run_study
from scripts.benchmarks.speed import COLD, FULL_STEPS, LAM, phantom_data
from tests.support import PAPER_PROBLEM, write_study

IMAGE = {"truth": "phantom", "true_y": 3.0, "noise_level": 0.05, "boundary": "zero", "lam": LAM}
WEIGHTED = {**IMAGE, "regularizer": "oracle-tv", "tv_smoothing": 1e-4}


def measured(problem, ranks=1, **solver):
    """The dataset and a rank's peak bytes."""
    with tempfile.TemporaryDirectory() as folder:
        study = write_study(
            Path(folder, "s.toml"), problem=problem, solver={"y0": 2.0, **solver}, output={"solution": True}
        )
        output, _, peak = run_study(study, ranks, "--ranks-per-case", ranks)
        return xr.load_dataset(output, drop_variables=["x", "b", "x_true"]), peak


def interpreter_bytes():
    return measured({**WEIGHTED, "size": 32}, schedule="halving")[1]


def two_ranks():
    base, runs = interpreter_bytes(), {1: [], 2: []}
    for _ in range(3):
        for ranks, found in runs.items():
            found.append(measured({**WEIGHTED, "size": 1024}, ranks))
    require(abs(runs[1][0][0].y_final - runs[2][0][0].y_final) < 1e-6, "one rank and two")
    one, two = (
        np.median([(float(run.wall_seconds), peak - base) for run, peak in found], axis=0) for found in runs.values()
    )
    print(f"  1024²: {one[0]:.1f} s on one rank, {two[0]:.1f} s on two: {one[0] / two[0]:.2f} × as fast")
    print(f"  {one[1] / 1e6:.0f} MB on one rank, {two[1] / 1e6:.0f} MB on each of two: {two[1] / one[1]:.0%}")


def largest():
    # Without a prior, this functional would collapse to no blur.
    run, peak = measured(
        {**IMAGE, "size": 4096, "prior": "quadratic", "prior_mean": 3.0, "prior_weight": 1e3}, xtol=1e-4
    )
    print(
        f"  4096²: {run.status.item()} after {int(run.n_iterations)} steps, "
        f"{float(run.wall_seconds):.0f} s, {peak / 4096**2:.0f} bytes per unknown"
    )


def seconds_an_iteration(problem, ranks=1, **solver):
    """With a rank's peak bytes. The difference of solves that are cut off at two counts cancels the set-up."""
    one_solve = {"schedule": "fixed", "eps0": 1e-15, "max_iterations": 0, "xtol": 0, "gtol": 0, "jacobian": "ruano"}
    figures = []
    for _ in range(3):
        runs = [measured(problem, ranks, inner_max_iterations=count, **one_solve, **solver) for count in (1, 41)]
        figures.append([(float(run.wall_seconds), float(run.inner_iterations.sum()), peak) for run, peak in runs])
    short, long = np.median(figures, axis=0)
    return (long[0] - short[0]) / (long[1] - short[1]), long[2]


def growth():
    kinds = {
        "signal, sparse": ({**PAPER_PROBLEM, "operator": "sparse"}, (1024, 10**5, 10**6), {"preconditioner": "none"}),
        "image, spectral": (IMAGE, (32, 320, 1000), {}),
        "image, multigrid": (WEIGHTED, (32, 320, 1000), {}),
    }
    for name, (problem, sizes, solver) in kinds.items():
        tiny, small, large = (seconds_an_iteration({**problem, "size": n}, **solver) for n in sizes)
        small_bytes, large_bytes = small[1] - tiny[1], large[1] - tiny[1]
        print(
            f"  {name:17} {1e3 * small[0]:.1f} → {1e3 * large[0]:.0f} ms per iteration ({large[0] / small[0]:.1f} ×), "
            f"{small_bytes / 1e6:.0f} → {large_bytes / 1e6:.0f} MB ({large_bytes / small_bytes:.1f} ×)"
        )


def products():
    b, truth = phantom_data(128)
    for name, prior in (("gradient", pv.QuadraticPrior(3.0, 5.0)), ("oracle-tv", None)):
        problem = pv.Problem(pv.BlurModel(boundary="zero"), b, name, LAM, truth=truth, tv_smoothing=1e-4, prior=prior)
        paper, ours = pv.solve(problem, 2.0, max_iterations=12, **FULL_STEPS, **COLD), pv.solve(problem, 2.0)
        require(abs(paper.y - ours.y) < 1e-6, f"{paper.y}, {ours.y}")
        counts = [int(result.history.operator_products.sum()) for result in (paper, ours)]
        print(
            f"  {name:10} paper's algorithm {counts[0]:,}, defaults {counts[1]:,}: {counts[0] / counts[1]:.0f} × fewer"
        )


PARTS = {"two-ranks": two_ranks, "largest": largest, "growth": growth, "products": products}
