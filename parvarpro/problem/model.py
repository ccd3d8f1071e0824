"""What the outer loop asks of a model y ↦ A(y)x + c(y)."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Operator, index_type
from parvarpro.linalg.blocks import repeated
from parvarpro.linalg.composite import Weighted
from parvarpro.linalg.slopes import is_operator, stacked, summed, weighted_rows
from parvarpro.notices import Notice
from parvarpro.parallel.group import Group
from parvarpro.problem.parameters import Parameter, format_names

# A scale changes by at most this factor in one safeguarded step. A collapsed model may fit any data, so a longer step
# down could jump over the minimum; a longer one up could make an operator too large to hold.
_LARGEST_SCALING = 3.0
# Above this share of nonzero entries, a dense matrix is quicker and hardly larger.
_DENSE_SHARE = 0.4
# So it is with this few columns, whatever their entries.
_FEW_COLUMNS = 4


@contextmanager
def tolerating_failure() -> Iterator[None]:
    """For a look at a y to which no step has led. A user's function may raise anything there, on all ranks together."""
    with suppress(Exception), np.errstate(all="ignore"):
        yield


class Affine:
    """The map x ↦ Ax + c at one y, or its derivative with respect to one parameter."""

    def __init__(self, operator: Operator, offset: np.ndarray | None = None) -> None:
        self.operator, self.offset = operator, offset

    def __call__(self, x: np.ndarray) -> np.ndarray:
        image = self.operator @ x
        if self.offset is not None:
            image += self.offset
        return image


def as_table(value: Affine) -> np.ndarray:
    """The columns of a small map as rows, and then any offset as one more."""
    columns = value.operator.to_dense().T
    return columns if value.offset is None else np.concatenate([columns, np.atleast_2d(value.offset)])


def slopes_of(tables: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A_j x + c_j as rows, from `stacked_derivatives`."""
    return x @ tables if tables.shape[1] == len(x) else x @ tables[:, :-1] + tables[:, -1]


def as_columns(vectors: Iterable[np.ndarray], rows: int, count: int) -> np.ndarray | sp.csr_array:
    """The matrix of these columns, of which only the nonzero entries are held at any time if they are many."""
    if count <= _FEW_COLUMNS:
        dense = np.empty((count, rows))
        for column, vector in zip(dense, vectors, strict=True):
            column[:] = vector
        return dense.T
    entries, places = [np.empty(0)], [np.empty(0, np.intc)]
    for vector in vectors:
        places.append(np.flatnonzero(vector).astype(index_type(rows)))
        entries.append(vector[places[-1]])
    pointers = np.cumsum([len(each) for each in entries])
    matrix = sp.csc_array((np.concatenate(entries), np.concatenate(places), pointers), shape=(rows, count))
    return matrix.toarray() if matrix.nnz > _DENSE_SHARE * rows * count else matrix.tocsr()


class Guarantees(NamedTuple):
    """What a model vouches for. Each spares the solver some work."""

    #: The Jacobian keeps much of A_j x when the range of M is projected out, so that loose solves suffice for it.
    mild_cancellation: bool = False
    #: No parameters can be swapped or mirrored, which is what makes saddles and maxima of the criterion.
    no_symmetries: bool = False
    #: Its application tells by itself where the penalty has collapsed or biased y.
    tells_collapse: bool = False
    #: Its derivatives are ours, and tested.
    right_derivatives: bool = False


class Model(ABC):
    """The family y ↦ A(y)x + c(y). Its methods are collective, and raise `ModelError` on all ranks or on none."""

    guarantees = Guarantees()
    #: Whether `derivatives` is cheap. A model that offers only `sensitivity` gets Kaufman's Jacobian.
    has_derivatives = True
    #: Whether the penalty only biases y, and cannot collapse it, however much A differs from the likelihood's.
    cannot_collapse = False
    #: Whether its operators act on all right-hand sides at once, since each has a matrix of its own.
    is_batched = False
    #: The directions of y that leave the fit unchanged, as far as the user has declared them.
    invariances = 0
    #: The relative error of its values and products.
    precision = sys.float_info.epsilon
    #: The products with its derivatives that the solver has asked for.
    slope_products = 0
    #: The weights that it applies to this rank's rows, in any shape.
    data_weights: np.ndarray | None = None

    def __init__(self, group: Group, parameters: Sequence[Parameter]) -> None:
        self.group, self.parameters = group, parameters
        self.parameter_names = [each.name for each in parameters]
        self.lower = np.array([each.lower for each in parameters], dtype=float)
        self.upper = np.array([each.upper for each in parameters], dtype=float)
        self.is_periodic = np.array([each.period is not None for each in parameters], dtype=bool)
        self._is_scale = np.array([each.is_scale for each in parameters], dtype=bool)
        self._sizes = np.array([each.size or 0.0 for each in parameters], dtype=float)
        #: Which parameters state what change counts as large. The others may have an arbitrary origin.
        self.has_size = self._is_scale | (self._sizes > 0)
        self._has_any_size = bool(np.count_nonzero(self.has_size))

    @abstractmethod
    def at(self, y: np.ndarray) -> Affine: ...

    @abstractmethod
    def derivatives(self, y: np.ndarray) -> list[Affine]:
        """Those with respect to each parameter."""

    def stacked_derivatives(self, y: np.ndarray) -> np.ndarray | None:
        """`as_table` of each of them in one array, if the model is small, dense and on one rank. It is read only."""
        return None

    def sensitivity(self, y: np.ndarray, x: np.ndarray, channel: int = 0) -> np.ndarray | sp.csr_array:
        """U = ∂(A(y)x + c(y))/∂y: this rank's rows, with a column for each parameter, in a form of `linalg.slopes`.

        `channel` is the right-hand side that x belongs to, where c differs between them.
        """
        return as_columns((derivative(x) for derivative in self.derivatives(y)), self.at(y).operator.rows, len(y))

    @property
    def unfitted(self) -> "Model":
        """The model as it was given: for one right-hand side, and without weights."""
        return self

    def counted_products(self) -> int | None:
        """The vectors that have met A, Aᵀ or a derivative, if all have gone through the user's own operators."""
        return None

    def degeneracy(self, y: np.ndarray) -> str | None:
        """Why y would be meaningless as a result, if the model can tell."""
        collapsed = [each.name for each, value in zip(self.parameters, y, strict=True) if each.is_collapsed(value)]
        return f"{format_names(collapsed)} collapsed" if collapsed else None

    def doubts(self, y: np.ndarray) -> Iterator[Notice]:
        """What else speaks against y as a result."""
        return iter(())

    def wrong_derivatives(self, y: np.ndarray, x: np.ndarray) -> list[str]:
        """The parameters whose derivatives came from the user and look wrong, where that is cheap to tell."""
        return []

    def step_limits(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """How far one safeguarded step from y may go, if not through the whole domain."""
        if not self._has_any_size:
            return None
        reach = np.where(self.is_periodic, self._sizes, np.inf)
        lower, upper = np.where(self._is_scale, [y / _LARGEST_SCALING, _LARGEST_SCALING * y], [y - reach, y + reach])
        return np.maximum(lower, self.lower), np.minimum(upper, self.upper)

    def typical_sizes(self, y: np.ndarray) -> np.ndarray:
        """The size against which a change of each parameter counts as small."""
        return np.where(self._sizes > 0, self._sizes, np.abs(y)) if self._has_any_size else np.abs(y)


def _slopes_of_table(model: Model, y: np.ndarray) -> np.ndarray | sp.csr_array | None:
    """The derivative of each entry of `as_table`, with a column for each parameter. None if U is an operator."""
    value = model.at(y)
    rows, columns = value.operator.rows, value.operator.columns
    if (tables := model.stacked_derivatives(y)) is not None:
        return _thinned(tables.reshape(len(y), -1).T)
    if model.has_derivatives:
        height = rows * (columns + (value.offset is not None))
        return as_columns((as_table(each).ravel() for each in model.derivatives(y)), height, len(y))
    blocks = [model.sensitivity(y, unit) for unit in np.eye(columns + (value.offset is not None), columns)]
    if any(map(is_operator, blocks)):
        return None
    if value.offset is not None:
        blocks[:-1] = [summed(block, -blocks[-1]) for block in blocks[:-1]]
    return whole if sp.issparse(whole := stacked(blocks)) else _thinned(whole)


def _thinned(matrix: np.ndarray) -> np.ndarray | sp.csr_array:
    """In the quicker of the two forms."""
    if len(places := np.flatnonzero(matrix != 0)) > _DENSE_SHARE * matrix.size:
        return matrix
    rows, columns = np.divmod(places, matrix.shape[1])
    return sp.csr_array((matrix[rows, columns], columns, rows.searchsorted(np.arange(len(matrix) + 1))), matrix.shape)


class FittedModel(Model):
    """A model as it meets the data: repeated for each right-hand side, and weighted.

    `weights` has one entry for each row of the model, or a row of such for each right-hand side.
    """

    def __init__(self, base: Model, channels: int, weights: np.ndarray | None) -> None:
        super().__init__(base.group, base.parameters)
        self._base, self._channels, self._weights, self.guarantees = base, channels, weights, base.guarantees
        self.has_derivatives, self.cannot_collapse = base.has_derivatives, base.cannot_collapse
        self.data_weights, self.invariances, self.precision = weights, base.invariances, base.precision
        self._flat_weights = None if weights is None else weights.reshape(-1)
        if weights is not None and base.is_batched:
            self._flat_weights = np.broadcast_to(weights, (channels, weights.shape[-1])).reshape(-1)

    def _fit(self, given: Affine) -> Affine:
        operator, offset, weights = given.operator, given.offset, self._weights
        whole = operator if self._base.is_batched else repeated(operator, self._channels)
        if offset is not None:
            offset = np.broadcast_to(offset, (self._channels, whole.rows // self._channels))
            offset = (offset if weights is None else weights * offset).reshape(-1)
        if weights is None or self._flat_weights is None:
            return Affine(whole, offset)
        if weights.ndim == 1 and not self._base.is_batched:
            return Affine(repeated(Weighted(operator, self._flat_weights), self._channels), offset)
        return Affine(Weighted(whole, self._flat_weights), offset)

    def at(self, y: np.ndarray) -> Affine:
        return self._fit(self._base.at(y))

    def derivatives(self, y: np.ndarray) -> list[Affine]:
        return [self._fit(derivative) for derivative in self._base.derivatives(y)]

    def stacked_derivatives(self, y: np.ndarray) -> np.ndarray | None:
        tables = self._base.stacked_derivatives(y) if self._channels == 1 else None
        return tables if tables is None or self._flat_weights is None else tables * self._flat_weights

    def sensitivity(self, y: np.ndarray, x: np.ndarray, channel: int = 0) -> np.ndarray | sp.csr_array:
        if (U := self._combined_sensitivity(y, x.reshape(self._channels, -1))) is not None:
            return U
        if self.has_derivatives and (self._channels > 1 or self._base.is_batched):
            # The derivatives are made once for all right-hand sides.
            return super().sensitivity(y, x)
        blocks = [self._base.sensitivity(y, part, number) for number, part in enumerate(x.reshape(self._channels, -1))]
        U = stacked(blocks)
        return U if self._weights is None else weighted_rows(np.resize(self._weights, U.shape[0]), U)

    def _combined_sensitivity(self, y: np.ndarray, x: np.ndarray) -> np.ndarray | sp.csr_array | None:
        """U is linear in x. So many right-hand sides get theirs from those of A's few columns."""
        base, (channels, columns) = self._base, x.shape
        value = base.at(y)
        is_shared = value.operator.dense() is not None and (value.offset is None or value.offset.ndim == 1)
        if not (is_shared and columns < channels and len(y) > _FEW_COLUMNS) or base.is_batched:
            return None
        if (slopes := _slopes_of_table(base, y)) is None:
            return None
        rows, x = value.operator.rows, x if value.offset is None else np.column_stack([x, np.ones(channels)])
        weights = np.broadcast_to(1.0 if self._weights is None else self._weights, (channels, rows))
        if not sp.issparse(slopes):
            return (x @ slopes.reshape(x.shape[1], -1)).reshape(-1, len(y)) * weights.reshape(-1, 1)
        is_used, width = weights != 0, x.shape[1]
        channel, row = np.divmod(np.flatnonzero(is_used), rows)
        entries, places = x[channel] * weights[channel, row, None], row[:, None] + rows * np.arange(width)
        pointers = np.append(0, width * is_used.cumsum())
        return sp.csr_array((entries.ravel(), places.ravel(), pointers), (weights.size, width * rows)) @ slopes

    @property
    def unfitted(self) -> Model:
        return self._base

    def counted_products(self) -> int | None:
        return self._base.counted_products()

    def degeneracy(self, y: np.ndarray) -> str | None:
        return self._base.degeneracy(y)

    def doubts(self, y: np.ndarray) -> Iterator[Notice]:
        return self._base.doubts(y)

    def wrong_derivatives(self, y: np.ndarray, x: np.ndarray) -> list[str]:
        return self._base.wrong_derivatives(y, x)

    def step_limits(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        return self._base.step_limits(y)
