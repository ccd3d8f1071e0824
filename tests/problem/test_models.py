"""Users' models, against SciPy's fit of the joint problem and against dense algebra."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.optimize import curve_fit, least_squares, minimize
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from threadpoolctl import threadpool_info, threadpool_limits

import parvarpro as pv
from parvarpro.parallel.launch import THREAD_VARIABLES
from tests import dense

T = np.linspace(0, 6, 60)
Y, X = np.array([0.5, 2.5]), np.array([2.0, 3.0])


def decays(y):
    return np.exp(-np.outer(T, y))


def slopes(y):
    return [-T[:, None] * decays(y) * (np.arange(2) == j) for j in range(2)]


def noisy(seed=0, deviation=0.01):
    return decays(Y) @ X + deviation * np.random.default_rng(seed).standard_normal(len(T))


def joint(b, sigma=None, offset=lambda y: 0):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "method": "trf", "jac": "3-point"}
    return curve_fit(lambda _, *p: decays(p[2:]) @ p[:2] + offset(p[2:]), T, b, [*X, *Y], sigma, **tight)


def assert_matches(result, values, covariance):
    assert result.status == "converged"
    np.testing.assert_allclose([*result.x, *result.y], values, rtol=1e-6)
    np.testing.assert_allclose(result.x_cov, covariance[:2, :2], rtol=1e-4)
    np.testing.assert_allclose(result.y_cov, covariance[2:, 2:], rtol=1e-4)
    np.testing.assert_allclose([*result.x_std, *result.y_std], np.sqrt(np.diag(covariance)), rtol=1e-4)


@pytest.mark.parametrize("schedule", ["auto", "adaptive"])
@pytest.mark.parametrize("analytic", [True, False])
@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_matrix, sp.coo_array, aslinearoperator, pylops.MatrixMult])
def test_every_kind_of_matrix(backend, wrap, analytic, schedule):
    model = pv.MatrixModel(lambda y: wrap(decays(y)), (lambda y: list(map(wrap, slopes(y)))) if analytic else None)
    assert_matches(pv.solve(pv.Problem(model, noisy()), [0.2, 5], schedule=schedule, backend=backend), *joint(noisy()))


@pytest.mark.parametrize("jacobian", ["full", "kaufman", "ruano"])
def test_each_jacobian_takes_its_own_step_to_the_same_place(jacobian):
    b, y0, lam = noisy(), np.array([0.4, 3.0]), 0.3
    M, d = dense.stacked(decays(y0), b, np.eye(2), lam)
    inverse = np.linalg.pinv(M)
    g = M @ inverse @ d - d
    U = np.column_stack([np.append(slope @ inverse @ d, [0, 0]) for slope in slopes(y0)])
    kaufman = U - M @ inverse @ U
    full = kaufman - inverse.T @ np.column_stack([slope.T @ g[:60] for slope in slopes(y0)])
    J = {"full": full, "kaufman": kaufman, "ruano": U}[jacobian]
    problem = pv.Problem(pv.MatrixModel(decays, slopes), b, lam=lam)
    first = pv.solve(problem, y0, jacobian=jacobian, step="full", max_iterations=1, xtol=0, gtol=0)
    np.testing.assert_allclose(first.y, y0 - np.linalg.lstsq(J, g, rcond=None)[0], rtol=1e-9)
    last = pv.solve(problem, y0, jacobian=jacobian, max_iterations=5000)
    np.testing.assert_allclose(last.y, pv.solve(problem, y0).y, rtol=1e-5)


def test_weights_and_an_offset():
    def offset(y):
        return np.sin(y[0] * T)

    sigma, b = np.linspace(0.5, 3, 60), noisy() + offset(Y)
    model = pv.MatrixModel(decays, slopes, offset=offset)
    assert_matches(pv.solve(pv.Problem(model, b, weights=1 / sigma), [0.4, 3]), *joint(b, sigma, offset))


def test_data_of_weight_zero_do_not_count():
    b, weights = noisy(), np.arange(60) % 3 > 0
    result = pv.solve(pv.Problem(pv.MatrixModel(decays), np.where(weights, b, np.nan), weights=weights), Y)
    expected = pv.solve(pv.Problem(pv.MatrixModel(lambda y: decays(y)[weights]), b[weights]), Y)
    assert result.degrees_of_freedom == expected.degrees_of_freedom == 36
    np.testing.assert_allclose([result.y, result.y_std], [expected.y, expected.y_std], rtol=1e-7)


@pytest.mark.parametrize("schedule", ["auto", "adaptive"])
@pytest.mark.parametrize("weighted", [False, True])
def test_many_right_hand_sides_share_y(schedule, weighted):
    rng = np.random.default_rng(1)
    x = rng.uniform(1, 3, (2, 3))
    b, weights = decays(Y) @ x + 0.01 * rng.standard_normal((60, 3)), rng.uniform(0.5, 2, (60, 3)) if weighted else None
    result = pv.solve(pv.Problem(pv.MatrixModel(decays), b, weights=weights), [0.2, 5], schedule=schedule)

    def residual(p):
        return ((decays(p[6:]) @ p[:6].reshape(2, 3) - b) * (weights if weighted else 1)).ravel()

    fit = least_squares(residual, [*x.ravel(), *Y], jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    covariance = np.linalg.inv(fit.jac.T @ fit.jac) * 2 * fit.cost / (180 - 8)
    np.testing.assert_allclose([*result.x.ravel(), *result.y], fit.x, rtol=1e-6)
    np.testing.assert_allclose([*result.x_std.ravel(), *result.y_std], np.sqrt(np.diag(covariance)), rtol=1e-4)
    np.testing.assert_allclose(result.x_cov, covariance[:6, :6], rtol=1e-3, atol=1e-9)


def test_a_rank_deficient_basis_gives_the_shortest_x():
    def redundant(y):
        return np.column_stack([decays(y), 3 * decays(y)[:, 0]])

    result, (values, covariance) = pv.solve(pv.Problem(pv.MatrixModel(redundant), noisy()), [0.2, 5]), joint(noisy())
    assert (result.status, result.degrees_of_freedom) == ("converged", 56)
    np.testing.assert_allclose(result.y, values[2:], rtol=1e-6)
    np.testing.assert_allclose(result.y_cov, covariance[2:, 2:], rtol=1e-4)
    np.testing.assert_allclose(result.x, np.linalg.pinv(redundant(result.y), 1e-10) @ noisy(), rtol=1e-7)


@pytest.mark.parametrize("schedule", ["auto", "adaptive"])
@pytest.mark.parametrize(("columns", "parameters", "data"), [([1e-9, 1e9], [1, 1], 1), ([1, 1], [1e-12, 1e9], 1e-30)])
def test_badly_scaled_bases_parameters_and_data(columns, parameters, data, schedule):
    model = pv.MatrixModel(lambda y: decays(y / parameters) * columns)
    result = pv.solve(pv.Problem(model, data * noisy()), np.array([0.2, 5]) * parameters, schedule=schedule)
    assert result.status == "converged"
    np.testing.assert_allclose([*(result.x * columns / data), *(result.y / parameters)], joint(noisy())[0], rtol=1e-6)


@pytest.mark.parametrize("origin", [0.0, 1e-13, 1.7e9])
def test_differences_suit_a_position_at_zero_or_far_from_it(origin):
    t = np.linspace(-5, 5, 81)
    b = np.exp(-((t - 0.3) ** 2) / 2)
    model = pv.MatrixModel(lambda y: np.exp(-((t + origin - y[0]) ** 2) / (2 * y[1] ** 2)))
    result = pv.solve(pv.Problem(model, b), [origin, 2.0])
    assert result.status == "converged"
    np.testing.assert_allclose(result.y - [origin, 0], [0.3, 1], atol=1e-6)


def test_a_model_may_reuse_its_buffer_or_work_in_single_precision():
    buffer = np.empty((60, 2))
    for matrix, tolerance in (
        (lambda y: np.exp(-np.outer(T, y), out=buffer), 1e-6),
        (lambda y: decays(y).astype("f4"), 1e-3),
    ):
        result = pv.solve(pv.Problem(pv.MatrixModel(matrix), noisy()), [0.2, 5])
        assert result.status == "converged"
        np.testing.assert_allclose(result.y, joint(noisy())[0][2:], rtol=tolerance)


@pytest.mark.parametrize(
    ("prior", "term"),
    [
        (pv.QuadraticPrior([0.7, 2.0], [0.5, 0.01]), lambda y: 0.25 * (y[0] - 0.7) ** 2 + 0.005 * (y[1] - 2) ** 2),
        (
            pv.LogBarrierPrior(1e-3, upper=[np.inf, 2.4]),
            lambda y: -1e-3 * np.log(max(y[0] * y[1] * (2.4 - y[1]), 1e-300)),
        ),
    ],
)
def test_priors(prior, term):
    def total(y):
        return 0.5 * np.linalg.lstsq(decays(y), noisy(), rcond=None)[1][0] + term(y)

    options = {"xatol": 1e-10, "fatol": 1e-16}
    expected = minimize(total, [0.5, 2.2], method="Nelder-Mead", options=options)
    result = pv.solve(pv.Problem(pv.MatrixModel(decays), noisy(), prior=prior), [0.3, 1.5])
    np.testing.assert_allclose(result.y, expected.x, rtol=1e-6)
    assert result.history.criterion_value[-1] == pytest.approx(expected.fun)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    results = [pv.solve(pv.Problem(pv.MatrixModel(decays, slopes), noisy(seed)), [0.4, 3]) for seed in range(200)]
    coverage = np.mean([np.abs(result.y - Y) < 1.96 * result.y_std for result in results], axis=0)
    assert np.all((coverage >= 0.90) & (coverage <= 0.99))


@pytest.mark.parametrize("schedule", ["exact", "adaptive"])
@pytest.mark.parametrize("lam", [1e-4, 1.0])
def test_regularized_fits_count_their_effective_degrees_of_freedom(schedule, lam, no_bias):
    rng = np.random.default_rng(0)
    first, second = rng.standard_normal((2, 100, 60))
    b = (first + 0.5 * second) @ rng.random(60) + rng.standard_normal(100)
    result = pv.solve(pv.Problem(pv.MatrixModel(lambda y: first + y[0] * second), b, lam=lam), 0.3, schedule=schedule)
    A = first + result.y[0] * second
    freedom = 99 - np.trace(A @ np.linalg.solve(A.T @ A + lam**2 * np.eye(60), A.T))
    J = np.block([[A, second @ result.x[:, None]], [lam * np.eye(60), np.zeros((60, 1))]])
    deviations = np.sqrt(np.diag(np.linalg.inv(J.T @ J)) * np.sum((b - A @ result.x) ** 2) / freedom)
    tolerance = 1e-8 if schedule == "exact" else 0.1
    assert result.degrees_of_freedom == pytest.approx(freedom, rel=tolerance)
    np.testing.assert_allclose([*result.x_std, *result.y_std], deviations, rtol=tolerance)
    assert pickle.loads(pickle.dumps(result)).y_std == result.y_std


def test_check_model_finds_a_wrong_derivative_and_a_wrong_adjoint():
    assert pv.check_model(pv.MatrixModel(decays, slopes), Y)
    assert pv.check_model(pv.Problem(pv.BlurModel("motion"), np.ones((20, 20)), "gradient", 1.0), [4.0, 0.3])
    wrong = pv.check_model(pv.MatrixModel(decays, lambda y: [slopes(y)[0], 1.001 * slopes(y)[1]], names=["a", "b"]), Y)
    assert not wrong.ok
    assert wrong.derivative_errors["a"] < 1e-8 < 1e-4 < wrong.derivative_errors["b"]
    assert "WRONG derivative in b" in str(wrong)
    reversed_rows = pv.MatrixModel(lambda y: LinearOperator((60, 2), decays(y).dot, decays(y)[::-1].T.dot))
    assert "WRONG adjoint of A" in str(pv.check_model(reversed_rows, Y))


def test_the_summary_and_the_callback():
    seen, problem = [], pv.Problem(pv.MatrixModel(decays, names=["slow", "fast"]), noisy())
    stopped = pv.solve(problem, [0.2, 5], callback=lambda iterate: seen.append(iterate) or iterate.iteration == 2)
    assert (stopped.status, stopped.n_iterations, len(seen)) == ("stopped", 2, 3)
    np.testing.assert_array_equal([iterate.y for iterate in seen], stopped.history.y)
    summary = str(pv.solve(problem, Y))
    assert summary.startswith("converged") and "slow = 0.49" in summary and "±" in summary and summary.count("\n") < 8


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda m: pv.solve(pv.Problem(m, noisy()), Y, shedule="exact"), 'Did you mean "schedule"'),
        (lambda m: pv.solve(pv.Problem(m, noisy()), Y, schedule="fast"), '"halving"'),
        (lambda m: pv.solve(pv.Problem(m, noisy()), [1, np.nan]), "y0"),
        (lambda m: pv.solve(pv.Problem(m, noisy()), Y, bounds=(1, 2)), "outside its bounds"),
        (lambda m: pv.solve(pv.Problem(m, noisy()[1:]), Y), "60 rows, but b has 59"),
        (lambda m: pv.solve(pv.Problem(m, noisy(), np.eye(3), 1), Y), "x has 2 entries"),
        (lambda m: pv.solve(pv.Problem(pv.MatrixModel(decays, decays), noisy()), Y), "one entry for each of 2"),
        (lambda m: pv.Problem(m, noisy(), weights=1j * noisy()), "complex"),
        (lambda m: pv.Problem(m, [1, np.nan]), r"b\[1\] is inf or NaN"),
        (lambda m: pv.Problem(m, np.ma.masked_greater(noisy(), 1)), "masked"),
        (lambda m: pv.Problem(m, noisy(), lam=-1), "lam = -1"),
        (lambda m: pv.Problem(decays, noisy()), "MatrixModel"),
        (lambda m: pv.MatrixModel(decays(Y)), "must be a function"),
    ],
)
def test_bad_input_is_explained(attempt, words):
    with pytest.raises(pv.InputError, match=words):
        attempt(pv.MatrixModel(decays))


@pytest.mark.parametrize(("chosen", "expected"), [("", {1}), ("2", {2})])
def test_a_solve_uses_one_blas_thread_unless_told_otherwise(monkeypatch, chosen, expected):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    for name in THREAD_VARIABLES:
        monkeypatch.setenv(name, chosen)
    seen = set()
    with threadpool_limits(2):
        pv.solve(pv.Problem(pv.MatrixModel(decays), decays(Y) @ X), 1.2 * Y, callback=lambda _: seen.update(threads()))
        assert (seen, threads()) == (expected, {2})
