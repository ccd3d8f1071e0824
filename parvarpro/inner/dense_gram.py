"""Norms, κ₂ and solves from the dense Gram matrix G = MᵀM, at a fraction of the cost of QR and singular values.

G's eigenvalues are the squares of M's singular values, each with an error of some roundings of the largest. So ‖M‖₂ is
always accurate, and the least singular value to κ² roundings. The two extremes come from bisection on G's tridiagonal
form: Golub and Van Loan (2013), "Matrix Computations", section 8.4.

With G = RᵀR, each round z += R⁻¹R⁻ᵀMᵀ(d − Mz) shrinks the error by κ² roundings, until it is as small as that of QR:
Björck (1996), "Numerical Methods for Least Squares Problems", section 6.6.5.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from parvarpro.inner.direct import ExactSolver
from parvarpro.inner.solver import ROUNDING, Projection
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System

#: Up to this κ₂(M), its square leaves half of the digits.
MOST_CONDITION = 1e4
# The columns in a block of the tridiagonal reduction. Measured: wider ones gain nothing at these sizes.
_BLOCK = 8
# Bisection squares the entries of G once more, so M is scaled unless the sum of its squares lies between these.
_SAFE_SQUARES = (1e-100, 1e100)
# LAPACK's code for eigenvalues that are chosen by their number.
_BY_NUMBER = 2


class Gram:
    """MᵀM / scale², which neither overflows nor underflows."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.scale = 1.0
        if not _SAFE_SQUARES[0] < np.vdot(matrix, matrix) < _SAFE_SQUARES[1]:
            self.scale = float(np.abs(matrix).max()) or 1.0
            matrix = matrix / self.scale
        # Either way without a copy into BLAS's order.
        is_fortran = matrix.flags.f_contiguous
        #: Its lower triangle.
        self.values = blas.dsyrk(1.0, matrix if is_fortran else matrix.T, trans=is_fortran, lower=1)
        self._diagonals = lapack.dsytrd(self.values, lower=1, lwork=_BLOCK * len(self.values))[1:3]

    def _singular_value(self, number: int) -> float:
        if len(self.values) == 1:
            return self.scale * math.sqrt(self.values[0, 0])
        found, squares, *_ = lapack.dstebz(*self._diagonals, _BY_NUMBER, 0, 0, number, number, 0, "E")
        # Bisection may fail to tell equal eigenvalues apart.
        square = squares[0] if found else np.linalg.eigvalsh(self.values)[number - 1]
        return self.scale * math.sqrt(max(square, 0.0))

    def largest_singular_value(self) -> float:
        return self._singular_value(len(self.values))

    def least_singular_value(self) -> float:
        return self._singular_value(1)


def dense_norm(matrix: np.ndarray) -> float:
    """‖matrix‖₂."""
    return Gram(matrix.T if len(matrix) < matrix.shape[1] else matrix).largest_singular_value()


class GramSolver(ExactSolver):
    """For a small system on one rank. It may solve only if its `condition` is at most `MOST_CONDITION`."""

    def load(self, system: System) -> None:
        matrix = system.channel.to_dense()
        self.system = System(Matrix(system.group, matrix), None, 0.0) if system.channel is system else system
        gram = Gram(matrix)
        self.norm, least = gram.largest_singular_value(), gram.least_singular_value()
        self._condition = self.norm / least if least else math.inf
        self._factor, self._scale = lapack.dpotrf(gram.values, lower=1, clean=0)[0], gram.scale

    def condition(self) -> float:
        return self._condition

    def _inverse(self, v: np.ndarray) -> np.ndarray:
        # For a few vectors, dpotrs is several times as slow.
        solved = [
            blas.dtrsv(self._factor, blas.dtrsv(self._factor, channel, lower=1), lower=1, trans=1)
            for channel in v.reshape(-1, len(self._factor)) / self._scale
        ]
        return np.reshape(solved, v.shape) / self._scale

    def project(self, u: np.ndarray, w: np.ndarray | None, starts: np.ndarray | None, tolerance: float) -> Projection:
        system = self.system
        # The constant in the error of a round is at most about the number of columns.
        gain = len(self._factor) * self._condition**2 * ROUNDING
        z, residual = np.zeros((len(u), system.columns)), system.padded(u)
        for _ in range(math.ceil(math.log(max(tolerance, ROUNDING)) / math.log(gain))):
            z += self._inverse(system.adjoint_times(residual) - (0.0 if w is None else w))
            residual = system.residual(z, u)
        return Projection(z, residual)

    def normal_solve(self, u: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        return self.project(u, w, None, ROUNDING).z
