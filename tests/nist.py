"""NIST's separable reference problems: each as its basis functions, and which certified parameters are linear."""

from dataclasses import dataclass

import numpy as np
from numpy import cos, exp, pi, sin

import parvarpro as pv


def _rational(degree):
    return lambda t, y: [t**k / (1 + sum(c * t ** (j + 1) for j, c in enumerate(y))) for k in range(degree + 1)]


def _decays(t, y):
    return [exp(-rate * t) for rate in y]


def _peaks(t, y):
    return [exp(-y[0] * t), exp(-(((t - y[1]) / y[2]) ** 2)), exp(-(((t - y[3]) / y[4]) ** 2))]


def _cycles(t, y):
    return [1 + 0 * t, *(wave(2 * pi * t / period) for period in (12, *y) for wave in (cos, sin))]


MODELS = {
    "Misra1a": ([0], lambda t, y: [1 - exp(-y[0] * t)]),
    "Misra1b": ([0], lambda t, y: [1 - (1 + y[0] * t / 2) ** -2]),
    "Misra1c": ([0], lambda t, y: [1 - (1 + 2 * y[0] * t) ** -0.5]),
    "Misra1d": ([0], lambda t, y: [y[0] * t / (1 + y[0] * t)]),
    "DanWood": ([0], lambda t, y: [t ** y[0]]),
    "BoxBOD": ([0], lambda t, y: [1 - exp(-y[0] * t)]),
    "MGH09": ([0], lambda t, y: [(t**2 + t * y[0]) / (t**2 + t * y[1] + y[2])]),
    "MGH10": ([0], lambda t, y: [exp(y[0] / (t + y[1]))]),
    "MGH17": ([0, 1, 2], lambda t, y: [1 + 0 * t, *_decays(t, y)]),
    "Eckerle4": ([0], lambda t, y: [exp(-0.5 * ((t - y[1]) / y[0]) ** 2) / y[0]]),
    "Rat42": ([0], lambda t, y: [1 / (1 + exp(y[0] - y[1] * t))]),
    "Rat43": ([0], lambda t, y: [(1 + exp(y[0] - y[1] * t)) ** (-1 / y[2])]),
    "Bennett5": ([0], lambda t, y: [(y[0] + t) ** (-1 / y[1])]),
    "Kirby2": ([0, 1, 2], _rational(2)),
    "Hahn1": ([0, 1, 2, 3], _rational(3)),
    "Thurber": ([0, 1, 2, 3], _rational(3)),
    "Nelson": ([0, 1], lambda t, y: [1 + 0 * t[0], -t[0] * exp(-y[0] * t[1])]),
    "ENSO": ([0, 1, 2, 4, 5, 7, 8], _cycles),
    "Roszman1": ([0, 1], lambda t, y: [1 + 0 * t, -t]),
    **{f"Lanczos{k}": ([0, 2, 4], _decays) for k in (1, 2, 3)},
    **{f"Gauss{k}": ([0, 2, 5], _peaks) for k in (1, 2, 3)},
}


@dataclass
class Nist:
    name: str
    t: np.ndarray
    b: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    @classmethod
    def read(cls, path):
        lines = path.read_text().splitlines()
        table = np.array([line.split("=")[1].split() for line in lines[40:60] if line.strip().startswith("b")], float)
        b, *t = np.loadtxt(lines[60:]).T
        return cls(path.stem, np.squeeze(t), np.log(b) if path.stem == "Nelson" else b, table.T[:2], *table.T[2:])

    @property
    def linear(self):
        return np.isin(np.arange(len(self.certified)), MODELS[self.name][0])

    def matrix(self, y):
        return np.column_stack(MODELS[self.name][1](self.t, y))

    def offset(self, y):
        return -np.arctan(y[0] / (self.t - y[1])) / pi if self.name == "Roszman1" else 0 * self.b

    def problem(self):
        return pv.Problem(pv.MatrixModel(self.matrix, offset=self.offset if self.name == "Roszman1" else None), self.b)

    def joined(self, x, y):
        values = np.empty(len(self.certified))
        values[self.linear], values[~self.linear] = x, y
        return values

    def digits(self, values, deviations):
        """The fewest agreeing digits of the parameters and of their deviations, up to the model's symmetries."""
        order = np.arange(len(values))
        if self.name.startswith("Lanczos"):
            order = order.reshape(3, 2)[np.argsort(values[1::2])].ravel()
        elif self.name == "MGH17" and values[3] > values[4]:
            order = [0, 2, 1, 4, 3]
        elif self.name.startswith("Gauss") or self.name == "Eckerle4":
            values = np.abs(values)
        pairs = ((values[order], self.certified), (deviations[order], self.deviations))
        return [-np.log10(np.max(np.abs(found / known - 1)) + 1e-16) for found, known in pairs]

    def solve(self, start, **options):
        result = pv.solve(self.problem(), self.starts[start][~self.linear], **options)
        x_std = np.nan if result.x_std is None else result.x_std
        return result, *self.digits(self.joined(result.x, result.y), self.joined(x_std, result.y_std))
