"""The direct path where a transform diagonalizes M, against dense algebra on SciPy's convolution."""

import pickle

import numpy as np
import pytest
from scipy import fft, ndimage
from scipy.optimize import minimize, minimize_scalar

import parvarpro as pv
from parvarpro.imaging.geometry import Geometry
from parvarpro.imaging.kernels import Kernel
from parvarpro.linalg.grid import Grid
from parvarpro.parallel.group import Group
from tests import dense
from tests.support import on_ranks, without_bias

pytestmark = pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning", "error::parvarpro.SettingWarning")

MODES = {"reflect": "reflect", "periodic": "wrap", "zero": "constant"}
SLANTED = np.array([[0.0, 1, 3], [1, 6, 2], [2, 1, 0.5]])
LAM = 0.15


def gaussian(sigma, axes=2):
    offsets = np.indices([2 * int(8.5 * sigma + 1) + 1] * axes) - int(8.5 * sigma + 1)
    return np.exp(-0.5 * np.sum(offsets**2, axis=0) / sigma**2)


def convolved(x, kernel, boundary):
    """SciPy's own padding goes wrong where a kernel is much wider than the array."""
    pads = [(side // 2,) * 2 for side in kernel.shape]
    padded = np.pad(x, pads, {"reflect": "symmetric"}.get(boundary, MODES[boundary]))
    whole = fft.irfftn(fft.rfftn(padded) * fft.rfftn(kernel / kernel.sum(), padded.shape), padded.shape)
    return whole[tuple(slice(side - 1, None) for side in kernel.shape)]


def matrix(kernel, shape, boundary):
    return dense.matrix_of(lambda x: convolved(x, kernel, boundary), shape)


def data(shape, kernel, boundary, seed=0):
    random = np.random.default_rng(seed)
    scene = ndimage.uniform_filter(random.standard_normal(shape), 2) + 1
    return convolved(scene, kernel, boundary) + 0.02 * random.standard_normal(shape)


def is_direct(result):
    """No iteration, and no product before the last iterate, where a factor of M would need one for each residual."""
    is_planned = result.plan.inner.word == "transform"
    assert not is_planned or not (result.history.operator_products[:-1].any() or result.history.inner_iterations.any())
    return is_planned


def penalty(name, shape, boundary):
    D = dense.differences(shape, boundary == "periodic")
    return {"gradient": D, "laplacian": D.T @ D, "identity": np.eye(D.shape[1])}[name]


KNOWN_BLURS = [
    ((41,), gaussian(1.5, 1), "reflect", "gradient"),
    ((5,), gaussian(2.0, 1), "reflect", "laplacian"),
    ((40,), np.array([1.0, 5, 2, 1, 0.5]), "periodic", "gradient"),
    ((9, 14), gaussian(1.2), "reflect", "laplacian"),
    ((3, 64), gaussian(0.8), "reflect", "gradient"),
    ((9, 14), SLANTED, "periodic", "gradient"),
    ((10, 7), SLANTED + SLANTED[::-1, ::-1], "periodic", "identity"),
    ((10, 7), np.array([[1.0, 2, 0.5]]), "periodic", "identity"),
    ((10, 7), np.array([[1.0], [2], [0.5]]), "periodic", "gradient"),
    ((4, 5, 6), gaussian(0.6, 3), "reflect", "gradient"),
    ((4, 5, 6), np.arange(1.0, 28).reshape(3, 3, 3) ** 3, "periodic", "laplacian"),
]


def check_known_blur(comm, shape, kernel, boundary, regularizer):
    b, A, L = data(shape, kernel, boundary), matrix(kernel, shape, boundary), penalty(regularizer, shape, boundary)
    problem = pv.Problem(pv.BlurModel(kernel, boundary=boundary), 3 * b, regularizer, LAM, weights=np.full(shape, 2.0))
    result, (M, d) = pv.solve(problem, [], comm=comm), dense.stacked(2 * A, 6 * b.ravel(), L, LAM)
    x = np.linalg.lstsq(M, d, rcond=None)[0]
    assert is_direct(result) and result.status == "converged"
    np.testing.assert_allclose(result.x.ravel(), x, atol=1e-11)
    np.testing.assert_allclose(result.fitted.ravel(), A @ x, atol=1e-11)
    assert result.objective == pytest.approx(np.sum((M @ x - d) ** 2) / 2, rel=1e-11)
    assert result.history.operator_norm[-1] == pytest.approx(np.linalg.norm(M, 2), rel=1e-12)
    assert result.degrees_of_freedom == pytest.approx(b.size - np.trace(2 * A @ np.linalg.pinv(M)[:, : b.size]))


@pytest.mark.parametrize("case", KNOWN_BLURS, ids=lambda case: f"{case[0]}-{case[2]}")
def test_a_known_blur_is_removed_as_by_dense_algebra(case):
    check_known_blur(None, *case)


def dense_criterion(name, A, b, L, lam):
    """Of data with a column for each channel, under an L that leaves only the constants free."""
    (count, channels), (M, d) = b.shape, dense.stacked(A, b, L, lam)
    residual = d - M @ np.linalg.solve(M.T @ M, M.T @ d)
    if name == "residual":
        return np.sum(residual**2) / 2
    if name == "gcv":
        freedom = channels * (count - np.trace(A @ np.linalg.solve(M.T @ M, A.T)))
        return b.size / 2 * np.log(b.size * np.sum(residual[:count] ** 2) / freedom**2)
    return channels * ((count - 1) * np.log(np.linalg.norm(residual) / lam) + np.linalg.slogdet(M.T @ M)[1] / 2)


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize("criterion", ["residual", "marginal", "gcv"])
def test_each_criterion_has_the_dense_minimum_and_history(criterion, boundary):
    shape, prior = (7, 8), pv.QuadraticPrior(1.0, 3.0) if criterion == "residual" else None
    b = np.stack([data(shape, gaussian(0.9), boundary, seed) for seed in range(3)], axis=-1)
    problem, seen = pv.Problem(pv.BlurModel(boundary=boundary), b, "gradient", 0.04, prior=prior, truth=b), []
    result = pv.solve(problem, [1.2], criterion=criterion, callback=seen.append)
    L, columns = penalty("gradient", shape, boundary), b.reshape(-1, 3)

    def value(sigma):
        plain = dense_criterion(criterion, matrix(gaussian(sigma), shape, boundary), columns, L, 0.04)
        return plain + problem.prior._expand(np.array([sigma]))[0] if prior else plain

    assert is_direct(result) and result.status == "converged"
    assert result.y[0] == pytest.approx(minimize_scalar(value, (0.7, 1.0), tol=1e-7).x, rel=2e-5)
    np.testing.assert_allclose(result.history.criterion_value[:2], [value(each.y[0]) for each in seen[:2]], rtol=1e-9)
    for iterate, error in zip(seen[:2], result.history.rre, strict=False):
        x = dense.tikhonov(matrix(gaussian(iterate.y[0]), shape, boundary), columns, L, 0.04)
        np.testing.assert_allclose(iterate.x.reshape(-1, 3), x, atol=1e-10)
        assert error == pytest.approx(np.linalg.norm(x - columns) / np.linalg.norm(b))
    np.testing.assert_array_equal(pv.solve(problem, [1.2], criterion=criterion).x, result.x)


def shifted(offsets, y):
    return np.exp(-0.5 * ((offsets[0] - y[1]) ** 2 + offsets[1] ** 2) / y[0] ** 2)


def cone(offsets, y):
    return np.exp(-np.hypot(*offsets) / y[0])


BLIND = [
    ("gaussian", "reflect", [1.3], "residual", LAM),
    ("moffat", "reflect", [2.0, 2.5], "residual", LAM),
    ("anisotropic-gaussian", "periodic", [1.4, 0.9, 0.3], "residual", LAM),
    (shifted, "periodic", [1.2, 0.2], "residual", LAM),
    (cone, "reflect", [0.8], "residual", LAM),
    ("defocus", "reflect", [2.0], "marginal", "marginal"),
    ("motion", "periodic", [3.0, 0.4], "gcv", 0.05),
    *(("gaussian", "reflect", [1.0], "marginal", rule) for rule in ("gcv", "discrepancy", "lcurve")),
]


@without_bias()
def check_against_a_factor(comm, psf, boundary, y0, criterion, lam):
    """QR of M knows nothing of symbols, and `exact` keeps to it."""
    radius = {"psf_radius": 5} if psf in ("moffat", shifted, cone) else {}
    model, b = pv.BlurModel(psf, boundary=boundary, **radius), data((11, 12), gaussian(1.1), boundary, seed=1)
    problem = pv.Problem(model, b, "gradient", lam, prior=pv.QuadraticPrior(y0, 2.0))
    ours = pv.solve(problem, y0, criterion=criterion, max_iterations=40, comm=comm)
    factored = pv.solve(problem, y0, criterion=criterion, max_iterations=40, schedule="exact")
    assert is_direct(ours) and not is_direct(factored) and ours.status == "converged"
    assert (ours.status, [w.code for w in ours.warnings]) == (factored.status, [w.code for w in factored.warnings])
    if lam == LAM:
        for name in ("y", "objective", "gradient_norm"):
            np.testing.assert_allclose(ours.history[name][:3], factored.history[name][:3], rtol=1e-6, atol=1e-8)
    for name in ("y", "lam", "x", "y_std", "degrees_of_freedom", "noise_estimate", *["x_std"] * (comm is None)):
        np.testing.assert_allclose(getattr(ours, name), getattr(factored, name), rtol=3e-3, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("case", BLIND, ids=lambda case: f"{getattr(case[0], '__name__', case[0])}-{case[3]}-{case[4]}")
def test_steps_warnings_and_deviations_are_those_of_a_factor(case):
    check_against_a_factor(None, *case)


def _on_all_ranks(comm):
    for case in KNOWN_BLURS:
        check_known_blur(comm, *case)
    for case in BLIND[1], BLIND[3], BLIND[5]:
        check_against_a_factor(comm, *case)
    # The other ranks hold none of a signal's frequencies.
    problem = pv.Problem(pv.BlurModel(boundary="reflect"), data((90,), gaussian(2.0, 1), "reflect"), "gradient", "gcv")
    for criterion in "marginal", "residual":
        shared, alone = (pv.solve(problem, [1.5], criterion=criterion, max_iterations=3, comm=c) for c in (comm, None))
        assert is_direct(shared)
        np.testing.assert_allclose(shared.x, alone.x, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_give_the_same(ranks):
    on_ranks(ranks, _on_all_ranks)


SHAPE = 8, 9
UNEVEN = 1 + np.arange(72.0).reshape(SHAPE) % 3


@pytest.mark.parametrize(
    "kernel, boundary, keys",
    [
        (gaussian(1.0), "zero", {}),
        (SLANTED, "reflect", {}),
        (SLANTED + SLANTED[::-1, ::-1], "reflect", {}),
        (gaussian(1.0), "reflect", {"weights": UNEVEN}),
        (gaussian(1.0), "periodic", {"weights": 1.0 * (UNEVEN > 1)}),
        (gaussian(1.0), "reflect", {"L": np.diag(UNEVEN.ravel())}),
    ],
)
def test_what_breaks_the_diagonal_form_is_solved_in_another_way(kernel, boundary, keys):
    b, weights = data(SHAPE, kernel, boundary), np.ravel(keys.get("weights", np.ones(SHAPE)))
    result = pv.solve(
        pv.Problem(pv.BlurModel(kernel, boundary=boundary), b, **{"L": "gradient", "lam": LAM, **keys}), []
    )
    A, L = weights[:, None] * matrix(kernel, SHAPE, boundary), keys.get("L", penalty("gradient", SHAPE, boundary))
    assert not is_direct(result)
    np.testing.assert_allclose(result.x.ravel(), dense.tikhonov(A, weights * b.ravel(), L, LAM), atol=1e-10)


@pytest.mark.parametrize(
    "model, keys, settings",
    [
        ({"boundary": "unknown"}, {}, {}),
        ({"operator": "sparse"}, {}, {}),
        ({}, {"x_bounds": (1.0, None)}, {}),
        ({}, {"likelihood": "huber"}, {}),
        ({}, {"L": "tv"}, {}),
        ({}, {"L": "oracle-tv", "truth": UNEVEN}, {}),
        ({}, {"L": None, "lam": 0.0}, {}),
        ({}, {"lam": 1e-14}, {}),
        ({"psf": "anisotropic-gaussian"}, {}, {"y0": [1.0, 1.0, 0.0]}),
        ({"psf": shifted, "psf_radius": 4}, {}, {"y0": [1.0, 0.0]}),
        ({}, {}, {"schedule": "exact"}),
    ],
)
def test_it_is_not_taken(model, keys, settings):
    b = data(SHAPE, gaussian(1.0), "reflect")
    problem = pv.Problem(pv.BlurModel(**{"boundary": "reflect", **model}), b, **{"L": "gradient", "lam": LAM, **keys})
    assert not is_direct(pv.solve(problem, **{"y0": [1.0], "max_iterations": 1, **settings}))


@pytest.mark.parametrize("settings", [{"step": "full"}, {"jacobian": "ruano"}, {"jacobian": "kaufman"}])
def test_other_steps_have_the_iterates_of_a_factor(settings):
    problem = pv.Problem(pv.BlurModel(boundary="reflect"), data(SHAPE, gaussian(1.0), "reflect"), "gradient", 0.02)
    ours, factored = (pv.solve(problem, 1.0, max_iterations=3, schedule=s, **settings) for s in ("auto", "exact"))
    assert ours.plan.inner.word == "transform"
    np.testing.assert_allclose(ours.history.y, factored.history.y, rtol=1e-8)


def test_channels_with_weights_of_their_own_are_not_taken_for_even():
    b = np.stack([data(SHAPE, gaussian(1.0), "reflect", seed) for seed in range(2)], axis=-1)
    weights, model = np.ones(b.shape) * [1.0, 3.0], pv.BlurModel(gaussian(1.0), boundary="reflect")
    result = pv.solve(pv.Problem(model, b, "gradient", LAM, weights=weights), [])
    A, L = matrix(gaussian(1.0), SHAPE, "reflect"), penalty("gradient", SHAPE, "reflect")
    for channel, weight in enumerate((1.0, 3.0)):
        x = dense.tikhonov(A, b[..., channel].ravel(), L, LAM / weight)
        np.testing.assert_allclose(result.x[..., channel].ravel(), x, atol=1e-8)


@pytest.mark.parametrize(
    "settings",
    [{"schedule": "adaptive"}, {"schedule": "halving", "eps0": 1e-3}, {"eps0": 1e-3}, {"preconditioner": "none"}],
)
def test_settings_of_the_iteration_keep_lsqr(settings):
    b = data((24, 24), gaussian(1.0), "reflect")
    problem = pv.Problem(pv.BlurModel(boundary="reflect"), b, "gradient", 0.05)
    direct, iterated = (pv.solve(problem, [1.3], criterion="marginal", **each) for each in ({}, settings))
    assert is_direct(direct) and iterated.history.inner_iterations.sum() > 0
    np.testing.assert_allclose(direct.y, iterated.y, rtol=1e-5)


def test_an_angle_that_is_held_at_zero_leaves_the_problem_diagonal():
    b, bounds = data((9, 10), gaussian(1.0), "reflect"), ([0.3, 0.3, 0.0], [3.0, 3.0, 0.0])
    problem = pv.Problem(pv.BlurModel("anisotropic-gaussian", boundary="reflect"), b, "gradient", 0.05)
    result, L = (
        pv.solve(problem, [1.2, 0.8, 0], criterion="marginal", bounds=bounds),
        penalty("gradient", b.shape, "reflect"),
    )

    def value(y):
        kernel = np.outer(gaussian(y[0], 1), gaussian(y[1], 1))
        return dense_criterion("marginal", matrix(kernel, b.shape, "reflect"), b.reshape(-1, 1), L, 0.05)

    assert is_direct(result)
    np.testing.assert_allclose(result.y[:2], minimize(value, result.y[:2] + 0.01, tol=1e-4).x, rtol=1e-4)


@pytest.mark.parametrize("criterion, shape", [("marginal", SHAPE), ("residual", SHAPE), ("residual", (23, 24))])
def test_a_kernel_that_loses_its_symmetry_on_the_way_is_solved_in_another_way(criterion, shape):
    def leaning(offsets, y):
        return shifted(offsets, [y[0], max(1.4 - y[0], 0.0)])

    b, model = data(shape, gaussian(0.9), "reflect"), pv.BlurModel(leaning, boundary="reflect", psf_radius=5)
    problem = pv.Problem(model, b, "gradient", 0.05, prior=pv.QuadraticPrior(1.0, 3.0))
    ours, factored = (pv.solve(problem, [1.8], criterion=criterion, **each) for each in ({}, {"schedule": "exact"}))
    assert ours.y[0] < 1.3 and ours.history.operator_products[0] == 0 < ours.history.operator_products[-1]
    for name, error in ("y", 1e-4), ("x", 1e-4), ("y_std", 1e-4 if shape == SHAPE else 0.02):
        np.testing.assert_allclose(getattr(ours, name), getattr(factored, name), rtol=error, atol=1e-6)


@pytest.mark.parametrize("shape, boundary", [((300, 420), "reflect"), ((270, 801), "periodic"), ((60_001,), "reflect")])
def test_tables_of_many_tiles_agree_with_whole_ones(shape, boundary):
    """Most of their tiles are left out, since the blur leaves nothing there."""
    kernel, is_periodic = gaussian(4.0, len(shape)), boundary == "periodic"
    b = data(shape, kernel, boundary)
    problem = pv.Problem(pv.BlurModel(boundary=boundary), b, "gradient", LAM)
    result = pv.solve(problem, [4.0], criterion="marginal", max_iterations=0)
    waves = np.ix_(*(2 * np.pi * fft.fftfreq(n) if is_periodic else np.pi * np.arange(n) / n for n in shape))
    blur, roughness = np.exp(-8 * sum(w**2 for w in waves)), LAM**2 * sum(4 * np.sin(w / 2) ** 2 for w in waves)
    forward, backward = (fft.fftn, fft.ifftn) if is_periodic else (fft.dctn, fft.idctn)
    gram, coefficients = blur**2 + roughness, forward(b, norm="ortho")
    squares = np.sum(np.abs(coefficients) ** 2 * roughness / gram)
    value = (b.size - 1) * np.log(np.sqrt(squares) / LAM) + np.log(gram).sum() / 2
    np.testing.assert_allclose(result.x, backward(coefficients * blur / gram, norm="ortho").real, atol=1e-11)
    assert result.history.criterion_value[0] == pytest.approx(value, abs=1e-7)
    assert result.degrees_of_freedom == pytest.approx(np.sum(roughness / gram) - 1, rel=1e-12)
    assert result.noise_estimate == pytest.approx(0.02 / np.sqrt(np.mean(b**2)), rel=0.02)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).y_std, result.y_std)


@pytest.mark.parametrize("shape", [(7, 6), (5, 4, 6)])
def test_the_mirror_images_of_a_kernel_have_its_powers(shape):
    kernel = Kernel(np.random.default_rng(0).random([3, 5, 3][: len(shape)]))
    basis = Geometry(Grid.in_slabs(Group(), shape), "reflect").basis
    powers = [each.symbol(basis).power(*basis.tiles) for each in kernel.mirror_images()]
    np.testing.assert_allclose(np.mean(powers, axis=0), kernel.mean_power(basis.transform.frequencies, False))


def test_the_unit_of_a_parameter_does_not_make_its_derivative_look_symmetric():
    def solved(unit):
        model = pv.BlurModel(lambda offsets, y: shifted(offsets, [1.0, y[0] / unit]), boundary="periodic", psf_radius=4)
        problem = pv.Problem(model, data(SHAPE, gaussian(1.0), "periodic"), "gradient", LAM)
        return pv.solve(problem, 0.3 * unit, max_iterations=0).history.gradient_norm.item() * unit

    assert solved(1e14) == pytest.approx(solved(1.0), rel=1e-5)


def test_options_of_petsc_keep_lsqr(monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-ksp_monitor")
    problem = pv.Problem(pv.BlurModel(), data((24, 24), gaussian(1.0), "reflect"), "gradient", LAM)
    assert pv.solve(problem, 1.0, max_iterations=0, backend="numpy").history.inner_iterations[0] > 0


def test_diagnostics_and_profiles_are_those_of_a_factor():
    problem = pv.Problem(
        pv.BlurModel(), data((9, 10), gaussian(1.0), "reflect"), "gradient", LAM, prior=pv.QuadraticPrior(1.0, 2.0)
    )
    ours, factored = (pv.solve(problem, 1.2, diagnostics=True, schedule=word) for word in ("auto", "exact"))
    assert ours.history.x_error.max() < 1e-12 and ours.history.residual_error.max() < 1e-12
    first, second = (pv.profile_intervals(problem, each) for each in (ours, factored))
    np.testing.assert_allclose([first.lower, first.upper], [second.lower, second.upper], rtol=1e-5)


def test_deblur_restores_without_iterating():
    b = data((20, 22), gaussian(1.5), "reflect")
    result = pv.deblur(b, fixed=1.5, boundary="reflect", regularizer="gradient", lam=LAM, find_bad_pixels=False)
    A, D = matrix(gaussian(1.5), b.shape, "reflect"), penalty("gradient", b.shape, "reflect")
    assert result.plan.inner.word == "transform" and result.history.inner_iterations[-1] == 0
    np.testing.assert_allclose(
        A.T @ (b.ravel() - A @ result.x.ravel()), LAM**2 * D.T @ (D @ result.x.ravel()), atol=1e-12
    )
