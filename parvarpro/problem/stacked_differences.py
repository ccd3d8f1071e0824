"""The central differences of a small dense model, in all parameters at once.

At this size a call to NumPy costs more than its arithmetic. So the values at all shifted points go into one array, and
each round of the searches for the steps is judged in a few calls. The steps are those of `central_difference`, which
takes over for a parameter at a bound, at the edge of the model's domain, or in a noisy model.
"""

from collections.abc import Callable

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.problem.differencing import Evaluate, central_difference
from parvarpro.problem.model import Affine, Model, as_table
from parvarpro.problem.step_search import StepSearch, relative_differences

#: Gives `as_table` of the map at a y that it may keep. The entries need not be finite, and last until its next call.
Tabulate = Callable[[np.ndarray], np.ndarray]


# Values that are not finite show in the differences.
@np.errstate(all="ignore")
def stacked_differences(
    model: Model, y: np.ndarray, centre: Affine, tabulate: Tabulate, evaluate: Evaluate, precision: float
) -> np.ndarray:
    """`as_table` of each derivative, of the map whose value at y is `centre`."""
    middle, values, lower, upper = as_table(centre), y.tolist(), model.lower.tolist(), model.upper.tolist()
    slopes = np.empty((len(values), *middle.shape))
    searches = [(j, StepSearch(value, upper[j] - lower[j], precision)) for j, value in enumerate(values)]
    # The precision with which `central_difference` is to start, for the parameters that are left to it.
    awkward: dict[int, float] = {}
    while searches:
        for j, search in searches:
            if values[j] - search.step < lower[j] or values[j] + search.step > upper[j]:
                awkward[j] = precision
        if awkward:
            searches = [(j, search) for j, search in searches if j not in awkward]
        spans, found = _try(y, middle, [(j, search.step) for j, search in searches], tabulate)
        for i, (j, search) in enumerate(searches):
            if not sum(found[i]) < np.inf:
                awkward[j] = precision
                continue
            np.multiply(spans[i], 0.5 / search.step, out=slopes[j])
            search.judge(*found[i])
            if search.is_over and search.noise:
                awkward[j] = search.noise
        searches = [(j, search) for j, search in searches if not (search.is_over or j in awkward)]
    for j, start in awkward.items():
        slopes[j] = as_table(central_difference(model, y, j, centre, evaluate, start))
    return slopes


def _try(
    y: np.ndarray, middle: np.ndarray, steps: list[tuple[int, float]], tabulate: Tabulate
) -> tuple[np.ndarray, list[tuple[float, float]]]:
    """For each parameter and its step h, the table of A(y + h) − A(y − h), and the `relative_differences`."""
    block = np.empty((5, len(steps), *middle.shape))
    left, right, spans, bends = block[0], block[1], block[3], block[4]
    for i, (j, step) in enumerate(steps):
        below, above, value = y.copy(), y.copy(), y.item(j)
        below[j], above[j] = value - step, value + step
        try:
            left[i] = tabulate(below)
            right[i] = tabulate(above)
        except ModelError:
            block[:2, i] = np.nan
    block[2] = middle
    np.subtract(right, left, out=spans)
    np.subtract(right + left, block[2] + block[2], out=bends)
    return spans, relative_differences(np.maximum.reduce(np.abs(block), axis=3))
