"""Derivatives of A(y) by second-order finite differences, with a step fitted to each parameter.

    A′ ≈ (A(y + h) − A(y − h)) / 2h,    or at a bound    A′ ≈ ±(−3A(y) + 4A(y ± h) − A(y ± 2h)) / 2h.

For values of relative precision η, truncation and rounding balance where A changes by η^(1/3) of itself: Dennis and
Schnabel (1983), "Numerical Methods for Unconstrained Optimization and Nonlinear Equations", section 5.6.

A step proportional to |y_j| fails for a peak position of 10⁶ with a width of 1, and for a parameter that passes
through zero. So the three evaluations themselves judge the step: it shrinks while the second difference shows
curvature, and grows while the first difference drowns in rounding. A second difference that no step removes is the
model's own rounding or noise, and the search starts again with that as its precision.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.operators.blocks import Batch
from parvarpro.operators.composite import Combination
from parvarpro.operators.matrices import Matrix
from parvarpro.parallel.noise import probe
from parvarpro.problem.model import Affine, Model

# Each try costs two evaluations, and this many take the step across some twenty orders of magnitude.
_MAX_TRIES = 8
# A larger second difference is taken for a kink, not for noise.
_COARSEST_PRECISION = 1e-3
# A step stays within this share of |y_j|, or this multiple of η^(1/3) where y_j is near zero.
_LONGEST_SHARE, _LONGEST_NEAR_ZERO = 1e-2, 20
# A second difference shows curvature if it exceeds these multiples of the precision and of its expected size.
_ABOVE_ROUNDING, _ABOVE_EXPECTED = 100, 30
# A step is too short, or is cut after it has left the model's domain, by this factor.
_FAR_OFF = 100
# One try changes the step by a factor between these.
_MOST_SHRINKING, _MOST_GROWTH = 1e-3, 1e4
# Up to this many entries, the calls to NumPy cost more than copies do.
_FEW_ENTRIES = 10_000
# Shifts in steps, and the weights of the value at y and at each shift.
_CENTRAL, _FORWARD, _BACKWARD = ((-1, 1), (0.0, -0.5, 0.5)), ((1, 2), (-1.5, 2.0, -0.5)), ((-1, -2), (1.5, -2.0, 0.5))

Evaluate = Callable[[np.ndarray], Affine]


class Estimate(Affine):
    """A derivative from differences."""

    #: The relative precision of the values that were differenced.
    precision: float


def finite_differences(
    model: Model, y: np.ndarray, evaluate: Evaluate, precision: float = sys.float_info.epsilon
) -> Iterator[Estimate]:
    """The derivatives of `evaluate` in each parameter, from values within the model's domain, made one at a time."""
    centre = evaluate(y)
    return (central_difference(model, y, j, centre, evaluate, precision) for j in range(len(y)))


def _stencil(model: Model, y: np.ndarray, j: int, step: float) -> tuple[tuple[int, int], tuple[float, ...]]:
    if y[j] - step < model.lower[j]:
        return _FORWARD
    return _BACKWARD if y[j] + step > model.upper[j] else _CENTRAL


def central_difference(
    model: Model, y: np.ndarray, j: int, centre: Affine, evaluate: Evaluate, precision: float
) -> Estimate:
    """The derivative in one parameter, of the map whose value at y is `centre`."""
    ideal = precision ** (1 / 3)
    step, largest = ideal * (abs(y[j]) or 1.0), (model.upper[j] - model.lower[j]) / 4
    if y[j]:
        largest = min(max(_LONGEST_SHARE * abs(y[j]), _LONGEST_NEAR_ZERO * ideal), largest)
    middle = _sample(centre)
    derivative, has_shrunk, is_resolved, bends = None, False, True, list[float]()
    for _ in range(_MAX_TRIES):
        step = max(min(step, largest), 4 * math.ulp(y[j]))
        step = (y[j] + step) - y[j]
        shifts, weights = _stencil(model, y, j, step)
        try:
            others = [evaluate(_shifted(y, j, shift * step)) for shift in shifts]
        except ModelError:
            if derivative is not None:
                break
            step, has_shrunk = step / _FAR_OFF, True
            continue
        derivative = _combined([weight / step for weight in weights], [centre, *others])
        near, far = map(_sample, others)
        line = (near, middle, far) if shifts == (-1, 1) else (middle, near, far)
        change, bend = _relative_differences(model, *line)
        is_bent = bend > _ABOVE_ROUNDING * precision and bend > _ABOVE_EXPECTED * ideal * change
        is_resolved = not is_bent and (change > 0 or not bends)
        if is_bent:
            bends.append(bend)
            step, has_shrunk = step * max(ideal * change / bend, _MOST_SHRINKING), True
        elif change < ideal / _FAR_OFF and step < largest / 2 and not has_shrunk:
            step *= ideal / max(change, ideal / _MOST_GROWTH)
        else:
            break
    if derivative is None:
        raise ModelError(
            f"the model is not finite on both sides of {model.parameter_names[j]} = {y[j]:g}, "
            "so it cannot be differentiated; set `bounds`, or give its derivatives"
        )
    if not is_resolved and (noise := max((bend for bend in bends if bend < _COARSEST_PRECISION), default=0.0)):
        return central_difference(model, y, j, centre, evaluate, noise)
    estimate = Estimate(derivative.operator, derivative.offset)
    estimate.precision = precision
    return estimate


def _shifted(y: np.ndarray, j: int, change: float) -> np.ndarray:
    moved = y.copy()
    moved[j] += change
    return moved


def _combined(coefficients: Sequence[float], maps: Sequence[Affine]) -> Affine:
    """Σ coefficient · map, for coefficients that sum to zero. Entries that do not vary give exact zeros."""

    def total(values: Sequence) -> Any:
        first, *others = [c * (value - values[0]) for c, value in zip(coefficients[1:], values[1:], strict=True)]
        return sum(others, first)

    operators = [each.operator for each in maps]
    offset = None if maps[0].offset is None else total([each.offset for each in maps])
    held = [operator for operator in operators if isinstance(operator, Matrix | Batch)]
    if len(held) == len(operators):
        return Affine(held[0].with_values(total([each.values for each in held])), offset)
    return Affine(Combination(coefficients, operators), offset)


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
    if isinstance(operator, Batch):
        parts = [operator.values.transpose(2, 0, 1)]
        if value.offset is not None:
            parts.append(np.resize(value.offset, (1, *operator.values.shape[:2])))
        # By columns in memory, along which the largest entries are then sought.
        layers = np.concatenate(parts, out=np.empty((sum(map(len, parts)), *operator.values.shape[:2])))
        return layers.reshape(len(layers), -1).T
    columns = operator.dense()
    if columns is None:
        columns = (operator @ probe(operator.group, operator.columns))[:, None]
    return columns if value.offset is None else np.column_stack([columns, np.atleast_2d(value.offset).T])


def _relative_differences(model: Model, left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> tuple[float, float]:
    """The first and second differences of the column that changes most, relative to its size."""
    parts = (left, middle, right, right - left, right - 2 * middle + left)
    if left.size <= _FEW_ENTRIES:
        # In one pass along rows, which is where NumPy is quick.
        sizes = np.abs([part.T for part in parts]).max(axis=2, initial=0.0)
    else:
        sizes = np.array([np.abs(part).max(axis=0, initial=0.0) for part in parts])
    if model.group.size > 1:
        sizes = np.max(model.group.allgather(sizes), axis=0)
    size, first, second = sizes[:3].max(axis=0), sizes[3] / 2, sizes[4]
    size[size == 0] = 1.0
    column = ((first + second) / size).argmax()
    return float(first[column] / size[column]), float(second[column] / size[column])
