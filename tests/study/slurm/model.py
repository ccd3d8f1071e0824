"""A tiny problem that notes each case it begins in begun.txt, and dawdles, fails or crashes on request."""

import os
import signal
import time
from pathlib import Path

import numpy as np

import parvarpro as pv

TIMES = np.linspace(0, 4, 12)


def make(number, pause=0.0, fail=(), crash=-1, deaf=False):
    """The pause holds in a job's first run only, so that one can be interrupted and the next is quick."""
    run = int(os.environ.get("SLURM_RESTART_COUNT", 0))
    with open("begun.txt", "a") as file:
        file.write(f"{number} {run}\n")
    if deaf:
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    time.sleep(pause * (run == 0))
    if number == crash:
        os.kill(os.getpid(), signal.SIGKILL)
    if number in fail and not Path("mended").exists():
        raise RuntimeError("this case fails")

    def matrix(y):
        return np.exp(-y[0] * TIMES)[:, None]

    return pv.Problem(pv.MatrixModel(matrix), 2 * np.exp(-(1 + number / 1000) * TIMES) + 0.01 * np.cos(9 * TIMES))
