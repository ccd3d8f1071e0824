"""Solvers on a face of the box: the entries of x that rest on a bound are held, and M keeps its other columns.

With F the diagonal matrix that marks the free entries, the system is MF, and a preconditioner P⁻¹ of M serves as FP⁻¹F.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parvarpro.inner.direct import DirectSolver, orthogonal_factor
from parvarpro.inner.factors import factor_gram
from parvarpro.inner.iterative import IterativeSolver
from parvarpro.inner.methods.base import Outcome
from parvarpro.inner.solver import InnerSolver, Solution
from parvarpro.operators.base import Operator
from parvarpro.operators.stack import System


class FaceSystem(System):
    """MF. `quickest` is M in any form. Its products count for the whole system, unless the caller counts them."""

    def __init__(self, whole: System, quickest: Operator, free: np.ndarray, counts: bool = True) -> None:
        super().__init__(whole.A, whole.L, whole.lam, whole.channels, whole.y)
        self.assembled = self.has_entries = False
        self._whole, self._quickest, self.free = whole, quickest, free
        self._uncounted = counts - (quickest is whole)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self._whole.products += self._uncounted
        self._quickest.apply(x * self.free, out)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        self._whole.products += self._uncounted
        self._quickest.apply_adjoint(u, out)
        out *= self.free

    @cached_property
    def unknowns(self) -> int:
        return int(self.group.sum(np.count_nonzero(self.free)))

    def dense(self) -> None:
        return None


class IterativeFace(IterativeSolver):
    """Needs a backend of its own, since that of the whole system keeps its matrix."""

    def restrict(self, whole: InnerSolver, free: np.ndarray) -> None:
        """Takes the norm, the matrix and the preconditioner of the solver `whole`."""
        self.system, self.norm = FaceSystem(whole.system, whole.operator(), free), whole.norm
        unrestricted = whole.preconditioner()
        self._precondition = None if unrestricted is None else lambda v: unrestricted(v * free) * free
        self._backend.load(self.system, self._precondition)

    def correction(self, start: Solution, goal: float, limit: int) -> Outcome:
        """δx for min ‖MF δx − ρ‖, until the norm of the gradient is below `goal` times ‖ρ‖."""
        size = start.residual_norm
        outcome = self._backend.minimize(self._method, start.residual / size, lambda _, norm: norm < goal, limit)
        return outcome._replace(x=outcome.x * size)


def patterns(free: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The distinct columns of `free` that mark any entry, each with the numbers of the channels that have it."""
    channels: dict[bytes, list[int]] = {}
    for number, marks in enumerate(np.ascontiguousarray(free.T)):
        channels.setdefault(marks.tobytes(), []).append(number)
    return ((free[:, each[0]], np.array(each)) for each in channels.values() if free[:, each[0]].any())


class FaceFactors:
    """Stands for the orthogonal factor of a matrix of which each channel has its own free columns.

    Channels with the same columns share a factor: Van Benthem and Keenan (2004), "Fast algorithm for the solution of
    large-scale non-negativity-constrained least squares problems".
    """

    def __init__(self, matrix: np.ndarray | sp.csr_array, free: np.ndarray) -> None:
        self._shape, self._rows = free.shape, matrix.shape[0]
        self.parts = [
            (marks, channels, orthogonal_factor(matrix[:, np.flatnonzero(marks)])) for marks, channels in patterns(free)
        ]
        #: The mean over the channels, as are the leverages.
        self.rank = sum(len(channels) * factor.rank for _, channels, factor in self.parts) / free.shape[1]

    def solve(self, u: np.ndarray, w: np.ndarray | None = None) -> np.ndarray:
        z = np.zeros(self._shape)
        for marks, channels, factor in self.parts:
            block = np.ix_(marks, channels)
            z[block] = factor.solve(u[:, channels], None if w is None else w[block])
        return z

    def leverages(self) -> np.ndarray:
        each = (len(channels) * factor.leverages() for _, channels, factor in self.parts)
        return sum(each, np.zeros(self._rows)) / self._shape[1]


class DirectFace(DirectSolver):
    """Factors the free columns in the way in which the whole system's solver has factored all."""

    def restrict(self, whole: InnerSolver, free: np.ndarray) -> None:
        vars(self).update(vars(whole))
        self.system = FaceSystem(whole.system, whole.system, free)
        if self.members:
            faces = [DirectFace() for _ in self.members]
            for face, member, span in zip(faces, self.members, whole.system.member_spans[1], strict=True):
                face.restrict(member, free[span])
            self.members = [*faces]
            return
        marks = self.gathered(free)
        if self.factor is not None:
            self.factor = FaceFactors(self.matrix, marks)  # type: ignore[assignment]
            return
        with self.system.group.agreeing():
            if self.system.group.rank == 0:
                self._solve_gram = _gram_solver(self.matrix, marks)

    def correction(self, start: Solution, goal: float, limit: int) -> Outcome:
        return Outcome(self._normal_solve(start.residual, None), 0)


def _gram_solver(matrix: sp.csr_array, free: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    parts = [(np.ix_(marks, channels), matrix[:, np.flatnonzero(marks)]) for marks, channels in patterns(free)]
    solvers = [(block, factor_gram(columns.sorted_indices())) for block, columns in parts]

    def solve(right: np.ndarray) -> np.ndarray:
        z = np.zeros(free.shape)
        for block, solver in solvers:
            z[block] = solver(right[block])
        return z

    return solve
