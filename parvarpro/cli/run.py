"""`parvarpro run`"""

import argparse
import sys
from contextlib import redirect_stdout

from parvarpro.parallel import launch
from parvarpro.study.run.request import Request, default_output
from parvarpro.study.run.stalls import StallReport
from parvarpro.study.run.stopping import Stopper

_PASSED_ON = ("ranks_per_case", "backend", "shard", "retry_failed", "overwrite", "dry_run", "quiet")


def request_of(options: argparse.Namespace) -> Request:
    """For any command with the options of a study. The overrides are left to the caller, as parsing them is heavy."""
    chosen = {name: getattr(options, name) for name in _PASSED_ON if name in options}
    request = Request(options.study, options.output or default_output(options.study), **chosen)
    request.set_times(options.case_time_limit, options.stall_warning)
    return request


def completed(request: Request, options: argparse.Namespace) -> Request:
    """With what its script says, if the study is one. A script's output is kept off that of the command."""
    if options.study.suffix != ".py":
        return request
    from parvarpro.study.run.script import with_script

    with redirect_stdout(sys.stderr):
        return with_script(request, has_output=options.output is not None)


def main(options: argparse.Namespace) -> int:
    """Runs or resumes a study."""
    # First of all, so that a signal during the imports already finds its handler.
    stopper = Stopper(options.time_limit)
    stopper.listen()
    request = completed(request_of(options), options)
    stalls = StallReport(request.stall_warning)
    try:
        stalls.place(launch.launched()[1], 1)
        stalls.phase("starting MPI")
        return _run(request, options.set, stopper, stalls)
    finally:
        stopper.ignore()
        stalls.close()


def _run(request: Request, assignments: list[str], stopper: Stopper, stalls: StallReport) -> int:
    """Joins MPI, and only then imports the rest."""
    comm, reason = launch.world()
    stopper.listen()
    stalls.rest()
    launch.require_matching_launcher(comm, reason)

    from parvarpro.parallel.group import RanksOutOfStep
    from parvarpro.study.run.runner import Run, end_job
    from parvarpro.study.spec.studyfile import parse_assignment

    request.overrides |= dict(map(parse_assignment, assignments))
    try:
        return Run(request, comm, stopper, stalls).execute()
    except RanksOutOfStep as error:
        end_job(comm, error)
