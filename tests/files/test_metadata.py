"""What files declare is read, and is written again."""

import struct

import numpy as np
import pytest
import tifffile
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales
from PIL import Image, ImageCms, PngImagePlugin

from parvarpro.errors import InputError
from parvarpro.files import open_array, read_array, write_array
from parvarpro.files.metadata import Axis, Metadata

GREY = np.arange(42, dtype=np.uint8).reshape(6, 7)
VOLUME = np.arange(210, dtype=np.uint16).reshape(5, 6, 7)
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def declared(source):
    return open_array(source).metadata


def steps(source):
    return [axis and (pytest.approx(axis.step), axis.unit) for axis in declared(source).axes]


def rewritten(source, target):
    write_array(target, read_array(source), like=open_array(source).dtype, metadata=declared(source), history="σ = 2")
    np.testing.assert_array_equal(read_array(target), read_array(source))
    return target


def chunk(kind, content):
    info = PngImagePlugin.PngInfo()
    info.add(kind, content)
    return {"pnginfo": info}


def exif(tags):
    record = Image.Exif()
    record[0x8769] = tags
    return {"exif": record}


def grey_profile(*table):
    curve = b"curv" + struct.pack(f">II{len(table)}H", 0, len(table), *table)
    return {
        "icc_profile": bytes(16) + b"GRAY" + bytes(108) + struct.pack(">I4sII", 1, b"kTRC", 144, len(curve)) + curve
    }


@pytest.mark.parametrize(
    ("file", "options", "gamma"),
    [
        ("a.png", {}, None),
        ("a.png", chunk(b"gAMA", struct.pack(">I", 45455)), 2.2),
        ("a.png", chunk(b"sRGB", b"\0"), "srgb"),
        ("a.png", {"icc_profile": SRGB} | chunk(b"gAMA", struct.pack(">I", 100000)), "srgb"),
        ("a.png", grey_profile(461), 1.8),
        ("a.jpg", {}, None),
        ("a.jpg", grey_profile(), 1.0),
        ("a.jpg", grey_profile(*(round(65535 * (v / 99) ** 2.2) for v in range(100))), 2.2),
        ("a.jpg", exif({0xA001: 1}), "srgb"),
        ("a.jpg", exif({0xA001: 0xFFFF, 0xA500: 2.2}), 2.2),
        ("a.tif", {"icc_profile": SRGB}, "srgb"),
    ],
)
def test_display_curves(tmp_path, file, options, gamma):
    Image.fromarray(GREY).save(tmp_path / file, **options)
    for path in (tmp_path / file, rewritten(tmp_path / file, tmp_path / "b.png")):
        assert (declared(path).gamma, declared(path).white, declared(path).saturation) == (gamma, 255, 255)


def test_saturation(tmp_path):
    np.save(tmp_path / "a.npy", VOLUME)
    np.save(tmp_path / "b.npy", VOLUME / 2)
    fits.writeto(tmp_path / "c.fits", VOLUME)
    fits.writeto(tmp_path / "d.fits", VOLUME, fits.Header({"SATURATE": 5e4}))
    tifffile.imwrite(tmp_path / "e.tif", VOLUME, ome=True, metadata={"axes": "ZYX", "SignificantBits": 12})
    assert [declared(path).saturation for path in sorted(tmp_path.iterdir())] == [65535, None, 65535, 5e4, 4095]


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (10, 5), "metadata": {"axes": "ZYX", "spacing": 0.5, "unit": "\\u00B5m"}},
        {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2, "PhysicalSizeZ": 0.5}},
    ],
)
def test_the_spacing_of_a_stack(tmp_path, options):
    tifffile.imwrite(source := tmp_path / "a.tif", VOLUME, **options)
    np.testing.assert_array_equal(read_array(source), VOLUME)
    assert steps(source) == steps(rewritten(source, tmp_path / "b.tif")) == [(0.5, "µm"), (0.2, "µm"), (0.1, "µm")]
    assert steps(rewritten(source, tmp_path / "b.fits")) == [(0.5, "um"), (0.2, "um"), (0.1, "um")]
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert (tiff.is_ome, tiff.series[0].axes) == ("ome" in options, "ZYX")


@pytest.mark.parametrize(("dots", "unit", "size"), [(2000, "CENTIMETER", (5, "µm")), (72, "INCH", None)])
def test_the_plain_resolution(tmp_path, dots, unit, size):
    tifffile.imwrite(source := tmp_path / "a.tif", GREY, resolution=(dots, dots), resolutionunit=unit)
    assert steps(source) == [size, size]
    with tifffile.TiffFile(rewritten(source, tmp_path / "b.tif")) as tiff:
        assert (tiff.pages[0].resolution, tiff.pages[0].resolutionunit.name) == ((dots, dots), unit)


def test_stacks_and_channels(tmp_path):
    first, *others = map(Image.fromarray, VOLUME)
    first.save(tmp_path / "lzw.tif", save_all=True, append_images=others, compression="tiff_lzw")
    for page in VOLUME:
        tifffile.imwrite(tmp_path / "appended.tif", page, append=True)
    tifffile.imwrite(tmp_path / "two.tif", np.stack([VOLUME + 1, VOLUME], 1), imagej=True, metadata={"axes": "ZCYX"})
    for source in ("lzw.tif", "appended.tif", "two.tif:channel2"):
        np.testing.assert_array_equal(read_array(f"{tmp_path}/{source}"), VOLUME)
    with pytest.raises(InputError, match=r"two\.tif:channel1"):
        read_array(tmp_path / "two.tif")
    tifffile.imwrite(tmp_path / "c.tif", VOLUME[:2], imagej=True, resolution=(4, 4), metadata={"unit": "nm"})
    np.testing.assert_array_equal(read_array(tmp_path / "c.tif"), np.moveaxis(VOLUME[:2], 0, -1))
    assert steps(rewritten(tmp_path / "c.tif", tmp_path / "d.tif")) == [(0.25, "nm")] * 2


@pytest.mark.parametrize("is_extension", [False, True])
def test_a_fits_header_is_kept(tmp_path, is_extension):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80.0, "CRVAL2": -5.0, "BUNIT": "adu", "TEMP1": 3}
    header = fits.Header(cards | {"CD1_1": -3e-5, "CD1_2": 4e-5, "CD2_1": 4e-5, "CD2_2": 3e-5, "OBJECT": "M42"})
    units = [fits.PrimaryHDU(VOLUME[:1], header)]
    if is_extension:
        units = [fits.PrimaryHDU(header=fits.Header({"TELESCOP": "ours"})), fits.ImageHDU(VOLUME[:1], header, "SCI")]
    fits.HDUList(units).writeto(source := tmp_path / "a.fits", checksum=True)
    assert steps(source) == [(3600 * scale, "arcsec") for scale in proj_plane_pixel_scales(WCS(header))]
    with fits.open(rewritten(source, tmp_path / "b.fits"), checksum=True) as written:
        written.verify("exception")
        assert {key: written[-1].header[key] for key in header} == dict(header) and written[-1].shape == (1, 6, 7)
        assert "BZERO" not in written[-1].header and "= 2" in str(written[-1].header["HISTORY"])
        assert not is_extension or (written[0].header["TELESCOP"], written[1].name) == ("ours", "SCI")


@pytest.mark.parametrize("kind", ["WAVE", "WAVE-LOG"])
def test_the_axis_of_a_fits_spectrum(tmp_path, kind):
    header = fits.Header({"CTYPE1": kind, "CUNIT1": "m", "CRVAL1": 5e-7, "CDELT1": -1e-8, "CRPIX1": 3})
    fits.writeto(tmp_path / "a.fits", np.ones(9), header)
    expected = WCS(header).wcs_pix2world(np.arange(9), 0)[0]
    np.testing.assert_allclose(declared(tmp_path / "a.fits").axes[0].values, expected)


def test_netcdf_coordinates_become_a_column(tmp_path):
    data = xr.DataArray([4.0, 5, 7], {"t": ("t", [0.5, 1, 2], {"units": "µs"})}, name="echo", attrs={"units": "V"})
    data.to_netcdf(tmp_path / "a.nc")
    text = rewritten(tmp_path / "a.nc", tmp_path / "b.csv").read_text(encoding="utf-8")
    assert text == "t (µs),echo (V)\n0.5,4.0\n1.0,5.0\n2.0,7.0\n"
    assert np.loadtxt(rewritten(tmp_path / "a.nc", tmp_path / "b.txt")).tolist() == [[0.5, 4], [1, 5], [2, 7]]


@pytest.mark.parametrize(("unit", "step"), [("degrees", 0.36), ("Arcseconds", 1e-4), ("furlong", None)])
def test_a_header_outlives_a_unit_that_is_spelled_out_or_unknown(tmp_path, unit, step):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CUNIT1": unit, "CUNIT2": unit, "OBJECT": "M1"}
    fits.writeto(source := tmp_path / "a.fits", GREY, fits.Header(cards | {"CDELT1": -1e-4, "CDELT2": 1e-4}))
    assert steps(source) == [step and (step, "arcsec")] * 2
    assert fits.getheader(rewritten(source, tmp_path / "b.fits"))["OBJECT"] == "M1"


@pytest.mark.parametrize("pixels", [VOLUME[0], VOLUME])
def test_imagejs_calibration(tmp_path, pixels):
    def save(**record):
        tifffile.imwrite(tmp_path / "a.tif", pixels, imagej=True, metadata={"axes": "ZYX"[-pixels.ndim :], **record})
        return tmp_path / "a.tif"

    np.testing.assert_array_equal(read_array(path := save(cf=0, c0=-32768.0, c1=1.0, vunit="HU")), pixels - 32768.0)
    assert (declared(path).unit, declared(path).saturation) == ("HU", 32767)
    np.testing.assert_array_equal(
        read_array(save(cf=1, c0=1, c1=2, c2=0.5)), 1 + 2.0 * pixels + 0.5 * (1.0 * pixels) ** 2
    )
    with pytest.raises(InputError, match="calibration"):
        read_array(save(cf=7, c0=1, c1=2))


@pytest.mark.parametrize("name", ["=B1+1", "+1+cmd", "-A1", "@SUM(A1)"])
def test_a_heading_is_never_written_as_a_formula(tmp_path, name):
    metadata = Metadata(axes=(Axis(name, np.arange(2.0)),), name=name)
    write_array(tmp_path / "b.csv", np.ones(2), metadata=metadata)
    assert (tmp_path / "b.csv").read_text().splitlines()[0] == f"'{name},'{name}"
