"""Whether the paper's theorem and its two lemmas held, and where rounding stops them from being tested."""

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import PAPERS_EPS_FACTOR, Cases, Columns, first_iteration, last_true
from parvarpro.analysis.references import Distances, measure
from parvarpro.errors import InputError

BOUNDS = ("x", "residual", "jacobian")
#: At this tolerance the bounds are only ten times the rounding error of the solution they are compared with.
_SMALLEST_TOLERANCE = 10 * np.finfo(float).eps


def check_theorem(dataset: xr.Dataset) -> xr.Dataset:
    """Whether ‖y_k − y*‖ ≤ 2⁻ᵏ for k ≥ 1, as far as rounding and the uncertainty of y* let one tell.

    `held` is true where at least one iteration could be checked and none broke the inequality.
    """
    cases = Cases(dataset)
    found = measure(cases)
    found.warn_of_own_references()
    return cases.labelled({**theorem_columns(cases, found), **found.provenance()})


def check_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Whether the errors in x, the residual and the Jacobian stayed below the paper's bounds, by `bound`.

    An iteration is checked where the lemmas' premises hold: εκ < 1, and the inner solve met its tolerance.
    """
    cases = Cases(dataset)
    if not has_diagnostics(cases):
        raise InputError("The dataset has no errors and bounds. Run the study with `diagnostics = true` in [output].")
    return cases.labelled(bound_columns(cases)).assign_coords(bound=np.array(BOUNDS, dtype=object))


def has_diagnostics(cases: Cases) -> bool:
    names = [f"{name}_error{suffix}" for name in BOUNDS for suffix in ("", "_bound")]
    return all(name in cases.dataset for name in (*names, "tolerance", "ratio"))


def theorem_columns(cases: Cases, found: Distances) -> Columns:
    k, floor = cases.iterations, found.floor[:, None]
    limit, exists = 0.5**k, ~np.isnan(found.error) & (k >= 1)
    # Below the floor the inequality cannot be confirmed, but an error well above it still breaks it.
    broken = exists & (found.error > np.maximum(limit, floor))
    decidable = exists & (limit >= floor)
    checked = decidable | broken
    last_broken, last_checked = last_true(broken), last_true(checked)
    holds_from = np.where(last_checked > last_broken, np.maximum(last_broken, 0) + 1, np.nan)
    return {
        **_verdicts(checked, broken),
        "holds_from": ("iteration from which the inequality held to the last one checked", holds_from),
        "rounding_from": ("first iteration at which 2^-k is below the floor", first_iteration(exists & ~decidable)),
        "tolerance_halves": (
            "whether the schedule is halving, with an eps_factor of at most 0.5, as the theorem assumes",
            (cases.schedule == "halving") & (cases.eps_factor <= PAPERS_EPS_FACTOR),
        ),
    }


def bound_columns(cases: Cases) -> Columns:
    errors = np.stack([cases.history(f"{name}_error") for name in BOUNDS], axis=1)
    bounds = np.stack([cases.history(f"{name}_error_bound") for name in BOUNDS], axis=1)
    tolerance, inner = cases.history("tolerance")[:, None], cases.history("inner_status")[:, None]
    inexact = ~np.isnan(tolerance) & ~np.isnan(errors)
    bounded = inexact & np.isfinite(bounds)
    met = cases.history("ratio")[:, None] < tolerance
    rounded = bounded & ((inner == "stagnated") | (inner == "consistent") | (tolerance < _SMALLEST_TOLERANCE))
    checked, exceeded = bounded & met & ~rounded, bounded & (errors > bounds)
    with np.errstate(divide="ignore", invalid="ignore"):
        worst = np.fmax.reduce(np.where(checked, errors / bounds, np.nan), axis=2)
    columns = {
        **_verdicts(checked, checked & exceeded),
        "worst_ratio": ("largest ratio of error to bound among the iterations checked", worst),
        "too_loose": (
            "iterations without a bound, as tolerance times condition is 1 or more",
            (inexact & ~bounded).sum(2),
        ),
        "unmet": ("iterations whose inner solve gave up above rounding", (bounded & ~met & ~rounded).sum(axis=2)),
        "rounding_from": ("first iteration whose tolerance rounding puts out of reach", first_iteration(rounded)),
        "exceeded_from": ("first iteration with the error above the bound, checked or not", first_iteration(exceeded)),
    }
    estimated = np.zeros(cases.count, dtype=bool)
    if "diagnostics_estimated" in cases.dataset:
        estimated = cases.flat(cases.dataset["diagnostics_estimated"]) == 1
    return {
        **{name: (*column, "bound") for name, column in columns.items()},
        "estimated": ("whether errors and bounds are estimates from iterative solves", estimated),
    }


def _verdicts(checked: np.ndarray, broken: np.ndarray) -> Columns:
    return {
        "held": ("whether something was checked and nothing was broken", checked.any(axis=-1) & ~broken.any(axis=-1)),
        "checked": ("number of iterations checked", checked.sum(axis=-1)),
        "violations": ("number of iterations that broke the inequality", broken.sum(axis=-1)),
        "first_violation": ("first iteration that broke the inequality", first_iteration(broken)),
    }
