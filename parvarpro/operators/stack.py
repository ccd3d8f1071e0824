"""The stacked matrix M = [A; λL], and what every solver of min ‖Mx − d‖ returns."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parvarpro.operators.base import Operator
from parvarpro.operators.composite import Channels, repeated
from parvarpro.parallel.noise import probe

ROUNDING = float(np.finfo(float).eps)


class System(Operator):
    """Each rank holds its rows of A and then its rows of λL. `L` acts on one of the `channels` of x."""

    def __init__(self, A: Operator, L: Operator | None, lam: float, channels: int = 1) -> None:
        self.A, self.L, self.lam, self.channels = A, (L if lam else None), lam, channels
        self._penalty = None if self.L is None else repeated(self.L, channels)
        self._blocks = [A] if self._penalty is None else [A, self._penalty]
        self.group, self.columns = A.group, A.columns
        self.rows = sum(block.rows for block in self._blocks)
        self.assembled = all(block.assembled for block in self._blocks)
        self.has_entries = all(block.has_entries for block in self._blocks)
        #: Products with M or Mᵀ so far. Backends add those that they do with their own copy of the matrix.
        self.products = 0

    @cached_property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.group.sum([self.rows, self.columns])
        return int(rows), int(columns)

    @cached_property
    def channel(self) -> "System":
        """The system of one channel where all channels have the same, else this one."""
        return System(self.A.base, self.L, self.lam) if isinstance(self.A, Channels) else self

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

    def padded(self, top: np.ndarray) -> np.ndarray:
        """[top; 0]."""
        return np.concatenate([top, np.zeros(self.rows - len(top))])

    def sparse(self) -> sp.csr_array:
        top = self.A.sparse()
        if self._penalty is None:
            return top
        bottom = self._penalty.sparse()
        index_type = np.int32 if max(top.nnz + bottom.nnz, top.shape[1]) < 2**31 else np.int64
        entries = np.concatenate([top.data, self.lam * bottom.data])
        columns = np.concatenate([top.indices, bottom.indices], dtype=index_type)
        pointers = np.concatenate([top.indptr, bottom.indptr[1:].astype(index_type) + top.nnz], dtype=index_type)
        return sp.csr_array((entries, columns, pointers), shape=(self.rows, top.shape[1]))

    def dense(self) -> np.ndarray | None:
        top = self.A.dense()
        if top is None or self._penalty is None:
            return top
        return np.vstack([top, self.lam * self._penalty.to_dense()])

    def entry_count(self) -> int:
        return sum(block.entry_count() for block in self._blocks)

    def norm_ceiling(self) -> float:
        return math.hypot(self.A.norm_ceiling(), 0.0 if self.L is None else self.lam * self.L.norm_ceiling())


@dataclass
class Solution:
    x: np.ndarray
    #: ρ = d − Mx, computed afresh from x.
    residual: np.ndarray
    residual_norm: float
    #: ‖Mᵀρ‖ / (‖ρ‖ ‖M‖₂)
    ratio: float
    iterations: int = 0
    status: str = "converged"


@dataclass
class Projection:
    """z with MᵀM z = Mᵀ[u; 0] − w, and the column [u; 0] − Mz of a Jacobian."""

    z: np.ndarray
    column: np.ndarray
    iterations: int = 0
    converged: bool = True


class InnerSolver(ABC):
    system: System
    #: ‖M‖₂, from below and within 1%.
    norm: float

    @abstractmethod
    def load(self, system: System) -> None: ...

    @abstractmethod
    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        """Minimizes ‖Mx − [data; 0]‖."""

    @abstractmethod
    def project(
        self, u: np.ndarray, w: np.ndarray | None, start: np.ndarray | None, tolerance: float
    ) -> Projection: ...

    def fitted_freedom(self, tolerance: float) -> float:
        """The trace of H = A(MᵀM)⁻¹Aᵀ: how many degrees of freedom x takes from the data.

        This is Hutchinson's estimate, with fixed probes. The relative error of one falls with the root of the trace.
        """
        system, group = self.system, self.system.group
        rows, columns = int(group.sum(system.A.rows)), system.shape[1]
        if system.L is None and columns < rows / 100:
            return columns
        count = min(2**14 // rows + 1, 16)
        probes = (np.sign(probe(group, system.A.rows, seed)) for seed in range(1, count + 1))
        # vᵀ(I − H)v is the minimum of the objective, whose error is of second order in the tolerance.
        trace = rows - float(np.mean([self.solve(signs, None, tolerance).residual_norm ** 2 for signs in probes]))
        if system.L is not None:
            return trace
        # Without L the trace is the rank of A, which is taken to be full unless the probes refute it.
        full = min(rows, columns)
        return full if full - trace < 4 * math.sqrt(2 * min(full, rows - full + 1) / count) else round(trace)

    def measure(self, x: np.ndarray, residual: np.ndarray) -> Solution:
        group = self.system.group
        size = group.norm(residual)
        if size == 0 or self.norm == 0:
            return Solution(x, residual, size, 0.0)
        if not 1e-140 < size * self.norm < 1e140:
            return Solution(x, residual, size, group.norm(self.system.adjoint_times(residual / size)) / self.norm)
        return Solution(x, residual, size, group.norm(self.system.adjoint_times(residual)) / (size * self.norm))

    def rounding_floor(self, solution: Solution, data_norm: float) -> float:
        """The ratio that rounding in d − Mx alone can cause."""
        terms = data_norm + self.norm * self.system.group.norm(solution.x)
        return ROUNDING * terms / solution.residual_norm if solution.residual_norm else math.inf
