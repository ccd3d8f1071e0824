"""The direct solver for a system that a transform diagonalizes.

The data are transformed once. The objective at any y and λ is then a sum over symbols, and x, which takes an inverse
transform, is formed only when it is read.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from parvarpro.inner.diagonal import DiagonalSystem
from parvarpro.inner.direct import ExactSolver
from parvarpro.inner.solver import InnerSolver, Projection, Solution
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply
from parvarpro.linalg.symbol import Spectrum

# Where it has to iterate, it does so about as far as rounding allows: to this ratio, and this relative residual.
_RATIO, _RELATIVE_RESIDUAL = 1e-12, 1e-10


class PostponedSolution(Solution):
    """Knows the length of its residual. Reading x or the residual itself is collective."""

    #: The minimizer is known in closed form, so there is no test for it to pass.
    ratio = 0.0

    def __init__(self, system: System, diagonal: DiagonalSystem, spectrum: Spectrum, stand_in: np.ndarray) -> None:
        self._system, self._diagonal, self._spectrum, self._stand_in = system, diagonal, spectrum, stand_in
        self.sums = diagonal.sums(spectrum)
        self.residual_norm = math.sqrt(self.sums.squared_residual)

    @property
    def stand_in(self) -> np.ndarray:
        return self._stand_in

    @cached_property
    def x(self) -> np.ndarray:  # type: ignore[override]
        return self._diagonal.solved(self._spectrum.coefficients)

    @cached_property
    def residual(self) -> np.ndarray:  # type: ignore[override]
        return self._system.residual(self.x, self._spectrum.data)


class TransformSolver(ExactSolver):
    """A user's kernel may lose its symmetry at some y. The solver that `make_fallback` gives takes over there."""

    #: The loaded system by its symbols, if it has them.
    _diagonal: DiagonalSystem | None

    def __init__(self, make_fallback: Callable[[System], InnerSolver]) -> None:
        self._make_fallback = make_fallback
        self._latest: PostponedSolution | None = None

    @cached_property
    def _fallback(self) -> InnerSolver:
        return self._make_fallback(self.system)

    @cached_property
    def _zeros(self) -> np.ndarray:
        return np.zeros(self.system.columns)

    def load(self, system: System) -> None:
        """The norm is known after the first solve, which finds it in passing."""
        self.system, self._diagonal, self.norm = system, DiagonalSystem.of(system), math.nan
        if self._diagonal is None:
            # Nothing is carried over, so that a resumed case gives the same numbers.
            self._fallback.setup_system = None
            self._fallback.load(system)
            self.norm = self._fallback.norm

    def solve(self, data: np.ndarray, start: np.ndarray | None, tolerance: float) -> Solution:
        if self._diagonal is None:
            return self._fallback.solve(data, None, _RATIO)
        spectrum = self._diagonal.basis.spectrum(data, self.system.channels)
        sums = self._diagonal.sums(spectrum)
        # The same sums stand for the same problem, whose x may have been formed already.
        if self._latest is None or self._latest.sums is not sums:
            self._latest = PostponedSolution(self.system, self._diagonal, spectrum, self._zeros)
        self.norm = sums.norm
        return self._latest

    def project(self, u: np.ndarray, w: np.ndarray | None, starts: np.ndarray | None, tolerance: float) -> Projection:
        if self._diagonal is None:
            return self._fallback.project(u, w, None, _RELATIVE_RESIDUAL)
        return super().project(u, w, starts, tolerance)

    def normal_solve(self, u: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        diagonal = self._diagonal
        assert diagonal is not None

        def coefficients(vector: np.ndarray) -> list[np.ndarray]:
            return Spectrum(diagonal.basis, vector, self.system.channels).coefficients

        pairs = ((coefficients(each), None if w is None else coefficients(w[j])) for j, each in enumerate(u))
        return np.array([diagonal.solved(*pair) for pair in pairs])

    def preconditioner(self) -> Apply | None:
        return self._fallback.preconditioner() if self._diagonal is None else super().preconditioner()

    def trace(self, tolerance: float) -> float:
        if self._diagonal is None:
            return self._fallback.trace(_RATIO)
        return self.system.channels * self._diagonal.trace()
