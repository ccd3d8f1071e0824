"""The histories that may stand for the error or the cost: ours, and those that a study's `record` has stored."""

import numpy as np

from parvarpro.analysis.cases import Cases
from parvarpro.errors import InputError

#: Our own costs, which are stored for each iteration by itself, with their names in a figure.
COSTS = {"operator_products": "products with M or Mᵀ", "inner_iterations": "inner iterations", "seconds": "seconds"}
#: Our own histories that measure an error.
ERRORS = ("rre", "gradient_norm", "exact_gradient_norm")


def magnitudes(cases: Cases, error: str) -> np.ndarray:
    """The absolute values of a history that stands for the error."""
    _require_among(cases, "error", error, ERRORS)
    values = np.abs(cases.history(error).astype(float))
    if np.isnan(values).all() and cases.sound.any():
        raise InputError(f"error = {error!r} is NaN in every case. Choose another quantity.")
    return values


def cumulative_cost(cases: Cases, cost: str) -> np.ndarray:
    """Up to and including the solve at iterate k. A recorded cost is a running total already."""
    _require_among(cases, "cost", cost, tuple(COSTS))
    if cost in COSTS:
        spent = np.cumsum(cases.history(cost), axis=1, dtype=float)
        return np.where(_is_counted(cases, cost)[:, None], spent, np.nan)
    spent = cases.history(cost).astype(float)
    if falling := (spent < np.fmax.accumulate(spent, axis=1)).any(axis=1).sum():
        raise InputError(
            f"cost = {cost!r} must be a running total, but it falls in {falling:,} of {cases.count:,} cases. "
            f'If it counts each iteration alone, replace it by its cumsum("iteration", skipna=False).'
        )
    return spent


def total_cost(cases: Cases, cost: str) -> np.ndarray:
    """That of each whole run."""
    if cost in COSTS:
        return np.where(_is_counted(cases, cost), cases.total(cost), np.nan)
    return np.fmax(np.fmax.reduce(cumulative_cost(cases, cost), axis=1), cases.final(cost))


def _is_counted(cases: Cases, cost: str) -> np.ndarray:
    """`exact` factors M, which no count includes."""
    return (cases.schedule != "exact") | (cost == "seconds")


def _require_among(cases: Cases, role: str, name: str, ours: tuple[str, ...]) -> None:
    offered = [*(each for each in ours if each in cases.dataset), *cases.recorded]
    if name not in offered:
        raise InputError(
            f"{role} = {name!r} is not among the {role}s that the dataset records: {', '.join(offered) or 'none'}."
        )
