import numpy as np

import parvarpro as pv


def make(b, coordinate):
    return pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(coordinate, y)), names=["rate"]), b)


def ringing(seed, true_y):
    """Two complex datasets that share one decay."""
    rng, problems = np.random.default_rng(seed), []
    for count, amplitude in ((12, 2 + 1j), (9, -1j)):
        t = np.linspace(0, 3, count)
        model = pv.MatrixModel(lambda y, t=t: np.exp((2j - y[0]) * t)[:, None], names=["rate"])
        noise = 0.05 * (rng.standard_normal(count) + 1j * rng.standard_normal(count))
        problems.append(pv.Problem(model, amplitude * model.matrix(true_y)[:, 0] + noise))
    return pv.JointProblem(problems)
