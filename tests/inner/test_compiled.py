"""Compiled solves against dense algebra and against the same code interpreted."""

import sys
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import parvarpro as pv
from parvarpro.inner import compiled
from parvarpro.inner.backends import make_backend, petsc_options
from parvarpro.inner.compiled.diagonals import Diagonals, multiply
from parvarpro.inner.methods import METHODS
from parvarpro.inner.ratio_test import RatioTest
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System
from parvarpro.parallel.group import Group
from scripts.benchmarks.measuring import without_numba
from tests import dense
from tests.support import finish, start

B, TRUTH, L = dense.paper_arrays()
COLD = {"step": "full", "xtol": 0, "gtol": 0, "warm_start": False, "preconditioner": "none"}
LSQR = METHODS["lsqr"]

needs_numba = pytest.mark.skipif(not compiled.is_on_offer(), reason="needs numba")


@contextmanager
def loaded(backend, matrix, precondition=None):
    group = Group()
    engine = make_backend(backend, group)
    try:
        engine.load(System(Matrix(group, matrix), None, 0.0), precondition)
        yield engine
    finally:
        group.release()


def is_compiled(backend, engine):
    return bool(engine._matrix.compiled_arrays if backend == "petsc" else engine._small)


def banded(rows, columns, rng):
    return sp.csr_array(np.triu(np.tril(rng.standard_normal((rows, columns)), 11), -9))


def scattered(rows, columns, rng):
    return sp.csr_array(rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < 0.05))


def full(rows, columns, rng):
    return sp.csr_array(rng.standard_normal((rows, columns)))


@given(st.sampled_from([banded, scattered, full]), st.integers(1, 40), st.integers(1, 40), st.integers(0, 2**32))
def test_products_along_diagonals_are_those_of_scipy(pattern, rows, columns, seed):
    rng = np.random.default_rng(seed)
    values = pattern(rows, columns, rng)
    M = Diagonals.of(values)
    for matrix, is_adjoint in ((values, False), (values.T, True)):
        x, out = rng.standard_normal(matrix.shape[1]), np.empty(matrix.shape[0])
        multiply(M.runs.astype(int), M.entries, x, out, is_adjoint)
        np.testing.assert_allclose(out, matrix @ x, rtol=0, atol=1e-13)


@needs_numba
@pytest.mark.parametrize("limit", [1, 2, 10, 1000])
def test_the_recurrences_are_the_interpreted_ones(backend, limit):
    rng = np.random.default_rng(0)
    values = sp.csr_array(sp.vstack([banded(70, 70, rng), 3 * sp.identity(70)]))
    rhs, block = rng.standard_normal(140), rng.standard_normal((3, 70))

    def run(expected):
        with loaded(backend, values) as engine:
            assert is_compiled(backend, engine) == expected
            solved = engine.minimize(LSQR, rhs, RatioTest(1e-4), limit)
            return solved, engine.normal_cg(block, np.array([1e-4, 1e-3, 1e-5]), limit)

    # NumPy and SciPy may have different BLAS, whose rounding grows in the course of the iterations.
    closeness = 1e-4 if limit == 1000 else 1e-10
    for ours, theirs in zip(run(True), without_numba()(run)(False), strict=True):
        assert ours[1:] == theirs[1:] and bool(ours.exhausted) == (limit < 1000)
        np.testing.assert_allclose(ours.x, theirs.x, rtol=0, atol=closeness)


@needs_numba
@pytest.mark.parametrize("schedule", ["fixed", "tight"])
def test_the_papers_run_is_the_same_with_numba_and_without(backend, schedule):
    model = pv.BlurModel(boundary="zero", normalization="first-row", operator="sparse")
    problem = pv.Problem(model, B, "oracle-tv", 0.0379, truth=TRUTH)

    def run():
        return pv.solve(problem, 2.0, schedule=schedule, max_iterations=3, backend=backend, **COLD).history

    usual, plain = run(), without_numba()(run)()
    np.testing.assert_allclose(usual.y, plain.y, rtol=1e-8 if schedule == "tight" else 1e-2)
    np.testing.assert_allclose(usual.operator_products, plain.operator_products, rtol=0.1)


@needs_numba
@pytest.mark.parametrize("penalty", [None, np.array, sp.csr_array])
@pytest.mark.parametrize("pattern", [full, scattered])
@pytest.mark.parametrize("shape", [(50, 30), (7, 1), (1, 7)])
def test_a_dense_matrix_is_compiled_too(backend, penalty, pattern, shape):
    group, rng = Group(), np.random.default_rng(0)
    A, b = np.asfortranarray(pattern(*shape, rng).toarray() + np.eye(*shape)), rng.standard_normal(shape[0])
    below = penalty and banded(shape[1], shape[1], rng).toarray()
    system = System(Matrix(group, A), penalty and Matrix(group, penalty(below)), 0.3)
    engine = make_backend(backend, group)
    engine.load(system, None)
    assert is_compiled(backend, engine)
    x = engine.minimize(LSQR, system.padded(b), RatioTest(0.0, small_gradient=1e-13), 1000).x
    group.release()
    np.testing.assert_allclose(x, dense.tikhonov(A, b, below, 0.3), atol=1e-11)


@pytest.mark.parametrize("source", ["test", "preconditioner"])
def test_an_interrupt_ends_a_solve_and_leaves_the_backend_usable(backend, source, monkeypatch):
    values, calls = sp.csr_array(dense.paper_matrix(1.0)), []
    caller = (
        sys.modules[LSQR.run.__module__]
        if backend == "numpy"
        else pytest.importorskip("parvarpro.inner.backends.petsc")
    )

    def counted(where, function):
        def run(*arguments):
            calls.append(where)
            if where == source and calls.count(where) == 5:
                raise KeyboardInterrupt
            return function(*arguments)

        return run

    monkeypatch.setattr(caller, "passes", counted("test", caller.passes))
    with loaded(backend, values, counted("preconditioner", np.copy)) as engine:
        with pytest.raises(KeyboardInterrupt):
            engine.minimize(LSQR, B, RatioTest(0.0), 100)
        x = engine.minimize(LSQR, B, RatioTest(0.0, small_residual=1e-10), 10_000).x
    np.testing.assert_allclose(values @ x, B, atol=1e-9)


def test_one_backend_takes_systems_of_every_kind_in_turn(backend):
    group, rng = Group(), np.random.default_rng(0)
    engine = make_backend(backend, group)
    kinds = (30, True, None), (30, False, None), (30, True, None), (30, True, np.copy), (30, True, None)
    for rows, is_assembled, precondition in (*kinds, (45, True, None), (45, True, None)):
        A, rhs = Matrix(group, full(rows, 20, rng)), rng.standard_normal(rows)
        A.assembled = is_assembled
        engine.load(System(A, None, 0.0), precondition)
        x = engine.minimize(LSQR, rhs, RatioTest(1e-12), 1000).x
        np.testing.assert_allclose(x, dense.tikhonov(A.to_dense(), rhs), atol=1e-10)
    group.release()


def test_an_option_that_reads_entries_gets_petscs_own_matrix():
    with petsc_options.lent("", {"ksp_lsqr_exact_mat_norm": 1}), loaded("petsc", np.eye(3)) as engine:
        assert engine.minimize(LSQR, np.ones(3), RatioTest(0.0, small_residual=1e-9), 5).x == pytest.approx(np.ones(3))


@needs_numba
@pytest.mark.slow
def test_ranks_that_compile_at_once_publish_one_folder_which_is_then_only_read(tmp_path):
    program = "from parvarpro.inner.compiled import compiled; print(compiled('petsc_callbacks')._TEST.cache_hits)"

    def hits(ranks, cache):
        run = start(sys.executable, "-c", program, ranks=ranks, env={"PARVARPRO_CACHE": str(cache)})
        return "".join(finish(run).stdout.split())

    def stamps():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nb?")}

    assert "0" in hits(2, tmp_path) and len(list(tmp_path.glob("compiled/*"))) == 1
    before = stamps()
    assert hits(None, tmp_path) == "1" and stamps() == before
    # No folder can be made below a file.
    assert hits(None, next(iter(before))) == "0"
