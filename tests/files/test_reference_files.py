import os
from pathlib import Path

import numpy as np
import pytest

from parvarpro.errors import InputError
from parvarpro.files import read_array, read_matrix

pytestmark = pytest.mark.reference


@pytest.fixture
def folder():
    return Path(os.environ["PARVARPRO_REFERENCE_DATA"])


def test_nist_tables_below_their_descriptions(folder):
    paths = list(folder.glob("nist/*.dat"))
    assert paths
    for path in paths:
        expected = np.loadtxt(path, skiprows=60)
        np.testing.assert_array_equal(read_matrix(path), expected)
        np.testing.assert_array_equal(read_array(f"{path}:y"), expected[:, 0])


def test_a_spectrum_is_the_same_in_fits_and_text(folder):
    flux = read_array(f"{folder}/measured/shane_kast_blue_600_4310_d55.fits:flux")
    np.testing.assert_array_equal(flux, read_array(folder / "measured/kast_arc_flux.txt"))


@pytest.mark.parametrize(
    ("source", "shape"),
    [
        ("measured/irtools_satellite.mat", (256, 256)),
        ("measured/siltanen_tikhonov06.mat:mn", (256,)),
        ("measured/siltanen_tikhonov07a.mat:recn", (256,)),
        ("measured/skimage_camera.png", (512, 512)),
        ("paper1d/data.txt", (128,)),
    ],
)
def test_shapes(folder, source, shape):
    assert read_array(folder / source).shape == shape


def test_a_row_of_times_is_not_taken_for_a_title(folder):
    with pytest.raises(InputError, match=r"line [45]"):
        read_array(folder / "measured/glotaran_streak_fluorescence.ascii")
