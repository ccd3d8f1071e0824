"""A sum of decaying exponentials: the rates are y, and the amplitudes x."""

import numpy as np

import parvarpro as pv

RATES, AMPLITUDES = np.array([0.3, 1.5, 6.0]), np.array([1.0, 2.0, 1.5])


def make(samples: int, noise: float, seed: int) -> pv.Problem:
    times = np.linspace(0, 10, samples)

    def matrix(rates: np.ndarray) -> np.ndarray:
        return np.exp(-np.outer(times, rates))

    def derivatives(rates: np.ndarray) -> list[np.ndarray]:
        return [-times[:, None] * matrix(rates) * unit for unit in np.eye(len(rates))]

    b = matrix(RATES) @ AMPLITUDES + noise * np.random.default_rng(seed).standard_normal(samples)
    return pv.Problem(pv.MatrixModel(matrix, derivatives, names=["slow", "middle", "fast"]), b, truth=AMPLITUDES)
