"""Many small fits, beside a script that steps all rows at once in NumPy. docs/performance.md has the figures."""

import contextlib
import tempfile
import warnings

import numpy as np

import parvarpro as pv
from scripts.benchmarks.measuring import in_turns, require

T, START, BLOCK = np.linspace(0, 10, 120), np.array([0.3, 2.0]), 512


def terms(y):
    """Two decays and a constant, for one y or for many."""
    return np.exp(-T[:, None] * np.concatenate([y, np.zeros_like(y[..., :1])], axis=-1)[..., None, :])


MODELS = {"vectorized": pv.MatrixModel(terms, vectorized=True), "plain": pv.MatrixModel(terms)}


def make(b):
    return pv.Problem(MODELS["vectorized"], b)


def script(b, is_counts):
    """Kaufman's steps with analytic derivatives and Fisher's weights, for the rows that still move."""
    y, weights = np.tile(START, (len(b), 1)), 1 / np.maximum(b, 1) if is_counts else np.ones_like(b)
    x, deviations, moving = np.empty((len(b), 3)), np.empty_like(y), np.arange(len(b))
    for _ in range(50):
        data, K = b[moving], np.ones((len(moving), 5, len(T)))
        A = K[:, :3]
        np.exp(-y[moving, :, None] * T, out=K[:, :2])
        weighted = A * weights[moving, None]
        own = np.linalg.solve(weighted @ A.transpose(0, 2, 1), weighted @ data[..., None])
        mean, K[:, 3:] = (own.transpose(0, 2, 1) @ A)[:, 0], -T * A[:, :2] * own[:, :2]
        if is_counts:
            weights[moving] = 1 / mean
        weighted = K * weights[moving, None]
        inverse = np.linalg.inv(weighted @ K.transpose(0, 2, 1))
        step = (inverse @ (weighted @ (data - mean)[..., None]))[:, 3:, 0]
        variance = 1.0 if is_counts else np.sum((data - mean) ** 2, axis=1, keepdims=True) / (len(T) - 5)
        x[moving], deviations[moving] = own[..., 0], np.sqrt(variance * inverse[:, [3, 4], [3, 4]])
        longest = np.abs(step / y[moving]).max(axis=1)
        y[moving] += step / np.maximum(2 * longest, 1)[:, None]
        if not len(moving := moving[longest > 1e-8]):
            break
    return np.hstack([y, deviations])


def compare(count, likelihood):
    random = np.random.default_rng(0)
    rates = random.uniform([0.4, 2.5], [0.6, 3.5], (count, 2))
    mean = (terms(rates) @ random.uniform([1500, 1000, 20], [2500, 2000, 60], (count, 3))[..., None])[..., 0]
    b = random.poisson(mean).astype(float) if likelihood == "poisson" else random.normal(mean, 10)
    problem = {"factory": make, "rows": "rows.npy", "signal_axis": 1, "likelihood": likelihood}
    study = {"problem": problem, "solver": {"y0": START}, "output": {"solution": True, "uncertainty": True}}
    blocks = np.array_split(b, -(-count // BLOCK))
    tasks = {
        "script": lambda: np.vstack([script(block, likelihood == "poisson") for block in blocks]),
        **{name: lambda m=model: pv.solve_rows(m, b, START, likelihood=likelihood) for name, model in MODELS.items()},
        "study": lambda: pv.run_study(study, overwrite=True, quiet=True),
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("rows.npy", b)
        seconds, found = in_turns(tasks, 3)
    peer, expected = seconds.pop("script"), found.pop("script")
    for name, maps in found.items():
        require(np.allclose(np.hstack([maps.y_final, maps.y_std]), expected, rtol=1e-5), name)
    ratios = ", ".join(f"{name} {each / peer:.1f}" for name, each in seconds.items())
    print(f"  {count:,} {likelihood} rows: the script takes {peer:.2f} s; times that: {ratios}")


def rows():
    with warnings.catch_warnings(action="ignore"):
        for count in (2000, 20_000):
            for likelihood in ("gaussian", "poisson"):
                compare(count, likelihood)


PARTS = {"rows": rows}
