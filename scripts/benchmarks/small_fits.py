"""Small fits with default settings, beside `least_squares` on all unknowns. Both get the same function for A(y)."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

import parvarpro as pv
from scripts.benchmarks.measuring import require


def _decays(t, rates):
    return np.column_stack([np.exp(-np.outer(t, rates)), np.ones(len(t))])


def _decay_slopes(t, rates):
    """The derivative of column j in rate j. No other column depends on it."""
    return -t[:, None] * np.exp(-np.outer(t, rates))


def _peaks(t, y):
    return np.column_stack([np.exp(-0.5 * ((t[:, None] - y[::2]) / y[1::2]) ** 2), np.ones(len(t))])


def _wave(t, y):
    return np.exp(-y[0] * t)[:, None] * np.column_stack([np.cos(y[1] * t), np.sin(y[1] * t)])


@dataclass(frozen=True)
class Fit:
    """The rival starts its coefficients at 1, and the last of three or more at 0."""

    basis: Callable = _decays
    y: tuple = (0.5, 3.0)
    x: tuple = (2.0, 1.0, 0.2)
    start: tuple = (0.3, 2.0)
    points: int = 120
    has_derivatives: bool = False
    is_weighted: bool = False
    bounds: tuple | None = None
    x_bounds: tuple | None = None

    def contest(self, count, random):
        """Our fit and the rival's, as functions of b that return y; and `count` data for them."""
        t, r = np.linspace(0, 10, self.points), len(self.y)
        weights = 1 / np.sqrt(1 + t) if self.is_weighted else None
        whole_start = [*self.start, *([1.0] * (len(self.x) - 1)), float(len(self.x) < 3)]

        def matrix(y):
            return self.basis(t, y)

        def derivatives(y):
            slopes = np.zeros((r, len(t), len(self.x)))
            slopes[range(r), :, range(r)] = _decay_slopes(t, y).T
            return slopes

        def jacobian(p):
            return np.hstack([_decay_slopes(t, p[:r]) * p[r : 2 * r], matrix(p[:r])])

        our_keys = {} if self.bounds is None else {"bounds": self.bounds}
        rival_keys = {"jac": jacobian} if self.has_derivatives else {}
        if self.bounds or self.x_bounds:
            ends = [self.bounds or (-np.inf, np.inf)] * r + [self.x_bounds or (-np.inf, np.inf)] * len(self.x)
            rival_keys["bounds"] = np.transpose(ends)

        def ours(b):
            model = pv.MatrixModel(matrix, derivatives if self.has_derivatives else None)
            return pv.solve(pv.Problem(model, b, weights=weights, x_bounds=self.x_bounds), self.start, **our_keys).y

        def rival(b):
            def misfit(p):
                return matrix(p[:r]) @ p[r:] - b

            residual = misfit if weights is None else lambda p: weights * misfit(p)
            return least_squares(residual, whole_start, **rival_keys).x[:r]

        noise = 0.005 * random.standard_normal((count, len(t)))
        return ours, rival, matrix(np.array(self.y)) @ self.x + noise


_PLAIN = Fit()
OTHER_FITS = {
    "30 points": replace(_PLAIN, points=30),
    "2,000 points": replace(_PLAIN, points=2000),
    "with derivatives": replace(_PLAIN, has_derivatives=True),
    "with weights": replace(_PLAIN, is_weighted=True),
    "with bounds on y": replace(_PLAIN, bounds=(0.0, 20.0)),
    "with x ≥ 0": replace(_PLAIN, x_bounds=(0.0, np.inf)),
    "one decay": Fit(y=(0.8,), x=(2.0, 0.2), start=(0.4,)),
    "three decays": Fit(y=(0.3, 1.5, 7.0), x=(2.0, 1.5, 3.0, 0.2), start=(0.2, 1.0, 5.0), points=250),
    "one peak": Fit(_peaks, (5.2, 0.6), (3.0, 0.5), (5.0, 1.0)),
    "three peaks": Fit(_peaks, (3, 0.5, 5, 0.7, 7.5, 0.4), (3.0, 1.5, 2.0, 0.3), (2.8, 0.7, 5.2, 0.6, 7.3, 0.6), 300),
    "a damped wave": Fit(_wave, (0.3, 4.0), (1.5, -0.7), (0.5, 3.8)),
}


def _compare(name, fit, rounds, fits=20):
    """The two take turns, so that a busy moment falls on both."""
    random, seconds = np.random.default_rng(0), np.zeros((rounds + 1, 2))
    for spent in seconds:
        (*solvers, data), found = fit.contest(fits, random), []
        for position, solver in enumerate(solvers):
            start = time.process_time()
            found.append(list(map(solver, data)))
            spent[position] = time.process_time() - start
        require(np.allclose(*found, rtol=1e-5), f"y of {name}")
    # The first round pays for imports.
    ours, rival = 1e3 * seconds[1:].T / fits
    low, middle, high = np.percentile(ours / rival, [10, 50, 90])
    print(
        f"  {name}: solve {np.median(ours):.2f} ms, least_squares {np.median(rival):.2f} ms: "
        f"{middle:.2f} times as long ({low:.2f} to {high:.2f})",
        flush=True,
    )


def small_fits():
    _compare("two decays and a constant, 120 points, no derivatives", _PLAIN, rounds=25)


def other_small_fits():
    for name, fit in OTHER_FITS.items():
        _compare(name, fit, rounds=7)


PARTS = {"small-fits": small_fits, "other-small-fits": other_small_fits}
