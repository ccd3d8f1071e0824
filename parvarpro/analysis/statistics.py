"""Statistics over the members of an ensemble, with bootstrap intervals."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import Cases, Columns, labelled
from parvarpro.errors import InputError

#: With fewer members even their whole range covers the median less than 93% of the time.
FEWEST_FOR_INTERVAL = 5
_BLOCK_VALUES = 1 << 22


def ensemble_statistics(
    dataset: xr.Dataset,
    values: str | xr.DataArray,
    over: str | Iterable[str] = "seed",
    *,
    statistic: str = "median",
    confidence: float = 0.95,
    resamples: int = 2000,
) -> xr.Dataset:
    """The median or mean of `values` over the good members, as `estimate`, with a percentile bootstrap interval.

    `values` names a variable of the dataset, or is an array over its sweep, such as a rate. Members that are not
    `converged` or `completed`, or whose value is not finite, are counted in `left_out`. The result is repeatable.
    """
    cases = Cases(dataset)
    if statistic not in ("median", "mean"):
        raise InputError(f'statistic must be "median" or "mean", not {statistic!r}.')
    if not 0 < confidence < 1 or not isinstance(resamples, int) or resamples < 100:
        raise InputError("confidence must lie between 0 and 1, and resamples be a whole number of at least 100.")
    if isinstance(values, str) and values not in dataset:
        raise InputError(f"The dataset has no variable {values!r}. It has {', '.join(map(str, dataset.data_vars))}.")
    array = dataset[values] if isinstance(values, str) else values
    if not isinstance(array, xr.DataArray) or array.dtype.kind not in "fiub":
        raise InputError("values must be numbers: the name of a variable, or an xarray.DataArray.")
    kept = cases.ensembles(over)[0]
    pooled = [name for name in cases.dims if name not in kept]
    if absent := [name for name in pooled if name not in array.dims]:
        raise InputError(f"The values have no dimension {absent[0]!r} to pool.")
    good = cases.labelled({"good": ("", cases.good)})["good"]
    # Values selected at one label belong with the statuses at that label.
    selected = {name: array[name].item() for name in cases.dims if name in array.coords and name not in array.dims}
    try:
        good = good.sel(selected).reset_coords(drop=True)
        good = good.sel({name: array[name].values for name in good.dims if name in array.indexes})
    except KeyError:
        raise InputError("The values have labels that the dataset lacks. Give the dataset they came from.") from None
    if absent := [str(name) for name in good.dims if name not in array.dims]:
        raise InputError(f"The values have no dimension {absent[0]!r}, so their statuses are unknown.")
    masked = array.where(good).transpose(..., *pooled)
    rows = masked.values.astype(float).reshape(-1, math.prod(masked.sizes[name] for name in pooled))
    columns = summarize(rows, statistic, confidence, resamples)
    result = labelled(columns, [str(name) for name in masked.dims if name not in pooled], masked)
    return result.assign_attrs(statistic=statistic, confidence=confidence)


def summarize(rows: np.ndarray, statistic: str = "median", confidence: float = 0.95, resamples: int = 2000) -> Columns:
    """Each row is an ensemble, with NaN for the members to leave out."""
    included = np.isfinite(rows)
    ordered, sizes = np.sort(np.where(included, rows, np.nan), axis=1), included.sum(axis=1)
    estimate, deviation, low, high = np.full((4, len(rows)), np.nan)
    for size in np.unique(sizes[sizes > 0]):
        chosen = sizes == size
        samples = ordered[chosen, :size]
        estimate[chosen] = getattr(np, statistic)(samples, axis=1)
        if size > 1:
            deviation[chosen] = samples.std(axis=1, ddof=1)
        if size >= FEWEST_FOR_INTERVAL:
            low[chosen], high[chosen] = _interval(samples, statistic, confidence, resamples)
    return {
        "estimate": (f"{statistic} over the members", estimate),
        "low": ("lower end of the bootstrap interval", low),
        "high": ("upper end of the bootstrap interval", high),
        "deviation": ("standard deviation of the members", deviation),
        **counts(included),
    }


def counts(included: np.ndarray) -> Columns:
    return {
        "members": ("number of members that count", included.sum(axis=1)),
        "left_out": ("number of members left out", (~included).sum(axis=1)),
    }


def quantiles(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Along the last axis, without NaN. NumPy's nanquantile loops over the rows, and warns of empty ones."""
    ordered, last = np.sort(values, axis=-1), np.maximum((~np.isnan(values)).sum(axis=-1, keepdims=True) - 1, 0)
    results = []
    for level in levels:
        place = level * last
        below, above = (np.take_along_axis(ordered, end(place).astype(int), axis=-1) for end in (np.floor, np.ceil))
        with np.errstate(invalid="ignore"):
            results.append(np.where(below == above, below, below + (above - below) * (place % 1))[..., 0])
    return np.array(results)


def _interval(ordered: np.ndarray, statistic: str, confidence: float, resamples: int) -> np.ndarray:
    size, generator = ordered.shape[1], np.random.default_rng(0)
    if statistic == "median":
        # The rows are sorted, so a resample's median lies at its middle draws. Those are order statistics of uniform
        # numbers, which can be drawn without the rest.
        middle = (size + 1) // 2
        lower = generator.beta(middle, size + 1 - middle, resamples)
        upper = lower if size % 2 else lower + (1 - lower) * generator.beta(1, size - middle, resamples)
        first, second = (np.minimum(size * draws, size - 1).astype(int) for draws in (lower, upper))
    else:
        weights = generator.multinomial(size, np.full(size, 1 / size), resamples).T / size
    ends = []
    for block in np.array_split(ordered, max(len(ordered) * resamples // _BLOCK_VALUES, 1)):
        replicates = (block[:, first] + block[:, second]) / 2 if statistic == "median" else block @ weights
        ends.append(np.quantile(replicates, [(1 - confidence) / 2, (1 + confidence) / 2], axis=1))
    return np.concatenate(ends, axis=1)
