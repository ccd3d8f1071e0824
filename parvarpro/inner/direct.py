"""The solves of exact GenVarPro: QR for small or dense problems, and a factor of MᵀM for large sparse ones."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from parvarpro.errors import InputError
from parvarpro.imaging.blur import Blur
from parvarpro.inner.factors import factor_gram
from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.operators.stack import ROUNDING, InnerSolver, Projection, Solution, System
from parvarpro.parallel.memory import available_bytes, format_bytes


def is_small(system: System) -> bool:
    """Whether a dense factorization is at least as quick as iterating."""
    single = system.channel
    rows, columns = single.shape
    may_be_dense = single.has_entries and columns <= 2000 and not isinstance(single.A, Blur)
    if may_be_dense and single.group.sum(single.A.entry_count()) > single.group.sum(single.A.rows) * columns / 4:
        return rows * columns**2 <= 2e10 or columns <= 64
    return columns <= 512 and rows * columns <= 4e6


def _prefers_qr(system: System) -> bool:
    rows, columns = system.shape
    return is_small(system) or not system.has_entries or system.group.sum(system.entry_count()) > rows * columns / 2


def memory_needed(system: System) -> float:
    """Bytes for a direct solve, on the rank that factors. For a general sparse matrix the fill-in is a guess."""
    single = system.channel
    rows, columns = single.shape
    if _prefers_qr(single):
        return 8.0 * columns * (4 * rows + 4 * columns)
    entries = single.group.sum(single.entry_count())
    factor: float
    if isinstance(single.A, Blur):
        down, across = single.A.kernel.shape
        per_column = min((2 * down - 1) * (2 * across - 1), columns)
        band = (down - 1) * single.A.geometry.scene.width + across
        factor = columns * min((1 + 2 * single.A.geometry.data.periodic) * band, columns)
    else:
        per_column = min((entries / rows) ** 2, columns)
        factor = columns * min(per_column * math.log2(columns), columns)
    return 40.0 * entries + 32.0 * columns * per_column + 12.0 * factor


def refuse_if_too_large(system: System) -> None:
    needed = memory_needed(system)
    if needed > 2**26 and needed > (available := -system.group.max(-available_bytes())):
        raise InputError(
            f'schedule = "exact" would need about {format_bytes(needed)} to factor this problem of '
            f"{system.shape[1]:,} unknowns, but {format_bytes(available)} are available. "
            'Use schedule = "tight" or "adaptive", which do not factor it.'
        )


class DenseFactor:
    """QR of M with unit columns, so that their scales do not matter. If M lacks full rank, the shortest solutions."""

    def __init__(self, matrix: np.ndarray) -> None:
        rows, columns = matrix.shape
        largest = np.abs(matrix).max(axis=0)
        # A column that has underflowed into the denormal numbers has no digits left, and counts as zero.
        largest[largest < 1e-290] = np.inf
        scaled = np.asfortranarray(matrix / largest)
        lengths = np.linalg.norm(scaled, axis=0)
        lengths[lengths == 0] = 1.0
        scaled /= lengths
        scales = np.where(np.isinf(largest), 1.0, largest * lengths)[:, None]
        self._range, triangle = scipy.linalg.qr(scaled, mode="economic", overwrite_a=True, check_finite=False)
        self.rank = columns
        #: The entries of a solution that M leaves open.
        self.undetermined = np.zeros(columns, bool)
        if rows >= columns:
            inverse, singular = scipy.linalg.lapack.dtrtri(triangle)
            if not singular and np.abs(inverse).max() < 1e10:
                self._triangle, self._scales, self._inverse = triangle, scales, None
                return
        left, values, right = scipy.linalg.svd(triangle, lapack_driver="gesvd")
        self.rank = int(np.count_nonzero(values > ROUNDING * max(8, math.sqrt(rows), columns) * values[0]))
        self._range = self._range @ left[:, : self.rank]
        self.undetermined = np.linalg.norm(right[self.rank :], axis=0) > 1e-6
        null = np.linalg.qr(right[self.rank :].T / scales)[0]
        inverse = right[: self.rank].T / values[: self.rank] / scales
        self._inverse = inverse - null @ (null.T @ inverse)

    def solve(self, u: np.ndarray, w: np.ndarray | None = None) -> np.ndarray:
        """Solves MᵀM z = Mᵀu − w for each column of u and w."""
        image = self._range.T @ u
        if self._inverse is not None:
            return self._inverse @ (image if w is None else image - self._inverse.T @ w)
        if w is not None:
            image -= scipy.linalg.solve_triangular(self._triangle, w / self._scales, trans="T", check_finite=False)
        return scipy.linalg.solve_triangular(self._triangle, image, check_finite=False) / self._scales

    def leverages(self) -> np.ndarray:
        """The diagonal of MM†."""
        return np.sum(self._range**2, axis=1)

    def inverse_root(self) -> np.ndarray:
        """S with SSᵀ = (MᵀM)⁺."""
        if self._inverse is not None:
            return self._inverse
        return scipy.linalg.lapack.dtrtri(self._triangle)[0] / self._scales


class DirectSolver(InnerSolver):
    """With QR, every rank of a group holds the whole matrix; with a sparse factor, the first rank does."""

    factor: DenseFactor | None
    _solve_gram: Callable[[np.ndarray], np.ndarray]

    def load(self, system: System) -> None:
        self.system, single, group = system, system.channel, system.group
        refuse_if_too_large(system)
        self.norm = largest_singular_value(system)
        self._count = 1 if single is system else system.channels
        self._own = slice(*group.offsets(single.columns)[group.rank : group.rank + 2])
        self.factor = DenseFactor(single.to_dense()) if _prefers_qr(single) else None
        if self.factor is None:
            rows = [single.sparse()] if group.size == 1 else group.comm.gather(single.sparse())
            with group.agreeing():
                if group.rank == 0:
                    self._solve_gram = factor_gram(rows[0] if group.size == 1 else sp.vstack(rows, format="csr"))

    def _whole(self, local: np.ndarray) -> np.ndarray:
        """A column for each channel, from this rank's flat vector."""
        return np.vstack(self.system.group.allgather(local.reshape(self._count, -1).T))

    def _normal_solve(self, u: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        system = self.system
        if self.factor is not None:
            top = np.zeros((self._count, system.channel.rows))
            top[:, : system.channel.A.rows] = u.reshape(self._count, -1)
            return self.factor.solve(self._whole(top), None if w is None else self._whole(w))[self._own].T.flatten()
        # The normal equations square the condition number; refinement on the true residual wins the digits back.
        z, previous = np.zeros(system.columns), math.inf
        while True:
            defect = system.adjoint_times(system.residual(z, u)) - (0.0 if w is None else w)
            size = system.group.norm(defect)
            if not size < previous / 2:
                return z
            whole, previous = self._whole(defect), size
            z += system.group.broadcast(None if system.group.rank else self._solve_gram(whole))[self._own].T.flatten()

    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        x = self._normal_solve(data, None)
        solution = self.measure(x, self.system.residual(x, data))
        if self.factor is None and solution.ratio > 1e3 * self.rounding_floor(solution, self.system.group.norm(data)):
            solution.status = "breakdown"
        return solution

    def project(self, u: np.ndarray, w: np.ndarray | None, start: np.ndarray | None, tolerance: float) -> Projection:
        z = self._normal_solve(u, w)
        return Projection(z, self.system.residual(z, u))

    def fitted_freedom(self, tolerance: float) -> float:
        single = self.system.channel
        if self.factor is None:
            return super().fitted_freedom(tolerance)
        if single.L is None:
            return self._count * self.factor.rank
        is_data = np.concatenate(single.group.allgather(np.arange(single.rows) < single.A.rows))
        return self._count * float(self.factor.leverages()[is_data].sum())
