"""Files keep their meaning through `deblur`."""

import re

import numpy as np
import pytest
import tifffile
import xarray as xr
from astropy.io import fits
from scipy.ndimage import gaussian_filter

import parvarpro as pv
from parvarpro.cli.deblur import main
from parvarpro.cli.parser import make_parser
from parvarpro.files.metadata import Axis
from parvarpro.imaging.spacing import Spacing
from tests.support import parvarpro

pytestmark = pytest.mark.filterwarnings("ignore::parvarpro.SettingWarning")

RNG = np.random.default_rng(0)
WAVE = 700 - 0.25 * np.arange(300)
FLUX = gaussian_filter(np.repeat(100 * RNG.random(15), 20), 3) + 0.3 * RNG.normal(size=300)
#: Three rows were not saved, and the halves were saved in the wrong order.
ROWS = np.roll(np.delete(np.arange(300), [100, 101, 250]), 150)
GAPPY = np.where(np.isin(np.arange(300), ROWS), FLUX, np.nan)


def blocks(shape, sigma):
    return gaussian_filter(np.kron(100 * RNG.random(shape), np.ones((8,) * len(shape))), sigma) + RNG.normal(
        size=8 * np.array(shape)
    )


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs it in this process, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    np.savetxt(
        "s.csv",
        np.c_[FLUX, WAVE][ROWS],
        delimiter=",",
        header="flux (µJy),wavelength (nm)",
        comments="",
        encoding="utf-8",
    )

    def run(line):
        assert main(make_parser().parse_args(["deblur", *line.split(), "--backend", "numpy"])) == 0
        return capsys.readouterr().out

    return run


@pytest.mark.slow
def test_a_spectrum_keeps_its_axis(command):
    printed, alone = command("s.csv"), pv.deblur(GAPPY, backend="numpy")
    assert (
        "axis 'wavelength (nm)', signal 'flux (µJy)'; the rows are sorted along the axis; the axis skips 3" in printed
    )
    assert float(re.search(r"units: (\S+) nm", printed)[1]) == pytest.approx(0.25 * alone.y[0], rel=1e-3)
    written = pv.read_data("s-deblurred.csv")
    assert (written.axis.tolist(), written.axis_unit, written.signal_unit) == (WAVE[ROWS].tolist(), "nm", "µJy")
    assert written.signal == pytest.approx(alone.x[ROWS])
    with pytest.warns(pv.SettingWarning, match="signal 'flux"):
        assert pv.deblur("s.csv", backend="numpy").x == pytest.approx(written.signal)


@pytest.mark.slow
def test_a_column_of_errors_weighs_the_data(command):
    rng = np.random.default_rng(1)
    truth = np.repeat(100 * rng.random(15), 20)
    errors = np.where(rng.random(300) < 0.2, 15, 0.3)
    flux = gaussian_filter(truth, 3) + errors * rng.normal(size=300)
    np.savetxt("e.csv", np.c_[WAVE, flux, errors], delimiter=",", header="wavelength,flux,error", comments="")
    np.save("w.npy", 7 / errors)
    assert "error 'error'" in command("e.csv -o table.npy")
    command("e.csv:flux -o even.npy")
    command("e.csv:flux --weights w.npy -o flag.npy")
    table, even, flag = (np.load(f"{name}.npy") for name in ("table", "even", "flag"))
    assert np.linalg.norm(table - truth) < 0.9 * np.linalg.norm(even - truth)
    assert flag == pytest.approx(table, abs=0.1)
    assert pv.deblur(flux, weights=1 / errors, backend="numpy").x == pytest.approx(table, abs=0.1)
    for weights in (errors[1:], -errors):
        with pytest.raises(pv.InputError, match="weights"):
            pv.deblur(flux, weights=weights)


def test_the_dataset_has_the_coordinates_on_two_ranks(command, tmp_path):
    parvarpro("deblur", "s.csv", "-o", "r.nc", "--fixed", "3", cwd=tmp_path, ranks=2, timeout=100)
    dataset = xr.load_dataset("r.nc")
    assert (
        dataset.wavelength.values.tolist() == WAVE[ROWS].tolist() and dataset.b.values.tolist() == FLUX[ROWS].tolist()
    )
    assert (dataset.wavelength.units, dataset.x.units, dataset.y_unit.item()) == ("nm", "µJy", "nm")
    assert dataset.y_physical.item() == pytest.approx(0.75)
    assert dataset.x.values == pytest.approx(pv.deblur(GAPPY, fixed=3).x[ROWS], abs=0.1)


def test_fits_gives_fits(command):
    header = fits.Header(
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4, "OBJECT": "M 31"}
    )
    fits.writeto("a.fits", blocks((5, 5), 2), header)
    assert "units: 0.72 arcsec" in command("a.fits --fixed 2")
    values, kept = fits.getdata("a-deblurred.fits", header=True)
    assert {key: kept[key] for key in header} == dict(header) and "sigma = 2" in kept["HISTORY"]
    np.testing.assert_array_equal(values, xr.load_dataset("a-deblurred.nc").x)


def test_a_stack_keeps_its_spacing(command):
    record = {"axes": "ZYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("a.tif", blocks((2, 2, 3), 1.5).astype("f4"), imagej=True, resolution=(10, 5), metadata=record)
    printed = command("a.tif --psf axial-gaussian --fixed 2,1.5")
    assert re.findall("units: (.*)", printed) == ["0.6 µm", "0.3 µm along y, 0.15 µm along x"]
    with tifffile.TiffFile("a-deblurred.tif") as tiff:
        assert (tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (0.3, "um")
        assert tiff.pages[0].resolution == (10, 5) and tiff.series[0].shape == (16, 16, 24)


@pytest.mark.parametrize(
    ("values", "gaps", "is_even"),
    [
        (WAVE, 0, True),
        (np.round(0.013 * np.arange(300), 2), 0, True),
        (np.round(np.arange(300) / 3, 2), 0, True),
        (np.delete(WAVE, [150]), 1, True),
        (np.delete(np.round(np.arange(300) / 3, 2), range(50, 90)), 40, True),
        (np.delete(np.geomspace(500, 550, 300), [7, 200, 201]), 3, True),
        (np.geomspace(1, 100, 300), 0, False),
        (np.sort(RNG.random(300)), 0, False),
        (np.r_[np.arange(150), 150 + 0.4 * np.arange(150)], 0, False),
        (np.repeat(np.arange(100.0), 3), 0, False),
        (np.r_[WAVE, WAVE[::-1]], 0, False),
    ],
)
def test_the_steps_of_an_axis(values, gaps, is_even):
    spacing = Spacing.of(axis := Axis("t", values))
    assert (spacing.gaps, not spacing.doubts(axis, is_followed=True)) == (gaps, is_even)
    assert spacing.values[spacing.places] == pytest.approx(values)
