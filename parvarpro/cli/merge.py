"""`parvarpro merge`"""

import argparse
import sys

from parvarpro.study.run.status import status_report
from parvarpro.study.store.folder import Store


def main(options: argparse.Namespace) -> int:
    """Writes the dataset, and counts its cases."""
    store = Store(options.output)
    for remark in store.merge():
        print(remark, file=sys.stderr)
    tally = status_report(store)[1]
    print(f"{tally}. Results are in {options.output}")
    if tally.counts["pending"]:
        print("Some cases are pending. Run or submit the study again to compute them.", file=sys.stderr)
    return int(tally.in_trouble)
