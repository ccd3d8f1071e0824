"""An unknown source field x, and unknown transport coefficients y, from sensors that see its plume under three winds.

On the unit square, with u = 0 around it, the concentration u under each wind satisfies

    -k Δu + (cos a, sin a) · ∇u = x,    y = (log k, the error of the wind's angle a).

A(y) solves that for each wind, and reads u at the sensors. It is a shell matrix around PETSc's KSP, on a DMDA.
"""

import numpy as np

import parvarpro as pv

WINDS = np.array([0.3, 2.4, 4.4])
TRUE_Y = np.array([np.log(0.03), 0.2])
# Centre, width and strength of each source.
SOURCES = ((0.3, 0.35, 0.08, 1.0), (0.65, 0.6, 0.12, 0.6), (0.4, 0.75, 0.05, 1.2))


class Transport:
    """The equations on a grid of side × side points, and sensors × sensors of them that are read."""

    def __init__(self, side, sensors, comm):
        from petsc4py import PETSc

        self.PETSc, self.comm, self.solves, h = PETSc, comm, 0, 1 / (side + 1)
        self.da = PETSc.DMDA().create((side, side), stencil_width=1, comm=comm)
        self.da.setUniformCoordinates(h, 1 - h, h, 1 - h)
        (left, right), (bottom, top) = self.da.getRanges()
        self.rows, self.columns = np.mgrid[bottom:top, left:right].reshape(2, -1)
        lines = ((np.arange(sensors) + 0.5) * side / sensors).astype(int)
        self.is_read = np.isin(self.rows, lines) & np.isin(self.columns, lines)
        self.diffusion = self.stencil({(0, 0): 4, (1, 0): -1, (-1, 0): -1, (0, 1): -1, (0, -1): -1}, h**-2)
        self.slopes = [self.stencil({(i, j): 1, (-i, -j): -1}, 0.5 / h) for i, j in ((1, 0), (0, 1))]
        self.latest = None, []

    def stencil(self, weights, scale):
        matrix, row, column = self.da.createMat(), self.PETSc.Mat.Stencil(), self.PETSc.Mat.Stencil()
        for i, j in zip(self.columns, self.rows, strict=True):
            for (right, up), weight in weights.items():
                # PETSc passes over neighbours with a negative index.
                row.index, column.index = (i, j), (i + right, j + up)
                if max(column.index) < self.da.sizes[0]:
                    matrix.setValueStencil(row, column, scale * weight)
        matrix.assemble()
        return matrix

    def wind(self, angle):
        return self.slopes[0] * float(np.cos(angle)) + self.slopes[1] * float(np.sin(angle))

    def solver(self, matrix):
        """A factor, unless options such as -transport_ksp_type gmres -transport_pc_type gamg say otherwise."""
        ksp = self.PETSc.KSP().create(self.comm)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.getPC().setType("redundant")
        ksp.setTolerances(rtol=1e-11)
        ksp.setOptionsPrefix("transport_")
        ksp.setFromOptions()
        return ksp

    def solvers(self, y):
        """For each wind: that of the equation, and that of its adjoint, in which the wind blows the other way."""
        if self.latest[0] != tuple(y):
            spread = self.diffusion * float(np.exp(y[0]))
            pairs = [[self.solver(spread + self.wind(a + turn)) for turn in (0, np.pi)] for a in WINDS + y[1]]
            self.latest = tuple(y), pairs
        return self.latest[1]

    def solved(self, ksp, right):
        self.solves += 1
        ksp.solve(right, solution := right.duplicate())
        return solution

    def shell(self, y, changes=(None, None, None)):
        """A(y), or its derivative where each wind's equation has that change."""
        sizes = (len(WINDS) * int(self.is_read.sum()), None), self.diffusion.getSizes()[1]
        return self.PETSc.Mat().createPython(sizes, Readings(self, self.solvers(y), changes), self.comm).setUp()

    def derivatives(self, y):
        spread = self.diffusion * float(np.exp(y[0]))
        return [self.shell(y, [spread] * len(WINDS)), self.shell(y, [self.wind(a + y[1] + np.pi / 2) for a in WINDS])]


class Readings:
    """The products of a shell matrix. The derivative of K⁻¹ is −K⁻¹ K′ K⁻¹."""

    def __init__(self, pde, solvers, changes):
        self.pde, self.winds = pde, list(zip(solvers, changes, strict=True))

    def mult(self, _, source, readings):
        parts = []
        for (ksp, _), change in self.winds:
            u = self.pde.solved(ksp, source)
            u = u if change is None else self.pde.solved(ksp, -(change * u))
            parts.append(u.array[self.pde.is_read])
        readings.array[:] = np.concatenate(parts)

    def multTranspose(self, _, readings, source):
        source.zeroEntries()
        for ((_, ksp), change), part in zip(self.winds, np.split(readings.array_r, len(WINDS)), strict=True):
            right = self.pde.da.createGlobalVec()
            right.array[self.pde.is_read] = part
            v = self.pde.solved(ksp, right)
            if change is not None:
                change.multTranspose(-v, right)
                v = self.pde.solved(ksp, right)
            source += v


def make(side, sensors, noise, seed, comm):
    pde = Transport(side, sensors, comm)
    east, north = pde.da.getCoordinates().array.reshape(-1, 2).T
    truth = pde.da.createGlobalVec()
    truth.array[:] = sum(s * np.exp(-((east - e) ** 2 + (north - n) ** 2) / (2 * w**2)) for e, n, w, s in SOURCES)
    # A sensor's noise goes by its place, so that it is the same on any number of ranks.
    places = [each[pde.is_read] * sensors // side for each in (pde.rows, pde.columns)]
    errors = np.random.default_rng(seed).normal(0, noise, (len(WINDS), sensors, sensors))[:, *places]
    b = (pde.shell(TRUE_Y) * truth).array + errors.ravel()
    model = pv.DistributedModel(pde.shell, pde.derivatives, names=["log_diffusivity", "wind_error"])
    problem = pv.Problem(model, b, "gradient", dm=pde.da, truth=truth.array)
    # `record` finds the equations on the problem. Simulating the data is no part of the cost.
    problem.pde, pde.solves = pde, 0
    return problem


def record(iterate):
    """The PDE solves so far. `total` carries the count over an interruption, after which `pde.solves` starts anew."""
    return {"pde_solves": iterate.total("solves", lambda: iterate.problem.pde.solves)}
