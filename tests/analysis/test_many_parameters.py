"""Datasets of models with a thousand parameters, and sweeps over the outer solver."""

import csv
import re

import numpy as np
import pytest
import xarray as xr

from parvarpro import analysis
from tests.analysis.synthetic import study

COUNT = 1000


def many():
    """Two swept starts. Each parameter's error is 0.5ᵏ times its first, and the first kind ends 0.01 from the truth."""
    rng, base = np.random.default_rng(0), study(["halving", "tight"], seeds=2).isel(iteration=slice(20))
    names = [f"{kind}_{j}" for kind in ("tilt", "gain") for j in range(COUNT // 2)]
    truth = xr.DataArray(rng.normal(size=COUNT), {"parameter": names})
    starts = xr.DataArray(rng.normal(size=(2, COUNT)), {"y0": [0, 1], "parameter": names})
    limit = truth + 0.01 * (np.arange(COUNT) < COUNT // 2)
    dataset = base.drop_vars(["y", "parameter"]).expand_dims(y0=[0, 1])
    y = (limit + (starts - limit) * 0.5**base.iteration).broadcast_like(dataset.objective)
    return dataset.assign(y=y.transpose(..., "parameter"), y_true=truth).assign_coords(y0_value=starts)


@pytest.mark.slow
def test_the_report_stays_small_and_holds_every_parameter(tmp_path):
    page = analysis.write_report(many(), tmp_path).read_text()
    assert len(re.sub(r"base64,[^\"]*", "", page)) < 40_000
    assert "the rms error of tilt is 1.4 at the start, and 0.01 at the end" in re.sub(r"1\.\d( to 1\.\d)?", "1.4", page)
    tables = {path.stem: list(csv.DictReader(path.read_text().splitlines())) for path in tmp_path.glob("*.csv")}
    assert max(len(rows[0]) for rows in tables.values()) < 20
    assert len({row["y0"] for row in tables["results"]}) == 2
    assert float(tables["results"][0]["rms error of tilt"]) == pytest.approx(0.01, rel=0.01)
    assert [float(row["true"]) for row in tables["parameters-table"]] == many().y_true.values.tolist()


def test_another_outer_solver_gives_the_minimizer_but_not_the_iterates():
    dataset = study(["exact", "halving"], seeds=1).rename(schedule="zip").assign_coords(zip=[0, 1])
    dataset = dataset.assign_coords(schedule=("zip", ["exact", "halving"]), outer_solver=("zip", ["columns", "joint"]))
    found = analysis.distances(dataset).isel(zip=1, seed=0)
    assert (found.reference.item(), found.gap_reference.item()) == ("exact", "none")
    assert analysis.find_basins(dataset).share.values.tolist() == [[1.0, 1.0]]
    assert analysis.cheapest_settings(dataset, 1e-6).best_outer_solver.item() == "joint"
