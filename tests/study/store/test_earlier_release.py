"""Work that an earlier release began is continued, not repeated."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from parvarpro.variables import HISTORY
from tests.support import ROOT, in_process, unpickled

DATA = ROOT / "tests" / "data"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "name", "version"),
    [("half-done", "study", 1), ("format-2", "half-done", 2), ("format-3", "half-done", 3)],
)
def test_a_study_that_an_earlier_release_left_half_done_resumes(tmp_path, monkeypatch, sample, name, version):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DATA / sample, "old")
    before = xr.load_dataset(f"old/{name}.nc")
    assert (before.status.sel(seed=1) == "pending").all()
    assert before.attrs["format_version"] == version and ("warnings" in before) == (version > 1)
    after = pv.run_study(f"old/{name}.toml", f"old/{name}.nc", backend="numpy", quiet=True)
    assert (after.status == "converged").all() and (after.warnings == "").all()
    # Timings never repeat, so equal ones show that nothing was computed again.
    for each in ("y", "seconds", "x", "wall_seconds"):
        xr.testing.assert_equal(after[each].sel(seed=0).reindex_like(before.sel(seed=0)), before[each].sel(seed=0))
    for case_id, seconds in zip(after.case_id.sel(seed=1).values, after.seconds.sel(seed=1), strict=True):
        header = (DATA / sample / f"{name}.nc.work" / f"checkpoint-{case_id}").read_bytes().partition(b"\n")[0]
        rows = json.loads(header)["state"]["rows"]
        assert seconds[: len(rows)].values.tolist() == [row[1 + list(HISTORY).index("seconds")] for row in rows]
    whole = pv.run_study(
        f"old/{name}.toml", "whole.nc", overrides={"criterion": "residual"}, backend="numpy", quiet=True
    )
    is_tv = (whole.regularizer == "tv").values
    others = [each[["y", "lam_used", "x"]].isel(zip=~is_tv).dropna("iteration", how="all") for each in (after, whole)]
    xr.testing.assert_allclose(*others, rtol=1e-6, atol=1e-8)
    # Earlier releases reweighted without momentum, so a resumed "tv" reaches the same end by other steps.
    resumed, fresh = (each.sel(seed=1).isel(zip=is_tv) for each in (after, whole))
    xr.testing.assert_allclose(resumed.y_final, fresh.y_final, rtol=1e-3)
    assert np.linalg.norm(resumed.x - fresh.x) < 3e-3 * np.linalg.norm(fresh.x - fresh.x.mean())


def test_format_2_opens_whole_and_grows(tmp_path):
    shutil.copytree(DATA / "format-2", tmp_path, dirs_exist_ok=True)
    stored = xr.load_dataset(tmp_path / "fits.nc")
    assert stored.attrs["format_version"] == 2
    assert all("max-iterations" in codes for codes in stored.warnings.sel(max_iterations=1).values)
    assert "4 cases" in in_process("status", tmp_path / "fits.nc").stdout
    grown = pv.run_study(tmp_path / "fits.toml", tmp_path / "fits.nc", overrides={"seed": [0, 1, 2]}, quiet=True)
    kept = grown.sel(seed=[0, 1], iteration=stored.iteration)
    for name in stored.data_vars:
        xr.testing.assert_identical(kept[name], stored[name])
    assert pv.analysis.interval_coverage(stored).members.sel(max_iterations=50).item() == 2


@pytest.mark.parametrize("data", ["unheaded.csv", "unheaded.csv:signal=column2,error=column3"])
def test_a_study_whose_errors_were_told_by_their_scatter_goes_on_with_them(tmp_path, data):
    shutil.copytree(DATA / "format-2", tmp_path, dirs_exist_ok=True)
    stored, study = xr.load_dataset(tmp_path / "unheaded.nc"), tmp_path / "unheaded.toml"
    with pytest.raises(pv.InputError, match="error=column3"):
        pv.run_study(study, tmp_path / "new.nc", quiet=True)
    study.write_text(study.read_text().replace("unheaded.csv", data))
    grown = pv.run_study(study, tmp_path / "unheaded.nc", overrides={"lam": [0.003, 0.0030001]}, quiet=True)
    assert grown.wall_seconds[0] == stored.wall_seconds[0]
    np.testing.assert_allclose(grown.y_final[1], stored.y_final[0], rtol=1e-3)


def test_a_result_that_was_pickled_with_format_2_loads():
    result = unpickled("format-2")
    t = np.linspace(0, 1, 9)
    np.testing.assert_allclose(result.fitted, result.x * np.exp(-t * result.y))
    np.testing.assert_allclose(result.fitted + result.residuals, 1 / (1 + t))
    assert [each.code for each in result.warnings] == ["max-iterations"] and result.history.y[-1] == result.y
    assert 0 < result.y_std[0] < 0.1 and "rate" in repr(result)
