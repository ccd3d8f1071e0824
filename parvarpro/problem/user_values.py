"""The calls to a user's functions, whose results are checked before anything uses them."""

import copy
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import InputError, ModelError
from parvarpro.linalg.base import Operator
from parvarpro.linalg.blocks import Batch
from parvarpro.linalg.few_columns import FewColumns
from parvarpro.linalg.matrices import Foreign, Matrix, PetscMatrix, Tally, number_array
from parvarpro.linalg.pairs import from_pairs, is_complex, real_form
from parvarpro.linalg.slopes import of_operator
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group, split_evenly
from parvarpro.parallel.noise import probe
from parvarpro.problem.forms import Form, is_stack
from parvarpro.problem.model import Affine, as_table
from parvarpro.problem.parameters import format_vector

Function = Callable[[np.ndarray], Any]
# What a model in plain Python raises where NumPy gives inf or NaN.
_ARITHMETIC = (OverflowError, FloatingPointError, ZeroDivisionError)
# A relative defect of linearity between these is noise. Below it is rounding, and above it a fault for check_model.
_NOISY, _NOT_LINEAR = 1e-11, 1e-2
_DOUBLES = (np.dtype(float), np.dtype(complex))
_SINGLES = (np.dtype(np.float32), np.dtype(np.complex64))


@dataclass(frozen=True)
class UserFunctions:
    """The functions of a `MatrixModel`."""

    matrix: Function
    derivatives: Function | None
    offset: Function | None
    offset_derivatives: Function | None
    #: Whether they return whole matrices, the same on every rank, rather than this rank's rows.
    whole: bool
    sensitivity: Callable[[np.ndarray, np.ndarray], Any] | None = None
    #: Whether that gets this rank's entries of x, rather than all.
    takes_own_x: bool = False


class UserValues:
    """`data_shape` is that of b as the user gave it, and `form` is that which the functions' values must have.

    Its methods are collective.
    """

    #: The relative precision of the matrices and products so far.
    precision = sys.float_info.epsilon
    _columns: int | None = None
    _is_first = True
    #: The shape and type of an array that has passed the checks, which take longer than a small model does, and
    #: the operator that was made of it.
    _checked: tuple[tuple[int, ...], Any] | None = None
    _plain: Matrix

    def __init__(self, functions: UserFunctions, group: Group, data_shape: tuple[int, ...], form: Form) -> None:
        self.functions, self.group, self.data_shape, self.form = functions, group, data_shape, form
        self._own, self.tally = slice(0, data_shape[0]), Tally()
        if functions.whole and group.size > 1:
            self._own = slice(*split_evenly(data_shape[0], group.size)[group.rank : group.rank + 2])

    @property
    def rows(self) -> int:
        """This rank's real rows of one matrix."""
        return self.form.row_width * (self._own.stop - self._own.start)

    def settle_form(self, y0: np.ndarray, real_x: bool) -> Affine:
        """The map at the start. It settles the form, together with b: its `form` so far."""
        functions, group, shape = self.functions, self.group, self.data_shape
        with group.agreeing():
            offset = None if functions.offset is None else copy.copy(_call(functions.offset, y0))
            given = _call(functions.matrix, y0)
        is_any_complex = self.form.has_complex_data or is_complex(given) or (offset is not None and is_complex(offset))
        has_complex_data, is_batched = group.any(is_any_complex), group.any(is_stack(given))
        if is_batched and functions.sensitivity is not None:
            raise InputError(
                "`sensitivity` gets the x of one right-hand side, and cannot tell which of the matrices it belongs to. "
                "With a matrix for each column of b, give `derivatives` or neither."
            )
        offsets = given.getOwnershipRangesColumn().astype(int) if petsc.is_matrix(given) else self.form.column_offsets
        batch = math.prod(shape[1:]) if is_batched else None
        self.form = Form(has_complex_data, has_complex_data and not real_x, batch, offsets)
        return self.evaluate(y0, (given, offset))

    def evaluate(self, y: np.ndarray, known: tuple[Any, Any] | None = None) -> Affine:
        """`known` holds the values of the matrix and the offset, if the functions have been called already."""
        functions, offset = self.functions, None
        with self.group.agreeing():
            given = known[0] if known else _call(functions.matrix, y)
            operator = self._like_the_last(given) or self._checked_matrix(given, y)
            if functions.offset is not None:
                given = known[1] if known else _call(functions.offset, y)
                offset = self._plain_offset(given)
                if offset is None:
                    offset = self._offset(given, f"the offset at y = {format_vector(y)}")
        if not isinstance(operator, (Matrix, Batch)):
            with np.errstate(all="ignore"):
                image = operator @ probe(self.group, operator.columns)
            if self.group.any(not np.isfinite(image).all()):
                raise ModelError(f"A(y) at y = {format_vector(y)} gives inf or NaN")
            if self._is_first:
                self._is_first = False
                self._measure_noise(operator, image)
        return Affine(operator, offset)

    def _measure_noise(self, operator: Operator, image: np.ndarray) -> None:
        """By how far products fail to be linear, as they do in single precision or with an iterative solver inside."""
        u, v = (probe(self.group, operator.columns, seed) for seed in range(2))
        other = operator @ v
        defect = self.group.norm(operator @ (0.6 * u + 0.8 * v) - 0.6 * image - 0.8 * other)
        if _NOISY < (share := self.group.broadcast(defect / (self.group.norm(image) or 1.0))) < _NOT_LINEAR:
            self.precision = max(self.precision, share)

    def tabulate(self, y: np.ndarray) -> np.ndarray:
        """`as_table` of the map at a y of the caller's own, who also silences overflow and looks at the entries."""
        if self.functions.offset is not None or self._checked is None:
            return as_table(self.evaluate(y))
        try:
            given = self.functions.matrix(y)
        except _ARITHMETIC as error:
            raise ModelError(f"the model raised {type(error).__name__}") from error
        return self._real(given).T.copy() if self._is_plain(given) else as_table(self.evaluate(y, (given, None)))

    def derivatives(self, y: np.ndarray, copy: bool) -> tuple[list[Operator], list[np.ndarray]]:
        """Those of the matrix and of the offset. A list is empty if its function was not given."""
        functions, offsets = self.functions, []
        with self.group.agreeing():
            if functions.offset_derivatives is not None:
                listed, where = _call_for_list(functions.offset_derivatives, y, "offset_derivatives"), format_vector(y)
                offsets = [
                    self._offset(c, f"derivative {j} of the offset at y = {where}") for j, c in enumerate(listed)
                ]
            matrices = _call_for_list(functions.derivatives, y, "derivatives") if functions.derivatives else []
            return self._derivative_operators(matrices, y, copy), offsets

    def derivative_tables(self, y: np.ndarray) -> np.ndarray:
        """`as_table` of each derivative in one array, for a model that has them and no offset."""
        assert self.functions.derivatives is not None
        matrices = list(_call_for_list(self.functions.derivatives, y, "derivatives"))
        if all(map(self._is_plain, matrices)) and _is_finite(
            tables := np.array([self._real(each).T for each in matrices])
        ):
            return tables
        return np.array([each.to_dense().T for each in self._derivative_operators(matrices, y, copy=True)])

    @np.errstate(all="ignore")
    def _derivative_operators(self, matrices: Sequence[Any], y: np.ndarray, copy: bool) -> list[Operator]:
        where = format_vector(y)
        return [
            self._few_columns(given)
            or self._like_the_last(given)
            or self._operator(given, f"derivative {j} of A(y) at y = {where}", copy)
            for j, given in enumerate(matrices)
        ]

    def sensitivity(self, y: np.ndarray, x: np.ndarray) -> np.ndarray | sp.csr_array:
        """∂(A(y)x)/∂y, from the function for it."""
        functions, where = self.functions, f"at y = {format_vector(y)}"
        assert functions.sensitivity is not None
        # Without a layout of its own, a model has no way to fetch the entries that its rows reach.
        seen = x.copy() if functions.takes_own_x else self.group.joined(x)
        with self.group.agreeing():
            given = _call(functions.sensitivity, y, from_pairs(seen) if self.form.has_complex_x else seen)
            if petsc.is_matrix(given) and (wrapped := PetscMatrix(self.group, given)).has_entries:
                given = wrapped.sparse()
            form = replace(self.form, has_complex_x=False, column_offsets=None)
            matrix = form.operator(given, self.group, f"the sensitivity {where}", whole=functions.whole)
            if isinstance(foreign := getattr(matrix, "base", matrix), Foreign):
                foreign.tally = self.tally
            U = matrix.values if isinstance(matrix, Matrix) else of_operator(matrix)
            if U.shape != (self.rows, len(y)):
                raise InputError(
                    f"`sensitivity` returned the shape {np.shape(given)} {where}. It must be ({self.data_shape[0]}, "
                    f"{len(y)}): a row for each of b's, and a column for each parameter."
                )
        return U

    def _is_plain(self, given: Any) -> bool:
        return type(given) is np.ndarray and (given.shape, given.dtype) == self._checked

    def _real(self, plain: np.ndarray) -> np.ndarray:
        """Its real form as a matrix, which may be the user's own array."""
        plain = plain if plain.ndim == 2 else plain[:, None]
        return real_form(plain, not self.form.has_complex_x) if self.form.has_complex_data else plain

    def _like_the_last(self, given: Any) -> Operator | None:
        """A finite array like the one that has passed the checks, as an operator."""
        if self._is_plain(given) and _is_finite(given):
            return self._plain.with_values(self._real(given.copy()))
        return None

    @cached_property
    def _mix(self) -> np.ndarray:
        return probe(self.group, self.rows)

    def _few_columns(self, given: Any) -> Operator | None:
        """The same for a real array that is zero in most columns. One product shows those, and any inf or NaN."""
        if not self._is_plain(given) or given.ndim < 2 or self.form.has_complex_data:
            return None
        sums = self._mix.dot(given)
        if 2 * len(used := sums.nonzero()[0]) > len(sums) or not _is_finite(sums):
            return None
        return FewColumns(self._plain, used, given.T[used])

    def _plain_offset(self, given: Any) -> np.ndarray | None:
        """A copy of a finite real vector that fits b, on one rank."""
        is_vector = type(given) is np.ndarray and given.dtype == float and given.shape == self.data_shape[:1]
        return self.form.data(given.copy()) if is_vector and self.group.size == 1 and _is_finite(given) else None

    def _checked_matrix(self, given: Any, y: np.ndarray) -> Operator:
        if getattr(given, "dtype", None) in _SINGLES:
            self.precision = float(np.finfo(np.float32).eps)
        operator = self._operator(given, f"A(y) at y = {format_vector(y)}")
        if type(given) is np.ndarray and given.dtype in _DOUBLES and type(operator) is Matrix and self.group.size == 1:
            self._checked, self._plain = (given.shape, given.dtype), operator
        return operator

    def _operator(self, given: Any, name: str, copy: bool = True) -> Operator:
        whole = self.functions.whole
        operator = self.form.operator(given, self.group, name, whole=whole, copy=copy)
        if isinstance(foreign := getattr(operator, "base", operator), Foreign):
            foreign.tally = self.tally
        rows, columns = self.form.shape_of(operator)
        if rows != self._own.stop - self._own.start:
            rows = np.shape(given)[self.form.batch is not None] if whole else rows
            raise InputError(f"{name} has {rows} rows, but b has {self.data_shape[0]}. They must be equal.")
        if whole and not np.shape(given)[-1]:
            raise InputError(f"{name} has no columns. Without a linear coefficient, use scipy.optimize.least_squares.")
        if self._columns not in (None, columns):
            raise InputError(f"{name} has {columns} columns, but A(y0) has {self._columns}.")
        self._columns = columns
        return operator

    def _offset(self, given: Any, name: str) -> np.ndarray:
        """One row for all right-hand sides, or one for each."""
        self.form.check_real(given, name)
        offset, shape = number_array(given, name), self.data_shape
        if offset.ndim == 0:
            offset = np.full(shape[0], offset)
        if offset.shape not in (shape, shape[:1]):
            raise InputError(f"{name} has shape {offset.shape}, but b has {shape}. They must be equal.")
        if not _is_finite(offset):
            raise ModelError(f"{name} contains inf or NaN")
        return self.form.data(offset[self._own].T)


def _is_finite(values: np.ndarray) -> bool:
    return np.count_nonzero(np.isfinite(values)) == values.size


def _call(function: Callable[..., Any], y: np.ndarray, *more: np.ndarray) -> Any:
    try:
        # Trial steps may overflow; the result is checked instead.
        with np.errstate(all="ignore"):
            return function(y.copy(), *more)
    except _ARITHMETIC as error:
        raise ModelError(f"the model raised {type(error).__name__} at y = {format_vector(y)}: {error}") from error


def _call_for_list(function: Function, y: np.ndarray, name: str) -> Sequence[Any]:
    given = _call(function, y)
    listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
    if not listed or len(given) != len(y):
        found = f"{len(given)} entries" if listed else f"a {type(given).__name__}"
        raise InputError(f"`{name}` must return a list with one entry for each of {len(y)} parameters, not {found}.")
    return given
