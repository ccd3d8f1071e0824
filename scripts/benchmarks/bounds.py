"""An image with x ≥ 0, beside the same solve without bounds, and on two ranks beside one."""

import functools
import subprocess
import sys
import warnings

import numpy as np
from scipy.ndimage import gaussian_filter

import parvarpro as pv
from scripts.benchmarks.measuring import in_turns, require

SIDE, SIGMA, NOISE = 512, 2.0, 0.01
POSITIVE = (0, np.inf)
KNOWN = {"y0": SIGMA, "bounds": (SIGMA, SIGMA)}
# What is solved for: λ, and the keywords of the solve.
TASKS = {
    "x, lam = 0.02": (0.02, KNOWN),
    "x, lam by gcv": ("gcv", KNOWN),
    "x, σ and lam by marginal": ("marginal", {"y0": 1.5, "criterion": "marginal"}),
}


def _scenes():
    from skimage import data, transform

    rng, stars = np.random.default_rng(0), np.zeros((SIDE, SIDE))
    stars.flat[rng.choice(stars.size, stars.size // 300)] = rng.uniform(0.2, 1, stars.size // 300)
    phantom = transform.resize(data.shepp_logan_phantom(), stars.shape)
    for name, scene in {"photograph": data.camera() / 255, "phantom": phantom, "stars": stars}.items():
        clean = gaussian_filter(scene, SIGMA)
        yield name, clean + NOISE * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.shape)


def _solve(b, task, box, comm=None, **more):
    lam, keys = TASKS[task]
    with warnings.catch_warnings(action="ignore"):
        result = pv.solve(pv.Problem(pv.BlurModel(), b, "gradient", lam, x_bounds=box), comm=comm, **keys, **more)
    require(result.success, result.message)
    return result


def _on_two_ranks():
    from mpi4py import MPI

    b, task = dict(_scenes())["phantom"], list(TASKS)[-1]
    shared = _solve(b, task, POSITIVE, MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        alone = _solve(b, task, POSITIVE)
        distance = np.linalg.norm(shared.x - alone.x) / np.linalg.norm(alone.x)
        print(f"  two ranks beside one: x differs by {distance:.0e}, and σ by {abs(shared.y / alone.y - 1)[0]:.0e}")


def nonnegative_image():
    for name, b in _scenes():
        for task in TASKS:
            tasks = {box: functools.partial(_solve, b, task, box) for box in (None, POSITIVE)}
            # Without bounds, "auto" takes the direct path.
            seconds, results = in_turns(tasks | {"lsqr": functools.partial(tasks[None], schedule="adaptive")}, 3)
            x = results[POSITIVE].x
            require(x.min() >= 0, "x is negative")
            print(
                f"  {name}, {task}: {seconds[POSITIVE]:.2f} s, {seconds[POSITIVE] / seconds['lsqr']:.1f} × the free "
                f"solve by LSQR and {seconds[POSITIVE] / seconds[None]:.1f} × the direct one; "
                f"lam {results[None].lam:.2g}, {np.mean(x == 0):.0%} zeros"
            )
    program = "from scripts.benchmarks.bounds import _on_two_ranks; _on_two_ranks()"
    sys.stdout.flush()
    subprocess.run(["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", "-c", program], check=True, timeout=900)


PARTS = {"nonnegative-image": nonnegative_image}
