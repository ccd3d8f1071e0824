"""Which starts lead to which minimizer.

The last iterates of one problem's runs are clustered greedily. The run with the lowest criterion ends at the first
minimizer ŷ. Its basin takes each run whose last iterate y has, in every parameter j,

    |y_j − ŷ_j| ≤ tolerance · (|ŷ_j| + 0.01 max(‖ŷ‖, ‖ŷ − y⁰‖)),

where y⁰ is the start that led to ŷ. The best of the remaining runs gives the next minimizer, and so on. Where the
criterion has no value, as under the marginal likelihood by probes, the basins are numbered by their size. The theorem
of Español and Jeronimo (2024) is local, so it says nothing of which basin a start lies in.
"""

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import INNER_KEYS, ROUTE_KEYS, START_KEYS, Cases, Columns
from parvarpro.analysis.references import norm, remaining_error
from parvarpro.errors import InputError

DEFAULT_TOLERANCE = 1e-2
#: A parameter that ends near zero is judged by this share of the others' size, or of the way travelled.
_ABSOLUTE_SHARE = 0.01
#: The slowest rate at which a run without a verdict is assumed to go on, in judging whether it has settled.
_SLOWEST_RATE = 0.9


def find_basins(dataset: xr.Dataset, tolerance: float = DEFAULT_TOLERANCE) -> xr.Dataset:
    """Group the runs of each problem by the minimizer that they ended at.

    Runs belong to one problem if they differ only in y⁰ and in how x and the steps are solved for.

    Parameters
    ----------
    dataset : xarray.Dataset
        A study's results, or any selection of them that keeps whole histories.
    tolerance : float, default 0.01
        The relative difference, between 0 and 1, up to which two last iterates are the same minimizer.

    Returns
    -------
    xarray.Dataset
        Over the sweep's dimensions:

        basin
            The number of the minimizer, from 0 for the one with the lowest criterion. It is −1 for a run that is
            neither `converged` nor `completed`, was still moving, or has no parameters. Where the criterion is NaN, 0
            is the largest basin.
        share
            The share of the problem's runs that end in this basin.
        start, minimizer
            y⁰, and the best last iterate in the basin, by `parameter`.

    Raises
    ------
    InputError
        If `tolerance` is out of range, or `dataset` is not a study's.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
    cases = Cases(dataset)
    return cases.labelled(basin_columns(cases, tolerance))


def final_criterion(cases: Cases) -> np.ndarray:
    """What ranks the minimizers."""
    return cases.final("criterion_value" if "criterion_value" in cases.dataset else "objective")


def basin_columns(cases: Cases, tolerance: float = DEFAULT_TOLERANCE) -> Columns:
    """The variables of `find_basins`, with a row for each case."""
    ends = cases.final("y")
    slack = tolerance * (np.abs(ends) + _ABSOLUTE_SHARE * np.fmax(norm(ends), norm(ends - cases.y[:, 0]))[:, None])
    settled = cases.good & cases.has_y
    settled &= (cases.status == "converged") | (remaining_error(cases, slowest=_SLOWEST_RATE) <= norm(slack))
    value = final_criterion(cases)
    problem = cases.families((*INNER_KEYS, *ROUTE_KEYS, *START_KEYS))
    numbers = np.flatnonzero(settled)
    numbers = numbers[np.lexsort((value[numbers], problem[numbers]))]
    basin, share, minimizer = np.full(cases.count, -1), np.full(cases.count, np.nan), np.full(ends.shape, np.nan)
    ran = np.bincount(problem[cases.status != "pending"], minlength=cases.count)
    for runs in np.split(numbers, np.flatnonzero(np.diff(problem[numbers])) + 1):
        left, rank = runs, 0
        while len(left):
            best = left[0]
            agrees = ~(np.abs(ends[left] - ends[best]) > slack[best]).any(axis=1)
            inside, left = left[agrees], left[~agrees]
            basin[inside], minimizer[inside], share[inside] = rank, ends[best], len(inside) / ran[problem[best]]
            rank += 1
        if np.isnan(value[runs]).all():
            basin[runs] = np.argsort(np.argsort(-np.bincount(basin[runs]), kind="stable"))[basin[runs]]
    return {
        "basin": ("number of the minimizer reached, from 0 for the best; -1 for none", basin),
        "share": ("share of the problem's runs that end in this basin", share),
        "start": ("start y0", cases.y[:, 0], "parameter"),
        "minimizer": ("minimizer of the basin", minimizer, "parameter"),
    }
