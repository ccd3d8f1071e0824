"""How fast y converges: case by case, or for the median of an ensemble."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import Cases, labelled
from parvarpro.analysis.fitting import Fits, fit
from parvarpro.analysis.references import Distances, held_after_convergence, measure, norm
from parvarpro.analysis.statistics import counts, quantiles
from parvarpro.errors import InputError


def convergence_rates(dataset: xr.Dataset, over: str | Iterable[str] | None = None) -> xr.Dataset:
    """`rate`, the fitted factor a step of ‖y_k − y*‖, with its `regime` and the range and quality of the fit.

    The same names with `gap_` describe the distance to exact GenVarPro. `reference` says where y* came from; see
    `distances`. With `over="seed"` the good members' median is fitted, which smooths the staircases of single runs.
    """
    cases = Cases(dataset)
    found = measure(cases)
    if over is None:
        errors, gaps = fit_cases(cases, found)
        return cases.labelled({**errors.columns(), **gaps.columns("gap_"), **found.provenance()})
    kept, members = cases.ensembles(over)
    included = (cases.good & cases.has_y)[members]
    errors, gaps = fit_medians(cases, found, members, included)
    reference = ("where y* comes from, for the member with the least reliable one", weakest(found, members, included))
    return cases.labelled(
        {**errors.columns(), **gaps.columns("gap_"), "reference": reference, **counts(included)}, kept
    )


def fit_rates(errors: xr.DataArray, floor: float = 0.0) -> xr.Dataset:
    """The fit of `convergence_rates`, for any magnitudes by `iteration`. Values up to `floor` are left out."""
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
    k, scale, coarse = cases.iterations, _scale(cases, found), _ends_coarse(cases)
    errors, gaps = fit(found.error, k, found.floor, scale, coarse), fit(found.gap, k, found.gap_floor, scale, coarse)
    # A run that flies off seems to approach its own last iterate. Its growing steps give it away.
    if len(k) > 1:
        size = np.nan_to_num(norm(cases.y[:, 0]))
        lengths = norm(np.diff(cases.y, axis=1))
        steps = fit(lengths, k[:-1], 1e-8 * size, size, coarse)
        has_grown = lengths[np.arange(cases.count), np.maximum(cases.length - 2, 0)] > lengths[:, 0]
        errors.replace((steps.regime == "diverged") & has_grown & (errors.regime == "too_short"), "diverged", steps)
    errors.replace(~(cases.sound & cases.has_y) & (errors.regime != "diverged"), "none")
    gaps.replace((~cases.sound & (gaps.regime != "diverged")) | (found.gap_reference == "none"), "none")
    return errors, gaps


def fit_medians(cases: Cases, found: Distances, members: np.ndarray, included: np.ndarray) -> tuple[Fits, Fits]:
    def median(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(quantiles(np.where(included, values[members], np.nan), [0.5])[0])

    results = []
    for values, floor in ((found.error, found.floor), (found.gap, found.gap_floor)):
        curves = ensemble_curves(cases, values, members, included, [0.5])[0]
        fits = fit(
            curves, cases.iterations, median(floor), median(_scale(cases, found)), median(_ends_coarse(cases)) > 0
        )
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


def weakest(found: Distances, members: np.ndarray, included: np.ndarray) -> np.ndarray:
    names = ["self", "tight", "exact"]
    return np.select([((found.reference[members] == name) & included).any(axis=1) for name in names], names, "none")


def _scale(cases: Cases, found: Distances) -> np.ndarray:
    return np.nan_to_num(np.fmax(norm(found.y_star), norm(cases.y[:, 0])))


def _ends_coarse(cases: Cases) -> np.ndarray:
    return cases.final(cases.history("tolerance")) > 1e-9
