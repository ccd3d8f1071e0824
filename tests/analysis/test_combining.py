"""Joining studies by the values of their settings, against one study that runs all of their cases."""

import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from parvarpro import analysis
from tests.support import TIMINGS

T = np.linspace(0, 5, 40)
STARTS = [[0.2, 2.0], [0.4, 4.0], [0.3, 2.5]]


def decays(seed=0, noise=0.01):
    b = 2 * np.exp(-0.5 * T) + np.exp(-3 * T) + np.random.default_rng(seed).normal(0, noise, T.size)
    return pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(T, y))), b)


@pytest.fixture
def run(tmp_path):
    def run(solver=None, problem=None, output=None, **sweep):
        study = {"problem": problem or {"factory": decays}, "solver": solver, "sweep": sweep, "output": output}
        path = tmp_path / f"{len(list(tmp_path.glob('*.nc')))}.nc"
        return pv.run_study(study, path, backend="numpy", quiet=True)

    return run


def assert_same_results(joined, whole):
    for name in set(whole.data_vars) - set(TIMINGS):
        xr.testing.assert_equal(joined[name].transpose(*whole[name].dims), whole[name])


def test_vectors_are_joined_by_their_entries(run, tmp_path):
    first, second = run(y0=STARTS[:2], seed=[1, 0]), run(y0=STARTS[:0:-1], seed=[0, 1])
    assert first.y0.values.tolist() == second.y0.values.tolist()
    joined = analysis.combine([first, second])
    assert joined.y0_value.values.tolist() == STARTS
    assert_same_results(joined, run(y0=STARTS, seed=[0, 1]))
    xr.testing.assert_identical(analysis.combine([tmp_path / "0.nc", tmp_path / "1.nc"]), joined)


def test_a_key_that_differs_becomes_a_dimension(run):
    record = {"record": lambda iterate: {"slow": iterate.y.min()}}
    parts = [run({"y0": STARTS[0], "method": each}, output=record, seed=[0, 1]) for each in ("varpro", "gauss-newton")]
    whole = run({"y0": STARTS[0]}, output=record, method=["varpro", "gauss-newton"], seed=[0, 1])
    assert_same_results(joined := analysis.combine(parts), whole)
    rates = analysis.convergence_rates(joined).rate
    assert rates.transpose("method", "seed").values == pytest.approx(
        analysis.convergence_rates(whole).rate.values, nan_ok=True
    )


def test_what_no_study_ran_is_pending_and_the_result_can_be_saved(run, tmp_path, unsaved_figures):
    solver = {"y0": STARTS[0]}
    joined = analysis.combine([run(solver, seed=[0], arg_noise=[0.01, 0.02]), run(solver, seed=[1], arg_noise=[0.02])])
    assert joined.status.transpose("seed", "arg_noise").values.tolist() == [["converged"] * 2, ["pending", "converged"]]
    assert joined.y_final.sel(seed=1, arg_noise=0.01).isnull().all()
    joined.to_netcdf(tmp_path / "joined.nc")
    assert "pending" in analysis.write_report(tmp_path / "joined.nc", tmp_path / "report").read_text(encoding="utf-8")


def test_selections_and_zipped_keys(run):
    whole = run({"y0": STARTS[0]}, zip={"seed": [0, 1, 2], "arg_noise": [0.01, 0.02, 0.03]})
    assert_same_results(analysis.combine([whole.isel(zip=[0]), whole.isel(zip=[1, 2, 0])]), whole)
    starts = run(y0=STARTS)
    assert_same_results(analysis.combine([starts.isel(y0=k) for k in range(3)]), starts)


def test_solutions_of_other_sizes(run):
    blur = {"truth": "pieces", "true_y": 2.0, "noise_level": 0.02, "lam": 0.05}
    small, large = (run({"max_iterations": 2}, blur | {"size": n}, {"solution": True}, seed=[0]) for n in (24, 32))
    joined = analysis.combine([large, small]).sel(seed=0)
    assert joined["size"].values.tolist() == [24, 32]
    for part, n in ((small, 24), (large, 32)):
        assert np.array_equal(joined.x.sel(size=n).values[:n], part.x.values[0])
    assert np.isnan(joined.x.sel(size=24).values[24:]).all()


def test_what_cannot_be_compared_is_refused_with_the_reason(run):
    def make(noise):
        def decays(seed):
            return original(seed, noise)

        return {"factory": decays}

    original, solver = decays, {"y0": STARTS[0]}
    own, other = (run(solver, make(noise), seed=[0]) for noise in (0.01, 0.02))
    blur = run({"max_iterations": 1}, {"truth": "pieces", "size": 24, "true_y": 2.0, "lam": 0.05}, seed=[0])
    with pytest.raises(pv.InputError, match="python:decays had other contents in study 2"):
        analysis.combine([own, other])
    assert analysis.combine([own, other], check_inputs=False).y_final.equals(own.y_final)
    with pytest.raises(pv.InputError, match=r'has a factory, and study 2.* has the model "blur"'):
        analysis.combine([own, blur])
    with pytest.raises(pv.InputError, match=r"value of arg_noise in study 1.* is unknown"):
        analysis.combine([run(solver, seed=[0]), run(solver, seed=[0], arg_noise=[0.02])])
    with pytest.raises(pv.InputError, match="takes a list"):
        analysis.combine(own)
