"""Poisson's and Huber's likelihoods and absolute weights, against SciPy on all unknowns at once."""

import warnings

import numpy as np
import pytest
from scipy.optimize import curve_fit, least_squares, minimize_scalar
from scipy.special import kl_div

import parvarpro as pv
from tests.support import on_ranks

pytestmark = pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning")

T = np.linspace(0, 12, 120)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point", "x_scale": "jac"}
WAYS = [
    {"schedule": "exact"},
    {"schedule": "adaptive"},
    {"schedule": "halving"},
    {"schedule": "exact", "outer_solver": "joint"},
    {"schedule": "adaptive", "outer_solver": "joint"},
]


def decays(y):
    return np.column_stack([np.exp(-T[:, None] / y), np.ones(len(T))])


MODEL = pv.MatrixModel(decays)
COUNTS = np.random.default_rng(1).poisson(decays([0.6, 3.0]) @ [150, 40, 0.4])


def likeliest(mean, counts, start, **keys):
    """The maximum of the likelihood, from the deviance residuals; half the deviance; and Fisher's deviations."""
    fit = least_squares(
        lambda p: np.sign(mean(p) - counts) * np.sqrt(2 * kl_div(counts, mean(p))), start, **TIGHT, **keys
    )
    slopes = np.transpose([(mean(fit.x + h) - mean(fit.x - h)) / 2e-6 for h in 1e-6 * np.eye(len(start))])
    return fit.x, fit.cost, np.sqrt(np.diag(np.linalg.inv(slopes.T @ (slopes / mean(fit.x)[:, None]))))


@pytest.mark.parametrize("keys", WAYS, ids=str)
def test_poisson_finds_the_maximum_of_the_likelihood(keys, backend):
    best, cost, deviations = likeliest(lambda p: decays(p[:2]) @ p[2:], COUNTS, [0.6, 3, 150, 40, 0.4])
    result = pv.solve(pv.Problem(MODEL, COUNTS, likelihood="poisson"), [0.3, 5], backend=backend, **keys)
    assert result.status == "converged" and result.objective == pytest.approx(cost, rel=1e-10)
    assert np.r_[result.y, result.x] == pytest.approx(best, rel=1e-5)
    assert np.r_[result.y_std, result.x_std] == pytest.approx(deviations, rel=1e-4)


@pytest.mark.parametrize("schedule", ["exact", "adaptive"])
@pytest.mark.parametrize(("lifetime", "stray"), [(2.5, 0), (0.2, 0), (0.2, 1)])
@pytest.mark.slow
def test_a_tail_without_counts_and_a_stray_count_in_it(lifetime, stray, schedule):
    counts = np.random.default_rng(0).poisson(300 * np.exp(-T / lifetime))
    counts[-1] += stray
    best = minimize_scalar(
        lambda tau: counts @ T / tau + counts.sum() * np.log(np.exp(-T / tau).sum()), (0.15, 3), tol=1e-12
    )
    problem = pv.Problem(pv.MatrixModel(lambda y: np.exp(-T / y)), counts, likelihood="poisson")
    assert pv.solve(problem, 1.0, schedule=schedule).y == pytest.approx([best.x], rel=1e-6)


@pytest.mark.parametrize("schedule", ["exact", "adaptive"])
@pytest.mark.slow
def test_the_model_stays_positive_where_the_data_would_pull_it_below(schedule):
    counts = np.random.default_rng(4).poisson(30 * np.exp(-((T / 3) ** 2)))

    def mean(p):
        """Its last value is p[2], the least."""
        return p[1] * (np.exp(-T / p[0]) - np.exp(-T[-1] / p[0])) + p[2]

    best = least_squares(
        lambda p: np.sqrt(2 * kl_div(counts, mean([*p, 0]))) * np.sign(mean([*p, 0]) - counts), [2, 30], **TIGHT
    )
    result = pv.solve(pv.Problem(MODEL, counts, likelihood="poisson"), 2.0, schedule=schedule)
    assert result.y == pytest.approx(best.x[:1], rel=1e-5) and result.x[1] < 0 and result.fitted.min() > -1e-6
    bounded = pv.solve(pv.Problem(MODEL, counts, likelihood="poisson", x_bounds=(0, np.inf)), 2.0, schedule=schedule)
    assert bounded.x[1] == 0 and bounded.y == pytest.approx(
        likeliest(lambda p: p[1] * np.exp(-T / p[0]), counts, [2, 30])[0][:1], rel=1e-5
    )


@pytest.mark.parametrize("schedule", ["exact", "adaptive"])
def test_poisson_with_an_offset_a_mask_and_several_columns(schedule):
    counts = np.random.default_rng(2).poisson(np.exp(-T / 2)[:, None] * [20, 50, 5] + 0.5).astype(float)
    kept = np.arange(120) % 7 > 0
    best, _, deviations = likeliest(
        lambda p: (np.exp(-T[kept] / p[0])[:, None] * p[1:] + 0.5).ravel(), counts[kept].ravel(), [2, 20, 50, 5]
    )
    counts[~kept] = np.nan
    model = pv.MatrixModel(lambda y: np.exp(-T / y), offset=lambda y: 0.5)
    result = pv.solve(pv.Problem(model, counts, weights=kept, likelihood="poisson"), 1.0, schedule=schedule)
    assert np.r_[result.y, result.x[0]] == pytest.approx(best, rel=1e-5)
    assert np.r_[result.y_std, result.x_std[0]] == pytest.approx(deviations, rel=1e-4)


def test_scaled_counts_keep_y_and_are_warned_of():
    whole = pv.solve(pv.Problem(MODEL, COUNTS, likelihood="poisson"), [0.3, 5])
    with pytest.warns(pv.ConvergenceWarning, match="no whole numbers"):
        scaled = pv.solve(pv.Problem(MODEL, COUNTS * 1.7e-8, likelihood="poisson"), [0.3, 5])
    assert scaled.y == pytest.approx(whole.y, rel=1e-6) and scaled.y_std == pytest.approx(whole.y_std, rel=0.15)


def test_counts_where_the_model_is_zero_end_as_failed():
    model = pv.MatrixModel(lambda y: np.exp(-T / y) * (T < 5))
    with pytest.warns(pv.ConvergenceWarning, match="add a background"):
        assert pv.solve(pv.Problem(model, COUNTS, likelihood="poisson"), 2.0).status == "failed"


def lines(**keys):
    place, scene = np.arange(150), np.zeros(150)
    scene[[30, 70, 77, 120]] = 900, 400, 500, 200
    blur = np.exp(-((place[:, None] - place) ** 2) / 8) / np.sqrt(8 * np.pi)
    counts = np.random.default_rng(5).poisson(blur @ scene)
    return pv.Problem(pv.BlurModel(boundary="zero"), counts, likelihood="poisson", x_bounds=(0, np.inf), **keys), blur


@pytest.mark.parametrize("schedule", ["exact", "adaptive"])
def test_a_blur_with_dark_regions_meets_the_optimality_conditions(schedule, backend):
    problem, blur = lines(lam=0.01)
    x = pv.solve(problem, 2.0, bounds=(2, 2), schedule=schedule, backend=backend).x
    pull = blur.T @ (np.divide(problem.b, blur @ x, out=np.zeros(150), where=problem.b > 0) - 1) - 1e-4 * x
    assert x.min() == 0 and np.abs(pull[x > 0]).max() < 1e-3 and pull.max() < 1e-3


OUTLYING = decays([0.6, 3.0]) @ [15, 4, 0.4] + 0.05 * np.random.default_rng(3).standard_normal(120)
OUTLYING[5::11] += np.geomspace(0.5, 300, 11)


@pytest.mark.parametrize("keys", WAYS, ids=str)
@pytest.mark.parametrize("threshold", [None, 0.1])
@pytest.mark.slow
def test_huber_agrees_with_scipy_at_its_threshold(threshold, keys, backend):
    problem = pv.Problem(MODEL, OUTLYING, likelihood="huber", huber_threshold=threshold)
    result = pv.solve(problem, [1, 2], backend=backend, **keys)
    median = np.median(np.sort(np.abs(result.residuals))[5:])
    assert result.huber_threshold == pytest.approx(threshold or 1.345 * median / 0.67449, rel=1e-4)
    peer = least_squares(
        lambda p: decays(p[:2]) @ p[2:] - OUTLYING,
        [0.6, 3, 15, 4, 0.4],
        loss="huber",
        f_scale=result.huber_threshold,
        **TIGHT,
    )
    assert result.status == "converged" and result.objective == pytest.approx(peer.cost, rel=1e-9)
    assert result.y == pytest.approx(peer.x[:2], rel=1e-6)
    assert np.all(np.abs(result.y - [0.6, 3]) < 3 * result.y_std) and np.all(result.y_std < [0.02, 0.2])


@pytest.mark.parametrize("likelihood", ["gaussian", "huber"])
def test_absolute_weights_are_not_rescaled(likelihood):
    sigma = 0.02 * (1 + T)
    b = decays([3.0]) @ [4, 0.4] + 0.3 * sigma * np.random.default_rng(6).standard_normal(120)
    covariance = curve_fit(lambda _, *p: decays(p[:1]) @ p[1:], T, b, [3, 4, 0.4], sigma, absolute_sigma=True)[1]
    result = pv.solve(pv.Problem(MODEL, b, weights=1 / sigma, absolute_weights=True, likelihood=likelihood), 2.0)
    # No residual reaches Huber's threshold, where clipped noise has 71% of the variance.
    share = 1.0 if likelihood == "gaussian" else 0.7102
    assert np.r_[result.y_std, result.x_std] ** 2 == pytest.approx(share * np.diag(covariance), rel=1e-3)


def test_absolute_weights_tell_the_discrepancy_principle_the_noise():
    b = np.sin(T) + 0.1 * np.random.default_rng(7).standard_normal(120)
    problem = pv.Problem(
        pv.BlurModel(), b, "gradient", "discrepancy", weights=np.full(120, 10.0), absolute_weights=True
    )
    assert np.std(pv.solve(problem, 2.0, bounds=(2, 2)).residuals) == pytest.approx(0.1, rel=1e-2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"b": COUNTS - 1, "likelihood": "poisson"}, "needs counts"),
        ({"likelihood": "poisson", "weights": 1 / np.sqrt(COUNTS + 1)}, "count twice"),
        ({"likelihood": "cauchy"}, '"poisson", "huber"'),
        ({"likelihood": "huber", "huber_threshold": 0}, "above 0"),
        ({"absolute_weights": "perhaps"}, "true or false"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(pv.InputError, match=words):
        pv.Problem(MODEL, **{"b": COUNTS, **keys})


def test_combinations_without_sense_are_told():
    with pytest.raises(pv.InputError, match="outliers would rule"):
        pv.solve(pv.Problem(MODEL, OUTLYING, lam=0.1, likelihood="huber"), [1, 2], criterion="gcv")
    with pytest.warns(pv.SettingWarning, match="huber_threshold has no effect"):
        pv.solve(pv.Problem(MODEL, COUNTS, huber_threshold=1), [0.3, 5])


def likelihoods_on_ranks(comm):
    for likelihood, b in (("poisson", COUNTS), ("huber", OUTLYING)):
        problem = pv.Problem(MODEL, b, likelihood=likelihood, x_bounds=(0, np.inf))
        alone = pv.solve(problem, [1, 2])
        for keys in (WAYS[0], WAYS[1], WAYS[-1]):
            shared = pv.solve(problem, [1, 2], comm=comm, **keys)
            assert np.r_[shared.y, shared.x] == pytest.approx(np.r_[alone.y, alone.x], rel=1e-5)
            assert shared.y_std == pytest.approx(alone.y_std, rel=1e-4)


def test_likelihoods_on_two_ranks():
    on_ranks(2, likelihoods_on_ranks, timeout=150)


@pytest.mark.parametrize("start", [0.5, 3.0])
def test_counts_that_are_all_zero_determine_nothing(start):
    t = np.linspace(0, 8, 40)
    model = pv.MatrixModel(lambda y: np.column_stack([np.exp(-t * y), np.ones(40)]))
    with pytest.warns(pv.ConvergenceWarning):
        result = pv.solve(pv.Problem(model, np.zeros(40), likelihood="poisson"), start, recovery=False)
    assert result.status == "degenerate" and result.objective >= 0


def test_whole_numbers_with_a_gain_are_not_taken_for_counts_in_silence():
    counted, amplified = (pv.Problem(MODEL, gain * COUNTS, likelihood="poisson") for gain in (1, 4))
    with pytest.warns(pv.ConvergenceWarning, match="in dataset 1, the misfit is"):
        result = pv.solve(pv.JointProblem([counted, amplified]), [0.6, 3])
    assert [each.code for each in result.warnings] == ["overdispersed"]


def with_outlier(size):
    b = decays([2.0]) @ [30, 2] + np.random.default_rng(0).normal(size=len(T))
    b[9] = size
    return pv.Problem(MODEL, b, likelihood="huber")


@pytest.mark.parametrize("size", [1e15, 9.97e36])
def test_huber_warns_of_a_fill_value(size):
    with pytest.warns(pv.ConvergenceWarning):
        result = pv.solve(with_outlier(size), 1.5)
    assert "huge-outlier" in [each.code for each in result.warnings]


@pytest.mark.slow
def test_the_size_of_an_outlier_does_not_widen_a_profile_interval():
    near, far = (pv.profile_intervals(each, pv.solve(each, 1.5)) for each in map(with_outlier, (100, 2e7)))
    assert [far.lower.item(), far.upper.item()] == pytest.approx([near.lower.item(), near.upper.item()], rel=1e-3)


@pytest.mark.slow
def test_a_lifetime_that_runs_off_under_iterative_solves_is_noticed(monkeypatch):
    """Another scale of the joint solve sends the steps towards a straight line, where two terms cancel."""
    monkeypatch.setattr("parvarpro.inner.bordered._BORDER_LENGTH", 10.0)
    problem, keys = pv.Problem(MODEL, OUTLYING, likelihood="huber"), {"schedule": "adaptive", "outer_solver": "joint"}
    with warnings.catch_warnings(action="ignore"):
        result = pv.solve(problem, [1, 2], backend="numpy", **keys)
    assert result.status == "converged" and np.sort(result.y) == pytest.approx(pv.solve(problem, [1, 2]).y, rel=1e-3)
