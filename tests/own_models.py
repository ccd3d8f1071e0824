"""Users' models with many right-hand sides: a low-rank factorization, and two sensors with a sparse blur."""

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

import parvarpro as pv
from tests.many_parameters import differences


class LowRank:
    """b ≈ UV at a share of the entries. y holds U row by row, and x is V."""

    def __init__(self, rows, columns, rank, seen=0.2, seed=0):
        rng, self.shape = np.random.default_rng(seed), (rows, rank)
        left = rng.standard_normal(self.shape)
        self.weights = 1.0 * (rng.random((rows, columns)) < seen)
        self.b = (left @ rng.standard_normal((rank, columns)) + rng.normal(0, 0.05, (rows, columns))) * self.weights
        self.y0 = (left + rng.normal(0, 0.5, self.shape)).ravel()
        self._units = list(np.eye(left.size).reshape(-1, rows, rank))

    def matrix(self, y):
        return y.reshape(self.shape)

    def derivatives(self, y):
        return self._units

    def sensitivity(self, y, x):
        rows, rank = self.shape
        return sp.csr_array((np.tile(x, rows), np.arange(len(y)), rank * np.arange(rows + 1)))

    def problem(self, given=None, **keys):
        slopes = {given: getattr(self, given)} if given else {}
        model = pv.MatrixModel(self.matrix, invariances=self.shape[1] ** 2, **slopes)
        return pv.Problem(model, self.b, **{"weights": self.weights, **keys})


class Sensors:
    """Scenes on a square, through a known blur and one whose width y grows from the top to the bottom."""

    lam, y0 = 0.05, [1.0]

    def __init__(self, side, scenes, seed=0):
        band = sp.diags([1.0] * 5, range(-2, 3), (side, side))
        self._pattern, self.L = sp.csr_array(sp.kron(band, band, "csr")), differences(side)
        self._pattern.eliminate_zeros()
        here, there = (np.array(np.divmod(each, side)) for each in self._pattern.nonzero())
        self._squares = np.sum((here - there) ** 2, axis=0) / (1 + here[0] / (4 * side)) ** 2
        self._known, rng = self._blur(0.8), np.random.default_rng(seed)
        truth = gaussian_filter(rng.standard_normal((side, side, scenes)), (2, 2, 0)).reshape(-1, scenes)
        self.b = self.matrix([1.25]) @ (6 * truth) + rng.normal(0, 0.02, (2 * side**2, scenes))

    def _blur(self, width, factor=1.0):
        values = factor * np.exp(-self._squares / (2 * width**2)) / (2 * np.pi * width**2)
        return sp.csr_array((values, self._pattern.indices, self._pattern.indptr))

    def matrix(self, y):
        return sp.vstack([self._known, self._blur(y[0])], format="csr")

    def derivatives(self, y):
        slope = self._blur(y[0], self._squares / y[0] ** 3 - 2 / y[0])
        return [sp.vstack([sp.csr_array(slope.shape), slope], format="csr")]

    def problem(self):
        return pv.Problem(pv.MatrixModel(self.matrix, self.derivatives), self.b, self.L, self.lam)
