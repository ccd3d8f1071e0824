"""A model made of a user's functions, whose results are checked before anything uses them."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import InputError, ModelError
from parvarpro.operators.base import Operator
from parvarpro.operators.blocks import Batch
from parvarpro.operators.matrices import Matrix, number_array
from parvarpro.operators.pairs import from_pairs, is_complex
from parvarpro.parallel.group import Group, split_evenly
from parvarpro.parallel.noise import probe
from parvarpro.problem import one_sided
from parvarpro.problem.differencing import Estimate, finite_differences
from parvarpro.problem.forms import Form, is_stack
from parvarpro.problem.model import Affine, Model, as_columns, as_table
from parvarpro.problem.parameters import Parameter, format_vector
from parvarpro.problem.stacked_differences import stacked_differences

Function = Callable[[np.ndarray], Any]
# Given derivatives may differ from finite differences by this share, as those of a noisy model do.
_TOLERATED_DISAGREEMENT = 0.02
# Up to this many parameters, each given derivative is compared with differences. Beyond, one random mix of them is.
_MOST_COMPARED = 32
# The shares of the fit by which that mix changes it: one for a model that rounds, and one for a sharply curved one.
_MIX_SHARES = (1e-3, 1e-6)
# A larger matrix is not worth keeping to spare its successors the checks.
_SMALL_ENTRIES = 100_000
# What a model in plain Python raises where NumPy gives inf or NaN.
_ARITHMETIC = (OverflowError, FloatingPointError, ZeroDivisionError)
_DOUBLE = np.dtype(float)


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


class UserModel(Model):
    """`data_shape` is that of b as the user gave it, and `form` is that which the functions' values must have."""

    def __init__(
        self,
        functions: UserFunctions,
        group: Group,
        data_shape: tuple[int, ...],
        parameters: Sequence[Parameter],
        form: Form | None = None,
    ) -> None:
        super().__init__(group, parameters)
        self._functions, self._data_shape, self.form = functions, data_shape, form or Form()
        self.has_derivatives = functions.sensitivity is None
        self._own = slice(0, data_shape[0])
        if functions.whole:
            self._own = slice(*split_evenly(data_shape[0], group.size)[group.rank : group.rank + 2])
        self._columns: int | None = None
        self._plain: Matrix | None = None
        #: A(y0), if it is small and dense, and any offset is one vector.
        self._small: Matrix | None = None
        self._latest_tables: tuple[bytes | None, np.ndarray] = None, np.empty(0)
        self._precision = float(np.finfo(float).eps)
        self._latest_sensitivity: tuple[np.ndarray, Any] = np.empty(0), None
        self._latest: tuple[bytes, Affine] | None = None
        self._recent_estimates: dict[bytes, list[Affine]] = {}

    def settle_form(self, y0: np.ndarray, real_x: bool) -> None:
        """Takes the form from the functions' values at the start, and from b: its `form` so far."""
        functions, group, shape = self._functions, self.group, self._data_shape
        with group.agreeing():
            offset = None if functions.offset is None else copy.copy(self._call(functions.offset, y0))
            given = self._call(functions.matrix, y0)
        has_complex_data = group.any(self.form.has_complex_data or is_complex(given) or is_complex(offset))
        self.is_batched = group.any(is_stack(given))
        if self.is_batched and functions.sensitivity is not None:
            raise InputError(
                "`sensitivity` gets the x of one right-hand side, and cannot tell which of the matrices it belongs to. "
                "With a matrix for each column of b, give `derivatives` or neither."
            )
        batch = math.prod(shape[1:]) if self.is_batched else None
        self.form = Form(has_complex_data, has_complex_data and not real_x, batch)
        self._latest = y0.tobytes(), self._evaluate(y0, (given, offset))
        A, c = self._latest[1].operator, self._latest[1].offset
        is_dense = type(A) is Matrix and A.dense() is not None and (c is None or c.ndim == 1)
        if is_dense and self.has_derivatives and 0 < len(y0) * A.rows * A.columns <= _SMALL_ENTRIES:
            self._small = cast(Matrix, A)

    def at(self, y: np.ndarray) -> Affine:
        key = y.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._evaluate(y)
        return self._latest[1]

    def derivatives(self, y: np.ndarray) -> list[Affine]:
        return list(self._each_derivative(y, copy=True))

    def stacked_derivatives(self, y: np.ndarray) -> np.ndarray | None:
        if self._small is None:
            return None
        # Those of the last iterate are asked for again, for the uncertainty.
        if self._latest_tables[0] != (key := y.tobytes()):
            if self._functions.derivatives or self._functions.offset_derivatives:
                tables = np.array([as_table(each) for each in self._given_derivatives(y, copy=True)])
            else:
                tables = stacked_differences(self, y, self.at(y), self._tabulate, self._evaluate, self._precision)
            self._latest_tables = key, tables
        return self._latest_tables[1]

    def _each_derivative(self, y: np.ndarray, copy: bool) -> Iterator[Affine]:
        if self._functions.derivatives or self._functions.offset_derivatives:
            return self._given_derivatives(y, copy)
        if (A := self._small) is None or (tables := self.stacked_derivatives(y)) is None:
            return self._quickest_estimates(y)
        return (Affine(A.with_values(each[: A.columns].T), *each[A.columns :]) for each in tables)

    def _given_derivatives(self, y: np.ndarray, copy: bool) -> Iterator[Affine]:
        """With differences for whichever of the matrix and the offset has none."""
        functions = self._functions

        def name(j: int, subject: str) -> str:
            return f"derivative {j} of {subject} at y = {format_vector(y)}"

        lacks_some = functions.derivatives is None or (functions.offset and not functions.offset_derivatives)
        # Differences call the user's functions again, which may then reuse the buffers of the derivatives given before.
        estimates = iter(list(self._quickest_estimates(y))) if lacks_some else None
        with self.group.agreeing():
            offsets = None
            if functions.offset_derivatives is not None:
                listed = self._call_for_list(functions.offset_derivatives, y, "offset_derivatives")
                offsets = [self._offset(each, name(j, "the offset")) for j, each in enumerate(listed)]
            matrices = self._call_for_list(functions.derivatives, y, "derivatives") if functions.derivatives else []
            operators = [
                self._like_the_last(given) or self._operator(given, name(j, "A(y)"), copy)
                for j, given in enumerate(matrices)
            ]
        for j in range(len(y)):
            estimate = Affine(operators[j]) if estimates is None else next(estimates)
            yield Affine(operators[j] if operators else estimate.operator, offsets[j] if offsets else estimate.offset)

    def sensitivity(self, y: np.ndarray, x: np.ndarray, channel: int = 0) -> np.ndarray | sp.csr_array:
        # The last iterate's is asked for again by its confirmation, the check of the derivatives and the uncertainty.
        place = np.concatenate([[channel], y, x])
        if self.group.any(not np.array_equal(place, self._latest_sensitivity[0])):
            self._latest_sensitivity = place, self._sensitivity(y, x, channel)
        return self._latest_sensitivity[1]

    def _sensitivity(self, y: np.ndarray, x: np.ndarray, channel: int) -> np.ndarray | sp.csr_array:
        functions, where = self._functions, f"at y = {format_vector(y)}"
        rows = self.form.row_width * (self._own.stop - self._own.start)
        if functions.sensitivity is None:
            return as_columns((derivative(x) for derivative in self._each_derivative(y, copy=False)), rows, len(y))
        # A distributed model's rows may reach any entry of x, so it gets them all.
        whole_x = np.concatenate(self.group.allgather(x))
        with self.group.agreeing():
            given = self._call(functions.sensitivity, y, from_pairs(whole_x) if self.form.has_complex_x else whole_x)
            if hasattr(given, "matvec") and not sp.issparse(given):
                raise InputError("`sensitivity` must return an array or a sparse matrix, not a linear operator.")
            form = replace(self.form, has_complex_x=False)
            matrix = form.operator(given, self.group, f"the sensitivity {where}", whole=functions.whole)
            if not isinstance(matrix, Matrix) or matrix.values.shape != (rows, len(y)):
                raise InputError(
                    f"`sensitivity` returned the shape {np.shape(given)} {where}. It must be ({self._data_shape[0]}, "
                    f"{len(y)}): a row for each of b's, and a column for each parameter."
                )
        if functions.offset is None:
            return matrix.values
        slopes = as_columns(
            (np.atleast_2d(each)[channel % len(np.atleast_2d(each))] for each in self._offset_slopes(y)), rows, len(y)
        )
        total = matrix.values + slopes
        return sp.csr_array(total) if sp.issparse(total) else np.asarray(total)

    def _offset_slopes(self, y: np.ndarray) -> Iterator[np.ndarray]:
        """∂c/∂y_j for each j, without evaluating A."""
        nothing = np.zeros((self._data_shape[0], 1))
        functions = replace(self._functions, matrix=lambda _: nothing, sensitivity=None)
        if functions.offset_derivatives is not None:
            functions = replace(functions, derivatives=lambda _: [nothing] * len(y))
        offset_alone = UserModel(functions, self.group, self._data_shape, self.parameters, self.form)
        return (np.asarray(each.offset) for each in offset_alone._each_derivative(y, copy=False))

    def wrong_derivatives(self, y: np.ndarray, x: np.ndarray) -> list[str]:
        functions, operator = self._functions, self.at(y).operator
        first, wrong = x[: operator.columns], []
        is_many = len(y) > _MOST_COMPARED and len(x) == len(first) and not self.is_batched
        if functions.sensitivity or (functions.derivatives and is_many):
            return [] if self._mix_agrees(y, first) else ["one or more parameters"]
        if not (functions.derivatives or functions.offset_derivatives) or (
            operator.dense() is None and not self.is_batched
        ):
            return []
        pairs = zip(self.derivatives(y), self.estimated_derivatives(y), strict=True)
        for name, pair in zip(self.parameter_names, pairs, strict=True):
            given, estimate = (
                (each.operator @ first).reshape(self.form.batch or 1, -1)
                + (0.0 if each.offset is None else each.offset)
                for each in pair
            )
            if np.linalg.norm(given - estimate) > _TOLERATED_DISAGREEMENT * np.linalg.norm(estimate) > 0:
                wrong.append(name)
        return wrong

    def _mix_agrees(self, y: np.ndarray, x: np.ndarray) -> bool:
        """Whether the sensitivity predicts a central difference in a random direction. For one rank."""

        def fitted(point: np.ndarray) -> np.ndarray:
            value = self.at(point)
            return value.operator @ x + (0.0 if value.offset is None else np.atleast_2d(value.offset)[0])

        U, size = self.sensitivity(y, x), np.linalg.norm(fitted(y))
        lengths = np.sqrt(np.ravel((U * U).sum(axis=0)))
        reach = np.divide(size, lengths * np.sqrt(len(y)), out=np.full(len(y), np.inf), where=lengths > 0)
        for share in _MIX_SHARES:
            step = share * np.minimum(reach, np.maximum(np.abs(y), 1.0))
            step = np.minimum(step, np.minimum(y - self.lower, self.upper - y) / 2) * np.sign(probe(Group(), len(y)))
            estimate = (fitted(y + step) - fitted(y - step)) / 2
            if np.linalg.norm(U @ step - estimate) <= _TOLERATED_DISAGREEMENT * np.linalg.norm(estimate):
                return True
        return False

    def estimated_derivatives(self, y: np.ndarray) -> Iterator[Estimate]:
        centre = self.at(y)
        return finite_differences(self, y, lambda v: centre if v is y else self._evaluate(v), self._precision)

    def _quickest_estimates(self, y: np.ndarray) -> Iterator[Affine]:
        if (key := y.tobytes()) not in self._recent_estimates:
            if not one_sided.pays(self, centre := self.at(y), self._precision):
                return self.estimated_derivatives(y)
            # The last iterate's are asked for again, perhaps after a look at one other point.
            self._recent_estimates = dict(list(self._recent_estimates.items())[-1:])
            found = one_sided.one_sided_differences(self, y, centre, self._evaluate, self._precision)
            self._recent_estimates[key] = list(found)
        return iter(self._recent_estimates[key])

    def _evaluate(self, y: np.ndarray, known: tuple[Any, Any] | None = None) -> Affine:
        """`known` holds the values of the matrix and the offset, if the functions have been called already."""
        offset = None
        with self.group.agreeing():
            given = known[0] if known else self._call(self._functions.matrix, y)
            operator = self._like_the_last(given) or self._checked_matrix(given, y)
            if self._functions.offset is not None:
                given = known[1] if known else self._call(self._functions.offset, y)
                offset = self._offset(given, f"the offset at y = {format_vector(y)}")
        if not isinstance(operator, Matrix | Batch):
            with np.errstate(all="ignore"):
                image = operator @ probe(self.group, operator.columns)
            if self.group.any(not np.isfinite(image).all()):
                raise ModelError(f"A(y) at y = {format_vector(y)} gives inf or NaN")
        return Affine(operator, offset)

    def _tabulate(self, y: np.ndarray) -> np.ndarray:
        """`as_table` at a y of the caller's own, who also looks after overflow and the entries."""
        functions = self._functions
        if functions.offset is not None or self._plain is None:
            return as_table(self._evaluate(y))
        try:
            given = functions.matrix(y)
        except _ARITHMETIC as error:
            raise ModelError(f"the model raised {type(error).__name__}") from error
        return given.T if self._has_checked_form(given) else as_table(self._evaluate(y, (given, None)))

    def _checked_matrix(self, given: Any, y: np.ndarray) -> Operator:
        if getattr(given, "dtype", None) in (np.float32, np.complex64):
            self._precision = float(np.finfo(np.float32).eps)
        operator = self._operator(given, f"A(y) at y = {format_vector(y)}")
        if (
            self.form == Form()
            and type(operator) is Matrix
            and operator.dense() is not None
            and operator.values.size <= _SMALL_ENTRIES
        ):
            self._plain = operator
        return operator

    def _has_checked_form(self, given: Any) -> bool:
        """Whether it is a real array of a shape that has passed the checks, which take longer than a small model."""
        is_array = self._plain is not None and type(given) is np.ndarray and given.dtype is _DOUBLE
        return is_array and given.shape == self._plain.values.shape  # type: ignore[union-attr]

    def _like_the_last(self, given: Any) -> Operator | None:
        """Such an array as an operator, if it is finite."""
        if self._plain is None or not self._has_checked_form(given):
            return None
        return self._plain.with_values(given.copy()) if np.count_nonzero(np.isfinite(given)) == given.size else None

    @staticmethod
    def _call(function: Callable[..., Any], y: np.ndarray, *more: np.ndarray) -> Any:
        try:
            # Trial steps may overflow; the result is checked instead.
            with np.errstate(all="ignore"):
                return function(y.copy(), *more)
        except _ARITHMETIC as error:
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

    def _operator(self, given: Any, name: str, copy: bool = True) -> Operator:
        operator = self.form.operator(given, self.group, name, whole=self._functions.whole, copy=copy)
        rows, columns = self.form.shape_of(operator)
        if rows != self._own.stop - self._own.start:
            rows = np.shape(given)[self.is_batched] if self._functions.whole else rows
            raise InputError(f"{name} has {rows} rows, but b has {self._data_shape[0]}. They must be equal.")
        if self._functions.whole and not np.shape(given)[-1]:
            raise InputError(f"{name} has no columns. Without a linear coefficient, use scipy.optimize.least_squares.")
        if self._columns not in (None, columns):
            raise InputError(f"{name} has {columns} columns, but A(y0) has {self._columns}.")
        self._columns = columns
        return operator

    def _offset(self, given: Any, name: str) -> np.ndarray:
        """One row for all right-hand sides, or one for each."""
        self.form.check_real(given, name)
        offset = number_array(given, name)
        if offset.ndim == 0:
            offset = np.full(self._data_shape[0], offset)
        if offset.shape not in (self._data_shape, self._data_shape[:1]):
            raise InputError(f"{name} has shape {offset.shape}, but b has {self._data_shape}. They must be equal.")
        if not np.isfinite(offset).all():
            raise ModelError(f"{name} contains inf or NaN")
        return self.form.data(offset[self._own].T)
