"""y, λ and their uncertainty with default settings, for users' own operators.

`python -m scripts.benchmarks.evidence SIDE…` solves the plume on the ranks that it is started on.
"""

import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import scipy.sparse as sp
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import parvarpro as pv
from scripts.benchmarks.measuring import require
from tests.outer.fields import BandPass, BlockyCooling, Cooling, Layer, Plume

SEEDS = 200


def operators():
    print("At 72², with y and λ unknown. The distance is that to the exact likelihood's y, in its standard errors.")
    for kind, seeds in ((Plume, 4), (Cooling, 4), (Layer, 1), (BandPass, 1)):
        for seed in range(seeds):
            field = kind(72)
            b, start = field.data(seed), time.process_time()
            result = pv.solve(field.problem(b), field.start)
            products, seconds = field.products, time.process_time() - start
            require(result.status == "converged" and result.operator_products == products, result)
            y, deviations = field.likeliest(b, result.y, result.y_std / 2)
            distance, shares = np.abs((result.y - y) / deviations).max(), (result.y_std / deviations).round(2)
            print(
                f"{kind.__name__:8} seed {seed}: {products:6,} products, {seconds:4.1f} s, "
                f"a distance of {distance:.2f}, y_std {shares} of the exact"
            )
    field = Plume(72)
    result = pv.solve(field.problem(field.data(), 0.003), field.start)
    print(f"Plume with λ = 0.003: {result.operator_products:,} products")


def refinement():
    for ranks in (1, 2):
        command = [
            "mpiexec",
            "-n",
            str(ranks),
            sys.executable,
            "-m",
            "mpi4py",
            "-m",
            __name__,
            "64",
            "128",
            "256",
            "512",
        ]
        subprocess.run(command, timeout=7000, check=True)


def _covers(kind, side, pilot, seed):
    """With λ unknown, and with the λ that a pilot's data have given."""
    field = kind(side)
    warnings.simplefilter("ignore")
    results = [pv.solve(field.problem(field.data(seed), lam), field.start) for lam in (None, pilot)]
    return [np.abs(result.y - field.true_y) < 1.96 * result.y_std for result in results]


def coverage():
    print(f"The share of {SEEDS} seeds in which y ± 1.96 y_std holds the truth, for each parameter.")
    for kind, side in ((partial(Plume, sensors=40), 16), (Layer, 20), (partial(BlockyCooling, share=0.2), 20)):
        field = kind(side)
        covers = partial(_covers, kind, side, pv.solve(field.problem(field.data(SEEDS)), field.start).lam)
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            unknown, given = np.mean([*pool.map(covers, range(SEEDS), chunksize=5)], axis=0)
        print(f"{getattr(kind, 'func', kind).__name__:14} λ unknown {unknown.round(3)}, λ given {given.round(3)}")


def x_deviations():
    """Two exposures of a periodic scene, one with an unknown blur. A Fourier transform gives the exact answer."""
    side, rng, noise, lam = 320, np.random.default_rng(0), 0.05, 0.05
    waves = 4 * np.sin(np.pi * fft.fftfreq(side)) ** 2
    squares = np.add.outer(waves, waves)

    def gains(y):
        return np.exp(-np.multiply.outer([0.5, y[0]], squares))

    def matrix(y):
        def filtered(v):
            return fft.ifft2(gains(y) * fft.fft2(v.reshape(-1, side, side))).real

        return LinearOperator((2 * side**2, side**2), filtered, lambda w: filtered(w).sum(axis=0), dtype=float)

    ring = sp.diags([1.0, -1.0, 1.0], [1 - side, 0, 1], (side, side))
    L = sp.vstack([sp.kron(ring, sp.eye(side)), sp.kron(sp.eye(side), ring)], format="csr")
    scene = fft.ifft2(fft.fft2(rng.standard_normal((side, side))) / np.sqrt(squares + (squares == 0))).real
    b = matrix([2.0]) @ scene.ravel() + noise * rng.standard_normal(2 * side**2)
    result = pv.solve(pv.Problem(pv.MatrixModel(matrix), b, L, lam), 1.9)
    exact = noise * np.sqrt(np.mean(1 / (np.sum(gains(result.y) ** 2, axis=0) + lam**2 * squares)))
    print(f"{side**2:,} unknowns: x_std has a median error of {np.median(np.abs(result.x_std / exact - 1)):.1%}")


PARTS = {"operators": operators, "refinement": refinement, "coverage-fields": coverage, "x-std": x_deviations}

if __name__ == "__main__":
    from mpi4py import MPI

    for word in sys.argv[1:]:
        plume, comm = Plume(int(word)), MPI.COMM_WORLD
        b = plume.data()
        done = pv.solve(plume.shared_problem(b, comm) if comm.size > 1 else plume.problem(b), plume.start, comm=comm)
        if comm.rank == 0:
            told = f"{done.status}, y = {done.y.round(3)}, {done.operator_products:,} products"
            print(f"{comm.size} rank(s), {word}²: {told}, {done.wall_seconds:.0f} s", flush=True)
