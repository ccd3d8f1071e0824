"""Derivatives of A(y) by second-order finite differences, with a step fitted to each parameter.

A′ ≈ (A(y + h) − A(y − h)) / 2h,    or at a bound    A′ ≈ ±(−3A(y) + 4A(y ± h) − A(y ± 2h)) / 2h.
"""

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
from parvarpro.problem.step_search import StepSearch, relative_differences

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
    search = StepSearch(float(y[j]), float(model.upper[j] - model.lower[j]), precision)
    middle, derivative = _sample(centre), None
    while not search.is_over:
        step = search.step
        shifts, weights = _stencil(model, y, j, step)
        try:
            others = [evaluate(_shifted(y, j, shift * step)) for shift in shifts]
        except ModelError:
            if derivative is not None:
                break
            search.retreat()
            continue
        derivative = _combined([weight / step for weight in weights], [centre, *others])
        near, far = map(_sample, others)
        line = (near, middle, far) if shifts == (-1, 1) else (middle, near, far)
        search.judge(*_relative_differences(model, *line))
    if derivative is None:
        raise ModelError(
            f"the model is not finite on both sides of {model.parameter_names[j]} = {y[j]:g}, "
            "so it cannot be differentiated; set `bounds`, or give its derivatives"
        )
    if search.noise:
        return central_difference(model, y, j, centre, evaluate, search.noise)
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
    """Those of three samples in a line."""
    parts = (left, middle, right, right - left, right - 2 * middle + left)
    if left.size <= _FEW_ENTRIES:
        # In one pass along rows, which is where NumPy is quick.
        sizes = np.abs([part.T for part in parts]).max(axis=2, initial=0.0)
    else:
        sizes = np.array([np.abs(part).max(axis=0, initial=0.0) for part in parts])
    if model.group.size > 1:
        sizes = np.max(model.group.allgather(sizes), axis=0)
    sizes[3] /= 2
    return relative_differences(sizes[:, None])[0]
