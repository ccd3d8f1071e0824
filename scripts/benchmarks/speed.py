"""One solve, against the baselines."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.ndimage

import parvarpro as pv
from parvarpro.imaging.scenes import phantom
from parvarpro.inner.backends import make_backend
from parvarpro.inner.methods import METHODS
from parvarpro.inner.ratio_test import RatioTest
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.stack import System
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group
from parvarpro.plan.binding import bind
from scripts.benchmarks import baselines
from scripts.benchmarks.measuring import in_turns, require, without_numba
from tests.dense import paper_arrays
from tests.support import PAPER_PROBLEM, write_study

LAM = 0.0379
FULL_STEPS = {"schedule": "halving", "step": "full", "xtol": 0, "gtol": 0}
COLD = {"warm_start": False, "preconditioner": "none"}


def report(seconds, answers, reference, tolerance):
    for name, spent in seconds.items():
        require(abs(answers[name] - answers[reference]) < tolerance, f"{answers}")
        print(f"  {name:34} {spent:9.4f} s  {seconds[reference] / spent:6.1f} ×   y = {answers[name]:.8f}")


def paper():
    b, truth, L = paper_arrays()

    def ours(backend, **options):
        problem = pv.Problem(pv.BlurModel(boundary="zero", normalization="first-row"), b, "oracle-tv", LAM, truth=truth)
        return pv.solve(problem, 2.0, backend=backend, **options).y[0]

    tasks = {"baseline": partial(baselines.signal, b, L, LAM, 2.0, 2.4e-4, 26)}
    for backend in ("petsc", "numpy"):
        tasks[backend] = partial(ours, backend, max_iterations=26, **FULL_STEPS)
        tasks[f"{backend}, cold, unpreconditioned"] = partial(tasks[backend], **COLD)
        tasks[f"{backend}, the same without numba"] = without_numba()(partial(tasks[backend], **COLD))
    report(*in_turns(tasks, 9), "baseline", 1e-8)
    print("  to the same accuracy:")
    tasks = {"least_squares, joint": partial(baselines.joint, b, L, LAM, 2.0), "defaults": partial(ours, "auto")}
    report(*in_turns(tasks, 9), "least_squares, joint", 1e-7)


def phantom_data(n):
    truth = phantom(Grid.in_slabs(Group(), (n, n))).reshape(n, n)
    clean = scipy.ndimage.gaussian_filter(truth, 3.0, mode="constant", truncate=9)
    noise = np.random.default_rng(0).standard_normal((n, n))
    return clean + 0.05 * np.linalg.norm(clean) / np.linalg.norm(noise) * noise, truth


def image(n, baseline_steps, repeats):
    b, truth = phantom_data(n)

    def ours(backend):
        problem = pv.Problem(pv.BlurModel(boundary="zero"), b, "oracle-tv", LAM, truth=truth, tv_smoothing=1e-4)
        return pv.solve(problem, 2.0, eps0=1e-4, max_iterations=12, backend=backend, **FULL_STEPS).history.y.values[
            :, 0
        ]

    tasks = {
        "baseline": lambda: baselines.image(b, baselines.weighted_gradient(truth, 1e-4), LAM, 2.0, 1e-4, baseline_steps)
    }
    seconds, answers = in_turns(tasks | {backend: partial(ours, backend) for backend in ("petsc", "numpy")}, repeats)
    if baseline_steps < 12:
        print(
            f"  The baseline's {baseline_steps} steps are scaled to 12, though later ones are dearer. y is after them."
        )
        seconds["baseline"] *= 12 / baseline_steps
    answers |= {backend: answers[backend][baseline_steps] for backend in ("petsc", "numpy")}
    # SciPy's own test stops LSQR far earlier than the paper's, which shows until the tolerance has fallen.
    report(seconds, answers, "baseline", 1e-4 if baseline_steps == 12 else 0.3)


def bandwidth():
    """The bytes that an LSQR iteration must move, over its time, against PETSc's own streaming of long vectors."""
    n, iterations, group = 10**6, 40, Group()
    problem = pv.Problem(pv.BlurModel(boundary="zero", operator="sparse"), np.sin(np.arange(n) / 9), "gradient", LAM)
    local, backend = bind(problem, group, SolverSettings(y0=3.0)), make_backend("petsc", group)
    system = System(local.model.at(np.array([3.0])).operator, local.regularizer, LAM)
    backend.load(system, None)
    rhs, rows, long = system.padded(local.data), system.rows, 4 * 10**7
    a, b, c = (petsc.module().Vec().createWithArray(np.ones(long), comm=petsc.communicator(group)) for _ in range(3))
    streams = {"STREAM's triad": partial(a.waxpy, 0.5, b, c), "an update in place": partial(a.axpy, 0.5, b)}
    seconds, _ = in_turns(
        {"lsqr": lambda: backend.minimize(METHODS["lsqr"], rhs, RatioTest(0.0), iterations), **streams}, 7
    )
    # Two passes over values, columns and row pointers; KSPLSQR's vector operations read or write 8 long and 14 short.
    moved = 2 * (12 * system.entry_count() + 4 * rows) + 8 * (8 * rows + 14 * n)
    ours = moved * iterations / seconds["lsqr"]
    print(f"  {1e3 * seconds['lsqr'] / iterations:.0f} ms per iteration, {ours / 1e9:.1f} GB/s")
    for name in streams:
        stream = 24 * long / seconds[name]
        print(f"  {ours / stream:.0%} of the {stream / 1e9:.1f} GB/s of {name}")
    group.release()


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        study = write_study(
            Path(folder, "s.toml"), problem=PAPER_PROBLEM, solver={"max_iterations": 0, "schedule": "halving"}
        )
        commands = {
            "--help": ["--help"],
            "a whole run of one solve": ["run", study, "--overwrite", "--backend", "petsc"],
        }
        call = partial(subprocess.run, cwd=folder, capture_output=True, check=True, timeout=60)
        seconds, _ = in_turns({name: partial(call, ["parvarpro", *command]) for name, command in commands.items()}, 7)
    for name, spent in seconds.items():
        print(f"  {name:26} {spent:.2f} s")


PARTS = {
    "paper": paper,
    "image-256": partial(image, 256, 12, 3),
    "image-1024": partial(image, 1024, 4, 1),
    "bandwidth": bandwidth,
    "start-up": start_up,
}
