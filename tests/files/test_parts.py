"""Files that are cut short, or that keep some of their values in others."""

import logging
import os
import resource
import uuid

import h5py
import netCDF4
import numpy as np
import pytest
import tifffile

import parvarpro as pv
from parvarpro.files.formats import parts_of
from tests.support import parvarpro

IMAGE = np.random.default_rng(0).uniform(100, 1000, (8, 10))


def save(path, **datasets):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file.update(datasets)


def link(file, name, folder, values):
    save(folder / f"{name}.h5", inner=values)
    file[name] = h5py.ExternalLink(f"{name}.h5", "inner")


def virtual(file, name, folder, values):
    half, layout = len(values) // 2, h5py.VirtualLayout(values.shape, "f8")
    file[f"/.{name}"] = values[:half]
    save(folder / f"{name}.h5", inner=values[half:])
    layout[:half] = h5py.VirtualSource(".", f"/.{name}", values[:half].shape)
    layout[half:] = h5py.VirtualSource(f"{name}.h5", "inner", values[half:].shape)[:]
    file.create_virtual_dataset(name, layout)


def raw(file, name, folder, values):
    values.tofile(folder / f"{name}.h5")
    file.create_dataset(name, values.shape, "f8", external=[(f"{name}.h5", 0, values.nbytes)])


@pytest.mark.parametrize("store", [link, virtual, raw])
class TestValuesInAnotherFile:
    @pytest.fixture
    def master(self, tmp_path, monkeypatch, store):
        """The working folder has a namesake of the part, with other values."""
        for folder, values in ((tmp_path / "data", IMAGE), (tmp_path, 0 * IMAGE)):
            folder.mkdir(exist_ok=True)
            with h5py.File(folder / "master.h5", "w") as file:
                store(file, "image", folder, values)
        monkeypatch.chdir(tmp_path)
        return tmp_path / "data" / "master.h5"

    def test_they_are_read_and_listed(self, master):
        np.testing.assert_array_equal(pv.read_array("data/master.h5:image"), IMAGE)
        assert parts_of(master) == {master.with_name("image.h5")}

    @pytest.mark.parametrize("fault", ["missing", "short", "renamed"])
    def test_a_part_that_lacks_them_is_named(self, master, store, fault):
        part = master.with_name("image.h5")
        if fault == "missing":
            part.unlink()
        elif store is raw or (fault == "short" and store is link):
            os.truncate(part, 100)
        else:
            save(part, **{"inner" if fault == "short" else "other": IMAGE[:2]})
        with pytest.raises(pv.InputError, match=r"image\.h5"):
            pv.read_array("data/master.h5:image")

    @pytest.mark.parametrize("name", ["data", "data_white", "data_dark", "theta"])
    def test_any_part_of_a_scan(self, tmp_path, store, name):
        counts = np.random.default_rng(1).uniform(2000, 9000, (12, 3, 16))
        scan = {"data": counts, "data_white": np.full((2, 3, 16), 1e4), "data_dark": np.full((2, 3, 16), 1500.0)}
        scan["theta"] = 15.0 * np.arange(12)
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            group = file.create_group("exchange")
            store(group, name, tmp_path, scan.pop(name))
            group.update(scan)
        found = pv.read_sinogram(tmp_path / "scan.h5")
        np.testing.assert_allclose(found.data, -np.log((counts[:, 1] - 1500) / 8500))
        np.testing.assert_array_equal(found.angles, 15.0 * np.arange(12))
        (tmp_path / f"{name}.h5").unlink()
        with pytest.raises(pv.InputError, match=rf"{name}\.h5"):
            pv.read_sinogram(tmp_path / "scan.h5")


def test_a_broken_link_is_not_passed_over_but_harms_no_named_dataset(tmp_path):
    save(tmp_path / "a.h5", image=IMAGE, frames=h5py.ExternalLink("gone.h5", "d"), alias=h5py.SoftLink("/nowhere"))
    np.testing.assert_array_equal(pv.read_array(f"{tmp_path}/a.h5:image"), IMAGE)
    for name, message in (("", r"frames \(not readable\)"), (":alias", "nowhere")):
        with pytest.raises(pv.InputError, match=message):
            pv.read_array(f"{tmp_path}/a.h5{name}")


def test_an_ome_tiff_in_several_files(tmp_path):
    planes, ids = np.arange(5 * 42, dtype="u2").reshape(5, 6, 7), [f"urn:uuid:{uuid.uuid4()}" for _ in range(5)]
    places = "".join(
        f'<TiffData FirstZ="{z}"><UUID FileName="z{z}.ome.tif">{ids[z]}</UUID></TiffData>' for z in range(5)
    )
    for z, plane in enumerate(planes):
        description = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{ids[z]}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="7" SizeY="6" '
            f'SizeZ="5" SizeC="1" SizeT="1"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>{places}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"z{z}.ome.tif", plane, description=description, metadata=None)
    np.testing.assert_array_equal(pv.read_array(tmp_path / "z0.ome.tif"), planes)
    assert parts_of(tmp_path / "z0.ome.tif") == {tmp_path / f"z{z}.ome.tif" for z in range(1, 5)}
    (tmp_path / "z3.ome.tif").unlink()
    with pytest.raises(pv.InputError, match=r"z3\.ome\.tif"):
        pv.read_array(tmp_path / "z0.ome.tif")


def page_by_page(path, stack):
    for page in stack:
        tifffile.imwrite(path, page, append=True, metadata=None)


@pytest.mark.parametrize("share", [0.15, 0.4, 0.6, 0.85, 0.97])
@pytest.mark.parametrize(
    "write",
    [
        lambda path, stack: tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "ZYX"}),
        lambda path, stack: tifffile.imwrite(path, stack, ome=True, metadata={"axes": "ZYX"}),
        lambda path, stack: tifffile.imwrite(path, stack, compression="lzw"),
        tifffile.imwrite,
        page_by_page,
    ],
)
def test_a_stack_cut_short_is_refused_even_where_logging_is_off(tmp_path, write, share):
    stack = np.random.default_rng(0).random((10, 32, 32)).astype("f4")
    write(path := tmp_path / "a.tif", stack)
    np.testing.assert_array_equal(pv.read_array(path), stack)
    os.truncate(path, int(share * path.stat().st_size))
    logging.disable()
    try:
        with pytest.raises(pv.InputError, match="cut short"):
            pv.read_array(path)
        assert logging.root.manager.disable == logging.CRITICAL
    finally:
        logging.disable(logging.NOTSET)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize(("rows", "has_records"), [(1, False), (3, True), (300, False), (300, True), (9000, False)])
def test_netcdf_without_its_last_bytes(tmp_path, kind, rows, has_records):
    values = 1 + np.random.default_rng(0).random((rows, 250 if rows > 3 else 2))
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=kind) as file:
        file.history = "a long header " * 700
        axes = file.createDimension("a", None if has_records else rows), file.createDimension("b", values.shape[1])
        file.createVariable("v", "f8", axes)[:] = values
    np.testing.assert_array_equal(pv.read_matrix(path), values)
    # A small classic file has idle bytes after its last value.
    end = path.read_bytes().rfind(values[-1, -1:].astype(">f8").tobytes()) + 8 if "3" in kind else path.stat().st_size
    os.truncate(path, end - 4)
    with pytest.raises(pv.InputError, match="cut short"):
        pv.read_matrix(path)


@pytest.mark.parametrize("side", [30_000, 10_000])
def test_an_image_beyond_the_memory_of_the_process_is_refused(tmp_path, side):
    """The smaller one can be read, and runs out later. Neither takes room on disk."""
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "f8", (side, side))

    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)

    done = parvarpro("deblur", "a.npy", cwd=tmp_path, preexec_fn=limit, env={"MPI4PY_LIBMPI": "absent"}, expect=2)
    assert "memory" in done.stderr and "Traceback" not in done.stderr
