"""The two factors of one part of M, each of which solves MᵀM z = Mᵀu − w for a block of right-hand sides.

With M = QR, z = R⁻¹(Qᵀu − R⁻ᵀw). With RᵀR = MᵀM, z is refined as z += R⁻¹R⁻ᵀ(Mᵀ(u − Mz) − w): the corrected seminormal
equations of Björck (1996), "Numerical Methods for Least Squares Problems", section 6.6.5.

The first rank's solution counts, since another processor could judge the rank of M differently.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from parvarpro.inner.block_factor import BlockFactor, Partition, small_blocks
from parvarpro.inner.cholesky import factor_gram
from parvarpro.inner.costs import is_tiny, prefers_qr
from parvarpro.inner.dense_factor import DenseFactor
from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.linalg.lapack import is_narrow
from parvarpro.linalg.stack import System
from parvarpro.parallel.group import Group
from parvarpro.parallel.noise import probe

# Up to this condition number of MᵀM, the factor alone gives z to about twelve digits.
_HARMLESS_CONDITION = 1e4


class Factorization(ABC):
    """Every method is collective."""

    #: What a plan calls it.
    title: str
    #: The whole matrix of the part, dense or sparse.
    matrix: Any
    #: Marks over the whole x: the columns that are solved for, if the others are held at zero.
    free: np.ndarray | None = None
    _norm: float | None = None

    def __init__(self, system: System) -> None:
        self.system, self._group = system, system.group
        self._own = slice(None)
        if self._group.size > 1:
            self._own = slice(*self._group.offsets(system.columns)[self._group.rank : self._group.rank + 2])

    @abstractmethod
    def _factor(self, matrix: Any) -> None: ...

    @abstractmethod
    def solve(self, u: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        """The block z. The vectors of u have the rows of A, or all those of M."""

    @abstractmethod
    def log_determinant(self) -> float:
        """That of MᵀM."""

    def norm(self) -> float:
        if self._norm is None:
            self._norm = largest_singular_value(self.system)
        return self._norm

    def restricted(self, free: np.ndarray) -> Self:
        """The factorization of those columns alone."""
        face = copy.copy(self)
        face.free = free
        face._factor(None if self.matrix is None else self.matrix[:, np.flatnonzero(free)])
        return face

    def gathered(self, block: np.ndarray) -> np.ndarray:
        """The whole vectors of a block."""
        return block if self._group.size == 1 else np.hstack(self._group.allgather(block))

    def shared_out(self, block: np.ndarray | None) -> np.ndarray:
        """This rank's entries of the first rank's whole vectors."""
        return self._group.broadcast(block)[:, self._own]

    def _spread(self, z: np.ndarray) -> np.ndarray:
        """Solutions for the free columns, with zeros for the others."""
        if self.free is None:
            return z
        whole = np.zeros((len(z), len(self.free)))
        whole[:, self.free] = z
        return whole


class Orthogonal(Factorization):
    """QR, block by block where M falls into small blocks. Every rank holds the whole matrix."""

    title = "QR"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.partition = None if is_tiny(system) else small_blocks(system)
        self.matrix = system.to_dense() if self.partition is None else self.partition.matrix
        self.factor = DenseFactor(self.matrix) if self.partition is None else BlockFactor(self.partition)

    def _factor(self, matrix: Any) -> None:
        self.factor = BlockFactor(Partition.of(matrix)) if sp.issparse(matrix) else DenseFactor(matrix)

    def solve(self, u: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        if self._group.size > 1 or self.partition is not None:
            u, w = self.gathered(self.system.padded(u)), None if w is None else self.gathered(w)
        if w is not None and self.free is not None:
            w = w[:, self.free]
        z = self._spread(self.factor.solve(u.T, None if w is None else w.T).T)
        return z if self._group.size == 1 else self.shared_out(z)

    def norm(self) -> float:
        if self.partition is not None or (is_narrow(self.matrix) and self.factor.rank == self.matrix.shape[1]):
            return self._group.broadcast(self.factor.norm())
        return super().norm()

    def log_determinant(self) -> float:
        return self.factor.log_determinant()

    def trace(self) -> float:
        """That of A(MᵀM)⁻¹Aᵀ: the sum of the leverages of A's rows."""
        if self.system.L is None:
            return self._group.broadcast(self.factor.rank)
        is_data = np.concatenate(self._group.allgather(np.arange(self.system.rows) < self.system.A.rows))
        return self._group.broadcast(float(self.factor.leverages()[is_data].sum()))


class Seminormal(Factorization):
    """A sparse Cholesky factor of MᵀM, which the first rank holds with the matrix."""

    title = "a sparse Cholesky factor"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        rows = [system.sparse()] if self._group.size == 1 else self._group.comm.gather(system.sparse())
        self.matrix = rows and (rows[0] if len(rows) == 1 else sp.vstack(rows, format="csr"))
        self._factor(self.matrix)

    def _factor(self, matrix: Any) -> None:
        with self._group.agreeing():
            if self._group.rank == 0:
                self._invert = factor_gram(matrix if self.free is None else matrix.sorted_indices())

    @cached_property
    def _condition(self) -> float:
        """That of MᵀM, roughly, from two steps of inverse iteration. On several ranks it is not worked out."""
        if self._group.size > 1:
            return math.inf
        with np.errstate(all="ignore"):
            first = self._invert(probe(self._group, self.system.columns))
            return self._group.norm(self._invert(first / self._group.norm(first))) * np.square(self.norm())

    def log_determinant(self) -> float:
        return self._group.broadcast(None if self._group.rank else self._invert.log_determinant())

    def solve(self, u: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        # The normal equations square the condition number; refinement on the true residual wins the digits back.
        system, z, previous = self.system, np.zeros((len(u), self.system.columns)), math.inf
        # For one vector, a look at the condition number would cost as much as it saves.
        is_accurate = len(u) > 1 and self.free is None and self._condition < _HARMLESS_CONDITION
        defect = system.adjoint_of_top(u)
        while True:
            defect = self.gathered(defect if w is None else defect - w)
            defect = defect if self.free is None else defect[:, self.free]
            if not (size := self._group.broadcast(Group().norm(defect))) < previous / 2:
                return z
            previous = size
            z += self.shared_out(None if self._group.rank else self._spread(self._invert(defect.T).T))
            if is_accurate:
                return z
            defect = system.adjoint_times(system.residual(z, u))


def factorization_for(part: System) -> type[Factorization]:
    """The kind that the cost model favours. It is asked at each y, since the pattern of A may change with y."""
    return Orthogonal if prefers_qr(part) else Seminormal


def patterns(free: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The distinct rows of `free` that mark any entry, each with the numbers of the channels that have it."""
    channels: dict[bytes, list[int]] = {}
    for number, marks in enumerate(np.ascontiguousarray(free)):
        channels.setdefault(marks.tobytes(), []).append(number)
    return ((free[each[0]], np.array(each)) for each in channels.values() if free[each[0]].any())
