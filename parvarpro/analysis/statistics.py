"""Statistics over the members of an ensemble, with bootstrap intervals.

The interval is the percentile bootstrap of Efron and Tibshirani (1993), An Introduction to the Bootstrap. The n members
are resampled with replacement, the statistic is taken of each resample, and the interval at confidence c runs from the
(1 − c)/2 to the (1 + c)/2 quantile of these replicates.

No resample is formed. Its mean is the members' sum with multinomial weights. Its median needs only the middle draws,
and the m-th smallest of n uniform numbers has the distribution Beta(m, n + 1 − m).
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import Cases, Columns, labelled
from parvarpro.errors import InputError

#: With fewer members even their whole range covers the median less than 93% of the time.
FEWEST_FOR_INTERVAL = 5
DEFAULT_CONFIDENCE = 0.95
#: By default, 50 replicates lie beyond each end of the interval. With fewer than the least, hardly any do.
DEFAULT_RESAMPLES, _FEWEST_RESAMPLES = 2000, 100
#: The replicates that are held at once: 32 MB.
_BLOCK_VALUES = 1 << 22


def ensemble_statistics(
    dataset: xr.Dataset,
    values: str | xr.DataArray,
    over: str | Iterable[str] = "seed",
    *,
    statistic: str = "median",
    confidence: float = DEFAULT_CONFIDENCE,
    resamples: int = DEFAULT_RESAMPLES,
) -> xr.Dataset:
    """Take the median or mean over an ensemble, with a percentile bootstrap interval.

    Members that are neither `converged` nor `completed`, or whose value is not finite, are left out. The result is
    repeatable.

    Parameters
    ----------
    dataset : xarray.Dataset
        A study's results, or any selection of them that keeps whole histories.
    values : str or xarray.DataArray
        The name of a variable of `dataset`, or an array over its sweep, such as a rate.
    over : str or list of str, default "seed"
        The dimensions to pool.
    statistic : {"median", "mean"}, default "median"
    confidence : float, default 0.95
        The interval's level, between 0 and 1.
    resamples : int, default 2000
        The number of bootstrap resamples, at least 100.

    Returns
    -------
    xarray.Dataset
        Over the dimensions that are not pooled:

        estimate
            The statistic.
        low, high
            The ends of the interval; NaN for fewer than 5 members.
        deviation
            The members' standard deviation.
        members, left_out
            The number of members that count, and of the others.

    Raises
    ------
    InputError
        If an option is out of range, or `values` are not numbers over the sweep of `dataset`.

    Examples
    --------
    >>> ensemble_statistics(dataset, "y_final").estimate
    >>> ensemble_statistics(dataset, convergence_rates(dataset).rate, statistic="mean")
    """
    cases = Cases(dataset)
    if statistic not in ("median", "mean"):
        raise InputError(f'statistic must be "median" or "mean", not {statistic!r}.')
    if not 0 < confidence < 1 or not isinstance(resamples, int) or resamples < _FEWEST_RESAMPLES:
        raise InputError(
            f"confidence must lie between 0 and 1, and resamples be a whole number of at least {_FEWEST_RESAMPLES}."
        )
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


def summarize(
    rows: np.ndarray,
    statistic: str = "median",
    confidence: float = DEFAULT_CONFIDENCE,
    resamples: int = DEFAULT_RESAMPLES,
) -> Columns:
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
    """How many members of each ensemble count, and how many do not."""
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
    """The lower and upper ends for each row of sorted members. The seed is fixed, so that a report is repeatable."""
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
