"""Users' schedules and preconditioners, against the built-in ones and dense algebra."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import parvarpro as pv
from parvarpro.parallel import petsc
from tests.dense import paper_arrays, paper_matrix, tikhonov
from tests.support import PAPER_SOLVER, on_ranks, without_uncertainty

pytestmark = pytest.mark.filterwarnings("error::parvarpro.SettingWarning")

B, TRUTH, L = paper_arrays()
LAM, N = 0.0379, len(B)
MODEL = pv.BlurModel(boundary="zero", normalization="first-row")
PAPER = pv.Problem(MODEL, B, "oracle-tv", LAM, truth=TRUTH)
AT_THE_START = {"schedule": "fixed", "eps0": 1e-10, "max_iterations": 0, "xtol": 0, "gtol": 0}


def history(**keys):
    return pv.solve(PAPER, 2.0, **{**PAPER_SOLVER, "max_iterations": 4, "eps0": 1e-3, **keys}).history


def by_ratio(k, eps0, ratio=0.5):
    return eps0 * ratio**k


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        (by_ratio, {"schedule": "halving"}),
        (functools.partial(by_ratio, ratio=0.2), {"schedule": "halving", "eps_factor": 0.2}),
        (lambda k, eps0: np.array([eps0 / (k + 1)]), {"schedule": "harmonic"}),
    ],
)
def test_a_schedule_gives_the_iterates_of_its_built_in_twin(own, built_in, backend):
    found, expected = history(schedule=own, backend=backend), history(**built_in, backend=backend)
    assert found.tolerance.values == pytest.approx(np.ravel([own(k, 1e-3) for k in range(5)]))
    assert (found.ratio <= found.tolerance).all()
    assert found.drop_vars("seconds").identical(expected.drop_vars("seconds"))


def test_a_schedule_may_rise():
    tolerances = [1e-4, 1e-7, 1e-3, 1e-6, 1e-4]
    assert history(schedule=lambda k, eps0: tolerances[k]).tolerance.values.tolist() == tolerances


def test_a_schedule_from_a_file_converges_to_the_exact_minimizer(tmp_path):
    (tmp_path / "mine.py").write_text("def thirds(k, eps0):\n    return eps0 / 3**k\n")
    result = pv.solve(PAPER, 2.0, schedule=f"{tmp_path}/mine.py:thirds")
    assert result.status == "converged" and result.schedule.endswith("mine.py:thirds")
    assert result.y == pytest.approx(pv.solve(PAPER, 2.0, schedule="exact").y, rel=1e-7)


@pytest.mark.parametrize("value", [None, "tight", -1e-3, 0, np.nan, np.inf, True, 1e-3j, [1e-3, 1e-4], KeyError])
def test_a_schedule_at_fault_is_named(value):
    def mine(k, eps0):
        return eps0 if k < 2 else {}[k] if value is KeyError else value

    with pytest.raises(pv.InputError, match=r'schedule "mine".*k = 2'):
        history(schedule=mine)


@pytest.mark.parametrize("key", ["schedule", "preconditioner"])
def test_a_wrong_signature_is_explained(key):
    with pytest.raises(pv.InputError, match=f"{key}.*does not take the arguments"):
        history(**{"schedule": "fixed", key: lambda only: 1.0})


@pytest.mark.parametrize("value", [0, 1, -0.5, "half"])
def test_eps_factor_lies_between_zero_and_one(value):
    with pytest.raises(pv.InputError, match=r"eps_factor.*above 0 and below 1"):
        history(schedule="halving", eps_factor=value)


def inverse(y, lam):
    A = paper_matrix(y[0])
    return np.linalg.inv(A.T @ A + lam**2 * L.T @ L)


def own_rows(comm):
    rows = pv.local_rows(N, comm)
    return slice(rows.start, rows.stop)


def as_petsc_matrix(y, lam, comm):
    rows = sp.csr_array(inverse(y, lam)[own_rows(comm)])
    sizes = (rows.shape[0], N)
    arrays = (rows.indptr, rows.indices, rows.data)
    return petsc.load().Mat().createAIJ((sizes, sizes), csr=arrays, comm=comm or petsc.load().COMM_SELF)


FORMS = {
    "array": inverse,
    "sparse": lambda y, lam: sp.csr_array(inverse(y, lam)),
    "operator": lambda y, lam: aslinearoperator(inverse(y, lam)),
    "function": lambda y, lam: inverse(y, lam).dot,
    "tiny": lambda y, lam: 1e-20 * inverse(y, lam),
    "rows": lambda y, lam, comm: inverse(y, lam)[own_rows(comm)],
    "petsc": as_petsc_matrix,
}


def iterations(preconditioner, problem=PAPER, **keys):
    """Those of one solve, whose x is checked."""
    result = pv.solve(problem, 2.0, preconditioner=preconditioner, **AT_THE_START, **keys)
    assert result.x == pytest.approx(tikhonov(paper_matrix(2.0), problem.b, L, LAM), abs=1e-5)
    return result.history.inner_iterations.item()


@pytest.mark.parametrize("form", FORMS)
def test_the_true_inverse_solves_at_once(form, backend):
    for method in ("lsqr", "cgls", "lsmr"):
        assert iterations(FORMS[form], backend=backend, inner_solver=method) <= 2


def test_a_vector_is_a_diagonal():
    def jacobi(y, lam):
        return 1 / np.sum(np.vstack([paper_matrix(y[0]), lam * L]) ** 2, axis=0)

    assert iterations(jacobi) == pytest.approx(iterations("jacobi"), rel=0.1) != iterations("none")


def test_a_preconditioner_follows_y_and_serves_every_right_hand_side():
    problem = pv.Problem(pv.MatrixModel(lambda y: paper_matrix(y[0])), np.column_stack([B, B[::-1]]), L, LAM)
    assert iterations(inverse, problem) <= 2
    assert history(schedule="fixed", preconditioner=inverse).inner_iterations.max() <= 2


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: None, "NoneType"),
        (lambda: "jacobi", "str"),
        (lambda: np.eye(N - 1), "shape"),
        (lambda: -np.eye(N), "positive definite"),
        (lambda: np.zeros(N), "positive definite"),
        (lambda: np.full(N, np.nan), "NaN"),
        (lambda: 1j * np.eye(N), "returned"),
        (lambda: lambda v: v[1:], "127 values"),
        (lambda: lambda v: None, ""),
        (lambda: lambda v: v.no_such_thing, "AttributeError"),
        (lambda: np.eye(N) + 3 * (np.eye(N, k=1) - np.eye(N, k=-1)), "not symmetric"),
    ],
)
def test_a_preconditioner_at_fault_is_named(body, words, backend):
    def mine(y, lam):
        return body()

    with pytest.raises(pv.InputError, match=f'preconditioner "mine".*{words}'):
        iterations(mine, backend=backend)


def failing_after(calls, is_guilty=True):
    def mine(y, lam):
        left = iter(range(calls if is_guilty else 10**9))
        return lambda v: v + 0 * next(left)

    return mine


def test_a_fault_in_the_middle_of_a_solve_is_named(backend):
    with pytest.raises(pv.InputError, match=r'preconditioner "mine".*StopIteration'):
        iterations(failing_after(10), backend=backend)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", ["singular", "indefinite"])
def test_a_subtly_bad_preconditioner_gives_no_wrong_x_in_silence(kind, backend):
    diagonal = np.ones(N)
    diagonal[40] = 0.0 if kind == "singular" else -1.0
    with pytest.warns(pv.ConvergenceWarning, match="missed their tolerance"):
        pv.solve(
            PAPER,
            2.0,
            preconditioner=lambda y, lam: diagonal,
            backend=backend,
            inner_max_iterations=500,
            **AT_THE_START,
        )


def own_parts_on_ranks(comm):
    assert iterations(as_petsc_matrix, comm=comm) <= 2
    every_form_and_fault(comm)


@without_uncertainty()
def every_form_and_fault(comm):
    is_last = comm.rank == comm.size - 1
    for form in FORMS.values():
        assert iterations(form, comm=comm) <= 2
    for block in (np.array, lambda matrix: matrix.dot):
        part = own_rows(comm)
        assert 2 < iterations(lambda y, lam, comm: block(inverse(y, lam)[part, part]), comm=comm) < 60  # noqa: B023
    # The first rank's answer counts.
    found = history(schedule=lambda k, eps0: by_ratio(k, eps0) * (1 + comm.rank), preconditioner=inverse, comm=comm)
    assert found.tolerance.values.tolist() == [by_ratio(k, 1e-3) for k in range(5)]
    for keys in (
        {"schedule": lambda k, eps0: eps0 / (k < 1 or not is_last)},
        {"schedule": lambda k, eps0: None if is_last else eps0},
        {"preconditioner": lambda y, lam: np.ones(N) * (1 / (not is_last))},
        {"preconditioner": lambda y, lam: None if is_last else np.ones(N)},
        {"preconditioner": lambda y, lam: np.ones(N - is_last)},
        {"preconditioner": failing_after(10, is_last)},
    ):
        with pytest.raises(pv.InputError, match=f'The {next(iter(keys))} "'):
            history(**{"schedule": "fixed", **keys}, comm=comm)


def test_own_parts_on_three_ranks():
    on_ranks(3, own_parts_on_ranks)
