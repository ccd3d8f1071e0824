"""Dead ends of sums of like terms, and the way out of them."""

import warnings

import numpy as np
import pytest
from scipy.optimize import least_squares, nnls

import parvarpro as pv
from parvarpro.inference.driver import Solve
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.plan.binding import bind
from parvarpro.study.store import checkpoint
from tests.support import on_ranks

T = np.linspace(1, 10, 60)
NOISE = np.random.default_rng(6).standard_normal(len(T))


def times(y):
    return np.exp(-T[:, None] / y)


def rates(y):
    return np.exp(-T[:, None] * y)


def peaks(y):
    return np.exp(-0.5 * ((T[:, None] - y) / 0.5) ** 2)


def waves(y):
    return np.hstack([np.sin(T[:, None] * y), np.cos(T[:, None] * y)])


def data(matrix, y, x, noise=0.02):
    return matrix(np.array(y, float)) @ x + noise * NOISE


DECAYS = data(times, [2, 10], [3, -5])
# The second term has died away before the first datum.
STRANDED = [0.2, 300]


def fit(matrix, b, y0, problem=None, **keys):
    with warnings.catch_warnings(action="ignore"):
        return pv.solve(pv.Problem(pv.MatrixModel(matrix), b, **problem or {}), y0, **keys)


def codes(result):
    return [each.code for each in result.warnings]


def best(matrix, b, y, inner=lambda A, b: np.linalg.lstsq(A, b, rcond=None)):
    return np.sort(least_squares(lambda v: matrix(v) @ inner(matrix(v), b)[0] - b, y, x_scale=y, ftol=1e-14).x)


DEAD_ENDS = {
    "a time runs away": (times, [2, 10], [3, -5], [1, 1.05]),
    "times in the wrong units": (times, [2, 10], [3, -5], [1e9, 3e9]),
    "equal rates": (rates, [0.1, 0.5], [-5, 3], [1, 1]),
    "three equal rates": (rates, [0.1, 0.5, 2], [2, -6, 20], [0.3, 0.3, 0.3]),
    "peaks on top of each other": (peaks, [3, 7], [2, 1], [5, 5]),
    "a peak outside the data": (peaks, [3, 7], [2, 1], [3, 40]),
    "equal frequencies": (waves, [2, 3.5], [1, 0.5, 0.3, 0.7], [2.7, 2.7]),
}


@pytest.mark.parametrize("name", DEAD_ENDS)
@pytest.mark.slow
def test_a_dead_end_is_left_for_the_best_minimum(name):
    matrix, y, x, y0 = DEAD_ENDS[name]
    b = data(matrix, y, x, 0.005)
    # From equal terms, rounding decides whether plain steps part them. A start from which they do is no dead end.
    for start in np.outer(1 + 1e-12 * np.arange(10), y0):
        stuck, result = fit(matrix, b, start, recovery=False), fit(matrix, b, start)
        if stuck.objective > 2 * result.objective:
            break
    assert stuck.objective > 2 * result.objective and (result.status, codes(result)) == ("converged", ["recovered"])
    np.testing.assert_allclose(np.sort(result.y), best(matrix, b, y), rtol=1e-5)
    np.testing.assert_array_equal(result.history.y[: len(stuck.history.y)], stuck.history.y)
    assert np.all(np.diff(result.history.objective) < 1e-9) and np.isfinite(result.y_std).all()


def test_a_recovery_is_a_note_and_no_doubt():
    with warnings.catch_warnings(action="error"):
        result = pv.solve(pv.Problem(pv.MatrixModel(rates, names=["a", "b"]), DECAYS), STRANDED)
    assert not result.warnings[0].is_doubt and f"Note: {result.warnings[0]}" in result.message


@pytest.mark.slow
def test_recovery_with_iterative_solves(backend):
    result = fit(rates, DECAYS, STRANDED, schedule="adaptive", backend=backend)
    assert (result.status, codes(result)) == ("converged", ["recovered"])
    np.testing.assert_allclose(np.sort(result.y), best(rates, DECAYS, [0.1, 0.5]), rtol=1e-5)


def test_a_term_that_its_bound_holds_at_zero_is_brought_back():
    b, nonnegative = data(peaks, [3, 7], [2, 1]) - 0.05, {"x_bounds": (0, np.inf)}
    stuck, result = (fit(peaks, b, [3, 10], nonnegative, recovery=each) for each in (False, True))
    assert stuck.x[1] == 0 and not stuck.success and (result.status, codes(result)) == ("converged", ["recovered"])
    np.testing.assert_allclose(np.sort(result.y), best(peaks, b, [3, 7], nnls), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["poisson", "huber"])
def test_recovery_under_a_likelihood(likelihood):
    counts = np.random.default_rng(0).poisson(rates(np.array([0.2, 1.5])) @ [500, 5000])
    bounds = ([0.1, 0.5], [0.5, 300])
    near, far = (fit(rates, counts, y0, {"likelihood": likelihood}, bounds=bounds) for y0 in ([0.2, 1.5], [0.3, 300]))
    assert far.status == "converged" and "recovered" in codes(far)
    assert np.all(np.abs(np.sort(far.y) - near.y) < 0.05 * near.y_std)


def test_full_steps_are_left_alone():
    result = fit(rates, DECAYS, STRANDED, step="full")
    assert not result.success and "recovered" not in codes(result) and not result.plan.recoveries


def test_the_search_keeps_to_bounds_and_survives_a_model_that_raises():
    seen = []

    def matrix(y):
        seen.append(y)
        if y.max() > 5:
            raise RuntimeError("the integrator gave up")
        return rates(y)

    # Rounding parts some equal rates before a search is needed.
    for start in (0.05, 0.1, 0.2, 1):
        assert fit(matrix, DECAYS, [start, start], bounds=(0.05, 20)).status == "converged"
    assert np.min(seen) >= 0.05 and 5 < np.max(seen) <= 20


def test_a_poor_local_minimum_keeps_its_y_and_names_the_better_one():
    b = data(waves, [3.5], [1, 0.5])
    plain, result = fit(waves, b, 2.2, recovery=False), fit(waves, b, 2.2)
    assert result.y == plain.y and abs(result.y[0] - 3.5) > 0.5
    assert codes(result) == ["local-minimum"] and "y = 3.5" in result.message.replace("3.49", "3.5")


def test_a_poor_fit_at_the_best_minimum_has_no_warning():
    assert codes(fit(waves, data(waves, [2, 3.5], [1, 0.3, 0.3, 0.2]), 2.1)) == []


@pytest.mark.parametrize(
    ("matrix", "b", "y0", "words"),
    [
        (rates, np.exp(-0.5 * T) * np.sin(0.2 * T) + 1e-4 * NOISE, [0.4, 0.6], "y1 and y2 merged"),
        (lambda y: 1 - times(y), T + 0.01 * T**2 + 0.02 * NOISE, [10.0], "y1 ran away"),
        (lambda y: np.c_[times(y), 0 * T + 1], T + 0.01 * T**2 + 0.02 * NOISE, [10.0], "y1"),
        (rates, np.exp(-0.3 * T), [1.0, 2.0], "does not depend on"),
    ],
    ids=["a damped wave", "no saturation", "a decay that joins the background", "a term too many, without noise"],
)
def test_without_a_way_out_the_cause_is_named(matrix, b, y0, words):
    result = fit(matrix, b, y0, bounds=(0, np.inf))
    assert (result.status, codes(result)[0]) == ("degenerate", "unidentified") and words in result.message


@pytest.mark.parametrize(("frequency", "noise"), [(0.05, 1e-3), (0.1, 1e-2)])
def test_merged_terms_are_named_whether_the_steps_stall_or_come_to_rest(frequency, noise):
    """The best fit is the limit t·exp(−kt), which no two rates reach. By rounding, a few of the seeds come to rest."""
    for seed in range(20, 30):
        b = np.exp(-0.5 * T) * np.cos(frequency * T + 0.3) + noise * np.random.default_rng(seed).standard_normal(len(T))
        result = fit(rates, b, [0.4, 0.7], recovery=False)
        assert np.abs(result.x).max() < 1e3 or (result.status, codes(result)[0]) == ("degenerate", "unidentified")


def test_terms_that_cancel_have_not_merged_if_the_data_tell_them_apart():
    result = fit(rates, rates(np.array([0.5, 0.502])) @ [1e3, -1e3] + 1e-11 * NOISE, [0.4, 0.7])
    assert (result.status, codes(result)) == ("converged", [])
    np.testing.assert_allclose(np.sort(result.y), [0.5, 0.502], rtol=1e-4)


def test_a_saddle_between_the_axes_is_no_minimum():
    def matrix(y):
        return np.column_stack([peaks(y[0] + y[1]), np.cos((y[0] - y[1]) * (T - 5.5))])

    result = fit(matrix, peaks(np.array([4.5, 6.5])).sum(axis=1) + 5 * np.cos(8 * (T - 5.5)), [6.8, -1.3])
    assert result.y.sum() == pytest.approx(5.5) and (result.status, codes(result)) == ("degenerate", ["maximum"])


def test_a_runaway_that_a_bound_has_stopped_is_left_too():
    stuck, result = (fit(times, DECAYS, [1, 1.05], bounds=(-100, 100), recovery=each) for each in (False, True))
    assert np.abs(stuck.y).max() == 100 and (result.status, codes(result)) == ("converged", ["recovered"])
    np.testing.assert_allclose(np.sort(result.y), best(times, DECAYS, [2, 10]), rtol=1e-5)


def test_a_term_that_the_search_found_in_the_noise_is_doubted():
    result = fit(peaks, data(peaks, [3], [2]), [3, 40])
    assert result.status == "converged" and codes(result) == ["recovered", "weak-term"]


@pytest.mark.parametrize("shift", [-1, 0], ids=["before the jump", "after it"])
def test_a_checkpoint_goes_on_as_the_solve_would_have(tmp_path, shift):
    settings, states = SolverSettings.checked({"y0": STRANDED}, "solve"), []

    def loop():
        return Solve(bind(pv.Problem(pv.MatrixModel(rates), DECAYS), Group(), settings), settings, "numpy")

    whole, resumed = loop(), loop()
    verdict = whole.run(watch=lambda state: bool(states.append(state)))
    checkpoint.save(tmp_path / "state", states[whole.state.jumps[0].step + shift], Group(), [2], 0)
    assert resumed.run(checkpoint.load(tmp_path / "state", Group(), [2], 0)) == verdict
    assert resumed.state.jumps == whole.state.jumps
    assert [row[:3] for row in resumed.state.rows] == [row[:3] for row in whole.state.rows]


def judge_on_ranks(comm):
    from tests.outer.test_penalty_verdicts import DEPTH_DATA, depth, few_data, spectrum

    for matrix, b, y0, problem, keys, expected in (
        (rates, DECAYS, STRANDED, {}, {}, ["recovered"]),
        (depth, DEPTH_DATA, 2.0, {"lam": 0.002}, {"bounds": (0.5, 20), "criterion": "residual"}, ["collapse"]),
        (spectrum, few_data(15), 0.0, {"lam": "gcv"}, {"xtol": 1e-3}, []),
    ):
        alone, shared = (fit(matrix, b, y0, problem, comm=each, **keys) for each in (None, comm))
        assert codes(shared) == codes(alone) == expected and len(set(comm.allgather(shared.message))) == 1
        np.testing.assert_allclose([*np.sort(shared.y), shared.lam], [*np.sort(alone.y), alone.lam], rtol=1e-2)


@pytest.mark.slow
def test_ranks_come_to_the_same_verdicts():
    on_ranks(2, judge_on_ranks)
