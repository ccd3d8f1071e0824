"""Tables and stacks of signals, as people save them."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from scipy.io import savemat

from parvarpro import InputError
from parvarpro.files.masks import read_mask
from parvarpro.files.stacks import Stack, read_stack

VALUES = np.array([[5.5, 1.25, 3.0, 2.0], [0.5, 7.0, 2.0, 4.0], [6.0, 3.0, 8.5, 1.0], [2.0, 4.0, 1.0, 3.0]])
GAPPED = np.where([[0, 0, 0, 0], [1, 1, 1, 1], [0, 1, 0, 0], [0, 0, 0, 0]], np.nan, VALUES)
NAMES, WAVES = ["oak", "ash, wet", "elm 2", "fir"], [400.5, 410.0, 430.0, 470.0]


def labels(stack):
    return [stack.coordinates.get(axis, {}).get("values") for axis in (0, 1)]


@pytest.mark.parametrize(
    ("values", "style"),
    [(VALUES, {}), (GAPPED, {}), (GAPPED, {"sep": ";", "decimal": ","}), (GAPPED, {"sep": "\t", "na_rep": "NA"})],
)
@pytest.mark.parametrize(
    ("index", "columns", "corner", "headings"),
    [
        (None, None, None, "auto"),
        (None, NAMES, None, "auto"),
        (NAMES, NAMES, "sample", "auto"),
        (NAMES, None, None, "auto"),
        (NAMES, WAVES, None, "auto"),
        (NAMES, WAVES, "sample", "first-row"),
        ([0, 1, 2, 3], NAMES, None, "auto"),
        ([7, 3, 9, 4], WAVES, None, "auto"),
        ([7, 3, 9, 4], WAVES, "id", "auto"),
        ([7, 3, 9, 4], WAVES, "id", "both"),
        (WAVES, NAMES, "nm", "first-column"),
        (WAVES, NAMES, "Wavelength (nm)", "auto"),
        (WAVES, None, None, "first-column"),
        (None, WAVES, None, "first-row"),
    ],
)
def test_tables(tmp_path, values, style, index, columns, corner, headings):
    frame = pd.DataFrame(values, index, columns).rename_axis(corner)
    if "decimal" in style:
        frame = frame.rename(columns=lambda name: str(name).replace(".", ","))
    frame.to_csv(tmp_path / "t.csv", index=index is not None, header=columns is not None, **style)
    stack = read_stack(tmp_path / "t.csv", headings)
    np.testing.assert_array_equal(stack.values, values)
    assert labels(stack) == [index, columns]


@pytest.mark.parametrize("edge", [WAVES, [1, 2, 3, 4], [0, 0, 500, 1000], [9.0, 7.0, 5.0, 3.0]])
@pytest.mark.parametrize("save", [np.save, np.savetxt])
def test_an_edge_that_may_be_headings_is_never_fitted_unasked(tmp_path, edge, save):
    path = tmp_path / ("t.npy" if save is np.save else "t.txt")
    for word, table in (("first-row", np.vstack([edge, VALUES])), ("first-column", np.column_stack([edge, VALUES]))):
        save(path, table)
        with pytest.raises(InputError, match=f'headings = "{word}"'):
            read_stack(path)
        np.testing.assert_array_equal(read_stack(path, word).values, VALUES)
        np.testing.assert_array_equal(read_stack(path, "none").values, table)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x,y,400,410\n0,0,5.5,1\n0,2.5,3,7\n", [["0, 0", "0, 2.5"], [400, 410]]),
        ("name,a,note,b\n,-,,-\noak,5.5,checked,1\nash,3,,7\n", [["oak", "ash"], ["a", "b"]]),
        ("a,b,name\nV,V,\n5.5,1,oak\n3,7,ash\n", [None, ["a", "b"]]),
    ],
)
def test_positions_notes_and_units_are_no_data(tmp_path, text, expected):
    (tmp_path / "t.csv").write_text(text)
    stack = read_stack(tmp_path / "t.csv")
    assert stack.values.tolist() == [[5.5, 1], [3, 7]] and labels(stack) == expected


def test_a_row_of_totals_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("name,a,b\noak,1.5,2\nash,4,3\nTotal,5.5,5\n")
    with pytest.raises(InputError, match="line 4, column 1: 'Total'"):
        read_stack(tmp_path / "t.csv")


def test_a_damaged_cell_is_reported_with_its_place(tmp_path):
    (tmp_path / "t.csv").write_text("name,a,b\noak,1.5,2\nash,,3\nelm,2.5,1.2.3\n")
    with pytest.raises(InputError, match=r"line 4, column 3: '1\.2\.3'"):
        read_stack(tmp_path / "t.csv")


@pytest.mark.parametrize("shape", [(3, 5, 6), (7, 5, 6), (6, 2, 5, 7)])
@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "nc", "tif", "fits", "nii.gz"])
def test_stacks_keep_their_axes(tmp_path, shape, suffix):
    values, path = np.arange(np.prod(shape), dtype=np.int16).reshape(shape), tmp_path / f"s.{suffix}"
    {
        "npy": lambda: np.save(path, np.asfortranarray(values)),
        "npz": lambda: np.savez(path, values),
        "mat": lambda: savemat(path, {"s": values}),
        "nc": lambda: xr.DataArray(values).to_netcdf(path),
        "tif": lambda: tifffile.imwrite(path, values, imagej=True),
        "fits": lambda: pytest.importorskip("astropy.io.fits").writeto(path, values),
        "nii.gz": lambda: pytest.importorskip("nibabel").Nifti1Image(values, np.eye(4)).to_filename(path),
    }[suffix]()
    np.testing.assert_array_equal(read_stack(path).values, values)


@pytest.mark.parametrize("text", ["1\n0\n1\n", "1,0,1\n", "keep\nTrue\nFalse\nTrue\n", "name,keep\na,1\nb,0\nc,2\n"])
def test_masks_in_text(tmp_path, text):
    (tmp_path / "m.csv").write_text(text)
    grid = Stack(np.zeros(3), coordinates={0: {"values": ["a", "b", "c"]}})
    assert read_mask(tmp_path / "m.csv", grid).tolist() == [True, False, True]


def test_a_mask_for_another_grid_is_refused(tmp_path):
    grid = Stack(np.zeros((2, 3)), ("y", "x"), {0: {"values": [0.0, 1.0]}})
    xr.DataArray(np.eye(2, 3), {"y": [1.0, 0.0]}, ("y", "x")).to_netcdf(tmp_path / "flipped.nc")
    np.save(tmp_path / "turned.npy", np.eye(3, 2))
    for name, message in (("flipped.nc", "coordinates differ"), ("turned.npy", "shape 3×2")):
        with pytest.raises(InputError, match=message):
            read_mask(tmp_path / name, grid)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_stack_is_turned_as_its_mask_is(tmp_path, orientation):
    frame, tags = np.arange(30, dtype="u1").reshape(5, 6), [(274, "H", 1, orientation, False)]
    tifffile.imwrite(tmp_path / "s.tif", np.array([frame + 30 * k for k in range(7)]), extratags=tags)
    tifffile.imwrite(tmp_path / "m.tif", np.uint8(frame == 8), extratags=tags)
    first = read_stack(tmp_path / "s.tif").values[0]
    assert first[read_mask(tmp_path / "m.tif", Stack(first))].tolist() == [8]


@pytest.mark.parametrize(
    ("degrees", "shift", "fits"), [(0, 1e-4, True), (0.005, 0, True), (0.6, 0, False), (0, 0.4, False)]
)
def test_a_nifti_mask_is_judged_by_its_corners(tmp_path, degrees, shift, fits):
    nibabel, (cos, sin) = pytest.importorskip("nibabel"), (f(np.radians(degrees)) for f in (np.cos, np.sin))
    affine = np.array([[1, 0, 0, -120], [0, 1, 0, 130], [0, 0, 1, 5], [0, 0, 0, 1.0]])
    moved = affine @ [[cos, -sin, 0, shift], [sin, cos, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    nibabel.Nifti1Image(np.ones((128, 128, 2), "u1"), moved).to_filename(tmp_path / "m.nii")
    grid = Stack(np.zeros((128, 128, 2)), attributes={"affine": affine.ravel().tolist()})
    with nullcontext() if fits else pytest.raises(InputError, match="coordinates differ"):
        assert read_mask(tmp_path / "m.nii", grid).all()


def test_long_identifiers_keep_every_digit(tmp_path):
    (tmp_path / "t.csv").write_text(f",a,b\n{2**63 + 5},1.5,2\n{2**63 + 9},4,3\n")
    assert labels(read_stack(tmp_path / "t.csv"))[0] == [2**63 + 5, 2**63 + 9]
