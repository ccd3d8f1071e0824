"""A quick part of `scripts/benchmark lines stars measured-psf display-curve volumes`."""

import warnings

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from PIL import Image, PngImagePlugin
from skimage import restoration

import parvarpro as pv
from parvarpro.cli import main
from parvarpro.imaging.deblur.curve import DisplayCurve
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.deblur.source import DataFile
from tests.imaging import detectors
from tests.imaging.scenes import error, observed, photograph, steps
from tests.support import on_ranks

pytestmark = pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning")

SCENE = photograph("small_camera")[20:148, 70:198]
COUNTS = {"nonnegative": True, "likelihood": "poisson"}


def noisy(clean, level):
    return clean + level * np.sqrt(np.mean(clean**2)) * np.random.default_rng(0).standard_normal(clean.shape)


@pytest.mark.parametrize(("options", "gain"), [(COUNTS, 1), (COUNTS, 1e-3), ({"nonnegative": True}, 1)])
@pytest.mark.slow
def test_lines_on_a_baseline(options, gain):
    known = detectors.spectrum(2.5, 30, 5e4, 0, count=4)
    result = pv.deblur(gain * known.counts, **options)
    x = result.x / gain
    assert result.y[0] == pytest.approx(2.5, rel=0.1) and x.min() >= 0
    assert np.abs(known.flux_errors(x)).max() < 0.05 and known.dip(x) < 0.5
    assert "likelihood" not in options or known.roughness(x) < 3


def test_lines_that_ring_below_zero_are_told_the_remedy():
    with warnings.catch_warnings(action="ignore"):
        result = pv.deblur(detectors.spectrum(2.5, 30, 5e4, 0, count=4).counts)
    assert result.x.min() < -300 and "below-zero" in [each.code for each in result.warnings]


@pytest.mark.slow
def test_stars_keep_their_flux():
    counts, fluxes = detectors.star_field(48, 1.5)
    x = pv.deblur(counts, fixed=1.5, **COUNTS).x
    assert x.min() >= 0 and x.max() > 3 * counts.max()
    np.testing.assert_allclose(detectors.fluxes_by_square(x), fluxes, rtol=0.05)


def test_counts_of_a_scene_without_peaks():
    truth = 300 * steps(400)
    counts = np.random.default_rng(0).poisson(scipy.ndimage.gaussian_filter(truth, 3))
    assert error(pv.deblur(counts, fixed=3, **COUNTS).x, truth) < 0.9 * error(counts, truth)


def test_negative_data_cannot_be_explained_by_a_nonnegative_result():
    with pytest.warns(pv.ConvergenceWarning, match="below zero"):
        pv.deblur(observed(steps(200) - 0.3, 2.0, 0.01)[0], fixed=2, nonnegative=True)


@pytest.mark.slow
def test_a_measured_psf_beats_richardson_lucy():
    kernel, truth = detectors.shaken_kernel(), SCENE[8:88, 8:88]
    b = noisy(scipy.signal.convolve(SCENE[:96, :96], kernel, "valid"), 0.005)
    ours, padded = error(pv.deblur(b, kernel).x, truth), np.pad(b, 16, "symmetric")
    theirs = [restoration.richardson_lucy(padded, kernel, count)[16:-16, 16:-16] for count in (15, 45, 135)]
    assert ours < error(b, truth) / 2 and ours < min(error(each, truth) for each in theirs)


@pytest.mark.parametrize("seed", range(3))
def test_a_known_weak_blur_is_removed_although_the_noise_does_not_show(seed):
    rng, star = np.random.default_rng(seed), np.array([[0, 1, 0, 0], [1, 6, 3, 1], [0, 2, 1, 0]]) / 15
    scene = np.kron(rng.random((4, 4)), np.ones((8, 8)))
    image = scipy.ndimage.convolve(scene, star) + 0.001 * rng.standard_normal(scene.shape)
    with warnings.catch_warnings(action="ignore"):
        result = pv.deblur(image, star)
    assert result.success and error(result.x, scene) < 0.5 * error(image, scene)


def test_known_parameters_are_held():
    b, truth = observed(SCENE, 2.0, 0.01)
    result = pv.deblur(b, fixed=[2.1])
    assert list(result.y) == [2.1] and list(result.y_std) == [0] and error(result.x, truth) < 0.9 * error(b, truth)
    assert set(result.history.y.values.ravel()) == {2.1}


@pytest.mark.slow
def test_the_other_parameters_are_found():
    b = noisy(scipy.ndimage.uniform_filter1d(SCENE, 9, axis=1), 0.005)
    result = pv.deblur(b, "motion", fixed={"angle": np.pi / 2})
    assert result.parameter_names == ("length", "angle") and result.y[1] == np.pi / 2
    assert result.y[0] == pytest.approx(9, rel=0.07) and result.y_std[0] > 0 == result.y_std[1]


def test_srgb_has_its_published_values():
    curve, values = DisplayCurve("srgb", 255.0), np.array([0, 10, 128, 255.0])
    np.testing.assert_allclose(curve.light(values) / 255, [0, 0.003035, 0.21586, 1], atol=1e-5)
    np.testing.assert_allclose(curve.values(curve.light(values)), values)


@pytest.mark.slow
def test_a_declared_curve_is_undone_and_put_back(tmp_path):
    light = scipy.ndimage.gaussian_filter(SCENE**2.2, 2.0)
    b, chunks = noisy(255 * light ** (1 / 2.2), 0.003).round().astype("u1"), PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (45455).to_bytes(4, "big"))
    Image.fromarray(b).save(tmp_path / "a.png", pnginfo=chunks)
    assert main(["deblur", str(tmp_path / "a.png"), "--fixed", "sigma=2", "-o", str(tmp_path / "x.npy")]) == 0
    given, ignored = (pv.deblur(b, fixed=2, gamma=gamma).x for gamma in (2.2, 1))
    assert error(np.load(tmp_path / "x.npy"), given) < 1e-3
    assert error(given, 255 * SCENE) < error(ignored, 255 * SCENE)


@pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning")
def test_an_ordinary_jpeg_is_deblurred_in_the_light(tmp_path):
    light = scipy.ndimage.gaussian_filter(SCENE**2.2, 2.0)
    Image.fromarray((255 * light ** (1 / 2.2)).round().astype("u1")).save(jpeg := tmp_path / "a.jpg", quality=95)
    b, result, left = np.asarray(Image.open(jpeg)), pv.deblur(jpeg, fixed=2), pv.deblur(jpeg, fixed=2, gamma=1)
    assert error(result.x, pv.deblur(b, fixed=2, gamma="srgb").x) < 1e-9
    assert error(left.x, pv.deblur(b, fixed=2, gamma=1).x) < 1e-9
    assert error(result.x, 255 * SCENE) < error(left.x, 255 * SCENE)
    assert main(["deblur", str(jpeg), "--fixed", "sigma=2", "-o", str(tmp_path / "x.png")]) == 0
    with Image.open(tmp_path / "x.png") as written:
        assert "srgb" in written.info and np.abs(np.asarray(written) - result.x.clip(0, 255)).max() < 0.51
    assert DataFile(jpeg).with_declared(DeblurSettings(likelihood="poisson")).gamma is None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"sigm": 2}}, 'Did you mean "sigma"'),
        ({"fixed": [1, 2]}, "Give one for each"),
        ({"fixed": -1}, "must be between"),
        ({"psf": np.ones(3), "fixed": 1}, "nothing to hold"),
        ({"gamma": 0}, "srgb"),
        ({"gamma": 2.2, "likelihood": "poisson"}, "needs counts"),
        ({"likelihood": "poisson"}, "raw counts"),
        ({"regularizer": "adaptive", "lam": "gcv"}, "its own strength"),
    ],
)
def test_what_makes_no_sense_is_refused(options, words):
    with pytest.raises(pv.InputError, match=words):
        pv.deblur(np.sin(np.arange(64) / 5), **options)


@pytest.mark.slow
def test_both_widths_of_a_volume():
    truth = detectors.volume("balls", (48, 64, 64), seed=7)
    b = noisy(scipy.ndimage.gaussian_filter(truth, (2.0, 1.3, 1.3)), 0.03)
    result = pv.deblur(b, "axial-gaussian")
    assert result.y == pytest.approx([2.0, 1.3], rel=0.15) and error(result.x, truth) < 0.9 * error(b, truth)


@pytest.mark.parametrize("b", [np.full((12, 12, 12), 7.0), np.random.default_rng(0).standard_normal((12, 12, 12))])
def test_a_volume_without_a_scene_is_left_alone(b):
    with pytest.warns(pv.ConvergenceWarning, match="cannot be identified"):
        assert np.array_equal(pv.deblur(b, "axial-gaussian").x, b)


def same_as_on_one_rank(comm):
    warnings.simplefilter("ignore")
    image = observed(SCENE[:80, :80], 2.0, 0.01)[0]
    image = np.minimum(image, np.quantile(image, 0.97))
    image[15, 7], image[16, 30], image[32], image[:, 20] = 9.0, -5.0, 0.0, np.nan
    stack = detectors.stack("blocks", (8, 16, 16), (1.5, 1.2), 0.01)[0]
    stack[:, 3, 4] = 9.0
    cases = [
        (image, {"fixed": 2.0, "gamma": "srgb", "boundary": "reflect"}),
        (stack, {"psf": "axial-gaussian", "fixed": [1.5, 1.2], "boundary": "reflect"}),
        (detectors.spectrum(1.5, 30, 1e4, 0, count=1).counts, {"fixed": 1.5, "nonnegative": True}),
    ]
    shared = [pv.deblur(data, comm=comm, **options) for data, options in cases]
    (data, options), result = cases[comm.rank], shared[comm.rank]
    alone = pv.deblur(data, **options)
    assert result.status == "converged" and np.array_equal(result.bad_pixels, alone.bad_pixels)
    assert result.y == pytest.approx(alone.y, rel=0.01) and error(result.x, alone.x) < 0.02


def test_on_three_ranks():
    on_ranks(3, same_as_on_one_rank)
