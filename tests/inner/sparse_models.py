"""Users' sparse problems: a field that is sampled at scattered points, by a sensor whose gain drifts."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

import parvarpro as pv

LAM = 0.1


def differences(*shape, weights=(1, 1, 1)):
    numbers = np.arange(np.prod(shape)).reshape(shape)
    blocks = [
        weights[axis] * edges(np.delete(numbers, -1, axis).ravel(), np.delete(numbers, 0, axis).ravel(), numbers.size)
        for axis in range(len(shape))
    ]
    return sp.csr_array(sp.vstack(blocks))


def edges(tails, heads, count):
    identity = sp.identity(count, format="csr")
    return sp.csr_array(identity[heads] - identity[tails])


def neighbours(count):
    """The differences along a graph that joins random points in a square to their six nearest."""
    points = np.random.default_rng(0).random((count, 2))
    return edges(np.repeat(np.arange(count), 6), KDTree(points).query(points, 7)[1][:, 1:].ravel(), count)


class Survey:
    """A(y) = pick + y drift. The data are made with y = 0.3."""

    def __init__(self, penalty, samples=60, channels=None):
        rng, count = np.random.default_rng(0), penalty.shape[1]
        cells = rng.integers(count, size=samples)
        self.penalty, self.pick = penalty, sp.csr_array(sp.identity(count, format="csr")[cells])
        self.drift = sp.csr_array(sp.diags(rng.random(samples) - 0.5) @ self.pick)
        clean = self.matrix([0.3]) @ (2 + np.sin(3 * np.arange(count) / count))
        self.b = (clean + 0.01 * rng.standard_normal(samples if channels is None else (channels, samples))).T

    def matrix(self, y):
        return self.pick + y[0] * self.drift

    def problem(self, lam=LAM, **keywords):
        return pv.Problem(pv.MatrixModel(self.matrix, lambda y: [self.drift]), self.b, self.penalty, lam, **keywords)

    def x(self, y):
        """By SciPy's sparse LU."""
        A = self.matrix(np.atleast_1d(y))
        return spsolve(sp.csc_matrix(A.T @ A + LAM**2 * self.penalty.T @ self.penalty), A.T @ self.b)


def one_solve(problem, y=0.3, eps=1e-9, **options):
    return pv.solve(problem, y, schedule="fixed", eps0=eps, max_iterations=0, xtol=0, gtol=0, **options)


def iterations(result):
    return int(result.history.inner_iterations[0])
