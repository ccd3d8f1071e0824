"""Every blur against SciPy, its own adjoint, finite differences and its sparse form, on 1, 2 and 3 ranks."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from parvarpro.imaging.blur import Blur
from parvarpro.imaging.geometry import Geometry
from parvarpro.imaging.psf.families import PSFS
from parvarpro.linalg.grid import Grid
from parvarpro.model_check import adjoint_error
from parvarpro.parallel.group import Group
from tests.linalg.grids import assembled, own, uneven_grid, whole
from tests.support import on_ranks

MODES = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric", "unknown": "symmetric"}
SHAPES = st.one_of(st.tuples(st.integers(2, 40)), st.tuples(st.integers(2, 31), st.integers(2, 29)))
SEEDS = st.integers(0, 2**32)


def by_scipy(scene, kernel, boundary, margin):
    kernel = kernel[:, 0] if scene.ndim == 1 else kernel
    padded = np.pad(scene, [(side // 2, side // 2) for side in kernel.shape], MODES[boundary])
    blurred = scipy.signal.convolve(padded, kernel, "valid")
    return blurred[(slice(margin, -margin),) * scene.ndim] if boundary == "unknown" else blurred


def check_blur(group, name, boundary, shape, seed):
    rng = np.random.default_rng(seed)
    shape = (*shape, 5)[:2] if name == "anisotropic-gaussian" else shape
    shape = tuple(2 + length % 5 for length in (*shape, 3, 7)[:3]) if name == "axial-gaussian" else shape
    psf = PSFS[name](shape, rng.choice(["unit-sum", "first-row"]), support=6)
    y = psf.of_width(rng.uniform(0.4, 1.4), rng.uniform(-3, 3)) * rng.uniform(0.8, 1.2, len(psf.names))
    geometry = Geometry(uneven_grid(group, shape, rng, boundary == "periodic"), boundary, int(rng.integers(1, 15)))
    scene = rng.standard_normal(geometry.scene.shape)
    x = own(geometry.scene, scene)
    for j, kernel in enumerate(psf.kernels(y)):
        blur = Blur(geometry, kernel)
        image = assembled(geometry.data, blur @ x)
        assert adjoint_error(blur) < 1e-11
        np.testing.assert_allclose(image, by_scipy(scene, kernel.values, boundary, geometry.margin).ravel(), atol=1e-12)
        np.testing.assert_allclose(assembled(geometry.data, blur.sparse() @ whole(group, x)), image, atol=1e-12)
        if j:
            step = 1e-5 * np.eye(len(y))[j - 1]
            up, down = (Blur(geometry, psf.kernels(y + sign * step)[0]) @ x for sign in (1, -1))
            np.testing.assert_allclose(image, assembled(geometry.data, up - down) / 2e-5, atol=1e-7)
    blur = Blur(geometry, psf.kernels(y)[0])
    if scene.size <= 400:
        # From the rows, since a product for each column would take several messages.
        assert np.linalg.norm(whole(group, blur.sparse().toarray()), 2) <= blur.norm_bound() * (1 + 1e-12)
    group.release()


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("name", PSFS)
@settings(max_examples=10)
@given(shape=SHAPES, seed=SEEDS)
def test_blur(name, boundary, shape, seed):
    check_blur(Group(), name, boundary, shape, seed)


def every_operator(comm):
    rng = np.random.default_rng(comm.size)
    for boundary in MODES:
        for dimensions in (1, 2):
            for name in PSFS:
                shape = tuple(rng.integers(2, 24, dimensions).tolist())
                check_blur(Group(comm), name, boundary, shape, rng.integers(2**32))


@pytest.mark.parametrize("ranks", [3, 4])
def test_every_operator_on_uneven_blocks(ranks):
    on_ranks(ranks, every_operator)


@pytest.mark.parametrize(("boundary", "mode"), [("zero", "constant"), ("periodic", "wrap"), ("reflect", "reflect")])
@pytest.mark.parametrize(("shape", "sigma"), [((70, 53), 2.5), ((3000,), 40.0)])
def test_gaussian_is_that_of_ndimage(boundary, mode, shape, sigma):
    scene = np.random.default_rng(0).random(shape)
    geometry = Geometry(Grid.in_slabs(Group(), shape, boundary == "periodic"), boundary)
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
