"""`parvarpro job`: within a batch script of the user's own, what the script from `submit` does."""

import argparse
import math
import sys

from parvarpro.cli.run import request_of
from parvarpro.errors import InputError
from parvarpro.study.durations import parse_duration
from parvarpro.study.slurm.job import Job, JobOptions


def main(options: argparse.Namespace) -> int:
    """Starts the ranks, and requeues the job if they stop early."""
    if options.study.suffix == ".py" and options.output is None:
        # Running the script to find out could start MPI in the process that is to start the launcher.
        raise InputError("A job must know where the script's results go. Name that file with -o.")
    request = request_of(options)
    command = [sys.executable, "-P", "-m", "parvarpro", "run", *request.run_arguments(options.set)]
    job = JobOptions(request.output, options.launcher, options.max_requeues, command + ["--quiet"] * options.quiet)
    job.shard = options.shard
    job.run_seconds = math.inf if options.time_limit is None else parse_duration(options.time_limit)
    job.first_run_only = ["--overwrite"] * options.overwrite + ["--retry-failed"] * options.retry_failed
    return Job(job).execute()
