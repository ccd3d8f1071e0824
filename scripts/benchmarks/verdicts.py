"""How fits end from poor starts, beside `scipy.optimize.least_squares` on the same reduced residual."""

import time
import warnings
from collections import Counter

import numpy as np
from scipy.optimize import least_squares

import parvarpro as pv

T = np.linspace(0.2, 20, 120)[:, None]
STARTS = 12


def _ratios(low, high, count):
    return lambda rng: np.exp(rng.uniform(np.log(low), np.log(high), count))


def _close(low, high):
    return lambda rng: rng.uniform(low, high) * np.array([1, 1 + 10 ** rng.uniform(-3, -1)])


# The columns, the true y and x, the noise, and how starts are drawn.
MODELS = {
    "two decay times": (lambda y: np.exp(-T / y), [2, 10], [3, -5], 0.05, _close(0.3, 8)),
    "three decay times": (lambda y: np.exp(-T / y), [0.5, 2, 9], [3, -3, 2], 0.005, _ratios(0.05, 100, 3)),
    "two rates": (lambda y: np.exp(-T * y), [0.15, 1.2], [1, 2], 0.01, _ratios(1e-3, 1e3, 2)),
    "two peaks": (lambda y: np.exp(-0.5 * (T - y) ** 2), [7, 11], [2, 1], 0.03, _close(2, 18)),
    "two sinusoids": (
        lambda y: np.hstack([np.sin(T * y), np.cos(T * y)]),
        [2, 2.6],
        [1, 0.5, 0.3, 0.7],
        0.1,
        _close(1.5, 3),
    ),
}


def _outcome(result, least):
    if result.success and result.objective <= 1.001 * least:
        return "best"
    return "told" if any(each.is_doubt for each in result.warnings) else "silent"


def _compare(matrix, y, x, noise, start, rng):
    b = matrix(np.array(y, float)) @ x + noise * rng.standard_normal(len(T))
    problem, counts, seconds = pv.Problem(pv.MatrixModel(matrix), b), Counter(), Counter()

    def residual(v):
        A = matrix(v)
        return A @ np.linalg.lstsq(A, b, rcond=None)[0] - b if np.isfinite(A).all() else np.full(len(b), np.inf)

    least = least_squares(residual, y).cost
    for y0 in [start(rng) for _ in range(STARTS)]:
        for recovery in (True, False):
            clock = time.process_time()
            counts[recovery, _outcome(pv.solve(problem, y0, recovery=recovery), least)] += 1
            seconds[recovery] += time.process_time() - clock
        counts["scipy"] += least_squares(residual, y0, x_scale=y0).cost <= 1.001 * least
    ours = ["/".join(str(counts[on, kind]) for kind in ("best", "told", "silent")) for on in (True, False)]
    return (
        f"{ours[0]}; without recovery {ours[1]}; SciPy {counts['scipy']}; time × {seconds[True] / seconds[False]:.1f}"
    )


def starts():
    print(f"  Of {STARTS} starts: at the best minimum / elsewhere with a warning / elsewhere without one")
    with warnings.catch_warnings(action="ignore"):
        for seed, (name, model) in enumerate(MODELS.items()):
            print(f"  {name}: {_compare(*model, np.random.default_rng(seed))}", flush=True)


PARTS = {"starts": starts}
