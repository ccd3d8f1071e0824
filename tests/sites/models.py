"""A tiny fit that notes in begun.txt each case it begins, and misbehaves on request."""

import ctypes
import os
import sys
import time
from pathlib import Path

import numpy as np

import parvarpro as pv

T = np.linspace(0, 4, 30)


def rank_in_world():
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD.Get_rank() if mpi else 0


def hold_the_interpreter(seconds):
    """In compiled code that keeps the interpreter's lock and ignores signals."""
    library = ctypes.PyDLL(None)
    alarm, before = (ctypes.create_string_buffer(128) for _ in range(2))
    library.sigfillset(alarm)
    library.pthread_sigmask(0, alarm, before)
    library.usleep(int(1e6 * seconds))
    library.pthread_sigmask(2, before, None)


def spin():
    while True:
        pass


def fit(seed, pause=0.0, first_rank_holds=0.0, runaway=(), how="", comm=None):
    """The seeds in `runaway` misbehave in the second outer step, on the last rank of their group."""
    if comm is None or comm.Get_rank() == 0:
        with open("begun.txt", "a") as log:
            log.write(f"{seed} {os.getpid()} {rank_in_world()} {os.uname().nodename}\n")
    if Path(f"break-{seed}").exists():
        raise ValueError(f"seed {seed} is broken")
    hold_the_interpreter(first_rank_holds) if first_rank_holds and rank_in_world() == 0 else time.sleep(pause)
    is_last, points = comm is None or comm.Get_rank() == comm.Get_size() - 1, set()

    def matrix(y):
        points.add(y[0])
        if seed in runaway and len(points) > 2 and not Path(__file__).with_name("mended").exists():
            if how == "slow":
                time.sleep(0.5)
            elif how == "chatter":
                while True:
                    time.sleep(0.01)
                    comm.bcast("stale") if comm.Get_rank() == 0 else None
            elif is_last and how == "pause":
                hold_the_interpreter(4 * (len(points) == 3))
            elif is_last:
                {"loop": spin, "sleep": lambda: time.sleep(100), "compiled": lambda: hold_the_interpreter(100)}[how]()
        return np.exp(-y[0] * T)

    b = np.exp(-T) + 0.01 * np.random.default_rng(seed).standard_normal(len(T))
    return pv.Problem(pv.MatrixModel(matrix, lambda y: [-T * np.exp(-y[0] * T)]), b)
