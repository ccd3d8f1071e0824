"""`parvarpro submit`"""

import argparse
import os
import sys

from parvarpro.cli.run import completed, request_of
from parvarpro.study.slurm.submission import Submission
from parvarpro.study.spec.studyfile import parse_assignment


def main(options: argparse.Namespace) -> int:
    """Submits the study, or prints its scripts."""
    request = completed(request_of(options), options)
    request.overrides |= dict(map(parse_assignment, options.set))
    submission = Submission(request, options.set)
    if options.dry_run:
        # As bytes, since a path must reach the shell unchanged in any locale.
        sys.stdout.buffer.write(os.fsencode("\n".join(submission.scripts)))
        sys.stdout.flush()
        if options.overwrite or options.retry_failed:
            submission.remarks.append("--overwrite and --retry-failed act at submission, so no script holds them.")
    else:
        print(submission.submit())
    for remark in submission.remarks:
        print(f"parvarpro: {remark}", file=sys.stderr)
    return 0
