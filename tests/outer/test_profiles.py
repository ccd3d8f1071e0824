"""Profile intervals, against profiles made with SciPy and dense algebra."""

import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.optimize import minimize_scalar, nnls
from scipy.special import huber

import parvarpro as pv
from tests.support import on_ranks, unpickled

pytestmark = pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning")

T = np.linspace(0, 5, 40)


def decays(y):
    return np.exp(-np.outer(T, y))


MODEL = pv.MatrixModel(decays, lambda y: [-T[:, None] * decays(y) * unit for unit in np.eye(len(y))])


def data(rates, deviation, seed=0):
    return decays(rates).sum(axis=1) + deviation * np.random.default_rng(seed).standard_normal(len(T))


def squares(A, b, lam=0.0):
    M, d = np.vstack([A, lam * np.eye(A.shape[1])]), np.r_[b, np.zeros(A.shape[1])]
    return np.sum((M @ np.linalg.lstsq(M, d, rcond=None)[0] - d) ** 2)


def least(function, low, high):
    return minimize_scalar(function, bounds=(low, high), method="bounded", options={"xatol": 1e-9}).fun


def rises(function, intervals):
    """Of a function of two parameters at the four ends, with the first kept below the second."""
    (low, high), best = intervals[["lower", "upper"]].to_array().values, function(intervals.estimate.values)
    first = [least(lambda v, end=end: function([end, v]), end + 1e-5, 12) for end in (low[0], high[0])]
    second = [least(lambda v, end=end: function([v, end]), -2, end - 1e-5) for end in (low[1], high[1])]
    return np.array(first + second) - best


def ends(intervals):
    return intervals[["lower", "upper"]].to_array().values.T


def statuses(intervals):
    return intervals[["lower_status", "upper_status"]].to_array().values.T.tolist()


def profiled(problem, y0, **settings):
    return pv.profile_intervals(problem, pv.solve(problem, y0, **settings))


def test_two_decays_reach_the_f_threshold(tmp_path):
    b, weights = data([1, 2], 0.005), np.r_[np.linspace(1, 2, 39), 0]
    problem = pv.Problem(MODEL, b, weights=weights)
    result = pv.solve(problem, [0.5, 3])
    intervals = pv.profile_intervals(problem, pickle.loads(pickle.dumps(result)), 0.9)
    found = rises(lambda y: squares(weights[:, None] * decays(y), weights * b), intervals)
    np.testing.assert_allclose(found / (2 * result.objective / 35), stats.f.ppf(0.9, 1, 35), rtol=1e-4)
    fast = intervals.sel(parameter="y2").dropna("point")
    assert np.all(np.diff(fast.value) > 0) and fast.statistic.min() == 0
    along = [squares(weights[:, None] * decays(y), weights * b) / (2 * result.objective) for y in fast.path.values]
    np.testing.assert_allclose(35 * (np.array(along) - 1), fast.statistic, atol=1e-6)
    intervals.to_netcdf(tmp_path / "intervals.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "intervals.nc"), intervals)


def test_a_linear_parameter_has_students_interval():
    problem = pv.Problem(pv.MatrixModel(lambda y: np.ones((6, 1)), offset=lambda y: y * T[:6]), data([1], 0.1)[:6])
    line = stats.linregress(T[:6], problem.b)
    expected = line.slope + stats.t.ppf([0.025, 0.975], 4) * line.stderr
    np.testing.assert_allclose(ends(profiled(problem, 0.0))[0], expected, rtol=1e-4)


def test_terms_that_could_merge_keep_their_order():
    b = decays([1, 1.5]) @ [5, -5] + data([], 0.08)
    result = pv.solve(problem := pv.Problem(MODEL, b), [0.5, 3])
    intervals, allowed = pv.profile_intervals(problem, result), stats.f.ppf(0.95, 1, 36) * 2 * result.objective / 36
    # One rate twice over fits within the threshold, so a free profile would run on into the other term's interval.
    assert least(lambda v: squares(decays([v, v + 1e-5]), b), 1, 1.5) < 2 * result.objective + allowed
    np.testing.assert_allclose(rises(lambda y: squares(decays(y), b), intervals), allowed, rtol=1e-3)
    assert np.all(np.diff(ends(intervals), axis=0) > 0)


@pytest.mark.parametrize(("origin", "unit"), [(0.0, 1e-9), (1e6, 1.0)])
def test_the_origin_and_the_unit_of_y_do_not_matter(origin, unit):
    def peaks(y):
        return np.exp(-(np.subtract.outer(T - 2.5, y) ** 2) / 0.1)

    # The data are symmetric, so the middle peak's place is 0 but for rounding.
    b = peaks([-1, 0, 1]).sum(axis=1) + data([], 0.05) + data([], 0.05)[::-1]
    plain = pv.Problem(pv.MatrixModel(peaks), b)
    moved = pv.Problem(pv.MatrixModel(lambda y: peaks((y - origin) / unit)), b)
    start = np.array([-1, 0.1, 1])
    expected = pv.profile_intervals(plain, pv.solve(plain, start), parameters="y2")
    found = pv.profile_intervals(moved, pv.solve(moved, origin + unit * start), parameters="y2")
    assert statuses(found) == [["found", "found"]]
    np.testing.assert_allclose((ends(found) - origin) / unit, ends(expected), rtol=1e-3)


def test_lam_is_held_and_the_prior_counts(no_bias):
    b, prior = data([1], 0.1), pv.QuadraticPrior(1.3, 0.5)
    result = pv.solve(problem := pv.Problem(MODEL, b, lam="gcv", prior=prior), 0.5, criterion="residual")
    intervals, A = pv.profile_intervals(problem, result), decays(result.y)
    freedom = 39 - np.sum(A**2) / (np.sum(A**2) + result.lam**2)
    values = [squares(decays([v]), b, result.lam) + 0.5 * (v - 1.3) ** 2 for v in (*result.y, *ends(intervals)[0])]
    allowed = stats.f.ppf(0.95, 1, freedom) * np.sum(result.residuals**2) / freedom
    np.testing.assert_allclose(np.subtract(values[1:], values[0]), allowed, rtol=1e-3)


@pytest.mark.slow
def test_the_marginal_likelihood_chooses_lam_anew():
    kernel = np.subtract.outer(T, T) ** 2
    rng = np.random.default_rng(1)
    b = np.exp(-kernel / 0.3) @ rng.standard_normal(40) + 0.1 * rng.standard_normal(40)

    def evidence(width):
        def at(log_lam):
            covariance = np.eye(40) + np.exp(-kernel / width) @ np.exp(-kernel / width) / np.exp(2 * log_lam)
            return 40 * np.log(b @ np.linalg.solve(covariance, b)) + np.linalg.slogdet(covariance)[1]

        return least(at, -6, 2)

    problem = pv.Problem(pv.MatrixModel(lambda y: np.exp(-kernel / y)), b, lam="marginal")
    intervals = profiled(problem, 0.2, criterion="marginal", bounds=(0.01, 10))
    found = [evidence(end) - evidence(intervals.estimate.item()) for end in ends(intervals)[0]]
    np.testing.assert_allclose(found, 40 * np.log1p(stats.f.ppf(0.95, 1, 38) / 38), rtol=1e-3)


def test_absolute_weights_have_the_threshold_of_chi_squared():
    b = data([1], 0.1)
    intervals = profiled(pv.Problem(MODEL, b, weights=np.full(40, 5.0), absolute_weights=True), 0.5)
    values = [25 * squares(decays([v]), b) for v in (intervals.estimate.item(), *ends(intervals)[0])]
    np.testing.assert_allclose(np.subtract(values[1:], values[0]), stats.chi2.ppf(0.95, 1), rtol=1e-4)


def test_counts_follow_the_likelihood_ratio():
    counts = np.random.default_rng(0).poisson(5 * np.exp(-T))

    def deviance(rate):
        return -2 * stats.poisson.logpmf(counts, counts.sum() * np.exp(-rate * T) / np.exp(-rate * T).sum()).sum()

    intervals = profiled(pv.Problem(MODEL, counts, likelihood="poisson"), 0.5)
    found = [deviance(end) - least(deviance, 0.1, 5) for end in ends(intervals)[0]]
    np.testing.assert_allclose(found, stats.chi2.ppf(0.95, 1), rtol=1e-4)


@pytest.mark.parametrize("is_joint", [False, True])
def test_hubers_threshold_is_held(is_joint):
    b = data([1], 0.05) + 2 * (np.arange(40) % 13 == 5)
    problem = pv.Problem(MODEL, b, likelihood="huber")
    result = pv.solve(problem := pv.JointProblem([problem]) if is_joint else problem, 0.5)
    residuals = np.ravel(result.residuals)
    intervals, delta = pv.profile_intervals(problem, result), result.huber_threshold
    found = [least(lambda x, v=v: huber(delta, b - x * np.exp(-v * T)).sum(), 0, 3) for v in ends(intervals)[0]]
    variance = np.sum(residuals.clip(-delta, delta) ** 2) / 38 / np.mean(np.abs(residuals) < delta)
    np.testing.assert_allclose(2 * (np.array(found) - result.objective) / variance, stats.f.ppf(0.95, 1, 38), rtol=1e-3)


def test_bounds_on_x_hold_along_the_profile():
    def matrix(y):
        return np.column_stack([decays(y), np.ones(40)])

    b = data([1], 0.1)
    result = pv.solve(problem := pv.Problem(pv.MatrixModel(matrix), b, x_bounds=(0, np.inf)), 0.5)
    intervals = pv.profile_intervals(problem, result)
    (low, at_low), (_, at_high) = (nnls(matrix([end]), b) for end in ends(intervals)[0])
    freedom = result.degrees_of_freedom
    assert low[1] == 0
    expected = 2 * result.objective * (1 + stats.f.ppf(0.95, 1, freedom) / freedom)
    np.testing.assert_allclose([at_low**2, at_high**2], expected, rtol=1e-5)


def test_complex_and_batched_datasets_together():
    wave, table = (1 + 2j) * data([1], 0.1) + 1j * data([], 0.1, 1), np.c_[data([1], 0.1, 2), data([2], 0.1, 3)]
    batched = pv.MatrixModel(lambda y: np.array([decays(y), decays(2 * y)]))
    result = pv.solve(problem := pv.JointProblem([pv.Problem(MODEL, wave), pv.Problem(batched, table)]), 0.5)

    def total(v):
        return sum(
            squares(decays([k * v]), b) for k, b in zip((1, 1, 1, 2), (wave.real, wave.imag, *table.T), strict=True)
        )

    expected = total(result.y[0]) * (1 + stats.f.ppf(0.95, 1, 155) / 155)
    np.testing.assert_allclose(list(map(total, ends(pv.profile_intervals(problem, result))[0])), expected, rtol=1e-6)


def test_ends_that_are_open_bounded_or_fixed():
    problem = pv.Problem(MODEL, data([20], 0.1))
    free = profiled(problem, 10.0)
    assert statuses(free) == [["found", "open"]] and free.upper == np.inf
    for most in (200, 1e300):
        bounded = profiled(problem, 10.0, bounds=(0, most))
        assert statuses(bounded) == [["found", "bound"]] and bounded.upper == most
    resting = profiled(problem, 10.0, bounds=(0, 15))
    assert resting.estimate == resting.upper == 15 and resting.lower < free.lower
    held = profiled(pv.Problem(MODEL, data([1, 2], 0.005)), [1, 3], bounds=([1, 0], [1, 9]))
    assert statuses(held) == [["fixed", "fixed"], ["found", "found"]] and held.degrees_of_freedom == 37


def test_a_profile_that_leaves_the_models_domain_is_cut():
    problem = pv.Problem(pv.MatrixModel(lambda y: decays(1 + np.sqrt(y))), data([1], 0.1))
    with pytest.warns(pv.ConvergenceWarning, match="undefined"):
        intervals = profiled(problem, 0.02)
    assert statuses(intervals) == [["cut", "found"]] and 0 <= intervals.lower < 1e-6


def test_a_lower_minimum_takes_the_results_place():
    # Two wells, near −1 and at 1, with a ridge between them that is low beside the noise of the other data.
    model = pv.MatrixModel(lambda y: np.eye(23, 1), offset=lambda y: np.r_[0, y**2 - 1, 0.2 * (y - 1), np.zeros(20)])
    result = pv.solve(problem := pv.Problem(model, np.r_[0, 0, 0, np.ones(20)]), -1.2)
    with pytest.warns(pv.ConvergenceWarning, match="not the minimum"):
        intervals = pv.profile_intervals(problem, result)
    assert intervals.warnings.split() == ["lower-minimum", "second-minimum"]
    assert intervals.lower < result.y[0] < 0 and intervals.estimate.item() == pytest.approx(1)


def test_loose_iterates_do_not_loosen_the_profile():
    problem = pv.Problem(MODEL, data([1], 0.1))
    result = pv.solve(problem, 1.0, schedule="fixed", eps0=0.1, step="full", xtol=0, gtol=0, max_iterations=4)
    np.testing.assert_allclose(ends(pv.profile_intervals(problem, result)), ends(profiled(problem, 1.0)), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("x_bounds", [None, (0, np.inf)])
def test_iterative_solves_give_the_intervals_of_direct_ones(x_bounds):
    rng = np.random.default_rng(0)
    first, second = rng.standard_normal((2, 60, 30)) * np.geomspace(1, 0.1, 30)
    b = (first + 0.5 * second) @ rng.uniform(-0.1, 1, 30) + 0.1 * rng.standard_normal(60)
    model = pv.MatrixModel(lambda y: first + y * second, lambda y: [second])
    problem = pv.Problem(model, b, x_bounds=x_bounds)
    found = profiled(problem, 0.4, schedule="adaptive", preconditioner="none", backend="numpy")
    np.testing.assert_allclose(ends(found), ends(profiled(problem, 0.4)), rtol=1e-5)


def test_data_without_noise_get_the_narrowest_of_intervals():
    intervals = profiled(pv.Problem(MODEL, data([1], 0.0)), 0.5)
    assert 1 - 1e-6 < intervals.lower < 1 < intervals.upper < 1 + 1e-6


@pytest.mark.parametrize(("b", "y0"), [(data([1], 0.1), -1e4), (np.r_[1.0, 0.8, np.full(38, np.nan)], 1.0)])
def test_a_failed_solve_and_one_without_freedom_give_nan(b, y0):
    problem = pv.Problem(MODEL, b, weights=np.isfinite(b))
    with pytest.warns(pv.ConvergenceWarning):
        intervals = profiled(problem, y0)
    assert np.isnan(ends(intervals)).all() and intervals.warnings == "no-profile"


def test_what_is_refused():
    problem, regularized = pv.Problem(MODEL, data([1], 0.1)), pv.Problem(MODEL, data([1], 0.1), lam=0.1)
    result, rough = pv.solve(problem, 1.0), pv.Problem(MODEL, data([1, 3], 0.01), "tv", 0.01)
    with warnings.catch_warnings(action="ignore"):
        by_gcv, by_tv = pv.solve(regularized, 1.0, criterion="gcv"), pv.solve(rough, [1, 3])
    for arguments, keywords, words in [
        ((problem, result, 95), {}, "between 0 and 1"),
        ((result, problem), {}, "takes a Problem"),
        ((problem, result), {"parameters": "y2"}, "none named"),
        ((pv.Problem(MODEL, data([1], 0.1, seed=1)), result), {}, "from other data"),
        ((pv.Problem(MODEL, problem.b, weights=1 + T), result), {}, "its objective is"),
        ((regularized, by_gcv), {}, "no likelihood"),
        ((rough, by_tv), {}, "follow x"),
        ((problem, unpickled("half-done")), {}, "earlier release"),
    ]:
        with pytest.raises(pv.InputError, match=words):
            pv.profile_intervals(*arguments, **keywords)


def check_ranks(comm):
    b, rows = data([1, 2], 0.005), np.array(pv.local_rows(len(T), comm))
    problem = pv.Problem(MODEL, b)
    expected = pv.profile_intervals(problem, pv.solve(problem, [0.5, 3]), parameters="y2")
    shared = pv.Problem(pv.DistributedModel(lambda y: decays(y)[rows]), b[rows])
    found = pv.profile_intervals(shared, pv.solve(shared, [0.9, 2], comm=comm), parameters="y2", comm=comm)
    np.testing.assert_allclose(ends(found), ends(expected), rtol=1e-4)


@pytest.mark.slow
def test_on_two_ranks():
    on_ranks(2, check_ranks, timeout=150)
