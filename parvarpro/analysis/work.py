"""What a given accuracy in y costs, and which schedule and tolerances buy it cheapest.

A run reaches the accuracy δ at K = min{k : ‖y_j − y*‖ ≤ δ for all j ≥ k}, and its work is the sum of the costs of the
iterates 0 to K. The work within which a share s of n runs reach δ is the ⌈s n⌉-th smallest, where a miss counts as
infinite.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import Cases, last_true
from parvarpro.analysis.quantities import cumulative_cost
from parvarpro.analysis.references import Distances, measure
from parvarpro.errors import InputError

#: The keys among which `cheapest_settings` chooses.
CHOICES = ("schedule", "eps0", "eps0_kappa", "eps_factor", "outer_solver", "method")
DEFAULT_SHARE = 0.9
#: Keeps a whole s n, such as 0.07 × 100, from being rounded up for its rounding error.
_ROUNDING_SLACK = 1e-9


def work_to_accuracy(
    dataset: xr.Dataset, accuracy: float | Sequence[float], *, cost: str = "operator_products", error: str | None = None
) -> xr.Dataset:
    """Find the steps and the work after which ‖y_k − y*‖ stays within an accuracy.

    Parameters
    ----------
    dataset : xarray.Dataset
        A study's results, or any selection of them that keeps whole histories.
    accuracy : float or list of float
        Positive distances from y*. A list adds the dimension `accuracy`.
    cost : str, default "operator_products"
        Or "inner_iterations", "seconds", or a recorded running total. `exact` factors M, so its two counts are NaN.
    error : str, optional
        A history whose magnitude takes the place of ‖y_k − y*‖: a recorded quantity, "rre" or "gradient_norm".

    Returns
    -------
    xarray.Dataset
        Over the sweep's dimensions:

        reached
            Whether the error fell to the accuracy and stayed there.
        decidable
            Whether y* is known well enough to tell. If not, `reached` is false.
        steps, work
            The steps taken and the cost spent until then; NaN if it was not reached.
        reference
            Where y* comes from; see `distances`.

    Raises
    ------
    InputError
        If an accuracy is not positive, or `dataset` does not record the cost or the error.

    Warns
    -----
    ConvergenceWarning
        If some case has only its own last iterate for y*.
    """
    cases, targets = Cases(dataset), _checked(accuracy)
    found = measure(cases).with_error(cases, error)
    found.warn_of_own_references()
    spent = cumulative_cost(cases, cost)
    steps, work = np.stack([steps_and_work(cases, found, spent, target) for target in targets], axis=-1)
    columns = {
        "reached": ("whether the error fell to the accuracy and stayed there", ~np.isnan(steps), "accuracy"),
        "decidable": ("whether y* is known well enough to tell", targets >= found.floor[:, None], "accuracy"),
        "steps": ("steps to reach the accuracy", steps, "accuracy"),
        "work": (f"{cost} to reach the accuracy", work, "accuracy"),
    }
    result = cases.labelled({**columns, **found.provenance()}).assign_coords(accuracy=targets)
    return result if np.ndim(accuracy) else result.isel(accuracy=0)


def cheapest_settings(
    dataset: xr.Dataset,
    accuracy: float,
    share: float = DEFAULT_SHARE,
    *,
    cost: str = "operator_products",
    error: str | None = None,
) -> xr.Dataset:
    """Find the schedule and tolerances with which most runs reach an accuracy in y at the least cost.

    The settings are the swept values of `schedule`, `eps0`, `eps0_kappa`, `eps_factor`, `outer_solver` and `method`.
    All other dimensions of the sweep make up the ensemble. Failed members count as misses.

    Parameters
    ----------
    dataset : xarray.Dataset
        A study's results, or any selection of them that keeps whole histories.
    accuracy : float
        The distance from y* to reach and stay within.
    share : float, default 0.9
        The share of the ensemble that has to reach it: above 0, and at most 1.
    cost : str, default "operator_products"
        Or "inner_iterations", "seconds", or a recorded running total. `exact` factors M, so its two counts are NaN.
    error : str, optional
        A history whose magnitude takes the place of ‖y_k − y*‖: a recorded quantity, "rre" or "gradient_norm".

    Returns
    -------
    xarray.Dataset
        Over the settings' dimensions:

        work
            The cost within which `share` of the members reach the accuracy; NaN if fewer do.
        share_reached
            The share that reach it at all.
        cheapest
            True for the winner.
        members, left_out
            The number of members that count, and of those that are pending or have no parameters.
        undecidable
            The number counted as misses because y* is not known well enough.
        best_schedule, best_eps0, best_eps0_kappa, best_eps_factor, best_outer_solver, best_method
            The winner's values, or None if no setting qualifies. The last five exist where their key is swept.

    Raises
    ------
    InputError
        If `accuracy` or `share` is out of range, or `dataset` does not record the cost or the error.

    Warns
    -----
    ConvergenceWarning
        If some case has only its own last iterate for y*.

    Examples
    --------
    >>> cheapest_settings(dataset, accuracy=1e-8).best_schedule.item()
    """
    cases = Cases(dataset)
    if np.ndim(accuracy):
        raise InputError("cheapest_settings takes one accuracy. Call it once for each.")
    if not 0 < share <= 1:
        raise InputError(f"share must be above 0 and at most 1, not {share!r}.")
    found = measure(cases).with_error(cases, error)
    found.warn_of_own_references()
    return compare_settings(cases, found, _checked(accuracy)[0], share, cost)


def choices(cases: Cases) -> tuple[list[str], np.ndarray]:
    """The dimensions of the settings to choose among, and the case numbers with a row for each setting."""
    return cases.ensembles([dim for dim in cases.dims if dim not in cases.dims_with(*CHOICES)])


def compare_settings(cases: Cases, found: Distances, accuracy: float, share: float, cost: str) -> xr.Dataset:
    """The result of `cheapest_settings`, from distances that are already measured."""
    kept, members = choices(cases)
    steps, work = steps_and_work(cases, found, cumulative_cost(cases, cost), accuracy)[:, members]
    sizes = ((cases.status != "pending") & (found.has_error | (cases.length == 0)))[members].sum(axis=1)
    enough = np.maximum(np.ceil(share * sizes - _ROUNDING_SLACK).astype(int), 1)
    budget = np.sort(work, axis=1)[np.arange(len(members)), enough - 1]
    winner = None if np.isnan(budget).all() else int(np.nanargmin(budget))
    undecidable = (cases.sound & found.has_error & (found.floor > accuracy))[members]
    reached = np.where(sizes > 0, (~np.isnan(steps)).sum(axis=1) / np.maximum(sizes, 1), np.nan)
    columns = {
        "work": (f"{cost} within which the share reaches the accuracy", budget),
        "share_reached": ("share of the members that reach the accuracy", reached),
        "cheapest": ("whether this is the cheapest setting", np.arange(len(members)) == winner),
        "members": ("number of members that ran", sizes),
        "left_out": ("number of members that are pending or have no parameters", members.shape[1] - sizes),
        "undecidable": ("number of members counted as misses as y* is not known well enough", undecidable.sum(axis=1)),
    }
    result = cases.labelled(columns, kept).assign_attrs(accuracy=accuracy, share=share, cost=cost)
    swept = {key: cases.flat(cases.dataset[key]) for key in CHOICES if key in cases.dataset.coords}
    for key, values in {**swept, "schedule": cases.schedule}.items():
        best = None if winner is None else values.tolist()[members[winner, 0]]
        result[f"best_{key}"] = ((), np.array(best, dtype=object), {"long_name": f"{key} of the cheapest setting"})
    return result


def steps_and_work(cases: Cases, found: Distances, spent: np.ndarray, accuracy: float) -> np.ndarray:
    """Steps and work; NaN where the accuracy is not reached. Passing y* by luck does not count."""
    stays = (found.error <= accuracy) & (cases.iterations > last_true(found.error > accuracy)[:, None])
    steps = stays.argmax(axis=1)
    reached = cases.sound & stays.any(axis=1) & (accuracy >= found.floor)
    return np.where(reached, [steps, spent[np.arange(cases.count), steps]], np.nan)


def _checked(accuracy: float | Sequence[float]) -> np.ndarray:
    """The accuracies as a 1-D array of positive numbers."""
    targets = np.atleast_1d(accuracy)
    if targets.ndim > 1 or not targets.size or targets.dtype.kind not in "fiu" or not np.all(targets > 0):
        raise InputError(f"accuracy must be a positive number or a list of them, not {accuracy!r}.")
    return targets.astype(float)
