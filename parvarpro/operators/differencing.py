"""Derivatives of A(y) by second-order finite differences, with a step fitted to each parameter.

A step proportional to |y_j| fails for a peak position of 10⁶ with a width of 1, and for a parameter that passes
through zero. So the three evaluations themselves judge the step: it shrinks while the second difference shows
curvature, and grows while the first difference drowns in rounding. A second difference that no step removes is the
model's own rounding or noise, and the search starts again with that as its precision.
"""

from collections.abc import Callable

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.operators.base import Affine, Model
from parvarpro.operators.composite import combine
from parvarpro.parallel.noise import probe

_MAX_TRIES = 8
_COARSEST_PRECISION = 1e-3


class Estimate(Affine):
    #: The relative precision of the values that were differenced.
    precision: float


def finite_differences(
    model: Model, y: np.ndarray, evaluate: Callable[[np.ndarray], Affine], precision: float = 2.2e-16
) -> list[Estimate]:
    centre = evaluate(y)
    return [_derivative(model, y, j, centre, evaluate, precision) for j in range(len(y))]


def _derivative(
    model: Model, y: np.ndarray, j: int, centre: Affine, evaluate: Callable[[np.ndarray], Affine], precision: float
) -> Estimate:
    ideal = precision ** (1 / 3)
    step = ideal * (abs(y[j]) or 1.0)
    largest = min(max(1e-2 * abs(y[j]), 20 * ideal) if y[j] else np.inf, (model.upper[j] - model.lower[j]) / 4)
    middle = _sample(centre)
    derivative, has_shrunk, is_resolved, bends = None, False, True, list[float]()
    for _ in range(_MAX_TRIES):
        step = max(min(step, largest), 4 * np.spacing(abs(y[j])))
        step = (y[j] + step) - y[j]
        if y[j] - step < model.lower[j]:
            shifts, weights = (1, 2), (-1.5, 2.0, -0.5)
        elif y[j] + step > model.upper[j]:
            shifts, weights = (-1, -2), (1.5, -2.0, 0.5)
        else:
            shifts, weights = (-1, 1), (0.0, -0.5, 0.5)
        try:
            others = [evaluate(y + shift * step * (np.arange(len(y)) == j)) for shift in shifts]
        except ModelError:
            if derivative is not None:
                break
            step, has_shrunk = step / 100, True
            continue
        derivative = combine([weight / step for weight in weights], [centre, *others])
        near, far = map(_sample, others)
        line = (near, middle, far) if shifts == (-1, 1) else (middle, near, far)
        change, bend = _relative_differences(model, *line)
        is_bent = bend > 100 * precision and bend > 30 * ideal * change
        is_resolved = not is_bent and (change > 0 or not bends)
        if is_bent:
            bends.append(bend)
            step, has_shrunk = step * max(ideal * change / bend, 1e-3), True
        elif change < ideal / 100 and step < largest / 2 and not has_shrunk:
            step *= min(ideal / max(change, 1e-300), 1e4)
        else:
            break
    if derivative is None:
        raise ModelError(
            f"the model is not finite on both sides of {model.parameter_names[j]} = {y[j]:g}, "
            "so it cannot be differentiated; set `bounds`, or give its derivatives"
        )
    if not is_resolved and (noise := max((bend for bend in bends if bend < _COARSEST_PRECISION), default=0.0)):
        return _derivative(model, y, j, centre, evaluate, noise)
    estimate = Estimate(derivative.operator, derivative.offset)
    estimate.precision = precision
    return estimate


def natural_sizes(model: Model, y: np.ndarray, data_size: float) -> np.ndarray:
    """For each parameter, the change that would alter a column by its own size, or the offset by that of the data."""

    def largest_entries(value: Affine) -> np.ndarray:
        return np.max(model.group.allgather(np.abs(_sample(value)).max(axis=0, initial=0.0)), axis=0)

    centre = model.at(y)
    sizes = largest_entries(centre)
    if centre.offset is not None:
        sizes[-1] = max(sizes[-1], data_size)
    sizes[sizes == 0] = np.inf
    with np.errstate(divide="ignore"):
        return 1 / np.array([np.max(largest_entries(slope) / sizes) for slope in model.derivatives(y)])


def _sample(value: Affine) -> np.ndarray:
    """Columns that stand for the map: its own where it is dense, since their scales may differ widely."""
    operator = value.operator
    columns = operator.dense()
    if columns is None:
        columns = (operator @ probe(operator.group, operator.columns))[:, None]
    return columns if value.offset is None else np.column_stack([columns, np.atleast_2d(value.offset).T])


def _relative_differences(model: Model, left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> tuple[float, float]:
    """The first and second differences of the column that changes most, relative to its size."""
    parts = (np.maximum(np.abs(left), np.maximum(np.abs(middle), np.abs(right))), (right - left) / 2)
    sizes = [np.abs(part).max(axis=0, initial=0.0) for part in (*parts, right - 2 * middle + left)]
    size, first, second = np.max(model.group.allgather(sizes), axis=0)
    size[size == 0] = 1.0
    column = np.argmax((first + second) / size)
    return first[column] / size[column], second[column] / size[column]
