"""NumPy, MATLAB, NetCDF, Matrix Market and FITS files."""

import pickle
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import h5py
import netCDF4
import numpy as np
import psutil
import pytest
import scipy.io
import scipy.sparse
from astropy.io import fits

from parvarpro.errors import InputError
from parvarpro.files import checks, open_array, read_array, read_matrix, split_source
from parvarpro.files.data import read_data

IMAGE = np.arange(20.0).reshape(4, 5)
OPERATOR = np.array([[1.5, 0, 0], [0, 0, -2.0]])


def save_v73(path, **variables):
    """Lay the file out as MATLAB does: a text header, and arrays by columns."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                node = file.create_group(name)
                node.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                node = file.create_dataset(name, data=value.T)
            node.attrs["MATLAB_class"] = np.bytes_("char" if value.dtype == np.uint16 else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_netcdf(path, format="NETCDF4", **variables):
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, value in variables.items():
            axes = [file.createDimension(f"{name}{axis}", length) for axis, length in enumerate(value.shape)]
            file.createVariable(axes[0].name, "f8", axes[:1])[:] = np.arange(len(value))
            file.createVariable(name, value.dtype, axes)[:] = value


def save_fits(path, **variables):
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(value, name=key) for key, value in variables.items())]).writeto(
        path
    )


SAVERS = {
    "a.npz": np.savez_compressed,
    "v4.mat": lambda path, **variables: scipy.io.savemat(path, variables, format="4"),
    "v5.MAT": lambda path, **variables: scipy.io.savemat(path, variables, appendmat=False, do_compression=True),
    "v73.mat": save_v73,
    "a.nc": save_netcdf,
    "classic.nc": lambda path, **variables: save_netcdf(path, "NETCDF3_CLASSIC", **variables),
    "a.fits": save_fits,
}


@pytest.mark.parametrize("file", SAVERS)
class TestNamedArrays:
    def test_the_only_array_needs_no_name(self, tmp_path, file):
        SAVERS[file](tmp_path / file, image=IMAGE, alpha=np.ones((1, 1)))
        image = read_array(tmp_path / file)
        assert image.tolist() == IMAGE.tolist()
        assert image.dtype == np.float64
        assert image.flags.c_contiguous

    def test_a_name_picks_one_of_several(self, tmp_path, file):
        SAVERS[file](tmp_path / file, image=IMAGE, row=IMAGE[1:2])
        assert read_array(f"{tmp_path / file}:Row").tolist() == [5, 6, 7, 8, 9]
        assert read_matrix(f"{tmp_path / file}:row").shape == (1, 5)
        for name in ("", ":absent"):
            with pytest.raises(InputError, match=r"(?i)image \(4×5\)"):
                read_array(f"{tmp_path / file}{name}")

    def test_nan_is_located(self, tmp_path, file):
        SAVERS[file](tmp_path / file, image=np.where(IMAGE == 7, np.nan, IMAGE))
        with pytest.raises(InputError, match=r"NaN.*row 2, column 3"):
            read_array(tmp_path / file)

    def test_size_limit(self, tmp_path, file, monkeypatch):
        SAVERS[file](tmp_path / file, image=IMAGE)
        monkeypatch.setattr(checks, "MAX_VALUES", 19)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=300))
        with pytest.raises(InputError, match="4×5 values are too many"):
            read_array(tmp_path / file)

    @pytest.mark.filterwarnings("ignore")
    def test_a_file_cut_short(self, tmp_path, file):
        path = tmp_path / file
        SAVERS[file](path, image=np.random.default_rng(0).random((60, 60)))
        path.write_bytes(path.read_bytes()[:-4000])
        with pytest.raises(InputError, match="cut short"):
            read_array(path)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f4", ">u2", "?"])
@pytest.mark.parametrize("shape", [(7,), (1, 7), (7, 1), (7, 5), (7, 5, 1), (1, 7, 5), (7, 5, 3)])
def test_rows_of_npy(tmp_path, order, dtype, shape):
    stored = np.arange(np.prod(shape)).reshape(shape).astype(dtype, order=order)
    np.save(tmp_path / "a.npy", stored)
    source = open_array(tmp_path / "a.npy")
    assert (source.shape, source.dtype.name) == (stored.squeeze().shape, stored.dtype.name)
    for start, stop in [(0, 7), (2, 5), (6, 7), (3, 3)]:
        np.testing.assert_array_equal(source.rows(start, stop), stored.squeeze()[start:stop])


@pytest.mark.parametrize("fortran_order", [False, True])
def test_npy_rows_are_read_and_checked_alone(tmp_path, fortran_order):
    stored = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "f8", (4000, 500), fortran_order)
    stored[3001, 7] = np.inf
    stored.flush()
    tracemalloc.start()
    source = open_array(tmp_path / "a.npy")
    assert not source.rows(0, 10).any()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stored.nbytes / 20
    with pytest.raises(InputError, match=r"infinite.*row 3002, column 8"):
        source.rows(3000, 3010)


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (np.array([complex(1, np.inf)]), "infinite"),
        (np.array([{}]), "pickled"),
        (np.array(["a"]), "not numbers"),
        (np.empty((0, 3)), "empty"),
        (np.zeros((3, 8, 8)), "neither a signal nor an image"),
    ],
)
def test_npy_refusals(tmp_path, stored, message):
    np.save(tmp_path / "a.npy", stored)
    with pytest.raises(InputError, match=message):
        read_array(tmp_path / "a.npy")


def test_a_pickle_is_refused_under_any_name(tmp_path):
    (tmp_path / "a.npy").write_bytes(pickle.dumps(IMAGE))
    with pytest.raises(InputError, match="pickle"):
        read_array(tmp_path / "a.npy")


def test_split_source(tmp_path):
    (tmp_path / "run.1:30").touch()
    assert split_source(tmp_path / "run.1:30") == (tmp_path / "run.1:30", None)
    assert split_source(f"{tmp_path}/run.1:30:b") == (tmp_path / "run.1:30", "b")
    assert split_source("elsewhere/a.mat:b") == (Path("elsewhere/a.mat"), "b")
    assert split_source("12:30/a.mat") == (Path("12:30/a.mat"), None)


def test_matlab_classes(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"b": IMAGE}, "pixels": IMAGE.astype("u1")})
    assert open_array(f"{tmp_path}/a.mat:pixels").dtype == np.uint8
    with pytest.raises(InputError, match=r"s\.b \(4×5\), pixels"):
        read_array(tmp_path / "a.mat")
    colour = np.arange(60.0).reshape(4, 5, 3)
    save_v73(tmp_path / "b.mat", colour=colour, title=np.array([[104, 105]], "u2"))
    np.testing.assert_array_equal(read_array(tmp_path / "b.mat"), colour)


@pytest.mark.parametrize(
    ("file", "save"),
    [
        ("a.npz", scipy.sparse.save_npz),
        ("a.mtx", scipy.io.mmwrite),
        ("a.mat", lambda path, matrix: scipy.io.savemat(path, {"A": matrix})),
        ("a.mat", lambda path, matrix: save_v73(path, A=matrix)),
    ],
)
def test_sparse_stays_sparse(tmp_path, file, save):
    save(tmp_path / file, scipy.sparse.csc_matrix(OPERATOR))
    matrix = read_matrix(tmp_path / file)
    assert isinstance(matrix, scipy.sparse.csr_array)
    assert matrix.toarray().tolist() == read_array(tmp_path / file).tolist() == OPERATOR.tolist()
    save(tmp_path / file, scipy.sparse.csc_matrix(OPERATOR * [[1], [np.nan]]))
    with pytest.raises(InputError, match=r"row 2, column 1|line \d"):
        read_matrix(tmp_path / file)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.coo_matrix])
@pytest.mark.parametrize(("symmetry", "sign"), [("general", 0), ("symmetric", 1), ("skew-symmetric", -1)])
def test_matrix_market_symmetries(tmp_path, store, symmetry, sign):
    matrix = IMAGE[:, :4] + sign * IMAGE[:, :4].T
    scipy.io.mmwrite(tmp_path / "a.mtx", store(matrix), symmetry=symmetry)
    np.testing.assert_array_equal(read_array(tmp_path / "a.mtx"), matrix)


def test_matrix_market_from_fortran_on_windows(tmp_path):
    text = "%%MatrixMarket matrix coordinate real general\r\n% note\r\n2 3 2\r\n1 1 0.15D+01\r\n2 3 -0.2D+01\r\n"
    (tmp_path / "a.txt").write_bytes(text.encode("utf-16"))
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.txt").toarray(), OPERATOR)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("real general\n2 2 2\n1 1 1", "announces 2 entries"),
        ("real general\n2 2 1\n0 1 1", "line 3.*from 1"),
        ("real symmetric\n2 2 2\n1 2 1\n2 1 1", "count twice"),
        ("complex general\n2 2 1\n1 1 1", "calls for 4"),
        ("real general\n9999999999 2 0", "too many"),
    ],
)
def test_matrix_market_refusals(tmp_path, text, message):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix coordinate {text}")
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "a.mtx")


def test_netcdf_packing_and_fill_values(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("n", 2)
        packed = file.createGroup("scan").createVariable("packed", "i2", "n")
        packed[:] = [2, 4]
        packed.setncatts({"scale_factor": 0.25, "add_offset": 10.0})
        file.createVariable("gappy", "i2", "n", fill_value=-99)[:] = [1, -99]
        file.createVariable("pixels", "u1", "n")[:] = [0, 255]
    assert read_array(f"{tmp_path}/a.nc:scan/packed").tolist() == [10.5, 11]
    assert read_array(f"{tmp_path}/a.nc:pixels").tolist() == [0, 255]
    with pytest.raises(InputError, match=r"missing value.*sample 2"):
        read_array(f"{tmp_path}/a.nc:gappy")


def test_fits_scaling_and_tables(tmp_path):
    scaled, gappy = (fits.ImageHDU(np.array([3, -9], "i2"), name=name) for name in ("scaled", "gappy"))
    scaled.header.update(BSCALE=0.1, BZERO=1e9)
    gappy.header["BLANK"] = -9
    table = fits.BinTableHDU.from_columns(
        [fits.Column("flux", "D", array=[1.5, 2.5]), fits.Column("n", "J", null=-1, array=[4, -1])], name="spectrum"
    )
    path = tmp_path / "a.fits"
    fits.HDUList([fits.PrimaryHDU(np.array([0, 40000, 65535], "u2")), scaled, gappy, table]).writeto(path)
    assert (read_array(path).tolist(), open_array(path).dtype) == ([0, 40000, 65535], np.uint16)
    assert read_array(f"{path}:scaled").tolist() == [1e9 + 0.3, 1e9 - 0.9]
    assert read_array(f"{path}:flux").tolist() == read_array(f"{path}:spectrum.flux").tolist() == [1.5, 2.5]
    for name in ("gappy", "n"):
        with pytest.raises(InputError, match=r"missing value.*sample 2"):
            read_array(f"{path}:{name}")


def test_fits_without_astropy(tmp_path, monkeypatch):
    save_fits(tmp_path / "a.fits", image=IMAGE)
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    with pytest.raises(InputError, match=r"parvarpro\[fits\]"):
        read_array(tmp_path / "a.fits")


@pytest.mark.parametrize("dtype", ["u2", "i4", "f2", ">f4"])
@pytest.mark.parametrize("compression", [None, "lzf", "gzip"])
def test_plain_hdf5_has_none_of_netcdfs_rules(tmp_path, dtype, compression):
    values = IMAGE.astype(dtype)
    values[1, 2] = netCDF4.default_fillvals.get(np.dtype(dtype).str[1:], 7)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("entry/image", data=values, compression=compression).attrs["valid_max"] = 3
    np.testing.assert_array_equal(read_array(tmp_path / "a.h5"), values)


def test_a_dimension_scale_of_plain_hdf5_is_the_axis(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["counts"], file["time"] = [4.0, 9, 5], [0.5, 1, 2]
        file["time"].make_scale()
        file["counts"].dims[0].attach_scale(file["time"])
    data = read_data(tmp_path / "a.h5")
    assert (data.axis_name, data.axis.tolist(), data.signal.tolist()) == ("time", [0.5, 1, 2], [4, 9, 5])


@pytest.mark.parametrize("version", [5, 7.3])
def test_fields_of_a_matlab_struct(tmp_path, version):
    path, operator = tmp_path / "a.mat", scipy.sparse.csc_matrix(OPERATOR)
    if version == 5:
        scipy.io.savemat(path, {"Scan": {"sinogram": IMAGE, "A": operator, "set": {"angles": IMAGE[0], "by": "me"}}})
    else:
        save_v73(path, **{"Scan/sinogram": IMAGE, "Scan/A": operator, "Scan/set/angles": IMAGE[:1]})
    np.testing.assert_array_equal(read_array(f"{path}:Scan.sinogram"), IMAGE)
    np.testing.assert_array_equal(read_array(f"{path}:scan.set.angles"), IMAGE[0])
    np.testing.assert_array_equal(read_matrix(f"{path}:Scan.A").toarray(), OPERATOR)
    with pytest.raises(InputError, match=r"Scan\.sinogram \(4×5\)"):
        read_array(f"{path}:Scan")


@pytest.mark.parametrize(("form", "null", "value"), [("I6", "999", 999), ("F8.2", "-1.00", -1.0), ("I6", "NULL", None)])
def test_the_null_of_an_ascii_table(tmp_path, form, null, value):
    counts = fits.Column("counts", form, null=null, array=[50, 0, value or 777, 30])
    fits.TableHDU.from_columns([fits.Column("time", "E12.4", array=np.arange(4.0)), counts]).writeto(
        path := tmp_path / "a.fits"
    )
    path.write_bytes(path.read_bytes().replace(b" 777", b"NULL"))
    np.testing.assert_array_equal(read_data(path).signal, [50, 0, np.nan, 30])


@pytest.mark.parametrize("entry", ["1.5D+03", "1.5d3", "0.1500+004", "+1.5E+03", " 1500 % note", "1500\r"])
def test_matrix_market_spellings(tmp_path, entry):
    lines = ["%%MatrixMarket matrix coordinate real general", "900 2 900", *(f"{n} 1 0.5" for n in range(1, 900))]
    (tmp_path / "a.mtx").write_bytes("\n".join([*lines, f"900 2 {entry}", ""]).encode())
    assert read_matrix(tmp_path / "a.mtx")[[899], [1]] == 1500


@pytest.mark.parametrize("entry", ["2,5", "1.2.3", "1.5x", "1.5 2.5", "1 2", "0x1p3", "1e5.5", "1.5-3", "nan"])
@pytest.mark.parametrize("field", ["real", "integer"])
def test_matrix_market_reads_no_entry_in_part(tmp_path, entry, field):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix coordinate {field} general\n2 2 2\n1 1 1\n2 2 {entry}\n")
    with pytest.raises(InputError, match="line 4"):
        read_matrix(tmp_path / "a.mtx")
