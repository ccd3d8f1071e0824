"""Counts what a solve sends: our own calls through a communicator that watches them, and PETSc's through its log."""

from collections import Counter
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

import parvarpro as pv
from parvarpro.imaging.scenes import phantom
from parvarpro.linalg.grid import Grid
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group

#: Those of mpi4py that pickle start with a small letter.
COLLECTIVES = ["Allreduce", "Iallreduce", "Allgather", "Allgatherv", "Alltoallv", "Bcast", "Barrier", "Reduce_scatter"]
PICKLING = ["allreduce", "allgather", "alltoall", "bcast", "gather", "scatter", "send"]
calls, sent = Counter(), Counter()


class Watched(MPI.Intracomm):
    """Its duplicates are watched too."""


def _watch(name):
    def method(self, *arguments, **keywords):
        calls[name] += 1
        if name not in PICKLING and arguments:
            sent[name] += np.asarray(arguments[0][0] if isinstance(arguments[0], tuple) else arguments[0]).nbytes
        return getattr(MPI.Intracomm, name)(self, *arguments, **keywords)

    setattr(Watched, name, method)


for each in (*COLLECTIVES, *PICKLING, "Isend"):
    _watch(each)


@contextmanager
def counting():
    """Gives a counter that holds, after the block, this rank's calls by name, its `bytes` and its `messages`."""
    (log := petsc.module().Log).begin()
    event, found = log.Event("watched"), Counter()
    before, calls_before, bytes_before = event.getPerfInfo(), calls.copy(), sent.total()
    event.begin()
    yield found
    event.end()
    spent = {name: value - before[name] for name, value in event.getPerfInfo().items()}
    found.update(calls - calls_before)
    # PETSc counts a message where it is sent and where it is received.
    found.update(bytes=sent.total() - bytes_before + spent["messageLength"] / 2)
    found.update(reductions=found["Allreduce"] + spent["numReductions"])
    found.update(messages=found["Isend"] + spent["numMessages"] / 2)


def blurred_problem(shape, regularizer, smoothing=None, boundary="zero"):
    """A phantom, or for a volume some balls, with a Gaussian blur and 2% of noise. Also the blur's width."""
    from scipy.ndimage import gaussian_filter

    rng, sigma = np.random.default_rng(0), 3.0 if len(shape) == 2 else 1.2
    if len(shape) == 2:
        truth = phantom(Grid.in_slabs(Group(), shape)).reshape(shape)
    else:
        places = np.ix_(*(np.linspace(0, 1, side) for side in shape))
        centres = rng.uniform(0.2, 0.8, (5, 3))
        truth = sum(0.5 * (sum((p - c) ** 2 for p, c in zip(places, each, strict=True)) < 0.04) for each in centres)
    b = gaussian_filter(truth, sigma, mode="constant")
    b += 0.02 * np.sqrt(np.mean(b**2)) * rng.standard_normal(shape)
    model = pv.BlurModel(boundary=boundary, operator="matrix-free", channels=False)
    keys = {"tv_smoothing": smoothing} if regularizer == "oracle-tv" else {}
    return pv.Problem(model, b, regularizer, 0.05, truth=truth, prior=pv.QuadraticPrior(sigma, 50.0), **keys), sigma


def one_solve(problem, y, comm, **keys):
    """For x alone, to a ratio of 1e-8."""
    keys = {"schedule": "fixed", "eps0": 1e-8, "max_iterations": 0, "xtol": 0, "gtol": 0, **keys}
    return pv.solve(problem, y, bounds=(y, y), comm=comm, **keys)


def an_iteration(problem, y, comm):
    """What one inner iteration takes on this rank, from the difference between two short solves."""
    counts = []
    for limit in (2, 4):
        with counting() as found:
            one_solve(problem, y, Watched(comm), eps0=1e-13, inner_max_iterations=limit)
        counts.append(found)
    return {name: (counts[1][name] - counts[0][name]) / 2 for name in ("bytes", "messages", "reductions", "Alltoallv")}


def a_step(problem, y0, comm, **keys):
    """The collective calls between the second and the third iterate."""
    seen = []

    def note(iterate):
        seen.append(calls.copy())
        return iterate.iteration == 2

    pv.solve(problem, y0, comm=Watched(comm), callback=note, **keys)
    return {name: count for name, count in (seen[2] - seen[1]).items() if name != "Isend"}
