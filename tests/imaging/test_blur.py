"""Every operator against SciPy, its own adjoint, finite differences and its sparse form, on 1, 2 and 3 ranks."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from parvarpro.imaging.blur import Blur
from parvarpro.imaging.geometry import Geometry
from parvarpro.imaging.psf.families import PSFS
from parvarpro.operators.composite import Channels
from parvarpro.operators.differences import Gradient, Laplacian
from parvarpro.operators.grid import Grid
from parvarpro.operators.regularizers import PowerLaw, TotalVariation
from parvarpro.operators.transform import Transform
from parvarpro.outer.checks import adjoint_error
from parvarpro.parallel.group import Group
from tests.support import on_ranks

MODES = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric", "unknown": "symmetric"}
SHAPES = st.one_of(st.tuples(st.integers(2, 40)), st.tuples(st.integers(2, 31), st.integers(2, 29)))
SEEDS = st.integers(0, 2**32)


def whole(group, local):
    return np.concatenate(group.allgather(local))


def own(grid, array):
    return array[grid.start : grid.stop].flatten()


def uneven_grid(group, shape, rng, periodic):
    cuts = np.sort(rng.integers(0, shape[0] + 1, group.size - 1))
    return Grid(group, shape, np.array([0, *cuts, shape[0]]), periodic)


def by_scipy(scene, kernel, boundary, margin):
    kernel = kernel[:, 0] if scene.ndim == 1 else kernel
    padded = np.pad(scene, [(side // 2, side // 2) for side in kernel.shape], MODES[boundary])
    blurred = scipy.signal.convolve(padded, kernel, "valid")
    return blurred[(slice(margin, -margin),) * scene.ndim] if boundary == "unknown" else blurred


def check_blur(group, name, boundary, shape, seed):
    rng = np.random.default_rng(seed)
    shape = (*shape, 5)[:2] if name == "anisotropic-gaussian" else shape
    psf = PSFS[name](shape, rng.choice(["unit-sum", "first-row"]), support=6)
    y = psf.of_width(rng.uniform(0.4, 1.4), rng.uniform(-3, 3)) * rng.uniform(0.8, 1.2, len(psf.names))
    geometry = Geometry(uneven_grid(group, shape, rng, boundary == "periodic"), boundary, int(rng.integers(1, 15)))
    scene = rng.standard_normal(geometry.scene.shape)
    x = own(geometry.scene, scene)
    for j, kernel in enumerate(psf.kernels(y)):
        blur = Blur(geometry, kernel)
        image = whole(group, blur @ x)
        assert adjoint_error(blur) < 1e-12
        np.testing.assert_allclose(image, by_scipy(scene, kernel.values, boundary, geometry.margin).ravel(), atol=1e-12)
        np.testing.assert_allclose(whole(group, blur.sparse() @ scene.ravel()), image, atol=1e-12)
        if j:
            step = 1e-5 * np.eye(len(y))[j - 1]
            up, down = (Blur(geometry, psf.kernels(y + sign * step)[0]) @ x for sign in (1, -1))
            np.testing.assert_allclose(image, whole(group, up - down) / 2e-5, atol=1e-7)
    blur = Blur(geometry, psf.kernels(y)[0])
    if scene.size <= 400:
        assert np.linalg.norm(blur.to_dense(), 2) <= blur.norm_bound() * (1 + 1e-12)
    group.release()


def check_regularizers(group, periodic, shape, seed):
    rng = np.random.default_rng(seed)
    grid, scene = uneven_grid(group, shape, rng, periodic), rng.standard_normal(shape)
    x, gradient = own(grid, scene), Gradient(grid)
    axes = range(len(shape))
    differences = np.concatenate(
        [np.roll(scene, -1, axis) - scene if periodic else np.diff(scene, axis=axis) for axis in axes], axis=None
    )
    weighted = TotalVariation.around(gradient, x, 0.1)
    laplacian = -scipy.ndimage.laplace(scene, mode="wrap" if periodic else "reflect").ravel()
    np.testing.assert_allclose(np.sort(whole(group, gradient @ x)), np.sort(differences), atol=1e-13)
    assert group.norm(weighted @ x) ** 2 == pytest.approx(np.sum(differences**2 / np.hypot(differences, 0.1)))
    np.testing.assert_allclose(whole(group, Laplacian(grid) @ x), laplacian, atol=1e-12)
    shifted = laplacian + 0.25 * (scene - scene.mean()).ravel()
    np.testing.assert_allclose(whole(group, PowerLaw(grid, (4.0, 0.5, 0.0)) @ x), shifted, atol=1e-12)
    for operator in (gradient, weighted, Laplacian(grid), Channels(weighted, 2)):
        assert adjoint_error(operator) < 1e-12
        vector = np.resize(x, operator.columns) + np.arange(operator.columns)
        np.testing.assert_allclose(operator.sparse() @ whole(group, vector), operator @ vector, atol=1e-10)
    transform = Transform(grid)
    assert transform.total(np.abs(transform.forward(x)) ** 2) == pytest.approx(np.sum(scene**2))
    group.release()


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("name", PSFS)
@settings(max_examples=10)
@given(shape=SHAPES, seed=SEEDS)
def test_blur(name, boundary, shape, seed):
    check_blur(Group(), name, boundary, shape, seed)


@given(periodic=st.booleans(), shape=SHAPES, seed=SEEDS)
def test_regularizers(periodic, shape, seed):
    check_regularizers(Group(), periodic, shape, seed)


def every_operator(comm):
    rng = np.random.default_rng(comm.size)
    for boundary in MODES:
        for dimensions in (1, 2):
            for name in PSFS:
                shape = tuple(rng.integers(2, 24, dimensions).tolist())
                check_blur(Group(comm), name, boundary, shape, rng.integers(2**32))
            check_regularizers(Group(comm), boundary == "periodic", shape, rng.integers(2**32))


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_operator_on_uneven_slabs(ranks):
    on_ranks(ranks, every_operator)


@pytest.mark.parametrize(("boundary", "mode"), [("zero", "constant"), ("periodic", "wrap"), ("reflect", "reflect")])
@pytest.mark.parametrize(("shape", "sigma"), [((70, 53), 2.5), ((3000,), 40.0)])
def test_gaussian_is_that_of_ndimage(boundary, mode, shape, sigma):
    scene = np.random.default_rng(0).random(shape)
    geometry = Geometry(Grid.split(Group(), shape, boundary == "periodic"), boundary)
    blur = Blur(geometry, PSFS["gaussian"](shape).kernels(np.array([sigma]))[0])
    expected = scipy.ndimage.gaussian_filter(scene, sigma, mode=mode, truncate=9)
    np.testing.assert_allclose(blur @ scene.ravel(), expected.ravel(), atol=1e-13)


@pytest.mark.parametrize(
    ("name", "y", "variances"),
    [
        ("anisotropic-gaussian", [3, 5, 0], (9, 25)),
        ("anisotropic-gaussian", [3, 5, np.pi / 2], (25, 9)),
        ("motion", [12, np.pi / 2], (0.215, 12.25)),
        ("defocus", [6], (9.3, 9.3)),
    ],
)
def test_parameters_mean_what_the_manual_says(name, y, variances):
    kernel = PSFS[name]((200, 200)).kernels(np.array(y, float))[0].values
    squares = (np.arange(len(kernel)) - len(kernel) // 2) ** 2
    assert (kernel.sum(1) @ squares, kernel.sum(0) @ squares) == pytest.approx(variances, rel=0.01)
