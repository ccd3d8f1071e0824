"""Derivatives of a large stack of matrices from r + 1 evaluations, where central differences take 2r.

    A_j ≈ (A(y + h_j e_j) − A(y)) / h_j,    h_j = √η |y_j|,

is right to about √η for values of precision η: Dennis and Schnabel (1983), "Numerical Methods for Unconstrained
Optimization and Nonlinear Equations", section 5.4. One more evaluation shows whether it is. With h = Σ h_j e_j,

    A(y + h/2) − A(y) − ½ Σ h_j A_j

holds only curvature and rounding. A parameter whose difference does not stand far above that gets central differences.
"""

import math
from collections.abc import Iterator

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.linalg.blocks import Batch
from parvarpro.problem.differencing import Evaluate, central_difference
from parvarpro.problem.model import Affine, Model

# With fewer entries or parameters, the evaluations that this saves take no noticeable time.
_LEAST_ENTRIES, _LEAST_PARAMETERS = 100_000, 3
# The share of a difference that curvature and rounding may reach. It moves y by about that share of its deviation.
_TOLERANCE = 1e-4


def pays(model: Model, centre: Affine, precision: float) -> bool:
    """Whether this is such a stack, with values precise enough."""
    if math.sqrt(precision) > _TOLERANCE:
        return False
    is_stack = isinstance(centre.operator, Batch) and len(model.parameters) >= _LEAST_PARAMETERS
    return is_stack and model.group.sum(centre.operator.entry_count()) >= _LEAST_ENTRIES


def one_sided_differences(
    model: Model, y: np.ndarray, centre: Affine, evaluate: Evaluate, precision: float
) -> Iterator[Affine]:
    """The derivatives in each parameter, of the map whose value at y is `centre`."""
    steps = math.sqrt(precision) * np.where(y == 0, 1.0, np.abs(y))
    steps = np.clip(np.where(y + steps > model.upper, y - steps, y + steps), model.lower, model.upper) - y
    try:
        changes = [_change(centre, evaluate(y + step)) for step in np.diag(steps)]
        defect = _change(centre, evaluate(y + steps / 2))
    except ModelError:
        return (central_difference(model, y, j, centre, evaluate, precision) for j in range(len(y)))
    for position, part in enumerate(defect):
        part *= 2
        for change in changes:
            part -= change[position]
    sizes, errors = _lengths(model, _parts(centre)), _lengths(model, defect)
    # Rounding that is alike in all values could cancel in the defect.
    errors, derivatives = np.maximum(errors, precision * sizes), []
    for j, change in enumerate(changes):
        lengths = _lengths(model, change)
        column = np.argmax(lengths / np.where(sizes > 0, sizes, 1.0))
        if model.group.broadcast(errors[column] < _TOLERANCE * lengths[column] < math.inf):
            values, *offset = (np.divide(part, steps[j], out=part) for part in change)
            assert isinstance(centre.operator, Batch)
            derivatives.append(Affine(centre.operator.with_values(values), *offset))
        else:
            derivatives.append(central_difference(model, y, j, centre, evaluate, precision))
    return iter(derivatives)


def _parts(value: Affine) -> list[np.ndarray]:
    assert isinstance(value.operator, Batch)
    return [value.operator.values] + ([] if value.offset is None else [value.offset])


def _change(centre: Affine, other: Affine) -> list[np.ndarray]:
    """Overwrites the other's values."""
    return [np.subtract(after, before, out=after) for after, before in zip(_parts(other), _parts(centre), strict=True)]


def _lengths(model: Model, parts: list[np.ndarray]) -> np.ndarray:
    """Those of each column, over all matrices, and then that of the offset."""
    values, *offset = parts
    flat = values.reshape(len(values), -1)
    with np.errstate(over="ignore"):
        squares = np.einsum("ki,ki->i", flat, flat).reshape(values.shape[1:]).sum(axis=0)
        return np.sqrt(model.group.sum(np.append(squares, [np.vdot(each, each) for each in offset])))
