"""`model = "tomography"` in a study: simulation, keys, resuming, and the report."""

import csv
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from skimage.transform import radon

import parvarpro as pv
from parvarpro.parallel.group import Group
from parvarpro.study.spec.preflight import check_study
from parvarpro.study.spec.problems import Problems
from parvarpro.study.spec.studyfile import read_study
from tests.support import BIN, ROOT, kill, on_ranks, results, start, write_study
from tests.tomography.scans import bumps, half_turn

SCAN = {"model": "tomography", "truth": "phantom", "size": 24, "angles": 20, "unknown": "angles", "angle_error": 1.5}
SCAN |= {"noise_level": 0.005, "lam": 0.5}


def built(path, comm=None):
    return Problems(Path(path).parent).build(read_study(Path(path)).case(0), Group(comm))


def remarks(folder, problem, **tables):
    problem = {key: value for key, value in (SCAN | problem).items() if value is not None}
    return check_study(read_study(write_study(folder / "s.toml", problem=problem, **tables)), Problems(folder))


def test_an_image_is_scanned_on_a_finer_grid(tmp_path):
    np.save(tmp_path / "truth.npy", image := bumps((61, 61)))
    problem = {"model": "tomography", "truth": "truth.npy", "angles": 7, "unknown": "angles", "angle_error": 5}
    local, _ = built(write_study(tmp_path / "s.toml", problem=problem))
    expected = radon(image, half_turn(7) + local.true_y, circle=False).T.ravel()
    own = local.model.at(local.true_y).operator @ local.truth
    assert np.abs(local.data - expected).max() < 0.02 * expected.max()
    assert 1e-4 < np.abs(local.data - own).max() / own.max() < 0.02
    assert np.ptp(local.true_y) > 3 and abs(local.true_y.sum()) < 1e-12


def test_missing_readings_have_no_weight(tmp_path):
    np.save(tmp_path / "b.npy", np.where(np.eye(20, 30), np.nan, 1.0))
    problem = {"model": "tomography", "data": "b.npy", "angles": 20}
    local, _ = built(write_study(tmp_path / "s.toml", problem=problem))
    assert local.observations == 580 and np.array_equal(local.data, 1 - np.eye(20, 30).ravel())


def simulates_alike(comm, *paths):
    for path in paths:
        (shared, first), (alone, second) = built(path, comm), built(path)
        assert first.y0 == second.y0 and np.array_equal(shared.true_y, alone.true_y)
        for name in ("data", "truth"):
            whole = np.concatenate(comm.allgather(getattr(shared, name)))
            np.testing.assert_allclose(whole, getattr(alone, name), atol=1e-12)
        # The truth obeys the gauge, so that y can be compared with it.
        np.testing.assert_allclose(shared.gauge @ shared.true_y, 0, atol=1e-9)
        shared.group.release()


def test_the_simulation_is_the_same_on_three_ranks(tmp_path):
    np.save(tmp_path / "truth.npy", bumps((24, 24)))
    every = {"unknown": ["angles", "shifts", "centre"], "shift_error": 1, "true_centre": 31, "start_spread": 0.5}
    first = write_study(tmp_path / "a.toml", problem=SCAN | every | {"binning": 2, "seed": 3})
    few = {"truth": "truth.npy", "angles": [0, 60, 100], "noise": "poisson"}
    on_ranks(3, simulates_alike, str(first), str(write_study(tmp_path / "b.toml", problem=SCAN | few)), timeout=120)


@pytest.mark.parametrize(
    ("problem", "tables", "message"),
    [
        ({"psf": "moffat"}, {}, 'psf is for model = "blur"'),
        ({"model": None}, {}, 'angles is for model = "tomography"'),
        ({}, {"sweep": {"model": ["tomography", "blur"]}}, "cannot be swept"),
        ({"true_y": 1.0}, {}, "angle_error"),
        ({"truth": "pieces"}, {}, "needs `data`, or a `truth`"),
        ({"angles": None}, {}, "needs `angles`"),
        ({"true_centre": 99}, {}, "off the detector"),
        ({"true_centre": 12, "unknown": "shifts"}, {}, 'Add "centre"'),
        ({"data": "b.npy"}, {}, r"shape \(19, 30\), but there are 20 angles"),
        ({"data": "b.npy", "angles": 19, "slice": 0}, {}, "Data Exchange"),
        ({}, {"solver": {"y0": [0, 0]}}, "the parameters are angle_0"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(tmp_path, problem, tables, message):
    np.save(tmp_path / "b.npy", np.ones((19, 30)))
    with pytest.raises(pv.InputError, match=message):
        remarks(tmp_path, problem, **tables)


@pytest.mark.parametrize(
    ("problem", "tables", "idle"),
    [
        ({"seed": 1, "noise_level": None}, {}, []),
        ({"seed": 1, "noise_level": None, "angle_error": None}, {}, ["seed"]),
        ({"slice": 1}, {}, ["slice"]),
        ({"start_spread": 1, "unknown": "centre"}, {}, ["start_spread"]),
        ({"centre": 15, "true_centre": 16, "unknown": "centre"}, {"solver": {"y0": 14}}, ["centre"]),
        ({"data": "b.npy", "bins": 30}, {}, ["noise_level", "bins", "angle_error"]),
    ],
)
def test_keys_without_effect_are_named(tmp_path, problem, tables, idle):
    np.save(tmp_path / "b.npy", np.ones((20, 30)))
    assert [remark.split()[0] for remark in remarks(tmp_path, problem, **tables)] == idle


def test_the_example_study_is_sound():
    assert check_study(read_study(ROOT / "studies" / "tomography.toml"), Problems(ROOT / "studies")) == []


@pytest.mark.slow
def test_a_killed_study_resumes_to_identical_numbers_and_reports_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = {
        "problem": SCAN,
        "solver": {"max_iterations": 7, "xtol": 0, "gtol": 0},
        "output": {"solution": True, "start_solution": True},
    }
    write_study(Path("s.toml"), sweep={"seed": [0, 1]}, **tables)
    whole = pv.run_study("s.toml", "whole.nc", quiet=True)
    # Into the first case's accelerated steps, and then until that case is stored.
    with pytest.warns(pv.ConvergenceWarning, match="pending"):
        for _ in range(5):
            pv.run_study("s.toml", time_limit=0, quiet=True)
    assert any(Path("s.nc.work").glob("checkpoint-*"))
    process, deadline = start(BIN / "parvarpro", "run", "s.toml"), time.monotonic() + 120
    while not any(path.stat().st_size > 5000 for path in Path("s.nc.work").glob("journal-*")):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.001)
    kill(process)
    assert process.returncode == -9
    pv.run_study("s.toml", quiet=True)
    xr.testing.assert_identical(results("s.nc"), results("whole.nc"))

    # The dataset alone is enough to go on from.
    shrunk = pv.run_study("s.toml", overrides={"sweep.seed": [1, 0]}, quiet=True).sortby("seed")
    for name in ("y_true", "x_start"):
        xr.testing.assert_identical(shrunk[name], whole[name])

    local, _ = built("s.toml")
    M = np.vstack([local.model.at(np.zeros(20)).operator.to_dense(), 0.5 * local.regularizer.to_dense()])
    at_start = np.linalg.solve(M.T @ M, M[: len(local.data)].T @ local.data)
    np.testing.assert_allclose(whole.x_start.sel(seed=0).values.ravel(), at_start, atol=1e-4)
    pv.analysis.write_report(whole, "report")
    assert Path("report/before-after.png").exists() and Path("report/parameters.png").exists()
    (row,) = csv.DictReader(Path("report/results.csv").read_text().splitlines())
    expected = np.sqrt(((whole.y_final - whole.y_true) ** 2).mean("parameter")).median()
    assert float(row["rms error of angle"]) == pytest.approx(expected)
