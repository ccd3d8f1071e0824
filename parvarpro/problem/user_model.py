"""A model made of a user's functions, with finite differences for the derivatives that it lacks."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import ModelError
from parvarpro.linalg.few_columns import FewColumns
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.slopes import summed
from parvarpro.parallel.group import Group
from parvarpro.problem import one_sided
from parvarpro.problem.colouring import Colouring, telling_shifts
from parvarpro.problem.derivative_check import MOST_COMPARED, disagrees, mix_agrees
from parvarpro.problem.differencing import Estimate, coloured_differences, finite_differences, tabulated_differences
from parvarpro.problem.forms import Form
from parvarpro.problem.model import Affine, Model, as_columns, as_table, slopes_of
from parvarpro.problem.parameters import Parameter
from parvarpro.problem.user_values import UserFunctions, UserValues

# With more entries in all derivatives, the arithmetic outweighs the calls to NumPy.
_SMALL_ENTRIES = 100_000
# Parameters are differenced together where that leaves at least so many fewer evaluations of each kind.
_LEAST_SAVED = 3


class UserModel(Model):
    """`data_shape` and `form` are as for `UserValues`. It keeps the latest values, which are often asked for again."""

    #: A(y0), if it is small and dense, and any offset is one vector.
    _small: Matrix | None = None
    #: y0 and the map there, if that is dense at any size.
    _dense_start: tuple[np.ndarray, Affine] | None = None
    _latest: tuple[bytes, Affine] | None = None
    _latest_derivatives: tuple[bytes, list[Affine]] | None = None
    _latest_tables: tuple[bytes, np.ndarray] | None = None
    _latest_sensitivity: tuple[np.ndarray, np.ndarray | sp.csr_array] | None = None

    def __init__(
        self,
        functions: UserFunctions,
        group: Group,
        data_shape: tuple[int, ...],
        parameters: Sequence[Parameter],
        form: Form | None = None,
    ) -> None:
        super().__init__(group, parameters)
        self._functions, self._values = functions, UserValues(functions, group, data_shape, form or Form())
        self.has_derivatives = functions.sensitivity is None
        self._has_given_derivatives = bool(functions.derivatives or functions.offset_derivatives)
        self._recent_estimates: dict[bytes, list[Affine]] = {}

    def settle_form(self, y0: np.ndarray, real_x: bool) -> Form:
        """Takes the form from the functions' values at the start, and from b."""
        first = self._values.settle_form(y0, real_x)
        self._latest, self.is_batched = (y0.tobytes(), first), self._values.form.batch is not None
        A, c, self.precision = first.operator, first.offset, self._values.precision
        is_small = self.has_derivatives and 0 < len(y0) * A.rows * A.columns <= _SMALL_ENTRIES
        if type(A) is Matrix and A.dense() is not None and (c is None or c.ndim == 1):
            self._small, self._dense_start = A if is_small else None, (y0, first)
        return self._values.form

    def counted_products(self) -> int | None:
        return self._values.tally.count or None

    def at(self, y: np.ndarray) -> Affine:
        key = y.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._values.evaluate(y)
        return self._latest[1]

    def derivatives(self, y: np.ndarray) -> list[Affine]:
        if self._latest_derivatives is None or self._latest_derivatives[0] != y.tobytes():
            self._latest_derivatives = None
            self._latest_derivatives = y.tobytes(), list(self._each_derivative(y, copy=True))
        return self._latest_derivatives[1]

    def stacked_derivatives(self, y: np.ndarray) -> np.ndarray | None:
        if self._small is None:
            return None
        key = y.tobytes()
        if self._latest_tables is None or self._latest_tables[0] != key:
            if not self._has_given_derivatives:
                tables = self._estimated_tables(y)
            elif self._functions.offset is None:
                tables = self._values.derivative_tables(y)
            else:
                tables = np.array([as_table(each) for each in self._given_derivatives(y, copy=True)])
            self._latest_tables = key, tables
        return self._latest_tables[1]

    def _estimated_tables(self, y: np.ndarray) -> np.ndarray:
        centre, colouring = as_table(self.at(y)), self._colouring
        if colouring is None or (slopes := self._coloured_slopes(y, centre, colouring)) is None:
            return tabulated_differences(self, y, centre, self._values.tabulate, self._values.precision)
        tables = np.zeros((len(y), *centre.shape))
        tables[np.arange(len(y))[:, None], colouring.columns] = slopes
        return tables

    @cached_property
    def _colouring(self) -> Colouring | None:
        """That at y0, so that it does not depend on where a solve has resumed. None where it would not pay."""
        if self._dense_start is None or len(y0 := self._dense_start[0]) <= _LEAST_SAVED:
            return None
        centre, moves = as_table(self._dense_start[1]), []
        try:
            with np.errstate(all="ignore"):
                for shift in np.diag(telling_shifts(y0, self.lower, self.upper)):
                    moves.append((self._values.tabulate(y0 + shift) != centre).any(axis=1))
                    if np.count_nonzero([each.all() for each in moves]) > min(_LEAST_SAVED, len(y0) - _LEAST_SAVED):
                        return None
        except ModelError:
            return None
        found = Colouring.of(np.array(moves))
        return found if found.colour_count + _LEAST_SAVED <= len(y0) else None

    def _coloured_slopes(self, y: np.ndarray, centre: np.ndarray, colouring: Colouring) -> np.ndarray | None:
        values = self._values
        return coloured_differences(self, y, np.ascontiguousarray(centre), values.tabulate, values.precision, colouring)

    def _coloured_estimates(self, y: np.ndarray) -> list[Affine] | None:
        value, colouring = self.at(y), self._colouring
        if colouring is None or (slopes := self._coloured_slopes(y, as_table(value), colouring)) is None:
            return None
        A, has_offset, estimates = value.operator, value.offset is not None, []
        assert isinstance(A, Matrix)
        for columns, rows in zip(colouring.columns, slopes, strict=True):
            of_A = columns < A.columns
            offset = rows[~of_A].sum(axis=0) if has_offset else None
            estimates.append(Affine(FewColumns(A, columns[of_A], rows[of_A]), offset))
        return estimates

    def _each_derivative(self, y: np.ndarray, copy: bool) -> Iterator[Affine]:
        if self._has_given_derivatives:
            return self._given_derivatives(y, copy)
        if (A := self._small) is None or (tables := self.stacked_derivatives(y)) is None:
            return self._quickest_estimates(y)
        return (Affine(A.with_values(each[: A.columns].T), *each[A.columns :]) for each in tables)

    def _given_derivatives(self, y: np.ndarray, copy: bool) -> Iterator[Affine]:
        """With differences for whichever of the matrix and the offset has none."""
        functions = self._functions
        lacks_some = functions.derivatives is None or (functions.offset and not functions.offset_derivatives)
        # Differences call the user's functions again, which may then reuse the buffers of the derivatives given before.
        estimates = list(self._quickest_estimates(y)) if lacks_some else []
        operators, offsets = self._values.derivatives(y, copy)
        for j in range(len(y)):
            estimate = estimates[j] if estimates else Affine(operators[j])
            yield Affine(operators[j] if operators else estimate.operator, offsets[j] if offsets else estimate.offset)

    def estimated_derivatives(self, y: np.ndarray) -> Iterator[Estimate]:
        centre, values = self.at(y), self._values
        return finite_differences(self, y, lambda v: centre if v is y else values.evaluate(v), values.precision)

    def _quickest_estimates(self, y: np.ndarray) -> Iterator[Affine]:
        if (key := y.tobytes()) not in self._recent_estimates:
            centre, values = self.at(y), self._values
            if not one_sided.pays(self, centre, values.precision):
                return iter(self._coloured_estimates(y) or self.estimated_derivatives(y))
            # The last iterate's are asked for again, perhaps after a look at one other point.
            self._recent_estimates = dict(list(self._recent_estimates.items())[-1:])
            found = one_sided.one_sided_differences(self, y, centre, values.evaluate, values.precision)
            self._recent_estimates[key] = list(found)
        return iter(self._recent_estimates[key])

    def sensitivity(self, y: np.ndarray, x: np.ndarray, channel: int = 0) -> np.ndarray | sp.csr_array:
        if (tables := self.stacked_derivatives(y)) is not None:
            return slopes_of(tables, x).T
        # The last iterate's is asked for again by its confirmation, the check of the derivatives and the uncertainty.
        place, latest = np.concatenate([[channel], y, x]), self._latest_sensitivity
        if latest is None or self.group.any(not np.array_equal(place, latest[0])):
            self._latest_sensitivity = latest = place, self._sensitivity(y, x, channel)
        return latest[1]

    def _sensitivity(self, y: np.ndarray, x: np.ndarray, channel: int) -> np.ndarray | sp.csr_array:
        rows = self._values.rows
        if self.has_derivatives:
            # Given derivatives are all in memory at once anyway, and the last iterate's serve several x.
            is_kept = self._functions.derivatives or (self._latest_derivatives or [None])[0] == y.tobytes()
            each = self.derivatives(y) if is_kept else self._each_derivative(y, copy=False)
            return as_columns((derivative(x) for derivative in each), rows, len(y))
        given = self._values.sensitivity(y, x)
        if self._functions.offset is None:
            return given
        slopes = (np.atleast_2d(each)[channel % len(np.atleast_2d(each))] for each in self._offset_slopes(y))
        return summed(given, as_columns(slopes, rows, len(y)))

    def _offset_slopes(self, y: np.ndarray) -> Iterator[np.ndarray]:
        """∂c/∂y_j for each j, without evaluating A."""
        shape = self._values.data_shape
        nothing = np.zeros((shape[0], 1))
        functions = replace(self._functions, matrix=lambda _: nothing, sensitivity=None)
        if functions.offset_derivatives is not None:
            functions = replace(functions, derivatives=lambda _: [nothing] * len(y))
        offset_alone = UserModel(functions, self.group, shape, self.parameters, self._values.form)
        return (np.asarray(each.offset) for each in offset_alone._each_derivative(y, copy=False))

    def wrong_derivatives(self, y: np.ndarray, x: np.ndarray) -> list[str]:
        functions, operator = self._functions, self.at(y).operator
        first = x[: operator.columns]
        is_single, is_many = len(x) == len(first) and not self.is_batched, len(y) > MOST_COMPARED
        if functions.sensitivity or (functions.derivatives and is_many and not self.is_batched):
            return [] if mix_agrees(self, y, first) else ["one or more parameters"]
        if not self._has_given_derivatives or (operator.dense() is None and not self.is_batched):
            return []
        if self._small is None and is_single and mix_agrees(self, y, first, of_each=True):
            return []
        slopes: Iterable[Iterable[np.ndarray]]
        if len(x) == len(first) and (tables := self.stacked_derivatives(y)) is not None:
            slopes = slopes_of(tables, x), slopes_of(self._estimated_tables(y), x)
        else:
            slopes = (self._slopes(each, first) for each in (self.derivatives(y), self.estimated_derivatives(y)))
        return [name for name, *pair in zip(self.parameter_names, *slopes, strict=True) if disagrees(*pair)]

    def _slopes(self, derivatives: Iterable[Affine], x: np.ndarray) -> Iterator[np.ndarray]:
        """Those of the fit, with a row for each matrix or offset."""
        for each in derivatives:
            image = (each.operator @ x).reshape(self._values.form.batch or 1, -1)
            yield image if each.offset is None else image + each.offset
