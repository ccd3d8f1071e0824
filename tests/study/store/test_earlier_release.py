"""Work that an earlier release began is continued, not repeated."""

import json
import shutil

import pytest
import xarray as xr

import parvarpro as pv
from parvarpro.outer.state import HISTORY
from tests.support import ROOT

SAMPLE = ROOT / "tests" / "data" / "half-done"


@pytest.mark.slow
def test_a_study_that_an_earlier_release_left_half_done_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(SAMPLE, "old")
    before = xr.load_dataset("old/study.nc")
    assert (before.status == "pending").sum() == 2 and "warnings" not in before
    after = pv.run_study("old/study.toml", "old/study.nc", backend="numpy", quiet=True)
    assert (after.status == "converged").all() and (after.warnings == "").all()
    # Timings never repeat, so equal ones show that nothing was computed again.
    for name in ("y", "seconds", "x", "wall_seconds"):
        xr.testing.assert_equal(after[name].sel(seed=0).reindex_like(before.sel(seed=0)), before[name].sel(seed=0))
    saved = [json.loads(path.read_bytes().partition(b"\n")[0]) for path in SAMPLE.glob("*.work/checkpoint-*")]
    for rows, seconds in zip(
        sorted((each["state"]["rows"] for each in saved), key=len), after.seconds.sel(seed=1), strict=True
    ):
        assert seconds[: len(rows)].values.tolist() == [row[1 + list(HISTORY).index("seconds")] for row in rows]
    whole = pv.run_study("old/study.toml", "whole.nc", backend="numpy", quiet=True)
    xr.testing.assert_allclose(after[["y", "lam_used", "x"]], whole[["y", "lam_used", "x"]], rtol=1e-6, atol=1e-8)
