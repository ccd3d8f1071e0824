"""`parvarpro doctor`: which MPI, PETSc and BLAS are in use, and whether they work together.

It judges by running things, never by the names of libraries, which sites wrap and link in many sound ways.
"""

import argparse
import sys
from contextlib import closing

from parvarpro import __version__
from parvarpro.cli.doctor.examination import Examination
from parvarpro.cli.doctor.launcher import try_mpiexec
from parvarpro.parallel import launch
from parvarpro.study.durations import parse_duration

_START_REMEDY = (
    "Use the launcher of mpi4py's MPI library (docs/clusters.md), and check that the nodes can reach each other."
)


def main(options: argparse.Namespace) -> int:
    """Exits 1 if it finds a fault."""
    folder = options.self_test
    with closing(Examination(parse_duration(options.time_limit))) as examination:
        examination.tell("parvarpro", f"{__version__}, on Python {sys.version.split()[0]} ({sys.executable})")
        if launch.launched()[0] == 1:
            # Before this process joins MPI, whose variables would confuse the children.
            try_mpiexec(examination)
        examination.stage("starting MPI", _START_REMEDY)
        comm, reason = launch.world()

        from parvarpro.cli.doctor import libraries, site
        from parvarpro.parallel.group import Group

        world = Group(comm)
        examination.join(world)
        libraries.examine(examination, world, reason)
        if folder is not None and not examination.has_faults:
            site.examine(examination, world, folder)
        return examination.conclude("The self-test has passed." if folder else "All that is here matches.")
