"""Large problems: ranks, memory, growth, products, and the cost model of docs/scale.md."""

import subprocess
import sys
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
        f"{float(run.wall_seconds):.0f} s, {peak / 4096**2:.0f} bytes an unknown"
    )


def seconds_an_iteration(problem, ranks=1, iterations=60, **solver):
    """By the difference of two solves that are cut off at different counts, which cancels the set-up."""
    fixed = {
        "schedule": "fixed",
        "eps0": 1e-15,
        "max_iterations": 0,
        "xtol": 0,
        "gtol": 0,
        "jacobian": "ruano",
        **solver,
    }
    (short, _), (long, peak) = (
        measured(problem, ranks, inner_max_iterations=count, **fixed) for count in (1, iterations + 1)
    )
    return float(
        (long.wall_seconds - short.wall_seconds) / (long.inner_iterations - short.inner_iterations).sum()
    ), peak


def growth():
    base = interpreter_bytes()
    kinds = {
        "signal, sparse": ({**PAPER_PROBLEM, "operator": "sparse"}, (10**5, 10**6), {"preconditioner": "none"}),
        "image, spectral": (IMAGE, (320, 1000), {}),
        "image, multigrid": (WEIGHTED, (320, 1000), {}),
    }
    for name, (problem, sizes, solver) in kinds.items():
        small, large = (
            np.median([seconds_an_iteration({**problem, "size": n}, iterations=40, **solver) for _ in range(3)], axis=0)
            for n in sizes
        )
        print(
            f"  {name:17} {1e3 * small[0]:.1f} → {1e3 * large[0]:.0f} ms an iteration "
            f"({large[0] / small[0]:.1f} ×), memory {(large[1] - base) / (small[1] - base):.1f} ×"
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


_PING = """
import numpy as np, time
from mpi4py import MPI
comm = MPI.COMM_WORLD
for count in (1, 1 << 18):
    one, other = np.ones(count), np.ones(count)
    comm.Barrier()
    start = time.perf_counter()
    for _ in range(500):
        comm.Sendrecv(one, 1 - comm.rank, recvbuf=other)
    comm.rank or print((time.perf_counter() - start) / 500)
"""


def cost_model():
    """T = a + c · (rows + overlap) · width, fitted on one and two ranks; then a network's latency and bandwidth."""
    shapes, overlap = [(256, 1), (512, 1), (1024, 1), (512, 2), (1024, 2)], 28
    pixels = np.array([n * (n / ranks + overlap * (ranks - 1)) for n, ranks in shapes])
    times = np.array([seconds_an_iteration({**WEIGHTED, "size": n}, ranks, 30)[0] for n, ranks in shapes])
    (fixed, each), *_ = np.linalg.lstsq(np.column_stack([1 / times, pixels / times]), np.ones(len(times)), rcond=None)
    misfit = np.abs((fixed + each * pixels) / times - 1).max()
    print(f"  a = {1e3 * fixed:.2f} ms, c = {1e9 * each:.0f} ns a pixel; the fit misses by at most {misfit:.0%}")
    ping = subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, "-c", _PING], capture_output=True, text=True, timeout=100
    )
    latency, long = map(float, ping.stdout.split())
    print(f"  in this node: {1e6 * latency:.1f} µs a message, {8 * 2**18 / long / 1e9:.1f} GB/s")
    print("  predicted for 16384², with 2 µs a message and 0.2 GB/s a rank:")
    for ranks in (64, 256, 1024, 4096):
        rows, width = 16384 / ranks, 16384
        compute = max(fixed, 0) + each * (rows + 2 * overlap) * width
        messages = 8 * width * (4 * 26 + 4 * overlap + 2) / 0.2e9 + 2e-6 * (
            10 * np.ceil(overlap / rows) + 6 * np.log2(ranks)
        )
        print(
            f"  {ranks:5} ranks: {1e3 * compute:.0f} ms computing, {1e3 * messages:.0f} ms messages, "
            f"efficiency {each * rows * width / (compute + messages):.0%}"
        )


PARTS = {"two-ranks": two_ranks, "largest": largest, "growth": growth, "products": products, "cost-model": cost_model}
