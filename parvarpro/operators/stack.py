"""The stacked matrix M = [A; λL] of the inner problem min ‖Mx − d‖, where d = [b; 0]."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from parvarpro.operators.base import Operator, index_type
from parvarpro.operators.blocks import Penalties, spans
from parvarpro.operators.composite import Channels, repeated, reweighted

#: A matrix with no more entries is kept once it is formed. Forming it takes longer than many products with it.
KEPT_ENTRIES = 2**16

# The same L serves at every y.
_kept_penalties: WeakKeyDictionary[Operator, sp.csr_array] = WeakKeyDictionary()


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

    # A system never stores itself, since that cycle would keep its matrix until the garbage collector runs.
    @cached_property
    def _single(self) -> "System | None":
        return System(self.A.base, self.L, self.lam, y=self.y) if isinstance(self.A, Channels) else None

    @cached_property
    def _by_channel(self) -> list["System"]:
        return [System(block, self.L, self.lam, y=self.y) for block in self.A.by_channel()]

    @property
    def channel(self) -> "System":
        """The system of one channel where all channels have the same, else this one."""
        return self._single or self

    @property
    def parts(self) -> list["System"]:
        """The distinct systems into which this one falls, each of which is repeated equally often.

        Channels with weights of their own are kept together where their entries can be.
        """
        if self.channel is not self or not self.A.is_compact or self.channels == 1:
            return [self.channel]
        return self._by_channel

    @cached_property
    def members(self) -> list["System"]:
        """The systems of several datasets that this one sets side by side; none if it is of one."""
        blocks = self.A.diagonal_blocks()
        if self.L is None:
            return [System(block, None, 0.0, len(block.by_channel()), self.y) for block in blocks]
        if not (blocks and isinstance(self.L, Penalties)):
            return []
        pairs = zip(blocks, self.L.terms, strict=True)
        return [System(block, term.L, self.lam * term.share, term.channels, self.y) for block, term in pairs]

    @cached_property
    def member_spans(self) -> tuple[list[slice], list[slice]]:
        """Where the members' data, and their unknowns, lie in this rank's vectors."""
        return spans([member.A.rows for member in self.members]), spans([member.columns for member in self.members])

    def member_rows(self, u: np.ndarray) -> list[np.ndarray]:
        """Each member's part of a vector over the rows of M, or over those of A alone."""
        below, lower_spans = u[self.A.rows :], spans([member.rows - member.A.rows for member in self.members])
        return [np.concatenate([u[i], below[j]]) for i, j in zip(self.member_spans[0], lower_spans, strict=True)]

    @contextmanager
    def counting_members(self) -> Iterator[None]:
        """Adds the products with single members to this system's count, where one with each of them makes one."""
        before = sum(member.products for member in self.members)
        yield
        self.products += math.ceil((sum(member.products for member in self.members) - before) / len(self.members))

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

    def residual(self, x: np.ndarray, top: np.ndarray) -> np.ndarray:
        """[top; 0] − Mx."""
        residual = self @ x
        np.negative(residual, out=residual)
        residual[: len(top)] += top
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
        return np.concatenate([top, np.zeros(self.rows - len(top))])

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

    def sparse_penalty(self) -> sp.csr_array:
        """The rows of λL, which must have some."""
        assert self._penalty is not None
        return self.lam * _sparse_penalty(self._penalty)

    def dense(self) -> np.ndarray | None:
        top = self.A.dense()
        if top is None or self._penalty is None:
            return top
        return np.vstack([top, self.lam * self._penalty.to_dense()])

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
