"""The joint step and its acceleration, against the columns' and against SciPy on x and y together."""

import gc
import pickle
import shutil
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
import xarray as xr
from scipy.optimize import least_squares, minimize_scalar

import parvarpro as pv
from parvarpro.inner.iterative import IterativeSolver
from parvarpro.linalg.stack import System
from tests import dense, many_parameters
from tests.many_parameters import Channels, Frames, Views
from tests.nist import Nist
from tests.support import PAPER_SOLVER, on_ranks, results, write_study

pytestmark = pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning", "error::parvarpro.SettingWarning")

FRAMES = Frames(16, 5)
JOINT = {"outer_solver": "joint", "schedule": "adaptive"}


def by_scipy(problem, y0, bounds=(-np.inf, np.inf), lam=None):
    weights = np.ones(len(problem.b)) if problem.weights is None else problem.weights

    def residual(y):
        A = weights[:, None] * problem.model.matrix(y).toarray()
        M, d = dense.stacked(A, weights * problem.b, problem.L.toarray(), lam or problem.lam)
        return np.append(M @ np.linalg.solve(M.T @ M, M.T @ d) - d, np.sqrt(problem.prior.weight) * y)

    return least_squares(residual, y0, "3-point", bounds, xtol=1e-12, ftol=1e-14, gtol=1e-12).x


@pytest.fixture(scope="module")
def minimizer():
    return by_scipy(FRAMES.problem(), FRAMES.y0)


@pytest.mark.parametrize(
    "keys",
    [
        JOINT,
        {**JOINT, "acceleration": "none", "inner_solver": "lsmr"},
        {**JOINT, "preconditioner": "none", "warm_start": False},
        {"outer_solver": "joint", "schedule": "halving", "step": "full"},
        {"outer_solver": "joint", "schedule": "exact"},
        {"outer_solver": "columns", "schedule": "adaptive"},
    ],
    ids=lambda keys: "-".join(map(str, keys.values())),
)
@pytest.mark.slow
def test_every_way_reaches_the_minimizer(backend, minimizer, keys):
    given = "derivatives" if backend == "numpy" else "sensitivity"
    result = pv.solve(FRAMES.problem(given), FRAMES.y0, backend=backend, xtol=1e-7, **keys)
    assert result.status == "converged"
    np.testing.assert_allclose(result.y, minimizer, atol=2e-6)


def test_the_step_is_kaufmans_and_x_obeys_the_ratio_test(backend):
    problem, seen = FRAMES.problem(), []
    keys = {**PAPER_SOLVER, "schedule": "tight", "max_iterations": 3, "backend": backend}
    joint = pv.solve(problem, FRAMES.y0, outer_solver="joint", **keys)
    np.testing.assert_allclose(
        joint.history.y, pv.solve(problem, FRAMES.y0, jacobian="kaufman", **keys).history.y, atol=1e-7
    )
    history = pv.solve(problem, FRAMES.y0, backend=backend, callback=seen.append, **JOINT).history
    for iterate, tolerance in zip(seen[:-1], history.tolerance.values, strict=False):
        M, d = dense.stacked(FRAMES.matrix(iterate.y).toarray(), FRAMES.b, FRAMES.L.toarray(), FRAMES.lam)
        assert dense.true_ratio(M, d, iterate.x) < tolerance


@pytest.mark.slow
def test_bounds_fixed_parameters_and_weights(backend):
    problem = FRAMES.problem(weights=np.random.default_rng(0).choice([0, 0.5, 1, 2], len(FRAMES.b)))
    lower, upper = np.full((2, len(FRAMES.y0)), [[-0.15], [0.1]])
    lower[3] = upper[3] = 0.0
    result = pv.solve(problem, FRAMES.y0, bounds=(lower, upper), backend=backend, **JOINT)
    assert result.status == "converged" and "at a bound" in result.message
    np.testing.assert_allclose(result.y, by_scipy(problem, FRAMES.y0, (lower - 1e-9, upper + 1e-9)), atol=1e-5)


@pytest.mark.slow
def test_damping_rescues_a_step_that_overshoots():
    t = np.linspace(0, 10, 50)

    def matrix(y):
        return sp.block_diag([np.exp(-np.sqrt(rate) * t)[:, None] for rate in y], format="csr")

    rates = np.linspace(0.05, 0.5, 40)
    problem = pv.Problem(pv.MatrixModel(matrix), matrix(rates) @ np.ones(40) + 1e-3 * np.sin(np.arange(2000)))
    with pytest.warns(pv.ConvergenceWarning, match="inf or NaN"):
        pv.solve(problem, np.full(40, 9.0), step="full", **JOINT)
    result = pv.solve(problem, np.full(40, 9.0), **JOINT)
    assert result.status == "converged" and np.all(np.diff(result.history.criterion_value) < 1e-12)
    np.testing.assert_allclose(result.y, rates, rtol=0.01)


@pytest.mark.slow
def test_a_rule_for_lam():
    problem = FRAMES.problem(lam="discrepancy", noise_level=0.05)
    result = pv.solve(problem, FRAMES.y0, criterion="residual", **JOINT)
    assert np.linalg.norm(FRAMES.matrix(result.y) @ result.x - FRAMES.b) == pytest.approx(
        0.05 * np.linalg.norm(FRAMES.b), rel=0.01
    )
    np.testing.assert_allclose(result.y, by_scipy(problem, result.y, lam=result.lam), atol=1e-5)


@pytest.mark.parametrize("has_slopes", [False, True])
@pytest.mark.slow
def test_a_sensitivity_beside_an_offset_and_several_right_hand_sides(has_slopes, no_bias):
    ramps = np.outer(np.linspace(0, 1, len(FRAMES.b)), [0.1, -0.2])
    offset = {"offset": lambda y: y[0] * ramps}
    if has_slopes:
        offset["offset_derivatives"] = lambda y: [ramps * (j == 0) for j in range(len(y))]
    b, found = np.column_stack([FRAMES.b, 1 - FRAMES.b]), []
    for given, keys in (({"sensitivity": FRAMES.sensitivity}, JOINT), ({"derivatives": FRAMES.derivatives}, {})):
        problem = FRAMES.problem(b=b, weights=1 + ramps**2)
        problem.model = pv.MatrixModel(FRAMES.matrix, **given, **offset)
        assert pv.check_model(problem, FRAMES.true_y)
        found.append(pv.solve(problem, FRAMES.y0, **keys))
    np.testing.assert_allclose(found[0].y, found[1].y, atol=1e-6)
    # The iterative solve only estimates the degrees of freedom.
    np.testing.assert_allclose(*(each.y_cov * each.degrees_of_freedom for each in found), rtol=1e-3)


@pytest.mark.parametrize("schedule", ["exact", "halving", "adaptive"])
def test_the_papers_problem(backend, schedule):
    b, truth, _ = dense.paper_arrays()
    problem = pv.Problem(pv.BlurModel(boundary="zero", normalization="first-row"), b, "oracle-tv", 0.0379, truth=truth)
    result = pv.solve(problem, 2.0, outer_solver="joint", schedule=schedule, backend=backend)
    assert result.status == "converged" and result.y[0] == pytest.approx(3.05871441, abs=2e-8)


@pytest.mark.reference
@pytest.mark.parametrize("schedule", ["auto", "adaptive"])
def test_nist(reference, schedule):
    for problem in map(Nist.read, sorted((reference / "nist").glob("*.dat"))):
        for start in (0, 1):
            result, digits, _ = problem.solve(start, outer_solver="joint", schedule=schedule)
            assert result.status == "converged" and digits >= 6, (problem.name, start)


@pytest.mark.slow
def test_auto_takes_it_where_it_pays_and_leaves_chosen_iterates_alone(no_bias):
    scan = Views(24, 12)
    problem = scan.problem()
    auto, joint, columns = (pv.solve(problem, scan.y0, **keys) for keys in ({}, JOINT, {"outer_solver": "columns"}))
    np.testing.assert_array_equal(auto.history.y, joint.history.y)
    np.testing.assert_allclose(auto.y, columns.y, atol=1e-6)
    assert 3 * auto.history.operator_products.sum() < columns.history.operator_products.sum()
    chosen = {"schedule": "halving", "max_iterations": 2, "xtol": 0, "gtol": 0}
    plain = pv.solve(problem, scan.y0, outer_solver="columns", acceleration="none", **chosen)
    np.testing.assert_array_equal(pv.solve(problem, scan.y0, **chosen).history.y, plain.history.y)


def test_every_product_is_counted(backend):
    calls = []

    def counted(matrix):
        def product(factor):
            return lambda v: (calls.append(1), factor @ v)[1]

        return sp.linalg.LinearOperator(matrix.shape, product(matrix), product(matrix.T), dtype=float)

    problem = FRAMES.problem("sensitivity")
    problem.model = pv.MatrixModel(lambda y: counted(FRAMES.matrix(y)), sensitivity=FRAMES.sensitivity)
    history = (result := pv.solve(problem, FRAMES.y0, backend=backend, preconditioner="none", **JOINT)).history
    assert result.operator_products == len(calls)
    # The history has those with M alone. Each A(y) is also tried once, for inf and NaN.
    assert 0.95 * len(calls) < history.operator_products.sum() <= len(calls)
    assert history.seconds.sum() == pytest.approx(result.wall_seconds)
    assembled = pv.solve(FRAMES.problem("sensitivity"), FRAMES.y0, backend=backend, preconditioner="none", **JOINT)
    assert assembled.history.operator_products.values[1:4].sum() == pytest.approx(
        history.operator_products.values[1:4].sum(), rel=0.1
    )


def test_acceleration_ends_a_crawl():
    """Gauss-Newton's error falls by a factor of 0.9 a step here, since the residual is large."""
    model = pv.MatrixModel(lambda y: [0, 0, 1.0], offset=lambda y: [y[0] - 1, 0.45 * (y[0] - 1) ** 2, 0])
    problem = pv.Problem(model, [0, 1, 1])
    plain, chosen, auto = (
        pv.solve(problem, 1.2, xtol=1e-7, **keys) for keys in ({"acceleration": "none"}, {"schedule": "exact"}, {})
    )
    np.testing.assert_array_equal(chosen.history.y, plain.history.y)
    assert auto.y[0] == pytest.approx(1.0, abs=2e-6) and 5 * auto.n_iterations < plain.n_iterations
    assert np.all(np.diff(auto.history.objective) < 1e-13)


@pytest.mark.parametrize("extra", ["absorbed", "twin", "idle"])
@pytest.mark.slow
def test_undetermined_parameters_are_never_converged(extra):
    model = Channels(12, 70)
    matrices = {
        "absorbed": lambda y: (1 + y[-1]) * model.matrix(y[:-1]),
        "twin": lambda y: model.matrix(y[:-1] + y[-1] * (np.arange(12) == 4)),
        "idle": lambda y: model.matrix(y[:-1]),
    }
    weight = np.append(np.arange(12) != 4, 0.0)
    problem = pv.Problem(pv.MatrixModel(matrices[extra]), model.b, prior=pv.QuadraticPrior(0.0, weight))
    with pytest.warns(pv.ConvergenceWarning, match="y13"):
        assert pv.solve(problem, np.zeros(13), **JOINT).status == "degenerate"
    problem = pv.Problem(pv.MatrixModel(model.matrix), model.b, prior=pv.QuadraticPrior(0.0, weight[:-1]))
    assert pv.solve(problem, model.y0, **JOINT).status == "converged"


def test_a_wrong_sensitivity_is_found():
    def wrong(y, x):
        return FRAMES.sensitivity(y, x) @ sp.diags(1 + 0.5 * (np.arange(len(y)) == 7))

    problem = FRAMES.problem()
    problem.model = pv.MatrixModel(FRAMES.matrix, sensitivity=wrong)
    errors = pv.check_model(problem, FRAMES.true_y).derivative_errors
    assert [name for name, error in errors.items() if error > 1e-5] == ["y8"]
    with pytest.warns(pv.ConvergenceWarning, match="check_model"):
        pv.solve(problem, FRAMES.y0, **JOINT)


@pytest.mark.parametrize(
    ("sensitivity", "words"),
    [
        (lambda y, x: FRAMES.sensitivity(y, x).T, "a column for each parameter"),
        (lambda y, x: None, "sensitivity"),
        (lambda y: None, "function of y and x"),
        (lambda y, x: sp.linalg.aslinearoperator(FRAMES.sensitivity(y, x).T), "a column for each parameter"),
    ],
)
def test_a_bad_sensitivity_is_explained(sensitivity, words):
    with pytest.raises(pv.InputError, match=words):
        pv.solve(pv.Problem(pv.MatrixModel(FRAMES.matrix, sensitivity=sensitivity), FRAMES.b), FRAMES.y0)


def count_projections():
    calls, project = [], IterativeSolver.project
    IterativeSolver.project = lambda *arguments: (calls.append(1), project(*arguments))[1]
    return calls


def test_earlier_matrices_are_freed_without_the_garbage_collector():
    model, alive = Channels(9), []

    def count(_):
        alive.append(sum(type(each) is System for each in gc.get_objects()))

    gc.disable()
    try:
        pv.solve(model.problem(), model.y0, callback=count, **JOINT)
    finally:
        gc.enable()
    assert len(alive) > 4 and max(alive[2:]) <= alive[1] + 1


@pytest.mark.slow
def test_a_thousand_parameters_cost_no_thousand_solves_or_columns(monkeypatch):
    monkeypatch.setattr(IterativeSolver, "project", IterativeSolver.project)
    model, calls = Channels(1000), count_projections()
    pv.solve(Channels(9).problem(), np.zeros(9), **JOINT)
    tracemalloc.start()
    result = pv.solve(model.problem(), model.y0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "converged" and np.std(result.y - model.true_y) < 0.005
    assert peak < 8 * len(model.b) * 1000 / 8
    assert len(repr(result).splitlines()) < 15 and pickle.loads(pickle.dumps(result)).y.shape == (1000,)
    # Each solve makes one, to see that its penalty biases nothing.
    assert len(calls) == 1
    A, U = model.matrix(result.y), model.sensitivity(result.y, result.x)
    inner = (A.T @ A).toarray() + 1e-4 * np.eye(40)
    precision = (U.T @ U).toarray() - (U.T @ A) @ np.linalg.solve(inner, (A.T @ U).toarray()) + 0.01 * np.eye(1000)
    variance = np.sum((A @ result.x - model.b) ** 2) / (len(model.b) - 1040)
    np.testing.assert_allclose(result.y_std, np.sqrt(variance * np.diag(np.linalg.inv(precision))), rtol=0.01)


def across_ranks(comm):
    whole, share = Channels(30), Channels(30, own=pv.local_rows(30, comm))
    keys = {"bounds": (-0.25, 0.25), "schedule": "adaptive"}
    alone, calls = pv.solve(whole.problem(), whole.y0, **keys), count_projections()
    shared = pv.solve(whole.problem(), whole.y0, comm=comm, **keys)
    distributed = pv.solve(share.problem(pv.DistributedModel), whole.y0, comm=comm, **keys)
    assert pv.check_model(share.problem(pv.DistributedModel), whole.true_y, comm=comm)
    for result in (shared, distributed):
        assert result.status == "converged" and "converged" in repr(result)
        np.testing.assert_allclose(result.y, alone.y, atol=1e-7)
    assert len(calls) == 2
    np.testing.assert_allclose(distributed.y_std, alone.y_std, rtol=1e-4)
    if comm.rank == comm.size - 1:
        np.testing.assert_allclose(shared.y_std, alone.y_std, rtol=1e-4)


@pytest.mark.parametrize("ranks", [2, 3])
def test_any_number_of_ranks(ranks):
    on_ranks(ranks, across_ranks)


def with_other_rounding(comm):
    """The last rank's dense algebra rounds differently, and far more than another processor's would."""
    if comm.rank == comm.size - 1:
        for name in ("svd", "eigh", "qr", "lstsq"):

            def noisy(matrix, *more, exact=getattr(np.linalg, name), **keywords):  # noqa: B008
                return exact(matrix * (1 + 1e-7), *more, **keywords)

            setattr(np.linalg, name, noisy)
    b, _, L = dense.paper_arrays()
    blur = pv.Problem(pv.BlurModel(boundary="zero"), b, "gradient", "marginal")
    for problem, y0, keys in (
        (FRAMES.problem(), FRAMES.y0, JOINT),
        (pv.Problem(pv.MatrixModel(lambda y: dense.paper_matrix(y[0])), b, L, 0.0379), 2.0, {"schedule": "halving"}),
        (blur, 2.0, {"criterion": "marginal"}),
    ):
        result = pv.solve(problem, y0, comm=comm, **keys)
        first, *others = comm.allgather((result.status, result.lam, result.history.y.values.tolist()))
        assert first[0] == "converged" and others == [first] * len(others)


def test_ranks_that_round_differently_take_the_same_steps():
    on_ranks(2, with_other_rounding)


@pytest.mark.parametrize("bounds", [[-np.inf, np.inf], [-0.2, 0.2]])
@pytest.mark.slow
def test_the_memory_survives_a_checkpoint(tmp_path, monkeypatch, bounds):
    monkeypatch.chdir(tmp_path)
    shutil.copy(many_parameters.__file__, "model.py")
    solver = {"y0": [0.0] * 10, "bounds": bounds, "xtol": 1e-6, **JOINT}
    study = write_study(tmp_path / "s.toml", problem={"factory": "model.py:frames_study"}, solver=solver)
    whole, stops = pv.run_study(study, "whole.nc", quiet=True), 0
    with pytest.warns(pv.ConvergenceWarning, match="pending"):
        while pv.run_study(study, "s.nc", time_limit=0, quiet=True).status == "pending":
            stops += 1
            assert stops < 40
    assert stops >= 5
    xr.testing.assert_identical(results("s.nc"), results("whole.nc"))
    plain = pv.run_study(study, "plain.nc", overrides={"acceleration": "none"}, quiet=True)
    assert not np.array_equal(plain.y[4], whole.y[4])


@pytest.mark.slow
def test_marginal_beyond_dense_factors():
    """Against the determinant from a banded Cholesky factor."""

    n, rng, offsets = 5000, np.random.default_rng(0), np.arange(-5, 6)
    L = sp.diags([-1.0, 1.0], [0, 1], (n - 1, n), format="csr")

    def matrix(y):
        taps = np.exp(-0.5 * (offsets / y[0]) ** 2)
        return sp.diags(taps / taps.sum(), offsets, (n, n), format="csr")

    b = matrix([1.5]) @ np.cumsum(0.1 * rng.standard_normal(n)) + 0.03 * rng.standard_normal(n)

    def definition(sigma):
        gram = matrix([sigma]).T @ matrix([sigma]) + 0.09 * L.T @ L
        factor = scipy.linalg.cholesky_banded([np.pad(gram.diagonal(k), (0, k)) for k in range(11)], lower=True)
        image = matrix([sigma]).T @ b
        squares = b @ b - image @ scipy.linalg.cho_solve_banded((factor, True), image)
        return (n - 1) / 2 * np.log(squares) + np.log(factor[0]).sum()

    result = pv.solve(pv.Problem(pv.MatrixModel(matrix), b, L, 0.3), 1.3, criterion="marginal", xtol=1e-3)
    assert result.status == "converged"
    assert abs(result.y[0] - minimize_scalar(definition, bounds=(1, 2)).x) < 0.5 * result.y_std[0]
