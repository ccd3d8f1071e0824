"""One suite for both backends: the ratio test, and the pitfalls of inner solves."""

import ctypes
import gc
import sys
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator, lsmr

import parvarpro as pv
from parvarpro.inner.backends import make_backend
from parvarpro.inner.backends import petsc as petsc_backend
from parvarpro.inner.iterative import IterativeSolver
from parvarpro.inner.methods import METHODS
from parvarpro.inner.ratio_test import RatioTest
from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.linalg.matrices import as_operator
from parvarpro.linalg.stack import System
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.solving import bind, solve_local
from tests import dense
from tests.support import finish, on_ranks, start, without_uncertainty

B, TRUTH, L = dense.paper_arrays()
A, LAM = dense.paper_matrix(2.0), 0.0379
M, D = dense.stacked(A, B, L, LAM)


def system_of(matrix, penalty=None, lam=0.0):
    top, bottom = (None if m is None else as_operator(m, Group(), "A", whole=True) for m in (matrix, penalty))
    return System(top, bottom, lam)


def solve(backend, system, data, eps, start=None, method="lsqr", preconditioner="none", limit=10_000):
    solver = IterativeSolver(make_backend(backend, system.group), method, preconditioner, limit)
    try:
        solver.load(system)
        return solver.solve(np.array(data, float), start, eps), solver.norm
    finally:
        system.group.release()


@pytest.mark.parametrize(
    ("method", "preconditioner"),
    [
        ("lsqr", "none"),
        ("lsqr", "jacobi"),
        ("lsqr", "multigrid"),
        ("cgls", "jacobi"),
        ("lsmr", "none"),
        ("lsmr", "jacobi"),
        ("lsmr", "multigrid"),
    ],
)
@pytest.mark.parametrize("eps", [2e-4, 1e-7, 1e-11])
def test_stops_at_the_first_iterate_that_passes(backend, method, preconditioner, eps):
    def run(limit, eps):
        return solve(backend, system_of(sp.csr_array(A), L, LAM), B, eps, None, method, preconditioner, limit)

    solution, norm = run(10_000, eps)
    assert 0.99 < norm / np.linalg.norm(M, 2) <= 1 + 1e-12
    assert solution.status == "converged"
    assert dense.true_ratio(M, D, solution.x) < eps
    assert solution.ratio == pytest.approx(dense.true_ratio(M, D, solution.x, norm), rel=1e-6, abs=1e-13)
    earlier = {
        *np.linspace(1, solution.iterations - 2, 8, dtype=int),
        *range(solution.iterations - 8, solution.iterations - 1),
    }
    for count in filter(lambda count: count > 0, earlier):
        assert dense.true_ratio(M, D, run(int(count), 1e-13)[0].x, norm) >= eps


@pytest.mark.parametrize("count", [1, 5, 20])
def test_lsmr_has_the_iterates_of_scipy(backend, count):
    ours = solve(backend, system_of(A, np.eye(128), 0.01), B, 1e-14, method="lsmr", limit=count)[0]
    np.testing.assert_allclose(ours.x, lsmr(A, B, 0.01, atol=0, btol=0, conlim=0, maxiter=count)[0], atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_recurrence_reports_the_true_norms_under_a_preconditioner(method, monkeypatch):
    gains, seen = np.random.default_rng(0).uniform(0.1, 10, 128), []
    monkeypatch.setattr(sys.modules[METHODS[method].run.__module__], "passes", lambda _, *norms: seen.append(norms))

    def run(count):
        return METHODS[method].run(system_of(A, L, LAM), gains.__mul__, D, RatioTest(0.0), count).x

    for count in (1, 2, 9):
        residual = D - M @ run(count)
        assert seen[-1] == pytest.approx((np.linalg.norm(residual), np.linalg.norm(M.T @ residual)), rel=1e-8)


def test_petsc_can_do_without_the_recurrence(monkeypatch):
    usual = solve("petsc", system_of(A, L, LAM), B, 1e-6)[0]
    monkeypatch.setenv("PARVARPRO_KERNEL", "0")
    monkeypatch.setattr(petsc_backend, "norms_function", lambda: None)
    formed = solve("petsc", system_of(A, L, LAM), B, 1e-6)[0]
    assert (formed.status, formed.iterations) == ("converged", usual.iterations)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("eps", [1e-17, 1e-300, 0.0])
def test_stagnates_promptly_below_rounding(backend, method, eps):
    tight = solve(backend, system_of(A, L, LAM), B, 1e-11, method=method)[0]
    solution = solve(backend, system_of(A, L, LAM), B, eps, method=method)[0]
    assert solution.status == "stagnated"
    assert 1e-16 < solution.ratio < 1e-12
    # Rounding alone moves CGLS's factor between 1.35 and 1.6.
    assert solution.iterations < (1.7 if method == "cgls" else 1.5) * tight.iterations


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("preconditioner", ["none", "jacobi"])
@pytest.mark.parametrize(
    ("matrix", "data", "start", "expected"),
    [
        ([[1.0], [2.0]], [0, 0], None, 0),
        ([[1.0], [2.0]], [0, 0], [3.0], 0),
        ([[1.0], [0.0]], [0, 1], None, 0),
        ([[1.0], [0.0]], [2, 1], [2.0], 2),
        ([[0.0], [0.0]], [2, 1], None, 0),
        ([[2.0], [0.0]], [2, 0], None, 1),
    ],
)
def test_nothing_left_to_do_gives_a_finite_x(backend, method, preconditioner, matrix, data, start, expected):
    start = None if start is None else np.array(start)
    solution = solve(backend, system_of(matrix), data, 1e-8, start, method, preconditioner)[0]
    assert solution.x.tolist() == pytest.approx([expected])
    assert solution.status in ("converged", "consistent")


def test_a_consistent_system_has_its_own_exit(backend):
    rng = np.random.default_rng(0)
    matrix, x = rng.standard_normal((60, 20)), rng.standard_normal(20)
    solution = solve(backend, system_of(matrix), matrix @ x, 1e-8)[0]
    assert solution.status == "consistent"
    assert solution.iterations < 60
    np.testing.assert_allclose(solution.x, x, atol=1e-13)


@pytest.mark.parametrize(("matrix_scale", "data_scale"), [(1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6), (1, 1e-15)])
@pytest.mark.parametrize("start", [None, np.ones(128)], ids=["cold", "warm"])
def test_scales_do_not_matter(backend, matrix_scale, data_scale, start):
    solution = solve(backend, system_of(matrix_scale * A, L, matrix_scale * LAM), data_scale * B, 1e-8, start)[0]
    assert solution.status == "converged"
    assert dense.true_ratio(matrix_scale * M, data_scale * D, solution.x) < 1e-8


def test_a_warm_start_finds_the_same_minimizer(backend):
    solution = solve(backend, system_of(A, np.eye(128), 0.5), B, 1e-12, TRUTH.copy())[0]
    np.testing.assert_allclose(solution.x, dense.tikhonov(A, B, np.eye(128), 0.5), atol=1e-10)


def test_the_iteration_limit_is_told(backend):
    problem = pv.Problem(pv.MatrixModel(lambda y: dense.paper_matrix(y[0])), B, L, LAM)
    with pytest.warns(pv.ConvergenceWarning, match="inner_max_iterations = 2"):
        result = pv.solve(problem, 2.0, schedule="halving", inner_max_iterations=2, max_iterations=5, backend=backend)
    assert not result.success
    assert set(result.history.inner_status.values) == {"max_iterations"}


def test_an_error_in_a_product_reaches_the_caller(backend):
    class Fragile:
        shape, calls = A.shape, 0

        def matvec(self, x):
            self.calls += 1
            if self.calls > 60:
                raise KeyError("worn out")
            return A @ x

        def rmatvec(self, u):
            return A.T @ u

    with pytest.raises(KeyError, match="worn out"):
        solve(backend, system_of(Fragile(), L, LAM), B, 1e-10)


@given(seed=st.integers(0, 2**32), columns=st.integers(1, 150), gap=st.floats(0, 0.1))
def test_the_norm_is_a_lower_bound_within_one_percent(seed, columns, gap):
    rng = np.random.default_rng(seed)
    values = np.append(rng.random(columns - 1), 1 + gap)
    rotation = np.linalg.qr(rng.standard_normal((columns, columns)))[0]
    estimate = largest_singular_value(system_of(aslinearoperator(values[:, None] * rotation)))
    assert 0.99 <= estimate / (1 + gap) <= 1 + 1e-12


@pytest.mark.reference
@pytest.mark.parametrize("schedule", ["exact", "tight"])
@pytest.mark.parametrize("name", ["06", "07a"])
def test_siltanens_tikhonov_solutions(reference, backend, schedule, name):
    stored = scipy.io.loadmat(reference / "measured" / f"siltanen_tikhonov{name}.mat", squeeze_me=True)
    n, taps = len(stored["mn"]), (np.arange(-10, 11) ** 2 - 10.24**2) ** 2
    matrix = sp.csr_array(scipy.linalg.circulant(np.roll(np.pad(taps / taps.sum(), (0, n - 21)), -10)))
    penalty = None if name == "06" else np.roll(np.eye(n), 1, axis=1) - np.eye(n)
    problem = pv.Problem(pv.MatrixModel(lambda y: matrix), stored["mn"], penalty, np.sqrt(stored["alpha"]))
    np.testing.assert_allclose(pv.solve(problem, [], schedule=schedule, backend=backend).x, stored["recn"], atol=1e-8)


def seven_unknowns(comm):
    b = np.random.default_rng(0).random(7)
    expected = dense.tikhonov(dense.paper_matrix(3.0, 7), b, np.diff(np.eye(7), axis=0), 0.1)
    models = [
        pv.BlurModel(boundary="zero", normalization="first-row", operator=form) for form in ("sparse", "matrix-free")
    ]
    for model in (*models, pv.MatrixModel(lambda y: dense.paper_matrix(y[0], 7))):
        for keys in ({"schedule": "exact"}, *({"schedule": "tight", "inner_solver": name} for name in METHODS)):
            problem = pv.Problem(model, b, "gradient", 0.1)
            with nullcontext() if model is models[1] and keys.get("inner_solver") == "lsqr" else without_uncertainty():
                result = pv.solve(problem, 3.0, bounds=(3, 3), backend="petsc", comm=comm, **keys)
            np.testing.assert_allclose(result.x, expected, atol=1e-9)


@pytest.mark.parametrize("ranks", [1, 2, 3, 8])
def test_a_kernel_wider_than_a_slab(ranks):
    on_ranks(ranks, seven_unknowns)


class MallocInfo(ctypes.Structure):
    """glibc's struct mallinfo2."""

    _fields_ = (("before", 4 * ctypes.c_size_t), ("mapped", ctypes.c_size_t), ("between", 2 * ctypes.c_size_t))
    _fields_ += (("in_use", ctypes.c_size_t), ("after", 2 * ctypes.c_size_t))


def holdings(comm):
    """Bytes from malloc, Python's objects, and the number of the next communicator, which MPI reuses once free."""
    gc.collect()
    ask = ctypes.CDLL(None).mallinfo2
    ask.restype = MallocInfo
    info, spare = ask(), comm.Dup()
    number = spare.py2f()
    spare.Free()
    return np.array([info.in_use + info.mapped, sys.getallocatedblocks(), number])


def many_solves(comm):
    """For speed, 19 of 20 solve for x alone. The rest also solve for the Jacobian and the uncertainty of y."""
    problem = pv.Problem(pv.BlurModel(operator="sparse"), B[:24], "gradient", 0.1)
    options = {"schedule": "tight", "max_iterations": 0, "xtol": 0, "gtol": 0}
    settings = SolverSettings(y0=1.0, bounds=(1, 1), **options)
    held = []
    for _ in range(7):
        pv.solve(problem, 1.0, comm=comm, **options)
        for _ in range(19):
            group = Group(comm)
            solve_local(bind(problem, group, settings), settings, "petsc")
            group.release()
        held.append(holdings(comm))
    # A leak shows in every round, whereas a library's pool grows now and then.
    growth = np.median(np.diff(held, axis=0), axis=0) / 20
    assert (growth < [1000, 20, 0.01]).all(), growth


def test_memory_stays_flat_over_many_solves():
    on_ranks(2, many_solves)


def test_starting_petsc_leaves_the_programs_signals_alone():
    program = (
        "import os, signal; from parvarpro.parallel import petsc; "
        "signal.signal(signal.SIGQUIT, lambda *_: print('mine')); petsc.load(); os.kill(os.getpid(), signal.SIGQUIT)"
    )
    assert finish(start(sys.executable, "-c", program)).stdout == "mine\n"
