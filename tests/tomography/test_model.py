"""Solves from Python: the geometry is found, the gauge holds, and bad input is refused."""

import warnings

import numpy as np
import pytest
from scipy.optimize import least_squares

import parvarpro as pv
from tests.support import on_ranks, without_uncertainty
from tests.tomography.scans import blank, bound, half_turn, sinogram

pytestmark = pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning")

SIDE, VIEWS, BINS, CENTRE = 24, 24, 38, 19.2
ANGLES = half_turn(VIEWS)
RIGID = np.column_stack([np.ones(VIEWS), np.cos(np.deg2rad(ANGLES)), np.sin(np.deg2rad(ANGLES))])


def errors():
    turns, shifts = np.random.default_rng(0).uniform(-1, 1, (2, VIEWS))
    return 2 * (turns - turns.mean()), shifts - RIGID @ np.linalg.lstsq(RIGID, shifts, rcond=None)[0]


def misaligned(unknown, **more):
    """The problem, and the true values of its y."""
    turns, shifts = (each * (kind in unknown) for each, kind in zip(errors(), ("angles", "shifts"), strict=True))
    centre = {} if "centre" in unknown else {"centre": CENTRE}
    data = sinogram(SIDE, ANGLES + turns, CENTRE + shifts, BINS)
    problem = pv.Problem(pv.TomographyModel(ANGLES, unknown, size=SIDE, **centre), data, "gradient", 0.2, **more)
    return problem, (ANGLES + turns, shifts, CENTRE)


@pytest.mark.parametrize(
    "unknown", [[], ["centre"], ["angles"], ["shifts"], ["center", "shifts"], ["angles", "shifts", "centre"]], ids=str
)
def test_the_geometry_is_found(unknown):
    problem, (angles, shifts, centre) = misaligned([kind.replace("er", "re") for kind in unknown])
    result = pv.solve(problem, None, xtol=1e-5, backend="numpy")
    found = problem.model.geometry(result.y, BINS)
    assert result.status == "converged" and result.x.shape == (SIDE, SIDE)
    assert np.std(found.angles - angles) < 0.2 and abs(np.mean(found.angles - angles)) < 1e-3
    np.testing.assert_allclose(found.shifts, shifts, atol=0.04)
    assert found.centre == pytest.approx(centre, abs=0.02)


def solve_despite_lam(problem, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pv.ConvergenceWarning)
        result = pv.solve(problem, None, **settings)
    assert {each.code for each in result.warnings} <= {"depends-on-lam"}
    return result


def test_the_minimum_is_that_of_dense_algebra():
    """SciPy minimizes over a basis of the y that the gauge allows."""
    data = sinogram(8, half_turn(9), 6.8 + np.resize([0.3, -0.2, 0.0, 0.1], 9), 14)
    problem = pv.Problem(pv.TomographyModel(9, ["shifts", "centre"], size=8), data, "identity", 0.5)
    local, y0 = bound(problem)
    angles = np.deg2rad(half_turn(9))
    basis = np.linalg.svd(np.pad([np.ones(9), np.cos(angles), np.sin(angles)], ((0, 0), (0, 1))))[2][3:].T

    def residual(z):
        M = np.vstack([local.model.at(y0 + basis @ z).operator.to_dense(), 0.5 * np.eye(64)])
        d = np.append(data, np.zeros(64))
        return M @ np.linalg.lstsq(M, d, rcond=None)[0] - d

    expected = y0 + basis @ least_squares(residual, np.zeros(7), xtol=1e-12, ftol=1e-12).x
    for settings in ({}, {"schedule": "adaptive", "outer_solver": "joint"}):
        np.testing.assert_allclose(solve_despite_lam(problem, **settings).y, expected, atol=1e-3)


def test_a_parameter_that_is_fixed_takes_the_place_of_its_gauge():
    problem, (angles, _, _) = misaligned(["angles"])
    held = angles[0] - ANGLES[0] + 1.0
    bounds = np.where(np.arange(VIEWS) == 0, held, [[-np.inf], [np.inf]])
    result = pv.solve(problem, angles - ANGLES + 1.0, bounds=bounds, xtol=1e-4, backend="numpy")
    assert result.y[0] == pytest.approx(held)
    assert result.y.mean() == pytest.approx(1.0, abs=0.4)


def test_radians_give_the_same_geometry():
    problem, _ = misaligned(["angles"])
    model = pv.TomographyModel(np.deg2rad(ANGLES), "angles", size=SIDE, centre=CENTRE, angle_unit="radians")
    both = (problem, pv.Problem(model, problem.b, "gradient", 0.2))
    degrees, radians = (pv.solve(each, None, xtol=1e-6, backend="numpy").y for each in both)
    np.testing.assert_allclose(np.rad2deg(radians), degrees, atol=1e-3)


def test_data_without_weight_are_left_out_also_under_binning():
    data, weights = sinogram(48, ANGLES, 37.7, 73), np.ones((VIEWS, 73))
    data[:, 30], data[5], weights[:, 30], weights[5] = np.nan, 1e6, 0.0, 0.0
    problem = pv.Problem(pv.TomographyModel(ANGLES, size=24, binning=2), data, "gradient", 0.5, weights=weights)
    assert pv.solve(problem, None, xtol=1e-5).y[0] == pytest.approx(37.7, abs=0.03)
    assert bound(problem)[0].observations == 23 * 35


@pytest.mark.parametrize(
    ("L", "lam"), [("tv", 0.05), ("laplacian", "gcv"), ("gradient", "discrepancy"), ("power-law", "marginal")]
)
@pytest.mark.slow
def test_regularizers_and_rules(L, lam):
    clean = sinogram(14, half_turn(12), 10.9, 21)
    data = clean + np.random.default_rng(0).normal(0, 0.02, clean.shape)
    result = solve_despite_lam(pv.Problem(pv.TomographyModel(12, size=14), data, L, lam), xtol=1e-4)
    assert result.status == "converged" and result.y[0] == pytest.approx(10.9, abs=0.15)


def test_the_preconditioner_saves_most_iterations():
    problem = pv.Problem(pv.TomographyModel(40, [], size=40), sinogram(40, half_turn(40), 29, 59), "gradient", 2.0)
    plain, spectral = (pv.solve(problem, None, schedule="tight", preconditioner=word) for word in ("none", "auto"))
    np.testing.assert_allclose(spectral.x, plain.x, atol=1e-7)
    assert spectral.history.inner_iterations.sum() < plain.history.inner_iterations.sum() / 2


@without_uncertainty()
def solves_alike(comm):
    problem, _ = misaligned(["angles", "shifts", "centre"], weights=1 + np.arange(VIEWS) % 2)
    problem.lam, settings = 1.0, {"max_iterations": 2, "xtol": 0, "gtol": 0, "schedule": "fixed", "eps0": 1e-7}
    shared, alone = (pv.solve(problem, None, comm=c, jacobian_tolerance=1e-6, **settings) for c in (comm, None))
    np.testing.assert_allclose(shared.y, alone.y, atol=1e-3)
    np.testing.assert_allclose(shared.x, alone.x, atol=1e-4)


def test_two_ranks_solve_as_one_does():
    on_ranks(2, solves_alike, timeout=120)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"angles": [0, np.nan, 90]}, "list of finite numbers"),
        ({"angles": np.zeros((2, 5))}, "list of finite numbers"),
        ({"angles": None}, "needs `angles`"),
        ({"angles": [0, 90, 180, 270]}, "2 different directions"),
        ({"angles": np.linspace(0, np.pi, 10)}, "likely radians"),
        ({"angles": half_turn(10), "angle_unit": "radians"}, "likely degrees"),
        ({"unknown": "tilt"}, '"angles", "shifts", "centre"'),
        ({"centre": 14.5}, "off the detector"),
        ({"binning": 8}, "fewer than two"),
        ({"angles": 11}, r"shape \(10, 14\), but there are 11 angles"),
        ({"angles": 14}, "transpose it"),
        ({"size": 1}, "at least 2"),
        ({"size": 10**6}, "Use binning"),
        ({"center": 3}, 'Did you mean "centre"'),
    ],
)
def test_bad_geometry_is_refused(settings, message):
    with pytest.raises(pv.InputError, match=message):
        pv.solve(blank(pv.TomographyModel(**{"angles": 10, **settings}), (10, 14)), None)


def test_bad_problems_are_refused():
    model, data = pv.TomographyModel(10, size=14), np.ones((10, 14))
    for problem, y0, message in (
        (pv.Problem(model, data), None, "at any geometry"),
        (pv.Problem(model, data.ravel(), lam=1), None, "a row for each view"),
        (pv.Problem(model, 0 * data, lam=1), None, "no object"),
        (pv.Problem(model, data, lam=1, truth=np.ones((5, 5))), None, "of `size`"),
        (pv.Problem(model, data, "oracle-tv", 1), None, "Give `truth`"),
        (pv.Problem(model, data, lam=1), [1, 2], "the parameters are centre"),
        (pv.Problem(model, data, lam=1), -1, "outside its bounds"),
    ):
        with pytest.raises(pv.InputError, match=message):
            pv.solve(problem, y0)


@pytest.mark.parametrize(("lam", "is_biased"), [(0.1, False), (2.0, True)])
def test_the_deviations_of_angles_include_the_penaltys_bias(lam, is_biased):
    rng, angles = np.random.default_rng(1), half_turn(24)
    errors = rng.uniform(-1, 1, 24)
    errors -= errors.mean()
    data = sinogram(32, angles + errors, 23.5, 48) + 0.003 * rng.standard_normal((24, 48))
    problem = pv.Problem(pv.TomographyModel(angles, "angles", size=32, centre=23.5), data, "gradient", lam)
    result = solve_despite_lam(problem, xtol=1e-3, backend="numpy")
    assert result.status == "converged"
    assert (np.std(result.y - errors) > 0.2 * np.std(errors)) == is_biased
    assert np.mean(np.abs(result.y - errors) < 2 * result.y_std) > 0.8


@pytest.mark.parametrize(
    "keys",
    [
        {"absolute_weights": True},
        {"likelihood": "poisson", "absolute_weights": True},
        {"likelihood": "poisson", "weights": np.ones((10, 12))},
    ],
)
def test_means_of_bins_are_not_given_the_noise_of_one_bin(keys):
    model = pv.TomographyModel(np.linspace(0, 180, 10, endpoint=False), binning=2)
    with pytest.raises(pv.InputError, match="binning"):
        pv.solve(pv.Problem(model, np.ones((10, 12)), "gradient", 0.3, **keys), None)
