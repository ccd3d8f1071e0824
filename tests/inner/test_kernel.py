"""The compiled kernel against SciPy and against the code that it stands in for, and the package without it."""

import platform
import shutil
import signal
import sys
import sysconfig
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from parvarpro.inner.kernel.matrix import CompiledMatrix
from tests.inner.kernel_switch import reloaded, switched_off

import parvarpro as pv
from parvarpro.inner import kernel
from parvarpro.inner.backends import make_backend, petsc_options
from parvarpro.inner.methods import METHODS
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System
from parvarpro.parallel.group import Group
from tests import dense

B, TRUTH, L = dense.paper_arrays()
COLD = {"step": "full", "xtol": 0, "gtol": 0, "warm_start": False, "preconditioner": "none"}
# Enough for a matrix to change from CSR to slices.
PRODUCTS = 12
# Elsewhere the compilers of SciPy and PETSc fuse multiplications with additions.
ROUNDS_ALIKE = platform.machine() == "x86_64"

needs_kernel = pytest.mark.skipif(kernel.native() is None, reason=f"no kernel: {kernel.missing_reason()}")


@contextmanager
def loaded(backend, matrix, precondition=None):
    group = Group()
    engine = make_backend(backend, group)
    try:
        engine.load(System(Matrix(group, matrix), None, 0.0), precondition)
        yield engine
    finally:
        group.release()


def banded(rows, columns, rng):
    offsets = [offset for offset in range(-9, 12) if -rows < offset < columns]
    return sp.csr_array(np.triu(np.tril(rng.standard_normal((rows, columns)), offsets[-1]), offsets[0]))


def scattered(rows, columns, rng):
    return sp.csr_array(rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < 0.05))


def full(rows, columns, rng):
    return sp.csr_array(rng.standard_normal((rows, columns)))


def test_it_is_built_wherever_it_can_be():
    can_build = shutil.which("cc") and Path(sysconfig.get_path("include"), "Python.h").exists()
    with reloaded(mock.patch.dict("os.environ", {kernel.SWITCH: ""})):
        assert kernel.native() or not can_build, f"{kernel.missing_reason()}; run scripts/setup"


@needs_kernel
@given(st.sampled_from([banded, scattered, full]), st.integers(1, 90), st.integers(1, 90), st.integers(0, 2**32))
def test_products_are_those_of_scipy_in_every_form(pattern, rows, columns, seed):
    rng = np.random.default_rng(seed)
    values = pattern(rows, columns, rng)
    M, rounding = CompiledMatrix(Group(), values), 0 if ROUNDS_ALIKE else 1e-13
    for _ in range(PRODUCTS):
        x, u = rng.standard_normal(2 * columns)[::2], rng.standard_normal(rows)
        np.testing.assert_allclose(M @ x, values @ x, rtol=0, atol=rounding)
        np.testing.assert_allclose(M.adjoint_times(u), values.T @ u, rtol=0, atol=rounding)


@needs_kernel
def test_unsorted_and_repeated_entries_add_up():
    columns = np.column_stack([np.arange(1, 33), np.arange(32), np.arange(1, 33)]).reshape(-1)
    values = sp.csr_array((np.arange(96.0), columns, np.arange(0, 97, 3)), shape=(32, 33))
    M, x = CompiledMatrix(Group(), values), np.arange(33.0)
    for _ in range(2 * PRODUCTS):
        np.testing.assert_array_equal(M @ x, values.toarray() @ x)


@needs_kernel
def test_arrays_that_do_not_fit_are_refused():
    values = sp.csr_array(np.eye(3))
    M = CompiledMatrix(Group(), values)
    for x, out in ((np.ones(2), np.ones(3)), (np.ones(3), np.ones(4)), (np.ones(3), np.ones(3, np.float32))):
        with pytest.raises(ValueError, match="must have 3 entries"):
            M.apply(x, out)
    values.indices[1] = 3
    with pytest.raises(ValueError, match="outside its shape"):
        CompiledMatrix(Group(), values)


@needs_kernel
@pytest.mark.parametrize("gains", [None, np.linspace(0.5, 2, 70)], ids=["plain", "preconditioned"])
@pytest.mark.parametrize("limit", [1, 2, 10, 1000])
def test_the_recurrences_are_those_without_it(backend, gains, limit):
    rng = np.random.default_rng(0)
    values = sp.csr_array(sp.vstack([banded(70, 70, rng), 3 * sp.identity(70)]))
    rhs, normal_rhs = rng.standard_normal(140), rng.standard_normal(70)

    def run():
        seen = []

        def passes(*norms):
            seen.append(norms)
            return norms[1] < 1e-4 * norms[0]

        with loaded(backend, values, None if gains is None else gains.__mul__) as engine:
            outcomes = engine.minimize(METHODS["lsqr"], rhs, passes, limit), engine.normal_cg(normal_rhs, 1e-4, limit)
            return isinstance(engine.operator(), CompiledMatrix), outcomes, seen

    compiled = run()
    with switched_off():
        plain = run()
    assert compiled[0] and not plain[0]
    # NumPy and SciPy may have different BLAS, whose rounding grows in the course of the iterations.
    closeness = 1e-4 if limit == 1000 else 1e-10
    for ours, theirs in zip(compiled[1], plain[1], strict=True):
        assert ours[1:] == theirs[1:] and ours.exhausted == (limit < 1000)
        np.testing.assert_allclose(ours.x, theirs.x, rtol=0, atol=closeness)
    np.testing.assert_allclose(compiled[2][:10], plain[2][:10], rtol=1e-9)


@pytest.mark.parametrize("schedule", ["fixed", "tight"])
def test_the_papers_run_is_the_same_with_it_and_without(backend, schedule):
    model = pv.BlurModel(boundary="zero", normalization="first-row", operator="sparse")
    problem = pv.Problem(model, B, "oracle-tv", 0.0379, truth=TRUTH)

    def run():
        return pv.solve(problem, 2.0, schedule=schedule, max_iterations=3, backend=backend, **COLD).history

    usual = run()
    with switched_off():
        plain = run()
    # PETSc's sums are in the kernel's order, and only the numpy backend depends on which BLAS NumPy has.
    if ROUNDS_ALIKE and backend == "petsc":
        assert usual.drop_vars("seconds").identical(plain.drop_vars("seconds"))
    np.testing.assert_allclose(usual.y, plain.y, rtol=1e-8 if schedule == "tight" else 1e-2)
    np.testing.assert_allclose(usual.operator_products, plain.operator_products, rtol=0.1)


@needs_kernel
@pytest.mark.parametrize("penalty", [None, np.array, sp.csr_array])
@pytest.mark.parametrize("pattern", [full, scattered])
@pytest.mark.parametrize("shape", [(50, 30), (7, 1), (1, 7)])
def test_a_dense_matrix_gets_it_too(backend, penalty, pattern, shape):
    group, rng = Group(), np.random.default_rng(0)
    A, b = np.asfortranarray(pattern(*shape, rng).toarray() + np.eye(*shape)), rng.standard_normal(shape[0])
    below = penalty and banded(shape[1], shape[1], rng).toarray()
    system = System(Matrix(group, A), penalty and Matrix(group, penalty(below)), 0.3)
    engine = make_backend(backend, group)
    engine.load(system, None)
    assert isinstance(engine.operator(), CompiledMatrix)
    x = engine.minimize(METHODS["lsqr"], system.padded(b), lambda _, normal: normal < 1e-13, 1000).x
    group.release()
    np.testing.assert_allclose(x, dense.tikhonov(A, b, below, 0.3), atol=1e-11)


@pytest.mark.parametrize("source", ["test", "preconditioner", "signal"])
@pytest.mark.parametrize("switch", [nullcontext, switched_off])
def test_an_exception_ends_a_solve_and_leaves_the_backend_usable(backend, source, switch):
    values, calls = sp.csr_array(dense.paper_matrix(1.0)), []

    def fail(*_):
        raise KeyboardInterrupt

    def count(where):
        calls.append(where)
        if where == source and calls.count(where) == 5:
            fail()

    def passes(*_):
        count("test")
        if source == "signal" and calls.count("test") == 5:
            signal.raise_signal(signal.SIGUSR1)
        return False

    def precondition(v):
        count("preconditioner")
        return v.copy()

    before = signal.signal(signal.SIGUSR1, fail)
    try:
        with switch(), loaded(backend, values, precondition) as engine:
            with pytest.raises(KeyboardInterrupt):
                engine.minimize(METHODS["lsqr"], B, passes, 100)
            x = engine.minimize(METHODS["lsqr"], B, lambda residual, _: residual < 1e-10, 10_000).x
    finally:
        signal.signal(signal.SIGUSR1, before)
    np.testing.assert_allclose(values @ x, B, atol=1e-9)


def test_one_backend_takes_systems_of_every_kind_in_turn(backend):
    group, rng = Group(), np.random.default_rng(0)
    engine = make_backend(backend, group)
    for rows, is_assembled in ((30, True), (30, False), (30, True), (45, True), (45, True)):
        A, rhs = Matrix(group, full(rows, 20, rng)), rng.standard_normal(rows)
        A.assembled = is_assembled
        engine.load(System(A, None, 0.0), None)
        x = engine.minimize(METHODS["lsqr"], rhs, lambda _, normal: normal < 1e-12, 1000).x
        np.testing.assert_allclose(x, dense.tikhonov(A.to_dense(), rhs), atol=1e-10)
    group.release()


def test_an_option_that_reads_entries_gets_petscs_own_matrix(backend):
    if backend == "petsc":
        with petsc_options.lent("", {"ksp_lsqr_exact_mat_norm": 1}), loaded(backend, np.eye(3)) as engine:
            assert engine.minimize(METHODS["lsqr"], np.ones(3), lambda *_: True, 5).x == pytest.approx(np.ones(3))


@pytest.mark.parametrize(
    ("module", "reason"), [(None, "not built"), (SimpleNamespace(REVISION=kernel.REVISION - 1), "other sources")]
)
def test_a_missing_or_stale_build_is_left_alone(module, reason):
    environment = mock.patch.dict("os.environ", {kernel.SWITCH: ""})
    with reloaded(environment, mock.patch.dict(sys.modules, {"parvarpro.inner.kernel._native": module})):
        assert kernel.native() is None and reason in kernel.missing_reason()
