"""Each further feature once, on a small input and on one ten times as large, beside SciPy where it has that."""

import contextlib
import tempfile
import time
import warnings

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

import parvarpro as pv
from parvarpro.cli import main
from scripts.benchmarks.measuring import require

TRUE, START = np.array([0.4, 2.5]), np.array([0.3, 3.5])


def seconds(task):
    """The CPU time of its second run, or of its first where that is long."""
    for _ in range(2):
        start = time.process_time()
        found = task()
        if (spent := time.process_time() - start) > 1:
            break
    return spent, found


def fits(points):
    """By name: our task, and SciPy's on all unknowns or None. Both return y."""
    t, random = np.linspace(0, 8, points), np.random.default_rng(points)

    def terms(y):
        return np.exp(-np.outer(t, [*y, 0]))

    def waves(y):
        return np.exp(np.outer(t, [1j * y[1] - y[0]]))

    model, mean = pv.MatrixModel(terms), terms(TRUE) @ [900, 600, 30]
    b, other, counts = *random.normal(mean, 3, (2, points)), random.poisson(mean)
    spiky, ringing = b + 200 * (random.random(points) < 0.03), waves(TRUE)[:, 0] + random.normal(0, 0.01, points)
    first = np.r_[START, np.linalg.lstsq(terms(START), b, rcond=None)[0]]

    def peer(misfit, start=first, **keys):
        return lambda: least_squares(misfit, start, x_scale="jac", xtol=1e-10, ftol=1e-12, **keys).x[:2]

    def fitted(p):
        return terms(p[:2]) @ p[2:5]

    def deviance(p):
        return np.sign(counts - (mu := fitted(p))) * np.sqrt(np.abs(2 * (mu - counts + counts * np.log(counts / mu))))

    def ours(problem, y0=START, **keys):
        return lambda: pv.solve(problem, y0, **keys).y

    plain = pv.Problem(model, b)
    result = pv.solve(plain, START)
    return {
        "a plain fit": (ours(plain), peer(lambda p: fitted(p) - b)),
        "x ≥ 0": (
            ours(pv.Problem(model, b, x_bounds=(0, None))),
            peer(lambda p: fitted(p) - b, np.abs(first), bounds=(0, np.inf)),
        ),
        "counts": (ours(pv.Problem(model, counts, likelihood="poisson")), peer(deviance, np.r_[START, 900, 600, 30])),
        "huber": (
            ours(pv.Problem(model, spiky, likelihood="huber", huber_threshold=4.0)),
            peer(lambda p: fitted(p) - spiky, loss="huber", f_scale=4.0),
        ),
        "two datasets": (
            ours(pv.JointProblem([plain, pv.Problem(model, other)])),
            peer(lambda p: (terms(p[:2]) @ p[2:].reshape(2, 3).T - np.c_[b, other]).ravel(), np.r_[first, first[2:]]),
        ),
        "complex data": (
            ours(pv.Problem(pv.MatrixModel(waves), ringing), [0.3, 2.4]),
            peer(lambda p: (waves(p)[:, 0] * complex(*p[2:]) - ringing).view(float), [0.3, 2.4, 1, 0]),
        ),
        "gauss-newton": (ours(plain, method="gauss-newton"), peer(lambda p: fitted(p) - b)),
        "profile_intervals": (lambda: pv.profile_intervals(plain, result), None),
        "check_model": (lambda: pv.check_model(plain, START), None),
        "100 samples": (lambda: pv.solve(plain, START).samples(100), None),
    }


def make(seed):
    t = np.linspace(0, 8, 100)
    b = np.random.default_rng(seed).normal(np.exp(-np.outer(t, TRUE)) @ [2, 1], 0.01)
    return pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(t, y))), b)


def studies(seeds):
    """The same for a study with two cases for each seed. The tasks build on each other."""
    sweep = {"seed": range(seeds), "schedule": ["exact", "halving"]}
    study = {"problem": {"factory": make}, "solver": {"y0": START}, "sweep": sweep}
    recorded = study | {"output": {"record": lambda iterate: {"slow": iterate.y[0]}}}

    def analysed(function, *arguments):
        return lambda: function(xr.load_dataset("study.nc"), *arguments)

    tasks = {
        "a loop over solve": lambda: [
            pv.solve(make(seed), START, schedule=each) for seed in range(seeds) for each in sweep["schedule"]
        ],
        "a study of that": lambda: pv.run_study(study, overwrite=True, quiet=True),
        "with record": lambda: pv.run_study(recorded, "recorded.nc", overwrite=True, quiet=True),
        "with nothing left to do": lambda: pv.run_study(study, quiet=True),
        "status": lambda: main(["status", "study.nc"]),
        "convergence_rates": analysed(pv.analysis.convergence_rates),
        "ensemble_statistics": analysed(pv.analysis.ensemble_statistics, "y_final"),
        "combine": lambda: pv.analysis.combine(["study.nc", "recorded.nc"]),
        "report": lambda: main(["report", "study.nc"]),
    }
    return {name: (task, None) for name, task in tasks.items()}


def features():
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for tasks, sizes, unit in ((fits, (300, 3000), "points"), (studies, (50, 500), "seeds")):
            lines = {}
            for size in sizes:
                for name, (ours, peer) in tasks(size).items():
                    with contextlib.redirect_stdout(None):
                        spent, found = seconds(ours)
                    figure = f"{1e3 * spent:.1f} ms"
                    if peer:
                        theirs, expected = seconds(peer)
                        require(np.allclose(found, expected, rtol=1e-4), name)
                        figure += f" ({spent / theirs:.1f} times SciPy)"
                    lines.setdefault(name, []).append(figure)
            for name, figures in lines.items():
                print(f"  {name}, with {sizes[0]:,} and {sizes[1]:,} {unit}: {' and '.join(figures)}")


PARTS = {"features": features}
