"""Tomography's speed: the centre beside one reconstruction, and the projector beside its stored matrix."""

import resource
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import parvarpro as pv
from parvarpro.tomography.rays import TAPS, view_matrix
from scripts.benchmarks.measuring import require, without_numba
from tests.support import write_study
from tests.tomography.scans import blank, bound, bumps, chords, half_turn

LAM, OFF_CENTRE = 2.0, -4.6


def timed(task):
    start, outcome = time.process_time(), task()
    return time.process_time() - start, outcome


def by_solve(data, lam, **keys):
    model = pv.TomographyModel(len(data), **keys)
    result = pv.solve(pv.Problem(model, data, "gradient", lam or "marginal"), None)
    return result.status, result.y, result.lam, result.x


def by_study(data, lam, **keys):
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "b.npy"), data)
        problem = {"model": "tomography", "data": "b.npy", "angles": len(data), **keys} | ({"lam": lam} if lam else {})
        run = pv.run_study(write_study(Path(folder, "s.toml"), problem=problem), Path(folder, "s.nc"), quiet=True)
        return run.status.item(), run.y_final.values.ravel(), float(run.lam_used.values.ravel()[-1]), None


def centre(side, ways=(by_solve, by_study)):
    """The peer is the same call with the true centre, and with the λ that the search has used or found."""
    truth, views = (side - 1) / 2 + OFF_CENTRE, 3 * side // 4
    data = chords(half_turn(views), side, truth, 0.42 * side)
    for way in ways:
        way(data[::2], 100.0, unknown=[], size=min(side, 80), binning=side // 128)  # loads the libraries
        for given in (LAM, None):
            ours, (status, y, lam, x) = timed(partial(way, data, given))
            peer, (*_, known) = timed(partial(way, data, lam, unknown=[], centre=truth))
            require(status == "converged" and abs(y[0] - truth) < 0.05, "the centre")
            require(x is None or np.linalg.norm(x - known) < 0.03 * np.linalg.norm(known), "the images")
            print(
                f"  {side}², {views} views, {way.__name__[3:]}, λ = {lam:.2f} {'as given' if given else 'by default'}: "
                f"{y[0] - truth:+.3f} bins off in {ours:.1f} s, {ours / peer:.2f} × one reconstruction",
                flush=True,
            )


def product_pair(side, views):
    local, y0 = bound(blank(pv.TomographyModel(views, []), (views, side)))
    A, x = local.model.at(y0).operator, bumps((side, side)).ravel()
    return lambda: A.adjoint_times(A @ x)


def stored_pair(side, views):
    """With the whole matrix in memory, in blocks of four views."""
    places, x = np.arange(side) - (side - 1) / 2, bumps((side, side)).ravel()
    u, v, angles = np.tile(places, side), -places.repeat(side), np.deg2rad(half_turn(views)).reshape(-1, 4)
    blocks = [view_matrix(u, v, side, each, np.full(4, (side - 1) / 2)) for each in angles]
    blocks, is_on_detector = [(A, A.T) for A in blocks], np.tile(np.pad(np.ones(side), TAPS), 4)
    return lambda: sum(transposed @ (is_on_detector * (A @ x)) for A, transposed in blocks)


def best_of_three(task):
    return min((timed(task) for _ in range(3)), key=lambda each: each[0])


def projector():
    for side, views in ((128, 96), (512, 384)):
        peer, expected = best_of_three(stored_pair(side, views))
        ours, found = best_of_three(product_pair(side, views))
        with without_numba():
            plain, same = best_of_three(product_pair(side, views))
        require(np.allclose([found, same], expected, rtol=1e-10), "the products")
        print(
            f"  {side}², {views} views: A and Aᵀ take {ours:.3f} s, {ours / peer:.2f} × the stored matrix; "
            f"without numba {plain / peer:.1f} ×"
        )


def large_scan(side=1024, views=720):
    """Run it alone, since the peak is that of the process."""

    def peak():
        return f"at a peak of {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB"

    print(f"  {side}², {views} views: A and Aᵀ take {timed(product_pair(side, views))[0]:.1f} s, {peak()}", flush=True)
    data = chords(half_turn(views), side, side / 2 + OFF_CENTRE, 0.42 * side)
    problem = pv.Problem(pv.TomographyModel(views), data, "gradient", LAM)
    with warnings.catch_warnings(action="ignore", category=pv.ConvergenceWarning):
        seconds, result = timed(partial(pv.solve, problem, None, max_iterations=1, inner_max_iterations=3))
    print(f"  a solve that is cut to {result.n_iterations} step of 3 inner iterations: {seconds:.0f} s, {peak()}")


PARTS = {
    "centre": partial(centre, 128),
    "centre-512": partial(centre, 512),
    "projector": projector,
    "projector-1024": large_scan,
}
