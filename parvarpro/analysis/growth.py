"""How the work of a whole run grows with the size n of the problem.

The power law c nᵖ is fitted by least squares to the logarithms. The exponent p is 0 for a count that does not depend on
the mesh.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import ARGUMENT_PREFIX, Cases
from parvarpro.analysis.lines import suffix_lines
from parvarpro.analysis.quantities import COSTS, total_cost
from parvarpro.analysis.statistics import quantiles
from parvarpro.errors import InputError

#: The arguments of a factory that are taken for a size, in upper or lower case.
SIZE_ARGUMENTS = ("size", "side", "n", "nx", "mesh", "grid", "cells", "elements", "nodes", "points", "resolution")


class Size(NamedTuple):
    """A swept size, with its value at each position of its dimension."""

    key: str
    dim: str
    values: np.ndarray


class Growth(NamedTuple):
    """Each array has a row for each setting, and then an axis for the `quantities`. `value` has the sizes last."""

    dims: list[str]
    quantities: list[str]
    #: A case of each setting, at each size.
    examples: np.ndarray
    value: np.ndarray
    exponent: np.ndarray
    exponent_error: np.ndarray
    factor: np.ndarray
    sizes: np.ndarray


def fit_growth(
    dataset: xr.Dataset, size: str | None = None, over: str | Iterable[str] | None = None, *, cost: str | None = None
) -> xr.Dataset:
    """Fit a power law c nᵖ to the steps, iterations, products and seconds of whole runs against a swept size n.

    Only `converged` and `completed` runs count, since the work of a run that was cut short is that of its limit.

    Parameters
    ----------
    dataset : xarray.Dataset
        A study's results, or any selection of them that keeps whole histories.
    size : str, optional
        The swept key or factory's argument that is n. A list, such as [rows, columns], counts as its product. By
        default `size`, or an argument with a name such as `side`, `n` or `cells`.
    over : str or list of str, optional
        The dimensions to pool, such as "seed". The median at each size is then fitted.
    cost : str, optional
        A recorded running total, which is fitted too.

    Returns
    -------
    xarray.Dataset
        Over the sweep's other dimensions and `quantity`, which is "steps", "inner_iterations", "operator_products",
        "seconds" or `cost`:

        exponent, factor
            p and c; NaN with fewer than 2 sizes.
        exponent_error
            The standard error of p, from the scatter about the law; NaN with fewer than 3 sizes.
        sizes
            The number of sizes in the fit: those with a positive value.
        value
            The totals, along the size's dimension too.

    Raises
    ------
    InputError
        If no size is swept, `over` names no other dimension, or `dataset` does not record the cost.

    Examples
    --------
    >>> fit_growth(dataset, "side", over="seed").exponent.sel(quantity="operator_products")
    """
    cases = Cases(dataset)
    if (swept := find_size(cases, size)) is None:
        raise InputError(f"No size is swept. Name the key that is one as `size`. {_swept_keys(cases)}")
    found = measure_growth(cases, swept, [over] if isinstance(over, str) else list(over or ()), cost)
    columns = {
        "exponent": ("exponent p in the law c n^p", found.exponent, "quantity"),
        "exponent_error": ("standard error of the exponent", found.exponent_error, "quantity"),
        "factor": ("factor c in the law c n^p", found.factor, "quantity"),
        "sizes": ("number of sizes in the fit", found.sizes, "quantity"),
        "value": ("total of a whole run, or the ensemble's median of those", found.value, "quantity", swept.dim),
    }
    result = cases.labelled(columns, found.dims).assign_coords(quantity=np.array(found.quantities, dtype=object))
    return result.assign_attrs(size=swept.key)


def find_size(cases: Cases, name: str | None) -> Size | None:
    """The size of that name, or else the first swept key that is named like one."""
    known = ("size", *(ARGUMENT_PREFIX + each for each in SIZE_ARGUMENTS))
    for dim in cases.dims:
        for key, values in cases.keys_on(dim).items():
            if key.lower() in known if name is None else key in (name, ARGUMENT_PREFIX + name):
                if values.dtype.kind in "fiu":
                    numbers = np.nanprod(values.reshape(len(values), -1), axis=1, dtype=float)
                    if np.all(np.isfinite(numbers) & (numbers > 0)) and np.ptp(numbers) > 0:
                        return Size(key, dim, numbers)
                if name is not None:
                    raise InputError(f"size = {name!r} must take two or more values that are positive numbers.")
    if name is not None:
        raise InputError(f"size = {name!r} is not swept. {_swept_keys(cases)}")
    return None


def measure_growth(cases: Cases, size: Size, pooled: list[str], cost: str | None) -> Growth:
    """The numbers of `fit_growth`."""
    if size.dim in pooled:
        raise InputError(f"{size.dim} holds the size, so it cannot be pooled. Remove it from `over`.")
    kept, members = cases.ensembles([size.dim, *pooled])
    members = members.reshape(len(members), len(size.values), -1)
    costs = [*(name for name in COSTS if name in cases.dataset), *([] if cost is None else [cost])]
    totals = {"steps": cases.steps, **{name: total_cost(cases, name) for name in costs}}
    good = np.where(cases.good, list(totals.values()), np.nan)
    value = quantiles(good[:, members], [0.5])[0].swapaxes(0, 1)
    rows = value.reshape(-1, len(size.values))
    used = np.isfinite(rows) & (rows > 0)
    with np.errstate(all="ignore"):
        lines = suffix_lines(np.log(size.values), np.log(rows), used).starting_at(np.zeros(len(rows), dtype=int))
        factor = np.exp(lines.intercept)
    # A zipped size may repeat.
    sizes = np.sum([used[:, size.values == each].any(axis=1) for each in np.unique(size.values)], axis=0)
    fitted = [np.where(sizes >= least, each, np.nan) for each, least in ((lines.slope, 2), (lines.slope_error, 3))]
    numbers = (each.reshape(value.shape[:2]) for each in (*fitted, np.where(sizes >= 2, factor, np.nan), sizes))
    return Growth(kept, list(totals), members[:, :, 0], value, *numbers)


def _swept_keys(cases: Cases) -> str:
    keys = [key for dim in cases.dims for key in cases.keys_on(dim)]
    return f"The swept keys are {', '.join(keys)}." if keys else "Nothing is swept."
