"""Independent dense arithmetic to test against. It shares no code with the package."""

import numpy as np
import scipy.linalg

from tests.support import PAPER_DATA


def paper_matrix(sigma, n=128):
    row = np.exp(-0.5 * (np.arange(n) / sigma) ** 2)
    return scipy.linalg.toeplitz(row / row.sum())


def paper_derivative(sigma, n=128):
    row = np.exp(-0.5 * (np.arange(n) / sigma) ** 2)
    slope = row * np.arange(n) ** 2 / sigma**3
    return scipy.linalg.toeplitz(slope / row.sum() - row * slope.sum() / row.sum() ** 2)


def oracle_tv(truth, tau=1e-6):
    differences = np.diff(np.eye(len(truth)), axis=0)
    return ((differences @ truth) ** 2 + tau**2)[:, None] ** -0.25 * differences


def paper_arrays():
    """b, the truth, and L of the reference problem."""
    truth = np.loadtxt(PAPER_DATA / "truth.txt")
    return np.loadtxt(PAPER_DATA / "data.txt"), truth, oracle_tv(truth)


def stacked(A, b, L=None, lam=0.0):
    if L is None:
        return A, b
    return np.vstack([A, lam * L]), np.concatenate([b, np.zeros((len(L), *b.shape[1:]))])


def tikhonov(A, b, L=None, lam=0.0):
    return np.linalg.lstsq(*stacked(A, b, L, lam), rcond=None)[0]


def true_ratio(M, d, x, norm=None):
    residual = d - M @ x
    return np.linalg.norm(M.T @ residual) / np.linalg.norm(residual) / (norm or np.linalg.norm(M, 2))


def matrix_of(function, shape):
    """That of a linear map on arrays of this shape."""
    return np.array([function(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))]).T


def differences(shape, periodic=False):
    """Forward differences along each axis in turn."""

    def along(x, axis):
        return np.roll(x, -1, axis) - x if periodic else np.diff(x, axis=axis)

    return matrix_of(lambda x: np.concatenate([along(x, axis) for axis in range(x.ndim)], axis=None), shape)
