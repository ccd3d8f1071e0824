"""Users' models with many right-hand sides, with default settings, beside an expert's scripts."""

from functools import partial

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

import parvarpro as pv
from scripts.benchmarks.measuring import in_turns, require
from tests.own_models import LowRank, Sensors


def wiberg(model):
    """Damped Gauss-Newton steps on U, from the normal equations of Kaufman's Jacobian. Returns the least objective."""
    (rows, rank), seen, b = model.shape, model.weights, model.b

    def grams(marks, factor):
        return (marks @ (factor[:, :, None] * factor[:, None]).reshape(len(factor), -1)).reshape(-1, rank, rank)

    def fitted(U):
        roots = np.linalg.inv(np.linalg.cholesky(grams(seen.T, U)))
        V = np.einsum("nji,nj->ni", roots, np.einsum("nij,nj->ni", roots, b.T @ U))
        residual = b - seen * (U @ V.T)
        return np.vdot(residual, residual) / 2, U, V, roots, residual

    (value, U, V, roots, residual), damping, places = fitted(model.matrix(model.y0)), 1e-4, np.arange(rows)
    while True:
        coupling = (((roots @ U.T) * seen.T[:, None])[:, :, None] * V[:, None, :, None]).reshape(V.size, U.size)
        hessian, slope = -(coupling.T @ coupling), (residual @ V).T.ravel()
        hessian.reshape(rank, rows, rank, rows)[:, places, :, places] += grams(seen, V)
        while True:
            damped = hessian + damping * hessian.diagonal().mean() * np.eye(U.size)
            step = sl.cho_solve(sl.cho_factor(damped, check_finite=False), slope, check_finite=False)
            if slope @ step < 1e-12 * value:
                return value
            if (trial := fitted(U + step.reshape(rank, rows).T))[0] < value:
                break
            damping *= 10
        (value, U, V, roots, residual), damping = trial, max(damping / 10, 1e-10)


def banded(model):
    """Kaufman's steps with one banded Cholesky factor for all right-hand sides. Returns y."""
    y, penalty = model.y0[0], model.lam**2 * (model.L.T @ model.L)
    while True:
        A = model.matrix([y])
        lower = sp.tril(A.T @ A + penalty, format="coo")
        bands = np.zeros(((lower.row - lower.col).max() + 1, A.shape[1]), order="F")
        bands[lower.row - lower.col, lower.col] = lower.data
        factor = sl.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
        solve = partial(sl.cho_solve_banded, (factor, True), check_finite=False)
        x = solve(A.T @ model.b)
        moved = model.derivatives([y])[0] @ x
        pulled = A.T @ moved
        step = np.vdot(moved, model.b - A @ x) / (np.vdot(moved, moved) - np.vdot(pulled, solve(pulled)))
        if abs(step) < 1e-8:
            return y
        y += step


def low_rank():
    for shape in ((100, 300, 3), (200, 400, 3)):
        model = LowRank(*shape)
        ways = {given or "neither": given for given in ("sensitivity", "derivatives", None)}
        tasks = {name: lambda g=given, m=model: pv.solve(m.problem(g), m.y0) for name, given in ways.items()}
        seconds, found = in_turns({"script": partial(wiberg, model), **tasks}, 7)
        print(f"  {shape[0]} × {shape[1]} of rank {shape[2]}: the script takes {1e3 * seconds['script']:.0f} ms")
        for name in tasks:
            require(abs(found[name].history.criterion_value[-1] / found["script"] - 1) < 1e-8, "the minima differ")
            print(f"    {name:12} {1e3 * seconds[name]:4.0f} ms ({seconds[name] / seconds['script']:.1f} ×)")


def right_hand_sides():
    for side in (40, 80):
        for count in (8, 64):
            model = Sensors(side, count)
            tasks = {"script": partial(banded, model), "ours": lambda m=model: pv.solve(m.problem(), m.y0)}
            seconds, found = in_turns(tasks, 5)
            require(abs(found["ours"].y[0] - found["script"]) < 1e-6, "the widths differ")
            ratio = seconds["ours"] / seconds["script"]
            print(f"  {side}², {count:2} right-hand sides: {seconds['ours']:.2f} s ({ratio:.1f} × the script's)")


PARTS = {"low-rank": low_rank, "right-hand-sides": right_hand_sides}
