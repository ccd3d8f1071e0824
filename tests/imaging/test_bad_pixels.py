"""What `deblur` leaves out, and what it must not."""

import numpy as np
import pytest
import scipy.ndimage

import parvarpro as pv
from parvarpro.imaging.deblur.pixels.census import BadPixels
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.geometry import channel_count, data_grid
from parvarpro.linalg.layout import flattened
from parvarpro.parallel.group import Group
from tests.imaging import detectors
from tests.imaging.scenes import error, observed, photograph, steps

pytestmark = [
    pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:.*left out:parvarpro.SettingWarning"),
]

B, TRUTH = observed(photograph("small_camera")[20:180, 50:210], 2.5, 0.01)
ROWS, COLUMNS = np.indices(B.shape)
PLACES = np.zeros(B.shape, bool)
PLACES[tuple(np.random.default_rng(1).integers(0, 128, (2, 25)))] = True


def left_out(data, is_round=True, **options):
    channels, grid = channel_count(data.shape), data_grid(Group(), data.shape)
    found = BadPixels(grid, flattened(data.astype(float), channels), channels, DeblurSettings(**options), is_round)
    return found.all.reshape(channels, -1).T.reshape(data.shape)


FAULTS = {
    "hot": (PLACES, 64.0),
    "a little hot": (PLACES, B + 0.25),
    "dead": (PLACES & (B > 0.25), 0.0),
    "in the corners": ((ROWS % 127 == 0) & (COLUMNS % 127 == 0), 3.0),
    "a cluster and a track": ((np.hypot(ROWS - 30, COLUMNS - 40) < 1.5) | ((ROWS == COLUMNS) & (ROWS > 115)), 50.0),
    "a dead column": (COLUMNS == 31, 0.0),
    "a bright column": (COLUMNS == 0, B + 0.2),
    "two stuck rows": (ROWS // 2 == 20, 1.0),
    "saturated": (np.quantile(B, 0.9) <= B, np.quantile(B, 0.9)),
    "not finite": (PLACES, np.where(ROWS % 2, np.nan, np.inf)),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_exactly_the_faulty_pixels_are_found(kind):
    places, value = FAULTS[kind]
    np.testing.assert_array_equal(left_out(np.where(places, value, B)), places)


def test_faults_in_a_signal_a_channel_and_all_planes():
    signal, colour = observed(steps(300), 3.0, 0.01)[0], np.dstack([B, B.T, B[::-1]])
    stack = detectors.stack("balls", (16, 24, 24), (2, 1.5), 0.02)[0]
    for data, index in ((signal, 77), (colour, (5, 9, 1)), (stack, (slice(None), 7, 11))):
        places = np.zeros(data.shape, bool)
        places[index] = True
        np.testing.assert_array_equal(left_out(data + 5 * places), places)


@pytest.mark.parametrize("sigma", [0.7, 1.0, 2.0])
def test_stars_and_lines_are_no_faults(sigma):
    assert not left_out(detectors.star_field(128, sigma)[0]).any()
    assert not left_out(detectors.star_field(128, sigma, sky=0.05)[0]).any()
    assert not any(left_out(detectors.spectrum(sigma, 30, 10.0**power, power).counts).any() for power in range(2, 7))
    slit = np.random.default_rng(0).poisson(np.tile(detectors.spectrum(sigma, 30, 1e4, 0, 2).counts.clip(30), (32, 1)))
    assert not left_out(slit).any()


def test_trailed_stars_few_counts_and_flat_tops_are_no_faults():
    trails = scipy.ndimage.uniform_filter1d(1e5 * PLACES, 9) + 50
    assert not left_out(np.random.default_rng(0).poisson(trails), is_round=False).any()
    assert not left_out(np.random.default_rng(0).poisson(B.clip(0))).any()
    drawing = scipy.ndimage.gaussian_filter(255.0 * (TRUTH > 0.5), 2)
    assert not left_out(drawing).any() and not left_out(drawing.round()).any()


def test_the_search_can_be_switched_off_and_the_level_given():
    data = np.where(PLACES, -9.0, B)
    np.testing.assert_array_equal(left_out(data, find_bad_pixels=False, saturation=0.8), data >= 0.8)


@pytest.fixture(scope="module")
def clean():
    return pv.deblur(B)


@pytest.mark.parametrize(
    ("places", "value", "words"),
    [
        (PLACES, 64.0, "25 hot or dead"),
        (COLUMNS == 31, np.nan, "128 missing"),
        (np.random.default_rng(0).random(B.shape) < 0.15, np.nan, "missing"),
        (np.quantile(B, 0.95) <= B, np.quantile(B, 0.95), "820 saturated"),
    ],
)
@pytest.mark.slow
def test_the_result_is_that_of_the_clean_data(clean, places, value, words):
    with pytest.warns(pv.SettingWarning, match=words):
        result = pv.deblur(np.where(places, value, B))
    assert [each.code for each in result.warnings] == ["bad-pixels"] and np.array_equal(result.bad_pixels, places)
    assert result.y == pytest.approx(clean.y, rel=0.03) and error(result.x, TRUTH) < 1.1 * error(clean.x, TRUTH)


def test_what_lies_under_a_mask_does_not_matter():
    data, mask = B[:48, :48], (np.hypot(ROWS - 20, COLUMNS - 30) < 3)[:48, :48]
    masked = pv.deblur(data + 1e3 * mask, mask=mask, fixed=2.5)
    np.testing.assert_allclose(pv.deblur(np.ma.array(data, mask=mask), fixed=2.5).x, masked.x)


@pytest.mark.parametrize(
    ("mask", "words"), [(np.zeros((3, 3)), "mask has shape"), (np.ones(B.shape), "true for the pixels to leave out")]
)
def test_a_wrong_mask_is_explained(mask, words):
    with pytest.raises(pv.InputError, match=words):
        pv.deblur(B, mask=mask)


def test_a_mask_that_leaves_little_is_a_doubt():
    b = observed(steps(300), 3.0, 0.01)[0]
    with pytest.warns(pv.ConvergenceWarning, match="50% of the data are left out"):
        pv.deblur(b, mask=np.arange(len(b)) % 2, fixed=3)
