"""A transient absorption spectrum whose time origin moves with the wavelength, beside a script on SciPy."""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.optimize import least_squares
from scipy.special import erfc, erfcx

import parvarpro as pv
from scripts.benchmarks.measuring import require

NAMES = ["k1", "width", "t0", "t1", "t2", "t3", "k2", "k3", "k4"]
START = [9.5, 0.06, 1.2, 0.31, -0.08, 0.005, 0.48, 0.04, 0.02]


def _measurement(path):
    """Four decays seen through a Gaussian response, whose centre is a cubic in the wavelength."""
    times, table = np.array(path.read_text().splitlines()[4].split(), float), np.loadtxt(path, skiprows=5)
    offsets = (table[:, 0] - 550) / 100

    def matrices(y):
        lag = (times - np.polyval(y[5:1:-1], offsets)[:, None])[..., None] / abs(y[1])
        rate = np.r_[y[0], y[6:]] * abs(y[1])
        z = (rate - lag) / np.sqrt(2)
        with np.errstate(all="ignore"):
            return np.where(z > 0, np.exp(-(lag**2) / 2) * erfcx(z), np.exp(rate * (rate / 2 - lag)) * erfc(z)) / 2

    return matrices, table[:, 1:]


def moving_origin():
    path = Path(os.environ.get("PARVARPRO_REFERENCE_DATA", "."), "measured", "glotaran_transient_absorption.ascii")
    if not path.exists():
        print(f"  Put pyglotaran's transient absorption data at $PARVARPRO_REFERENCE_DATA/measured/{path.name}.")
        return
    matrices, data = _measurement(path)
    calls = []

    def counted(y):
        calls.append(y)
        return matrices(y)

    def residual(y):
        q = np.linalg.qr(counted(y))[0]
        return (data - np.einsum("wtk,wk->wt", q, np.einsum("wtk,wt->wk", q, data))).ravel()

    def solved(matrix, b):
        with warnings.catch_warnings(action="ignore"):
            result = pv.solve(pv.Problem(pv.MatrixModel(matrix, names=NAMES), b), START)
        require(result.success, result.message)
        return result.objective, result.y[0]

    def rival():
        fit = least_squares(residual, START, x_scale="jac")
        return fit.cost, fit.x[0]

    tasks = {
        "least_squares on batched QR": rival,
        "a stack of matrices": lambda: solved(counted, data.T),
        "one sparse matrix": lambda: solved(lambda y: sp.block_diag(counted(y), format="csr"), data.ravel()),
    }
    for name, task in tasks.items():
        calls.clear()
        clock = time.process_time()
        objective, rate = task()
        seconds = time.process_time() - clock
        print(f"  {name}: {seconds:.1f} CPU s, {len(calls)} evaluations, objective {objective:.8g}, k1 = {rate:.0f}")


PARTS = {"moving-origin": moving_origin}
