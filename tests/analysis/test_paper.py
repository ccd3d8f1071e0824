"""The paper's claims, on its own study; and the tutorial, which reads that study's results."""

import re

import numpy as np
import pytest
import xarray as xr

from parvarpro import analysis
from tests.support import ROOT, parvarpro

# One start keeps this short; docs/paper.md has both. Single runs vary too much for fewer seeds.
SEEDS = 20
# One worker computes the study with diagnostics once.
shares_a_study = pytest.mark.xdist_group("paper")


def run(folder, study, *settings):
    output = folder / f"{study}.nc"
    options = [word for setting in settings for word in ("--set", setting)]
    parvarpro("run", ROOT / "studies" / f"{study}.toml", "-o", output, "--quiet", *options, timeout=280)
    return output


@pytest.fixture(scope="module")
def diagnosed(tmp_path_factory):
    return run(tmp_path_factory.mktemp("paper"), "paper", "seed=[0]")


def test_the_median_over_seeds_follows_each_schedules_law(tmp_path):
    schedules = 'schedule=["exact", "fixed", "harmonic", "halving"]'
    shorter = ["diagnostics=false", "max_iterations=30"]
    path = run(tmp_path, "paper", f"seed={{range=[0,{SEEDS}]}}", "y0=[2.0]", schedules, *shorter)
    rates = analysis.convergence_rates(xr.load_dataset(path).squeeze(["y0", "eps0"]), over="seed")
    assert (rates.members == SEEDS).all()
    assert rates.regime.values.tolist() == ["geometric", "plateau", "algebraic", "geometric"]
    assert rates.gap_regime.values.tolist() == ["none", "plateau", "algebraic", "geometric"]
    assert (rates[["rate", "gap_rate"]].sel(schedule="halving").to_array() <= 0.5).all()


@shares_a_study
def test_the_theorem_and_the_bounds_hold_above_rounding(diagnosed):
    dataset = xr.load_dataset(diagnosed)
    assert analysis.check_theorem(dataset).held.sel(schedule="halving").all()
    assert not analysis.check_theorem(dataset).held.sel(schedule="fixed").any()
    checks = analysis.check_bounds(dataset).drop_sel(schedule="exact")
    assert checks.held.all()
    assert (checks.checked >= 26).all()
    assert checks.rounding_from.sel(schedule="halving").notnull().all()


def test_the_eps0_study_reaches_past_the_papers_advice(tmp_path):
    path = run(tmp_path, "eps0", "seed=[0]", "y0=[2.0]", "max_iterations=8", 'schedule=["halving"]')
    start = xr.load_dataset(path).sel(iteration=0).squeeze()
    # ε⁽⁰⁾ comes from an estimate of κ.
    np.testing.assert_allclose(start.tolerance * start.condition, start.eps0_kappa, rtol=0.02)
    assert start.eps0_kappa.min() <= 1e-3
    assert start.eps0_kappa.max() > 1


@shares_a_study
@pytest.mark.parametrize("page", ["xarray-tutorial.md", "analysis.md", "paper.md"])
def test_the_code_in_the_docs_runs(page, diagnosed, tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    xr.load_dataset(diagnosed).drop_encoding().isel(seed=[0] * 3).assign_coords(seed=range(3)).to_netcdf(
        tmp_path / "paper.nc"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    exec("\n".join(blocks), {})
