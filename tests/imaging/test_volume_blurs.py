"""Finding the blur of a volume. The restoration is left out, since it takes most of the time."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

from parvarpro.imaging.deblur.estimation import Observation
from parvarpro.imaging.deblur.estimation.volume import estimate_volume_blur
from parvarpro.imaging.deblur.estimation.volume.shape import misfit
from parvarpro.imaging.deblur.estimation.window import block_of
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.geometry import data_grid
from parvarpro.imaging.psf.families import PSFS
from parvarpro.parallel.group import Group
from tests.imaging import detectors
from tests.support import on_ranks


def observation(stack, comm=None):
    group = Group(comm)
    return Observation(data_grid(group, stack.shape).own(stack).ravel(), stack.shape, group)


def estimate(stack, comm=None):
    return estimate_volume_blur(observation(stack, comm), PSFS["axial-gaussian"](stack.shape), DeblurSettings())


@pytest.mark.slow
def test_resampled_noise_does_not_pass_for_a_sharp_scene():
    clean = scipy.ndimage.gaussian_filter(detectors.volume("balls", (32, 48, 48), 4), (2.2, 1.6, 1.6))
    noise = scipy.ndimage.shift(np.random.default_rng(0).standard_normal(clean.shape), (0, 0.3, 0.3), order=1)
    found = estimate(clean + 0.03 * np.linalg.norm(clean) / np.linalg.norm(noise) * noise)
    assert found.y == pytest.approx([2.2, 1.6], rel=0.15) and found.noise_level == pytest.approx(0.03, rel=0.1)


@pytest.mark.slow
def test_a_width_that_few_layers_leave_in_doubt_has_a_warning():
    found = estimate(detectors.stack("blocks", (48, 64, 64), (3.5, 1.2), 0.01)[0])
    # Rounding decides in which of several poor minima the estimate ends, and so which of the two doubts is raised.
    doubts = {notice.code for notice in found.verdict.notices} & {"vague-blur", "psf-misfit"}
    assert abs(found.y[0] / 3.5 - 1) < 0.15 or doubts


@pytest.mark.parametrize(
    ("tilt", "across", "family", "y", "fits"),
    [
        (0.0, 1.2, "axial-gaussian", [2.5, 1.2], True),
        (0.6, 1.2, "axial-gaussian", [2.5, 1.2], False),
        (0.0, 2.2, "axial-gaussian", [2.5, 1.6], False),
        (0.0, 1.2, "gaussian", [1.5], False),
        (0.0, 1.2, "axial-gaussian", [2.5, 4.0], False),
    ],
    ids=["right", "tilted", "oval", "round", "too wide"],
)
def test_a_blur_of_another_shape_does_not_fit(tilt, across, family, y, fits):
    depth, down, right = np.ogrid[-8:9, -8:9, -8:9]
    kernel = np.exp(-0.5 * ((depth / 2.5) ** 2 + ((down - tilt * depth) / 1.2) ** 2 + (right / across) ** 2))
    clean = scipy.signal.fftconvolve(detectors.volume("shells", (48, 64, 64), 2), kernel, "valid")
    stack = clean + 0.02 * clean.std() * np.random.default_rng(0).standard_normal(clean.shape)
    psf = PSFS[family](stack.shape)
    doubts = misfit(stack, psf, psf.kernels(np.array(y), derivatives=False)[0])
    assert [notice.code for notice in doubts] == ([] if fits else ["psf-misfit"])


def same_as_on_one_rank(comm):
    tall = np.zeros((130, 8, 110))
    tall[20:116, :, 14:] = np.random.default_rng(0).standard_normal((96, 8, 96))
    block, stack = block_of(observation(tall, comm)), detectors.stack("balls", (20, 32, 32), (1.5, 1.2), 0.01)[0]
    shared = estimate(stack, comm)
    if comm.rank == 0:
        assert block.shape == (96, 8, 96) and np.count_nonzero(block) > 0.95 * block.size
        assert np.array_equal(block, block_of(observation(tall)))
        assert shared.y == pytest.approx(estimate(stack).y, rel=0.01)


@pytest.mark.slow
def test_on_three_ranks():
    on_ranks(3, same_as_on_one_rank)
