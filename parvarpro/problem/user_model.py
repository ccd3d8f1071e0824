"""A model made of a user's functions, whose results are checked before anything uses them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.operators.base import Operator
from parvarpro.operators.matrices import Matrix, as_operator, real_array
from parvarpro.parallel.group import Group, split_evenly
from parvarpro.parallel.noise import probe
from parvarpro.problem.differencing import Estimate, finite_differences
from parvarpro.problem.model import Affine, Model
from parvarpro.problem.parameters import Parameter, format_vector

Function = Callable[[np.ndarray], Any]
# Given derivatives may differ from finite differences by this share, as those of a noisy model do.
_TOLERATED_DISAGREEMENT = 0.02


@dataclass(frozen=True)
class UserFunctions:
    """The functions of a `MatrixModel`."""

    matrix: Function
    derivatives: Function | None
    offset: Function | None
    offset_derivatives: Function | None
    #: Whether they return whole matrices, the same on every rank, rather than this rank's rows.
    whole: bool


class UserModel(Model):
    """`data_shape` is that of b as the user gave it."""

    def __init__(
        self, functions: UserFunctions, group: Group, data_shape: tuple[int, ...], parameters: Sequence[Parameter]
    ) -> None:
        super().__init__(group, parameters)
        self._functions, self._data_shape = functions, data_shape
        self._own = slice(0, data_shape[0])
        if functions.whole:
            self._own = slice(*split_evenly(data_shape[0], group.size)[group.rank : group.rank + 2])
        self._columns: int | None = None
        self._precision = float(np.finfo(float).eps)
        self._latest: tuple[bytes, Affine] | None = None

    def at(self, y: np.ndarray) -> Affine:
        if self._latest is None or self._latest[0] != y.tobytes():
            self._latest = y.tobytes(), self._evaluate(y)
        return self._latest[1]

    def derivatives(self, y: np.ndarray) -> list[Affine]:
        functions = self._functions
        operators: list[Any] = []
        offsets: list[Any] = [None] * len(y)
        if functions.derivatives is None or (functions.offset and not functions.offset_derivatives):
            estimates = self.estimated_derivatives(y)
            operators, offsets = [each.operator for each in estimates], [each.offset for each in estimates]
        with self.group.agreeing():
            if functions.derivatives is not None:
                operators = [
                    self._operator(given, f"derivative {j} of A(y) at y = {format_vector(y)}")
                    for j, given in enumerate(self._call_for_list(functions.derivatives, y, "derivatives"))
                ]
            if functions.offset_derivatives is not None:
                offsets = [
                    self._offset(given, f"derivative {j} of the offset at y = {format_vector(y)}")
                    for j, given in enumerate(
                        self._call_for_list(functions.offset_derivatives, y, "offset_derivatives")
                    )
                ]
        return [Affine(operator, offset) for operator, offset in zip(operators, offsets, strict=True)]

    def wrong_derivatives(self, y: np.ndarray, x: np.ndarray) -> list[str]:
        functions, operator = self._functions, self.at(y).operator
        if not (functions.derivatives or functions.offset_derivatives) or operator.dense() is None:
            return []
        first, wrong = x[: operator.columns], []
        pairs = zip(self.derivatives(y), self.estimated_derivatives(y), strict=True)
        for name, pair in zip(self.parameter_names, pairs, strict=True):
            given, estimate = ((each.operator @ first) + (0.0 if each.offset is None else each.offset) for each in pair)
            if np.linalg.norm(given - estimate) > _TOLERATED_DISAGREEMENT * np.linalg.norm(estimate) > 0:
                wrong.append(name)
        return wrong

    def estimated_derivatives(self, y: np.ndarray) -> list[Estimate]:
        centre = self.at(y)
        return finite_differences(self, y, lambda v: centre if v is y else self._evaluate(v), self._precision)

    def _evaluate(self, y: np.ndarray) -> Affine:
        where, offset = f"at y = {format_vector(y)}", None
        with self.group.agreeing():
            given = self._call(self._functions.matrix, y)
            if getattr(given, "dtype", None) == np.float32:
                self._precision = float(np.finfo(np.float32).eps)
            operator = self._operator(given, f"A(y) {where}")
            if self._functions.offset is not None:
                offset = self._offset(self._call(self._functions.offset, y), f"the offset {where}")
        if not isinstance(operator, Matrix):
            with np.errstate(all="ignore"):
                image = operator @ probe(self.group, operator.columns)
            if self.group.any(not np.isfinite(image).all()):
                raise ModelError(f"A(y) {where} gives inf or NaN")
        return Affine(operator, offset)

    @staticmethod
    def _call(function: Function, y: np.ndarray) -> Any:
        try:
            # Trial steps may overflow; the result is checked instead.
            with np.errstate(all="ignore"):
                return function(y.copy())
        except (OverflowError, FloatingPointError, ZeroDivisionError) as error:
            raise ModelError(f"the model raised {type(error).__name__} at y = {format_vector(y)}: {error}") from error

    def _call_for_list(self, function: Function, y: np.ndarray, name: str) -> Sequence[Any]:
        given = self._call(function, y)
        listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
        if not listed or len(given) != len(y):
            found = f"{len(given)} entries" if listed else f"a {type(given).__name__}"
            raise InputError(
                f"`{name}` must return a list with one entry for each of {len(y)} parameters, not {found}."
            )
        return given

    def _operator(self, given: Any, name: str) -> Operator:
        operator = as_operator(given, self.group, name, whole=self._functions.whole)
        if operator.rows != self._own.stop - self._own.start:
            rows = np.shape(given)[0] if self._functions.whole else operator.rows
            raise InputError(f"{name} has {rows} rows, but b has {self._data_shape[0]}. They must be equal.")
        if self._functions.whole and not np.shape(given)[-1]:
            raise InputError(f"{name} has no columns. Without a linear coefficient, use scipy.optimize.least_squares.")
        if self._columns not in (None, operator.columns):
            raise InputError(f"{name} has {operator.columns} columns, but A(y0) has {self._columns}.")
        self._columns = operator.columns
        return operator

    def _offset(self, given: Any, name: str) -> np.ndarray:
        """One row for all right-hand sides, or one for each."""
        offset = real_array(given, name)
        if offset.ndim == 0:
            offset = np.full(self._data_shape[0], offset)
        if offset.shape not in (self._data_shape, self._data_shape[:1]):
            raise InputError(f"{name} has shape {offset.shape}, but b has {self._data_shape}. They must be equal.")
        if not np.isfinite(offset).all():
            raise ModelError(f"{name} contains inf or NaN")
        return offset[self._own].T
