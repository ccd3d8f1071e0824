"""NetCDF and HDF5 are read by rows."""

import tracemalloc
from itertools import pairwise

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

from parvarpro.errors import InputError
from parvarpro.files import open_array, read_array, read_matrix
from parvarpro.files.measurement import open_measurement
from parvarpro.imaging.deblur.pixels.masks import read_mask
from parvarpro.imaging.deblur.source import DataFile
from parvarpro.study.spec.library import Library

KINDS = ["HDF5", "NETCDF4", "NETCDF3_64BIT_OFFSET"]


def save(path, kind, **arrays):
    if kind == "HDF5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        variables = {name: ([f"axis{at}" for at in range(values.ndim)], values) for name, values in arrays.items()}
        xr.Dataset(variables).to_netcdf(path, format=kind.removesuffix("_OFFSET"), engine="netcdf4")
    return path


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", ["f8", "f4", "i2"])
@pytest.mark.parametrize("shape", [(7,), (1, 7), (7, 1), (7, 5), (1, 7, 7), (7, 5, 3), (1, 7, 1, 5, 6)])
def test_rows_are_those_of_the_array(tmp_path, kind, dtype, shape):
    stored = np.arange(np.prod(shape)).reshape(shape).astype(dtype)
    source = open_array(save(tmp_path / "a", kind, image=stored))
    assert (source.shape, source.dtype) == (stored.squeeze().shape, stored.dtype)
    for start, stop in [(0, None), (2, 5), (6, 9), (3, 3), (7, 7)]:
        np.testing.assert_array_equal(source.rows(start, stop), stored.squeeze()[start:stop], strict=dtype == "f8")


@pytest.mark.parametrize("kind", KINDS)
def test_a_single_row_keeps_its_shape(tmp_path, kind):
    colours = np.arange(15.0).reshape(1, 5, 3)
    np.testing.assert_array_equal(read_array(save(tmp_path / "a", kind, image=colours)), colours)
    np.testing.assert_array_equal(read_matrix(save(tmp_path / "b", kind, row=colours[..., 0])), colours[..., 0])


@pytest.mark.parametrize("kind", KINDS[1:])
def test_packed_values_with_gaps_are_those_of_xarray(tmp_path, kind):
    packed = np.random.default_rng(0).integers(0, 1000, (9, 6), dtype="i2")
    packed[6, 2] = -99
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=kind) as file:
        axes = file.createDimension("depth", None), file.createDimension("x", 6)
        (variable := file.createVariable("v", "i2", axes, fill_value=-99))[:] = packed
        variable.setncatts({"scale_factor": 0.25, "add_offset": -3.0, "units": "K"})
        file.createVariable("depth", "f8", axes[:1])[:] = np.arange(9) / 2
    expected, source = xr.load_dataarray(path), open_array(path)
    np.testing.assert_array_equal(np.vstack([source.rows(0, 4), source.rows_with_gaps(4, 9)]), expected)
    np.testing.assert_array_equal(source.metadata.axis(0).values, expected.depth)
    assert (source.dtype, source.metadata.unit, source.metadata.saturation) == (np.float64, "K", None)
    with pytest.raises(InputError, match=r"NaN.*row 7, column 3"):
        source.rows(4, 9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(2_100_000,), (2100, 1000), (210, 100, 100)])
def test_a_few_rows_take_little_memory(tmp_path, kind, shape):
    values = np.random.default_rng(0).random(shape)
    path, rows = save(tmp_path / "a", kind, image=values), (100, 103)

    def read():
        np.testing.assert_array_equal(DataFile(path, weights=str(path)).rows(*rows), [values[slice(*rows)]] * 2)
        assert read_mask(str(path), shape, *rows).all()

    read()  # which imports the libraries
    assert peak_of(read) < values.nbytes / 5


@pytest.mark.parametrize("kind", KINDS)
def test_the_errors_of_an_image_are_read_by_rows(tmp_path, kind):
    values, variance = 1 + np.random.default_rng(0).random((2, 2000, 600))
    variance[11, 5] = 0
    path = save(tmp_path / "a", kind, image=values, variance=variance)

    def read():
        return open_measurement(f"{path}:signal=image,error=variance").rows(10, 14)

    found, weights = read()
    np.testing.assert_array_equal(found, np.where(variance > 0, values, np.nan)[10:14])
    np.testing.assert_allclose(weights, (np.where(variance > 0, variance, np.inf) ** -0.5)[10:14])
    assert peak_of(read) < values.nbytes / 5


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_study_checks_a_file_in_blocks(tmp_path, kind, monkeypatch):
    monkeypatch.setattr("parvarpro.files.reading._VALUES_A_READ", 50_000)
    values = np.ones((2000, 1000))
    save(tmp_path / "whole", kind, image=values)
    values[::100, 3] = np.nan
    save(tmp_path / "gaps", kind, image=values)

    def check():
        library = Library(tmp_path)
        assert library.count_missing("gaps") == 20
        assert library.measurement_checksum("gaps") != library.file_checksum("whole")

    check()
    assert peak_of(check) < values.nbytes / 4


@pytest.mark.parametrize(("chunks", "step"), [((1, 100, 64), 200), ((1, 700, 64), 700), ((1, 9000, 1), 4096)])
def test_blocks_follow_the_chunks_unless_those_span_too_much(tmp_path, chunks, step):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("image", (1, 9000, 4096), "f4", chunks=chunks)
    edges = [*range(0, 9000, step), 9000]
    assert list(open_array(tmp_path / "a.h5").blocks()) == list(pairwise(edges))


@pytest.mark.parametrize("kind", KINDS[:2])
def test_only_the_rows_that_are_read_must_fit_in_memory(tmp_path, kind):
    """Chunks that were never written take no room on disk."""
    path, shape = tmp_path / "a", (10**8, 10**4)
    if kind == "HDF5":
        with h5py.File(path, "w") as file:
            file.create_dataset("image", shape, "f8", chunks=(4, 1000))[70_000_000] = 5
    else:
        with netCDF4.Dataset(path, "w") as file:
            axes = list(map(file.createDimension, "yx", shape))
            file.createVariable("image", "f8", axes, chunksizes=(4, 1000))[70_000_000] = 5
    np.testing.assert_array_equal(open_array(path).rows(70_000_000, 70_000_001), np.full((1, 10**4), 5))
    with pytest.raises(InputError, match="too many"):
        read_array(path)


def test_a_damaged_chunk_is_reported_with_its_rows(tmp_path):
    values = np.random.default_rng(0).random((8, 100))
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        last = file.create_dataset("image", data=values, chunks=(4, 100), compression="gzip").id.get_chunk_info(1)
    with path.open("r+b") as file:
        file.seek(last.byte_offset)
        file.write(bytes(last.size))
    np.testing.assert_array_equal((source := open_array(path)).rows(0, 4), values[:4])
    with pytest.raises(InputError, match="damaged"):
        source.rows(4, 8)


@pytest.mark.parametrize("kind", KINDS)
def test_the_file_is_not_held_open_and_must_keep_its_shape(tmp_path, kind, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = open_array(save("a", kind, image=np.ones((6, 5))))
    monkeypatch.chdir(tmp_path.parent)
    assert source.rows(0, 2).all()
    save(tmp_path / "a", kind, image=np.ones((9, 5)))
    with pytest.raises(InputError, match="changed"):
        source.rows(0, 2)
