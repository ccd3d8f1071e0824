"""The values and derivatives of small dense models, at one y for each of many rows.

A value is a table, as in `problem.model.as_table`: the columns of A as rows, and then any offset. It is NaN for a row
whose model fails, so that the row is left to the ordinary solver.
"""

import math
import sys
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from parvarpro.linalg.lapack import dots
from parvarpro.problem.colouring import Colouring, telling_shifts, unequal_shares
from parvarpro.problem.matrix_model import MatrixModel

#: A forward difference is best with a step of this share of the parameter's size.
STEP = math.sqrt(sys.float_info.epsilon)
# The share of a column's change by which the differences may fail to predict it.
_TOLERATED_ERROR = 3e-6


def _identity(function: Any) -> Hashable:
    """Equal for functions that a factory has made anew from the same code and the same objects."""
    if type(function) is not FunctionType or function.__kwdefaults__:
        return id(function)
    held = (*(cell.cell_contents for cell in function.__closure__ or ()), *(function.__defaults__ or ()))
    return id(function.__code__), id(function.__globals__), *map(id, held)


def table_at(model: MatrixModel, y: np.ndarray) -> np.ndarray | None:
    """None unless the model gives real arrays in double precision there. The caller silences overflow."""
    with suppress(Exception):
        matrix, offset = model._for_one_y()[::2]
        if type(A := matrix(y.copy())) is np.ndarray and A.dtype == float and A.ndim in (1, 2):
            columns = A.reshape(len(A), -1).T
            if offset is None:
                return columns.copy()
            if (table := np.vstack([columns, offset(y.copy())])).dtype == float and len(table) == len(columns) + 1:
                return table
    return None


class RowModels:
    """A model for each row, or one for all. Their tables have that `shape`."""

    def __init__(self, models: Sequence[MatrixModel], shape: tuple[int, ...]) -> None:
        self._models, self._shape, first = models, shape, models[0]
        self.has_offset = first.offset is not None
        self.is_shared = len({(_identity(each.matrix), _identity(each.offset)) for each in models}) == 1
        self._is_vectorized = self.is_shared and first.vectorized
        self._functions = [each._for_one_y()[::2] for each in (models[:1] if self.is_shared else models)]

    def at(self, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The tables of the rows with those numbers, each at its own y."""
        out = np.empty((len(y), *self._shape))
        targets = [out[:, : self._shape[0] - self.has_offset].transpose(0, 2, 1), out[:, -1]][: 1 + self.has_offset]
        for kind, target in enumerate(targets):
            if self._is_vectorized:
                _put(target, (self._models[0].matrix, self._models[0].offset)[kind], y.copy())
                continue
            owners = [0] * len(y) if self.is_shared else rows.tolist()
            for owner, point, place in zip(owners, y.copy(), target, strict=True):
                _put(place, self._functions[owner][kind], point)
        return out

    def at_start(self, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The same, with one evaluation if that serves all."""
        if self.is_shared and (y == y[0]).all():
            return np.repeat(self.at(rows[:1], y[:1]), len(y), axis=0)
        return self.at(rows, y)

    def colouring(self, y: np.ndarray, box: tuple[np.ndarray, np.ndarray]) -> Colouring:
        """That of the first row at its y."""
        points = np.vstack([y, y + np.diag(telling_shifts(y, *box))])
        centre, *shifted = self.at(np.zeros(len(points), int), points)
        return Colouring.of((np.array(shifted) != centre).any(axis=2))


def _put(target: np.ndarray, function: Callable[[np.ndarray], Any] | None, y: np.ndarray) -> None:
    assert function is not None
    try:
        value = function(y)
        # A single column may come as a vector.
        target[...] = value if value.shape == target.shape else value.reshape(target.shape[:-1])[..., None]
        if value.dtype != float or value.size != target.size:
            target[...] = np.nan
    except Exception:
        target[...] = np.nan


class Slopes(NamedTuple):
    """The changes of the rows' tables under a forward step in the parameters of each colour."""

    #: By row, then by colour and column together, and by datum.
    changes: np.ndarray
    #: By row and parameter.
    steps: np.ndarray
    #: By parameter, colour and column: 1 where that change belongs to the parameter.
    owned: np.ndarray

    @classmethod
    def of(
        cls,
        evaluate: Callable[[np.ndarray], np.ndarray],
        y: np.ndarray,
        centre: np.ndarray,
        steps: np.ndarray,
        colouring: Colouring,
    ) -> "Slopes":
        moved, in_colour = y + steps, np.arange(colouring.colour_count)[:, None] == colouring.colours
        changes = [evaluate(np.where(members, moved, y)) for members in in_colour]
        for change in changes:
            change -= centre
        owned = in_colour.T[:, :, None] * colouring.moves[:, None, :] * 1.0
        return cls(changes[0] if len(changes) == 1 else np.concatenate(changes, axis=1), moved - y, owned)

    def of_fit(self, coefficients: np.ndarray, out: np.ndarray) -> None:
        """U = ∂(Ax + c)/∂y, with a row for each parameter. The offset's coefficient is 1."""
        weights = self.owned * (coefficients[:, None, None, :] / self.steps[:, :, None, None])
        np.matmul(weights.reshape(*self.steps.shape, -1), self.changes, out=out)

    def pulled_back(self, scores: np.ndarray) -> np.ndarray:
        """A_jᵀ times the scores, by row, parameter and column."""
        sums = (self.changes @ scores[:, :, None]).reshape(len(scores), 1, *self.owned.shape[1:])
        return (sums * self.owned).sum(axis=2) / self.steps[:, :, None]

    def sizes(self, centre: np.ndarray) -> np.ndarray:
        """For each parameter, the change that would alter a column by its own length."""
        changes = dots(self.changes, self.changes).reshape(len(centre), 1, *self.owned.shape[1:])
        shares = np.nan_to_num(changes / dots(centre, centre)[:, None, None, :], posinf=0.0) * self.owned
        return np.abs(self.steps) / np.sqrt(shares.max(axis=(2, 3)))

    def predict(self, evaluate: Callable[[np.ndarray], np.ndarray], y: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Whether they predict a shift of all parameters, which curvature, rounding or another pattern would spoil."""
        shifts = (y + unequal_shares(y.shape[1])[::-1] * self.steps / 2) - y
        errors = evaluate(y + shifts) - centre
        lengths = dots(errors, errors)
        shares = np.einsum("kj,jci->kci", shifts / self.steps, self.owned)
        errors -= np.einsum("kci,kcim->kim", shares, self.changes.reshape(*shares.shape, -1))
        rounding = (4 * sys.float_info.epsilon) ** 2 * dots(centre, centre)
        return np.all(dots(errors, errors) <= _TOLERATED_ERROR**2 * lengths + rounding, axis=1)
