"""Whether the paper's theorem and its two lemmas held, and where rounding stops them from being tested.

The paper is Español and Jeronimo (2024), Convergence Analysis of a Variable Projection Method for Regularized Separable
Nonlinear Inverse Problems. Let M = [A(y); λL] have m + q rows and the condition number κ, and let y have p entries. If
εκ < 1, an x̄ whose residual r̄ passes the test ‖Mᵀr̄‖ < ε ‖M‖ ‖r̄‖ has, by the lemmas,

    ‖x − x̄‖ < 2 κ² ε ‖b‖ / ((1 − εκ) ‖M‖),
    ‖r − r̄‖ < 2 κ ε ‖b‖ / (1 − εκ),
    ‖J − J̄‖ < 4 √(p (m + q)) max_j ‖∂A/∂y_j‖ κ² ε ‖b‖ / ((1 − εκ) ‖M‖).

The solver records both sides, and this module compares them. The theorem says that, from a start near y* and with
tolerances ε_k ≤ C 2⁻ᵏ for a C that depends on the problem,

    ‖y_k − y*‖ ≤ 2⁻ᵏ    for k ≥ 1.

Neither the nearness nor C can be checked. That the tolerances halve can.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import PAPERS_EPS_FACTOR, Cases, Columns, first_iteration, last_true
from parvarpro.analysis.references import Distances, measure
from parvarpro.errors import InputError

BOUNDS = ("x", "residual", "jacobian")
#: At this tolerance the bounds are only ten times the rounding error of the solution they are compared with.
_SMALLEST_TOLERANCE = 10 * np.finfo(float).eps


def check_theorem(dataset: xr.Dataset) -> xr.Dataset:
    """Check whether ‖y_k − y*‖ ≤ 2⁻ᵏ for k ≥ 1, as far as rounding and the uncertainty of y* let one tell.

    The inequality is tested for every schedule. The theorem of Español and Jeronimo (2024) promises it only from a
    start near y*, and with tolerances that at least halve each step. It is about variable projection, so runs of
    another `method` are not checked.

    Parameters
    ----------
    dataset : xarray.Dataset
        Whole histories from a study, best with `exact` or `tight` among the schedules to give y*.

    Returns
    -------
    xarray.Dataset
        Over the sweep's dimensions, with NaN for an iteration that does not exist:

        held
            Whether at least one iteration could be checked, and none broke the inequality.
        checked, violations
            The number of iterations that were checked, and that broke it.
        first_violation, holds_from
            The first iteration that broke it, and the one from which it held to the end.
        rounding_from
            The first iteration at which 2⁻ᵏ is below the floor of the error.
        tolerance_halves
            Whether the schedule is `halving` with an `eps_factor` of at most 0.5. It is false for a user's schedule.
        reference
            Where y* comes from; see `distances`.

    Raises
    ------
    InputError
        If `dataset` is not a study's.

    Warns
    -----
    ConvergenceWarning
        If some case has only its own last iterate for y*.
    """
    cases = Cases(dataset)
    found = measure(cases)
    found.warn_of_own_references()
    return cases.labelled({**theorem_columns(cases, found), **found.provenance()})


def check_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Check whether the errors in x, the residual and the Jacobian stayed below the paper's bounds.

    An iteration is checked where the premises of the lemmas of Español and Jeronimo (2024) hold: εκ < 1, and the inner
    solve met its tolerance ε. Runs of another `method` than "varpro" are not checked.

    Parameters
    ----------
    dataset : xarray.Dataset
        The results of a study with `diagnostics = true`, or any selection of them that keeps whole histories.

    Returns
    -------
    xarray.Dataset
        Over the sweep's dimensions and `bound`, which is "x", "residual" or "jacobian":

        held, checked, violations, first_violation
            As in `check_theorem`.
        worst_ratio
            The largest error divided by its bound, among the iterations checked.
        too_loose
            The number of iterations with εκ ≥ 1, which have no bound.
        unmet
            The number of iterations whose inner solve ran out of iterations or broke down.
        rounding_from
            The first iteration whose tolerance rounding puts out of reach.
        exceeded_from
            The first iteration with an error above its bound, checked or not.
        estimated
            Whether the errors and bounds are estimates from iterative solves. It has no dimension `bound`.

    Raises
    ------
    InputError
        If `dataset` has no diagnostics.
    """
    cases = Cases(dataset)
    if not has_diagnostics(cases):
        raise InputError("The dataset has no errors and bounds. Run the study with `diagnostics = true` in [output].")
    return cases.labelled(bound_columns(cases)).assign_coords(bound=np.array(BOUNDS, dtype=object))


def has_diagnostics(cases: Cases) -> bool:
    """Whether the study recorded the inner solves' errors and their bounds."""
    names = [f"{name}_error{suffix}" for name in BOUNDS for suffix in ("", "_bound")]
    return all(name in cases.dataset for name in (*names, "tolerance", "ratio"))


def theorem_columns(cases: Cases, found: Distances) -> Columns:
    """The variables of `check_theorem`, with a row for each case."""
    k, floor = cases.iterations, found.floor[:, None]
    limit, exists = 0.5**k, ~np.isnan(found.error) & (k >= 1) & cases.is_varpro[:, None]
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


def beyond_theorem(cases: Cases) -> dict[str, np.ndarray]:
    """The cases that leave the theorem's setting, by cause: through the study's keys, or through its factory."""

    def having(key: str, test: Callable[[Any], bool]) -> np.ndarray:
        return np.array([value is not None and test(value) for value in cases.values_of(key)])

    def imposed(word: str) -> np.ndarray:
        return np.array([word in words.split() for words in cases.texts("conditions")])

    lam = cases.history("lam_used")
    return {
        "a rule for λ": having("lam", lambda value: str(value).isalpha()) | (np.abs(np.diff(lam)) > 0).any(axis=1),
        "tv": having("regularizer", lambda value: value == "tv") | imposed("tv"),
        "another criterion": having("criterion", lambda value: value not in ("auto", "residual")),
        "a likelihood": having("likelihood", lambda value: value != "gaussian") | imposed("likelihood"),
        "x_bounds": having("x_bounds", lambda value: True) | imposed("x_bounds"),
    }


def bound_columns(cases: Cases) -> Columns:
    """The variables of `check_bounds`, with a row for each case and a column for each bound."""
    errors = np.stack([cases.history(f"{name}_error") for name in BOUNDS], axis=1)
    bounds = np.stack([cases.history(f"{name}_error_bound") for name in BOUNDS], axis=1)
    tolerance, inner = cases.history("tolerance")[:, None], cases.history("inner_status")[:, None]
    inexact = ~np.isnan(tolerance) & ~np.isnan(errors) & cases.is_varpro[:, None, None]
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
    """What both checks report, from masks whose last axis is the iteration."""
    return {
        "held": ("whether something was checked and nothing was broken", checked.any(axis=-1) & ~broken.any(axis=-1)),
        "checked": ("number of iterations checked", checked.sum(axis=-1)),
        "violations": ("number of iterations that broke the inequality", broken.sum(axis=-1)),
        "first_violation": ("first iteration that broke the inequality", first_iteration(broken)),
    }
