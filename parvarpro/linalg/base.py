"""What the solvers ask of a linear operator. Beyond its two products, an operator offers what it can."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from parvarpro.parallel.group import Group
from parvarpro.parallel.noise import probe, probe_in_pieces
from parvarpro.parallel.pieces import Piece

# Entries up to which a rank from the singular values takes no noticeable time.
_MOST_ENTRIES_FOR_RANK = 250_000
# An image below this share of a random vector's is zero.
_ROUNDING = 1e-12


class Offers:
    """What an application knows of its operator beyond the entries. `Structure` lists what the solvers ask for."""

    def weighted(self, weights: np.ndarray) -> "Offers | None":
        """What stays true of diag(weights) A."""
        return None


class Run(NamedTuple):
    """A block on the diagonal of an operator, and how many times in a row it stands there."""

    block: "Operator"
    times: int = 1


class Operator(ABC):
    """A linear map between distributed vectors: flat float64 arrays with `columns` and `rows` entries on this rank.

    A block of vectors is a 2-D array with a vector in each row.
    """

    group: Group
    rows: int
    columns: int
    #: Whether backends should work on the matrix from `sparse`, rather than call `apply`.
    assembled = False
    #: Whether `sparse` is available.
    has_entries = False
    #: Whether it is held in far less memory than its entries would take, so that no solver should form them unasked.
    is_compact = False
    #: Whether the user has written a product with a block, which a solver should then prefer to single ones.
    multiplies_blocks = False

    @abstractmethod
    def apply(self, x: np.ndarray, out: np.ndarray) -> None: ...

    @abstractmethod
    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None: ...

    def apply_block(self, x: np.ndarray, out: np.ndarray) -> None:
        for source, target in zip(x, out, strict=True):
            self.apply(source, target)

    def apply_adjoint_block(self, u: np.ndarray, out: np.ndarray) -> None:
        for source, target in zip(u, out, strict=True):
            self.apply_adjoint(source, target)

    def sparse(self) -> sp.csr_array:
        """This rank's rows, with global column numbers, sorted and without duplicates."""
        raise NotImplementedError

    def dense(self) -> np.ndarray | None:
        """The matrix, if it is held as a dense array on one rank anyway."""
        return None

    def entry_count(self) -> int:
        """At least the number of entries that `sparse` stores on this rank."""
        return self.sparse().nnz

    def norm_bound(self) -> float:
        """A cheap upper bound on the 2-norm."""
        return math.inf

    def distance_bound(self, other: "Operator") -> float:
        """A cheap upper bound on the 2-norm of the difference from the same model's operator at another y."""
        return math.inf

    def offers(self) -> Offers | None:
        return None

    def runs(self) -> list[Run]:
        """Its diagonal blocks, if it is best solved with block by block."""
        return []

    def row_pieces(self) -> list[Piece]:
        """The order of its rows that is the same on any number of ranks."""
        return [self.rows]

    def probe(self, seed: int) -> np.ndarray:
        """Standard normal entries for its rows, which are the same on any number of ranks."""
        return probe_in_pieces(self.group, self.row_pieces(), seed)

    def nullity(self) -> int:
        """The dimension of the null space. For a large matrix, what its shape and a constant vector show."""
        rows, columns = map(int, self.group.sum([self.rows, self.columns]))
        if rows >= columns and rows * columns <= _MOST_ENTRIES_FOR_RANK:
            return columns - int(np.linalg.matrix_rank(self.to_dense()))
        images = self @ np.array([np.ones(self.columns), probe(self.group, self.columns)])
        is_blind_to_constants = self.group.norm(images[0]) <= _ROUNDING * self.group.norm(images[1])
        return max(columns - rows, int(is_blind_to_constants))

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        """The product with a vector, or with each vector of a block."""
        out = np.empty((*x.shape[:-1], self.rows))
        (self.apply if x.ndim == 1 else self.apply_block)(x, out)
        return out

    def adjoint_times(self, u: np.ndarray) -> np.ndarray:
        out = np.empty((*u.shape[:-1], self.columns))
        (self.apply_adjoint if u.ndim == 1 else self.apply_adjoint_block)(u, out)
        return out

    def to_dense(self) -> np.ndarray:
        """The whole matrix on every rank, for small problems only."""
        if (held := self.dense()) is not None:
            return held
        if self.has_entries:
            local = self.sparse().toarray()
            return local if self.group.size == 1 else np.vstack(self.group.allgather(local))
        offsets = self.group.offsets(self.columns)
        own = np.arange(*offsets[self.group.rank : self.group.rank + 2])
        local = np.column_stack([self @ (own == column).astype(float) for column in range(offsets[-1])])
        return np.vstack(self.group.allgather(local))


def index_type(largest: int) -> Any:
    """The narrowest type of SciPy's sparse indices that holds this number."""
    return np.int32 if largest <= np.iinfo(np.int32).max else np.int64
