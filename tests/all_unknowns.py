"""Complex, batched and joint problems, and SciPy's fit of all their unknowns at once to compare with."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import parvarpro as pv

WAYS = [
    {"schedule": "exact"},
    {"schedule": "exact", "outer_solver": "joint"},
    {"schedule": "adaptive", "outer_solver": "columns"},
    {"schedule": "halving", "outer_solver": "joint"},
]


def noise(seed, shape, is_complex=False):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(shape)))
    return real + 1j * imaginary if is_complex else real


@dataclass
class Dataset:
    """Data that `matrix` makes of `x` at `y`. `L` is dense."""

    matrix: Any
    names: list
    y: list
    x: np.ndarray
    seed: int = 0
    weights: Any = None
    L: Any = None
    lam: float = 0.0
    offset: Any = None
    keywords: dict = field(default_factory=dict)

    def __post_init__(self):
        clean = self.fitted(np.array(self.y), self.x)
        self.b = clean + 0.02 * noise(self.seed, clean.shape, np.iscomplexobj(clean))

    def fitted(self, y, x):
        A = self.matrix(y)
        image = np.einsum("kmn,nk->mk", A, x) if A.ndim == 3 else A @ x
        return image if self.offset is None else (image.T + self.offset(y).T).T

    def problem(self, model=None, **more):
        keywords = {"L": self.L, "lam": self.lam, "weights": self.weights, "real_x": np.isrealobj(self.x)}
        model = model or pv.MatrixModel(self.matrix, offset=self.offset, names=self.names)
        return pv.Problem(model, self.b, **keywords | self.keywords | more)

    def misfit(self, y, x):
        misfit = self.fitted(y, x) - self.b
        return flat(misfit if self.weights is None else (self.weights.T * misfit.T).T)

    def penalty(self, x):
        return flat(self.lam * (x if self.L is None else self.L @ x))


def flat(values):
    return np.ascontiguousarray(values).reshape(-1).view(float)


class Reference:
    """`prior` gives further residuals in y, `bounds` are on y and then each x, and `loss` transforms the misfits."""

    def __init__(self, *datasets, prior=lambda y: [], bounds=(-np.inf, np.inf), loss=lambda misfits: misfits):
        start = {name: value for each in datasets for name, value in zip(each.names, each.y, strict=True)}
        self.names, count = list(start), len(start)
        ends = np.cumsum([count, *(len(flat(each.x)) for each in datasets)])

        def unpacked(p):
            parts = zip(np.split(p, ends)[1:], datasets, strict=False)
            return [part.copy().view(each.x.dtype).reshape(each.x.shape) for part, each in parts]

        def residual(p):
            pairs = list(zip(datasets, unpacked(p), strict=True))
            misfits = [each.misfit(p[[self.names.index(name) for name in each.names]], x) for each, x in pairs]
            return np.concatenate([*loss(misfits), *(each.penalty(x) for each, x in pairs), prior(p[:count])])

        first = np.clip(np.concatenate([list(start.values()), *(flat(each.x) for each in datasets)]), *bounds)
        fit = least_squares(residual, first, "3-point", bounds, xtol=1e-14, ftol=1e-15, gtol=1e-14, x_scale="jac")
        self.y, self.x, self.cost, self.y0 = fit.x[:count], unpacked(fit.x), fit.cost, 1.05 * first[:count]
        rows = sum(len(flat(each.b)) for each in datasets)
        counted = np.count_nonzero(fit.fun[:rows])
        data, whole = fit.jac[:rows, count:], fit.jac[:, count:]
        self.freedom = counted - np.trace(data @ np.linalg.solve(whole.T @ whole, data.T)) - count
        self.variance = fit.fun[:rows] @ fit.fun[:rows] / self.freedom
        covariance = self.variance * np.linalg.inv(fit.jac.T @ fit.jac)
        self.y_cov, self.x_cov = covariance[:count, :count], covariance[count:, count:]
        self.x_std = unpacked(np.sqrt(np.diag(covariance)))

    def check(self, result, deviations=True):
        assert result.status == "converged" and not result.warnings, result.message
        np.testing.assert_allclose(result.y, self.y, rtol=1e-6)
        for found, right in zip(listed(result.x), self.x, strict=True):
            assert (found.shape, found.dtype) == (right.shape, right.dtype)
            np.testing.assert_allclose(found, right, atol=1e-5)
        if deviations:
            np.testing.assert_allclose(result.y_std, np.sqrt(np.diag(self.y_cov)), rtol=1e-4)
            for found, right in zip(listed(result.x_std), self.x_std, strict=True):
                np.testing.assert_allclose(found, right, rtol=1e-4)
            np.testing.assert_allclose(result.x_cov, self.x_cov, atol=1e-4 * self.x_cov.max())


def listed(arrays):
    return arrays if isinstance(arrays, list) else [arrays]


def decays(count, end=5.0):
    t = np.linspace(0, end, count)
    return lambda y: np.exp(-np.outer(t, y))


def lines(count):
    """Two damped oscillations with one damping, and a constant."""
    t = np.linspace(0, 3, count)
    return lambda y: np.exp(np.outer(t, [-y[0] + 1j * y[1], -y[0] + 1j * y[2], 0]))


def delayed(columns, count):
    """Two decays and a constant, sampled at other times in each column."""
    t = np.linspace(0, 4, count) * np.linspace(0.6, 1.4, columns)[:, None]
    return lambda y: np.exp(-t[:, :, None] * [*y, 0])


def spectrum(**more):
    return Dataset(lines(41), ["damping", "low", "high"], [0.6, 4, 9], **{"x": np.array([1 + 2j, -1j, 0.5]), **more})


def batch(columns=5, count=21, **more):
    return Dataset(delayed(columns, count), ["slow", "fast"], [0.7, 4], 2 + noise(9, (3, columns)) / 2, **more)


def three_datasets():
    """Of other sizes and kinds, with parameters in other orders."""
    return [
        Dataset(decays(37), ["slow", "fast"], [0.7, 4], np.array([2.0, 1]), 1, weights=np.linspace(0.5, 2, 37)),
        Dataset(decays(23, 3), ["own", "slow"], [6, 0.7], 2 + noise(5, (2, 3)), 2, L=np.array([[1.0, -1]]), lam=0.02),
        Dataset(lines(31), ["slow", "low", "high"], [0.7, 4, 9], np.array([1 + 2j, -1j, 0.5]), 3, lam=0.05),
    ]
