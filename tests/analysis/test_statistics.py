import numpy as np
import pytest
import scipy.stats
import xarray as xr

from parvarpro import InputError
from parvarpro.analysis import ensemble_statistics
from tests.analysis.synthetic import end, study


def draws(dataset, **sizes):
    sizes = {**sizes, "seed": dataset.sizes["seed"]}
    values = np.random.default_rng(3).standard_normal(tuple(sizes.values()))
    return xr.DataArray(values, dims=tuple(sizes)).assign_coords(seed=dataset.seed)


@pytest.mark.parametrize("statistic", ["median", "mean"])
@pytest.mark.parametrize("seeds", [40, 41])
def test_the_interval_is_scipys(statistic, seeds):
    dataset = study(seeds=seeds).sel(schedule="exact")
    values = draws(dataset)
    ours = ensemble_statistics(dataset, values, statistic=statistic, confidence=0.8, resamples=40_000)
    options = {"method": "percentile", "confidence_level": 0.8, "n_resamples": 40_000, "random_state": 1}
    theirs = scipy.stats.bootstrap([values.values], getattr(np, statistic), **options).confidence_interval
    np.testing.assert_allclose([ours.low, ours.high], theirs, atol=0.02)
    assert ours.estimate == pytest.approx(getattr(np, statistic)(values.values))


def test_the_interval_covers_the_true_median_as_often_as_it_says():
    dataset = study(seeds=20).sel(schedule="exact")
    result = ensemble_statistics(dataset, draws(dataset, trial=2000))
    assert 0.92 < ((result.low < 0) & (result.high > 0)).mean() < 0.97


def test_bad_members_are_left_out_and_counted():
    dataset = study(seeds=8)
    for seed, status in enumerate(["failed", "degenerate", "max_iterations", "pending"]):
        end(dataset, status, 50, seed=seed, schedule="fixed")
    end(dataset, "failed", 50, schedule="tight")
    start = dataset.y.sel(iteration=0, parameter="sigma")
    result = ensemble_statistics(dataset, start)
    assert result.left_out.values.tolist() == [0, 4, 0, 0, 8]
    assert result.estimate.sel(schedule="fixed") == start.sel(schedule="fixed", seed=[5, 6]).mean()
    assert result.low.isnull().values.tolist() == [False, True, False, False, True]
    assert ensemble_statistics(dataset, start.sel(schedule="fixed", seed=[3, 4, 5])).members == 2
    assert ensemble_statistics(dataset, "y").estimate.dims == ("schedule", "iteration", "parameter")


@pytest.mark.parametrize(
    "arguments",
    [{"values": "absent"}, {"values": "status"}, {"over": "y0"}, {"statistic": "mode"}, {"confidence": 95}],
)
def test_bad_input_is_refused(arguments):
    with pytest.raises(InputError):
        ensemble_statistics(study(), **{"values": "y", **arguments})
