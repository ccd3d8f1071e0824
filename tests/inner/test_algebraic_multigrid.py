"""`preconditioner = "gamg"`: its answers and iterations, where "auto" takes it, and what is kept over steps."""

import runpy
from contextlib import contextmanager
from unittest import mock

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import parvarpro as pv
from parvarpro.inference.driver import Solve
from parvarpro.inner.preconditioners import gram
from parvarpro.inner.preconditioners.jacobi import gram_diagonal
from parvarpro.inner.preconditioners.selection import choose
from parvarpro.linalg.matrices import as_operator
from parvarpro.linalg.stack import System
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.plan.binding import bind
from parvarpro.variables import HISTORY
from tests import dense
from tests.inner.sparse_models import LAM, Survey, differences, edges, iterations, neighbours, one_solve
from tests.support import ROOT, on_ranks, without_uncertainty

SQUARE = differences(60, 60)
#: Each L, with the most iterations to a ratio of 1e-9.
KINDS = {
    "square": (SQUARE, 30),
    "anisotropic": (differences(60, 60, weights=(1, 0.03)), 45),
    "cube": (differences(16, 16, 16), 25),
    "graph": (neighbours(3000), 30),
    "laplacian": (SQUARE.T @ SQUARE, 300),
}


def system_of(A, L=None, lam=LAM, comm=None):
    group = Group(comm)
    return System(*(None if m is None else as_operator(m, group, "A", whole=True) for m in (A, L)), lam)


def check_kind(kind, **options):
    survey = Survey(KINDS[kind][0])
    result = one_solve(survey.problem(), preconditioner="gamg", **options)
    np.testing.assert_allclose(result.x, survey.x(0.3), atol=1e-6)
    assert iterations(result) <= KINDS[kind][1], kind


@pytest.mark.parametrize("kind", KINDS)
def test_few_iterations_give_the_factored_solution(backend, kind):
    check_kind(kind, backend=backend)


def test_iterations_do_not_grow_with_the_grid(backend):
    coarse, fine = (iterations(one_solve(Survey(differences(n, n)).problem(), backend=backend)) for n in (48, 192))
    assert max(coarse, fine) <= 1.5 * min(coarse, fine) < 45


def check_weights_and_channels(comm=None, backend="petsc"):
    survey, rng = Survey(differences(17, 18), samples=40, channels=2), np.random.default_rng(1)
    own = pv.local_rows(40, comm)
    rows, penalty_rows = slice(own.start, own.stop), pv.local_rows(survey.penalty.shape[0], comm)
    for weights in (rng.uniform(0.1, 10, 40), rng.uniform(0.1, 10, (40, 2)) * (rng.random((40, 2)) > 0.2)):
        columns = np.broadcast_to(weights.T, (2, 40))
        A, L = survey.matrix([0.3]).toarray(), survey.penalty.toarray()
        expected = np.transpose(
            [dense.tikhonov(w[:, None] * A, w * b, L, LAM) for w, b in zip(columns, survey.b.T, strict=True)]
        )
        options = {"comm": comm, "backend": backend, "preconditioner": "gamg", "bounds": (0.3, 0.3)}
        whole = one_solve(survey.problem(weights=weights), **options)
        model = pv.DistributedModel(lambda y: survey.matrix(y)[rows], lambda y: [survey.drift[rows]])
        penalty = survey.penalty[penalty_rows.start : penalty_rows.stop]
        shared = one_solve(pv.Problem(model, survey.b[rows], penalty, LAM, weights=weights[rows]), **options)
        np.testing.assert_allclose(whole.x, expected, atol=1e-6)
        np.testing.assert_allclose(shared.x, expected[pv.local_rows(len(expected), comm)], atol=1e-6)
        assert max(iterations(whole), iterations(shared)) < 35


def test_weights_and_several_right_hand_sides(backend):
    check_weights_and_channels(backend=backend)


def check_awkward_matrices(**options):
    """Fewer unknowns than ranks, no couplings, empty columns, a null space, and extreme scales."""
    grid = differences(20, 20)
    anchored = sp.vstack([grid, sp.eye(3, 400)])
    empty = sp.hstack([anchored, sp.csr_array((anchored.shape[0], 5))])
    diagonal = sp.vstack([sp.diags(np.arange(1.0, 401)), sp.eye(400)])
    for A in (np.array([[1.0, 2], [3, 4], [5, 7]]), diagonal, empty, grid, 1e-100 * anchored, 1e100 * anchored):
        A, b = sp.csr_array(A), np.random.default_rng(0).random(A.shape[0])
        x = one_solve(pv.Problem(pv.MatrixModel(lambda y, A=A: A), b), [], preconditioner="gamg", **options).x
        expected = np.linalg.lstsq(A.toarray(), b, rcond=1e-12)[0]
        np.testing.assert_allclose(A @ x, A @ expected, atol=1e-6)
        assert np.abs(x).max() < 10 * np.abs(expected).max()


def test_awkward_matrices(backend):
    check_awkward_matrices(backend=backend)


def check_long_rows(comm=None):
    """Rows that would fill MᵀM give their diagonal, and the others stay whole."""
    short, long = differences(40, 40), sp.random(30, 1600, 0.8, random_state=0, format="csr")
    system = system_of(long, short, 2.0, comm)
    root = gram.gram_root(system, 5.0, gram_diagonal(system, 5.0))
    expected = 4 * short.T @ short + sp.diags((long.toarray() ** 2).sum(axis=0))
    assert abs(25 * sum(system.group.allgather(root.T @ root)) - expected).max() < 1e-8
    system.group.release()


def test_long_rows_give_only_their_diagonal():
    check_long_rows()


def test_a_linear_operator_is_refused(backend):
    survey = Survey(differences(8, 8))
    problem = pv.Problem(pv.MatrixModel(lambda y: aslinearoperator(survey.matrix(y))), survey.b, survey.penalty, LAM)
    with pytest.raises(pv.InputError, match=r'"gamg" needs the entries of A and L.*Use "auto"'):
        one_solve(problem, preconditioner="gamg", backend=backend)


def check_choices(comm=None):
    count, rng = 128**2, np.random.default_rng(0)
    grid, pick = differences(128, 128), Survey(differences(128, 128)).pick
    expander = edges(np.repeat(np.arange(count), 4), rng.integers(count, size=4 * count), count)
    heat = runpy.run_path(str(ROOT / "studies" / "heat_source.py"))["make"](4000, 0.01, 0, None)
    heat = bind(heat, Group(), SolverSettings(y0=[2.0, 0.5]))
    rays = edges(*rng.integers(count, size=(2, 10 * count)), count)
    cases = {
        "sparse data": ("gamg", pick, grid),
        "data on half the grid": ("gamg", sp.eye(count // 2, count), grid),
        "a volume": ("gamg", pick, differences(32, 32, 16)),
        "a Laplacian": ("gamg", pick, grid.T @ grid),
        "data everywhere": ("jacobi", sp.eye(count), grid),
        "many data on each unknown": ("jacobi", 1e-3 * rays, grid),
        "a graph without locality": ("jacobi", pick, expander),
        "undetermined constants": ("jacobi", grid, None),
        "heat source": ("jacobi", heat.model.at(np.array([2.0, 0.5])).operator.sparse(), heat.regularizer.sparse()),
    }
    for name, (word, A, L) in cases.items():
        system = system_of(A, L, comm=comm)
        assert choose(system, 10.0) == word, name
        system.group.release()


def test_auto_takes_it_only_where_it_pays():
    check_choices()


@contextmanager
def counted_hierarchies():
    with mock.patch.object(gram, "gram_root", wraps=gram.gram_root) as spy:
        yield spy


def check_resuming(comm=None, backend="petsc", **keys):
    """y moves far enough for some hierarchies to be kept and others renewed."""
    problem = Survey(differences(24, 24)).problem()
    settings = SolverSettings(
        y0=-0.9, schedule="halving", eps0=1e-5, max_iterations=5, xtol=0, gtol=0, preconditioner="gamg", **keys
    )

    def run(saved=None):
        group, states = Group(comm), []
        loop = Solve(bind(problem, group, settings), settings, backend)
        loop.run(saved, lambda state: states.append(state))
        group.release()
        return states

    with counted_hierarchies() as spy:
        states = run()
    assert 1 < spy.call_count < len(states) - 1
    seconds = 1 + list(HISTORY).index("seconds")
    kept = [state for state in states[:-1] if abs(state.setup_point[0] - state.point.y[0]) > 0.01]
    assert kept
    for saved in states[:-1] if comm is None else kept[:1]:
        np.random.seed(len(saved.rows))  # noqa: NPY002
        last = run(saved)[-1]
        np.testing.assert_array_equal(last.point.x, states[-1].point.x)
        np.testing.assert_array_equal(*(np.delete(each.rows, seconds, axis=1) for each in (last, states[-1])))


def test_a_resumed_case_is_identical(backend):
    check_resuming(backend=backend)


def test_so_it_is_with_joint_steps():
    check_resuming(outer_solver="joint")


def test_aggregation_ignores_numpys_random_state():
    problem, found = Survey(SQUARE.T @ SQUARE).problem(), []
    for seed in range(2):
        np.random.seed(seed)  # noqa: NPY002
        found.append(one_solve(problem, eps=1e-4, preconditioner="gamg", backend="numpy").x)
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("keys", [{}, {"outer_solver": "joint"}, {"inner_solver": "lsmr"}], ids=str)
def test_whole_solves_agree_with_a_direct_one(backend, keys, no_bias):
    survey = Survey(differences(48, 48))
    exact = pv.solve(survey.problem(), 0.0, schedule="exact")
    result = pv.solve(survey.problem(), 0.0, backend=backend, **keys)
    assert result.status == "converged"
    assert result.y == pytest.approx(exact.y, abs=1e-7)
    assert result.y_cov == pytest.approx(exact.y_cov, rel=1e-4)
    assert result.history.inner_iterations.max() < 40
    np.testing.assert_allclose(result.x, survey.x(result.y), atol=1e-5)


def check_memory(comm):
    """Each load needs a new hierarchy, of about 1 MB."""
    group, settings = Group(comm), SolverSettings(y0=0.0, preconditioner="gamg")
    evaluator = Solve(bind(Survey(SQUARE).problem(), group, settings), settings, "petsc").loop.evaluator
    with counted_hierarchies() as spy:
        for count in range(30):
            if count == 10:
                before = psutil.Process().memory_info().rss
            evaluator.load(np.zeros(1), 10.0 ** (count % 2))
            assert spy.call_count == 1
            spy.reset_mock()
    assert psutil.Process().memory_info().rss - before < 3e6
    group.release()


def two_ranks(comm):
    check_kind("graph", comm=comm, bounds=(0.3, 0.3))
    with without_uncertainty():
        check_kind("anisotropic", comm=comm, bounds=(0.3, 0.3))
    check_choices(comm)
    check_resuming(comm)


def three_ranks(comm):
    with without_uncertainty():
        check_weights_and_channels(comm)
        check_long_rows(comm)
        check_awkward_matrices(comm=comm)


@pytest.mark.parametrize(("ranks", "checks"), [(1, check_memory), (2, two_ranks), (3, three_ranks)])
def test_on_real_ranks(ranks, checks):
    on_ranks(ranks, checks, timeout=280)
