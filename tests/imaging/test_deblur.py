"""A quick part of `scripts/benchmark photographs`, and what `deblur` promises besides."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from skimage import data, restoration

import parvarpro as pv
from tests.imaging.scenes import error, gaussian_psf, observed, photograph, steps

pytestmark = pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning")


@pytest.mark.parametrize("name", ["camera", "coins", "text"])
@pytest.mark.parametrize(("sigma", "noise_level"), [(1.5, 0.05), (3.0, 0.01)])
@pytest.mark.slow
def test_photographs(name, sigma, noise_level):
    b, truth = observed(photograph(name), sigma, noise_level)
    result = pv.deblur(b)
    assert result.status == "converged" and result.y[0] == pytest.approx(sigma, rel=0.2)
    assert result.noise_estimate == pytest.approx(noise_level, rel=0.1)
    assert error(result.x, truth) < error(b, truth)


def test_a_fine_texture():
    b, truth = observed(photograph("small_grass"), 2.0, 0.02)
    result = pv.deblur(b)
    assert result.y[0] == pytest.approx(2.0, rel=0.2) and error(result.x, truth) < error(b, truth)


def test_a_signal():
    b, truth = observed(steps(1500), 3.0, 0.02)
    result = pv.deblur(list(b))
    assert result.y[0] == pytest.approx(3.0, rel=0.1) and error(result.x, truth) < error(b, truth)


def test_colour_channels_share_one_blur():
    b, truth = observed(data.astronaut()[:256, 100:356] / 255, (2.5, 2.5, 0), 0.02)
    result = pv.deblur(b)
    assert result.y[0] == pytest.approx(2.5, rel=0.2)
    assert all(error(result.x[..., c], truth[..., c]) < error(b[..., c], truth[..., c]) for c in range(3))


@pytest.mark.parametrize("regularizer", ["power-law", "tv"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0.0), (65535.0, 0.0), (1.0, 300.0)])
@pytest.mark.slow
def test_units_do_not_matter(scale, offset, regularizer):
    b = observed(photograph("small_camera")[:128, 64:192] if regularizer != "tv" else steps(400), 2.0, 0.02)[0]
    plain, scaled = (pv.deblur(each, regularizer=regularizer) for each in (b, scale * b + offset))
    assert scaled.y == pytest.approx(plain.y, rel=2e-3)
    assert error((scaled.x - offset) / scale, plain.x) < (4e-3 if regularizer == "tv" else 2e-3)


@pytest.mark.parametrize("y0", [None, [1, 1.5, 0.3], [9, 7, 1.0], [8, 1.5, -0.5]])
@pytest.mark.slow
def test_two_widths_from_distant_starts(y0):
    b = observed(photograph("camera"), (3, 5), 0.01)[0]
    *widths, angle = pv.deblur(b, "anisotropic-gaussian", y0=y0).y
    assert widths == pytest.approx([3, 5], rel=0.1) and abs(angle) < 0.05


@pytest.mark.slow
def test_defocus_and_motion():
    scene, offsets = photograph("small_camera"), np.arange(-8, 9)
    disc = np.hypot.outer(offsets, offsets) <= 4.5
    for psf, kernel, y in (("defocus", disc, [4.5]), ("motion", np.eye(9), [9 * 2**0.5, np.pi / 4])):
        clean = scipy.signal.convolve2d(scene, kernel / kernel.sum(), "valid")
        b = clean + 0.005 * np.random.default_rng(0).standard_normal(clean.shape)
        assert pv.deblur(b, psf).y == pytest.approx(y, rel=0.06)


@pytest.mark.slow
def test_tv_beats_smooth_penalties_on_flat_regions():
    b, truth = observed(np.pad(data.horse()[::4, ::4] * 1.0, 20, constant_values=1), 2.0, 0.02)
    tv, gradient = (error(pv.deblur(b, regularizer=each).x, truth) for each in ("tv", "gradient"))
    assert tv < 0.85 * gradient
    assert tv < error(restoration.unsupervised_wiener(b, gaussian_psf(2.0), clip=False, rng=0)[0], truth)


UNIDENTIFIABLE = {
    "noise": lambda: np.random.default_rng(0).standard_normal((96, 96)),
    "noisy line": lambda: np.random.default_rng(1).standard_normal(500),
    "constant": lambda: np.full((64, 64), 7.0),
    "zeros": lambda: np.zeros(100),
}


@pytest.mark.parametrize("kind", UNIDENTIFIABLE)
@pytest.mark.slow
def test_data_without_a_blur_to_find_are_left_as_they_are(kind):
    b = UNIDENTIFIABLE[kind]()
    with pytest.warns(pv.ConvergenceWarning, match="cannot be identified"):
        result = pv.deblur(b)
    assert result.status == "degenerate" and np.array_equal(result.x, b)


@pytest.mark.parametrize("name", ["camera", "small_astronaut", "small_grass"])
@pytest.mark.slow
def test_a_sharp_photograph_gets_a_warning(name):
    with pytest.warns(pv.ConvergenceWarning, match="sharp"):
        pv.deblur(photograph(name))


@pytest.mark.parametrize(
    ("b", "options", "words"),
    [
        (np.ones((8, 100)), {}, "at least 16"),
        (np.ones((32, 32, 9)), {}, "at most 4 channels"),
        (np.full(64, np.nan), {}, "NaN"),
        (np.ones(64), {"psf": "anisotropic-gaussian"}, "needs an image"),
        (np.ones(64), {"regulariser": "tv"}, "regularizer"),
        (np.ones(64), {"y0": [1, 2]}, "Give one for each"),
    ],
)
def test_bad_input_is_explained(b, options, words):
    with pytest.raises(pv.InputError, match=words):
        pv.deblur(b, **options)


def test_a_scene_of_tiny_cells_that_passes_for_blur_gets_a_warning():
    b, _ = observed(np.kron(np.random.default_rng(0).random((30, 30)), np.ones((5, 5))), 1.5, 0.02)
    with pytest.warns(pv.ConvergenceWarning, match="poorly determined"):
        pv.deblur(b)
    with pytest.warns(pv.ConvergenceWarning, match="overshoots"):
        pv.deblur(b, fixed=[2.5])


def test_a_given_noise_level_sets_the_misfit():
    b, _ = observed(steps(500), 2.5, 0.02)
    result = pv.deblur(b, noise_level=0.05)
    assert error(scipy.ndimage.gaussian_filter(result.x, result.y[0]), b) == pytest.approx(0.05, rel=0.02)
