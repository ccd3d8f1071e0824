"""Unpreconditioned LSQR on small matrices of several kinds, with numba and without."""

from functools import partial

import numpy as np
import scipy.sparse as sp

import parvarpro as pv
from parvarpro.inner import compiled
from parvarpro.inner.backends import make_backend
from parvarpro.inner.methods import METHODS
from parvarpro.inner.ratio_test import RatioTest
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.plan.binding import bind
from scripts.benchmarks.baselines import weighted_gradient
from scripts.benchmarks.measuring import in_turns, require, without_numba
from scripts.benchmarks.speed import LAM
from tests.dense import paper_arrays

RATIO = 1e-10


def matrices():
    b, truth, _ = paper_arrays()
    model = pv.BlurModel(boundary="zero", normalization="first-row")
    local = bind(pv.Problem(model, b, "oracle-tv", LAM, truth=truth), Group(), SolverSettings(y0=3.0))
    rng = np.random.default_rng(0)
    return {
        "the paper's, n = 128": System(local.model.at(np.array([3.0])).operator, local.regularizer, LAM).sparse(),
        "a 32² grid": sp.csr_array(sp.vstack([0.1 * sp.identity(1024), weighted_gradient(rng.random((32, 32)), 0.1)])),
        "dense, 100 × 80": rng.standard_normal((100, 80)),
        "dense, 320 × 280": rng.standard_normal((320, 280)),
        "scattered, 1200 × 1000": sp.csr_array(rng.standard_normal((1200, 1000)) * (rng.random((1200, 1000)) < 0.01)),
    }


def solve(backend, matrix, threshold):
    backend.load(System(Matrix(Group(), matrix), None, 0.0), None)
    return backend.minimize(METHODS["lsqr"], np.cos(np.arange(matrix.shape[0]) ** 2), RatioTest(threshold), 10_000)


def measure(name, matrix):
    """Microseconds per iteration, with the loading of the matrix."""
    group = Group()
    task = partial(solve, make_backend(name, group), matrix, RATIO * Matrix(group, matrix).norm_bound())
    seconds, outcomes = in_turns({"it": task}, 21)
    group.release()
    return 1e6 * seconds["it"] / outcomes["it"].iterations, outcomes["it"].x


def iterations():
    if not compiled.is_on_offer():
        print("  Not measured, since numba is not used.")
        return
    for label, matrix in matrices().items():
        for backend in ("petsc", "numpy"):
            (ours, x), (plain, expected) = measure(backend, matrix), without_numba()(measure)(backend, matrix)
            require(np.linalg.norm(x - expected) < 1e-5 * np.linalg.norm(expected), f"{label} on {backend}")
            print(f"  {label:23} {backend}: {ours:5.1f} µs per iteration, {plain:5.1f} without: {plain / ours:4.1f} ×")


PARTS = {"kernel": iterations}
