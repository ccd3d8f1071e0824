import numpy as np
import pytest
import xarray as xr

from parvarpro import InputError
from parvarpro.analysis import convergence_rates, distances
from parvarpro.migrations import FORMAT_VERSION
from tests.analysis.synthetic import Y_STAR, K, end, study


def test_each_schedule_gets_its_law():
    rates = convergence_rates(study())
    assert rates.rate.dims == ("seed", "schedule")
    assert (rates.regime == ["geometric", "plateau", "algebraic", "geometric", "geometric"]).all()
    assert (rates.reference == "exact").all()
    np.testing.assert_allclose(rates.rate.sel(schedule="exact"), 0.1, rtol=0.01)
    np.testing.assert_allclose(rates[["rate", "gap_rate"]].sel(schedule="halving").to_array(), 0.3, rtol=0.01)
    np.testing.assert_allclose(rates.exponent.sel(schedule="harmonic"), 2, rtol=0.02)
    np.testing.assert_allclose(rates.level.sel(schedule="fixed"), 1e-3, rtol=0.01)
    assert (rates.gap_regime.sel(schedule="exact") == "none").all()


def test_the_reference_falls_back_to_tight_and_then_to_the_run_itself():
    dataset = study()
    end(dataset, "failed", 2, seed=[1, 2], schedule="exact")
    end(dataset, "pending", -1, seed=2, schedule="tight")
    rates = convergence_rates(dataset).sel(schedule="halving")
    assert rates.reference.values.tolist()[:3] == ["exact", "tight", "self"]
    np.testing.assert_allclose(rates.rate, 0.3, rtol=0.01)
    assert convergence_rates(study(["halving"])).gap_rate.isnull().all()


def test_a_tight_run_whose_inner_solves_gave_up_is_no_reference():
    dataset = study(["halving", "tight"], seeds=2)
    dataset["inner_status"] = xr.full_like(dataset.objective, "converged", dtype=object)
    dataset["inner_status"].loc[1, "tight", 5] = "max_iterations"
    assert distances(dataset).reference.sel(schedule="halving").values.tolist() == ["tight", "self"]


def test_failed_and_pending_cases_have_no_rate():
    dataset = study()
    end(dataset, "failed", 20, seed=0, schedule="halving")
    end(dataset, "pending", -1, seed=1, schedule="halving")
    rates = convergence_rates(dataset).sel(schedule="halving", seed=[0, 1])
    assert (rates.regime == "none").all()
    assert rates.rate.isnull().all()
    pooled = convergence_rates(dataset, over="seed").sel(schedule="halving")
    assert (pooled.members, pooled.left_out, pooled.regime) == (4, 2, "geometric")


def test_a_reference_that_stopped_early_does_not_make_a_plateau():
    dataset = study()
    end(dataset, "converged", 8, schedule="exact")
    rates = convergence_rates(dataset).sel(schedule="halving")
    assert (rates.regime == "geometric").all()
    assert (rates.gap_regime == "geometric").all()
    np.testing.assert_allclose(rates.rate, 0.3, rtol=0.02)


def test_members_that_converge_early_do_not_bias_the_median():
    dataset = study(seeds=5)
    for seed, steps in enumerate([8, 12, 15, 20, 25]):
        end(dataset, "converged", steps, seed=seed, schedule="halving")
    pooled = convergence_rates(dataset, over="seed").sel(schedule="halving")
    assert (pooled.regime, pooled.fit_end) == ("geometric", 15)
    assert float(pooled.rate) == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize("schedules", [["halving"], ["exact", "halving"]])
@pytest.mark.parametrize("factor", [1.5, -1.5])
def test_a_run_that_flies_off_has_diverged(schedules, factor):
    dataset = study(schedules, seeds=1)
    dataset["y"].loc[0, "halving", :, "sigma"] = Y_STAR + 0.1 * factor**K
    rates = convergence_rates(dataset).sel(schedule="halving", seed=0)
    assert rates.regime == "diverged"
    assert float(rates.rate) == pytest.approx(1.5, rel=0.05)


def test_a_slow_run_is_not_sped_up_by_being_its_own_reference():
    dataset = study(["halving"], seeds=1)
    dataset["y"].loc[0, "halving", :, "sigma"] = Y_STAR + 0.85**K
    assert convergence_rates(dataset).rate.item() == pytest.approx(0.85, rel=0.01)


def test_zipped_keys_match_only_the_same_problem():
    dataset = study(["exact", "halving", "halving"]).rename(schedule="zip")
    columns = {"schedule": dataset.zip.values, "eps0": [1e-2, 1e-3, 1e-4], "lam": [0.1, 0.1, 0.2]}
    dataset = dataset.assign_coords(zip=[0, 1, 2], **{key: ("zip", values) for key, values in columns.items()})
    rates = convergence_rates(dataset).sel(seed=0)
    assert rates.reference.values.tolist() == ["exact", "exact", "self"]
    assert rates.eps0.values.tolist() == columns["eps0"]


def test_distances_span_the_parameters_that_a_case_has():
    dataset = study().isel(parameter=[0, 0, 0]).assign_coords(parameter=["a", "b", "absent"])
    dataset["y"].loc[{"parameter": "absent"}] = np.nan
    assert distances(dataset).error.sel(seed=0, schedule="halving", iteration=2) == pytest.approx(0.09 * 2**0.5)


def test_selections_and_other_orders_give_the_same_rates():
    dataset = study()
    whole = convergence_rates(dataset)
    xr.testing.assert_identical(convergence_rates(dataset.sel(seed=2)), whole.sel(seed=2))
    xr.testing.assert_identical(convergence_rates(dataset.sel(parameter="sigma")), whole)
    xr.testing.assert_identical(convergence_rates(dataset.transpose()), whole.transpose())
    stacked = convergence_rates(dataset.stack(case=("seed", "schedule")))
    np.testing.assert_array_equal(stacked.rate.values, whole.rate.values.ravel())
    assert convergence_rates(dataset.sel(seed=0, schedule="halving")).reference == "self"
    assert (convergence_rates(dataset.where(dataset.seed > 0)).regime.sel(seed=0) == "none").all()


def test_results_survive_a_file(tmp_path):
    rates = convergence_rates(study())
    rates.to_netcdf(tmp_path / "rates.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "rates.nc"), rates)


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda dataset: "paper.nc", "open_dataset"),
        (lambda dataset: dataset.drop_vars("y"), "no variable `y`"),
        (lambda dataset: dataset.assign_attrs(format_version=FORMAT_VERSION + 1), "Upgrade"),
        (lambda dataset: dataset.isel(iteration=slice(5, None)), "whole histories"),
        (lambda dataset: dataset.isel(seed=[]), "no cases"),
        (lambda dataset: dataset.sel(seed=0), "no sweep dimension 'seed'"),
    ],
)
def test_bad_input_is_named(spoil, complaint):
    with pytest.raises(InputError, match=complaint):
        convergence_rates(spoil(study()), over="seed")
