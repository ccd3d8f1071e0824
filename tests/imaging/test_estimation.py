"""A quick part of the benchmarks of estimating a blur, in scripts/benchmarks/estimation.py."""

import itertools
import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage

import parvarpro as pv
from parvarpro.imaging.deblur.estimation import Observation, checks, network, window
from parvarpro.imaging.kernels import Kernel
from parvarpro.parallel.group import Group
from scripts.calibration import examples, training
from scripts.calibration.__main__ import main as calibrate
from tests.imaging import detectors
from tests.imaging import instruments as made
from tests.imaging.scenes import error, gaussian_psf, observed, photograph, soft_scene, steps

pytestmark = pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning")


@cache
def scene():
    return made.middle(photograph("small_astronaut"), 176)


def codes(result):
    return {notice.code for notice in result.warnings}


def assert_found(result, truth, tolerance):
    (low, high), found = result.y_interval[0], result.y[0]
    assert result.status == "converged" and found == pytest.approx(truth, rel=tolerance)
    assert low < truth < high and high - low < 0.4 * found


@pytest.mark.parametrize("noisy", [lambda clean: made.jpeg(clean, 85), made.correlated, made.demosaiced])
def test_coloured_noise_does_not_pass_for_a_sharp_scene(noisy):
    b, truth = noisy(made.gaussian(scene(), 2.5)), made.gaussian(scene(), 0)
    result = pv.deblur(b)
    assert_found(result, 2.5, 0.1)
    assert not codes(result) and error(result.x, truth) < 0.85 * error(b, truth)


def test_edges_mend_what_the_spectrum_makes_of_thin_strokes():
    assert_found(pv.deblur(made.white(made.gaussian(255 * photograph("text"), 3), 1.3)), 3, 0.12)


@pytest.mark.parametrize("shape", [(1000,), (192, 192)], ids=str)
@pytest.mark.parametrize("name", ["blobs", "smoothed noise", "clouds", "band-limited", "spline"])
def test_the_interval_holds_the_blur_of_a_scene_with_nothing_sharp(name, shape):
    result = pv.deblur(observed(soft_scene(name, shape), 2.0, 0.01)[0], lam=3.0)
    (low, high), off = result.y_interval[0], result.y[0] - 2.0
    assert low < 2.0 < high and 0.3 < off < 2 * result.y_std[0] and "vague-blur" in codes(result)


@pytest.mark.parametrize(
    ("psf", "keys"),
    [("anisotropic-gaussian", {}), (lambda offsets, y: np.exp(-y[0] * (offsets**2).sum(axis=0) / 8), {"y0": 0.5})],
    ids=["ellipse", "function"],
)
def test_other_families_do_not_take_a_soft_scene_for_blur(psf, keys):
    result = pv.deblur(observed(soft_scene("blobs", (160, 160)), 2.0, 0.01)[0], psf, lam=3.0, **keys)
    truth = [1.0] if keys else [2.0, 2.0, 0.0]
    assert np.all((result.y_interval[:, 0] < truth) & (truth < result.y_interval[:, 1]))


@pytest.mark.parametrize("shape", [(1000,), (192, 192)], ids=str)
def test_points_are_no_soft_scene(shape):
    rng, points = np.random.default_rng(0), np.full(shape, 0.01)
    points[tuple(rng.integers(20, n - 20, 30) for n in shape)] = rng.lognormal(0, 0.7, 30)
    assert_found(pv.deblur(observed(points, 2.0, 0.01)[0], lam=3.0), 2.0, 0.08)


@pytest.mark.parametrize(("radius", "gamma"), [(8, 1.0), (3, 2.2)])
def test_a_disc_from_its_zeros(radius, gamma):
    result = pv.deblur(made.white(made.convolved(scene(), made.disc(radius), gamma), 0.5).round(), "defocus")
    assert_found(result, radius, 0.04)
    assert ("display-curve" in codes(result)) == (gamma > 1)


@pytest.mark.reference
@pytest.mark.parametrize(("step", "radius"), [(5, 3.5), (8, 6.0)])
def test_a_real_lens(step, radius):
    b = pv.read_array(Path(os.environ["PARVARPRO_REFERENCE_DATA"], f"measured/hdc2021_step{step}.png"))
    assert_found(pv.deblur(b, "defocus"), radius, 0.07)


@pytest.mark.slow
def test_auto_names_the_family_in_a_note():
    result = pv.deblur(made.white(made.convolved(scene(), made.streak(12, 0.6))), "auto")
    assert result.psf == "motion" and result.y == pytest.approx([12, 0.6], rel=0.05)
    assert codes(result) == {"psf-chosen"} and not result.warnings[0].is_doubt and '"motion"' in result.message
    assert pv.deblur(made.white(made.gaussian(scene(), 2)), "auto").psf == "gaussian"


@pytest.mark.parametrize("given", [{"y0": [2]}, {"fixed": [2]}])
def test_auto_takes_no_parameters(given):
    with pytest.raises(pv.InputError, match="Name one"):
        pv.deblur(steps(100), "auto", **given)


@pytest.mark.parametrize("kernel", [made.shake(14, 1), made.disc(5)], ids=["shake", "disc"])
def test_another_blur_does_not_fit_a_gaussian(kernel):
    assert "psf-misfit" in codes(pv.deblur(made.white(made.convolved(scene(), kernel))))


@pytest.mark.parametrize(
    ("given", "fits"), [({"fixed": 2.0}, True), ({"fixed": 4.0}, False), ({"psf": gaussian_psf(4.0)}, False)]
)
def test_a_known_blur_that_is_too_wide_does_not_fit(given, fits):
    assert ("psf-misfit" in codes(pv.deblur(made.white(made.gaussian(scene(), 2.0)), **given))) != fits


def test_a_background_left_in_a_measured_psf_is_told():
    b, bead = made.white(made.gaussian(scene()[:96, :96], 2.0)), gaussian_psf(2.0)
    assert "psf-misfit" in codes(pv.deblur(b, bead[:-1, :-1] + 0.02 * bead.max()))
    moffat = (1 + np.add.outer(*[np.arange(-8, 9) ** 2] * 2) / 9) ** -1.5
    for values in (moffat, np.ones((15, 15)), made.disc(9), bead, gaussian_psf(8.0)):
        assert not list(checks.doubts_of_background(Kernel(values)))


@pytest.mark.filterwarnings("ignore::parvarpro.SettingWarning")
def test_clipped_stars_are_no_misfit():
    counts = detectors.star_field(96, 1.5)[0]
    result = pv.deblur(np.minimum(counts, counts.max() // 2))
    assert result.y == pytest.approx([1.5], rel=0.1) and "psf-misfit" not in codes(result)


def test_a_gaussian_has_no_zeros():
    assert "no-zeros" in codes(pv.deblur(made.white(made.gaussian(scene(), 2.5)), "defocus"))


@pytest.mark.parametrize("mode", ["constant", "reflect"])
def test_a_signal_s_ends_choose_its_boundary(mode):
    truth = 10 + steps(300, 2)
    result = pv.deblur(made.white(scipy.ndimage.gaussian_filter(truth, 4, mode=mode), 0.01))
    assert_found(result, 4, 0.1)
    assert np.abs(result.x - truth)[[0, 1, -2, -1]].max() < 0.15


def test_the_interval_is_printed_and_a_held_parameter_has_none():
    b = made.lines(600, 2.0)
    assert_found(result := pv.deblur(b), 2.0, 0.1)
    assert "90% interval for sigma" in repr(result)
    assert pv.deblur(b, fixed=[2.0]).y_interval.tolist() == [[2.0, 2.0]]


def test_of_a_large_image_the_busy_part_is_studied():
    image = np.zeros((1100, 1200))
    image[-40:, -40:] = scene()[:40, :40]
    found = window.window_of(Observation(image.ravel(), image.shape, Group(None)), 1).channels
    assert found.shape == (1, 1024, 1024) and np.count_nonzero(found) > 0.9 * np.count_nonzero(image)


@pytest.mark.slow
def test_the_calibration_writes_weights_like_the_package_s(tmp_path):
    calibrate(["--scenes", "4", "--folder", str(tmp_path)])
    for kind in itertools.product((1, 2), (False, True)):
        with np.load(tmp_path / network.weights_file(*kind).name) as new:
            assert all(np.isfinite(each).all() for each in new.values())
            assert {k: v.shape for k, v in new.items()} == {
                k: v.shape for k, v in network.stored_weights(*kind).items()
            }


@pytest.mark.parametrize("loss", [training.laplace, training.logistic])
def test_the_calibration_follows_the_gradient_of_its_loss(loss):
    edges, counts, context, errors = examples.examples(1, range(3))
    batch, rng = (edges.astype(float), counts, context.astype(float), 10.0 * errors), np.random.default_rng(0)
    weights = {name: each + rng.normal(0, 0.05, each.shape) for name, each in training.initial(rng, 30, 16).items()}
    for name, slope in training.gradient(weights, *batch, loss)[1].items():
        step = 1e-7 * rng.standard_normal(slope.shape)
        up, down = (training.gradient(weights | {name: weights[name] + s}, *batch, loss)[0] for s in (step, -step))
        assert (up - down) / 2 == pytest.approx(np.vdot(slope, step), rel=1e-3)
