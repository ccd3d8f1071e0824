import numpy as np
import pytest
from PIL import Image

from parvarpro.errors import InputError
from parvarpro.files import check_writable_format, read_array, write_array


@pytest.mark.parametrize("file", ["a.npy", "a.csv", "a.TXT"])
@pytest.mark.parametrize("shape", [(1,), (2,), (9,), (1, 2), (4, 3)])
def test_exact_round_trip(tmp_path, file, shape):
    for array in (np.random.default_rng(0).normal(size=shape) * 1e-7, np.arange(np.prod(shape)).reshape(shape)):
        assert write_array(tmp_path / file, array) is None
        assert read_array(tmp_path / file).squeeze().tolist() == array.squeeze().tolist()


@pytest.mark.parametrize("shape", [(5, 3), (3, 5), (5, 6, 2), (3, 6, 3), (5, 6, 4)])
def test_tiff_is_single_precision(tmp_path, shape):
    array = np.random.default_rng(0).normal(size=shape)
    assert write_array(tmp_path / "a.tif", array) is None
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif"), array.astype(np.float32))


@pytest.mark.parametrize(
    ("like", "values", "pixels", "note"),
    [
        ("u1", [-0.4, 7.6, 255], [0, 8, 255], None),
        ("u1", [-3, 7, 300], [0, 7, 255], "2 of 3 values (-3 to 300) were clipped"),
        (">u2", [1, 300, 7e4], [1, 300, 65535], "clipped"),
        ("i2", [1, 300, 9000], [1, 300, 9000], None),
        ("i2", [-1, 0, 4], [0, 13107, 65535], "rescaled"),
        (None, [-1, 0, 4], [0, 13107, 65535], "-1 to 4 were rescaled"),
        ("f4", [2, 2, 2], [0, 0, 0], "rescaled"),
    ],
)
def test_png_range(tmp_path, like, values, pixels, note):
    told = write_array(tmp_path / "a.png", np.array([values], float), like=like and np.dtype(like))
    assert note in told if note else told is None
    with Image.open(tmp_path / "a.png") as image:
        assert np.asarray(image).tolist() == [pixels]


def test_png_keeps_16_bit_colour(tmp_path):
    array = np.arange(60.0).reshape(4, 5, 3) * 1001
    write_array(tmp_path / "a.png", np.asfortranarray(array), like=np.dtype("u2"))
    np.testing.assert_array_equal(read_array(tmp_path / "a.png"), array)


@pytest.mark.parametrize(
    ("file", "shape"),
    [("a.jpg", (4, 4)), ("a.png", (4,)), ("a.png", (4, 4, 2)), ("a.csv", (4, 2)), ("a.csv", (4, 4, 3))],
)
def test_formats_that_cannot_hold_the_shape(tmp_path, file, shape):
    with pytest.raises(InputError, match=r"\.npy"):
        check_writable_format(tmp_path / file, shape)


@pytest.mark.parametrize(("file", "value"), [("a.png", np.nan), ("a.tif", 1e300), ("a.tif", 1e-300)])
def test_a_failed_write_leaves_the_old_file(tmp_path, file, value):
    (tmp_path / file).write_text("old")
    with pytest.raises(InputError):
        write_array(tmp_path / file, np.full((2, 2), value))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_missing_folder(tmp_path):
    with pytest.raises(InputError, match="folder exists"):
        write_array(tmp_path / "absent" / "a.npy", np.ones(2))
