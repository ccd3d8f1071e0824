"""Factories for studies over rows."""

import os

import numpy as np

import parvarpro as pv

TIMES = np.linspace(0, 6, 24)


def _model(times):
    return pv.MatrixModel(lambda y: np.column_stack([np.exp(-y[0] * times), np.ones(len(times))]), names=["rate"])


def decay(b, index, refused=None, blind=None):
    with open("fitted.log", "a") as log:
        print(*index, os.getpid(), file=log)
    if list(index) == refused and not os.path.exists("mended"):
        raise RuntimeError("<no> luck")
    return pv.Problem(_model(TIMES * (list(index) != blind)), b)


def with_gaps(b, coordinate):
    return pv.Problem(_model(coordinate), b, weights=np.isfinite(b))


def peak(b):
    """Too narrow for any one start to find it in every row."""
    model = pv.MatrixModel(lambda y: np.exp(-((TIMES[:, None] - y) ** 2) / 0.2), names=["centre"])
    return pv.Problem(model, b), TIMES[b.argmax()]


def known(b):
    return pv.Problem(pv.MatrixModel(lambda _: np.column_stack([np.exp(-TIMES), np.ones(len(b))])), b)


def ringing(b):
    return pv.Problem(pv.MatrixModel(lambda y: np.exp((1j * y[0] - 0.3) * TIMES)[:, None]), b)


def rewriting(b, index):
    if index == (1, 0):
        np.save("stack.npy", 2 * np.load("stack.npy"))
    return pv.Problem(_model(TIMES), b)


def without_row():
    raise AssertionError
