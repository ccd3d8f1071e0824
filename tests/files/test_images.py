import numpy as np
import png
import pytest
import tifffile
from PIL import Image, ImageOps

from parvarpro.errors import InputError
from parvarpro.files import checks, open_array, read_array

GREY = np.arange(30, dtype=np.uint8).reshape(5, 6) * 8
COLOUR = np.dstack([GREY, GREY // 2, 255 - GREY])
DEEP_GREY, DEEP_COLOUR = (pixels.astype(np.uint16) * 250 + 3 for pixels in (GREY, COLOUR))


def assert_reads(path, pixels):
    assert read_array(path).tolist() == pixels.tolist()
    assert open_array(path).dtype == pixels.dtype


@pytest.mark.parametrize("pixels", [GREY, COLOUR, DEEP_GREY])
@pytest.mark.parametrize(("file", "options"), [("a.PNG", {}), ("a.tif", {}), ("a.tif", {"compression": "tiff_lzw"})])
def test_stored_values_are_kept(tmp_path, pixels, file, options):
    Image.fromarray(pixels).save(tmp_path / file, **options)
    assert_reads(tmp_path / file, pixels)


@pytest.mark.parametrize(("pixels", "mode"), [(DEEP_COLOUR, "RGB;16"), (GREY % 15, "L;4"), (GREY % 3 % 2, "L;1")])
def test_png_depths_that_pillow_alters(tmp_path, pixels, mode):
    png.from_array(pixels.reshape(5, -1).tolist(), mode).save(tmp_path / "a.png")
    assert_reads(tmp_path / "a.png", pixels)


def test_tiff_layouts(tmp_path):
    path = tmp_path / "a.tiff"
    tifffile.imwrite(path, np.moveaxis(DEEP_COLOUR, 2, 0), photometric="rgb", planarconfig="separate", byteorder=">")
    assert_reads(path, DEEP_COLOUR)
    tifffile.imwrite(path, COLOUR / 7, photometric="minisblack")
    assert_reads(path, COLOUR / 7)
    Image.fromarray(GREY / np.float32(7)).save(path, compression="tiff_lzw")
    assert_reads(path, GREY / np.float32(7))


@pytest.mark.parametrize("file", ["a.png", "a.tif"])
class TestAlphaAndPalettes:
    @pytest.mark.parametrize("pixels", [GREY, COLOUR])
    def test_only_opaque_alpha_is_dropped(self, tmp_path, file, pixels):
        with_alpha = np.dstack([pixels, np.full_like(GREY, 255)])
        Image.fromarray(with_alpha).save(tmp_path / file)
        assert_reads(tmp_path / file, pixels)
        with_alpha[1, 2, -1] = 0
        Image.fromarray(with_alpha).save(tmp_path / file)
        with pytest.raises(InputError, match="row 2, column 3 is transparent"):
            read_array(tmp_path / file)

    @pytest.mark.parametrize("pixels", [GREY, COLOUR])
    def test_a_palette_gives_colours(self, tmp_path, file, pixels):
        image = Image.fromarray(GREY // 8)
        image.putpalette(np.broadcast_to(pixels.reshape(30, -1), (30, 3)).tobytes())
        image.save(tmp_path / file)
        assert_reads(tmp_path / file, pixels)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("file", ["a.jpg", "a.png", "a.tif"])
def test_orientation_is_that_of_a_viewer(tmp_path, file, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(COLOUR).save(tmp_path / file, exif=exif)
    # Some versions of Pillow turn a TIFF twice, so a PNG gives the expected pixels.
    Image.fromarray(COLOUR).save(tmp_path / "a.png", exif=exif)
    with Image.open(tmp_path / file.replace(".tif", ".png")) as image:
        assert_reads(tmp_path / file, np.asarray(ImageOps.exif_transpose(image)))


def test_a_page_of_a_stack_must_be_picked(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([GREY, GREY + 1]), photometric="minisblack")
    assert_reads(f"{tmp_path}/a.tif:page2", GREY + 1)
    with pytest.raises(InputError, match="more than one page"):
        read_array(tmp_path / "a.tif")


@pytest.mark.parametrize("file", ["a.jpg", "a.tif"])
def test_cmyk_is_refused(tmp_path, file):
    Image.fromarray(COLOUR).convert("CMYK").save(tmp_path / file)
    with pytest.raises(InputError, match="colour model"):
        read_array(tmp_path / file)


@pytest.mark.parametrize("file", ["a.jpg", "a.png", "a.tif"])
def test_oversized_and_truncated_images(tmp_path, file, monkeypatch):
    path = tmp_path / file
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (64, 64), np.uint8)).save(path)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="cut short"):
        read_array(path)
    monkeypatch.setattr(checks, "MAX_VALUES", 4000)
    with pytest.raises(InputError, match="too many"):
        read_array(path)
