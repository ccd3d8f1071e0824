"""Operators made from users' arrays, sparse matrices, linear operators and PETSc matrices."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import InputError, ModelError
from parvarpro.linalg.base import Operator
from parvarpro.parallel import petsc
from parvarpro.parallel.exchange import RowGather
from parvarpro.parallel.group import Group, split_evenly

# An imaginary part below this share of the real one is rounding, even that of single precision.
_IMAGINARY_ROUNDING = 1e-5
# SciPy multiplies a sparse matrix with fewer vectors more quickly one by one.
_FEWEST_IN_SPARSE_BLOCK = 4


class Matrix(Operator):
    """This rank's rows of a dense or CSR matrix, with all of its columns."""

    assembled = has_entries = True

    def __init__(self, group: Group, values: Any, column_offsets: np.ndarray | None = None) -> None:
        self.group, self.values = group, values
        self._offsets = split_evenly(values.shape[1], group.size) if column_offsets is None else column_offsets
        self.rows = values.shape[0]
        self.columns = int(self._offsets[group.rank + 1] - self._offsets[group.rank])

    def with_values(self, values: Any) -> "Matrix":
        """One of the same shape and layout."""
        # Without `__init__`, since finite differences make one for each value of the model.
        twin = Matrix.__new__(Matrix)
        twin.group, twin.values, twin._offsets = self.group, values, self._offsets
        twin.rows, twin.columns = self.rows, self.columns
        return twin

    @cached_property
    def _transposed(self) -> Any:
        return self.values.T

    @cached_property
    def _compressed(self) -> tuple[Any, np.ndarray]:
        """The columns in which this rank's rows have entries, and their numbers."""
        rows = self.sparse()
        used = np.flatnonzero(np.bincount(rows.indices, minlength=1))
        positions = np.searchsorted(used, rows.indices)
        return sp.csr_array((rows.data, positions, rows.indptr), shape=(self.rows, len(used))), used

    @cached_property
    def _gather(self) -> RowGather:
        return RowGather.shared(self.group, self._offsets, self._compressed[1])

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        if self.group.size == 1:
            out[:] = self.values @ x
        else:
            out[:] = self._compressed[0] @ self._gather.fetch(x[:, None])[:, 0]

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        if self.group.size == 1:
            out[:] = self._transposed @ u
        else:
            out[:] = 0.0
            self._gather.add_back(self._compressed[0].T @ u, out)

    def apply_block(self, x: np.ndarray, out: np.ndarray) -> None:
        if not self._multiplied_at_once(self.values, x, out):
            super().apply_block(x, out)

    def apply_adjoint_block(self, u: np.ndarray, out: np.ndarray) -> None:
        if not self._multiplied_at_once(self._transposed, u, out):
            super().apply_adjoint_block(u, out)

    def _multiplied_at_once(self, matrix: Any, block: np.ndarray, out: np.ndarray) -> bool:
        least = 2 if isinstance(matrix, np.ndarray) else _FEWEST_IN_SPARSE_BLOCK
        if pays := self.group.size == 1 and len(block) >= least:
            out[:] = block @ matrix.T if isinstance(matrix, np.ndarray) else (matrix @ block.T).T
        return pays

    def sparse(self) -> sp.csr_array:
        return self.values if sp.issparse(self.values) else sp.csr_array(self.values)

    def entry_count(self) -> int:
        return self.values.nnz if sp.issparse(self.values) else int(np.count_nonzero(self.values))

    def dense(self) -> np.ndarray | None:
        return self.values if self.group.size == 1 and isinstance(self.values, np.ndarray) else None

    def norm_bound(self) -> float:
        return math.inf if self.group.size > 1 or self.values.size == 0 else self._norm_bound

    @cached_property
    def _norm_bound(self) -> float:
        values = self.values
        if isinstance(values, np.ndarray):
            sums = (sizes := abs(values)).sum(axis=0), sizes.sum(axis=1)
        else:
            rows = values.tocsr()
            sizes = sp.csr_array((abs(rows.data), rows.indices, rows.indptr), shape=rows.shape)
            sums = sizes.T @ np.ones(rows.shape[0]), sizes @ np.ones(rows.shape[1])
        return math.sqrt(sums[0].max()) * math.sqrt(sums[1].max())

    def distance_bound(self, other: Operator) -> float:
        if not isinstance(other, Matrix) or self.group.size > 1 or self.dense() is not None:
            return math.inf
        return Matrix(self.group, self.values - other.values).norm_bound()


@dataclass
class Tally:
    """A count that several operators share."""

    count: int = 0


class Foreign(Operator):
    """An operator whose products are the user's own code. It counts the vectors that it hands over."""

    tally: Tally | None = None

    def _count(self, vectors: int = 1) -> None:
        if self.tally is not None:
            self.tally.count += vectors


class Implicit(Foreign):
    """A SciPy or PyLops linear operator, on one rank."""

    def __init__(self, group: Group, wrapped: Any, name: str) -> None:
        self.group, self._wrapped, self._name = group, wrapped, name
        self.rows, self.columns = map(int, wrapped.shape)
        self.multiplies_blocks = _has_own(wrapped, "matmat")

    def _times(self, x: np.ndarray) -> np.ndarray:
        self._count()
        return np.ravel(self._wrapped.matvec(x.copy()))

    def _adjoint_times(self, u: np.ndarray) -> np.ndarray:
        self._count()
        try:
            return np.ravel(self._wrapped.rmatvec(u.copy()))
        except NotImplementedError:
            raise InputError(f"{self._name} is a linear operator without an adjoint; give it `rmatvec`.") from None

    def _real(self, image: np.ndarray) -> np.ndarray:
        """A real operator that works through Fourier transforms may leave rounding in the imaginary part."""
        if image.dtype.kind == "c" and np.abs(image.imag).max() > _IMAGINARY_ROUNDING * np.abs(image.real).max():
            raise InputError(f"{self._name} gives complex values, but its dtype is real. Give it dtype=complex.")
        return image.real

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._real(self._times(x))

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._real(self._adjoint_times(u))

    def apply_block(self, x: np.ndarray, out: np.ndarray) -> None:
        if self.multiplies_blocks and len(x) > 1:
            self._count(len(x))
            out[:] = self._real(np.asarray(self._wrapped.matmat(x.T.copy()))).T
        else:
            super().apply_block(x, out)

    def apply_adjoint_block(self, u: np.ndarray, out: np.ndarray) -> None:
        if self.multiplies_blocks and len(u) > 1 and _has_own(self._wrapped, "rmatmat"):
            self._count(len(u))
            out[:] = self._real(np.asarray(self._wrapped.rmatmat(u.T.copy()))).T
        else:
            super().apply_adjoint_block(u, out)


def _has_own(wrapped: Any, product: str) -> bool:
    """Whether the user has written this block product. SciPy's and PyLops' own pass `matvec` columns of two axes."""
    if hasattr(wrapped, given := f"_CustomLinearOperator__{product}_impl"):
        return getattr(wrapped, given) is not None
    method = getattr(type(wrapped), f"_{product}", None) or getattr(type(wrapped), product, None)
    return method is not None and not str(getattr(method, "__module__", "")).startswith(("scipy", "pylops"))


class PetscMatrix(Foreign):
    """A PETSc matrix in its own type and layout. Its entries are read only for a factor or a preconditioner."""

    def __init__(self, group: Group, matrix: Any) -> None:
        self.group, self._matrix = group, matrix
        self.rows, self.columns = matrix.getLocalSize()
        self.has_entries = _stores_rows(matrix)

    def dm(self) -> Any:
        """The DM that has made it, if any."""
        return self._matrix.getDM()

    def _multiply(self, method: Any, source: np.ndarray, out: np.ndarray, is_adjoint: bool) -> None:
        self._count()
        vectors = petsc.borrowing_pair(self.group, self._matrix)
        with vectors[not is_adjoint](source.copy()) as right, vectors[is_adjoint](out) as left:
            method(right, left)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self._multiply(self._matrix.mult, x, out, is_adjoint=False)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        self._multiply(self._matrix.multTranspose, u, out, is_adjoint=True)

    def sparse(self) -> sp.csr_array:
        pointers, columns, entries = self._matrix.getValuesCSR()
        return sp.csr_array((entries, columns, pointers), (self.rows, self._matrix.getSize()[1]))

    def entry_count(self) -> int:
        return int(self._matrix.getInfo(petsc.module().Mat.InfoType.LOCAL)["nz_used"])

    def norm_bound(self) -> float:
        if not self.has_entries:
            return math.inf
        kinds = petsc.module().NormType
        return math.sqrt(self._matrix.norm(kinds.NORM_1)) * math.sqrt(self._matrix.norm(kinds.NORM_INFINITY))


def _stores_rows(matrix: Any) -> bool:
    return "aij" in matrix.getType() and "sbaij" not in matrix.getType()


def real_array(values: Any, name: str) -> np.ndarray:
    """A float64 copy of a user's numbers."""
    array = number_array(values, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex, but must be real.")
    return array


def number_array(values: Any, name: str) -> np.ndarray:
    """A copy of a user's numbers: complex128 if they are complex, and else float64."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Fill them, and give such data the weight zero.")
    try:
        return np.array(values, dtype=complex if np.iscomplexobj(values) else float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers, not {type(values).__name__} ({error}).") from None


def as_operator(
    given: Any,
    group: Group,
    name: str,
    *,
    whole: bool,
    column_offsets: np.ndarray | None = None,
    copy: bool = True,
    may_be_complex: bool = False,
) -> Operator:
    """Wraps a user's matrix: all of it if `whole`, else this rank's rows.

    Entries are copied, since users reuse buffers, unless a sparse matrix is needed for one product only. Its columns
    are shared out as `column_offsets` says if they fit it, and otherwise evenly. With `may_be_complex` the result may
    be a `Matrix` of complex values, which the caller must put into real form.
    """
    if petsc.is_matrix(given):
        return PetscMatrix(group, petsc.copy_of(group, given) if _stores_rows(given) else given)
    is_complex = np.issubdtype(getattr(given, "dtype", None) or float, np.complexfloating)
    if is_complex and not may_be_complex:
        raise InputError(f"{name} is complex, but the data and the model are real. Give a real one, or a complex b.")
    if hasattr(given, "matvec") and not sp.issparse(given):
        if group.size > 1:
            raise InputError(
                f"{name} is a linear operator, which cannot be shared among {group.size} ranks. "
                "Use one rank per case, or a DistributedModel of rank-local rows or PETSc matrices."
            )
        return Implicit(group, given, name)
    values: Any
    if sp.issparse(given):
        values = sp.csr_array(given, dtype=complex if is_complex else float, copy=copy)
        if copy:
            values.sum_duplicates()
    else:
        values = (number_array if may_be_complex else real_array)(given, name)
        if values.ndim == 1:
            values = values[:, None]
    if values.ndim != 2:
        raise InputError(f"{name} has shape {values.shape}; it must be a matrix with a row for each data point.")
    if not np.isfinite(values.data if sp.issparse(values) else values).all():
        raise ModelError(f"{name} contains inf or NaN")
    if whole and group.size > 1:
        start, stop = split_evenly(values.shape[0], group.size)[group.rank : group.rank + 2]
        values = values[start:stop]
    fits = column_offsets is not None and column_offsets[-1] == values.shape[1]
    return Matrix(group, values, column_offsets if fits else None)
