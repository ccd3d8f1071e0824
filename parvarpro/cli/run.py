"""`parvarpro run`"""

import argparse
import traceback

from parvarpro.errors import InputError
from parvarpro.parallel import launch
from parvarpro.study.run.stopping import Stopper


def main(options: argparse.Namespace) -> int:
    # First of all, so that a signal during the imports already finds its handler.
    stopper = Stopper(options.time_limit)
    stopper.listen()
    comm, reason = launch.world()
    stopper.listen()
    launch.require_matching_launcher(comm, reason)

    from parvarpro.parallel.group import RanksOutOfStep
    from parvarpro.study.run.runner import Request, Run, default_output, end_job
    from parvarpro.study.spec.studyfile import parse_assignment

    request = Request(
        study=options.study,
        output=options.output or default_output(options.study),
        overrides=dict(map(parse_assignment, options.set)),
        **{name: getattr(options, name) for name in _PASSED_ON},
    )
    try:
        return Run(request, comm, stopper).execute()
    except RanksOutOfStep as error:
        end_job(comm, error)
    except Exception as error:
        if isinstance(error, InputError) or comm is None or comm.Get_size() == 1:
            raise
        # Left to itself, this rank would wait in MPI_Finalize for others that wait for it.
        traceback.print_exc()
        comm.Abort(70)
        raise
    finally:
        stopper.ignore()


_PASSED_ON = ("ranks_per_case", "backend", "shard", "retry_failed", "overwrite", "dry_run", "quiet")
