"""The stacked matrix M = [A; λL] of the inner problem min ‖Mx − d‖, where d = [b; 0]."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Operator, index_type
from parvarpro.linalg.blocks import repeated, spans
from parvarpro.linalg.composite import Penalties, reweighted
from parvarpro.parallel.pieces import Piece

#: A matrix with no more entries is kept once it is formed. Forming it takes longer than many products with it.
KEPT_ENTRIES = 2**16

# The same L serves at every y.
_kept_penalties: WeakKeyDictionary[Operator, sp.csr_array] = WeakKeyDictionary()


class Part(NamedTuple):
    """A system that stands `times` times in a row on the diagonal of a larger one, and where that has its entries."""

    system: "System"
    times: int
    data: slice
    penalty: slice
    columns: slice

    def of(self, vectors: np.ndarray, place: slice) -> np.ndarray:
        """The block with each copy's entries of a vector, or of each vector of a block."""
        count = self.times * math.prod(vectors.shape[:-1])
        return vectors[..., place].reshape(count, (place.stop - place.start) // self.times)


class System(Operator):
    """Each rank holds its rows of A and then its rows of λL. `L` acts on one of the `channels` of x.

    `y` says where A was evaluated, for a user's preconditioner.
    """

    def __init__(
        self, A: Operator, L: Operator | None, lam: float, channels: int = 1, y: np.ndarray | None = None
    ) -> None:
        self.A, self.L, self.lam, self.channels, self.y = A, (L if lam else None), lam, channels, y
        self._penalty = None if self.L is None else repeated(self.L, channels)
        self._blocks = [A] if self._penalty is None else [A, self._penalty]
        self.group, self.columns = A.group, A.columns
        self.rows, self.assembled, self.has_entries = A.rows, A.assembled, A.has_entries
        if self._penalty is not None:
            self.rows += self._penalty.rows
            self.assembled &= self._penalty.assembled
            self.has_entries &= self._penalty.has_entries
        self.multiplies_blocks = A.multiplies_blocks
        #: Products with M or Mᵀ so far. Backends add those that they do with their own copy of the matrix.
        self.products = 0
        self._kept: sp.csr_array | None = None

    @cached_property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.group.sum([self.rows, self.columns])
        return int(rows), int(columns)

    @cached_property
    def unknowns(self) -> int:
        """The entries of x that are solved for, on all ranks."""
        return self.shape[1]

    def _split(self) -> Iterator[tuple["System", int]]:
        terms = self.L.terms if isinstance(self.L, Penalties) else None
        for number, (block, times) in enumerate(self.A.runs()):
            L, share, channels = (self.L, 1.0, 1) if terms is None else terms[number][:3]
            inner = System(block, L, self.lam * share, channels, self.y)
            yield from ((part.system, times * part.times) for part in inner.parts)

    # A system never stores itself, since that cycle would keep its matrix until the garbage collector runs.
    @cached_property
    def _proper_parts(self) -> list[Part]:
        if not (found := list(self._split())):
            return []
        data = spans([times * each.A.rows for each, times in found])
        penalty = spans([self.A.rows, *(times * (each.rows - each.A.rows) for each, times in found)])[1:]
        columns = spans([times * each.columns for each, times in found])
        return [Part(*pair, *places) for pair, *places in zip(found, data, penalty, columns, strict=True)]

    @property
    def parts(self) -> list[Part]:
        """The independent systems into which this one falls, by channel and by dataset; or itself."""
        top = self.A.rows
        return self._proper_parts or [Part(self, 1, slice(0, top), slice(top, self.rows), slice(0, self.columns))]

    @property
    def is_split(self) -> bool:
        return bool(self._proper_parts)

    @property
    def channel(self) -> "System":
        """The system of one channel where all channels have the same, else this one."""
        return parts[0].system if len(parts := self._proper_parts) == 1 else self

    @contextmanager
    def counting_parts(self) -> Iterator[None]:
        """Adds the products with single parts to this system's count, where one with each copy of each makes one."""
        parts = self._proper_parts
        before = sum(part.system.products for part in parts)
        yield
        if parts:
            spent = sum(part.system.products for part in parts) - before
            self.products += math.ceil(spent / sum(part.times for part in parts))

    @cached_property
    def _scratch(self) -> np.ndarray:
        return np.empty(self.columns)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self.products += 1
        self.A.apply(x, out[: self.A.rows])
        if self._penalty is not None:
            self._penalty.apply(np.multiply(x, self.lam, out=self._scratch), out[self.A.rows :])

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        self.products += 1
        self.A.apply_adjoint(u[: self.A.rows], out)
        if self._penalty is not None:
            self._penalty.apply_adjoint(u[self.A.rows :], self._scratch)
            self._scratch *= self.lam
            out += self._scratch

    def apply_block(self, x: np.ndarray, out: np.ndarray) -> None:
        self.products += len(x)
        self.A.apply_block(x, out[:, : self.A.rows])
        if self._penalty is not None:
            self._penalty.apply_block(self.lam * x, out[:, self.A.rows :])

    def apply_adjoint_block(self, u: np.ndarray, out: np.ndarray) -> None:
        self.products += len(u)
        self.A.apply_adjoint_block(u[:, : self.A.rows], out)
        if self._penalty is not None:
            below = self._penalty.adjoint_times(u[:, self.A.rows :])
            below *= self.lam
            out += below

    def adjoint_of_top(self, top: np.ndarray) -> np.ndarray:
        """Mᵀ[top; 0], for a block with the rows of A or all those of M."""
        if self.group.any(top.shape[1] > self.A.rows):
            return self.adjoint_times(top)
        self.products += len(top)
        return self.A.adjoint_times(top)

    def penalty_adjoint(self, u: np.ndarray) -> np.ndarray:
        """λLᵀ times the lower parts of a block with all rows of M."""
        if self._penalty is None:
            return np.zeros((len(u), self.columns))
        return self.lam * self._penalty.adjoint_times(np.ascontiguousarray(u[:, self.A.rows :]))

    def residual(self, x: np.ndarray, top: np.ndarray) -> np.ndarray:
        """[top; 0] − Mx, for vectors or for blocks."""
        residual = self @ x
        upper, lower = residual[..., : top.shape[-1]], residual[..., top.shape[-1] :]
        np.subtract(top, upper, out=upper)
        np.negative(lower, out=lower)
        return residual

    def reweighted(self, weights: np.ndarray) -> "System":
        """The system whose A has these further weights."""
        return System(reweighted(self.A, weights), self.L, self.lam, self.channels, self.y)

    def twin(self) -> "System":
        """The same system, with a count of products of its own."""
        twin = System(self.A, self.L, self.lam, self.channels, self.y)
        twin._kept = self._kept
        return twin

    def padded(self, top: np.ndarray) -> np.ndarray:
        """[top; 0]."""
        return np.concatenate([top, np.zeros((*top.shape[:-1], self.rows - top.shape[-1]))], axis=-1)

    def sparse(self) -> sp.csr_array:
        """Callers must not write to it."""
        if self._kept is not None:
            return self._kept
        rows = self.A.sparse()
        if self._penalty is not None:
            rows = _stacked(rows, self.lam, _sparse_penalty(self._penalty))
        # On several ranks, forming it may be collective, and all would have to agree on keeping it.
        if rows.nnz <= KEPT_ENTRIES and self.group.size == 1:
            self._kept = rows
        return rows

    def dense(self) -> np.ndarray | None:
        top = self.A.dense()
        if top is None or self._penalty is None:
            return top
        return np.vstack([top, self.lam * self._penalty.to_dense()])

    def row_pieces(self) -> list[Piece]:
        return [length for block in self._blocks for length in block.row_pieces()]

    def entry_count(self) -> int:
        return sum(block.entry_count() for block in self._blocks)

    def norm_bound(self) -> float:
        return math.hypot(self.A.norm_bound(), 0.0 if self.L is None else self.lam * self.L.norm_bound())


def _sparse_penalty(penalty: Operator) -> sp.csr_array:
    if (rows := _kept_penalties.get(penalty)) is None:
        rows = penalty.sparse()
        if rows.nnz <= KEPT_ENTRIES and penalty.group.size == 1:
            _kept_penalties[penalty] = rows
    return rows


def _stacked(top: sp.csr_array, factor: float, bottom: sp.csr_array) -> sp.csr_array:
    """[top; factor · bottom]."""
    integers = index_type(max(top.nnz + bottom.nnz, top.shape[1]))
    entries = np.concatenate([top.data, factor * bottom.data])
    columns = np.concatenate([top.indices, bottom.indices], dtype=integers)
    pointers = np.concatenate([top.indptr, bottom.indptr[1:].astype(integers) + top.nnz], dtype=integers)
    return sp.csr_array((entries, columns, pointers), shape=(top.shape[0] + bottom.shape[0], top.shape[1]))
