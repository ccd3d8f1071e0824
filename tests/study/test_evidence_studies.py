"""Studies under the default criterion: what they store, and that they resume as they were begun."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from tests.outer.fields import Cooling
from tests.support import ROOT, results, write_study

LAYOUT = "study_layout"
FACTORY = f"""
import sys
sys.path.insert(0, {str(ROOT)!r})
from tests.outer.fields import Cooling

def make():
    return (field := Cooling(24)).problem(field.data(), x_shape=(24, 24))
"""


@pytest.mark.slow
def test_probes_resume_to_the_bit_and_samples_are_stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(FACTORY)
    output = {"solution": True, "uncertainty": True, "samples": True}
    write_study(Path("s.toml"), problem={"factory": "model.py:make"}, solver={"y0": [2.5, 2.5]}, output=output)
    stops = 0
    with pytest.warns(pv.ConvergenceWarning, match="pending"):
        while pv.run_study("s.toml", time_limit=0, quiet=True).status == "pending":
            assert (stops := stops + 1) < 20
    pv.run_study("s.toml", "whole.nc", quiet=True)
    stored = results("s.nc")
    xr.testing.assert_identical(stored, results("whole.nc"))
    result = pv.solve((field := Cooling(24)).problem(field.data(), x_shape=(24, 24)), field.start)
    assert stops >= 3 and stored.y_final.values == pytest.approx(result.y)
    assert stored.x_std.values == pytest.approx(result.x_std, rel=1e-3)
    assert stored.x_samples.shape == (20, 24, 24) and stored.x_samples.dims[0] == "sample"
    assert float((((stored.x_samples - stored.x) / stored.x_std) ** 2).mean()) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning")
def test_a_new_study_finds_the_blur_and_one_of_an_earlier_release_keeps_its_defaults(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = {"truth": "pieces", "true_y": 3.0, "noise_level": 0.01}
    write_study(Path("s.toml"), problem=problem, sweep={"seed": [0]})
    write_study(Path("named.toml"), problem=problem | {"lam": "gcv", "seed": 1}, solver={"criterion": "residual"})
    assert pv.run_study("s.toml", quiet=True).y_final.item() == pytest.approx(3, abs=0.4)
    # An earlier release's layout differs by this entry.
    dataset = xr.load_dataset("s.nc")
    layout = json.loads(dataset.attrs[LAYOUT])
    del layout["defaults"]
    dataset.assign_attrs({LAYOUT: json.dumps(layout)}).to_netcdf("old.nc")
    write_study(Path("s.toml"), problem=problem, sweep={"seed": [0, 1]})
    former = pv.run_study("named.toml", quiet=True).y_final.item()
    assert pv.run_study("s.toml", "old.nc", quiet=True).y_final.sel(seed=1).item() == former
    assert np.all(pv.run_study("s.toml", "old.nc", overwrite=True, quiet=True).y_final > 2 * former)
