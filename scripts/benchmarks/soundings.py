"""A user's sparse model under refinement: a field on a grid, from 400 soundings by a sensor whose gain drifts.

`python -m scripts.benchmarks.soundings SIDE…` solves on the ranks that it is started on, and prints lines of JSON.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np
import scipy.sparse as sp

import parvarpro as pv
from scripts.benchmarks.measuring import require
from tests.inner.sparse_models import Survey, differences, iterations, neighbours, one_solve

SIDES, RANKS = (64, 128, 256, 512, 1024), (1, 2, 4)
COUNT, DRIFT, NOISE, LAM = 400, 0.3, 0.01, 0.1


def share(count, comm):
    own = pv.local_rows(count, comm)
    return np.arange(own.start, own.stop)


def picking(cells, side):
    return sp.csr_array((np.ones(len(cells)), cells, np.arange(len(cells) + 1)), shape=(len(cells), side**2))


def rows(side, comm=None):
    """This rank's rows of A(0), of ∂A/∂y, of b and of L."""
    rng, own = np.random.default_rng(1), share(COUNT, comm)
    (north, east, hour), noise = rng.random((3, COUNT))[:, own], rng.normal(0, NOISE, COUNT)[own]
    pick = picking(np.ravel_multi_index((side * np.array([north, east])).astype(int), (side, side)), side)
    depth = 1 + np.cos(4 * north) * np.sin(3 * east)
    cells = share(side**2, comm)
    starts = {side: cells[cells < side**2 - side], 1: cells[cells % side < side - 1]}
    L = sp.vstack([picking(first + step, side) - picking(first, side) for step, first in starts.items()], format="csr")
    return pick, sp.csr_array(sp.diags(hour - 0.5) @ pick), depth * (1 + DRIFT * (hour - 0.5)) + noise, L


def reference(side, y):
    """x at y, and the Gauss-Newton step that is left there, by SciPy's CG under PyAMG's classical multigrid."""
    import pyamg

    pick, drift, b, L = rows(side)
    A = pick + y * drift
    gram = sp.csr_matrix(A.T @ A + LAM**2 * L.T @ L)
    gram.indices, gram.indptr = gram.indices.astype(np.intc), gram.indptr.astype(np.intc)
    hierarchy = pyamg.ruge_stuben_solver(gram)
    x = hierarchy.solve(A.T @ b, tol=1e-13, accel="cg")
    u = drift @ x
    z = hierarchy.solve(A.T @ u, tol=1e-6, accel="cg")
    return x, u @ (b - A @ x) / (u @ (u - A @ z))


def solve(side, comm):
    pick, drift, b, L = rows(side, comm)
    problem = pv.Problem(pv.DistributedModel(lambda y: pick + y[0] * drift, lambda y: [drift]), b, L, LAM)
    ends, start = [], time.process_time()
    result = pv.solve(problem, 0.0, comm=comm, callback=lambda _: ends.append(time.process_time()))
    counts, (y,) = result.history.inner_iterations.values, result.y
    found = {"side": side, "status": result.status, "y": y, "steps": result.n_iterations, "wall": result.wall_seconds}
    found |= {"first": counts[0], "most": counts.max(), "cpu": comm.allreduce(ends[-1] - start)}
    if comm.size == 1:
        x, step = reference(side, y)
        found |= {"x_error": np.abs(result.x - x).max(), "y_error": abs(step)}
    return found | {"x_norm": np.sqrt(comm.allreduce(result.x @ result.x))}


def soundings():
    print("Whole solves with default settings. The errors are those on one rank, against an independent solver.")
    alone = {}
    for ranks in RANKS:
        command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "mpi4py", "-m", __name__, *map(str, SIDES)]
        patient = {**os.environ, "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
        done = subprocess.run(command, env=patient, stdout=subprocess.PIPE, text=True, timeout=3000, check=True)
        for run in map(json.loads, done.stdout.splitlines()):
            one = alone.setdefault(run["side"], run)
            require(run["status"] == "converged" and max(one["x_error"], one["y_error"]) < 1e-6, run)
            require(np.allclose([run["y"], run["x_norm"]], [one["y"], one["x_norm"]], rtol=1e-6, atol=0), run)
            print(
                f"{ranks} ranks, {run['side']:4}²: {run['first']:.0f} inner iterations at first and at most "
                f"{run['most']:.0f}, {run['steps']} steps, {run['wall']:.2f} s, "
                f"{1e6 * run['cpu'] / run['side'] ** 2:.0f} µs of CPU an unknown, "
                f"errors {one['x_error']:.0e} in x and {one['y_error']:.0e} in y"
            )


def other_graphs():
    print("Iterations of one solve for x to a ratio of 1e-9, from 400 samples: jacobi, gamg on petsc, gamg on numpy.")
    kinds = {
        "square": lambda side: differences(side, side),
        "anisotropic": lambda side: differences(side, side, weights=(1, 0.03)),
        "cube": lambda side: differences(*[round(side ** (2 / 3))] * 3),
        "graph": lambda side: neighbours(side**2),
        "laplacian": lambda side: differences(side, side).T @ differences(side, side),
    }
    for name, penalty in kinds.items():
        for side in (64, 192):
            problem = Survey(penalty(side), COUNT).problem()
            counts = [
                iterations(one_solve(problem, bounds=(0.3, 0.3), preconditioner=word, backend=backend))
                for word, backend in (("jacobi", "petsc"), ("gamg", "petsc"), ("gamg", "numpy"))
            ]
            print(f"{name}, about {side}² unknowns:", *counts)


PARTS = {"soundings": soundings, "other-graphs": other_graphs}

if __name__ == "__main__":
    from mpi4py import MPI

    # The first solve pays for the imports.
    solve(SIDES[0], MPI.COMM_WORLD)
    for word in sys.argv[1:]:
        line = json.dumps(solve(int(word), MPI.COMM_WORLD), default=float)
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)
