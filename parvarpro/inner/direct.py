"""The solves of exact GenVarPro: QR for small or dense problems, and a factor of MᵀM for large sparse ones.

With M = QR, x = R⁻¹Qᵀd. With RᵀR = MᵀM, x is refined as x += R⁻¹R⁻ᵀMᵀ(d − Mx), the corrected seminormal equations of
Björck (1996), "Numerical Methods for Least Squares Problems", section 6.6.5.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import InputError
from parvarpro.inner.block_factor import BlockFactor, Partition, small_blocks
from parvarpro.inner.dense_factor import DenseFactor
from parvarpro.inner.factors import factor_gram
from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.inner.solver import NEAR_FLOOR, InnerSolver, Projection, Solution
from parvarpro.inner.tiny import TinySystem
from parvarpro.operators.stack import System
from parvarpro.operators.structure import Apply, FactorSize
from parvarpro.parallel.memory import available_bytes, format_bytes

# QR is as quick as iterating on any matrix within these columns and entries.
_SMALL_COLUMNS, _SMALL_ENTRIES = 512, 4e6
# Products with a dense matrix are dear, so there it is up to these columns and rows · columns², a second or so; and
# for any number of rows where the columns are fewer than a solve's iterations.
_DENSE_COLUMNS, _DENSE_WORK, _FEW_COLUMNS = 2000, 2e10, 64
# Peak bytes for each entry of a dense matrix, of a sparse M, of MᵀM, and of its factor.
_DENSE_BYTES, _MATRIX_BYTES, _GRAM_BYTES, _FACTOR_BYTES = 8.0, 40.0, 32.0, 12.0
# Less than this is taken to fit without asking the machine.
_HARMLESS_BYTES = 2**26
# With no more entries, and at most `_SMALL_COLUMNS`, a matrix is beyond doubt small.
_TINY_ENTRIES = 2**14


def is_small(system: System) -> bool:
    """Whether a dense factorization is at least as quick as iterating."""
    single = system.channel
    rows, columns = single.shape
    may_be_dense = single.has_entries and columns <= _DENSE_COLUMNS and not single.A.is_compact
    if may_be_dense and single.group.sum(single.A.entry_count()) > single.group.sum(single.A.rows) * columns / 4:
        return rows * columns**2 <= _DENSE_WORK or columns <= _FEW_COLUMNS
    return columns <= _SMALL_COLUMNS and rows * columns <= _SMALL_ENTRIES


def factors_quickly(system: System) -> bool:
    """Whether the system is small, or falls into small ones."""
    if system.members:
        return all(factors_quickly(member) for member in system.members)
    return is_small(system) or small_blocks(system.channel) is not None


def whole_matrix(single: System) -> np.ndarray | sp.csr_array:
    """M on every rank: sparse where it falls into small blocks, and else dense."""
    partition = small_blocks(single)
    return single.to_dense() if partition is None else partition.matrix


def orthogonal_factor(matrix: Any, partition: Partition | None = None) -> DenseFactor | BlockFactor:
    """QR of such a matrix, block by block if it is sparse. `partition` has its blocks if they are known."""
    return BlockFactor(partition or Partition.of(matrix)) if sp.issparse(matrix) else DenseFactor(matrix)


def _prefers_qr(system: System) -> bool:
    rows, columns = system.shape
    if factors_quickly(system) or not system.has_entries:
        return True
    return system.group.sum(system.entry_count()) > rows * columns / 2


def memory_needed(system: System) -> float:
    """Bytes for a direct solve, on the rank that factors. For a general sparse matrix the fill-in is a guess."""
    if system.members:
        return sum(map(memory_needed, system.members))
    single = system.channel
    rows, columns = single.shape
    if (partition := small_blocks(single)) is not None:
        return (_MATRIX_BYTES + 4 * _DENSE_BYTES) * partition.entries
    if _prefers_qr(single):
        return _DENSE_BYTES * columns * (4 * rows + 4 * columns)
    entries, structure = single.group.sum(single.entry_count()), single.parts[0].A.structure()
    if structure is None or (size := structure.factor_size()) is None:
        gram = min((entries / rows) ** 2, columns)
        size = FactorSize(gram, min(gram * math.log2(columns), columns))
    return _MATRIX_BYTES * entries + columns * (_GRAM_BYTES * size.gram + _FACTOR_BYTES * size.factor)


def refuse_if_too_large(system: System) -> None:
    """Raises InputError, on all ranks, where a direct solve would not fit in memory."""
    needed = memory_needed(system)
    if needed > _HARMLESS_BYTES and needed > (available := -system.group.max(-available_bytes())):
        raise InputError(
            f'schedule = "exact" would need about {format_bytes(needed)} to factor this problem of '
            f"{system.shape[1]:,} unknowns, but {format_bytes(available)} are available. "
            'Use schedule = "tight" or "adaptive", which do not factor it.'
        )


class DirectSolver(InnerSolver):
    """With QR, every rank of a group holds the whole matrix; with a sparse factor, the first rank does.

    Either way the first rank's solution counts, since another processor could judge the rank of M differently.
    """

    is_direct = True
    #: The whole matrix of one channel, dense or sparse. Without a `factor`, only the first rank has it.
    matrix: Any
    _solve_gram: Callable[[np.ndarray], np.ndarray]
    _tiny: TinySystem | None = None

    @cached_property
    def factor(self) -> DenseFactor | BlockFactor | None:
        """The orthogonal one, if any. `load` sets it, except for a tiny system, which mostly does without."""
        return None if self._tiny is None else self._tiny.factor

    @property
    def tiny(self) -> TinySystem | None:
        # A subclass may have put another system in its place.
        return self._tiny if self._tiny is not None and self._tiny.system is self.system else None

    def load(self, system: System) -> None:
        self.system, self._tiny, group = system, None, system.group
        if group.size == 1 and system.rows * system.columns <= _TINY_ENTRIES and self._load_tiny(system):
            return
        single = system.channel
        refuse_if_too_large(system)
        self.members: list[DirectSolver] = [DirectSolver() for _ in system.members]
        if self.members:
            with system.counting_members():
                for solver, member in zip(self.members, system.members, strict=True):
                    solver.load(member)
            self.norm, self.factor = max(solver.norm for solver in self.members), None
            return
        self._count = 1 if single is system else system.channels
        self._own = slice(*group.offsets(single.columns)[group.rank : group.rank + 2])
        self.matrix = whole_matrix(single) if _prefers_qr(single) else None
        self.factor = None if self.matrix is None else orthogonal_factor(self.matrix, small_blocks(single))
        self.norm = (
            group.broadcast(self.factor.norm())
            if isinstance(self.factor, BlockFactor)
            else largest_singular_value(system)
        )
        if self.factor is None:
            rows = [single.sparse()] if group.size == 1 else group.comm.gather(single.sparse())
            with group.agreeing():
                if group.rank == 0:
                    self.matrix = rows[0] if group.size == 1 else sp.vstack(rows, format="csr")
                    self._solve_gram = factor_gram(self.matrix)

    def _load_tiny(self, system: System) -> bool:
        """Takes a tiny dense matrix at once, since weighing the ways to factor it would take longer than QR."""
        single = system if system.channels == 1 else system.channel
        if single.columns > _SMALL_COLUMNS or (matrix := single.dense()) is None:
            return False
        if single is system and (tiny := TinySystem.of(system, matrix)):
            self._tiny, self.norm = tiny, tiny.norm
            vars(self).pop("factor", None)
        elif small_blocks(single) is None:
            self.factor, self.norm = DenseFactor(matrix), largest_singular_value(system)
        else:
            return False
        self.members, self._count = [], 1 if single is system else system.channels
        self._own, self.matrix = slice(0, single.columns), matrix
        return True

    def gathered(self, local: np.ndarray) -> np.ndarray:
        """A column for each channel, from this rank's flat vector."""
        columns, group = local.reshape(self._count, -1).T, self.system.group
        return columns if group.size == 1 else np.vstack(group.allgather(columns))

    def gathered_rows(self, u: np.ndarray) -> np.ndarray:
        """The same for a vector over the rows of M, or over those of A, which is then padded with zeros."""
        single, top = self.system.channel, self.system.A.rows
        if single.rows == single.A.rows:
            return self.gathered(u)
        rows = np.zeros((self._count, single.rows))
        rows[:, : single.A.rows] = u[:top].reshape(self._count, -1)
        if len(u) > top:
            rows[:, single.A.rows :] = u[top:].reshape(self._count, -1)
        return self.gathered(rows)

    def shared_out(self, columns: np.ndarray | None) -> np.ndarray:
        """The inverse of `gathered`, from the first rank's columns."""
        return self.system.group.broadcast(columns)[self._own].T.flatten()

    def _normal_solve(self, u: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        system = self.system
        if self.members:
            parts = zip(self.members, system.member_rows(u), system.member_spans[1], strict=True)
            with system.counting_members():
                return np.concatenate([s._normal_solve(v, None if w is None else w[j]) for s, v, j in parts])
        if self.factor is not None:
            return self.shared_out(self.factor.solve(self.gathered_rows(u), None if w is None else self.gathered(w)))
        # The normal equations square the condition number; refinement on the true residual wins the digits back.
        z, previous = np.zeros(system.columns), math.inf
        while True:
            defect = system.adjoint_times(system.residual(z, u)) - (0.0 if w is None else w)
            size = system.group.norm(defect)
            if not size < previous / 2:
                return z
            whole, previous = self.gathered(defect), size
            z += self.shared_out(None if system.group.rank else self._solve_gram(whole))

    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        if (tiny := self.tiny) is not None:
            return tiny.solve(data)
        x = self._normal_solve(data, None)
        solution = self.measure(x, self.system.residual(x, data))
        is_refined = any(solver.factor is None for solver in self.members or [self])
        if is_refined and solution.ratio > NEAR_FLOOR * self.rounding_floor(solution, self.system.group.norm(data)):
            solution.status = "breakdown"
        return solution

    def project(self, u: np.ndarray, w: np.ndarray | None, start: np.ndarray | None, tolerance: float) -> Projection:
        z = self._normal_solve(u, w)
        return Projection(z, self.system.residual(z, u))

    def preconditioner(self) -> Apply:
        return lambda v: self._normal_solve(np.zeros(self.system.A.rows), -v)

    def fitted_freedom(self, tolerance: float) -> float:
        single = self.system.channel
        if self.members:
            return sum(solver.fitted_freedom(tolerance) for solver in self.members)
        if self.factor is None:
            return super().fitted_freedom(tolerance)
        if single.L is None:
            return single.group.broadcast(self._count * self.factor.rank)
        is_data = np.concatenate(single.group.allgather(np.arange(single.rows) < single.A.rows))
        return single.group.broadcast(self._count * float(self.factor.leverages()[is_data].sum()))
