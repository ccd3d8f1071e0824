"""The solves of exact GenVarPro. Each independent part of M is factored once, for all the channels that have it."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parvarpro.inner.costs import refuse_if_too_large
from parvarpro.inner.factorizations import Factorization, Orthogonal, Seminormal, factorization_for
from parvarpro.inner.solver import NEAR_FLOOR, InnerSolver, Projection, Solution
from parvarpro.linalg.stack import Part, System
from parvarpro.linalg.structure import Apply


class ExactSolver(InnerSolver):
    """A solver that has no use for a start or a tolerance."""

    at_rounding = "converged"

    @abstractmethod
    def normal_solve(self, u: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        """The block z with MᵀM z = Mᵀu − w. The vectors of u have the rows of A, or all those of M."""

    def attained(self, tolerance: float) -> float:
        return math.nan

    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        x = self.normal_solve(data[None], None)[0]
        return self.measure(x, self.system.residual(x, data))

    def project(self, u: np.ndarray, w: np.ndarray | None, starts: np.ndarray | None, tolerance: float) -> Projection:
        z = self.normal_solve(u, w)
        return Projection(z, self.system.residual(z, u))

    def preconditioner(self) -> Apply | None:
        return lambda v: self.normal_solve(np.zeros((1, self.system.A.rows)), -v[None])[0]


class Share(NamedTuple):
    """A factorization, with the part of the system and those of its copies that it serves."""

    factorization: Factorization
    part: Part
    copies: np.ndarray | slice = slice(None)

    def of(self, block: np.ndarray, place: slice) -> np.ndarray:
        """The entries at that place, with a row for each vector and each of these copies."""
        rows = self.part.of(block, place)
        chosen = rows.reshape(len(block), self.part.times, rows.shape[1])[:, self.copies]
        return chosen.reshape(math.prod(chosen.shape[:2]), rows.shape[1])


class DirectSolver(ExactSolver):
    """QR for small or dense problems, and a factor of MᵀM for large sparse ones."""

    shares: Sequence[Share] = ()

    def load(self, system: System) -> None:
        self._factor(system)
        # A resumed case must hold the same factor, or it would count other products.
        self.setup_system = system if self._holds(system) else None

    def _factor(self, system: System) -> None:
        if self._holds(system):
            self.shares = [share._replace(part=part) for share, part in zip(self.shares, system.parts, strict=True)]
            self.shares[0].factorization.system, self.system = system.channel, system
            return
        refuse_if_too_large(system)
        self.system, self._is_split = system, system.is_split
        self.shares = [Share(factorization_for(part.system)(part.system), part) for part in system.parts]
        if not self._is_split:
            self.norm = self.shares[0].factorization.norm()
            return
        with system.counting_parts():
            self.norm = max(share.factorization.norm() for share in self.shares)

    def _holds(self, system: System) -> bool:
        """Whether it has this very matrix's sparse factor, as where a further stage starts at the last point."""
        if (
            len(self.shares) != 1
            or type(held := self.shares[0].factorization) is not Seminormal
            or held.free is not None
        ):
            return False
        old, new = held.system, system.channel
        return old.A is new.A and old.L is new.L and old.lam == new.lam and self._is_split == system.is_split

    def take(self, system: System, shares: list[Share], norm: float) -> None:
        """Loads a system whose factorizations are at hand. Unknowns without one stay at zero."""
        self.system, self.shares, self.norm, self._is_split = system, shares, norm, True

    def normal_solve(self, u: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        if not self._is_split:
            return np.ascontiguousarray(self.shares[0].factorization.solve(u, w))
        z = np.zeros((len(u), self.system.columns))
        with self.system.counting_parts():
            for share in self.shares:
                factorization, part, copies = share
                right = share.of(u, part.data)
                if u.shape[1] > self.system.A.rows:
                    right = np.hstack([right, share.of(u, part.penalty)])
                found = factorization.solve(right, None if w is None else share.of(w, part.columns))
                target = z[:, part.columns].reshape(len(u), part.times, part.system.columns)
                target[:, copies] = found.reshape(len(u), len(found) // len(u), part.system.columns)
        return z

    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        solution = super().solve(data, start, tolerance)
        for share in self.shares:
            # Refinement fails where MᵀM is singular to rounding.
            if type(share.factorization) is Seminormal:
                floor = NEAR_FLOOR * self.rounding_floor(solution, self.system.group.norm(data))
                solution.status = "breakdown" if solution.ratio > floor else solution.status
                break
        return solution

    def trace(self, tolerance: float) -> float:
        total = 0.0
        for factorization, part, copies in self.shares:
            if not isinstance(factorization, Orthogonal):
                return super().trace(tolerance)
            total += len(np.arange(part.times)[copies]) * factorization.trace()
        return total
