"""Total variation at a known blur, against L-BFGS-B on the functional itself, with SciPy's blurs."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse as sp
from scipy.optimize import minimize

import parvarpro as pv
from tests.imaging.scenes import steps
from tests.support import on_ranks, without_uncertainty

pytestmark = pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning")

SIGMA, LAM, TAU = 1.5, 0.01, 2e-3
MODES = {"reflect": "reflect", "periodic": "wrap", "zero": "constant", "unknown": "reflect"}


def blurred(x, boundary="reflect", axes=None):
    return scipy.ndimage.gaussian_filter(x, SIGMA, mode=MODES[boundary], truncate=6, axes=axes)


def data(shape=(40, 36), boundary="reflect", seed=0):
    """Of blocks and a disc, with half of the scene at zero."""
    rng, places = np.random.default_rng(seed), np.indices(shape)
    scene = rng.uniform(-1, 1, [5] * len(shape)).clip(0)[tuple((5 * places.T // shape).T)]
    scene += np.sum((places - 10) ** 2, axis=0) < 40
    return blurred(scene, boundary) + 0.01 * rng.standard_normal(shape)


def minimizer(misfit, start, lam=LAM, periodic=False, box=(None, None)):
    """`misfit` gives a value and its gradient. The last axis of x holds the channels."""

    def functional(flat):
        x, axes = flat.reshape(start.shape), range(start.ndim - 1)
        slopes = [np.diff(x, axis=a, append=x.take([0 if periodic else -1], a)) for a in axes]
        lengths = np.sqrt(sum(each**2 for each in slopes).mean(axis=-1, keepdims=True) + TAU**2)
        value, gradient = misfit(x)
        gradient += lam**2 * sum(np.roll(slopes[a] / lengths, 1, a) - slopes[a] / lengths for a in axes)
        return value + lam**2 * x.shape[-1] * lengths.sum(), gradient.ravel()

    options = {"ftol": 1e-12, "gtol": 1e-9, "maxiter": 5000, "maxcor": 5}
    found = minimize(functional, start.ravel(), jac=True, method="L-BFGS-B", bounds=[box] * start.size, options=options)
    return found.x.reshape(start.shape)


def deblurred(b, boundary="reflect", weights=1.0, margin=0, has_channels=False, **more):
    b, weights = (each if has_channels else np.asarray(each)[..., None] for each in (b, weights))
    axes, pads = range(b.ndim - 1), [(margin, margin)] * (b.ndim - 1) + [(0, 0)]
    seen = tuple(slice(margin, margin + length) for length in b.shape[:-1])

    def misfit(x):
        residual = weights * (blurred(x, boundary, axes)[seen] - b)
        return np.sum(residual**2) / 2, blurred(np.pad(weights * residual, pads), boundary, axes)

    x = minimizer(misfit, np.pad(b, pads, "edge"), periodic=boundary == "periodic", **more)[seen]
    return x if has_channels else x[..., 0]


def solved(b, boundary="reflect", lam=LAM, solver=None, margin=None, **keys):
    model = pv.BlurModel(boundary=boundary, **({"margin": margin} if margin else {}))
    problem = pv.Problem(model, b, "tv", lam, **{"tv_smoothing": TAU} | keys)
    result = pv.solve(problem, SIGMA, bounds=(SIGMA, SIGMA), **{"backend": "numpy"} | (solver or {}))
    assert result.status == "converged"
    return result


def distance(x, best):
    return np.linalg.norm(x - best) / np.linalg.norm(best - best.mean())


@pytest.mark.parametrize("boundary", MODES)
def test_the_splitting_reaches_the_minimizer(boundary):
    b, margin = data(boundary=boundary), 5 * (boundary == "unknown")
    result = solved(b, boundary, margin=margin)
    assert result.n_iterations <= 2 and distance(result.x, deblurred(b, boundary, margin=margin)) < 3e-3


@pytest.mark.parametrize("shape", [(3000,), (14, 16, 15)])
@pytest.mark.slow
def test_signals_and_volumes(shape):
    b = data(shape) if len(shape) > 1 else blurred(steps(*shape)) + np.random.default_rng(0).normal(0, 0.01, shape)
    result = solved(b, lam=0.03)
    assert result.n_iterations <= 2 and distance(result.x, deblurred(b, lam=0.03)) < 3e-3


def test_colours_share_their_edges():
    b = np.dstack([data(seed=seed) for seed in range(3)])
    assert distance(solved(b).x, deblurred(b, has_channels=True)) < 3e-3


def test_weights_with_a_hole():
    b = data()
    weights = np.random.default_rng(1).uniform(0.5, 2, b.shape)
    weights[20:26, 8:15] = 0
    assert distance(solved(b, weights=weights).x, deblurred(b, weights=weights)) < 3e-3


@pytest.mark.parametrize("boundary", ["reflect", "zero"])
def test_bounds_on_x(boundary):
    b = data(boundary=boundary)
    x, best = solved(b, boundary, x_bounds=(0, 1.2)).x, deblurred(b, boundary, box=(0, 1.2))
    assert (x.min(), x.max()) == (0, 1.2) and distance(x, best) < 5e-3


@pytest.mark.slow
def test_a_users_matrix():
    A = sp.diags([0.1, 0.2, 0.4, 0.3], range(-1, 3), shape=(3000, 3000), format="csr")
    b = A @ steps(3000) + np.random.default_rng(0).normal(0, 0.01, 3000)
    best = minimizer(lambda x: (np.sum((A @ x - b[:, None]) ** 2) / 2, A.T @ (A @ x - b[:, None])), b[:, None], 0.05)
    result = pv.solve(pv.Problem(pv.MatrixModel(lambda y: y[0] * A), b, "tv", 0.05, tv_smoothing=TAU), 1, bounds=(1, 1))
    assert result.n_iterations <= 2 and distance(result.x, best[:, 0]) < 3e-3


@pytest.mark.parametrize("solver", [{"inner_solver": "lsmr"}, {"inner_max_iterations": 30}], ids=str)
@pytest.mark.slow
def test_the_reweighting_reaches_it_too(solver):
    """It must not rest where x merely passes a loose ratio test. The last case cuts the splitting short."""
    b = data()
    result = solved(b, solver=solver)
    assert result.n_iterations > 3 and distance(result.x, deblurred(b)) < 3e-3


SCHEDULES = [{"schedule": name} for name in ("fixed", "harmonic", "halving", "adaptive")]


@pytest.mark.parametrize("solver", [*SCHEDULES, {"schedule": "fixed", "eps0": 0.01, "warm_start": False}], ids=str)
def test_loose_tolerances_do_not_stop_the_reweighting_early(solver):
    b = data((24, 26), seed=3)
    result = solved(b, solver=solver)
    assert result.warnings == [] and distance(result.x, deblurred(b)) < 3e-3


@pytest.mark.parametrize("solver", [{}, SCHEDULES[0]], ids=str)
def test_a_crawling_reweighting_is_not_taken_for_one_at_rest(solver):
    """Under a wide blur, plain reweighting moves this x by 0.1% a step while it is still 5% off."""
    A = scipy.ndimage.gaussian_filter1d(np.eye(200), 3, axis=0, truncate=7)
    b = A @ steps(200) + np.random.default_rng(0).normal(0, 0.01, 200)
    best = minimizer(lambda x: (np.sum((A @ x - b[:, None]) ** 2) / 2, A.T @ (A @ x - b[:, None])), b[:, None])
    result = pv.solve(pv.Problem(pv.BlurModel(), b, "tv", LAM, tv_smoothing=TAU), 3, bounds=(3, 3), **solver)
    assert result.status == "converged" and distance(result.x, best[:, 0]) < 5e-3


def test_the_splitting_follows_a_signal_along_its_flat_valleys():
    def blur(x):
        return scipy.ndimage.gaussian_filter1d(x, 6, axis=0, truncate=7)

    b = blur(steps(800, 6)) + np.random.default_rng(0).normal(0, 0.01, 800)
    best = minimizer(lambda x: (np.sum((blur(x) - b[:, None]) ** 2) / 2, blur(blur(x) - b[:, None])), b[:, None], 0.02)
    result = pv.solve(pv.Problem(pv.BlurModel(), b, "tv", 0.02, tv_smoothing=TAU), 6, bounds=(6, 6), backend="numpy")
    assert result.n_iterations <= 2 and distance(result.x, best[:, 0]) < 5e-3


def test_an_explicit_schedule_starts_from_even_weights():
    b, watched = data(), []
    solved(b, solver={"schedule": "tight", "callback": lambda iterate: watched.append(iterate.x)})
    even = pv.Problem(pv.BlurModel(), b, "gradient", LAM / np.sqrt(0.05 * np.sqrt(np.mean(b**2))))
    assert distance(watched[0], pv.solve(even, SIGMA, bounds=(SIGMA, SIGMA)).x) < 1e-6


@pytest.mark.parametrize(("rule", "boundary"), [("marginal", "zero"), ("discrepancy", "reflect")])
@pytest.mark.slow
def test_rules_choose_the_lam_of_the_reweighting(rule, boundary):
    b = data(boundary=boundary)
    quick, plain = solved(b, boundary, rule), solved(b, boundary, rule, {"eps0": 1e-6})
    assert quick.n_iterations <= 2 and quick.lam == pytest.approx(plain.lam, rel=0.02)
    assert distance(quick.x, deblurred(b, boundary, lam=quick.lam)) < 3e-3


def test_discrepancy_meets_the_noise():
    b = data()
    x = solved(b, lam="discrepancy", noise_level=0.02).x
    assert np.linalg.norm(blurred(x) - b) == pytest.approx(0.02 * np.linalg.norm(b), rel=2e-3)


@pytest.mark.parametrize("keys", [{}, {"boundary": "zero"}, {"x_bounds": (0, None)}], ids=str)
@pytest.mark.parametrize(("unit", "weight"), [(1e-60, 1.0), (1e60, 1e-40)])
def test_units_do_not_matter(keys, unit, weight):
    b, keys = data(), keys | {"tv_smoothing": None}
    scaled = solved(unit * b, lam=weight * LAM * unit**0.5, weights=np.full(b.shape, weight), **keys)
    assert distance(scaled.x / unit, solved(b, **keys).x) < 1e-3


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_flat_data_end_at_once(level):
    result = solved(np.full((40, 36), level), tv_smoothing=None)
    assert np.allclose(result.x, level) and sum(result.history["inner_iterations"]) < 40


@without_uncertainty()
def solve_alone_and_shared(comm):
    for shape, keys in (
        ((40, 36), {"lam": "marginal"}),
        ((40, 36), {"boundary": "periodic", "x_bounds": (0, None)}),
        ((40, 36), {"boundary": "unknown", "margin": 4}),
        ((2, 900), {}),
    ):
        alone, shared = (
            solved(data(shape), solver=solver, **keys) for solver in ({}, {"comm": comm, "backend": "petsc"})
        )
        assert distance(shared.x, alone.x) < 1e-3 and shared.lam == pytest.approx(alone.lam, rel=2e-3), keys


@pytest.mark.slow
def test_on_three_ranks():
    on_ranks(3, solve_alone_and_shared)


@pytest.mark.slow
def test_a_lopsided_kernel():
    """No transform comes near it at the border, so the splitting has to steady itself."""
    kernel = np.zeros((9, 9))
    kernel[[1, 2, 3, 4, 5, 6, 7], [2, 4, 5, 5, 4, 5, 7]] = np.linspace(2, 1, 7) / 10.5
    b = scipy.ndimage.convolve(data(), kernel, mode="constant") + np.random.default_rng(1).normal(0, 0.003, (40, 36))

    def misfit(x):
        residual = scipy.ndimage.convolve(x[..., 0], kernel, mode="constant") - b
        return np.sum(residual**2) / 2, scipy.ndimage.correlate(residual, kernel, mode="constant")[..., None]

    problem = pv.Problem(pv.BlurModel(kernel, boundary="zero"), b, "tv", LAM, tv_smoothing=TAU)
    result = pv.solve(problem, [], backend="numpy")
    assert result.n_iterations <= 2 and distance(result.x, minimizer(misfit, b[..., None])[..., 0]) < 5e-3
