"""A program that leaves PETSc objects behind still ends its MPI properly."""

import sys

from tests.support import finish, start

PROGRAM = """
import time
from parvarpro.parallel import petsc
from mpi4py import MPI
kept, dropped = (petsc.load().Vec().createMPI(10, comm=MPI.COMM_WORLD) for _ in range(2))
del dropped
if MPI.COMM_WORLD.rank == 0:
    time.sleep(2)
    print("saved")
"""


def test_a_rank_that_has_ended_does_not_get_the_first_one_killed():
    done = finish(start(sys.executable, "-c", PROGRAM, ranks=2), timeout=100)
    assert (done.stdout, done.stderr) == ("saved\n", "")
