"""Which starts lead to which minimizer."""

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import INNER_KEYS, Cases, Columns
from parvarpro.analysis.references import norm, remaining_error
from parvarpro.errors import InputError

DEFAULT_TOLERANCE = 1e-2


def find_basins(dataset: xr.Dataset, tolerance: float = DEFAULT_TOLERANCE) -> xr.Dataset:
    """Numbers the minimizers that each problem's runs ended at, from 0 for the one with the lowest criterion.

    Runs belong to one problem if they differ only in y⁰ and in how x is solved for, and to one `basin` if their last
    iterates agree to the relative `tolerance`. It is −1 for runs that are not good, or were still moving.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
    cases = Cases(dataset)
    return cases.labelled(basin_columns(cases, tolerance))


def basin_columns(cases: Cases, tolerance: float = DEFAULT_TOLERANCE) -> Columns:
    ends = cases.final(cases.y)
    # A parameter that ends near zero is judged by the size of the others, or by the way travelled.
    slack = tolerance * (np.abs(ends) + 0.01 * np.fmax(norm(ends), norm(ends - cases.y[:, 0]))[:, None])
    settled = cases.good & cases.has_y
    settled &= (cases.status == "converged") | (remaining_error(cases, slowest=0.9) <= norm(slack))
    value = cases.final(cases.history("criterion_value" if "criterion_value" in cases.dataset else "objective"))
    problem = cases.families((*INNER_KEYS, "y0"))
    numbers = np.flatnonzero(settled)
    numbers = numbers[np.lexsort((value[numbers], problem[numbers]))]
    basin, share, minimizer = np.full(cases.count, -1), np.full(cases.count, np.nan), np.full(ends.shape, np.nan)
    ran = np.bincount(problem[cases.status != "pending"], minlength=cases.count)
    for left in np.split(numbers, np.flatnonzero(np.diff(problem[numbers])) + 1):
        rank = 0
        while len(left):
            best = left[0]
            agrees = ~(np.abs(ends[left] - ends[best]) > slack[best]).any(axis=1)
            inside, left = left[agrees], left[~agrees]
            basin[inside], minimizer[inside], share[inside] = rank, ends[best], len(inside) / ran[problem[best]]
            rank += 1
    return {
        "basin": ("number of the minimizer reached, from 0 for the best; -1 for none", basin),
        "share": ("share of the problem's runs that end in this basin", share),
        "start": ("start y0", cases.y[:, 0], "parameter"),
        "minimizer": ("minimizer of the basin", minimizer, "parameter"),
    }
