"""However deeply a data file is nested, it is read or refused in a short message."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from parvarpro.errors import InputError
from parvarpro.files import read_array
from parvarpro.files.checks import MOST_NESTING

TOO_DEEP = f"nested more than {MOST_NESTING} deep"


def save_in_groups(path, depth):
    with h5py.File(path, "w") as file:
        file.create_group("/".join("g" * depth))["b"] = np.ones(3)
    return path


def test_groups_are_read_up_to_the_limit(tmp_path):
    assert read_array(save_in_groups(tmp_path / "a.nc", MOST_NESTING)).tolist() == [1, 1, 1]
    with pytest.raises(InputError, match=TOO_DEEP):
        read_array(save_in_groups(tmp_path / "b.nc", MOST_NESTING + 1))


def test_a_group_that_contains_itself_is_refused(tmp_path):
    with h5py.File(save_in_groups(tmp_path / "loop.nc", 1), "a") as file:
        file["g/hard"], file["g/soft"] = file["g"], h5py.SoftLink("/g")
    with pytest.raises(InputError, match=TOO_DEEP):
        read_array(tmp_path / "loop.nc")


@pytest.mark.parametrize(
    ("dtype", "shape"),
    [
        ("[('a'," * 90 + "'<f8'" + ")]" * 90, "(2,)"),
        ("[('a'," * 900 + "'<f8'" + ")]" * 900, "(2,)"),
        ("'<f8'", "(" * 3000 + ")" * 3000),
        ("'<f8'", "(" + "-" * 4000 + "1,)"),
        ("'<f8'", "(" + "-" * 8000 + "1,)"),
    ],
    ids=["fields", "more fields", "brackets", "signs", "more signs"],
)
def test_a_deep_npy_header_gets_a_short_message_with_a_reason(tmp_path, dtype, shape):
    header = f"{{'descr': {dtype}, 'fortran_order': False, 'shape': {shape}}}\n".encode()
    (path := tmp_path / "a.npy").write_bytes(b"\x93NUMPY\x02\x00" + struct.pack("<I", len(header)) + header + bytes(16))
    with pytest.raises(InputError) as refusal:
        read_array(path)
    message = str(refusal.value).removeprefix(str(path))
    assert len(message) < 350 and "()" not in message


def test_a_deep_cell_array_is_never_opened(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def cell(name, content):
        flags, shape = element(6, struct.pack("<II", 1, 0)), element(5, struct.pack("<ii", 1, 1))
        return element(14, flags + shape + element(1, name) + content)

    content = element(14, b"")
    for _ in range(5000):
        content = cell(b"", content)
    scipy.io.savemat(path := tmp_path / "a.mat", {"b": np.ones(3)})
    path.write_bytes(path.read_bytes() + cell(b"c", content))
    assert read_array(f"{path}:b").tolist() == [1, 1, 1]
    with pytest.raises(InputError, match=r"c \(not readable\)"):
        read_array(path)
    with pytest.raises(InputError, match="'c' is a cell"):
        read_array(f"{path}:c")


def test_a_deep_tiff_description_is_refused(tmp_path):
    description = '{"shape": ' + "[" * 200_000 + "]" * 200_000 + "}"
    tifffile.imwrite(tmp_path / "a.tif", np.ones((3, 3), "u1"), description=description, metadata=None)
    with pytest.raises(InputError, match=TOO_DEEP):
        read_array(tmp_path / "a.tif")
