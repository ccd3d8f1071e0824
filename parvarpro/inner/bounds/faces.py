"""Solvers on a face of the box: the entries of x that rest on a bound are held, and M keeps its other columns.

With F the diagonal matrix that marks the free entries, the system is MF, and a preconditioner P⁻¹ of M serves as FP⁻¹F.
"""

from functools import cached_property

import numpy as np

from parvarpro.inner.direct import DirectSolver, Share
from parvarpro.inner.factorizations import patterns
from parvarpro.inner.iterative import IterativeSolver
from parvarpro.inner.methods.base import Outcome
from parvarpro.inner.ratio_test import RatioTest
from parvarpro.inner.solver import InnerSolver, Solution
from parvarpro.linalg.base import Operator
from parvarpro.linalg.stack import System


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

    def apply_block(self, x: np.ndarray, out: np.ndarray) -> None:
        self._whole.products += self._uncounted * len(x)
        self._quickest.apply_block(x * self.free, out)

    def apply_adjoint_block(self, u: np.ndarray, out: np.ndarray) -> None:
        self._whole.products += self._uncounted * len(u)
        self._quickest.apply_adjoint_block(u, out)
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
        size, test = start.residual_norm, RatioTest(0.0, small_gradient=goal)
        outcome = self._backend.minimize(self._method, start.residual / size, test, limit)
        return outcome._replace(x=outcome.x * size)


class DirectFace(DirectSolver):
    """Factors the free columns in the way in which the whole system's solver has factored all.

    Channels with the same free columns share a factor: Van Benthem and Keenan (2004), "Fast algorithm for the solution
    of large-scale non-negativity-constrained least squares problems".
    """

    def restrict(self, whole: InnerSolver, free: np.ndarray) -> None:
        assert isinstance(whole, DirectSolver)
        shares = [
            Share(factorization.restricted(marks), part, copies)
            for factorization, part, _ in whole.shares
            for marks, copies in patterns(factorization.gathered(part.of(free, part.columns)))
        ]
        self.take(FaceSystem(whole.system, whole.system, free), shares, whole.norm)

    def correction(self, start: Solution, goal: float, limit: int) -> Outcome:
        return Outcome(self.normal_solve(start.residual[None], None)[0], 0)
