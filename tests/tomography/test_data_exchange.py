"""Reading measured scans, from files that are written here with a known answer."""

import h5py
import numpy as np
import pytest

import parvarpro as pv
from tests.support import write_study
from tests.tomography.scans import half_turn, sinogram

ANGLES = half_turn(16)
#: Two slices, with different centres.
INTEGRALS = np.stack([sinogram(24, ANGLES, centre, 36) / 5 for centre in (16.3, 18.6)], axis=1)


def write_scan(path, units="degrees", axes=None, **changes):
    rng = np.random.default_rng(0)
    dark, flat = rng.uniform(90, 110, (3, 2, 36)), rng.uniform(3000, 4000, (4, 2, 36))
    counts = dark.mean(axis=0) + (flat.mean(axis=0) - dark.mean(axis=0)) * np.exp(-INTEGRALS)
    parts = {"data": counts, "data_dark": dark, "data_white": flat, "theta": ANGLES}
    with h5py.File(path, "w") as file:
        for name, values in parts.items():
            if (change := changes.get(name, np.asarray)) is not None:
                file[f"exchange/{name}"] = change(values)
        if units and "exchange/theta" in file:
            file["exchange/theta"].attrs["units"] = units
        if axes:
            file["exchange/data"].attrs["axes"] = axes
    return path


@pytest.mark.parametrize(
    "variant",
    [
        {},
        {"units": None},
        {"units": np.bytes_("Rad"), "theta": np.deg2rad},
        {"units": None, "theta": np.deg2rad},
        {"axes": "y:theta:x", "data": lambda values: values.swapaxes(0, 1)},
        {"axes": "x:y:theta", "data": np.transpose},
        {"data_white": lambda values: values.mean(axis=0)},
    ],
)
def test_the_fields_and_angles_are_applied(tmp_path, variant):
    path = write_scan(tmp_path / "scan.h5", **variant)
    for row, expected in ((0, 0), (1, 1), (None, 1)):
        data, angles, weights = pv.read_sinogram(path, row)
        np.testing.assert_allclose(data, INTEGRALS[:, expected], atol=1e-12)
        np.testing.assert_allclose(angles, ANGLES)
        assert weights is None
    np.testing.assert_allclose(pv.read_sinogram(path, angle_unit="radians").angles, np.deg2rad(ANGLES))


def test_unusable_readings_get_no_weight(tmp_path):
    def spoil(counts):
        counts[2, 0, 5], counts[3, 0, 6] = 0, np.nan
        return counts

    def dead(flat):
        flat[:, 0, 9] = 0
        return flat

    data, _, weights = pv.read_sinogram(write_scan(tmp_path / "scan.h5", data=spoil, data_white=dead), 0)
    expected = np.ones((16, 36))
    expected[2, 5] = expected[3, 6] = expected[:, 9] = 0
    np.testing.assert_array_equal(weights, expected)
    np.testing.assert_allclose(data, expected * INTEGRALS[:, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("variant", "message"),
    [
        ({"data": None}, "no exchange/data,"),
        ({"data_white": None}, "no exchange/data_white"),
        ({"data": lambda values: values[:, 0]}, "frames × rows × bins"),
        ({"data": lambda values: values + 0j}, "complex"),
        ({"data_dark": lambda values: values[..., 1:]}, "frames of 2×35, but the projections have 2×36"),
        ({"data_dark": lambda values: 100 * values}, "swapped"),
        ({"theta": lambda values: values[1:]}, "15 angles, but there are 16 projections"),
        ({"theta": lambda values: values * np.nan}, "NaN"),
        ({"units": "gon"}, 'units of "gon"'),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, variant, message):
    with pytest.raises(pv.InputError, match=message):
        pv.read_sinogram(write_scan(tmp_path / "scan.h5", **variant))


def test_other_files_and_slices_are_refused(tmp_path):
    path = write_scan(tmp_path / "scan.h5")
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:3000])
    np.save(tmp_path / "plain.npy", INTEGRALS)
    for name, message in (("cut.h5", "damaged"), ("plain.npy", "not a Data Exchange"), ("none.h5", "no such file")):
        with pytest.raises(pv.InputError, match=message):
            pv.read_sinogram(tmp_path / name)
    for row, message in ((2, "from 0 to 1"), (-1, "slice = -1 is not valid")):
        with pytest.raises(pv.InputError, match=message):
            pv.read_sinogram(path, row)


def test_a_study_finds_the_centre_of_each_slice(tmp_path):
    write_scan(tmp_path / "scan.h5", "radians", theta=np.deg2rad)
    problem = {"model": "tomography", "data": "scan.h5", "size": 24, "lam": 0.3}
    study = write_study(tmp_path / "s.toml", problem=problem, solver={"xtol": 1e-4}, sweep={"slice": [0, 1]})
    dataset = pv.run_study(study, tmp_path / "s.nc", quiet=True)
    np.testing.assert_allclose(dataset.y_final.sel(parameter="centre"), [16.3, 18.6], atol=0.02)
    assert "y_true" not in dataset


@pytest.mark.reference
def test_the_tooths_centre(reference):
    data, angles, weights = pv.read_sinogram(reference / "measured" / "tomopy_tooth.h5", 0)
    model = pv.TomographyModel(angles, centre=285.9, binning=8)
    result = pv.solve(pv.Problem(model, data, "gradient", 20.0, weights=weights), None, xtol=1e-5)
    assert result.success and abs(result.y[0] - 295.9) < 0.2
