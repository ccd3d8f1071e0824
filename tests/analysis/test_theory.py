import numpy as np
import pytest
import xarray as xr

from parvarpro import ConvergenceWarning, InputError
from parvarpro.analysis import check_bounds, check_theorem
from tests.analysis.synthetic import Y_STAR, K, end, study


def test_the_theorem_holds_down_to_rounding_and_a_plateau_breaks_it():
    result = check_theorem(study()).sel(seed=0)
    assert result.held.values.tolist() == [True, False, False, True, True]
    assert result.first_violation.sel(schedule="fixed") == np.ceil(np.log2(1e3))
    assert 45 <= result.rounding_from.sel(schedule="halving") <= 50


def test_a_slow_start_breaks_the_theorem_only_at_first():
    dataset = study(seeds=1)
    dataset["y"].loc[0, "halving", :, "sigma"] = Y_STAR + 10 * 0.25**K
    result = check_theorem(dataset).sel(seed=0, schedule="halving")
    assert (result.held, result.violations, result.holds_from) == (False, 3, 4)


def test_nothing_checked_is_not_held():
    dataset = study(seeds=1)
    end(dataset, "pending", -1, schedule="halving")
    result = check_theorem(dataset).sel(seed=0, schedule="halving")
    assert (result.held, result.checked, result.violations) == (False, 0, 0)


def test_a_runs_own_limit_comes_with_a_warning():
    with pytest.warns(ConvergenceWarning, match="own last iterate"):
        check_theorem(study(["fixed"]))


@pytest.fixture
def diagnosed():
    """Stagnates at iteration 30, and has no bound before iteration 2."""
    tolerance = 1e-3 * 0.5**K
    reached = np.maximum(tolerance / 2, tolerance[29] * 0.6)
    histories = {"tolerance": tolerance, "ratio": reached}
    histories["inner_status"] = np.where(reached < tolerance, "converged", "stagnated").astype(object)
    for name in ("x", "residual", "jacobian"):
        histories |= {f"{name}_error": reached.copy(), f"{name}_error_bound": np.where(K < 2, np.nan, 10 * tolerance)}
    dataset = study(["halving"], seeds=1).isel(seed=0, schedule=0)
    return dataset.assign({name: xr.DataArray(values, dims="iteration") for name, values in histories.items()})


def test_rounding_ends_the_checks_without_breaking_a_bound(diagnosed):
    result = check_bounds(diagnosed).sel(bound="x")
    assert (result.held, result.checked, result.too_loose) == (True, 28, 2)
    assert (result.rounding_from, result.exceeded_from) == (30, 34)
    assert result.worst_ratio == pytest.approx(0.06)


def test_a_broken_bound_is_found(diagnosed):
    diagnosed["residual_error"][7] *= 30
    result = check_bounds(diagnosed)
    assert result.held.values.tolist() == [True, False, True]
    assert result.first_violation.sel(bound="residual") == 7


def test_a_solve_that_gave_up_is_counted_and_not_checked(diagnosed):
    diagnosed["x_error"][7], diagnosed["ratio"][7], diagnosed["inner_status"][7] = 1.0, 1.0, "max_iterations"
    result = check_bounds(diagnosed).sel(bound="x")
    assert (result.violations, result.unmet, result.checked) == (0, 1, 27)


def test_bounds_need_diagnostics():
    with pytest.raises(InputError, match="diagnostics = true"):
        check_bounds(study())
