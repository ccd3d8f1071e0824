"""Complex arrays, as other programs write them."""

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import parvarpro as pv
from parvarpro.files import open_array

TABLE = np.arange(12.0).reshape(4, 3) / 4 - 1j * np.arange(-5.0, 7).reshape(4, 3) / 8
SIGNAL = np.array([1.5 + 2j, -3 - 0.25j, 4.0, -2e-3j])


def records(values, names):
    return np.rec.fromarrays([values.real, values.imag], names=names).view(np.ndarray)


def save_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["z"] = values


def save_v73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        if sp.issparse(values):
            node = file.create_group("z")
            node.update(data=records(values.data, "real,imag"), ir=values.indices, jc=values.indptr)
            node.attrs["MATLAB_sparse"] = np.uint64(values.shape[0])
        else:
            file["z"] = records(values.T, "real,imag")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_netcdf(path, values):
    with netCDF4.Dataset(path, "w") as file:
        axes = [file.createDimension(name, length) for name, length in zip("ab", values.shape, strict=True)]
        stored = records(values, "r,i")
        file.createVariable("z", file.createCompoundType(stored.dtype, "complex"), axes)[:] = stored


def save_classic(path, values):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        axes = [
            file.createDimension(*pair) for pair in zip(["a", "b", "_pfnc_complex"], (*values.shape, 2), strict=True)
        ]
        file.createVariable("z", "f8", axes)[:] = np.stack([values.real, values.imag], axis=-1)


SAVERS = {
    "a.npy": np.save,
    "single.npy": lambda path, values: np.save(path, np.asfortranarray(values, dtype=">c8")),
    "a.npz": np.savez,
    "sparse.npz": lambda path, values: sp.save_npz(path, sp.csr_array(values)),
    "v5.mat": lambda path, values: scipy.io.savemat(path, {"z": values}),
    "sparse.mat": lambda path, values: scipy.io.savemat(path, {"z": sp.csc_matrix(values)}),
    "v73.mat": save_v73,
    "sparse73.mat": lambda path, values: save_v73(path, sp.csc_array(values)),
    "a.h5": save_hdf5,
    "named.h5": lambda path, values: save_hdf5(path, records(values, "re,im")),
    "a.nc": save_netcdf,
    "classic.nc": save_classic,
    "dense.mtx": scipy.io.mmwrite,
    "sparse.mtx": lambda path, values: scipy.io.mmwrite(path, sp.coo_array(values)),
    "a.txt": np.savetxt,
    "a.csv": lambda path, values: np.savetxt(path, values, delimiter=","),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_saved_values(tmp_path, name):
    SAVERS[name](tmp_path / name, TABLE)
    array, matrix = pv.read_array(tmp_path / name), pv.read_matrix(tmp_path / name)
    assert array.dtype == matrix.dtype == complex and sp.issparse(matrix) == name.startswith("sparse")
    np.testing.assert_array_equal(array, TABLE)
    np.testing.assert_array_equal(sp.csr_array(matrix).toarray(), TABLE)
    with pytest.raises(pv.InputError, match=r"complex.*MatrixModel"):
        open_array(tmp_path / name)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(
    ("symmetry", "mirror"), [("symmetric", np.positive), ("skew-symmetric", np.negative), ("hermitian", np.conj)]
)
def test_matrix_market_mirrors_a_triangle(tmp_path, form, symmetry, mirror):
    matrix = TABLE[:3] + mirror(TABLE[:3].T)
    scipy.io.mmwrite(tmp_path / "a.mtx", form(matrix), symmetry=symmetry)
    np.testing.assert_array_equal(sp.csr_array(pv.read_matrix(tmp_path / "a.mtx")).toarray(), matrix)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("1.5+2j\n-3-0.25j\n4\n-2e-3j\n", ""),
        ("signal\n(1.5+2j)\n(-3+-0.25j)\n(4+0j)\n-0.002j\n", ""),
        ("   1.5000 + 2.0000i\n  -3.0000 - 0.2500i\n   4.0000 + 0.0000i\n   0.0000 - 0.0020i\n", ""),
        ("0 1.5+2i\n1 -3-.25i\n2 4\n3 -2E-03i\n", ""),
        ("Zeit;Wert\r\n0,5;1,5+2i\r\n1;-3-0,25i\r\n1,5;4\r\n2;-0,002i\r\n", ""),
        (",z\n0,(1.5+2j)\n1,(-3-0.25j)\n2,(4+0j)\n3,-0.002j\n", ""),
        ('t,z,note\n0,"1.5 + 2i",a\n1,-3 - 0.25i,b\n2,4,c\n3,0-0.002i,d\n', ":z"),
        ("(0+0j) (1.5+2j)\n(1+0.0e+00j) (-3-0.25j)\n(2+0j) (4+0j)\n(3-0j) (0-2e-3j)\n", ""),
        ("1.5+2j,-3-0.25j,4,-2e-3j\n", ""),
    ],
)
def test_spellings_in_text(tmp_path, text, name):
    (tmp_path / "a.csv").write_text(text, newline="")
    np.testing.assert_array_equal(pv.read_array(f"{tmp_path}/a.csv{name}"), SIGNAL)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5 -2j\n3.5 +4j\n", "line 1, column 2.*number before"),
        ("1+2j\n3+4j\n5+6k\n7+8j\n", "line 3.*not a number"),
        ("t;z\n0;1+2j\n1;\n2;3+4j\n", "line 3.*empty"),
        ("1+2j,0\n3+4j,0.5\n", "column 1.*no axis"),
        ("1+2j\n1+1e999j\n", "line 2.*finite"),
    ],
)
def test_doubtful_text_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(pv.InputError, match=message):
        pv.read_array(tmp_path / "a.csv")
