import numpy as np
import xarray as xr

from parvarpro.analysis import find_basins
from tests.analysis.synthetic import K, end


def two_wells():
    """Starts below 0 lead to −1, the others to the deeper well at 2. A seed shifts both."""
    y0 = xr.DataArray([-3.0, -0.5, 1.0, 3.0, 4.0], dims="y0")
    y0, seed, k = y0.assign_coords(y0=y0), xr.DataArray([0, 1], dims="seed"), xr.DataArray(K, {"iteration": K})
    well = xr.where(y0 < 0, -1.0, 2.0) + 0.3 * seed
    y = well + (y0 - well) * 0.5**k
    variables = {"y": y.expand_dims(parameter=["a"]).copy(), "objective": (y - well) ** 2 + (y0 < 0)}
    return xr.Dataset({**variables, "status": xr.full_like(well, "completed", dtype=object)})


def test_basins_are_ranked_within_each_problem():
    result = find_basins(two_wells())
    assert result.basin.transpose("seed", "y0").values.tolist() == [[1, 1, 0, 0, 0]] * 2
    np.testing.assert_allclose(result.minimizer.sel(y0=3, parameter="a"), [2, 2.3])
    np.testing.assert_allclose(result.share.isel(seed=0), [0.4, 0.4, 0.6, 0.6, 0.6])


def test_failed_and_unsettled_runs_are_in_no_basin():
    dataset = two_wells()
    end(dataset, "failed", 50, y0=1.0)
    end(dataset, "completed", 2, y0=4.0)
    assert find_basins(dataset).basin.isel(seed=0).values.tolist() == [1, 1, -1, 0, -1]
