"""How fast y converges: case by case, or for the median of an ensemble."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import Cases, labelled
from parvarpro.analysis.fitting import Fits, fit
from parvarpro.analysis.references import COARSE_TOLERANCE, Distances, held_after_convergence, measure, norm, size_of_y
from parvarpro.analysis.statistics import counts, quantiles
from parvarpro.errors import InputError

#: Steps below this share of ‖y⁰‖ may be noise, whose growth is no sign of divergence.
_NEGLIGIBLE_STEP = 1e-8


def convergence_rates(
    dataset: xr.Dataset, over: str | Iterable[str] | None = None, *, error: str | None = None
) -> xr.Dataset:
    """Fit how fast ‖y_k − y*‖ falls, for each case or for the median of each ensemble.

    Parameters
    ----------
    dataset : xarray.Dataset
        A study's results, or any selection of them that keeps whole histories.
    over : str or list of str, optional
        The dimensions to pool, such as "seed". The median of the `converged` and `completed` members is then fitted,
        which smooths the staircases of single runs.
    error : str, optional
        A history whose magnitude takes the place of ‖y_k − y*‖: a recorded quantity, "rre" or "gradient_norm".

    Returns
    -------
    xarray.Dataset
        Over the sweep's dimensions that are not pooled:

        regime
            "geometric", "algebraic", "plateau", "diverged", "too_short", or "none" where the error is unknown.
        rate
            The fitted factor per step. It describes the run only in the regimes "geometric" and "diverged".
        exponent
            p in (k + 1)⁻ᵖ, if the regime is "algebraic".
        level
            The height of a plateau.
        fit_start, fit_end
            The first and last iteration in the fit.
        r_squared, scatter
            The coefficient of determination, and the root-mean-square residual of the natural logarithm.
        gap_regime, gap_rate, …
            All of the above for the distance to the iterates of exact GenVarPro.
        reference
            Where y* comes from; see `distances`. With `over`, the least reliable source among the members.
        members, left_out
            With `over`: the number of members in the median, and of the others.

    Raises
    ------
    InputError
        If `over` names no dimension of the sweep, or `dataset` is not a study's or does not record the error.

    Examples
    --------
    >>> convergence_rates(dataset, over="seed").rate.sel(schedule="halving")
    """
    cases = Cases(dataset)
    found = measure(cases).with_error(cases, error)
    if over is None:
        errors, gaps = fit_cases(cases, found)
        return cases.labelled({**errors.columns(), **gaps.columns("gap_"), **found.provenance()})
    kept, members = cases.ensembles(over)
    included = (cases.good & found.has_error)[members]
    errors, gaps = fit_medians(cases, found, members, included)
    sources = least_reliable_reference(found, members, included)
    reference = ("where y* comes from, for the member with the least reliable one", sources)
    return cases.labelled(
        {**errors.columns(), **gaps.columns("gap_"), "reference": reference, **counts(included)}, kept
    )


def fit_rates(errors: xr.DataArray, floor: float = 0.0) -> xr.Dataset:
    """Fit a geometric or algebraic law to any sequences of magnitudes.

    Parameters
    ----------
    errors : xarray.DataArray
        Numbers that are not negative, with a dimension `iteration` that rises from 0 or above. NaN is skipped.
    floor : float, default 0
        Values up to this are left out of the fit.

    Returns
    -------
    xarray.Dataset
        `regime`, `rate`, `exponent`, `level`, `fit_start`, `fit_end`, `r_squared` and `scatter`, as in
        `convergence_rates`, over the other dimensions of `errors`.

    Raises
    ------
    InputError
        If `errors` is not such an array, or `floor` is negative.

    Examples
    --------
    >>> fit_rates(xr.DataArray(0.25 ** np.arange(12), dims="iteration")).rate.round(6).item()
    0.25
    """
    if not isinstance(errors, xr.DataArray) or not errors.sizes.get("iteration") or errors.dtype.kind not in "fiu":
        raise InputError("fit_rates takes an xarray.DataArray of numbers with a dimension `iteration`.")
    k = errors["iteration"].values
    if k.dtype.kind not in "fiu" or k[0] < 0 or np.any(np.diff(k) <= 0):
        raise InputError("The coordinate `iteration` must be numbers that rise from 0 or above.")
    values = errors.transpose(..., "iteration").values.reshape(-1, len(k)).astype(float)
    if np.any(values < 0) or not floor >= 0:
        raise InputError("fit_rates takes magnitudes, but a value or the floor is negative. Use abs().")
    start = np.nan_to_num(values[np.arange(len(values)), (values > 0).argmax(axis=1)])
    fits = fit(values, k, np.full(len(values), float(floor)), start, np.zeros(len(values), dtype=bool))
    return labelled(fits.columns(), [str(name) for name in errors.dims if name != "iteration"], errors)


def fit_cases(cases: Cases, found: Distances) -> tuple[Fits, Fits]:
    """The fits of each case's error, and of its distance to exact GenVarPro."""
    k, coarse = cases.iterations, _ends_coarse(cases)
    errors, gaps = (fit(values, k, floor, scale, coarse) for values, floor, scale in _sequences(cases, found))
    # A run that flies off seems to approach its own last iterate. Its growing steps give it away.
    if len(k) > 1:
        size = np.nan_to_num(norm(cases.y[:, 0]))
        lengths = norm(np.diff(cases.y, axis=1))
        steps = fit(lengths, k[:-1], _NEGLIGIBLE_STEP * size, size, coarse)
        has_grown = lengths[np.arange(cases.count), np.maximum(cases.length - 2, 0)] > lengths[:, 0]
        errors.replace((steps.regime == "diverged") & has_grown & (errors.regime == "too_short"), "diverged", steps)
    errors.replace(~(cases.sound & found.has_error) & (errors.regime != "diverged"), "none")
    gaps.replace((~cases.sound & (gaps.regime != "diverged")) | (found.gap_reference == "none"), "none")
    return errors, gaps


def fit_medians(cases: Cases, found: Distances, members: np.ndarray, included: np.ndarray) -> tuple[Fits, Fits]:
    """As `fit_cases`, for the median of the `included` cases in each row of `members`."""

    def median(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(quantiles(np.where(included, values[members], np.nan), [0.5])[0])

    results = []
    for values, floor, scale in _sequences(cases, found):
        curves = ensemble_curves(cases, values, members, included, [0.5])[0]
        fits = fit(curves, cases.iterations, median(floor), median(scale), median(_ends_coarse(cases)) > 0)
        fits.replace(np.isnan(curves).all(axis=1), "none")
        results.append(fits)
    return results[0], results[1]


def ensemble_curves(
    cases: Cases, values: np.ndarray, members: np.ndarray, included: np.ndarray, levels: list[float]
) -> np.ndarray:
    """Quantiles by level, ensemble and iteration.

    Members that have converged keep their last value, or the slow ones would take over. A curve ends once most have
    ended, or it would look like a plateau.
    """
    held = np.where(included[:, :, None], held_after_convergence(cases, values)[members], np.nan)
    running = (included[:, :, None] & (cases.iterations < cases.length[members][:, :, None])).sum(axis=1)
    return np.where(2 * running >= included.sum(axis=1)[:, None], quantiles(held.swapaxes(1, 2), levels), np.nan)


def least_reliable_reference(found: Distances, members: np.ndarray, included: np.ndarray) -> np.ndarray:
    """For each ensemble, the worst source of y* among its members."""
    names = ["self", "converged", "tight", "exact", "recorded"]
    return np.select([((found.reference[members] == name) & included).any(axis=1) for name in names], names, "none")


def _sequences(cases: Cases, found: Distances) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The error and the gap, each with its floor and its scale."""
    return [(found.error, found.floor, found.scale), (found.gap, found.gap_floor, size_of_y(cases, found.y_star))]


def _ends_coarse(cases: Cases) -> np.ndarray:
    """Whether each run's last inner solve was too loose to reach rounding."""
    return cases.final("tolerance") > COARSE_TOLERANCE
