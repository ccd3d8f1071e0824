"""How often 95% intervals cover the true y, over many seeds of the noise. docs/intervals.md has the figures."""

import time
import warnings
from collections import Counter

import numpy as np

import parvarpro as pv

SEEDS = 400


def _decays(t):
    def matrix(y):
        return np.exp(-np.outer(t, y))

    return pv.MatrixModel(matrix, lambda y: [-t[:, None] * matrix(y) * unit for unit in np.eye(len(y))])


def _coverage(title, make, truth, start, **settings):
    """A seed without an interval counts as a miss."""
    profile, linear, seconds, ends, codes = [], [], np.zeros(2), Counter(), Counter()
    for seed in range(SEEDS):
        problem, clock = make(np.random.default_rng(seed)), time.process_time()
        with warnings.catch_warnings(action="ignore"):
            result, middle = pv.solve(problem, start, **settings), time.process_time()
            found = pv.profile_intervals(problem, result)
        seconds += middle - clock, time.process_time() - middle
        order = np.argsort(found.estimate.values)
        profile.append((found.lower.values[order] <= truth) & (truth <= found.upper.values[order]))
        order = np.argsort(result.y)
        linear.append(np.abs(result.y[order] - truth) <= 1.96 * result.y_std[order])
        ends.update([*found.lower_status.values, *found.upper_status.values])
        codes.update([result.status, *found.warnings.split()])
    shares = [", ".join(f"{share:.1%}" for share in np.mean(each, axis=0)) for each in (profile, linear)]
    print(f"  {title}: profile {shares[0]}; y ± 1.96 y_std {shares[1]}; {seconds[1] / seconds[0]:.0f} solves' time")
    print(f"    ends {dict(ends)}; solves and warnings {dict(codes)}", flush=True)


def gaussian():
    model, rates = _decays(np.linspace(0, 5, 60)), np.array([1.0, 1.6])
    clean = model.matrix(rates).sum(axis=1)
    _coverage("rates 1 and 1.6", lambda rng: pv.Problem(model, clean + 0.01 * rng.standard_normal(60)), rates, [0.5, 3])


def counts():
    model = _decays(np.linspace(0, 12, 120))
    for peak in (40, 2):

        def make(rng, peak=peak):
            return pv.Problem(model, rng.poisson(peak * model.matrix([0.4])[:, 0]), likelihood="poisson")

        _coverage(f"Poisson, {peak} counts in the first bin", make, np.array([0.4]), 0.5)


def outliers():
    model = _decays(np.linspace(0, 5, 60))

    def make(rng):
        noise = 0.05 * rng.standard_normal(60) * np.where(rng.random(60) < 0.1, 10, 1)
        return pv.Problem(model, model.matrix([1.0])[:, 0] + noise, likelihood="huber")

    _coverage("Huber, a tenth of the data with ten times the noise", make, np.array([1.0]), 0.5)


def regularized():
    t = np.linspace(0, 5, 40)
    model = pv.MatrixModel(lambda y: np.exp(-(np.subtract.outer(t, t) ** 2) / y))

    def make(rng):
        return pv.Problem(model, model.matrix(0.3) @ rng.standard_normal(40) + 0.1 * rng.standard_normal(40), lam=0.1)

    for criterion in ("residual", "marginal"):
        _coverage(f"40 unknowns, {criterion}", make, np.array([0.3]), 0.2, criterion=criterion, bounds=(0.01, 10))


PARTS = {f"coverage-{part.__name__}": part for part in (gaussian, counts, outliers, regularized)}
