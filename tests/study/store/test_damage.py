"""Damage to a dataset is noticed and mended, and padding takes no room."""

import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from parvarpro.study.store.folder import Store
from tests.support import PAPER_PROBLEM, in_process, results, write_study


def zero(path, start, count):
    with open(path, "r+b") as file:
        file.seek(start)
        file.write(bytes(min(count, Path(path).stat().st_size - start)))


def damage(path, name, chunk=0):
    with h5py.File(path) as file:
        stored = file[name].id
        start = stored.get_chunk_info(chunk).byte_offset if file[name].chunks else stored.get_offset()
    zero(path, start, 8)


def images(folder, sizes):
    problem = {"truth": "phantom", "true_y": 2.0, "noise_level": 0.02, "lam": 0.05}
    sweep = {"zip": {"size": sizes, "seed": list(range(len(sizes)))}}
    tables = {"solver": {"y0": 2.0, "max_iterations": 0}, "sweep": sweep, "output": {"solution": True}}
    return write_study(folder / "s.toml", problem=problem, **tables)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "chunk", "lost"), [("x", 1, [1]), ("b", 2, [2]), ("y_final", 0, [0, 1, 2]), ("row", 0, [])]
)
def test_only_the_cases_of_a_damaged_chunk_are_computed_again(tmp_path, name, chunk, lost):
    output = tmp_path / "s.nc"
    before, expected = pv.run_study(study := images(tmp_path, [64] * 3), output), results(output)
    damage(output, name, chunk)
    with pytest.raises(RuntimeError):
        xr.load_dataset(output)
    assert "is damaged" in in_process("status", output).stdout
    assert "is damaged" in in_process("run", study, "-o", output).stderr
    after = xr.load_dataset(output)
    assert np.flatnonzero(after.wall_seconds != before.wall_seconds).tolist() == lost
    xr.testing.assert_identical(results(output), expected)


def test_a_merge_keeps_what_is_sound_and_a_report_names_the_damage(tmp_path):
    pv.run_study(images(tmp_path, [64] * 3), output := tmp_path / "s.nc")
    damage(output, "x", 1)
    damage(shutil.copy(output, tmp_path / "other.nc"), "objective")
    assert "damaged" in in_process("report", tmp_path / "other.nc", expect=2).stderr
    in_process("merge", output)
    assert (xr.load_dataset(output).status == "pending").values.tolist() == [False, True, False]


def test_a_single_number_has_a_checksum_too(own_study, started):
    expected = pv.run_study(own_study()).n_iterations
    with h5py.File("study.nc", "r+") as file:
        file["n_iterations"][()] = 1
    assert pv.run_study("study.toml").n_iterations == expected > 1 and len(started()) == 2


def test_damaged_maps(own_study):
    np.save("rows.npy", np.exp(-np.outer([0.4, 0.9, 0.5], np.arange(9.0))) + 1e-3 * np.cos(np.arange(27)).reshape(3, 9))
    Path("fit.py").write_text("import numpy as np, parvarpro as pv\nT = np.arange(9.0)\n" + FIT)
    problem = {"factory": "fit.py:make", "rows": "rows.npy", "signal_axis": 1, "headings": "none"}
    before = pv.run_study(study := write_study(Path("s.toml"), problem=problem, solver={"y0": 1.0}))
    damage("s.nc", "y_final")
    xr.testing.assert_identical(pv.run_study(study).y_final, before.y_final)


FIT = "def make(b): return pv.Problem(pv.MatrixModel(lambda y: np.exp(-y * T)), b)"


@pytest.mark.slow
def test_no_zeroed_sector_changes_a_number_unnoticed(own_study):
    whole = pv.run_study(own_study(seed={"range": [0, 40]}))
    unnoticed = 0
    for start in range(0, Path("study.nc").stat().st_size, 1024):
        zero(shutil.copy("study.nc", copy := Path(f"{start}.nc")), start, 512)
        if not Store(copy).read(verify=True).is_damaged:
            xr.testing.assert_equal(xr.load_dataset(copy), whole)
            unnoticed += 1
        copy.unlink()
    assert unnoticed > 0, "some sectors are unused"


@pytest.mark.slow
def test_one_large_image_does_not_inflate_the_small_ones(tmp_path):
    output, sizes = tmp_path / "s.nc", [32] * 20 + [512]
    before = pv.run_study(images(tmp_path, sizes), output)
    numbers = 3 * 8 * sum(size**2 for size in sizes)
    assert output.stat().st_size < numbers
    grown = pv.run_study(images(tmp_path, [*sizes, 16]), output)
    assert output.stat().st_size < numbers
    xr.testing.assert_equal(grown[["x", "b", "x_true"]].isel(zip=slice(21)), before[["x", "b", "x_true"]])


@pytest.mark.slow
def test_one_long_history_inflates_neither_the_file_nor_the_report(tmp_path, unsaved_figures):
    def measured(steps):
        sweep = {"zip": {"seed": list(range(300)), "max_iterations": [2] * 299 + [steps]}}
        tables = {"solver": {"y0": 2.0, "step": "full", "xtol": 0, "gtol": 0, "schedule": "exact"}, "sweep": sweep}
        study = write_study(tmp_path / "s.toml", problem=PAPER_PROBLEM | {"size": 24, "true_y": 1.5}, **tables)
        in_process("run", study, "-o", output := tmp_path / f"{steps}.nc", "--backend", "numpy")
        tracemalloc.start()
        page = pv.analysis.write_report(output, tmp_path / f"report-{steps}")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return output, peak, page

    (short, short_peak, _), (long, long_peak, page) = measured(2), measured(4000)
    own, padded = 8 * 14 * 4000, 8 * 14 * 4000 * 300
    assert long.stat().st_size < short.stat().st_size + 3 * own
    assert long_peak < short_peak + padded / 4
    with xr.open_dataset(long) as dataset:
        last = dataset.isel(zip=-1).load()
    row = pv.read_data(page.with_name("results.csv"), signal="objective", axis="none", error="none").signal[-1]
    assert row == last.objective[-1] and ",4000" in page.with_name("results.csv").read_text()
    assert "took far more steps" in page.read_text(encoding="utf-8")


def test_one_traceback_does_not_inflate_the_file(own_study):
    study = own_study(seed={"range": [0, 200]}, solver={"max_iterations": 0}, output={"solution": False})
    in_process("run", study, "-o", "sound.nc")
    Path("break-7").touch()
    in_process("run", study, "-o", "broken.nc", expect=1)
    assert "seed 7 is broken" in xr.load_dataset("broken.nc").traceback[7].item()
    assert Path("broken.nc").stat().st_size < Path("sound.nc").stat().st_size + 20_000
