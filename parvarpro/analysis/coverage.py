"""How often a study's intervals cover the true y.

The share of n members is binomial, and its own 95% interval is the score interval of Wilson (1927), "Probable
inference, the law of succession, and statistical inference", which stays within [0, 1] and holds for few members.
"""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import Cases, Columns
from parvarpro.analysis.statistics import counts, quantiles
from parvarpro.errors import InputError

#: That of a study's intervals, and the standard deviations that it spans on each side.
LEVEL = 0.95
DEVIATIONS = NormalDist().inv_cdf((1 + LEVEL) / 2)
#: Each kind of interval, in words. The better comes first.
KINDS = {"profile": f"{LEVEL:.0%} profile interval", "linear": f"linear {LEVEL:.0%} interval y ± 1.96 y_std"}
_KEYS = {"profile": "profile_intervals", "linear": "uncertainty"}


def interval_coverage(
    dataset: xr.Dataset, over: str | Iterable[str] = "seed", *, kind: str = "auto", true_y: Any = None
) -> xr.Dataset:
    """Find the share of an ensemble whose 95% interval covers the true y.

    Members that are neither `converged` nor `completed`, or that have no interval, are left out. An open end covers.

    Parameters
    ----------
    dataset : xarray.Dataset
        A study's results, or any selection of them that keeps whole histories.
    over : str or list of str, default "seed"
        The dimensions to pool. Their members must have independent noise.
    kind : {"auto", "profile", "linear"}, default "auto"
        The profile intervals of `[output] profile_intervals`, or y ± 1.96 `y_std` from `[output] uncertainty`. "auto"
        takes the first of these that the dataset has.
    true_y : array_like, optional
        A number for each parameter, in place of the study's `true_y`.

    Returns
    -------
    xarray.Dataset
        By `parameter`, and over the dimensions that are not pooled. The attribute `kind` names the interval.

        coverage
            The share of the members whose interval covers the truth.
        low, high
            The ends of that share's own 95% interval.
        too_low, too_high
            The number of members whose interval lies below the truth, and above it.
        width
            The median length of the intervals.
        members, left_out
            The number of members that count, and of the others.

    Raises
    ------
    InputError
        If the dataset has no such intervals, or the true y is not known.

    Examples
    --------
    >>> interval_coverage(dataset).coverage.sel(parameter="slow")
    """
    cases = Cases(dataset)
    if kind not in ("auto", *KINDS):
        raise InputError(f'kind must be "auto", "profile" or "linear", not {kind!r}.')
    found = stored_intervals(cases)
    if not (chosen := [name for name in found if kind in ("auto", name)]):
        keys = " or ".join(f"{key} = true" for name, key in _KEYS.items() if kind in ("auto", name))
        raise InputError(f"The dataset holds no such intervals. Run the study with {keys} in [output].")
    truth = cases.y_true if true_y is None else _checked_truth(true_y, cases)
    if not np.isfinite(truth).any():
        raise InputError("The true y is not known. Give true_y here, or in the study's [problem].")
    kept, members = cases.ensembles(over)
    columns = coverage_columns(cases, found[chosen[0]], truth, members)
    return cases.labelled(columns, kept).assign_attrs(kind=chosen[0], level=LEVEL)


def _checked_truth(true_y: Any, cases: Cases) -> np.ndarray:
    values = np.atleast_1d(true_y)
    if values.shape != (len(cases.parameters),) or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise InputError(f"true_y must have a finite number for each of the {len(cases.parameters)} parameters.")
    return np.broadcast_to(values, (cases.count, len(values)))


def stored_intervals(cases: Cases) -> dict[str, np.ndarray]:
    """For each kind that the dataset has: the lower and the upper ends, by case and parameter."""
    dataset, found = cases.dataset, {}
    if "y_lower" in dataset and "y_upper" in dataset:
        found["profile"] = np.array([cases.flat(dataset[name], "parameter") for name in ("y_lower", "y_upper")])
    if "y_std" in dataset:
        y, reach = cases.final("y"), DEVIATIONS * cases.flat(dataset["y_std"], "parameter")
        found["linear"] = np.array([y - reach, y + reach])
    return found


def coverage_columns(cases: Cases, ends: np.ndarray, truth: np.ndarray, members: np.ndarray) -> Columns:
    """`members` has a row of case numbers for each ensemble. Each column is by ensemble and parameter."""
    lower, upper, truth = (values[members].swapaxes(1, 2) for values in (*ends, truth))
    # A parameter that its bounds hold fixed has no interval.
    included = cases.good[members][:, None] & (lower < upper) & np.isfinite(truth)
    too_low, too_high, size = (
        each.sum(axis=2) for each in (included & (upper < truth), included & (lower > truth), included)
    )
    count = np.where(size > 0, size, math.nan)
    share, weight = 1 - (too_low + too_high) / count, DEVIATIONS**2 / count
    centre = (share + weight / 2) / (1 + weight)
    reach = np.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    with np.errstate(invalid="ignore"):
        widths = np.where(included, upper - lower, math.nan)
    columns = {
        "coverage": ("share of the members whose interval covers the true y", share),
        "low": ("lower end of the share's 95% interval", np.clip(centre - reach, 0, share)),
        "high": ("upper end of the share's 95% interval", np.clip(centre + reach, share, 1)),
        "too_low": ("number of members whose interval lies below the true y", too_low),
        "too_high": ("number of members whose interval lies above the true y", too_high),
        "width": ("median length of the intervals", quantiles(widths, [0.5])[0]),
        **counts(included.swapaxes(1, 2)),
    }
    return {name: (long_name, values, "parameter") for name, (long_name, values) in columns.items()}
