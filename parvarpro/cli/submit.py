"""`parvarpro submit`"""

import argparse
import os
import sys

from parvarpro.study.run.runner import Request, default_output
from parvarpro.study.slurm.submission import Submission
from parvarpro.study.spec.studyfile import parse_assignment


def main(options: argparse.Namespace) -> int:
    output, overrides = options.output or default_output(options.study), dict(map(parse_assignment, options.set))
    choices = {name: getattr(options, name) for name in ("ranks_per_case", "backend", "retry_failed", "overwrite")}
    submission = Submission(Request(options.study, output, overrides, **choices), options.set)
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
