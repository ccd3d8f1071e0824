import numpy as np

import parvarpro as pv


def make(b, coordinate):
    return pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(coordinate, y)), names=["rate"]), b)
