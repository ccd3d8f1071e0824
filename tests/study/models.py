"""Factories that studies in the tests name. They leave traces in the study's folder, and obey files in it."""

import os
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import parvarpro as pv

T = np.linspace(0, 4, 30)


def decay(seed=0, rate=1.0, pause=0.0, comm=None, note=None):
    folder = Path.cwd()
    rank = 0 if comm is None else comm.Get_rank()
    if rank == 0:
        with open("started.log", "a") as log:
            log.write(f"{seed} {rate} {os.getpid()}\n")
    if (folder / f"break-{seed}").exists():
        raise ValueError(f"seed {seed} is broken")

    def matrix(y):
        time.sleep(pause)
        return np.exp(-y[0] * T)

    b = np.exp(-rate * T) + 0.01 * np.random.default_rng(seed).standard_normal(len(T))
    return pv.Problem(pv.MatrixModel(matrix, lambda y: [-T * np.exp(-y[0] * T)]), b)


def slow_blur(seed, pause):
    """Warm starts, a preconditioner and a trust region all have to survive a checkpoint."""
    folder, offsets = Path.cwd(), np.arange(-8, 9)

    def matrix(y):
        time.sleep(pause)
        with open(folder / "evaluations.log", "a") as log:
            log.write(".")
        taps = np.exp(-0.5 * (offsets / y[0]) ** 2)
        return sp.diags(taps / taps.sum(), offsets, shape=(200, 200))

    def derivatives(y):
        taps, squares = np.exp(-0.5 * (offsets / y[0]) ** 2), offsets**2 / y[0] ** 3
        return [sp.diags(taps / taps.sum() * (squares - taps @ squares / taps.sum()), offsets, shape=(200, 200))]

    b = np.sign(np.sin(np.arange(200) / 9)) + 0.1 * np.random.default_rng(seed).standard_normal(200)
    return pv.Problem(pv.MatrixModel(matrix, derivatives), b, "gradient", 0.3, prior=pv.QuadraticPrior(2.0, 3.0))


def hog(seed):
    """The case of the world's first rank holds the interpreter until the others have done all the rest."""
    from mpi4py import MPI

    problem = decay(seed)
    if MPI.COMM_WORLD.Get_rank() == 0:
        deadline = time.monotonic() + 60
        while len(Path("started.log").read_text().splitlines()) < 12:
            assert time.monotonic() < deadline, "the other ranks got no work"
            sum(range(10**6))
    return problem


def lopsided(seed, where, comm):
    """For seed 1, raises on the second rank of the group only."""
    calls = []

    def fail_if(place):
        if where == place and seed == 1 and comm.Get_rank() == 1:
            raise RuntimeError("only here")

    def matrix(y):
        calls.append(y)
        if len(calls) > 3:
            fail_if("matrix")
            fail_if("before a collective")
        comm.allreduce(1) if where == "before a collective" else None
        return np.exp(-y[0] * T)

    fail_if("factory")
    return pv.Problem(pv.MatrixModel(matrix), np.exp(-T) + 0.01 * np.cos(9 * T))


def threads():
    from threadpoolctl import threadpool_info

    counts = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
    Path(f"threads-{'-'.join(map(str, counts))}").touch()
    return decay()
