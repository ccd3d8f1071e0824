"""Users' own ill-posed models of a field on a square grid, known by their products, and their exact likelihood."""

from functools import lru_cache
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from scipy import fft
from scipy.sparse.linalg import LinearOperator, splu

import parvarpro as pv
from parvarpro.parallel import petsc
from tests.inner.sparse_models import differences


class Field:
    """A subclass gives `pair(y, j)`: the products of A, or of its j-th derivative, and of the adjoint, on images."""

    def __init__(self, side, rows):
        self.side, self.rows, self.L, self.products = side, rows, differences(side, side), 0
        line = 4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2
        self.waves = np.meshgrid(line, line, indexing="ij")
        self.deviations = np.append(0.0, sum(self.waves).ravel()[1:] ** -0.5).reshape(side, side)

    def _operator(self, y, j=None):
        forward, adjoint = self.pair(tuple(y), j)

        def times(block):
            self.products += block.size // len(block)
            return forward(block.T.reshape(-1, self.side, self.side)).T

        def adjoint_times(block):
            self.products += block.size // len(block)
            return adjoint(block.T.reshape(-1, self.rows)).reshape(-1, self.side**2).T

        return LinearOperator((self.rows, self.side**2), times, adjoint_times, times, float, adjoint_times)

    def matrix(self, y):
        return self._operator(y)

    def derivatives(self, y):
        return [self._operator(y, j) for j in range(len(y))]

    def dense(self, y):
        return (self.matrix(y).T @ np.eye(self.rows)).T

    def scene(self, rng):
        """A draw from the prior of L."""
        return fft.idctn(self.deviations * rng.standard_normal((self.side,) * 2), norm="ortho")

    def data(self, seed=0, noise=0.01):
        rng = np.random.default_rng([7, seed])
        clean = self.matrix(self.true_y) @ self.scene(rng).ravel()
        self.products = 0
        return clean + noise * clean.std() * rng.standard_normal(self.rows)

    def problem(self, b, lam=None, **keys):
        return pv.Problem(pv.MatrixModel(self.matrix, self.derivatives), b, self.L, lam, **keys)

    def shared_problem(self, b, comm):
        """As PETSc shell matrices, for which each rank applies the whole operator and keeps its rows."""
        PETSc, (rows, columns, penalties) = (
            petsc.module(),
            (pv.local_rows(n, comm) for n in (len(b), *self.L.shape[::-1])),
        )

        def shell(operator):
            def product(matrix, own):
                return lambda _, v, out: out.setArray((matrix @ np.concatenate(comm.allgather(v.array_r)))[own])

            context = SimpleNamespace(mult=product(operator, rows), multTranspose=product(operator.T, columns))
            made = PETSc.Mat().createPython(((len(rows), self.rows), (len(columns), self.side**2)), context, comm)
            return made.setUp()

        model = pv.DistributedModel(lambda y: shell(self.matrix(y)), lambda y: [*map(shell, self.derivatives(y))])
        return pv.Problem(model, b[rows], sp.csr_array(self.L)[np.array(penalties)])

    def likelihood(self, b, y, weights=1.0):
        """Its negative logarithm as a function of log λ, from the covariance of the data: no inner solve is in it."""
        rows = (self.dense(y).T * weights).T.reshape(-1, self.side, self.side)
        spread = (fft.dctn(rows, axes=(1, 2), norm="ortho") * self.deviations).reshape(self.rows, -1)
        # The mean of x has no prior, so the data count only across its image.
        level = rows.sum(axis=(1, 2))
        across = scipy.linalg.null_space(level[None]).T
        values, axes = np.linalg.eigh(across @ (spread @ spread.T) @ across.T)
        squares = (axes.T @ (across @ (weights * b))) ** 2

        def value(log_lam):
            variances = 1 + np.abs(values) / np.exp(2 * log_lam)
            volume = np.log(variances).sum() + np.log(level @ level)
            return (len(squares) * np.log(np.sum(squares / variances)) + volume) / 2

        return value

    def likeliest(self, b, y, steps, weights=1.0):
        """The likelihood's minimum and its deviations, by one Newton step from a y nearby, with those differences."""

        @lru_cache
        def value(*offset):
            at_y = self.likelihood(b, y + np.multiply(offset, steps), weights)
            return scipy.optimize.minimize_scalar(at_y, bounds=(-14, 5), options={"xatol": 1e-7}).fun

        units = np.eye(len(y))
        gradient = np.array([value(*unit) - value(*-unit) for unit in units]) / 2
        hessian = np.array(
            [
                [(value(*u + v) - value(*u) - value(*v) + value(*0 * u)) for v in np.where(units == u, -u, units)]
                for u in units
            ]
        )
        inverse = np.linalg.inv(hessian * (1 - 2 * units))
        return y - steps * (inverse @ gradient), steps * np.sqrt(np.diag(inverse))


class Plume(Field):
    """Sensors see a source field under three winds. y is the logarithm of the diffusivity, and the vane's error."""

    true_y, start = np.array([np.log(0.02), 0.2]), np.array([np.log(0.035), 0.0])

    def __init__(self, side, sensors=150):
        super().__init__(side, 3 * sensors)
        places = (side * np.random.default_rng(0).uniform(0.05, 0.95, (2, sensors))).astype(int)
        self.cells, self._systems = np.ravel_multi_index(places, (side, side)), lru_cache(1)(self._factored)

    def _factored(self, y):
        """For each wind, the factor of the transport operator, and that operator's derivatives."""
        side, found = self.side, []
        curve = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side)) * np.exp(y[0]) * (side + 1) ** 2
        slope = sp.diags([-1.0, 1.0], [-1, 1], (side, side)) * (side + 1) / 2
        for angle in np.array([0.3, 2.4, 4.4]) + y[1]:
            wind, turned = (sp.kronsum(np.sin(a) * slope, np.cos(a) * slope) for a in (angle, angle + np.pi / 2))
            diffusion = sp.kronsum(curve, curve)
            found.append((splu(sp.csc_matrix(diffusion + wind), permc_spec="MMD_AT_PLUS_A"), (diffusion, turned)))
        return found

    def pair(self, y, j):
        systems = self._systems(y)

        def solved(system, right, way):
            field = system[0].solve(right, way)
            return (
                field if j is None else -system[0].solve((system[1][j].T if way == "T" else system[1][j]) @ field, way)
            )

        def forward(images):
            sources = images.reshape(len(images), -1).T
            return np.vstack([solved(system, sources, "N")[self.cells] for system in systems]).T

        def adjoint(readings):
            total = 0.0
            for system, part in zip(systems, np.split(readings.T, 3), strict=True):
                sources = np.zeros((self.side**2, len(readings)))
                np.add.at(sources, self.cells, part)
                total = total + solved(system, sources, "T")
            return total.T

        return forward, adjoint


class Layer(Field):
    """The potential of a buried layer, measured above 60% of its cells. y is the depth, in cells."""

    true_y, start = np.array([3.0]), np.array([2.0])

    def __init__(self, side):
        self.is_seen = np.random.default_rng(0).random((side, side)) < 0.6
        super().__init__(side, int(self.is_seen.sum()))

    def pair(self, y, j):
        side, (depth,) = self.side, y
        lags = fft.fftfreq(2 * side, 0.5 / side)
        distance = np.sqrt(np.add.outer(lags**2, lags**2) + depth**2)
        kernel = depth / distance**3 if j is None else distance**-3 - 3 * depth**2 / distance**5
        gains = fft.rfft2(kernel / (2 * np.pi)).real

        def convolved(images):
            return fft.irfft2(gains * fft.rfft2(images, kernel.shape))[:, :side, :side]

        return lambda images: convolved(images)[:, self.is_seen], lambda rows: convolved(placed(rows, self.is_seen))


class Cooling(Field):
    """A plate's first temperatures, from thermometers read at two later times. y holds its two conductivities."""

    true_y, start = np.array([4.0, 1.5]), np.array([2.5, 2.5])

    def __init__(self, side, share=0.15):
        self.is_seen = np.random.default_rng(0).random((side, side)) < share
        super().__init__(side, 2 * int(self.is_seen.sum()))

    def pair(self, y, j):
        times = np.array([1.0, 3.0])[:, None, None]
        gains = np.exp(-times * np.tensordot(y, self.waves, 1)) * (1.0 if j is None else -times * self.waves[j])

        def filtered(images):
            return fft.idctn(gains * fft.dctn(images, axes=(2, 3), norm="ortho"), axes=(2, 3), norm="ortho")

        def forward(images):
            return filtered(images[:, None])[..., self.is_seen].reshape(len(images), -1)

        return forward, lambda rows: filtered(placed(rows.reshape(len(rows), 2, -1), self.is_seen)).sum(axis=1)


class BlockyCooling(Cooling):
    """Its x is a few hot rectangles, which the prior does not fit."""

    def scene(self, rng):
        image = np.zeros((self.side,) * 2)
        for rows, columns in np.sort(rng.integers(0, self.side, (6, 2, 2))):
            image[rows[0] : rows[1] + 2, columns[0] : columns[1] + 2] += rng.uniform(0.5, 2.0)
        return image


class BandPass(Field):
    """The slopes of a field, up to the wavenumber y. Below it, the data outweigh the prior evenly."""

    true_y, start = np.array([1.5]), np.array([2.0])

    def __init__(self, side):
        super().__init__(side, side**2)

    def pair(self, y, j):
        powers = (sum(self.waves) / y[0] ** 2) ** 6
        gains = (
            np.sqrt(sum(self.waves) + 0.01) / (1 + powers) * (1.0 if j is None else 12 * powers / (1 + powers) / y[0])
        )

        def filtered(images):
            spectra = fft.dctn(images.reshape(-1, *gains.shape), axes=(1, 2), norm="ortho")
            return fft.idctn(gains * spectra, axes=(1, 2), norm="ortho").reshape(len(spectra), -1)

        return filtered, filtered


def placed(values, is_seen):
    images = np.zeros((*values.shape[:-1], *is_seen.shape))
    images[..., is_seen] = values
    return images
