"""Derivatives of A(y) by second-order finite differences, with a step fitted to each parameter.

A′ ≈ (A(y + h) − A(y − h)) / 2h,    or at a bound    A′ ≈ ±(−3A(y) + 4A(y ± h) − A(y ± 2h)) / 2h.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.linalg.blocks import Batch
from parvarpro.linalg.composite import Combination
from parvarpro.linalg.matrices import Matrix
from parvarpro.parallel.noise import probe
from parvarpro.problem.colouring import TOLERATED_ERROR, Colouring, unequal_shares
from parvarpro.problem.model import Affine, Model
from parvarpro.problem.step_search import ABOVE_ROUNDING, StepSearch, relative_differences

V = TypeVar("V")
Evaluate = Callable[[np.ndarray], Affine]

# Half the first difference of three values in a line, and their second difference.
_DIFFERENCES = np.array([[-0.5, 0.0, 0.5], [1.0, -2.0, 1.0]])


class _Stencil(NamedTuple):
    """Two shifts in steps; the weight of the change at each; and where y and the two lie among the three in a line."""

    shifts: tuple[int, int]
    weights: tuple[float, float]
    places: tuple[int, int, int]


_CENTRAL = _Stencil((-1, 1), (-0.5, 0.5), (1, 0, 2))
_FORWARD, _BACKWARD = _Stencil((1, 2), (2.0, -0.5), (0, 1, 2)), _Stencil((-1, -2), (-2.0, 0.5), (0, 1, 2))


@dataclass
class Values(Generic[V]):
    """A map of y in any form that can be differenced."""

    evaluate: Callable[[np.ndarray], V]
    #: Rows that stand for a value, each judged on its own scale.
    sample: Callable[[V], np.ndarray]
    #: Σ weight · (value − centre), from the weights, the centre and the values.
    combine: Callable[[Sequence[float], V, Sequence[V]], V]
    #: What belongs to parameter j in a value, where parameters of one colour are shifted together.
    part: Callable[[V, int], V] = lambda value, _: value
    colours: Sequence[int] | None = None


class Derivative(NamedTuple, Generic[V]):
    """With the relative precision that the values proved to have, and the step that was taken."""

    value: V
    precision: float
    step: float


class Estimate(Affine):
    """A derivative from differences."""

    #: The relative precision of the values that were differenced.
    precision: float


@np.errstate(all="ignore")  # values that are not finite show in the differences
def differences(
    model: Model, y: np.ndarray, chosen: Sequence[int], centre: V, values: Values[V], precision: float
) -> list[Derivative[V]]:
    """The derivatives in the chosen parameters.

    The searches for their steps advance together, so that one round takes a few calls to NumPy for all of them.
    """
    point, lower, upper = y.tolist(), model.lower.tolist(), model.upper.tolist()
    searches = [(j, StepSearch(point[j], upper[j] - lower[j], precision)) for j in chosen]
    found: dict[int, Derivative[V]] = {}
    centres = {j: values.part(centre, j) for j in chosen}
    middles = {j: values.sample(own) for j, own in centres.items()}
    while searches:
        # For each search: three samples in a line, and their two `_DIFFERENCES`.
        block, tries = np.empty((5, len(searches), *middles[chosen[0]].shape)), dict[int, Any]()
        together: dict[int, list[tuple[int, int, float, _Stencil]]] = {}
        for i, (j, search) in enumerate(searches):
            step = search.step
            stencil = _FORWARD if point[j] - step < lower[j] else _BACKWARD if point[j] + step > upper[j] else _CENTRAL
            together.setdefault(values.colours[j] if values.colours else j, []).append((i, j, step, stencil))
        for members in together.values():
            near, far = y.copy(), y.copy()
            for _, j, step, stencil in members:
                near[j], far[j] = point[j] + stencil.shifts[0] * step, point[j] + stencil.shifts[1] * step
            try:
                both = values.evaluate(near), values.evaluate(far)
            except ModelError:
                block[:3, [i for i, *_ in members]] = np.nan
                continue
            for i, j, step, stencil in members:
                others, (own, first, second) = (values.part(both[0], j), values.part(both[1], j)), stencil.places
                block[own, i], block[first, i], block[second, i] = middles[j], *map(values.sample, others)
                tries[j] = [weight / step for weight in stencil.weights], centres[j], others
        flat = block.reshape(5, -1)
        _DIFFERENCES.dot(flat[:3], flat[3:])
        sizes = np.maximum.reduce(np.abs(block, block), 3, initial=0.0)
        if model.group.size > 1:
            sizes = np.max(model.group.stacked(sizes), axis=0)
        tried, searches = zip(searches, relative_differences(sizes), strict=True), []
        for (j, search), shares in tried:
            if sum(shares) < math.inf:
                found[j] = Derivative(values.combine(*tries[j]), search.precision, search.step)
                search.judge(*shares)
            elif j not in found:
                search.retreat()
            else:
                search.is_over = True
            if not search.is_over:
                searches.append((j, search))
            elif j not in found:
                raise ModelError(
                    f"the model is not finite on both sides of {model.parameter_names[j]} = {y[j]:g}, "
                    "so it cannot be differentiated; set `bounds`, or give its derivatives"
                )
            elif search.noise:
                del found[j]
                searches.append((j, StepSearch(point[j], upper[j] - lower[j], search.noise)))
    return [found[j] for j in chosen]


def central_difference(
    model: Model, y: np.ndarray, j: int, centre: Affine, evaluate: Evaluate, precision: float
) -> Estimate:
    """The derivative in one parameter, of the map whose value at y is `centre`."""
    (found,) = differences(model, y, [j], centre, Values(evaluate, _sample, _combined), precision)
    estimate = Estimate(found.value.operator, found.value.offset)
    estimate.precision = found.precision
    return estimate


def finite_differences(
    model: Model, y: np.ndarray, evaluate: Evaluate, precision: float = sys.float_info.epsilon
) -> Iterator[Estimate]:
    """The derivatives of `evaluate` in each parameter, made one at a time since each may be large."""
    centre = evaluate(y)
    return (central_difference(model, y, j, centre, evaluate, precision) for j in range(len(y)))


def tabulated_differences(
    model: Model, y: np.ndarray, centre: np.ndarray, tabulate: Callable[[np.ndarray], np.ndarray], precision: float
) -> np.ndarray:
    """The same for a small dense model, all at once. Its values and derivatives are in the form of `as_table`."""
    found = differences(model, y, range(len(y)), centre, Values(tabulate, np.asarray, _weighted_changes), precision)
    return np.array([each.value for each in found])


@np.errstate(all="ignore")
def coloured_differences(
    model: Model,
    y: np.ndarray,
    centre: np.ndarray,
    tabulate: Callable[[np.ndarray], np.ndarray],
    precision: float,
    colouring: Colouring,
) -> np.ndarray | None:
    """The same for the `columns` of the colouring alone, and zero where those do not move. None if it does not hold."""
    moves, colours, columns = colouring
    is_moved = np.take_along_axis(moves, columns, 1)

    def part(table: np.ndarray, j: int) -> np.ndarray:
        return table[columns[j]] if is_moved[j, -1] else np.where(is_moved[j, :, None], table[columns[j]], 0.0)

    values = Values(tabulate, np.asarray, _weighted_changes, part, colours)
    try:
        found = differences(model, y, range(len(y)), centre, values, precision)
        shifts = unequal_shares(len(y)) * [each.step for each in found]
        shifts = (moved := y + np.where(y + shifts > model.upper, -shifts, shifts)) - y
        change = tabulate(moved) - centre
    except ModelError:
        return None
    slopes, weights = np.array([each.value for each in found]), np.zeros((len(centre), columns.size))
    weights[columns.ravel(), np.arange(columns.size)] = shifts.repeat(columns.shape[1])
    errors = np.abs(change - weights @ slopes.reshape(columns.size, -1)).max(axis=1)
    rounding = ABOVE_ROUNDING * precision * np.abs(centre).max(axis=1)
    return slopes if np.all(errors <= TOLERATED_ERROR * np.abs(change).max(axis=1) + rounding) else None


def _weighted_changes(weights: Sequence[float], centre: Any, others: Sequence[Any]) -> Any:
    """Of arrays or sparse matrices. Entries that do not vary give exact zeros."""
    if weights[0] == -weights[1]:
        return weights[1] * (others[1] - others[0])
    return weights[0] * (others[0] - centre) + weights[1] * (others[1] - centre)


def _combined(weights: Sequence[float], centre: Affine, others: Sequence[Affine]) -> Affine:
    operators = [each.operator for each in (centre, *others)]
    offsets = [each.offset for each in others]
    offset = None if centre.offset is None else _weighted_changes(weights, centre.offset, offsets)
    held = [operator for operator in operators if isinstance(operator, Matrix | Batch)]
    if len(held) == len(operators):
        entries = _weighted_changes(weights, held[0].values, [each.values for each in held[1:]])
        return Affine(held[0].with_values(entries), offset)
    return Affine(Combination([-sum(weights), *weights], operators), offset)


def natural_sizes(model: Model, y: np.ndarray, data_size: float) -> np.ndarray:
    """For each parameter, the change that would alter a column by its own size, or the offset by that of the data."""

    def largest_entries(value: Affine) -> np.ndarray:
        return np.max(model.group.stacked(np.abs(_sample(value)).max(axis=1, initial=0.0)), axis=0)

    centre = model.at(y)
    sizes = largest_entries(centre)
    if centre.offset is not None:
        sizes[-1] = max(sizes[-1], data_size)
    sizes[sizes == 0] = np.inf
    with np.errstate(divide="ignore"):
        return 1 / np.array([np.max(largest_entries(slope) / sizes) for slope in model.derivatives(y)])


def _sample(value: Affine) -> np.ndarray:
    """Rows that stand for the map: its own columns where it is dense, since their scales may differ widely."""
    operator = value.operator
    if isinstance(operator, Batch):
        parts = [operator.values.transpose(2, 0, 1)]
        if value.offset is not None:
            parts.append(np.resize(value.offset, (1, *operator.values.shape[:2])))
        layers = np.concatenate(parts, out=np.empty((sum(map(len, parts)), *operator.values.shape[:2])))
        return layers.reshape(len(layers), -1)
    held = operator.dense()
    rows = (operator @ probe(operator.group, operator.columns))[None] if held is None else held.T
    return rows if value.offset is None else np.concatenate([rows, np.atleast_2d(value.offset)])
