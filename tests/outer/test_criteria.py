"""The criteria for y and the rules for λ, against their definitions in dense algebra."""

import warnings

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
from scipy.optimize import minimize, minimize_scalar

import parvarpro as pv
from parvarpro.imaging.psf.families import PSFS
from tests.dense import paper_matrix, tikhonov
from tests.imaging.scenes import error, observed, steps
from tests.support import on_ranks, without_uncertainty

B, TRUTH = observed(steps(192), 2.5, 0.02)
N = len(B)
D = np.diff(np.eye(N), axis=0)
MODES = {"reflect": "reflect", "zero": "constant"}


def blur(sigma, boundary="reflect"):
    return scipy.ndimage.gaussian_filter1d(np.eye(N), sigma, axis=0, mode=MODES[boundary], truncate=9)


def marginal(A, lam):
    gram = A.T @ A + lam**2 * D.T @ D
    squares = B @ B - B @ A @ np.linalg.solve(gram, A.T @ B)
    return (N - 1) / 2 * np.log(squares) + np.linalg.slogdet(gram)[1] / 2 - (N - 1) * np.log(lam)


def gcv(A, lam):
    unexplained = np.eye(N) - A @ np.linalg.solve(A.T @ A + lam**2 * D.T @ D, A.T)
    return N / 2 * np.log(N * np.sum((unexplained @ B) ** 2) / np.trace(unexplained) ** 2)


def problem(lam, boundary="reflect", **keys):
    return pv.Problem(pv.BlurModel(boundary=boundary), B, "gradient", lam, **keys)


def at_the_true_blur(problem):
    return pv.solve(problem, 2.5, bounds=(2.5, 2.5))


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("definition", [marginal, gcv])
@pytest.mark.slow
def test_y_and_lam_minimize_the_criterion(definition, boundary):
    result = pv.solve(problem(definition.__name__, boundary), 1.5, criterion=definition.__name__)
    found = [result.y[0], np.log(result.lam)]

    def value(point):
        return definition(blur(point[0], boundary), np.exp(point[1]))

    best = minimize(value, np.add(found, 0.1), method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-8})
    assert result.status == "converged"
    assert result.y[0] == pytest.approx(best.x[0], rel=1e-3) and result.lam == pytest.approx(
        np.exp(best.x[1]), rel=5e-3
    )
    assert result.history.criterion_value[-1] == pytest.approx(best.fun, abs=1e-4)
    assert result.x == pytest.approx(tikhonov(blur(result.y[0], boundary), B, D, result.lam), abs=1e-7)


@pytest.mark.filterwarnings("ignore:.*this lam only")
@pytest.mark.parametrize("definition", [marginal, gcv])
def test_a_users_model_and_an_iterative_solve_find_the_same(definition, backend):
    own = pv.Problem(pv.MatrixModel(lambda y: blur(y[0], "zero")), B, D, 0.1)
    best = minimize_scalar(lambda sigma: definition(blur(sigma, "zero"), 0.1), bounds=(1, 4), options={"xatol": 1e-6})
    for each in (own, problem(0.1, "zero")):
        result = pv.solve(each, 2.0, criterion=definition.__name__, schedule="halving", eps0=1e-9, backend=backend)
        assert result.status == "converged" and result.y[0] == pytest.approx(best.x, rel=1e-4)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("definition", [marginal, gcv])
def test_a_rule_for_lam_minimizes_its_function(definition, boundary):
    best = minimize_scalar(lambda t: definition(blur(2.5, boundary), np.exp(t)), bounds=(-6, 1))
    assert at_the_true_blur(problem(definition.__name__, boundary)).lam == pytest.approx(np.exp(best.x), rel=0.01)


@pytest.mark.parametrize("given", [0.03, None])
def test_the_discrepancy_is_the_noise(given):
    result = at_the_true_blur(problem("discrepancy", noise_level=given))
    assert result.noise_estimate == pytest.approx(0.02, rel=0.15)
    assert error(blur(2.5) @ result.x, B) == pytest.approx(given or result.noise_estimate, rel=0.005)


@pytest.mark.slow
def test_the_l_curve_has_its_corner_there():
    logs = np.arange(-7, 1, 0.02)
    solutions = [tikhonov(blur(2.5), B, D, np.exp(t)) for t in logs]
    curve = np.log([(np.linalg.norm(blur(2.5) @ x - B), np.linalg.norm(D @ x)) for x in solutions])
    first = np.gradient(curve, axis=0)
    second = np.gradient(first, axis=0)
    curvature = (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / np.hypot(*first.T) ** 3
    assert at_the_true_blur(problem("lcurve")).lam == pytest.approx(np.exp(logs[curvature.argmax()]), rel=0.05)


@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "lcurve", "marginal"])
@pytest.mark.parametrize("definition", [marginal, gcv])
def test_every_rule_follows_every_criterion(definition, rule):
    """At the end, λ is the rule's choice for y, and y the criterion's for λ."""
    with warnings.catch_warnings(action="ignore"):
        result = pv.solve(problem(rule), 1.5, criterion=definition.__name__)
    (sigma,), lam = result.y, result.lam
    assert result.status == "converged" and result.history.lam_used[-1] == lam != result.history.lam_used[0]
    assert lam == pytest.approx(pv.solve(problem(rule), sigma, bounds=(sigma, sigma)).lam, rel=0.02)
    below, at, above = (definition(blur(share * sigma), lam) for share in (0.998, 1, 1.002))
    assert at < min(below, above)
    own = pv.solve(problem(definition.__name__), 1.5, criterion=definition.__name__)
    assert result.y == pytest.approx(own.y, rel=0.15) or [each.code for each in result.warnings] == ["depends-on-lam"]


def test_a_lam_that_biases_the_blur_gets_a_warning():
    own = pv.solve(problem("marginal"), 1.5, criterion="marginal")
    assert pv.solve(problem(1.1 * own.lam), 1.5, criterion="marginal").warnings == []
    with pytest.warns(pv.ConvergenceWarning, match="this lam only"):
        assert pv.solve(problem(2.5 * own.lam), 1.5, criterion="marginal").y < 0.85 * own.y


def test_tv_minimizes_the_smoothed_total_variation():
    A, lam, tau = blur(2.5), 0.03, 1e-2

    def functional(x):
        lengths = np.hypot(D @ x, tau)
        misfit = A @ x - B
        return misfit @ misfit / 2 + lam**2 * lengths.sum(), A.T @ misfit + lam**2 * D.T @ (D @ x / lengths)

    best = minimize(functional, B, jac=True, method="L-BFGS-B", options={"ftol": 1e-15, "gtol": 1e-10})
    result = at_the_true_blur(pv.Problem(pv.BlurModel(), B, "tv", lam, tv_smoothing=tau))
    assert result.status == "converged" and error(result.x, best.x) < 0.005
    assert error(result.x, TRUTH) < 0.85 * error(at_the_true_blur(problem("gcv")).x, TRUTH)


def test_a_moffat_blur_is_recovered():
    rng, offsets = np.random.default_rng(0), np.arange(-32, 33)
    kernel = (1 + (offsets / 4.0) ** 2) ** -2.5
    # A random walk is what the gradient penalty takes x for, so that the likelihood is unbiased.
    truth = rng.standard_normal(4000).cumsum()
    b = scipy.ndimage.convolve(truth, kernel / kernel.sum()) + 0.002 * rng.standard_normal(len(truth))
    result = pv.solve(pv.Problem(pv.BlurModel("moffat"), b, "gradient", "marginal"), [3, 2], criterion="marginal")
    assert result.status == "converged" and result.y == pytest.approx([4.0, 2.5], rel=0.1)
    assert np.all(np.abs(result.y - [4.0, 2.5]) < 3 * result.y_std) and error(result.x, truth) < 0.6 * error(b, truth)


@without_uncertainty()
def solve_alone_and_shared(comm):
    cropped = observed(np.add.outer(steps(72, 1), steps(64, 2)), 1.8, 0.02)[0]
    scene = np.kron(np.random.default_rng(0).random((9, 8)), np.ones((8, 8)))
    wrapped = scipy.ndimage.gaussian_filter(scene, 1.8, mode="wrap")
    wrapped += 0.01 * np.random.default_rng(1).standard_normal(scene.shape)
    for boundary, criterion in (("reflect", "marginal"), ("periodic", "gcv"), ("unknown", "marginal")):
        model = pv.BlurModel(boundary=boundary, **{"margin": 6} if boundary == "unknown" else {})
        image = pv.Problem(model, wrapped if boundary == "periodic" else cropped, "gradient", criterion)
        alone, shared = (pv.solve(image, 1.5, criterion=criterion, comm=each) for each in (None, comm))
        assert shared.status == alone.status == "converged", boundary
        assert (shared.y[0], shared.lam) == pytest.approx((alone.y[0], alone.lam), rel=1e-3)


def test_the_criteria_are_the_same_on_two_ranks():
    on_ranks(2, solve_alone_and_shared)


@pytest.mark.parametrize(
    ("psf", "y", "y0"), [("motion", [12.0, 0.5], [3.5, 2.0]), ("defocus", [6.0], [1.5]), ("defocus", [3.0], [12.0])]
)
def test_a_blur_with_zeros_is_found_from_a_far_start(psf, y, y0):
    rng, kernel = np.random.default_rng(0), PSFS[psf]((128, 128)).kernels(np.array(y))[0].values
    scene = scipy.fft.idctn(rng.standard_normal((128, 128)) / np.hypot(*np.mgrid[1:129, 1:129]))
    b = scipy.ndimage.convolve(scene, kernel, mode="wrap")
    b += 0.01 * b.std() * rng.standard_normal(b.shape)
    blurred = pv.Problem(pv.BlurModel(psf, boundary="periodic"), b, "gradient")
    result = pv.solve(blurred, y0)
    assert result.status == "converged" and [each.code for each in result.warnings] == ["recovered"]
    assert result.y == pytest.approx(y, rel=0.01)
    with warnings.catch_warnings(action="ignore"):
        assert pv.solve(blurred, y0, recovery=False).y[0] != pytest.approx(y[0], rel=0.2)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-3, 0), (1e3, 0), (1, -3), (1, 100)])
@pytest.mark.parametrize(("factor", "codes"), [(1, []), (0.1, ["depends-on-lam"])])
def test_the_warning_about_lam_does_not_go_by_the_units_of_y(unit, origin, factor, codes):
    truth = np.cumsum(np.random.default_rng(0).standard_normal(60))
    b = paper_matrix(3.0, 60) @ truth + 0.2 * np.random.default_rng(1).standard_normal(60)
    model = pv.MatrixModel(lambda y: paper_matrix(y[0] / unit - origin, 60))
    with warnings.catch_warnings(action="ignore"):
        lam = factor * pv.solve(pv.Problem(model, b, "gradient"), y0 := (2.5 + origin) * unit).lam
        result = pv.solve(pv.Problem(model, b, "gradient", lam=lam), y0, criterion="marginal")
    assert [each.code for each in result.warnings] == codes


def test_a_flat_direction_is_named_by_all_its_parameters():
    truth = np.cumsum(np.random.default_rng(0).standard_normal(60))
    b = paper_matrix(3.0, 60) @ truth + 0.2 * np.random.default_rng(1).standard_normal(60)
    model = pv.MatrixModel(lambda y: paper_matrix(np.sum(y), 60), names=["first", "second", "third"])
    with pytest.warns(pv.ConvergenceWarning, match="first.*second.*third"):
        assert pv.solve(pv.Problem(model, b, "gradient"), [0.5, 1.0, 1.0]).status == "degenerate"
