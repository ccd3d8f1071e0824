"""Scans that do not see the whole object in each view. The data are the chords of discs, in closed form."""

import numpy as np
import pytest

import parvarpro as pv
from parvarpro.tomography.start import mirror_centre
from tests.support import on_ranks, without_uncertainty, write_study
from tests.tomography.scans import bound, chords, half_turn, sinogram

pytestmark = pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning")

HALF, FULL, ODD = half_turn(36), 2 * half_turn(40), 2 * half_turn(41)


def scan(degrees, data, L="gradient", weights=None, **settings):
    return pv.Problem(pv.TomographyModel(degrees, **settings), data, L, 1.0, weights=weights)


@pytest.mark.parametrize(
    ("degrees", "centre", "radius"),
    [(FULL, 20.3, 18), (ODD, 2.8, 17), (FULL, 4.1, 30), (FULL, 13.2, 25), (HALF, 13.7, 22), (HALF, 8.8, 13)],
    ids=["offset right", "offset left", "offset and wide", "wide, full turn", "wide, half turn", "cut at one end"],
)
def test_the_centre_is_found(degrees, centre, radius):
    result = pv.solve(scan(degrees, chords(degrees, 24, centre, radius)), None, xtol=1e-4)
    assert result.status == "converged" and result.x.shape == (24, 24)
    assert result.y[0] == pytest.approx(centre, abs=0.15)


def test_with_binning_and_dead_bins_at_the_end():
    data, weights = chords(FULL, 53, 9.4, 60), np.ones((40, 53))
    weights[:, -5:] = weights[:, 12] = weights[7] = 0
    data[weights == 0] = np.nan
    result = pv.solve(scan(FULL, data, weights=weights, binning=3), None, xtol=1e-4)
    assert result.y[0] == pytest.approx(9.4, abs=0.15)


def test_a_small_image_is_the_middle_of_a_large_one():
    data = chords(HALF, 36, 18.2, 14)
    small, large = (pv.solve(scan(HALF, data, size=size), None, xtol=1e-4) for size in ([10, 14], 32))
    assert small.y[0] == pytest.approx(18.2, abs=0.1)
    np.testing.assert_allclose(small.x, large.x[11:-11, 9:-9], atol=0.03 * large.x.max())


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_a_whole_object_gets_no_further_pixels(noise):
    data = sinogram(24, HALF, 19.2, 38)
    data += data.max() * noise * np.random.default_rng(0).standard_normal(data.shape)
    assert bound(scan(HALF, data, size=24))[0].layout.margin is None


@pytest.mark.parametrize(
    ("problem", "code"),
    [
        (scan(HALF, chords(HALF, 16, 8.2, 14), np.eye(256)), "object-cut-off"),
        (scan(0.8 * HALF, chords(0.8 * HALF, 16, 8.2, 14)), "object-cut-off"),
        (scan(FULL, chords(FULL, 24, 20.3, 18), centre=6.0), "local-minimum"),
    ],
    ids=["own regularizer", "less than half a turn", "far start"],
)
def test_what_cannot_be_mended_is_doubted(problem, code):
    with pytest.warns(pv.ConvergenceWarning):
        assert code in [notice.code for notice in pv.solve(problem, None, xtol=1e-3).warnings]


@pytest.mark.parametrize("centre", [6.3, 97.6, 188.2])
@pytest.mark.parametrize("degrees", [2 * half_turn(200), -137.508 * np.arange(150) % 360], ids=["even", "golden"])
def test_the_start_is_near_despite_spikes(degrees, centre):
    data = chords(degrees, 200, centre, 180)
    data[np.random.default_rng(0).random(data.shape) < 0.003] = 10 * data.max()
    assert mirror_centre(np.deg2rad(degrees), data, None) == pytest.approx(centre, abs=0.6)


def test_the_start_is_nominal_if_it_is_given():
    assert bound(scan(FULL, chords(FULL, 24, 20.3, 18), centre=17.0))[1] == 17.0


def test_a_whole_object_shows_its_centre_on_less_than_half_a_turn():
    data, weights = chords(0.75 * HALF, 32, 21.3, 8), np.ones((36, 32))
    weights[:, 20] = weights[3] = 0
    assert pv.solve(scan(0.75 * HALF, data, weights=weights), None, xtol=1e-4).y[0] == pytest.approx(21.3, abs=0.3)


@pytest.mark.parametrize("is_measured", [True, False])
def test_a_study_finds_an_offset_axis(tmp_path, is_measured):
    np.save(tmp_path / "b.npy", chords(FULL, 24, 3.3, 18))
    source = {"data": "b.npy"} if is_measured else {"truth": "phantom", "size": 24, "bins": 24, "true_centre": 3.3}
    problem = {"model": "tomography", "angles": FULL.tolist(), "lam": 1.0, **source}
    study = write_study(tmp_path / "s.toml", problem=problem, solver={"xtol": 1e-4}, output={"solution": True})
    dataset = pv.run_study(study, tmp_path / "s.nc", quiet=True)
    assert dataset.y_final.item() == pytest.approx(3.3, abs=0.15) and dataset.x.shape == (24, 24)


@without_uncertainty()
def margins_are_shared(comm):
    """The bounds and the truth are continued into the margin."""
    model, data = pv.TomographyModel(FULL, size=[2, 6]), chords(FULL, 12, 8.7, 7)
    upper, truth = np.full((2, 6), 9.0), np.full((2, 6), 0.3)
    for keys in ({"L": "gradient", "x_bounds": (-upper, upper)}, {"L": "oracle-tv", "truth": truth, "tv_smoothing": 1}):
        problem = pv.Problem(model, data, lam=1.0, **keys)
        shared, alone = (pv.solve(problem, None, comm=each, xtol=1e-5) for each in (comm, None))
        np.testing.assert_allclose(shared.y, alone.y, atol=2e-3)
        np.testing.assert_allclose(shared.x, alone.x, atol=2e-3)
        assert shared.x.shape == (2, 6) and shared.y[0] == pytest.approx(8.7, abs=0.15)


def test_four_ranks_solve_as_one_does():
    on_ranks(4, margins_are_shared, timeout=120)
