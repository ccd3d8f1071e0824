"""The central differences of a small dense model, in all parameters at once.

At this size a call to NumPy costs more than its arithmetic. So the values at all shifted points go into one array, and
each round of the searches for the steps is judged in a few calls. The steps are those of `central_difference`, which
takes over for a parameter at a bound, at the edge of the model's domain, or in a noisy model.
"""

import math
from collections.abc import Callable

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.problem.differencing import Evaluate, central_difference
from parvarpro.problem.model import Affine, Model, as_table
from parvarpro.problem.step_search import StepSearch, relative_differences

#: Gives `as_table` of the map at a y that it may keep. The entries need not be finite, and last until its next call.
Tabulate = Callable[[np.ndarray], np.ndarray]

# Half the first difference of three values in a line, and their second difference.
_DIFFERENCES = np.array([[-0.5, 0.0, 0.5], [1.0, -2.0, 1.0]])


def stacked_differences(
    model: Model, y: np.ndarray, centre: Affine, tabulate: Tabulate, evaluate: Evaluate, precision: float
) -> np.ndarray:
    """`as_table` of each derivative, of the map whose value at y is `centre`. The caller silences overflow."""
    middle, values, lower, upper = as_table(centre), y.tolist(), model.lower.tolist(), model.upper.tolist()
    slopes = np.empty((len(values), *middle.shape))
    searches = [(j, StepSearch(value, upper[j] - lower[j], precision)) for j, value in enumerate(values)]
    while searches:
        # For each search: the values below y, at it and above it, and the two `_DIFFERENCES`.
        block = np.empty((5, len(searches), *middle.shape))
        block[1] = middle
        for i, (j, search) in enumerate(searches):
            below, above = y.copy(), y.copy()
            below[j], above[j] = low, high = values[j] - search.step, values[j] + search.step
            try:
                if low < lower[j] or high > upper[j]:
                    raise ModelError("the step leaves the domain")
                block[0, i] = tabulate(below)
                block[2, i] = tabulate(above)
            except ModelError:
                block[::2, i] = np.nan
        flat = block.reshape(5, -1)
        _DIFFERENCES.dot(flat[:3], flat[3:])
        found, tried, searches = relative_differences(np.maximum.reduce(np.abs(block), 3)), searches, []
        for i, (j, search) in enumerate(tried):
            if is_finite := sum(found[i]) < math.inf:
                np.multiply(block[3, i], 1 / search.step, slopes[j])
                search.judge(*found[i])
            if not is_finite or (search.is_over and search.noise):
                start = search.noise if is_finite else precision
                slopes[j] = as_table(central_difference(model, y, j, centre, evaluate, start))
            elif not search.is_over:
                searches.append((j, search))
    return slopes
