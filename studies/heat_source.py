"""A distributed model that is not a blur: a heat source x, and the material's constants y, from two kinds of sensor.

On a ring of n cells the temperature x satisfies a steady balance of conduction and advection against a measured source:

    -k x'' + v x' = source,    and a thermometer reads x itself in every fourth cell.

Both sets of equations are rows of A(y), with y = (k, v). Each rank builds its own rows, with global column numbers.
"""

import numpy as np
import scipy.sparse as sp

import parvarpro as pv

TRUE_Y = np.array([2.0, 0.5])
SENSOR_SPACING = 4


def temperature(cells: np.ndarray, n: int) -> np.ndarray:
    return sum(np.sin(2 * np.pi * (n // period) * cells / n + period) for period in (11, 29, 83))


def make(n: int, noise: float, seed: int, comm: object) -> pv.Problem:
    own = pv.local_rows(n, comm)
    cells = np.arange(own.start, own.stop)

    def stencil(rows: np.ndarray, left: float, middle: float, right: float) -> sp.csr_array:
        columns = (rows[:, None] + [-1, 0, 1]) % n
        entries = np.tile([left, middle, right], len(rows))
        return sp.csr_array((entries, columns.ravel(), 3 * np.arange(len(rows) + 1)), shape=(len(rows), n))

    sensors = cells[cells % SENSOR_SPACING == 0]
    reading, blank = stencil(sensors, 0, 1, 0), sp.csr_array((len(sensors), n))
    conduction, advection = stencil(cells, -1, 2, -1), stencil(cells, -0.5, 0, 0.5)

    def rows(y: np.ndarray) -> sp.csr_array:
        return sp.vstack([y[0] * conduction + y[1] * advection, reading], format="csr")

    def derivatives(y: np.ndarray) -> list[sp.csr_array]:
        return [sp.vstack([part, blank], format="csr") for part in (conduction, advection)]

    left, truth, right = (temperature(cells + shift, n) for shift in (-1, 0, 1))
    source = TRUE_Y[0] * (2 * truth - left - right) + TRUE_Y[1] * (right - left) / 2
    b = np.concatenate([source, temperature(sensors, n)])
    b += noise * np.concatenate(
        [uniform_noise(seed, cells), uniform_noise(seed, n + cells)[cells % SENSOR_SPACING == 0]]
    )
    model = pv.DistributedModel(rows, derivatives, names=["conduction", "advection"])
    return pv.Problem(model, b, L=stencil(cells, 0, -1, 1), lam=1e-3, truth=truth)


def uniform_noise(seed: int, positions: np.ndarray) -> np.ndarray:
    """Noise of variance one at consecutive positions of one stream, so that it is the same on any number of ranks."""
    stream = np.random.PCG64(seed).advance(int(positions[0]) if len(positions) else 0)
    return np.random.Generator(stream).uniform(-np.sqrt(3), np.sqrt(3), len(positions))
