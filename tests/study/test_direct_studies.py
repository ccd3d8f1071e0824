"""Studies on the direct path, whose checkpoints hold no x."""

import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from tests.support import results, write_study

PROBLEM = {"truth": "phantom", "size": 28, "true_y": 1.5, "noise_level": 0.02, "regularizer": "gradient"}
OUTPUT = {"solution": True, "start_solution": True, "uncertainty": True}
PRIOR = {"prior": "quadratic", "prior_mean": 1.5, "prior_weight": 3.0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem, solver", [({"lam": "marginal"}, {"criterion": "marginal"}), ({"lam": 0.05, **PRIOR}, {"xtol": 1e-5})]
)
def test_a_case_stopped_at_every_step_is_the_same_and_agrees_with_lsqr(tmp_path, problem, solver):
    def study(name, **more):
        return write_study(
            tmp_path / name, problem=PROBLEM | problem, solver={"y0": 2.0, **solver, **more}, output=OUTPUT
        )

    stops = 0
    with pytest.warns(pv.ConvergenceWarning, match="pending"):
        while (
            pv.run_study(study("stopped.toml"), output=tmp_path / "stopped.nc", time_limit=0, quiet=True).status
            == "pending"
        ):
            stops += 1
            assert stops < 30
    for name, more in ("whole", {}), ("iterated", {"schedule": "tight"}):
        pv.run_study(study(f"{name}.toml", **more), output=tmp_path / f"{name}.nc", quiet=True)
    stopped, whole, iterated = (results(tmp_path / f"{name}.nc") for name in ("stopped", "whole", "iterated"))
    assert stops >= 3 and whole.status == "converged"
    assert whole.schedule_used == "exact" and whole.operator_products.sum() == 0
    xr.testing.assert_identical(stopped, whole)
    assert (whole.status.item(), whole.warnings.item()) == (iterated.status.item(), iterated.warnings.item())
    for name in "x", "x_start":
        np.testing.assert_allclose(whole[name], iterated[name], atol=2e-3)
    np.testing.assert_allclose(whole.y_std, iterated.y_std, rtol=0.01)
    np.testing.assert_allclose(whole.rre[:2], iterated.rre[:2], rtol=0.01)
