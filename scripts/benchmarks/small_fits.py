"""Two exponentials and a constant, beside `least_squares` on all five unknowns. Neither is given derivatives."""

import time

import numpy as np
from scipy.optimize import least_squares

import parvarpro as pv
from scripts.benchmarks.measuring import require

TIMES, START = np.linspace(0, 10, 120), [0.3, 2.0]


def _matrix(rates):
    return np.column_stack([np.exp(-np.outer(TIMES, rates)), np.ones(len(TIMES))])


def _ours(b):
    return pv.solve(pv.Problem(pv.MatrixModel(_matrix), b), START).y


def _rival(b):
    return least_squares(lambda p: _matrix(p[:2]) @ p[2:] - b, [*START, 1, 1, 0]).x[:2]


def small_fits(rounds=15, fits=20):
    """The two take turns, so that a busy moment falls on both."""
    random, seconds = np.random.default_rng(0), np.zeros((rounds + 1, 2))
    for spent in seconds:
        data, found = _matrix([0.5, 3.0]) @ [2, 1, 0.2] + 0.005 * random.standard_normal((fits, len(TIMES))), []
        for position, fit in enumerate((_ours, _rival)):
            start = time.process_time()
            found.append(list(map(fit, data)))
            spent[position] = time.process_time() - start
        require(np.allclose(*found, rtol=1e-5), "the rates")
    # The first round pays for imports.
    ours, rival = 1e3 * seconds[1:].T / fits
    low, middle, high = np.percentile(ours / rival, [10, 50, 90])
    print(
        f"  solve {np.median(ours):.1f} ms, least_squares {np.median(rival):.1f} ms: "
        f"{middle:.1f} times as long ({low:.1f} to {high:.1f})"
    )


PARTS = {"small-fits": small_fits}
