"""Fits with λ > 0: a rule's lowest minimum, and a y that the penalty has chosen."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import parvarpro as pv
from parvarpro.errors import ModelError
from parvarpro.inference.penalty_bias import PenaltyBias
from tests import dense


def noise(seed, count):
    return np.random.default_rng(seed).standard_normal(count)


def fit(matrix, b, y0, L=None, lam=0.0, problem=None, **keys):
    with warnings.catch_warnings(action="ignore"):
        return pv.solve(pv.Problem(pv.MatrixModel(matrix), b, L, lam, **problem or {}), y0, **keys)


def codes(result):
    return [each.code for each in result.warnings]


T = np.linspace(0, 5, 30)


def spectrum(y):
    return np.exp(-np.outer(T, np.geomspace(0.2, 30, 45))) * (1 + y[0] * np.sin(7 * T) * np.exp(-T))[:, None]


def few_data(seed):
    return spectrum([0.2])[:, [12, 30]] @ [0.6, 0.4] + 0.002 * noise(100 + seed, len(T))


def gcv_over_its_least(result, b):
    left, values, _ = np.linalg.svd(spectrum(result.y))
    lams = np.r_[result.lam, np.geomspace(1e-7, 10, 400)][:, None]
    kept = lams**2 / (values**2 + lams**2)
    scores = np.sum((kept * (left.T @ b)) ** 2, axis=1) / np.sum(kept, axis=1) ** 2
    return scores[0] / scores.min()


@pytest.mark.parametrize(
    ("seed", "keys"),
    [
        (3, {"criterion": "residual"}),
        (15, {"criterion": "gcv"}),
        pytest.param(15, {"criterion": "residual", "schedule": "adaptive", "backend": "numpy"}, marks=pytest.mark.slow),
    ],
)
def test_gcv_ends_at_its_lowest_minimum(seed, keys):
    result = fit(spectrum, few_data(seed), 0.0, lam="gcv", **keys)
    assert result.history.lam_used[0] < 1e-5, "the scan at y0 is meant to choose the wrong dip"
    assert result.status == "converged" and gcv_over_its_least(result, few_data(seed)) < 1.001


@pytest.mark.parametrize("criterion", ["auto", "residual"])
def test_a_lowest_minimum_that_fits_the_noise_gives_way_to_the_likelihoods(criterion):
    result, steady = (fit(spectrum, few_data(6), 0.0, lam=rule, criterion=criterion) for rule in ("gcv", "marginal"))
    assert result.status == "converged" and codes(result) == ["recovered"] and codes(steady) == []
    np.testing.assert_allclose(result.x, steady.x, atol=1e-3)


def test_gcv_that_is_named_as_the_criterion_too_keeps_its_lam():
    assert codes(fit(spectrum, few_data(6), 0.0, lam="gcv", criterion="gcv")) == ["small-lam"]


@pytest.mark.parametrize("rule", ["gcv", "marginal", "lcurve"])
def test_a_score_that_levels_off_has_no_minimum(rule):
    places, cells = np.linspace(0, 1, 20), np.linspace(0, 1, 50)
    A = np.exp(-0.5 * ((places[:, None] - cells) / 0.04) ** 2)
    result = fit(lambda y: A, A @ (np.sin(5 * cells) + 1) + 0.05 * noise(100, 20), [], lam=rule)
    assert (result.status, codes(result)) == ("degenerate", ["lam-at-limit"])


STATIONS = np.random.default_rng(3).uniform(0, 18, (40, 2))
SQUARES = np.sum((STATIONS[:, None] - STATIONS) ** 2, axis=2)
LAGS = np.subtract.outer(*[np.arange(40.0)] * 2)


def depth(y):
    return y[0] / (SQUARES + y[0] ** 2) ** 1.5


def smear(y):
    kernel = np.exp(-0.5 * (LAGS / y[0]) ** 2)
    return kernel / kernel.sum(axis=1, keepdims=True)


DEPTH_DATA, SMEARED = (each([3.0]) @ noise(4, 40) + 0.002 * noise(5, 40) for each in (depth, smear))


@pytest.mark.parametrize(
    ("matrix", "b", "lam", "keys"),
    [
        (depth, DEPTH_DATA, "gcv", {"bounds": (0.1, 20)}),
        (depth, DEPTH_DATA, 0.002, {}),
        (depth, DEPTH_DATA, 1.0, {"bounds": (1, 20), "step": "full"}),
        (depth, DEPTH_DATA, 0.002, {"bounds": (0.5, 20), "problem": {"x_bounds": (-5, 5)}}),
        (smear, SMEARED, 0.01, {}),
        (smear, SMEARED, 0.01, {"bounds": (0.3, 10), "schedule": "adaptive", "backend": "numpy"}),
    ],
)
def test_a_collapse_is_no_success_under_the_residual_and_is_mended_by_default(matrix, b, lam, keys):
    named, result = (fit(matrix, b, 2.0, lam=lam, criterion=word, **keys) for word in ("residual", "auto"))
    assert named.y[0] <= 1.001 and (named.status, codes(named)[0]) == ("degenerate", "collapse")
    best = fit(matrix, b, 2.0, lam="marginal", criterion="marginal")
    assert f"explained by y = {best.y[0]:.4g}"[:-1] in named.message and "marginal" in named.warnings[0].remedy
    if "step" not in keys:
        assert result.status == "converged" and codes(result) == ["recovered"] * (lam != "gcv")
        assert result.plan.criterion.word == "marginal" and (result.lam == lam or lam == "gcv")
        np.testing.assert_allclose([result.y, result.y_std], [best.y, best.y_std], rtol=1e-3)
        np.testing.assert_array_equal(result.history.y[-1], result.y)
        if "problem" not in keys:
            np.testing.assert_allclose(result.x, dense.tikhonov(matrix(result.y), b, np.eye(40), result.lam), atol=1e-4)


def test_the_remedy_works():
    result = fit(depth, DEPTH_DATA, 2.0, lam="marginal", criterion="marginal")
    assert codes(result) == [] and abs(result.y[0] - 3) < 3 * result.y_std[0] < 1.5


def test_a_gain_that_x_can_take_up_is_not_found():
    result = fit(lambda y: y[0] * smear([3.0]), SMEARED, 1.0, lam=0.01, bounds=(0.5, 2))
    assert (result.status, codes(result)) == ("degenerate", ["collapse"])


@pytest.mark.slow
def test_a_large_problem_is_judged_without_a_factor():
    size, offsets = 600, np.arange(-12, 13)

    def blur(y):
        kernel = np.exp(-0.5 * (offsets / y[0]) ** 2)
        return sp.diags(kernel / kernel.sum(), offsets, shape=(size, size), format="csr")

    def both(y):
        return sp.vstack([sp.identity(size), blur(y)])

    for matrix, bounds, expected in ((blur, (0.5, 6), ["collapse"]), (both, (0.5, 2.5), [])):
        b = matrix([3.0]) @ noise(1, size)
        result = fit(matrix, b + 0.01 * noise(2, len(b)), 2.0, lam=0.03, bounds=bounds, criterion="residual")
        assert result.y[0] in bounds and codes(result) == expected


@pytest.mark.parametrize(("y0", "bounds"), [(2.0, None), (2.0, (1, 2.5)), (4.0, (3.5, 6))])
def test_the_papers_problem_raises_no_alarm(y0, bounds):
    b, _, L = dense.paper_arrays()
    result = fit(lambda y: dense.paper_matrix(y[0]), b, y0, L, 0.0379, bounds=bounds)
    assert (result.status, codes(result)) == ("converged", [])


def test_a_bound_against_which_the_data_push_too_raises_no_alarm():
    result = fit(depth, DEPTH_DATA, 6.0, lam=0.002, bounds=(4.5, 20))
    assert (result.y[0], result.status, codes(result)) == (4.5, "converged", [])


@pytest.mark.parametrize(("lower", "expected"), [(0.5, ["collapse"]), (3.5, [])])
def test_a_bound_on_y_is_judged_within_the_bounds_on_x(lower, expected):
    b = smear([3.0])[:, [8, 19, 31]].sum(axis=1) + 0.001 * noise(5, 40)
    result = fit(smear, b, 4.0, lam=1e-3, problem={"x_bounds": (0, np.inf)}, bounds=(lower, 10), criterion="residual")
    assert result.y[0] == pytest.approx(lower) and codes(result) == expected


def test_a_prior_that_holds_y_raises_no_alarm():
    assert codes(fit(depth, DEPTH_DATA, 2.0, lam=0.002, problem={"prior": pv.QuadraticPrior(3.0)})) == []


def test_a_model_that_fails_after_the_last_step_costs_no_result(monkeypatch):
    reached = []

    def fails(self, rival):
        reached.append(True)
        raise ModelError("the derivatives give inf or NaN")

    monkeypatch.setattr(PenaltyBias, "_after_one_step", fails)
    monkeypatch.setattr(PenaltyBias, "_is_negligible", lambda _: False)
    result = fit(lambda y: np.exp(-np.outer(T, y)), np.exp(-0.5 * T) + 0.01 * noise(0, 30), 1.0, lam=0.01)
    assert reached and result.status == "converged" and result.y[0] == pytest.approx(0.5, rel=0.05)
