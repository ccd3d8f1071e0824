"""Users' models with many parameters, with default settings: beside an expert's script, and beside `columns`."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

import parvarpro as pv
from scripts.benchmarks.measuring import in_turns, require
from tests.many_parameters import Channels, Frames, Views


def script(scan, steps=10, depth=5):
    """Joint Gauss-Newton steps on SciPy with Anderson's mixing, for a number of steps that is known to suffice."""
    n, root, penalty = scan.L.shape[1], np.sqrt(scan.weight), scan.lam * scan.L
    x, y, iterations, past = np.zeros(n), scan.y0, 0, []
    for k in range(steps):
        M = sp.vstack([scan.matrix(y), penalty], format="csr")
        d = np.pad(scan.b, (0, penalty.shape[0]))
        solved = lsqr(M, d - M @ x, atol=1e-4 * 0.5**k, btol=0)
        x = x + solved[0]
        residual = np.concatenate([d - M @ x, -root * y])
        border = sp.vstack([scan.sensitivity(y, x), sp.csr_array((penalty.shape[0], len(y))), root * sp.eye(len(y))])
        units = 10 / sp.linalg.norm(border, axis=0)
        whole = sp.hstack([sp.vstack([M, sp.csr_array((len(y), n))]), border @ sp.diags(units)], format="csr")
        stepped = lsqr(whole, residual, atol=1e-5 * 0.5**k, btol=0)
        iterations += solved[2] + stepped[2]
        x, step = x + stepped[0][:n], units * stepped[0][n:]
        past = [*past[1 - depth :], (y + step, step)]
        y = y + step
        if k > 2:
            ends, turns = np.diff(past, axis=0).transpose(1, 2, 0)
            y = y - ends @ np.linalg.lstsq(turns, step, rcond=1e-8)[0]
    return residual @ residual / 2, 2 * iterations


def products(result):
    require(result.status == "converged", result.message)
    return int(result.history.operator_products.sum())


def views():
    scan = Views(64, 45)
    tasks = {
        given: lambda given=given: pv.solve(scan.problem(given), scan.y0) for given in ("derivatives", "sensitivity")
    }
    seconds, found = in_turns({"script": lambda: script(scan), **tasks}, 5)
    value, spent = found["script"]
    print(f"  {'the script':12} {spent:6,} products          {seconds['script']:5.2f} s")
    for given in tasks:
        result = found[given]
        require(abs(result.history.criterion_value[-1] / value - 1) < 1e-6, "the minima differ")
        print(
            f"  {given:12} {products(result):6,} products ({products(result) / spent:.1f} ×)  {seconds[given]:5.2f} s "
            f"({seconds[given] / seconds['script']:.2f} ×), {result.n_iterations} steps"
        )
    more = Views(64, 180)
    results = found["derivatives"], pv.solve(more.problem(), more.y0)
    each = [products(result) / (result.n_iterations + 1) for result in results]
    print(f"  products per step: {each[0]:.0f} with 45 views, {each[1]:.0f} with 180 ({each[1] / each[0]:.2f} ×)")


def frames(count):
    model = Frames(48, count)
    auto, columns = (pv.solve(model.problem(), model.y0, outer_solver=word) for word in ("auto", "columns"))
    require(np.abs(auto.y - columns.y).max() < 1e-5, "the shifts differ")
    for name, result in (("auto", auto), ("columns", columns)):
        print(f"  {name:8} {products(result):8,} products, {result.n_iterations} steps, {result.wall_seconds:.1f} s")
    print(f"  {products(columns) / products(auto):.0f} × fewer products, with {len(model.y0)} parameters")


def thousands():
    for count in (100, 1000, 10_000):
        model = Channels(count)
        result = pv.solve(model.problem(), model.y0, schedule="adaptive")
        print(
            f"  r = {count:6,}: {products(result):4} products, {result.n_iterations} steps, {result.wall_seconds:.2f} s"
        )


PARTS = {"views": views, "frames-24": partial(frames, 24), "frames-48": partial(frames, 48), "thousands": thousands}
