"""Users' sparse models with many parameters, each of which acts on its own rows. They use none of our code."""

import numpy as np
import scipy.ndimage
import scipy.sparse as sp

import parvarpro as pv


def differences(side):
    line, eye = sp.diags([-1.0, 1.0], [0, 1], (side - 1, side)), sp.identity(side)
    return sp.vstack([sp.kron(line, eye), sp.kron(eye, line)], format="csr")


class Blocks:
    """A(y) is a stack of blocks, and block k depends on its own `width` entries of y."""

    width = 1

    def simulate(self, seed, spread, noise):
        rng = np.random.default_rng(seed)
        self.true_y = spread * rng.uniform(-1, 1, (self.count, self.width))
        self.true_y = (self.true_y - self.true_y.mean(axis=0)).ravel()
        clean = self.matrix(self.true_y) @ self.truth
        self.b = clean + noise * np.sqrt(np.mean(clean**2)) * rng.standard_normal(len(clean))
        self.y0 = np.zeros(len(self.true_y))

    def matrix(self, y):
        return sp.vstack([self.block(k, own) for k, own in enumerate(y.reshape(-1, self.width))], format="csr")

    def slopes(self, y):
        return [self.block(k, own, j) for k, own in enumerate(y.reshape(-1, self.width)) for j in range(self.width)]

    def derivatives(self, y):
        found = []
        for j, block in enumerate(self.slopes(y)):
            rows, k = block.shape[0], j // self.width
            pointers = np.pad(block.indptr, (k * rows, (self.count - k - 1) * rows), "edge")
            found.append(sp.csr_array((block.data, block.indices, pointers), (self.count * rows, block.shape[1])))
        return found

    def sensitivity(self, y, x):
        images = np.array([block @ x for block in self.slopes(y)]).reshape(self.count, self.width, -1)
        return sp.block_diag(list(images.swapaxes(1, 2)), format="csr")

    def problem(self, given="derivatives", weight=None, **keys):
        model = pv.MatrixModel(self.matrix, **{given: getattr(self, given)} if given else {})
        prior = pv.QuadraticPrior(0.0, self.weight if weight is None else weight)
        return pv.Problem(model, **{"b": self.b, "L": self.L, "lam": self.lam, "prior": prior, **keys})


class Frames(Blocks):
    """Super-resolution: coarse frames of one scene, each shifted by an unknown amount along both axes."""

    width, lam, weight = 2, 0.03, 0.01

    def __init__(self, side, count, seed=0, noise=0.01):
        self.side, self.count, self.L = side, count, differences(side)
        rng = np.random.default_rng(seed)
        self.nominal = rng.uniform(-1, 1, (count, 2))
        self.truth = (scipy.ndimage.gaussian_filter(rng.standard_normal((side, side)), 1.5) > 0).ravel() * 1.0
        self.simulate(seed, 0.4, noise)

    def _line(self, shift, is_slope):
        """Every second pixel, seen through a raised cosine six pixels wide."""
        distances = np.arange(self.side) - (np.arange(4, self.side - 4, 2)[:, None] + shift)
        values = np.pi / 18 * np.sin(np.pi * distances / 3) if is_slope else (1 + np.cos(np.pi * distances / 3)) / 6
        return sp.csr_array(values * (np.abs(distances) < 3))

    def block(self, k, own, by=None):
        return sp.kron(*(self._line(self.nominal[k, j] + own[j], by == j) for j in range(2)), format="csr")


class Views(Blocks):
    """Tomography with unknown errors in the angles. A pixel's shadow is a quadratic spline, three bins wide."""

    lam, weight = 1.0, 100.0

    def __init__(self, side, count, seed=0, noise=0.005):
        self.count, self.bins, self.L = count, round(1.5 * side) + 12, differences(side)
        self.places = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
        rng, self.truth = np.random.default_rng(seed), np.zeros(side * side)
        for centre in rng.uniform(-0.3 * side, 0.3 * side, (25, 2, 1)):
            self.truth += rng.uniform(0.3, 1) * (np.hypot(*(self.places - centre)) < rng.uniform(0.02, 0.1) * side)
        self.simulate(seed, np.radians(1), noise)

    def block(self, k, own, by=None):
        turned = np.exp(-1j * (np.pi * k / self.count + own[0])) * (self.places[0] + 1j * self.places[1])
        first, t = np.divmod(turned.real + self.bins / 2 - 1, 1)
        if by is None:
            values = np.column_stack([(1 - t) ** 2, 1 + 2 * t * (1 - t), t**2]) / 2
        else:
            values = np.column_stack([t - 1, 1 - 2 * t, t]) * turned.imag[:, None]
        rows = first.astype(np.intc)[:, None] + np.arange(3, dtype=np.intc)
        entries = values.ravel(), rows.ravel(), np.arange(0, rows.size + 1, 3, dtype=np.intc)
        return sp.csc_array(entries, (self.bins, len(t))).tocsr()


class Channels:
    """Each of many detectors sees all of one spectrum, with a shift of its own. Built for a share of the detectors."""

    def __init__(self, count, length=40, own=None):
        self.count, self.length, self.own = count, length, np.arange(count) if own is None else np.array(own, int)
        self.true_y, self.y0 = 0.3 * np.sin(np.arange(count) ** 2.0), np.zeros(count)
        self.truth = np.cos(0.7 * np.arange(length)) + np.sin(0.3 * np.arange(length))
        noise = 0.01 * np.random.default_rng(0).standard_normal((count, length - 2))
        self.b = self.matrix(self.true_y) @ self.truth + noise[self.own].ravel()

    def _rows(self, taps):
        columns = np.tile(np.arange(self.length - 2)[:, None] + np.arange(3), (len(self.own), 1))
        entries = np.repeat(taps.T[self.own], self.length - 2, axis=0).ravel()
        return sp.csr_array((entries, columns.ravel(), np.arange(0, columns.size + 1, 3)), (len(columns), self.length))

    def matrix(self, y):
        return self._rows(np.array([y * (y - 1) / 2, 1 - y**2, y * (y + 1) / 2]))

    def sensitivity(self, y, x):
        slopes = self._rows(np.array([y - 0.5, -2 * y, y + 0.5])) @ x
        entries = slopes, np.repeat(self.own, self.length - 2), np.arange(len(slopes) + 1)
        return sp.csr_array(entries, (len(slopes), self.count))

    def problem(self, kind=pv.MatrixModel):
        model = kind(self.matrix, sensitivity=self.sensitivity)
        return pv.Problem(model, self.b, lam=0.01, prior=pv.QuadraticPrior(0.0, 0.01))


def frames_study(seed):
    return Frames(16, 5, seed).problem("sensitivity")
