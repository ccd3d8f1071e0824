"""Blurs with three axes, against scipy.ndimage and dense algebra."""

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import parvarpro as pv
from parvarpro.cli import main
from parvarpro.imaging.blur import Blur
from parvarpro.imaging.geometry import Geometry
from parvarpro.imaging.kernels import Kernel
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.transform import Transform
from parvarpro.model_check import adjoint_error
from parvarpro.parallel.group import Group
from tests.imaging.scenes import error
from tests.imaging.test_blur import MODES, by_scipy
from tests.support import write_study

RNG = np.random.default_rng(0)
CUBE = np.kron(RNG.random((3, 3, 3)), np.ones((4, 4, 4)))
SKEWED = RNG.random((3, 5, 3))


@pytest.mark.parametrize("boundary", MODES)
def test_any_kernel(boundary):
    geometry = Geometry(Grid.in_slabs(Group(), (4, 2, 5), boundary == "periodic"), boundary, 2)
    blur, scene = Blur(geometry, Kernel(SKEWED)), np.random.default_rng(1).random(geometry.scene.shape)
    expected = by_scipy(scene, SKEWED, boundary, geometry.margin).ravel()
    np.testing.assert_allclose(blur @ scene.ravel(), expected)
    np.testing.assert_allclose(blur.sparse() @ scene.ravel(), expected)
    assert adjoint_error(blur) < 1e-12 and np.linalg.norm(blur.to_dense(), 2) <= blur.norm_bound() * (1 + 1e-12)


@pytest.mark.parametrize(
    ("boundary", "kernel"),
    [("periodic", Kernel(SKEWED)), ("reflect", Kernel(terms=[(np.array([1, 3, 1]), np.ones(5), np.array([2, 1, 2]))]))],
)
def test_the_symbol_is_that_of_the_operator(boundary, kernel):
    grid = Grid.in_slabs(Group(), (6, 7, 5), boundary == "periodic")
    blur, transform, x = Blur(Geometry(grid, boundary), kernel), Transform(grid), np.random.default_rng(1).random(210)
    np.testing.assert_allclose(transform.filter(x, blur.power(*transform.frequencies)), blur.adjoint_times(blur @ x))


@pytest.mark.parametrize(
    ("model", "y", "sigmas"),
    [
        (pv.BlurModel(), [1.0], (1, 1, 1)),
        (pv.BlurModel("axial-gaussian"), [1.2, 0.7], (1.2, 0.7, 0.7)),
        (pv.BlurModel(lambda offsets, y: np.exp(-0.5 * (offsets**2).sum(0) / y**2), psf_radius=7), [1.0], (1, 1, 1)),
        (pv.BlurModel(channels=True), [1.0], (1, 1, 0)),
    ],
)
@pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning")
def test_a_cube_is_a_volume_unless_it_is_said_to_have_channels(model, y, sigmas):
    b = scipy.ndimage.gaussian_filter(CUBE, sigmas, truncate=8)
    x = pv.solve(pv.Problem(model, b, "gradient", 1e-4), y, bounds=(y, y), schedule="fixed", eps0=1e-9).x
    assert error(scipy.ndimage.gaussian_filter(x, sigmas, truncate=8), b) < 1e-4 and error(x, CUBE) < error(b, CUBE) / 3


def test_a_few_spectral_bands_stay_channels():
    b = np.random.default_rng(0).random((16, 16, 6))

    def restored(data):
        return pv.solve(pv.Problem(pv.BlurModel(np.ones((3, 3))), data, "gradient", 0.1), [], schedule="tight").x

    np.testing.assert_allclose(restored(b)[..., 2], restored(b[..., 2]), atol=1e-6)


@pytest.mark.parametrize(("boundary", "regularizer"), [("unknown", "tv"), ("zero", "power-law")])
@pytest.mark.slow
def test_a_measured_kernel_under_every_kind_of_preconditioner(boundary, regularizer):
    b = scipy.ndimage.convolve(CUBE, SKEWED / SKEWED.sum(), mode="constant" if boundary == "zero" else "nearest")
    model = pv.BlurModel(SKEWED, boundary=boundary, **({"margin": 2} if boundary == "unknown" else {}))
    result = pv.solve(pv.Problem(model, b, regularizer, 0.01), [], max_iterations=100)
    assert result.success and error(result.x, CUBE) < error(b, CUBE) / 2


@pytest.mark.parametrize(
    ("psf", "shape", "words"),
    [
        ("defocus", (12, 12, 12), "channels=True"),
        ("axial-gaussian", (20, 20, 3), "needs a volume"),
        (np.ones((3, 3)), (12, 12, 12), r"psf\[None\]"),
    ],
)
def test_a_blur_that_does_not_suit_the_data_is_refused(psf, shape, words):
    with pytest.raises(pv.InputError, match=words):
        pv.solve(pv.Problem(pv.BlurModel(psf), np.ones(shape), lam=1), [1.0])


@pytest.mark.slow
def test_a_study_of_a_volume(tmp_path):
    np.save(tmp_path / "cube.npy", CUBE)
    problem = {"truth": "cube.npy", "psf": "axial-gaussian", "true_y": [1.2, 0.8], "noise_level": 0.01}
    problem |= {"oversampling": 2, "regularizer": "oracle-tv", "lam": 0.01}
    solver = {"y0": [1.0, 1.0], "max_iterations": 8}
    study = write_study(tmp_path / "s.toml", problem=problem, solver=solver, output={"solution": True})
    assert main(["run", str(study), "-o", str(tmp_path / "s.nc"), "--quiet"]) == 0
    dataset = xr.load_dataset(tmp_path / "s.nc")
    assert dataset.x.dims == ("plane", "row", "column")
    assert dataset.y_final.values == pytest.approx([1.2, 0.8], rel=0.1)
