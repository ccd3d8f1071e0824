"""Features drawn at random in combination, each solve judged by dense algebra.

The oracle writes out the whole objective in x and y. At the solver's answer, its gradient must vanish in every unknown
that no bound holds, and it must have the value that the solver reports.
"""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from scipy.special import huber, xlogy

import parvarpro as pv
from tests import dense
from tests.support import on_ranks, without_uncertainty

pytestmark = pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning", "ignore::parvarpro.SettingWarning")

SHAPE, ROWS, TRUE_Y, THRESHOLD = (3, 4), 40, np.array([0.8, 1.5]), 0.05
FORMS = {"dense": np.asarray, "sparse": sp.csr_array, "operator": aslinearoperator}
FEATURES = {
    "form": list(FORMS),
    "slopes": ["differences", "derivatives", "sensitivity"],
    "blocks": ["one", "channels", "batch", "datasets"],
    "L": [None, "identity", "gradient", "laplacian", "own"],
    "likelihood": ["gaussian", "gaussian", "poisson", "huber"],
    **{name: [False, True] for name in ("weights", "offset", "prior", "x_bounds", "y_bounds")},
}
SETTINGS = {
    "schedule": ["auto", "exact", "tight", "adaptive", "halving"],
    "inner_solver": ["lsqr", "cgls", "lsmr"],
    "preconditioner": ["auto", "none"],
    "jacobian": ["full", "kaufman"],
    "outer_solver": ["auto", "columns", "joint"],
    "acceleration": ["auto", "anderson", "none"],
    "warm_start": [True, False],
}


@dataclass
class Dataset:
    """A(y) = exp(−y₀P) + exp(−y₁Q) entry by entry, with a P and a Q for each channel of a batch."""

    drawn: dict
    rng: np.random.Generator

    def __post_init__(self):
        drawn, rng, size = self.drawn, self.rng, np.prod(SHAPE)
        self.channels = 3 if drawn["blocks"] in ("channels", "batch") else 1
        self.rates = 4 * rng.random((2, self.channels if drawn["blocks"] == "batch" else 1, ROWS, size))
        self.background = rng.random(ROWS) * drawn["offset"]
        self.is_counted = drawn["likelihood"] == "poisson"
        scale = 300 if self.is_counted else 1
        mean = self.mean(scale * (1 + rng.random((size, self.channels))), TRUE_Y)
        self.b = rng.poisson(mean).astype(float) if self.is_counted else mean + 0.05 * rng.standard_normal(mean.shape)
        self.weights = np.ones(self.b.shape)
        if drawn["weights"]:
            self.weights = (1.0 if self.is_counted else 0.5 + rng.random(self.b.shape)) * (
                rng.random(self.b.shape) > 0.1
            )
        D = dense.differences(SHAPE)
        penalties = {"identity": np.eye(size), "gradient": D, "laplacian": D.T @ D, "own": rng.random((5, size))}
        self.L, self.lam = penalties.get(drawn["L"], D), 0.0 if drawn["L"] is None else 0.03 / scale
        self.lower = 1.3 * scale if drawn["x_bounds"] else -np.inf

    def matrices(self, y):
        return np.exp(-y[0] * self.rates[0]) + np.exp(-y[1] * self.rates[1])

    def mean(self, x, y):
        return (self.matrices(y) @ x.T[:, :, None])[:, :, 0].T + (self.background * y[0] ** 2)[:, None]

    def objective(self, x, y):
        mean, penalty = self.mean(x, y), np.sum((self.lam * self.L @ x) ** 2) / 2
        if self.is_counted:
            return np.sum(self.weights * (mean - self.b + xlogy(self.b, self.b / mean))) + penalty
        threshold = THRESHOLD if self.drawn["likelihood"] == "huber" else np.inf
        return np.sum(huber(threshold, self.weights * (mean - self.b))) + penalty

    def problem(self, prior):
        drawn, is_batch = self.drawn, self.drawn["blocks"] == "batch"

        def given(matrices):
            return matrices if is_batch else FORMS[drawn["form"]](matrices[0])

        def slopes(y):
            return -self.rates * np.exp(-y[:, None, None, None] * self.rates)

        keys = {"names": ["p", "q"], "offset": (lambda y: self.background * y[0] ** 2) if drawn["offset"] else None}
        if drawn["slopes"] == "derivatives":
            keys["derivatives"] = lambda y: list(map(given, slopes(y)))
        elif drawn["slopes"] == "sensitivity" and not is_batch:
            keys["sensitivity"] = lambda y, x: (slopes(y)[:, 0] @ x.ravel()).T
        columns = slice(None) if self.channels > 1 else 0
        return pv.Problem(
            pv.MatrixModel(lambda y: given(self.matrices(y)), **keys),
            self.b[:, columns],
            self.L if drawn["L"] == "own" else drawn["L"],
            self.lam,
            weights=self.weights[:, columns] if drawn["weights"] else None,
            prior=prior,
            x_shape=SHAPE,
            x_bounds=(self.lower, None) if drawn["x_bounds"] else None,
            likelihood=drawn["likelihood"],
            huber_threshold=THRESHOLD if drawn["likelihood"] == "huber" else None,
        )


def check(comm, seed, backend):
    rng = np.random.default_rng(seed)
    drawn, settings = ({k: words[rng.integers(len(words))] for k, words in t.items()} for t in (FEATURES, SETTINGS))
    if comm is not None and drawn["form"] == "operator":
        drawn["form"] = "sparse"
    datasets = [Dataset(drawn, rng) for _ in range(2 if drawn["blocks"] == "datasets" else 1)]
    prior, upper = pv.QuadraticPrior(1.0, 0.1) if drawn["prior"] else None, 1.45 if drawn["y_bounds"] else np.inf
    problem = datasets[0].problem(prior)
    if len(datasets) > 1:
        problem = pv.JointProblem([each.problem(None) for each in datasets], prior=prior)
    result = pv.solve(problem, [0.7, 1.3], bounds=(0.0, upper), backend=backend, comm=comm, **settings)
    context = f"seed {seed}: {drawn}, {settings}\n{result.plan}\n{result.message}"
    assert result.status == "converged", context

    xs = result.x if len(datasets) > 1 else [result.x]
    assert all(x.shape[:2] == SHAPE for x in xs), context
    found = np.concatenate([result.y, *xs], axis=None)

    def objective(unknowns):
        parts = zip(datasets, np.split(unknowns[2:], len(datasets)), strict=True)
        return sum(each.objective(x.reshape(-1, each.channels), unknowns[:2]) for each, x in parts)

    def criterion(unknowns):
        return objective(unknowns) + (0.1 * np.sum((unknowns[:2] - 1) ** 2) / 2 if prior else 0.0)

    assert result.objective == pytest.approx(objective(found), rel=1e-8), context
    lower = np.append([0.0, 0.0], np.full(len(found) - 2, datasets[0].lower))
    upper = np.append([upper, upper], np.full(len(found) - 2, np.inf))
    assert np.all((lower <= found) & (found <= upper)), context
    steps = 1e-7 * np.diag(np.maximum(np.abs(found), 1.0))
    gradient = np.array([criterion(found + step) - criterion(found - step) for step in steps]) / 2e-7
    is_held = np.where(gradient > 0, np.isclose(found, lower, rtol=1e-9), np.isclose(found, upper, rtol=1e-9))
    assert np.abs(gradient[~is_held]).max() < 1e-3 * max(result.objective, 1.0), context


@pytest.mark.parametrize("seed", range(24))
def test_the_answer_is_a_minimum_of_the_dense_objective(seed, backend):
    check(None, 2 * seed + (backend == "petsc"), backend)


def _on_all_ranks(comm):
    with without_uncertainty():
        for seed in range(100, 106):
            check(comm, seed, "petsc")


@pytest.mark.slow
def test_on_two_ranks():
    on_ranks(2, _on_all_ranks)
