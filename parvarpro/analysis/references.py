"""Finds each case's y* and its run of exact GenVarPro, and measures the distances to both.

Español and Jeronimo (2024) bound the error ‖y_k − y*‖, and compare the inexact iterates with those of exact GenVarPro.
Here y* is the last iterate of a reference run, so it has an error of its own. If that run's steps shrink by a factor q
and the last has length s, the steps not taken sum to s q / (1 − q). With the machine precision u, errors below

    floor = 10 max(u ‖y*‖, s q / (1 − q))

are therefore neither fitted nor judged.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import INNER_KEYS, ROUTE_KEYS, STOP_KEYS, Cases, Columns
from parvarpro.analysis.quantities import magnitudes
from parvarpro.errors import ConvergenceWarning

#: A distance counts once it is this many times its own uncertainty.
MARGIN = 10
_ROUNDING = np.finfo(float).eps
#: The steps from which q is estimated: enough to span a stair, and few enough to leave out the transient.
_RECENT_STEPS = 4
#: The highest q, which keeps the sum finite for steps that do not shrink.
_SLOWEST_RATE = 0.99
#: Steps go one way if the displacement is at least this share of their total length.
_STRAIGHTNESS = 0.9
#: A last inner tolerance above this, rather than rounding, limits the accuracy of y.
COARSE_TOLERANCE = 1e-9


@dataclass
class Distances:
    """The variables of `distances`, with a row for each case. `gap_floor` is to `gap` what `floor` is to `error`."""

    error: np.ndarray
    gap: np.ndarray
    y_star: np.ndarray
    reference: np.ndarray
    gap_reference: np.ndarray
    floor: np.ndarray
    gap_floor: np.ndarray
    #: The size of the numbers of which `error` is a difference, to which its rounding error is proportional.
    scale: np.ndarray
    #: Whether the case has such an error at all.
    has_error: np.ndarray

    def with_error(self, cases: Cases, name: str | None) -> "Distances":
        """With the history of that name, if any, in the place of ‖y − y*‖. It needs no reference, and has no floor."""
        if name is None:
            return self
        error = magnitudes(cases, name)
        has_error = ~np.isnan(error).all(axis=1)
        first = np.nan_to_num(error[np.arange(cases.count), (error > 0).argmax(axis=1)])
        reference, floor = np.where(has_error, "recorded", "none"), np.where(has_error, 0.0, np.inf)
        return replace(self, error=error, reference=reference, floor=floor, scale=first, has_error=has_error)

    def provenance(self) -> Columns:
        return {"reference": ("where y* comes from: exact, tight, converged, self, recorded or none", self.reference)}

    def warn_of_own_references(self) -> None:
        if count := int((self.reference == "self").sum()):
            warnings.warn(
                f"{count} of {len(self.reference)} cases have no matching exact or tight case, so y* is their own last "
                'iterate and their errors may be understated. Add "tight" to the swept schedules.',
                ConvergenceWarning,
                stacklevel=3,
            )


def distances(dataset: xr.Dataset) -> xr.Dataset:
    """Measure how far each iterate is from the minimizer y*, and from the same iterate of exact GenVarPro.

    y* is the last iterate of the `converged` or `completed` `exact` case that differs only in how it is solved;
    failing that, of the `tight` one; failing that, of the case itself. All methods share one y*: that of
    "varpro" or, without such a case, that of the run which converged furthest. So select a schedule or a method after
    this call.

    Parameters
    ----------
    dataset : xarray.Dataset
        A study's results, or any selection of them that keeps whole histories.

    Returns
    -------
    xarray.Dataset
        Over the sweep's dimensions:

        error, gap
            ‖y_k − y*‖ and ‖y_k − y_k of exact GenVarPro‖, by `iteration`, in the parameters' own units.
        y_star
            y*, by `parameter`.
        floor
            The error below which rounding or the uncertainty of y* dominates.
        reference
            Where y* comes from: "exact", "tight", "converged", "self" or "none". With "self", a run that ends at the
            wrong point looks convergent.
        gap_reference
            The schedule that stands for exact GenVarPro: "exact", "tight" or "none". Other methods have no gap.

    Raises
    ------
    InputError
        If `dataset` is not a study's.
    """
    cases = Cases(dataset)
    found = measure(cases)
    return cases.labelled(
        {
            "error": ("distance of y from y*", found.error, "iteration"),
            "gap": ("distance of y from the iterate of exact GenVarPro", found.gap, "iteration"),
            "y_star": ("minimizer y*", found.y_star, "parameter"),
            "floor": ("error below which rounding or the uncertainty of y* dominates", found.floor),
            **found.provenance(),
            "gap_reference": ("schedule that stands for exact GenVarPro: exact, tight or none", found.gap_reference),
        }
    )


def measure(cases: Cases) -> Distances:
    """Pairs each case with its reference runs, and takes the distances."""
    own, has_iterates = np.arange(cases.count), cases.has_y
    match, kind = _minimizer_runs(cases)
    source = np.where(match < 0, own, match)
    reference = np.where(has_iterates, kind, "none")
    y_star = cases.final("y")[source]
    rounding = MARGIN * _ROUNDING * np.nan_to_num(norm(y_star))
    floor = np.maximum(rounding, MARGIN * remaining_error(cases)[source])
    floor[cases.without_parameters] = np.inf

    # Exact GenVarPro's iterates are what they are, however its run ended.
    exact_run = _matching(cases, has_iterates & cases.is_varpro, [("schedule",), INNER_KEYS])
    has_exact_run = (exact_run >= 0) & (exact_run != own) & has_iterates
    path = held_after_convergence(cases, cases.y)[exact_run]
    gap = np.where(has_exact_run[:, None], norm(cases.y - path), np.nan)
    # Past the end of a converged run, its iterates are known only as well as its limit.
    outlasts = (cases.length > cases.length[exact_run]) & (cases.status[exact_run] == "converged")
    gap_floor = np.where(outlasts, floor, rounding)
    gap_reference = np.where(has_exact_run, cases.schedule[exact_run], "none")
    error, scale = norm(cases.y - y_star[:, None]), size_of_y(cases, y_star)
    return Distances(error, gap, y_star, reference, gap_reference, floor, gap_floor, scale, has_iterates)


def size_of_y(cases: Cases, y_star: np.ndarray) -> np.ndarray:
    """The larger of ‖y⁰‖ and ‖y*‖."""
    return np.nan_to_num(np.fmax(norm(y_star), norm(cases.y[:, 0])))


def norm(vectors: np.ndarray) -> np.ndarray:
    """Over the parameters that a case has; NaN where it has none."""
    absent = np.isnan(vectors)
    lengths = np.hypot.reduce(np.where(absent, 0.0, vectors), axis=-1, initial=0.0)
    return np.where(absent.all(axis=-1), np.nan, lengths)


def held_after_convergence(cases: Cases, values: np.ndarray) -> np.ndarray:
    """A run that has converged stays where it is."""
    last = np.where(cases.status == "converged", np.maximum(cases.length - 1, 0), len(cases.iterations))
    return values[np.arange(cases.count)[:, None], np.minimum(cases.iterations, last[:, None])]


def remaining_error(cases: Cases, slowest: float = _SLOWEST_RATE) -> np.ndarray:
    """How far the last iterate may be from the limit, judged by the last few steps and a rate of at most `slowest`."""
    recent = cases.last("y", _RECENT_STEPS + 1)
    steps = np.nan_to_num(norm(np.diff(recent, axis=1)))
    taken = np.clip(cases.length - 1, 1, _RECENT_STEPS)
    first, last = steps[np.arange(cases.count), _RECENT_STEPS - taken], steps[:, -1]
    with np.errstate(all="ignore"):
        factor = np.nan_to_num((last / first) ** (1 / np.maximum(taken - 1, 1)), nan=0.0, posinf=1.0)
        factor = np.minimum(factor, slowest)
        if "gradient_norm" in cases.dataset:
            # A run that converges in a few steps speeds up, and its gradient shows what the last step has left.
            before, after = cases.last("gradient_norm", 2).T
            factor = np.where(cases.status == "converged", np.fmin(factor, after / before), factor)
        # The tail of a geometric series, unless the iterates go back and forth: then the limit lies among them.
        drifts = norm(recent[:, -1] - recent[:, 0]) > _STRAIGHTNESS * steps.sum(axis=1)
        tail = last * factor / (1 - factor)
    remaining = np.where(drifts | (factor < 0.5), tail, np.minimum(steps.max(axis=1), np.maximum(tail, last)))
    return np.where((cases.length > 1) | (cases.status == "converged"), remaining, np.inf)


def _minimizer_runs(cases: Cases) -> tuple[np.ndarray, np.ndarray]:
    """The number of the run that gives each case its y*, or −1, and the word for that source.

    Another route has other iterates but the same minimizer. A rival method may crawl however exact its solves are, so
    its own `exact` run comes last.
    """
    ignored = [("method", "schedule"), ("method", *INNER_KEYS), INNER_KEYS + ROUTE_KEYS]
    # A rival is often given more steps than variable projection.
    wider = _matching(cases, cases.good & cases.is_varpro, [INNER_KEYS + ROUTE_KEYS + STOP_KEYS])
    match = _matching(cases, cases.good & cases.is_varpro, ignored)
    match = np.where((match < 0) & ~cases.is_varpro, wider, match)
    furthest = np.where(match < 0, _furthest_converged(cases), -1)
    match = np.where(match < 0, furthest, match)
    match = np.where(match < 0, _matching(cases, cases.good, ignored), match)
    return match, np.select([match < 0, furthest >= 0], ["self", "converged"], cases.schedule[match])


def _furthest_converged(cases: Cases) -> np.ndarray:
    """Where several methods solve one problem, the run that is known best to have ended at its minimizer; else −1."""
    family = np.unique(cases.families(INNER_KEYS + ROUTE_KEYS + STOP_KEYS), return_inverse=True)[1]
    ran = [np.bincount(family, cases.has_y & (cases.method == name)) > 0 for name in np.unique(cases.method)]
    # `converged` is confirmed by a tighter solve. `completed` is not, and loose solves have fixed points of their own.
    is_tight = (cases.status == "converged") | ~(cases.final("tolerance") > COARSE_TOLERANCE)
    numbers = np.flatnonzero(cases.good & cases.has_y & is_tight & (np.sum(ran, axis=0) > 1)[family])
    numbers = numbers[np.lexsort((remaining_error(cases)[numbers], ~cases.is_varpro[numbers]))]
    return _first_in_family(family, numbers)


def _first_in_family(family: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """For each case, the first of these cases that is in its family, or −1."""
    chosen = np.full(len(family), -1)
    chosen[family[numbers[::-1]]] = numbers[::-1]
    return chosen[family]


def _matching(cases: Cases, eligible: np.ndarray, ignored: list[tuple[str, ...]]) -> np.ndarray:
    """The number of each case's exact counterpart, else of its tight one, else −1.

    A counterpart may differ in one set of the `ignored` keys, which are tried in order.
    """
    match = np.full(cases.count, -1)
    # A tight run whose inner solves gave up is not tight.
    tight = eligible & (cases.schedule == "tight")
    if tight.any() and "inner_status" in cases.dataset:
        inner = cases.history("inner_status")[tight]
        tight[tight] = ~((inner == "max_iterations") | (inner == "breakdown")).any(axis=1)
    families = list(map(cases.families, ignored))
    for candidates in (eligible & (cases.schedule == "exact"), tight):
        numbers = np.flatnonzero(candidates)
        for family in families:
            match = np.where(match < 0, _first_in_family(family, numbers), match)
    return match
